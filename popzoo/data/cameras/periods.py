"""When cameras worked: their effort, the records that they cover, and the survey's seasons."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from popzoo.data import calendar
from popzoo.data.cameras.times import DAY

GAP = 60  # A longer pause, in days, parts two seasons.
_LULL = 0.2  # A few cameras may be left out between seasons.
_SPAN = 1 << 38  # More seconds than any two dates lie apart, so that a site and a time are one key.


class Periods(NamedTuple):
    """Stretches of time, each with the `row` that it belongs to: a deployment or a site."""

    row: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def take(self, which: np.ndarray) -> Self:
        """Select some of the periods."""
        return type(self)(*(values[which] for values in self))

    def by(self, groups: np.ndarray) -> Self:
        """Give each period to its row's group."""
        return self._replace(row=groups[self.row])

    def without(self, stops: Self) -> Self:
        """Cut each stop out of the periods of its row."""
        left = self
        for row, start, end in zip(*stops, strict=True):
            hit = (left.row == row) & (left.start < end) & (left.end > start)
            before, after = hit & (left.start < start), hit & (left.end > end)
            left = type(self)(
                np.r_[left.row[~hit], left.row[before], left.row[after]],
                np.r_[left.start[~hit], left.start[before], np.full(after.sum(), end)],
                np.r_[left.end[~hit], np.full(before.sum(), start), left.end[after]],
            )
        return left

    def covering(self, row: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return a period that holds each time, or -1. An end counts: it may be an image."""
        if not len(self.row):
            return np.full(len(time), -1)
        starts, keys = self.row * _SPAN + self.start, row * _SPAN + time
        order = np.argsort(starts)
        ends = (self.row * _SPAN + self.end)[order]
        reach = np.maximum.accumulate(ends)
        longest = order[np.maximum.accumulate(np.arange(len(ends)) * (ends == reach))]
        last = starts[order].searchsorted(keys, "right") - 1
        return np.where((last >= 0) & (keys <= reach[last]), longest[last], -1)

    def seconds(self, edges: np.ndarray) -> np.ndarray:
        """Add up the time in each row's occasions, which lie between its `edges`."""
        total = np.zeros((len(edges), edges.shape[1] - 1), np.int64)
        reached = edges[self.row].clip(self.start[:, None], self.end[:, None])
        np.add.at(total, self.row, np.diff(reached))
        return total


def turns(deployed: Periods) -> np.ndarray:
    """Return the midnights at which one season gives way to the next."""
    first = deployed.start.min() // DAY
    start, end = deployed.start // DAY - first, (deployed.end - 1) // DAY - first + 1
    size = end.max() + 1
    out = np.cumsum(np.bincount(start, minlength=size) - np.bincount(end, minlength=size))
    peak = np.minimum(np.maximum.accumulate(out), np.maximum.accumulate(out[::-1])[::-1])
    cuts: list[int] = []
    for quiet in ((out == 0) & (peak > 0), out < _LULL * peak):
        for low, high in np.flatnonzero(np.diff(np.r_[False, quiet, False])).reshape(-1, 2):
            if high - low > GAP and not any(low <= cut < high for cut in cuts):
                fewest = np.flatnonzero(out[low:high] == out[low:high].min())
                cuts.append(low + fewest[len(fewest) // 2])
    return (first + np.sort(np.array(cuts, np.int64))) * DAY


def season_names(middles: np.ndarray) -> pd.Index:
    """Name seasons by their years, or by their months where a year has several."""
    days = pd.DatetimeIndex(middles.astype("datetime64[s]"))
    time = calendar.decimal_years(days)
    years = pd.Index(calendar.whole_years(time)[0].astype(int))
    return years if years.is_unique and np.diff(time).min() > 0.6 else days.strftime("%Y-%m")
