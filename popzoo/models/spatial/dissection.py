"""The order in which a grid's nodes are eliminated: nested dissection (George 1973)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# Each node's links to later nodes. An observation joins the first five; the Matérn precision all.
LINKS = ((0, 0), (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0))


@dataclass(frozen=True)
class Front:
    """Nodes that are eliminated together. Positions are those of the elimination order.

    `inner` and `outer` hold the link, row and column of each block of the matrix that falls
    among the front's own nodes, and between its border and them. `runs` says where the border
    lies in the parent front: (first, length, first there, whether in the parent's border).
    """

    first: int
    size: int
    border: np.ndarray
    children: tuple[int, ...]
    inner: tuple[np.ndarray, np.ndarray, np.ndarray]
    outer: tuple[np.ndarray, np.ndarray, np.ndarray]
    runs: list[tuple[int, int, int, bool]]


@dataclass(frozen=True)
class Dissection:
    """The nodes in elimination order, and their fronts, children before parents."""

    order: np.ndarray
    fronts: list[Front]


@lru_cache(maxsize=8)
def links(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each link's two nodes, and the number of the link by kind and by first node."""
    i, j = np.indices(shape).reshape(2, -1)
    di, dj = np.array(LINKS).T[:, :, None]
    inside = (i + di < shape[0]) & (j + dj >= 0) & (j + dj < shape[1])
    kind, first = np.nonzero(inside)
    number = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    return first, first + di[kind, 0] * shape[1] + dj[kind, 0], number


def dissect(shape: tuple[int, int], block: int) -> Dissection:
    """Plan the factorisation of a matrix with `block` variables at each node."""
    # Below about 80 variables a front costs more in Python than in arithmetic.
    return _dissect(shape, 5 if block > 12 else 12 if block > 5 else 48)


@lru_cache(maxsize=8)
def _dissect(shape: tuple[int, int], leaf: int) -> Dissection:
    groups: list[tuple[np.ndarray, tuple[int, ...]]] = []

    def split(nodes: np.ndarray) -> int:
        cut = _best_cut(*np.divmod(nodes, shape[1])) if len(nodes) > leaf else None
        if cut is None:
            groups.append((nodes, ()))
        else:
            children = (split(nodes[cut[0]]), split(nodes[cut[1]]))
            groups.append((nodes[cut[2]], children))
        return len(groups) - 1

    split(np.arange(shape[0] * shape[1]))
    order = np.concatenate([nodes for nodes, _ in groups])
    column, row = np.sort(np.argsort(order)[np.stack(links(shape)[:2])], axis=0)
    by_column = np.argsort(column, kind="stable")
    before = np.searchsorted(column[by_column], np.arange(len(order) + 1))

    fronts: list[Front] = []
    first = 0
    for nodes, children in groups:
        end = first + len(nodes)
        own = by_column[before[first] : before[end]]
        reached = np.unique(np.concatenate([row[own], *(fronts[c].border for c in children)]))
        border = reached[reached >= end]
        near, far = own[row[own] < end], own[row[own] >= end]
        inner = (near, row[near] - first, column[near] - first)
        outer = (far, np.searchsorted(border, row[far]), column[far] - first)
        fronts.append(Front(first, len(nodes), border, children, inner, outer, []))
        for child in children:
            fronts[child].runs.extend(_runs(fronts[child].border, fronts[-1]))
        first = end
    return Dissection(order, fronts)


def _best_cut(i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Split nodes by the straight band that is smallest for the sizes that it separates.

    Links span two steps at most along i, j, i + j and i - j alike, so two diagonals separate as
    well as two rows do, with fewer nodes for their length.
    """
    best, cut = np.inf, None
    for across, along in ((i, j), (j, i), (i + j, i - j), (i - j, i + j)):
        level = across - across.min()
        counts = np.bincount(level)
        if len(counts) < 4:
            continue
        band = counts[1:-2] + counts[2:-1]
        below = np.cumsum(counts)[:-3]
        cost = band / (below * (len(i) - below - band)) ** 0.8
        at = int(cost.argmin())
        if cost[at] < best:
            middle = np.flatnonzero((level == at + 1) | (level == at + 2))
            # In order along the band, so that a child's border is a few unbroken runs.
            middle = middle[np.argsort(along[middle], kind="stable")]
            best, cut = cost[at], (level <= at, level > at + 2, middle)
    return cut


def _runs(border: np.ndarray, parent: Front) -> list[tuple[int, int, int, bool]]:
    outside = border >= parent.first + parent.size
    there = np.where(outside, np.searchsorted(parent.border, border), border - parent.first)
    starts = np.flatnonzero(np.r_[True, (np.diff(there) != 1) | np.diff(outside)])
    lengths = np.diff(np.r_[starts, len(border)])
    return [
        (int(start), int(length), int(there[start]), bool(outside[start]))
        for start, length in zip(starts, lengths, strict=True)
    ]
