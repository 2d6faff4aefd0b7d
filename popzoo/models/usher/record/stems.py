"""Stems within trees, and stems that break."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popzoo.models.usher.record.statuses import ALIVE, BROKEN, MISSING
from popzoo.models.usher.record.trees import Records

# A stem that loses half its diameter is another stem: no error of a tape comes near that.
_RESPROUT = 0.5
# Taper changes a diameter by about 0.3% over this many metres of height.
_SAME_HEIGHT = 0.1 + 1e-9


class Lives(NamedTuple):
    """Records in which a stem that broke and its resprout are two."""

    records: Records
    owner: np.ndarray  # each life's tree
    broke: np.ndarray  # the lives that a resprout ended
    guessed: int  # how many of those only the diameters showed


def height_moved(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell where two diameters were taken too far apart on the stem to be compared."""
    return np.abs(after - before) > _SAME_HEIGHT


def as_trees(stems: Records, row_tree: np.ndarray) -> Records:
    """Keep one record for each tree and visit: that of its largest living stem.

    A tree whose largest stem was lost since the last visit has broken, whatever stems it has left.
    """
    tree, living = row_tree[stems.row], stems.status == ALIVE
    # While one stem is unaccounted for, the tree is not known to be dead.
    rank = np.where(stems.status == MISSING, BROKEN - 0.5, stems.status)
    order = np.lexsort((np.nan_to_num(stems.size), rank, stems.visit, tree))
    last = np.append((np.diff(tree[order]) != 0) | (np.diff(stems.visit[order]) != 0), True)
    main = order[last]
    before, now = main[:-1], main[1:]
    # Records are sorted by stem and visit, so the next one is the former main stem's.
    later = np.minimum(before + 1, len(tree) - 1)
    goes_on = (tree[before] == tree[now]) & living[before] & living[now]
    replaced = goes_on & (stems.tree[before] != stems.tree[now])
    listed = (stems.tree[later] == stems.tree[before]) & (stems.visit[later] == stems.visit[now])
    unknown = listed & (living[later] | (stems.status[later] == MISSING))
    trees = stems.take(main)
    status, size = trees.status.copy(), trees.size.copy()
    status[1:][replaced & ~unknown] = BROKEN
    size[1:][replaced & unknown & np.isnan(stems.size[later])] = np.nan
    return replace(trees, tree=tree[main], status=status, size=size, row_tree=row_tree)


def without_dips(records: Records) -> tuple[Records, int]:
    """Forget each size that is under half of the stem's sizes before and after, and count them."""
    seen = np.flatnonzero(np.isfinite(records.size))
    size, tree = records.size[seen], records.tree[seen]
    i = 1 + np.flatnonzero(size[1:-1] < _RESPROUT * size[:-2])
    i = i[(tree[i - 1] == tree[i + 1]) & (size[i + 1] > 0.9 * size[i - 1])]
    dips = seen[i][records.status[seen[i]] == ALIVE]
    sizes = records.size.copy()
    sizes[dips] = np.nan
    return replace(records, size=sizes), len(dips)


def split_broken(records: Records) -> Lives:
    """Start a new life wherever a stem is said to have broken, or has lost half its diameter."""
    tree, status, n = records.tree, records.status, int(records.row_tree.max()) + 1
    said, guessed = np.flatnonzero(status == BROKEN), _shrunken(records)
    if not said.size and not guessed.size:
        return Lives(records, np.arange(n), said, 0)
    first = np.append(True, tree[1:] != tree[:-1])
    sized = said[np.isfinite(records.size[said])]
    # The code often stays on a resprout at later censuses, while it grows.
    again = (status[sized - 1] == BROKEN) & (records.size[sized] >= records.size[sized - 1] * 0.9)
    resprouts = np.union1d(sized[~again & ~first[sized]], guessed)
    first[resprouts] = True
    first[np.setdiff1d(said, [*sized, len(tree) - 1]) + 1] = True
    life, status = np.cumsum(first) - 1, status.copy()
    status[sized] = ALIVE
    return Lives(
        replace(records, tree=life, status=status), tree[first], life[resprouts] - 1, len(guessed)
    )


def _shrunken(records: Records) -> np.ndarray:
    """Return the records at which a stem is less than half as wide as it was, and stays so."""
    seen = np.flatnonzero(np.isfinite(records.size))
    size = records.size[seen]
    i = 1 + np.flatnonzero(size[1:] < _RESPROUT * size[:-1])
    tree = records.tree[seen]
    i = i[(tree[i] == tree[i - 1]) & (records.status[seen[i]] == ALIVE)]
    # One wrong digit also makes a drop, next to a rise that undoes it.
    after, earlier = np.minimum(i + 1, len(seen) - 1), np.maximum(i - 2, 0)
    returns = (tree[after] == tree[i]) & (size[after] > 0.9 * size[i - 1])
    spike = (tree[earlier] == tree[i]) & (size[earlier] < _RESPROUT * size[i - 1])
    i = i[~returns & ~(spike & (size[i] > 0.9 * size[earlier]))]
    if records.height is not None:
        i = i[~height_moved(records.height[seen[i - 1]], records.height[seen[i]])]
    # A break that the codes record between the two needs no guess.
    said = [(records.status[seen[j - 1] + 1 : seen[j]] == BROKEN).any() for j in i]
    return seen[i[~np.array(said, bool)]]
