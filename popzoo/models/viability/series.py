"""A table of counts, checked and laid out on consecutive years."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from popzoo.data import DataError, columns

MIN_COUNTS = 4
_WHOLE = (
    "Poisson and negative binomial counts are whole numbers; for estimates, densities or indices "
    "use observation='lognormal'."
)


@dataclass(frozen=True)
class Series:
    """Consecutive years from the first count on. NaN in `count` is a year without a survey.

    `log_error` is each estimate's known standard deviation on the log scale, and `row` each
    year's position in the user's table (-1 if it has none).
    """

    year: np.ndarray
    count: np.ndarray
    harvest: np.ndarray
    log_error: np.ndarray
    row: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        """The positions of the years with a count."""
        return np.flatnonzero(~np.isnan(self.count))

    @property
    def observed(self) -> pd.Series:
        """The counts by year."""
        return pd.Series(self.count[self.seen], index=self.year[self.seen])

    def until(self, year: int) -> Series:
        """Return the series up to and including a year."""
        return Series(*(values[self.year <= year] for values in vars(self).values()))


def read_series(
    table: pd.DataFrame,
    year: str,
    count: str,
    observation: str,
    harvest: str | None = None,
    se: str | None = None,
    interval: Sequence[str] | None = None,
) -> Series:
    """Check the columns and return the series."""
    year, count = (
        columns.find_column(table, year, "year"),
        columns.find_column(table, count, "count"),
    )
    years = columns.years(table, year)
    repeated = pd.Series(years).duplicated().to_numpy()
    columns.refuse(
        table,
        year,
        repeated,
        "That year is listed twice. Keep one row for each year, or sum the rows.",
    )
    counts = _counts(table, count, observation)

    first = years[~np.isnan(counts)].min()
    span = np.arange(first, years.max() + 1)
    row = np.full(span.size, -1)
    row[years[years >= first] - first] = np.flatnonzero(years >= first)

    def by_year(values: np.ndarray) -> np.ndarray:
        return np.where(row >= 0, values[row], np.nan)

    taken = np.zeros(span.size)
    if harvest is not None:
        harvest = columns.find_column(table, harvest, "harvest")
        values = columns.numbers(table, harvest, missing=True)
        columns.refuse(
            table,
            harvest,
            values < 0,
            "A harvest cannot be negative; write 0 if nothing was taken.",
        )
        advice = (
            "The harvest must be known in every year: write 0 if nothing was taken, or your best "
            "estimate."
        )
        columns.refuse(table, harvest, np.isnan(values) & (years >= first), advice)
        require_rows(span, row, harvest, advice)
        taken = by_year(values)
    return Series(
        span, by_year(counts), taken, by_year(_log_errors(table, counts, se, interval)), row
    )


def require_rows(years: np.ndarray, row: np.ndarray, column: str, advice: str) -> None:
    """Refuse a year that has no row, when a column is needed in every year."""
    if np.any(row < 0):
        raise DataError(
            f"There is no row for {years[row < 0][0]}, so {column} is unknown in that year. "
            f"Add the row, with the count left empty. {advice}"
        )


def _counts(table: pd.DataFrame, column: str, observation: str) -> np.ndarray:
    counts = columns.numbers(table, column, missing=True)
    columns.refuse(
        table,
        column,
        counts < 0,
        "Counts cannot be negative; leave the cell empty if there was no survey.",
    )
    columns.refuse(
        table,
        column,
        counts > 1e15,
        "That is too large to be a count. Correct it, or change the unit.",
    )
    if observation == "lognormal":
        advice = (
            "A lognormal estimate cannot be zero; observation='negbin' and 'poisson' accept zeros."
        )
        columns.refuse(table, column, counts == 0, advice)
    elif observation != "any":
        columns.refuse(table, column, counts % 1 > 0, _WHOLE)
    n = np.count_nonzero(~np.isnan(counts))
    if n < MIN_COUNTS:
        raise DataError(
            f"{column} has a value in only {n} year{'' if n == 1 else 's'}, too few to tell a "
            f"trend from noise. Give at least {MIN_COUNTS} years; ten or more are advisable."
        )
    if not np.any(counts > 0):
        raise DataError(
            f"{column} is zero in every year, so there is no population to model. Check the column."
        )
    return counts


def _log_errors(
    table: pd.DataFrame, counts: np.ndarray, se: str | None, interval: Sequence[str] | None
) -> np.ndarray:
    def positive(name: str, argument: str) -> np.ndarray:
        column = columns.find_column(table, name, argument)
        values = columns.numbers(table, column, missing=True)
        advice = (
            f"Every estimate needs a value above zero here. Fill it in, or leave {argument}= out "
            "to estimate one error for all years."
        )
        columns.refuse(table, column, ~(values > 0) & ~np.isnan(counts), advice)
        return np.where(np.isnan(counts), np.nan, values)

    if se is not None:
        return np.sqrt(np.log1p((positive(se, "se") / counts) ** 2))
    if interval is None:
        return np.zeros(counts.size)
    lower, upper = (positive(name, "interval") for name in interval)
    wrong = (lower > counts) | (upper < counts) | (lower >= upper)
    advice = "The interval must contain the estimate, lower limit first. Correct the row."
    columns.refuse(table, columns.find_column(table, interval[0]), wrong, advice)
    return np.log(upper / lower) / (2 * special.ndtri(0.975))
