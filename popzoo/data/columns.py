"""Checked columns of a table, with errors that name the cell and the way out."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from popzoo.data import calendar, numerals
from popzoo.data.dates import to_years
from popzoo.data.errors import DataError
from popzoo.data.limits import MAX_YEARS as MAX_YEARS
from popzoo.data.names import column_key as column_key
from popzoo.data.names import match_name, no_such_column
from popzoo.data.oddities import oddity
from popzoo.data.origin import origin_of
from popzoo.data.origin import place as place

_FILL_IN = "Fill it in, or remove the row."
_A_YEAR = "Write a year as 2015, 2015/16 or a date such as 2015-06-30."


def match_column(table: pd.DataFrame, name: Any) -> Any:
    """Return the column that `name` means, whatever its case and stray spaces, or None.

    If the file left that column ambiguous, this is where the error is raised.
    """
    column = match_name(table.columns.tolist(), name)
    origin = origin_of(table)
    # Once the user has converted the column, the doubt is settled.
    if origin and column in origin.doubts and table[column].dtype == origin.table[column].dtype:
        raise DataError(origin.doubts[column])
    return column


def find_column(table: pd.DataFrame, name: Any, argument: str | None = None) -> Any:
    """Return the column that `name` means. `argument` is the keyword that chooses another."""
    column = match_column(table, name)
    if column is None:
        way = f" Name the right one with {argument}=." if argument else ""
        if len(table.columns) == 1 and any(mark in str(table.columns[0]) for mark in ",;\t"):
            way = " The cells were not split: pz.read(path) finds the separator, or takes one."
        origin = origin_of(table)
        if origin and column_key(name) in map(column_key, origin.table.head(1).to_numpy().flat):
            way = (
                f" The names seem to be on {origin.unit} {origin.lines[0]}: use "
                f"pz.read(path, header={origin.lines[0]})."
            )
        raise DataError(
            no_such_column(origin or "The table", table.columns, name) + way + not_stored(table)
        )
    return column


def not_stored(table: pd.DataFrame) -> str:
    """Say why a column may be absent, if the table is that of a saved fit."""
    advice = " A saved fit holds only the columns that its model uses, and those named in keep=."
    return advice * bool(table.attrs.get("stored"))


def refuse(table: pd.DataFrame, column: Any, bad: np.ndarray, advice: str) -> None:
    """Raise a DataError for the first row where `bad` is true, if there is one."""
    rows = np.flatnonzero(bad)
    if len(rows):
        row = int(rows[0])
        others = f" ({len(rows):,} rows are like this.)" if len(rows) > 1 else ""
        raise DataError(
            f"{place(table, row)}: {column} is {_show(table[column].iloc[row])}"
            f"{_when(table, column, row)}. {advice}{others}"
        )


def numbers(
    table: pd.DataFrame,
    column: Any,
    *,
    missing: bool = False,
    negative: bool = True,
    whole: bool = False,
) -> np.ndarray:
    """Return a column as floats. `missing` and `negative` allow those; `whole` demands it."""
    column = find_column(table, column)
    gap = "Leave the cell empty if there is no value." if missing else "Correct the cell."
    values = _floats(table, column, f"It must be a number. {gap}")
    if not missing:
        refuse(table, column, np.isnan(values), _FILL_IN)
    if not negative:
        refuse(table, column, values < 0, f"It cannot be negative. {gap}")
    if whole:
        refuse(table, column, values > np.floor(values), "It must be a whole number.")
        refuse(table, column, np.abs(values) > 2**53, "That is too large. Correct the cell.")
    return values


@dataclass(frozen=True)
class Years:
    """A column of time.

    Attributes
    ----------
    year : numpy.ndarray
        Each row's whole year.
    time : numpy.ndarray
        The same in decimal years, where the labels are finer than years.
    kind : str
        As in `calendar.Times`.
    sentence : str
        How the column was read, for a specification to print.
    shift : float
        `year` is ``floor(time + shift)``. It is 0 unless field seasons run over New Year.
    """

    year: np.ndarray
    time: np.ndarray
    kind: str
    sentence: str
    shift: float = 0.0


def years(table: pd.DataFrame, column: Any) -> np.ndarray:
    """Return a column as whole years: of a date, its field season's; of 2015/16, the first."""
    return read_years(table, column).year


def read_years(table: pd.DataFrame, column: Hashable, like: Years | None = None) -> Years:
    """Read a column of time in any spelling, and refuse a stray year.

    `like` is the reading of the table that this one goes with, as covariates go with counts.
    """
    column = find_column(table, column)
    rows, times = _times(table, column)
    if times is None:
        year = _checked_years(table, column, plain_years(table, column))
        time, kind, how, shift = year.astype(float), "year", "years", 0.0
    else:
        kind, how, shift = times.kind, times.how, 0.0
        if kind in ("date", "month"):
            shift = like.shift if like else calendar.whole_years(times.time)[1]
        whole = np.floor(times.time + shift)
        if np.ptp(whole) > MAX_YEARS or np.abs(whole).max() > 9999:
            _checked_years(table, column, whole[rows])
        year, time = whole.astype(np.int64)[rows], times.time[rows]
    if not len(year):
        return Years(year, time, kind, f"{column} is empty")
    if like is None:
        refuse_stray_year(table, column, year)
    if shift:
        turn = pd.Timestamp("2001-01-01") + pd.Timedelta(days=365 * (-shift % 1))
        how += f", in years that start in {turn.month_name()}{' of the year before' * (shift > 0)}"
    elif kind in ("date", "month", "part"):
        how += ", by calendar year"
    elif kind == "number":
        how = "numbered years"
    return Years(year, time, kind, f"{column} read as {how}: {year.min()} to {year.max()}", shift)


def refuse_stray_year(table: pd.DataFrame, column: Hashable, year: np.ndarray) -> None:
    """Refuse a year that lies far from all the others."""
    if (row := calendar.stray_year(year)) is not None:
        rest = year[year != year[row]]
        oddity(
            "time",
            f"{place(table, row)}: {column} is {_show(table[column].iloc[row])}, far from all the "
            f"others ({rest.min():.0f} to {rest.max():.0f}). Correct it.",
        )


def refuse_stray_place(table: pd.DataFrame, axes: Iterable[Hashable], points: np.ndarray) -> None:
    """Refuse a place that lies far from all the others. `points` has a row for each of `table`."""
    if (rows := np.flatnonzero(calendar.stray_points(points))).size:
        cells = " and ".join(f"{axis} is {_show(table[axis].iloc[rows[0]])}" for axis in axes)
        others = f" ({len(rows):,} rows are like this)" * (len(rows) > 1)
        oddity(
            "place",
            f"{place(table, rows[0])}: {cells}, far from all the other places{others}. Correct it.",
        )


def _times(table: pd.DataFrame, column: Hashable) -> tuple[np.ndarray, calendar.Times | None]:
    """Read a column's distinct labels as a set, if they are one, and say which each row holds."""
    cells = table[column]
    if cells.dtype.kind in "iufM":
        rows, distinct = pd.factorize(cells)
        refuse(table, column, rows < 0, _FILL_IN)
        if cells.dtype.kind == "f" and (distinct % 1 > 0).any():
            return rows, None
    else:
        rows, distinct = _distinct(cells)
        blank = numerals.among(pa.array(map(_spell, distinct), pa.string()), numerals.MISSING)
        refuse(table, column, blank[rows] | cells.isna().to_numpy(), _FILL_IN)
    times = calendar.read_times(distinct)
    if times is None or times.kind == "rank":
        return rows, None
    # A number with a fraction may be a mistake, and 2.015 may be 2015: `_floats` knows.
    fractions = times.how in ("decimal years", "numbers") and (times.time % 1 > 0).any()
    return rows, None if fractions else times


def plain_years(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    """Read each cell by itself, as a number, a winter or a date's calendar year."""
    cells = table[column]
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.year.where(cells.notna()).to_numpy(float, na_value=np.nan)
    return _floats(table, column, _A_YEAR, to_years)


def _checked_years(table: pd.DataFrame, column: Hashable, values: np.ndarray) -> np.ndarray:
    advice = _A_YEAR
    refuse(table, column, np.isnan(values), _FILL_IN)
    refuse(table, column, values != np.floor(values), advice)
    if len(values) and values.min() > 9999:
        serial = f"{advice} If these are a spreadsheet's day numbers, format them as dates."
        refuse(table, column, values > 9999, serial)
    if len(values) and values.max() > values.min() + MAX_YEARS:
        middle = np.quantile(values, 0.5, method="lower" if values.max() > 9999 else "higher")
        distance = np.abs(values - middle)
        refuse(
            table,
            column,
            distance == distance.max(),
            f"The years would run from {values.min():.10g} to {values.max():.10g}, and the limit "
            f"is a span of {MAX_YEARS:,} years. Correct the year.",
        )
    refuse(table, column, np.abs(values) > 9999, advice)
    return values.astype(np.int64)


def labels(table: pd.DataFrame, column: Any) -> np.ndarray:
    """Return a column of names or codes, trimmed, none of them missing."""
    column = find_column(table, column)
    cells = table[column]
    advice = f"{_FILL_IN} If it was a name such as NA, use pz.read(path, text=[{column!r}])."
    refuse(table, column, cells.isna().to_numpy(), advice)
    if cells.dtype.kind == "f" and ((cells == cells.round()) & (cells.abs() < 2**53)).all():
        return cells.to_numpy(np.int64)  # Site 1.0 is site 1.
    if cells.dtype.kind != "O":
        return cells.to_numpy(copy=True)
    rows, distinct = _distinct(cells)
    if not any(isinstance(name, str) for name in distinct):
        return cells.to_numpy(copy=True)
    names = pd.Series(distinct, dtype=object).astype(str).str.strip().to_numpy(object)
    refuse(table, column, (names == "")[rows], _FILL_IN)
    return names[rows]


def flags(table: pd.DataFrame, column: Any) -> np.ndarray:
    """Return a column of 1 and 0, or of yes and no, as 1, 0 and NaN."""
    column = find_column(table, column)
    advice = "It must be 1 or 0, yes or no, or empty."
    values = _floats(table, column, advice, _answers)
    refuse(table, column, (values != 0) & (values != 1) & ~np.isnan(values), advice)
    return values


def _answers(words: pa.Array) -> np.ndarray:
    yes, no = numerals.among(words, numerals.YES), numerals.among(words, numerals.NO)
    return np.where(yes | no, yes, np.nan)


def _floats(
    table: pd.DataFrame,
    column: Any,
    advice: str,
    interpret: Callable[[pa.Array], np.ndarray] | None = None,
) -> np.ndarray:
    """Return finite numbers or NaN. `interpret` reads text that is no number, such as "yes"."""
    cells = table[column]
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(float, na_value=np.nan, copy=True)
        refuse(table, column, np.isinf(values), advice)
        return values

    rows, distinct = _distinct(cells)
    words = pa.array([_spell(cell) for cell in distinct], pa.string())
    found = numerals.readings(words)
    origin = origin_of(table)
    mark = origin.decimal if origin else None
    proof = {m: np.count_nonzero(np.isnan(found.under(m))) for m in ".,"}
    if proof["."] != proof[","]:
        mark = min(proof, key=proof.__getitem__)
    values = found.under(mark or ".").copy()
    if interpret is not None:
        values = np.where(np.isnan(values), interpret(words), values)
    is_text = np.array([isinstance(cell, str) for cell in distinct], dtype=bool)
    values = np.where(is_text | np.isnan(found.point), values, found.point)

    unreadable = ~np.isfinite(values) & ~numerals.among(words, numerals.MISSING)
    if unreadable.any():
        first = rows[np.argmax(unreadable[rows])]
        if np.isfinite([found.point[first], found.comma[first]]).any():
            advice = "The column mixes decimal points and decimal commas. Use one of them."
        refuse(table, column, unreadable[rows], advice)
    # In a DataFrame of the user's own making, the point is Python's.
    unclear = found.ambiguous & is_text & (origin is not None or numerals.matches(words, ".*,.*"))
    if mark is None and unclear.any():
        example = words[rows[np.argmax(unclear[rows])]].as_py()
        refuse(table, column, unclear[rows], numerals.two_readings(example))
    return values[rows]


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return a column's distinct values, and which of them each row holds."""
    try:
        rows, distinct = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # Cells that are lists cannot be hashed.
        rows, distinct = pd.factorize(cells.astype(str), use_na_sentinel=False)
    return rows, distinct.tolist()


def _spell(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    return "" if cell is None or cell is pd.NaT else str(cell).strip()


def _show(cell: Any) -> str:
    if isinstance(cell, str):
        return repr(cell if len(cell) <= 60 else cell[:60] + "...")
    if pd.isna(cell) is True:
        return "missing"
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0")
    return str(cell).removesuffix(" 00:00:00")


def _when(table: pd.DataFrame, column: Any, row: int) -> str:
    """Name the row's year, if the table has such a column."""
    for position, name in enumerate(table.columns):
        if name != column and column_key(name) in ("year", "année", "annee", "jahr"):
            year = table.iloc[row, position]
            if pd.isna(year) is not True:
                return f" in {year if isinstance(year, str) else _show(year)}"
    return ""
