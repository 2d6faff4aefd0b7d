"""Covariates on the growth rate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from popzoo.data import DataError, as_table, columns
from popzoo.inference.errors import ModelError
from popzoo.models.viability.series import Series, require_rows


class Covariates:
    """A formula's columns by year, centred so that the growth rate is that of an average year.

    `design` has a row for each year. The last is NaN if the table leaves it empty: only a
    forecast needs it.
    """

    def __init__(self, text: str | None, table: pd.DataFrame, series: Series) -> None:
        self.names: list[str] = []
        self.scale, self.design = np.zeros(0), np.zeros((series.year.size, 0))
        if text is None:
            return
        from popzoo.models.formula import Formula, formula_variables

        used = formula_variables(text, table)
        if used:
            require_rows(
                series.year[:-1],
                series.row[:-1],
                used[0],
                "Covariates are needed in every year but the last.",
            )
        self._formula = formula = Formula(text, table.iloc[series.row[:-1]], argument="covariates")
        if not formula.has_intercept:
            raise ModelError(
                f"covariates={text!r} must keep its intercept, which is the growth rate."
            )
        self.names, self.scale = list(formula.columns[1:]), np.asarray(formula.scale[1:], float)
        self._centre = formula.matrix[:, 1:].mean(axis=0)
        last = table.iloc[series.row[-1:]]
        known = last[[columns.find_column(table, name) for name in used]].notna().all(axis=None)
        final = self._centred(last) if known else np.full((1, len(self.names)), np.nan)
        self.design = np.vstack([formula.matrix[:, 1:] - self._centre, final])

    def future(self, data: Any, year_column: str, years: np.ndarray) -> np.ndarray:
        """Return the design for the steps that start in `years`, from the data's last on."""
        table = as_table(data)
        listed = columns.years(table, columns.find_column(table, year_column, "year"))
        columns.refuse(
            table,
            columns.find_column(table, year_column),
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
        return self._formula.design(table)[:, 1:] - self._centre
