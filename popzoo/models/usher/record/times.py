"""When each record was made: its census, and its exact date where there is one."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from popzoo.data import calendar
from popzoo.data.columns import numbers, read_years, refuse_stray_year

_DATED = ("date", "month", "part")
_FEW_ROWS = 0.01


class When(NamedTuple):
    """Each row's census, as its year or its number, and its date in decimal years."""

    census: np.ndarray
    date: np.ndarray | None = None
    numbered: bool = False


def read_when(
    table: pd.DataFrame,
    column: Hashable,
    tree: np.ndarray,
    plot: np.ndarray,
    file: np.ndarray | None = None,
) -> When:
    """Read a column of years, census numbers or dates. The arrays hold each row's codes."""
    cells = table[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind == "i":
        year = cells.to_numpy(np.int64)
        if year.min() >= 1800 and year.max() <= 2200:  # the usual case, at speed
            if np.bincount(year - year.min())[[0, -1]].min() < max(_FEW_ROWS * len(year), 2):
                refuse_stray_year(table, column, year)
            return When(year)
    if pd.api.types.is_float_dtype(cells) and (cells % 1 > 0).any():
        time = numbers(table, column)
        visits = pd.DataFrame({"plot": plot, "time": time}).drop_duplicates()["plot"]
        # Decimal years date whole censuses, unless there are far more of them than a tree has.
        if np.bincount(visits).max() <= 3 * np.bincount(tree).max():
            return When(time)
        return When(_censuses(time, tree, plot), time)

    # A stem that was not there has no date, but its file says which census that was.
    known = np.ones(len(table), bool)
    one_each = file is not None and not _repeats(tree, file)
    if file is not None and one_each and np.bincount(file, cells.notna()).all():
        known = cells.notna().to_numpy()
    read = read_years(table if known.all() else table[known], column)
    if read.kind not in _DATED:
        year = read.year if known.all() else read_years(table, column).year
        return When(year, numbered=read.kind == "number" and are_numbers(year))
    date = np.full(len(table), np.nan)
    date[known] = read.time
    if file is None or not one_each:
        return When(_censuses(date, tree, plot), date)
    means = np.bincount(file[known], read.time) / np.bincount(file[known])
    return When(_censuses(means[file], tree, plot), date)


def are_numbers(values: np.ndarray) -> bool:
    """Tell censuses 1, 2, 3 from years, and from years since the first such as 0, 5, 10."""
    distinct = np.unique(values)
    return bool(distinct[-1] < 100 and (distinct % 1 == 0).all() and (np.diff(distinct) == 1).any())


def years_in_names(names: Sequence[str | None]) -> list[float] | None:
    """Return the years in column names such as ``d2010`` and ``d2015``, if they hold any."""
    times = calendar.read_times(list(names))
    if times is None or times.kind in ("number", "rank"):
        return None
    return [int(time) if time % 1 == 0 else time for time in times.time.tolist()]


def _censuses(time: np.ndarray, tree: np.ndarray, plot: np.ndarray) -> np.ndarray:
    """Label each row with its census's year: for all plots at once, or else plot by plot."""
    census, means = calendar.group_dates(time, tree)
    if not plot.any() or not _repeats(tree, census):
        return _labels(means)[census]
    labels = np.empty(len(time))
    for rows in pd.Series(plot).groupby(plot).indices.values():
        census, means = calendar.group_dates(time[rows], tree[rows])
        labels[rows] = _labels(means)[census]
    return labels if (labels % 1).any() else labels.astype(np.int64)


def _labels(means: np.ndarray) -> np.ndarray:
    years = np.floor(means).astype(np.int64)
    return years if np.diff(years).all() else means.round(2)


def _repeats(tree: np.ndarray, group: np.ndarray) -> bool:
    return not pd.Index(tree * (group.max() + 1) + group).is_unique
