"""Each tree followed from one visit of its plot to the next."""

from dataclasses import dataclass

import numpy as np

from popzoo.data import DataError
from popzoo.models.usher.record.statuses import ALIVE, BROKEN, MISSING, UNRECRUITED
from popzoo.models.usher.record.stems import height_moved, split_broken
from popzoo.models.usher.record.trees import Records
from popzoo.models.usher.terms.sizes import reaches

# A tree's fate is a status, or one of these.
VANISHED, UNMEASURED = UNRECRUITED, ALIVE + 1


@dataclass(frozen=True)
class Histories:
    """What happened in each period, which is one plot between two successive visits.

    The first group of arrays has an entry for each tree in the classes at the start of a period.
    """

    period: np.ndarray
    row: np.ndarray
    before: np.ndarray
    after: np.ndarray  # NaN unless it survived
    fate: np.ndarray
    interpolated: np.ndarray
    # Trees in the classes at the end of a period but not at its start
    entry_period: np.ndarray
    entry_size: np.ndarray
    entry_recruit: np.ndarray  # False if it stood there before, unmeasured
    # Periods
    plot: np.ndarray
    year: np.ndarray
    end_year: np.ndarray
    interval: np.ndarray
    exact: bool  # whether dates gave the intervals their lengths
    excluded: np.ndarray
    # Where every tree of the table went
    tally: dict[str, int]


def follow(
    records: Records, keep: np.ndarray, plots: np.ndarray, years: np.ndarray | None, smallest: float
) -> Histories:
    """Pair the successive records of the trees in `keep`, on `plots` and in `years`.

    Every census informs a tree's fate, chosen or not: one that is seen alive later was not dead.
    """
    records, owner, broke, guessed = split_broken(records)
    tree, visit, size, source, measured, filled, last_fate = _lives(records, keep[owner])
    last_fate[broke] = BROKEN

    def count(lives: np.ndarray) -> int:
        return _count(lives if len(owner) == len(keep) else owner[lives])

    n_alive = count(tree)
    chosen = plots[records.visit_plot]
    if years is not None:
        chosen &= np.isin(records.visit_year, years)
    visits = np.flatnonzero(chosen)
    opens = np.append(np.diff(records.visit_plot[visits]) == 0, False)[: len(visits)]
    # Where every tree is missing the plot was out of the sample, which is not to be bare.
    lost, found = (
        np.bincount(records.visit[which], minlength=len(chosen)) > 0
        for which in (records.status == MISSING, records.status > MISSING)
    )
    stocked, unseen = np.bincount(visit, minlength=len(chosen)) > 0, lost & ~found
    opens &= stocked[visits] | ~np.roll(unseen[visits], -1)
    if not opens.any():
        listed = ", ".join(f"{y:g}" for y in np.unique(records.visit_year)[:30])
        raise DataError(
            f"No plot was measured in two of the chosen censuses (the table has {listed}). "
            "Transitions need the same trees at two dates: check year=, years= and plot=."
        )
    starts, ends = visits[opens], visits[np.flatnonzero(opens) + 1]
    opening, closing = np.full((2, len(chosen)), -1)
    opening[starts] = closing[ends] = np.arange(len(starts))

    used = (opening[visit] >= 0) | (closing[visit] >= 0)
    if not used.all():
        tree, visit, size, source, measured, filled = (
            values[used] for values in (tree, visit, size, source, measured, filled)
        )
    # Once in the classes a tree stays in them, or a measuring error would recruit it twice.
    large = reaches(size, smallest)
    latest = np.maximum.accumulate(np.where(large, np.arange(len(tree)), -1))
    inside = (latest >= 0) & (tree[latest] == tree)
    small = np.isfinite(size) & ~inside
    goes_on = np.append(tree[1:] == tree[:-1], False)[: len(tree)]

    start = np.flatnonzero(inside & (opening[visit] >= 0))
    if not start.size:
        sizes = size[np.isfinite(size)]
        span = f"run from {sizes.min():.4g} to {sizes.max():.4g}" if sizes.size else "are all empty"
        raise DataError(
            f"No live tree is in the classes at the start of an interval: they begin at "
            f"{smallest:g}, and the diameters {span}. Check bounds=, unit=, measure= and alive=."
        )
    survives = goes_on[start]
    end = start + survives
    known, moved = measured[end], np.zeros(len(start), bool)
    if records.height is not None:
        moved = survives & known & height_moved(*(records.height[source[i]] for i in (start, end)))
    fate = np.where(survives, np.where(known & ~moved, ALIVE, UNMEASURED), last_fate[tree[start]])

    period, interval = opening[visit[start]], records.visit_year[ends] - records.visit_year[starts]
    if records.date is not None:
        both = survives & known & ~filled[start] & ~filled[end]
        spans = (records.date[source[end]] - records.date[source[start]])[both]
        dates = _means(records.visit, records.date, records.visit_year)
        interval = _means(period[both], spans, dates[ends] - dates[starts])

    was_there = np.roll(goes_on, 1)
    entry = np.flatnonzero(inside & (closing[visit] >= 0) & ~(was_there & np.roll(inside, 1)))
    followed, sized, seen = count(tree[inside]), count(tree[np.isfinite(size)]), count(tree)
    return Histories(
        period=period,
        row=records.row[source[start]],
        before=size[start],
        after=np.where(survives, size[end], np.nan),
        fate=fate,
        interpolated=survives & filled[end],
        entry_period=closing[visit[entry]],
        entry_size=size[entry],
        entry_recruit=(~was_there[entry] | small[entry - 1])
        & ~unseen[starts[closing[visit[entry]]]],
        plot=records.visit_plot[starts],
        year=records.visit_year[starts],
        end_year=records.visit_year[ends],
        interval=interval,
        exact=records.date is not None,
        excluded=np.bincount(opening[visit[small]] + 1, minlength=len(starts) + 1)[1:],
        tally={
            "trees": len(keep),
            "filtered_out": int((~keep).sum()),
            "never_alive": int(keep.sum()) - n_alive,
            "outside_censuses": n_alive - seen,
            "never_measured": seen - sized,
            "excluded": sized - followed,
            "followed": followed,
            "excluded_records": int(small.sum()),
            "height_changed": int(moved.sum()),
            "guessed_broken": guessed,
        },
    )


def _lives(records: Records, keep: np.ndarray) -> tuple[np.ndarray, ...]:
    """List every visit during each tree's life, with sizes interpolated across the gaps.

    Returns the tree, visit, size and record of each; whether the size is known and whether it
    was interpolated; and for each tree what became of it after its last live record.
    """
    tree, visit, status = records.tree, records.visit, records.status
    live = np.flatnonzero((status == ALIVE) & keep[tree])
    if not live.size:
        raise DataError("No tree is ever alive. Check alive=, codes= and size=.")
    live = live[np.append(np.diff(tree[live]) != 0, True)]
    last = np.full(len(keep), -1)
    last[tree[live]] = visit[live]
    later = visit > last[tree]
    after = np.flatnonzero(later)
    last_fate = np.full(len(keep), VANISHED, status.dtype)
    np.maximum.at(last_fate, tree[after], status[after])

    # A tree recorded dead with a size, and alive later, was standing there all along.
    seen = np.flatnonzero(~later & ((status == ALIVE) | np.isfinite(records.size)))
    opens = np.append(True, np.diff(tree[seen]) != 0)
    span = np.where(np.roll(opens, -1), 1, np.diff(visit[seen], append=0))
    source = np.repeat(seen, span)
    tree, visit, size = tree[source], visit[source], records.size[source]
    skipped = 1 + np.flatnonzero(source[1:] == source[:-1])
    visit[skipped] += skipped - np.searchsorted(source, source[skipped])
    size[skipped] = np.nan

    measured = np.isfinite(size)
    filled = np.zeros(len(size), bool)
    gaps, known = np.flatnonzero(~measured), np.flatnonzero(measured)
    if gaps.size and known.size:
        position = np.searchsorted(known, gaps)
        left, right = (
            known[np.maximum(position - 1, 0)],
            known[np.minimum(position, len(known) - 1)],
        )
        has_left = (left < gaps) & (tree[left] == tree[gaps])
        between = has_left & (right > gaps) & (tree[right] == tree[gaps])
        # Past its last measurement a live tree keeps its class, but tells nothing of growth.
        size[gaps[has_left]] = size[left[has_left]]
        gaps, left, right = gaps[between], left[between], right[between]
        year = records.visit_year[visit]
        share = (year[gaps] - year[left]) / (year[right] - year[left])
        size[gaps] += share * (size[right] - size[left])
        measured[gaps] = filled[gaps] = True
    return tree, visit, size, source, measured, filled, last_fate


def _means(group: np.ndarray, values: np.ndarray, default: np.ndarray) -> np.ndarray:
    """Return each group's mean of the values that are known, or its default if none is."""
    known = np.isfinite(values)
    n, total = (np.bincount(group[known], v, len(default)) for v in (None, values[known]))
    return np.where(n > 0, total / np.maximum(n, 1), default)


def _count(tree: np.ndarray) -> int:
    """Count the distinct values of a sorted array."""
    return int(np.count_nonzero(tree[1:] != tree[:-1])) + (tree.size > 0)
