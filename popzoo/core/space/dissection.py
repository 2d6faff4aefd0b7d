"""The order in which the nodes are eliminated: nested dissection (George 1973)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_SHARED_LEVELS = 3  # of the tree, below which whole branches go to one thread

# Which nodes lie on one side, which on the other, and the positions of those between. The last are
# in order along the separator, so that a child's border is a few unbroken runs.
type Cut = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Links:
    """Pairs of nodes, each pair once and the lower node first. Each node's own comes first."""

    first: np.ndarray
    second: np.ndarray

    def __len__(self) -> int:
        return len(self.first)

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the numbers of the links between these nodes."""
        keys, order = self._sorted
        wanted = np.minimum(one, other).astype(np.int64) * len(self) + np.maximum(one, other)
        return order[np.searchsorted(keys, wanted)]

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.first.astype(np.int64) * len(self) + self.second
        return np.sort(keys), np.argsort(keys)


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

    @cached_property
    def waves(self) -> list[list[range]]:
        """Runs of fronts, from the leaves to the root. No run needs another of its own wave."""
        first: list[int] = []  # of each front's subtree
        for number, front in enumerate(self.fronts):
            first.append(first[front.children[0]] if front.children else number)
        waves, level = [], [len(self.fronts) - 1]
        for _ in range(_SHARED_LEVELS):
            waves.append([range(number, number + 1) for number in level])
            level = [child for number in level for child in self.fronts[number].children]
        return [[range(first[number], number + 1) for number in level], *waves[::-1]]


def dissect(links: Links, best_cut: Callable[[np.ndarray], Cut | None], leaf: int) -> Dissection:
    """Cut the nodes until no part has more than `leaf`."""
    groups: list[tuple[np.ndarray, tuple[int, ...]]] = []

    def split(nodes: np.ndarray) -> int:
        cut = best_cut(nodes) if len(nodes) > leaf else None
        if cut is None:
            groups.append((nodes, ()))
        else:
            children = (split(nodes[cut[0]]), split(nodes[cut[1]]))
            groups.append((nodes[cut[2]], children))
        return len(groups) - 1

    split(np.arange(links.second.max() + 1))
    order = np.concatenate([nodes for nodes, _ in groups])
    column, row = np.sort(np.argsort(order)[np.stack([links.first, links.second])], axis=0)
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


def _runs(border: np.ndarray, parent: Front) -> list[tuple[int, int, int, bool]]:
    if not len(border):
        return []
    outside = border >= parent.first + parent.size
    there = np.where(outside, np.searchsorted(parent.border, border), border - parent.first)
    starts = np.flatnonzero(np.r_[True, (np.diff(there) != 1) | np.diff(outside)])
    lengths = np.diff(np.r_[starts, len(border)])
    return [
        (int(start), int(length), int(there[start]), bool(outside[start]))
        for start, length in zip(starts, lengths, strict=True)
    ]
