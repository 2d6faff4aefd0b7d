"""Checked counts, laid out on consecutive years."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from popzoo.data.columns import Years

MIN_COUNTS = 4
_BY_YEAR = ("year", "count", "harvest", "releases", "log_error", "row", "column")


@dataclass(frozen=True)
class Series:
    """Consecutive years from the first count on, with a column for each site or index.

    NaN in `count` is a year without a survey. `harvest` and `releases` have columns only for
    sites, and are NaN in a last year that is still to be decided. `log_error` is each estimate's
    known standard deviation on the log scale, and `limit` each series' smallest value above zero.
    `row` (-1 for none) and `column` place each count in the user's table.
    """

    year: np.ndarray
    count: np.ndarray
    harvest: np.ndarray
    releases: np.ndarray
    log_error: np.ndarray
    row: np.ndarray
    column: np.ndarray
    names: list[str]
    limit: np.ndarray
    reading: Years

    @cached_property
    def at(self) -> np.ndarray:
        """The position of each count's year. Counts are in order of year, then of series."""
        return np.nonzero(~np.isnan(self.count))[0]

    @cached_property
    def part(self) -> np.ndarray:
        """The position of each count's series."""
        return np.nonzero(~np.isnan(self.count))[1]

    @property
    def values(self) -> np.ndarray:
        """The counts."""
        return self.count[self.at, self.part]

    @property
    def errors(self) -> np.ndarray:
        """Each count's `log_error`."""
        return self.log_error[self.at, self.part]

    @property
    def seen(self) -> np.ndarray:
        """The positions of the years with a count."""
        return np.unique(self.at)

    @property
    def middle(self) -> float:
        """The mean of the years with a count."""
        return float(self.year[self.seen].mean())

    @cached_property
    def removed(self) -> np.ndarray:
        """The harvest less the releases."""
        return np.nan_to_num(self.harvest) - np.nan_to_num(self.releases)

    @property
    def above_zero(self) -> np.ndarray:
        """`count`, with half the smallest possible value in place of each zero."""
        return np.where(self.count == 0, self.limit / 2, self.count)

    @cached_property
    def first(self) -> np.ndarray:
        """Each series' first count, none of them zero. One without a count gets the median."""
        first = self.above_zero[np.isnan(self.count).argmin(axis=0), np.arange(self.limit.size)]
        return np.where(np.isnan(first), np.nanmedian(first), first)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each site's rough share of the total, or each index's rough ratio to the first."""
        logs, n = np.log(self.above_zero[self.at, self.part]), self.limit.size
        each = np.maximum(np.bincount(self.part, minlength=n), 1)
        trend = np.zeros(logs.size)
        for _ in range(30 if n > 1 else 1):  # series and years as two factors, fitted in turn
            level = np.bincount(self.part, logs - trend, n) / each
            sums = np.bincount(self.at, logs - level[self.part])
            trend = sums[self.at] / np.bincount(self.at)[self.at]
        level = np.where(np.isin(np.arange(n), self.part), level, np.median(level[self.part]))
        return np.exp(level - (np.logaddexp.reduce(level) if self.harvest.ndim > 1 else level[0]))

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Reduce counts (the last axis) to one figure for each counted year.

        It is their sum, scaled up for the sites that were missed, or to the first index's unit.
        """
        starts = np.searchsorted(self.at, self.seen)
        covered = np.add.reduceat(self.weights[self.part], starts)
        return np.add.reduceat(values, starts, axis=-1) / covered.round(12)

    @property
    def observed(self) -> pd.Series:
        """The counts by year, combined."""
        return pd.Series(self.combine(self.values), index=self.year[self.seen])

    @property
    def positive(self) -> np.ndarray:
        """The same, with no zero."""
        return self.combine(self.above_zero[self.at, self.part])

    def until(self, year: int) -> Series:
        """Return the series up to and including a year."""
        return replace(self, **{k: getattr(self, k)[self.year <= year] for k in _BY_YEAR})

    def alone(self, site: int) -> Series:
        """Return one site as a single series."""
        cut = {k: getattr(self, k)[:, [site]] for k in ("count", "log_error", "row", "column")}
        moved = {k: getattr(self, k)[:, site] for k in ("harvest", "releases")}
        return replace(self, **cut, **moved, names=[self.names[site]], limit=self.limit[[site]])
