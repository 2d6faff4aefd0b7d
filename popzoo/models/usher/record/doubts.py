"""What cannot be right in a census, and notes on the trees that its rules leave out."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from popzoo.data.columns import column_key, place
from popzoo.data.oddities import note, oddity
from popzoo.models.usher.record.histories import VANISHED
from popzoo.models.usher.record.statuses import ALIVE, DEAD
from popzoo.models.usher.record.tabulation import Tabulation
from popzoo.models.usher.record.trees import Records
from popzoo.models.usher.terms.sizes import METRES, class_of

_WIDEST, _WIDEST_STAND = 12.0, 1.5  # metres: of any tree, and of a plot's median tree
_OTHER_UNIT = 2.2  # the least ratio: inches to centimetres
_FEW = 10
_NOTES = {
    "vanished": "{:,} trees stop appearing with no record of their death, and count as dead.",
    "outside_censuses": "{:,} trees are left out, as their plots were measured only once.",
    "excluded": "{:,} trees never reach the first class, and are left out.",
    "never_measured": "{:,} live trees never have a size, and are left out.",
    "measured_late": "{:,} live trees are left out until they are first measured.",
    "unmeasured": "{:,} survivors have no size to compare, and tell only of survival.",
    "guessed_broken": "{:,} stems lost half their diameter, and count as broken and resprouted.",
}


def check_names(sizes: list[Hashable], unit: str, measure: str) -> None:
    """Refuse a column of sizes whose name gives another unit or measure than the keywords."""
    for column in sizes:
        words = set("".join(c if c.isalpha() else " " for c in column_key(column)).split())
        units = {"in" if word.startswith("inch") else word for word in words} & {"mm", "cm", "in"}
        if units and unit not in words | units:
            said = f"unit={min(units)!r}, with bounds= in that unit"
        elif measure == "diameter" and words & {"circ", "circumference", "girth", "gbh", "cbh"}:
            said = "measure='circumference'"
        else:
            continue
        oddity("units", f"{column} is read as a {measure} in {unit}. By its name, give {said}.")


def check_records(table: pd.DataFrame, records: Records, unit: str, declared: bool) -> None:
    """Refuse sizes that no tree has, and a census in another unit or with its deaths reversed."""
    seen = np.flatnonzero(np.isfinite(records.size))
    size, visit = records.size[seen], records.visit[seen]

    def said(i: int) -> str:
        return f"{place(table, records.row[seen[i]])}: the diameter is {size[i]:.6g} {unit}"

    pairs = np.flatnonzero(np.diff(records.tree[seen]) == 0)
    before, after, status = size[pairs], size[pairs + 1], records.status[seen[pairs]]
    live = (status == ALIVE) & (records.status[seen[pairs + 1]] == ALIVE)
    # Small plots show a change only together, by year.
    for group in (visit, np.unique(records.visit_year, return_inverse=True)[1][visit]):
        if (changed := _other_unit(group[pairs + 1], before, after)).size:
            i, ratio = changed[0], np.median(after[changed] / before[changed])
            oddity(
                "units",
                f"{said(pairs[i] + 1)}, after {before[i]:.6g}, and the other trees there also "
                f"become {ratio:.2g} times as large. Give every census the same unit, and no "
                "girths for diameters.",
            )
    if (giant := _mostly(visit, size * METRES[unit] > _WIDEST_STAND, 0.5)).size:
        oddity(
            "units",
            f"{said(giant[0])}, and most trees there are over {_WIDEST_STAND} m wide. Give "
            "unit= or measure=, the same for every plot.",
        )
    if (impossible := np.flatnonzero(size * METRES[unit] > _WIDEST)).size:
        oddity("size", f"{said(impossible[0])}, wider than any tree. Correct or empty the cell.")
    if (same := _mostly(visit[pairs + 1][live], (before == after)[live], 0.999, 3 * _FEW)).size:
        oddity(
            "copies",
            f"{said(pairs[live][same[0]] + 1)}, and like every tree there, it is just what it was "
            "at the census before. Remove the rows that were copied from that census.",
        )
    dead, alive = (np.count_nonzero((after > before) & (status == s)) for s in (DEAD, ALIVE))
    if not declared and dead >= _FEW and dead >= alive:
        oddity(
            "status",
            f"{dead:,} trees grow on after the status marks them dead, more than grow alive. If 1 "
            "marks a death, give codes={0: 'alive', 1: 'dead'}.",
        )
    if (slipped := _slipped(records, seen, pairs[live])).size:
        pair = slipped[0]
        wrong, other = (pair, pair + 1) if size[pair] > size[pair + 1] else (pair + 1, pair)
        oddity(
            "size",
            f"{said(wrong)}, and the same tree has {size[other]:.6g} in "
            f"{records.visit_year[visit[other]]:g}: {len(slipped):,} tree(s) change far faster "
            "than all the others. Look for a misplaced decimal mark, or a tag that went to another "
            "tree, and correct or empty the cell.",
        )


def check_histories(table: pd.DataFrame, census: Tabulation, vanished: bool, years: bool) -> None:
    """Refuse losses and gains that are not deaths and recruits, and note what was left out.

    `vanished` and `years` tell whether the user gave those keywords.
    """
    trees, n = census.histories, census.account("rectified")
    if n["interpolated"] > max(0.25 * n["start"], _FEW):
        oddity(
            "time",
            f"{place(table, trees.row[trees.interpolated.argmax()])}: this tree skips the next "
            f"census of its plot, as {n['interpolated']:,} of {n['start']:,} do. Give all the rows "
            "of one census the same year, or their dates; or choose the full censuses with years=.",
        )
    _lowered_threshold(census)
    _overlooked(census)
    if not vanished:
        _lost(table, census, n)
    entering = class_of(trees.entry_size, census.bounds)
    lowest = min(census.origin.min(), entering.min(initial=len(census.bounds)))
    if lowest == len(census.bounds) - 1 or (lowest > 0 and n["recruited"] >= _FEW):
        oddity(
            "units",
            "No tree is ever in the first class, which recruits enter: the diameters run from "
            f"{trees.before.min():.4g} to {trees.before.max():.4g} {census.unit}. Start bounds= "
            "where the census does, and check unit= and measure=.",
        )
    if not census.dated and not census.first_census and census.step is None:
        note("The censuses are numbered, and those numbers are not taken for years.")
    n |= trees.tally | {"vanished": n["vanished"] * (not vanished)}
    n["outside_censuses"] *= not years
    n["guessed_broken"] = min(n["guessed_broken"], n["broken"])
    for name, message in _NOTES.items():
        if n[name]:
            note(message.format(n[name]))


def _mostly(group: np.ndarray, marked: np.ndarray, share: float, least: int = _FEW) -> np.ndarray:
    """Return the marked members of the first group in which they are many, and over a share."""
    if np.count_nonzero(marked) < least:
        return np.zeros(0, int)
    some, every = np.bincount(group, marked), np.bincount(group)
    found = (some >= least) & (some > share * every)
    return np.flatnonzero(marked & (group == found.argmax()) & found.any())


def _other_unit(group: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the trees of a group whose sizes, large and small, were all multiplied."""
    for small, large in ((before, after), (after, before)):
        own = _mostly(group, large > _OTHER_UNIT * small, 0.8)
        # Saplings may all double, and stumps may all sprout, but not in proportion.
        wider = own.size and large[own].std() > _OTHER_UNIT * small[own].std() > 0
        if wider and np.corrcoef(small[own], large[own])[0, 1] > 0.8:
            return own
    return np.zeros(0, int)


def _slipped(records: Records, seen: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return the pairs of measurements between which a stem grows as no other does.

    A stem may also break, so a fall counts only if it is tenfold, and from above all other trees.
    """
    size = records.size[seen]
    before, after = size[pairs], size[pairs + 1]
    rose, fell = after > 2 * before, np.abs(before / after - 9.5) < 1.5
    if not (rose | fell).any():
        return pairs[:0]
    years = np.diff(records.visit_year[records.visit[seen]])[pairs]
    growth = (after - before) / years
    # A resprout grows fast, but stays within the stand's ordinary sizes.
    rose &= (growth > 10 * np.quantile(growth, 0.9)) & (after > np.quantile(size, 0.75))
    return pairs[rose | (fell & (before > after[~rose].max(initial=0)))]


def _lost(table: pd.DataFrame, census: Tabulation, n: dict[str, int]) -> None:
    """Refuse trees that vanish wholesale, or faster than the census records deaths."""
    trees = census.histories
    gone = trees.fate == VANISHED
    lost = _mostly(trees.period, gone, 0.999, 2 * _FEW)
    recorded = n["died"] - n["vanished"] - n["broken"]
    if recorded >= _FEW and n["vanished"] > max(2 * recorded, 0.1 * n["start"]):
        lost = np.flatnonzero(gone)
    if lost.size:
        oddity(
            "status",
            f"{place(table, trees.row[lost[0]])}: this tree is not seen again, and nor are "
            f"{len(lost) - 1:,} others, with no record of their death. If they were not looked "
            "for, give vanished='dropped'; if they died, vanished='dead'.",
        )


def _overlooked(census: Tabulation) -> None:
    """Refuse a plot with many recruits that are too large to have grown in since its last visit."""
    trees = census.histories
    growth = ((trees.after - trees.before) / trees.interval[trees.period])[trees.fate == ALIVE]
    fastest = np.quantile(growth, 0.99) if growth.size else 0.0
    reach = census.bounds[0] + 2 * fastest * trees.interval[trees.entry_period]
    large = trees.entry_recruit & (trees.entry_size > np.maximum(reach, 1.5 * census.bounds[0]))
    count, start = (
        np.bincount(of, minlength=len(trees.plot))
        for of in (trees.entry_period[large], trees.period)
    )
    excess = count - np.where(start, np.maximum(0.15 * start, 3 * _FEW), _FEW)
    if excess.max() >= 0:
        i = excess.argmax()
        oddity(
            "rows",
            f"In {trees.end_year[i]:g} plot {census.plots[trees.plot[i]]} has {count[i]:,} new "
            f"trees that are too large to be recruits, beside {start[i]:,} old ones. If tags "
            "changed, match them; if the plot was enlarged or first measured then, keep to the "
            "ground that both censuses cover.",
        )


def _lowered_threshold(census: Tabulation) -> None:
    """Refuse a census that began at a larger size, so that the next one's small trees seem new."""
    trees, bound = census.histories, census.bounds[0]
    years, start = np.unique(trees.year, return_inverse=True)
    smallest = np.full(len(years), np.inf)
    np.minimum.at(smallest, start[trees.period], trees.before)
    entered = start[trees.entry_period]
    below = np.bincount(entered, trees.entry_size < smallest[entered], len(years))
    # Once smaller trees have been measured, a gap is a spell without recruits.
    for k in np.flatnonzero((below >= 15) & (smallest == np.minimum.accumulate(smallest))):
        sizes = np.sort(trees.before[start[trees.period] == k])
        gap = smallest[k] - bound
        # A threshold cuts the sizes off where they are commonest, and is far from the bound.
        width = min(gap, np.ptp(np.quantile(sizes, [0.25, 0.75])) / 2)  # a cohort is narrow
        near, next_up = np.diff(np.searchsorted(sizes, smallest[k] + width * np.arange(3)))
        if near >= max(15, 0.7 * next_up) and gap > 0.1 * bound:
            oddity(
                "size",
                f"In {years[k]:g} no tree is under {smallest[k]:.4g} {census.unit}, and the next "
                f"census has {below[k]:,.0f} recruits below that. If small trees were not measured "
                f"before, they are no recruits: start bounds= at {smallest[k]:.4g}.",
            )
