"""Covariates on the growth rate."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popzoo.data import DataError, as_table, columns
from popzoo.inference.errors import ModelError
from popzoo.models.viability.record.reading import require_rows
from popzoo.models.viability.record.series import Series

if TYPE_CHECKING:
    from popzoo.models.formula import Formula


@dataclass(frozen=True)
class Covariates:
    """A formula's columns by year, centred so that the growth rate is that of an average year.

    `design` has a row for each year. The last is NaN if the table leaves it empty: only a
    forecast needs it.
    """

    names: list[str]
    scale: np.ndarray
    centre: np.ndarray
    design: np.ndarray
    formula: Formula | None
    reading: columns.Years

    def future(
        self, data: pd.DataFrame | str | PathLike[str], year_column: str, years: np.ndarray
    ) -> np.ndarray:
        """Return the design for the steps that start in `years`, from the data's last on."""
        table = as_table(data)
        year_column = columns.find_column(table, year_column, "year")
        listed = columns.read_years(table, year_column, like=self.reading).year
        columns.refuse(
            table,
            year_column,
            pd.Series(listed).duplicated().to_numpy(),
            "That year is listed twice.",
        )
        rows = pd.Index(listed).get_indexer(years)
        from_data = rows[0] < 0 and not np.isnan(self.design[-1]).any()
        needed = slice(int(from_data), None)
        if np.any(rows[needed] < 0):
            raise DataError(
                f"covariates= has no row for {years[needed][rows[needed] < 0][0]}. A year's "
                f"covariates act on the step to the next year, so give {years[needed][0]} to "
                f"{years[-1]}."
            )
        given = self._centred(table.iloc[rows[needed]]) if rows[needed].size else self.design[:0]
        return np.vstack([self.design[-1:], given]) if from_data else given

    def _centred(self, table: pd.DataFrame) -> np.ndarray:
        if self.formula is None:
            return np.zeros((len(table), 0))
        return self.formula.design(table)[:, 1:] - self.centre


def read_covariates(text: str | None, table: pd.DataFrame, series: Series) -> Covariates:
    """Check a formula against the table, and lay its columns out by year."""
    if text is None:
        design = np.zeros((series.year.size, 0))
        return Covariates([], np.zeros(0), np.zeros(0), design, None, series.reading)
    from popzoo.models.formula import Formula, formula_variables

    used, row = formula_variables(text, table), series.row.max(axis=1)
    for name in used:
        _check_yearly(table, columns.find_column(table, name), series)
    if used:
        advice = "Covariates are needed in every year but the last."
        require_rows(series.year[:-1], row[:-1], used[0], advice)
    formula = Formula(text, table.iloc[row[:-1]], argument="covariates")
    if not formula.has_intercept:
        raise ModelError(f"covariates={text!r} must keep its intercept, which is the growth rate.")
    names, scale = list(formula.columns[1:]), np.asarray(formula.scale[1:], float)
    centre = formula.centre[1:]
    last = table.iloc[row[-1:]]
    known = last[[columns.find_column(table, name) for name in used]].notna().all(axis=None)
    final = formula.design(last)[:, 1:] if known else np.full((1, len(names)), np.nan)
    design = np.vstack([formula.matrix[:, 1:], final]) - centre
    return Covariates(names, scale, centre, design, formula, series.reading)


def _check_yearly(table: pd.DataFrame, column: str, series: Series) -> None:
    """Refuse a covariate that differs between the rows of one year."""
    codes, listed = pd.factorize(table[column])[0], series.row >= 0
    bad = np.zeros(len(table), bool)
    bad[series.row[listed & (codes[series.row] != codes[series.row.max(axis=1)][:, None])]] = True
    advice = "Another row of that year differs. A covariate has one value a year, in every row."
    columns.refuse(table, column, bad, advice)
