"""A survey's seasons and visits: their order, and the seasons that the table skips."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popzoo.data import calendar
from popzoo.data.calendar import Calendar
from popzoo.data.errors import DataError
from popzoo.data.names import label_key
from popzoo.data.oddities import note, oddity

MAX_SEASONS = 1_000

type Order = Sequence[object] | None


@dataclass(frozen=True)
class Axis:
    """The seasons or the visits, from first to last.

    Attributes
    ----------
    labels : pandas.Index
        One for each step, skipped ones included.
    position : numpy.ndarray
        The step of each of the labels that it was made from.
    calendar : Calendar or None
        What the seasons' labels mean.
    coded : bool
        Whether labels such as 201905 look like numbers, but do not grow in step with time.
    """

    labels: pd.Index
    position: np.ndarray
    calendar: Calendar | None = None
    coded: bool = False


def one_season() -> Axis:
    """Return the axis of a model without seasons."""
    return Axis(pd.Index([1]), np.zeros(1, int))


def as_index(labels: Sequence[object] | np.ndarray) -> pd.Index:
    """Return distinct labels under their natural type, with 2.0 as 2."""
    seen = pd.Index(labels).infer_objects()
    whole = seen.dtype.kind == "f" and ((seen % 1 == 0) & (np.abs(seen) < 1e15)).all()
    return seen.astype(int) if whole else seen


def visit_axis(seen: pd.Index, given: Order, declared: Order, needs_order: bool) -> Axis:
    """Order the visits: as `given` by the user, `declared` by the table, or by what they say.

    Unless the model `needs_order`, as a removal design does, any order gives the same fit.
    """
    if given is not None:
        labels = calendar.read_calendar(seen, given, "visits").labels
        labels = labels[labels.isin(seen)]
    elif declared is not None:
        labels = seen[np.argsort(pd.Index(declared).get_indexer(seen))]
    else:
        labels = in_natural_order(seen)
        times = calendar.read_times(seen) if seen.dtype.kind in "iu" else None
        if times and times.how == "two-digit years":
            labels = seen[times.time.argsort()]
        elif seen.dtype.kind == "O" and len(seen) > 1:
            try:
                labels = calendar.read_calendar(seen, keyword="visits").labels
            except DataError as error:
                if needs_order and not labels.equals(seen):
                    raise
                if needs_order:
                    oddity("order", str(error), f"To take them as {_list(labels)}")
    return Axis(labels, labels.get_indexer(seen))


def season_axis(seen: pd.Index, given: Order, declared: Order, columns: bool = False) -> Axis:
    """Order the seasons, and put back those that the table skips, since time passed in them too.

    `seen` come from the names of `columns`, or else from cells. `declared` is the order of a
    pandas categorical.
    """
    if given is not None and _only_counts(seen, given):
        named = season_axis(as_index(list(given)), given, None)
        return replace(named, position=named.position[seen.argsort().argsort()])
    if given is None and declared is not None and pd.Index(declared).dtype.kind not in "iu":
        given = declared
    try:
        found = calendar.read_calendar(seen if declared is None or given else declared, given)
    except DataError as error:
        times = calendar.read_times(seen)
        if given is not None or not (columns or (times is None and _same_words(seen))):
            raise
        found = calendar.read_calendar(seen, list(seen if columns else in_natural_order(seen)))
        # Columns that someone has put in an order are in the right one, unlike a pivot's.
        if columns and not in_natural_order(seen).equals(seen):
            note(f"The seasons are in the order of their columns: {_list(found.labels)}.")
        else:
            oddity("order", str(error), f"To take them as {_list(found.labels)}")
    if columns and given is None and found.times.how.endswith("of the year"):
        # Without years, autumn before spring is as good an order as any.
        found = calendar.read_calendar(seen, list(seen))
    if found.position[-1] >= max(MAX_SEASONS, len(found.labels)):
        raise DataError(
            f"The seasons run from {found.labels[0]} to {found.labels[-1]}, past the limit of "
            f"{MAX_SEASONS:,} seasons. Correct them, or number them 1, 2, 3, ..."
        )
    labels, coded = _with_skipped(found)
    position = found.position[found.labels.get_indexer(seen)]
    _refuse_uneven(found)
    return Axis(labels, position, found, coded)


def seasons_of_dates(seen: pd.Index, rows: np.ndarray, units: np.ndarray | None) -> Axis | None:
    """Gather dates into seasons by their gaps. None unless some season has several dates.

    `rows` gives each row's label, and `units` what a season has only once.
    """
    times = calendar.read_times(seen)
    if times is None or times.kind != "date" or times.doubt:
        return None
    census, when = calendar.group_dates(times.time[rows], units, same_within=0)
    if len(when) == len(seen):
        return None
    year = calendar.whole_years(when)[0].astype(int)
    annual = len(set(year)) == len(year) and np.diff(when).min(initial=1) > 0.6
    axis = season_axis(pd.Index(year if annual else _days(when)), None, None)
    position = np.zeros(len(seen), int)
    position[rows] = axis.position[census]
    assert axis.calendar is not None
    read = replace(axis.calendar.times, how="dates, grouped by their gaps")
    return replace(axis, position=position, calendar=replace(axis.calendar, times=read))


def _days(time: np.ndarray) -> list[str]:
    starts = pd.to_datetime([f"{year:.0f}-01-01" for year in np.floor(time)])
    days = np.floor(time % 1 * (365 + starts.is_leap_year) + 1e-6)
    return list((starts + pd.to_timedelta(days, "D")).strftime("%Y-%m-%d"))


def _only_counts(seen: pd.Index, given: Sequence[object]) -> bool:
    """Tell whether the table only counts its seasons from 1, and `given` names them."""
    counted = seen.dtype.kind in "iu" and sorted(seen) == list(range(1, len(given) + 1))
    return counted and not {label_key(s) for s in seen} <= {label_key(s) for s in given}


def _with_skipped(found: Calendar) -> tuple[pd.Index, bool]:
    """Return a label for every step, and whether they are numbers that are really codes."""
    labels, position, times = found.labels, found.position, found.times
    steps = np.arange(position[-1] + 1)
    numeric, time = labels.dtype.kind in "iu", found.time_at(steps)
    if numeric and times.how == "two-digit years":
        return pd.Index(np.round(time).astype(int)), False
    if numeric and len(labels) > 1:
        pace = (labels[-1] - labels[0]) // position[-1]
        if pace > 0 and (labels == labels[0] + pace * position).all():
            return pd.Index(labels[0] + pace * steps), False
    decimal = labels.dtype.kind == "f" and (labels == times.time).all()
    coded = labels.dtype.kind in "iuf" and len(labels) > 1 and not decimal
    if len(steps) == len(labels):
        return labels, coded
    if decimal:
        time[position] = labels
        return pd.Index(time.round(6)), False
    if times.kind == "winter":
        names = [f"{year:.0f}/{(year + 1) % 100:02.0f}" for year in time]
    elif times.kind in ("year", "number"):
        names = [f"{number:.0f}" for number in time]
    else:
        names = [day if times.kind == "date" else day[:7] for day in _days(time)]
    if labels.dtype.kind == "M":
        return pd.to_datetime(names).as_unit(labels.unit).delete(position).tz_localize(
            labels.tz
        ).append(labels).sort_values(), False
    every = np.array(names, dtype=object)
    every[position] = labels.astype(str)
    return pd.Index(every), False


def _refuse_uneven(found: Calendar) -> None:
    labels, time = found.labels, found.times.time
    if found.times.kind != "rank" and (k := calendar.stray_year(np.floor(time))) is not None:
        oddity("time", f"The season {labels[k]} is far from all the others. Correct it.")
    elif (skipped := found.position[-1] + 1 - len(labels)) > max(15, 3 * len(labels)):
        oddity(
            "time",
            f"The {len(labels)} seasons ({_list(labels)}) are read as {found.times.how}, with "
            f"{skipped:,} more between them that had no visits. If they are months or days, write "
            "them as such (2019-05); if they follow one another, number them 1, 2, 3, ...",
        )
    lengths = np.diff(time) / np.diff(found.position)
    if found.times.in_years and len(lengths) and lengths.max() > 2.5 * lengths.min():
        short, long = lengths.argmin(), lengths.argmax()
        oddity(
            "time",
            f"The seasons are unequally spaced: {labels[short]} to {labels[short + 1]} is one "
            f"step, and so is the way from {labels[long]} to the next season, "
            f"{lengths.max() / lengths.min():.0f} times as long. Rates are for a step, so they "
            "should differ by a covariate.",
            "If they do, or need not",
        )


def _list(labels: pd.Index) -> str:
    return ", ".join(map(str, labels[:8])) + ", ..." * (len(labels) > 8)


def in_natural_order(seen: pd.Index) -> pd.Index:
    """Sort labels, with "visit 10" after "visit 9"."""
    if seen.dtype.kind != "O":
        return seen.sort_values()
    return seen[np.argsort([re.sub(r"\d+", lambda m: m[0].zfill(20), str(s)) for s in seen])]


def _same_words(seen: pd.Index) -> bool:
    return len({re.sub(r"\d+", "", label) for label in seen if isinstance(label, str)}) < 2
