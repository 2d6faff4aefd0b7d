"""A formula fitted to a table: its design matrix, and the same design for new rows."""

from __future__ import annotations

from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from popzoo.data.columns import match_column, not_stored, place
from popzoo.data.errors import DataError
from popzoo.data.matching import positions, relabelled
from popzoo.data.slips import missing_code, refuse_code
from popzoo.inference import transforms
from popzoo.inference.errors import ModelError
from popzoo.models.formula import categories
from popzoo.models.formula.expressions import Categories, NotAllowed
from popzoo.models.formula.syntax import parse

MAX_COLUMNS = 1_000
MAX_CELLS = 250_000_000
_COLLINEAR = 1e-8


class _Unusable(DataError):
    """Some rows have no design. `rows` marks them all, and the message names the first."""

    def __init__(self, message: str, rows: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.rows = rows


def formula_variables(text: str, table: pd.DataFrame, argument: str = "The formula") -> list[str]:
    """Return the table's columns that a formula uses, under the table's spelling."""
    names = parse(text, argument).names
    return list(dict.fromkeys(_find(table, name, f"{argument}={text!r}") for name in names))


class Formula:
    """A formula and what it learnt from a table: centres, scales, bases and levels.

    Parameters
    ----------
    text : str
        Such as ``"~ scale(elev) + habitat"``.
    table : pandas.DataFrame
        The training rows. An empty cell in a column that the formula uses is an error.
    argument : str
        The keyword that the formula came by, for messages.
    coarse : pandas.DataFrame, optional
        Covariates that `table` repeats, such as one row a site where it has one a visit.
        A transform of these columns alone learns its centre and scale here.
    where : callable, optional
        Names the row at a position of `table`, for messages.
    labels : collection of str, optional
        Columns that name sites, seasons or visits, and so are categories even if they are dates.
    offsets : bool, default False
        Whether to allow ``offset()``. The caller must then hold those columns' coefficients at 1.
    owner : str, optional
        Tells this formula from the others that came by the same keyword.

    Attributes
    ----------
    columns : list of str
        The design's labels, ``"Intercept"`` first if there is one.
    offsets : list of str
        Those of `columns` that are offsets.
    matrix : numpy.ndarray
        The training design, rows by columns.
    variables : list of str
        The table's columns that are used.
    column_variables : dict of str to set
        Those behind each column of the design.
    factor_variables : set of str
        Those that are coded as factors.
    centre, scale : numpy.ndarray
        ``(matrix - centre) / scale`` is of order 1 and spans the same space. `centre` is 0 for
        the intercept, and throughout if there is none. `scale` is the root mean square about
        `centre`, but an indicator keeps its own step, so that a rare level gets no wider prior.
    """

    def __init__(
        self,
        text: str,
        table: pd.DataFrame,
        argument: str = "The formula",
        *,
        coarse: pd.DataFrame | None = None,
        where: Callable[[int], str] | None = None,
        labels: Collection[object] = (),
        offsets: bool = False,
        owner: str = "",
    ) -> None:
        self.text, self._labels = text, labels
        self._parsed = parse(text, argument)
        self._title = f"{argument}={text!r}"
        self.offsets = [label for label, e in self._parsed.factors.items() if e.is_offset]
        if self.offsets and not offsets:
            raise ModelError(
                f"{self._title}: only occupancy and abundance models take offset(). For counts at "
                "many sites, name the column of effort with effort=."
            )
        self.variables = formula_variables(text, table, argument)
        if not len(table):
            raise DataError(f"{self._title}: no row is left to estimate it from.")

        where = where or partial(place, table)
        key, learning = (owner or argument, "".join(text.split())), transforms.current()
        if given := learning.given.get(key):
            self._state, self._levels, self._like = given[:3]
            values = self._evaluate(relabelled(table, self._like), where)
        else:
            self._state, self._levels, self._like = {}, {}, _examples(table[self.variables])
            values = self._evaluate(table, where, training=True, coarse=coarse)
        self._check_size(values, len(table))
        reads = {
            label: {_find(table, name, self._title) for name in expression.names}
            for label, expression in self._parsed.factors.items()
        }
        structure, self.matrix = self._expand(values, len(table))
        self.columns = [column for _, columns in structure for column in columns]
        self.column_variables = {
            column: {name for factor in factors for name in reads.get(factor, ())}
            for factors, columns in structure
            for column in columns
        }
        self.factor_variables = {name for label in self._levels for name in reads[label]}
        self._usual: dict[str, np.ndarray] = {}
        for name in (n for n in self.variables if n not in {*self.factor_variables, *labels}):
            if isinstance(numbers := _read(table[name]), np.ndarray):
                refuse_code(name, numbers, where)
                self._usual[name] = np.r_[numbers.min(), numbers[:3], numbers.max()]
        if given:
            self.centre, self.scale = given.centre, given.scale
        else:
            self.centre, self.scale = _standardisation(self.matrix, self.has_intercept)
            self._check_rank()
        learnt = self._state, self._levels, self._like, self.centre, self.scale
        learning.found[key] = transforms.Learnt(*learnt)

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the constant."""
        return any(str(term) == "1" for term in self._parsed.terms)

    def design(self, table: pd.DataFrame, where: Callable[[int], str] | None = None) -> np.ndarray:
        """Return the design for new rows, with the training centres, scales and levels."""
        if not len(table):
            return np.zeros((0, len(self.columns)))
        where, table = where or partial(place, table), relabelled(table, self._like)
        design = self._design(table, where)
        self._refuse_new_codes(table, where)
        return design

    def design_where_known(self, table: pd.DataFrame) -> np.ndarray:
        """Return the design, with NaN for a row that has an empty cell or a new level."""
        design, rows = np.full((len(table), len(self.columns)), np.nan), np.arange(len(table))
        while True:
            try:
                if len(rows):
                    design[rows] = self._design(table.iloc[rows], str)
            except _Unusable as error:
                rows = np.delete(rows, np.flatnonzero(error.rows))  # type: ignore[arg-type]
            else:
                self._refuse_new_codes(table, partial(place, table))
                return design

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def _design(self, table: pd.DataFrame, where: Callable[[int], str]) -> np.ndarray:
        return self._expand(self._evaluate(table, where), len(table))[1]

    def _refuse_new_codes(self, table: pd.DataFrame, where: Callable[[int], str]) -> None:
        """Refuse a code, such as a raster's -9999, that the training rows did not have."""
        for name, usual in self._usual.items():
            column = match_column(table, name)
            if column is not None and table[column].dtype.kind in "iuf":
                numbers = np.r_[table[column].to_numpy(float, na_value=np.nan), usual]
                if missing_code(numbers) not in (None, *usual):
                    refuse_code(name, numbers, where)

    def _evaluate(
        self,
        table: pd.DataFrame,
        where: Callable[[int], str],
        training: bool = False,
        coarse: pd.DataFrame | None = None,
    ) -> dict[str, Any]:
        """Compute every factor, as numbers, a basis or a pandas categorical."""
        found = {name: _find(table, name, self._title) for name in self._parsed.names}
        for column in found.values():
            if (empty := table[column].isna().to_numpy()).any():
                raise _Unusable(
                    f"{where(int(empty.argmax()))}: {column} is empty, and {self._title} needs "
                    "it. Fill it in or leave the row out.",
                    empty,
                )
        columns = {name: _read(table[column]) for name, column in found.items()}
        shared = {} if coarse is None else {n: coarse[c] for n, c in found.items() if c in coarse}
        values = {}
        for label, expression in self._parsed.factors.items():
            try:
                if shared:
                    expression.learn({n: _read(c) for n, c in shared.items()}, self._state)
                value = expression.evaluate(columns, self._state)
            except (NotAllowed, ValueError, ArithmeticError) as error:
                raise ModelError(f"{self._title}: {error}") from None
            if training and isinstance(value, Categories):
                if expression.is_name and value.levels is None:
                    categories.refuse_mistyped_numbers(label, value.values, where)
                    if found[expression.names[0]] not in self._labels:
                        categories.refuse_quantities(label, value.values, where)
                self._levels[label] = self._learn_levels(label, value)
            if label in self._levels:
                values[label] = self._code(label, value, where)
            else:
                values[label] = self._finite(label, value, where)
        return values

    def _learn_levels(self, label: str, value: Categories) -> list[Any]:
        seen = [_plain(level) for level in pd.unique(value.values)]
        if value.levels is None:
            levels = sorted(seen, key=lambda level: (isinstance(level, str), level))
        else:
            levels = [_plain(level) for level in value.levels]
        if unseen := set(levels) - set(seen):
            terms = ", ".join(f"{label}[{level}]" for level in levels if level in unseen)
            raise ModelError(
                f"{self._title}: no data for {terms}. Remove that level, for a pandas "
                "categorical with .cat.remove_unused_categories()."
            )
        if len(levels) < 2:
            raise ModelError(
                f"{self._title}: {label} has the single level {levels[0]!r} in the rows used, so "
                "it has no effect to estimate. Leave it out."
            )
        if value.reference is None:
            return levels
        if value.reference not in levels:
            raise ModelError(f"{self._title}: the reference must be one of {_list(levels)}.")
        return sorted(levels, key=lambda level: level != value.reference)

    def _code(self, label: str, value: Any, where: Callable[[int], str]) -> pd.Series:
        levels = self._levels[label]
        cells = value.values if isinstance(value, Categories) else value
        if ((codes := positions(cells, levels)) < 0).any():
            new = cells[row := int(np.argmax(codes < 0))]
            raise _Unusable(
                f"{where(row)}: {label} has the level {_plain(new)!r}, for which {self._title} has "
                f"no data. Its levels are {_list(levels)}.",
                codes < 0,
            )
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))

    def _finite(self, label: str, value: Any, where: Callable[[int], str]) -> Any:
        if isinstance(value, Categories):
            value = pd.to_numeric(value.values, errors="coerce").astype(float)
        for column in value.values() if isinstance(value, dict) else [value]:
            # Beyond this, products and sums of squares overflow.
            if (bad := ~(np.abs(column) < 1e60)).any():
                raise _Unusable(
                    f"{where(int(bad.argmax()))}: {label} is not a finite number, as {self._title} "
                    "needs it to be. Correct the value, or use another transform.",
                    bad,
                )
        return value

    def _check_size(self, values: dict[str, Any], rows: int) -> None:
        widths = {label: len(v) for label, v in values.items() if isinstance(v, dict)}
        widths |= {label: len(levels) for label, levels in self._levels.items()}
        size = sum(
            np.prod([float(widths.get(factor.expr, 1)) for factor in term.factors])
            for term in self._parsed.terms
        )
        if size > MAX_COLUMNS or size * rows > MAX_CELLS:
            raise ModelError(
                f"{self._title} gives about {size:,.0f} coefficients for {rows:,} rows; the limits "
                f"are {MAX_COLUMNS:,} coefficients and {MAX_CELLS:,} cells. Merge levels, or check "
                "that a numeric column has not been read as text."
            )

    def _expand(self, values: dict[str, Any], rows: int) -> tuple[list, np.ndarray]:
        """Return each term's factors and columns, and the matrix."""
        if not values:
            return [([], ["Intercept"])], np.ones((rows, 1))
        design = self._parsed.terms.get_model_matrix(
            pd.DataFrame(index=range(rows)), context=values, output="numpy", na_action="ignore"
        )
        terms = design.model_spec.structure
        structure = [([factor.expr for factor in t.term.factors], t.columns) for t in terms]
        return structure, np.array(design, dtype=float)

    def _check_rank(self) -> None:
        """Name the first column that the earlier ones determine, and those that do so."""
        free = [k for k, column in enumerate(self.columns) if column not in self.offsets]
        if not free:
            return
        columns = [self.columns[k] for k in free]
        standard = (self.matrix - self.centre) / self.scale
        standard = standard[:, free] if self.offsets else standard
        lengths = np.linalg.norm(standard, axis=0)
        triangle = np.linalg.qr(standard / np.where(lengths > 0, lengths, 1), mode="r")
        residual = np.zeros(len(columns))
        residual[: len(triangle)] = np.abs(np.diag(triangle))
        if residual.min() > _COLLINEAR:
            return
        k = int(np.argmax(residual <= _COLLINEAR))
        if not self.matrix[:, free[k]].any():
            raise ModelError(
                f"{self._title}: no data for {columns[k]}, which is 0 in every row used. "
                "Merge levels, or leave the term out."
            )
        weights = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        others = [c for c, w in zip(columns, weights, strict=False) if abs(w) > 1e-6]
        raise ModelError(
            f"{self._title}: {columns[k]} is collinear with "
            f"{', '.join(others or columns[:1])}, so their effects cannot be told apart. "
            "Leave one of them out."
        )


def _find(table: pd.DataFrame, name: str, title: str) -> str:
    """Find a column by its exact name, or else in any case and without stray spaces."""
    if (found := match_column(table, name)) is not None:
        return found
    names = list(table.columns)
    close = get_close_matches(name, [str(c) for c in names], n=1)
    raise ModelError(
        f"{title} uses {name}, which is not a column. The columns are {_list(names) or 'none'}."
        + (f" Did you mean {close[0]!r}?" if close else "")
        + not_stored(table)
    )


def _examples(table: pd.DataFrame) -> pd.DataFrame:
    """Return rows that have every label of each column, and a few values of those of numbers."""
    table, rows = table.reset_index(drop=True).infer_objects(), set()
    for _, cells in table.items():
        is_number = cells.dtype.kind in "biuf"
        rows.update(cells.drop_duplicates().index[: 3 if is_number else None])
    table.attrs = {}
    return table.iloc[sorted(rows)]


def _read(column: pd.Series) -> np.ndarray | Categories:
    """Return a column as numbers, or as categories if it is anything else."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categories(column.to_numpy(), list(column.cat.categories))
    column = column.infer_objects()
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float)
    if column.dtype.kind in "mM":
        raise DataError(
            f"{column.name} holds dates or times. Give it as a number, such as the day of the "
            f"year: table[{column.name!r}].dt.day_of_year."
        )
    return Categories(column.astype(str).to_numpy(dtype=object))


def _standardisation(matrix: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    centre, scale = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
    for k in range(intercept, matrix.shape[1]):
        column = np.ascontiguousarray(matrix[:, k])
        low, high = column.min(), column.max()
        if high - low <= 1e-12 * abs(high):
            centre[k], scale[k] = high * intercept, abs(high) or 1.0
            continue
        centre[k] = column.mean() * intercept
        indicator = (intercept or low == 0) and ((column == low) | (column == high)).all()
        scale[k] = high - low if indicator else np.sqrt(np.mean((column - centre[k]) ** 2)) or 1.0
    return centre, scale


def _plain(level: Any) -> Any:
    """Return a level as a Python value, with 2.0 as 2."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _list(values: list[Any]) -> str:
    shown = ", ".join(map(str, values[:30]))
    return shown if len(values) <= 30 else f"{shown} and {len(values) - 30:,} more"
