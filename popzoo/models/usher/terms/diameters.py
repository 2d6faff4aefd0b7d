"""Trees within their classes: where they stand, and how fast their diameters grow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

_WIDTH = 0.05  # of a cell, as a share of its diameter
_SHARPEST = 1e4  # the most that a beta distribution's two shapes add up to


@dataclass(frozen=True)
class Diameters:
    """What a census says of its trees' diameters, besides their classes."""

    # At the last censuses, by plot and class
    sums: np.ndarray
    squares: np.ndarray
    # By class, of the measured survivors
    mean: np.ndarray
    increment: np.ndarray  # in one step
    measured: np.ndarray  # how many tell of it
    # By period with such survivors
    pace: np.ndarray  # their growth, over what `increment` expects
    trees: np.ndarray  # their effective number
    density: np.ndarray
    levels: Mapping[str, np.ndarray]  # its "plot" and its "interval"
    # For each kind that varies, equally likely values of its standard deviation before the data
    spreads: Mapping[str, np.ndarray] = field(default_factory=dict)


class Cells(NamedTuple):
    """Narrow classes, each within one of the model's."""

    lower: np.ndarray
    upper: np.ndarray
    of_class: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        """The diameter that a cell's trees are taken to have."""
        return (self.lower + self.upper) / 2

    @property
    def firsts(self) -> np.ndarray:
        """Each class's first cell."""
        return np.flatnonzero(np.diff(self.of_class, prepend=-1))


def divide(bounds: np.ndarray, largest: float) -> Cells:
    """Split the classes into cells, and the open one as far as the `largest` diameter."""
    # Cells widen with the diameter, and the shift keeps them few where the classes start at 0.
    shift = max(bounds[1] / 4 - bounds[0], 0)
    ends = np.append(bounds, largest) + shift
    parts = np.ceil(np.diff(np.log(ends)) / _WIDTH).astype(int)
    lower = [np.geomspace(ends[i], ends[i + 1], n, endpoint=False) for i, n in enumerate(parts)]
    edges = np.concatenate([*lower, ends[-1:]]) - shift
    return Cells(edges[:-1], edges[1:], np.repeat(np.arange(len(bounds)), parts))


def shares(cells: Cells, mean: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Return each cell's share of its class, from the mean diameter and its mean square by class.

    Within a class the diameters follow the beta distribution with those moments, which can be a
    slope, a hump or a single tree.
    """
    low = cells.lower[cells.firsts]
    width = np.diff(low, append=cells.upper[-1])
    centre = np.clip((mean - low) / width, 1e-3, 1 - 1e-3)
    variance = np.maximum(square - mean**2, 1e-12) / width**2
    sharpness = np.clip(centre * (1 - centre) / variance - 1, 0.1, _SHARPEST)
    own = cells.of_class
    a, b = ((sharpness * share)[..., own] for share in (centre, 1 - centre))
    upper, lower = (
        special.betainc(a, b, np.clip((edge - low[own]) / width[own], 0, 1))
        for edge in (cells.upper, cells.lower)
    )
    return upper - lower
