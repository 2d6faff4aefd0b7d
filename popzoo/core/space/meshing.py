"""Laying triangles over points: a fine lattice where they are, and ever coarser ones around it.

Each lattice has twice the step of the last, and its nodes are among the last one's. So triangles
keep a good shape, and nothing depends on the unit of length or on the order of the points.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay

from popzoo.core.space.outline import Outline

_CORNERS = np.array([0, 1, 1j, 1 + 1j])
_AROUND = np.add.outer([-1, 0, 1], [-1j, 0, 1j]).ravel()
_SHEAR = 0.01  # a square's corners lie on one circle, and this picks the same diagonal in each


@dataclass(frozen=True)
class Refinement:
    """A region in which the step is halved `times` times."""

    outline: Outline
    times: int

    def sample(self, step: float) -> np.ndarray:
        """Return points along the outlines, and inside them, at most half a step apart."""
        found, gap = [], step / 2
        for ring in self.outline.rings:
            gone = np.r_[0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1))]
            stops = np.r_[gone, np.arange(0, gone[-1], gap / 2)]
            found.append(np.column_stack([np.interp(stops, gone, axis) for axis in ring.T]))
        axes = [np.arange(axis.min(), axis.max(), gap) for axis in np.vstack(found).T]
        inner = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        return np.vstack([*found, inner[self.outline.contains(inner)]])


def triangulate(
    points: np.ndarray, step: float, buffer: float, finer: Refinement | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the triangles. The edge is at least `buffer` from every point."""
    nodes, origin, unit = lattice(points, step, buffer, finer)
    triangles = Delaunay(nodes + _SHEAR * nodes[:, 1:] * [1, 0]).simplices.astype(int)
    (a, b), (c, d) = (nodes[triangles[:, 1:]] - nodes[triangles[:, :1]]).transpose(1, 2, 0)
    turn = a * d - b * c  # exact, and 0 for three nodes along the edge
    triangles = np.where(turn[:, None] < 0, triangles[:, ::-1], triangles)[turn != 0]
    return origin + unit * nodes, triangles


def lattice(
    points: np.ndarray, step: float, buffer: float, finer: Refinement | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the nodes in whole units from an origin, that origin, and the unit.

    Cells are complex numbers here, which NumPy can sort and make unique.
    """
    times = finer.times if finer else 0
    unit = step / 2**times
    inner = finer.sample(unit) if finer else points[:0]
    every = np.vstack([points, inner])
    low, high = every.min(axis=0), every.max(axis=0)
    # Whole cells are centred on the points, as in a grid.
    origin = (low + high) / 2 - step * np.maximum(np.ceil(np.round((high - low) / step, 9)), 1) / 2
    span = np.round((high - origin) / unit, 9)

    def holding(some: np.ndarray, size: int) -> np.ndarray:
        cells = np.floor(np.clip(np.round((some - origin) / unit, 9), 0, span - 1e-9) / size)
        return np.unique(np.maximum(cells, 0) @ [1, 1j])

    widest = max(buffer / 2, (high - low).max() / 8, step)  # the outer ring's cells, at least
    top = times + int(np.ceil(np.round(np.log2(widest / step), 9)))
    first = np.floor(np.round((low - buffer - origin) / unit / 2**top, 9))
    last = np.maximum(np.ceil(np.round((high + buffer - origin) / unit / 2**top, 9)), first + 1)
    cells, nodes = holding(inner, 1), []
    for level in range(top):
        if level == times:
            cells = np.union1d(cells, holding(points, 2**level))
        nodes.append(np.add.outer(cells, _CORNERS).ravel() * 2**level)
        # A cell's neighbours are at most twice as large.
        around = np.add.outer(cells, _AROUND).ravel() / 2
        cells = np.unique(np.floor(around.real) + 1j * np.floor(around.imag))
    across, up = (np.arange(a, b + 1) for a, b in zip(first, last, strict=True))
    nodes.append(np.add.outer(across, 1j * up).ravel() * 2**top)
    found = np.unique(np.concatenate(nodes))
    whole = np.column_stack([found.real, found.imag]).astype(int)
    return whole[((whole >= first * 2**top) & (whole <= last * 2**top)).all(axis=1)], origin, unit


def step_for(points: np.ndarray, nodes: float, buffer: float) -> float:
    """Return about the shortest step that gives no more than this many nodes."""
    places = np.unique(points, axis=0)
    sides = np.ptp(places, axis=0)
    even = max(np.sqrt(np.prod(sides) / nodes), 4 * sides.max() / nodes)  # were they everywhere
    # The count is not quite monotonic. Scattered places would let it shrink to specks around them.
    steps = even * 2 ** np.arange(-1.5, 2.01, 1 / 16)
    low, high = -1, len(steps) - 1
    while high - low > 1:
        middle = (low + high) // 2
        fits = len(lattice(places, steps[middle], buffer)[0]) <= nodes
        low, high = (low, middle) if fits else (middle, high)
    return float(steps[high])
