"""The rectangular grid that carries the latent fields."""

from __future__ import annotations

from os import PathLike

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from popzoo.core.space.extent import check_lengths, longest_side, read_places
from popzoo.inference.errors import ModelError


class Grid:
    """The nodes on which the latent fields live. Spacing may be uneven.

    Parameters
    ----------
    x, y : sequence of float
        The nodes along each axis, increasing, in the unit of the data's coordinates (projected
        kilometres for longitude and latitude).

    See Also
    --------
    Grid.around : A grid with a buffer, chosen from the data.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self._x, self._y = _checked("x", x), _checked("y", y)

    @classmethod
    def around(
        cls,
        data: pd.DataFrame | str | PathLike[str],
        *,
        step: float | None = None,
        buffer: float | None = None,
        x: str = "x",
        y: str = "y",
        lonlat: bool = False,
    ) -> Grid:
        """Cover the data with even cells, and surround those with a few ever wider ones.

        The fields' variance is inflated near the grid's edge, so the edge should lie at least
        one range from the data.

        Parameters
        ----------
        data : pandas.DataFrame or path
            The places to cover.
        step : float, optional
            The side of the even cells, in the coordinates' unit. By default there is a cell for
            every 40 rows, and from 150 to 2,000 in all.
        buffer : float, optional
            The distance from the even cells to the edge. By default, the data's longer side.
        x, y : str, default "x" and "y"
            The coordinates' columns.
        lonlat : bool, default False
            Whether they hold longitude and latitude. `step` and `buffer` are then in km.
        """
        return cover(read_places(data, x, y, lonlat)[0], step, buffer)

    @property
    def x(self) -> np.ndarray:
        """The nodes along the first axis."""
        return self._x

    @property
    def y(self) -> np.ndarray:
        """The nodes along the second axis."""
        return self._y

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes along each axis."""
        return len(self.x), len(self.y)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and np.array_equal(self.x, other.x)
            and np.array_equal(self.y, other.y)
        )

    def __hash__(self) -> int:
        return hash((self.x.tobytes(), self.y.tobytes()))

    def __repr__(self) -> str:
        return (
            f"Grid of {len(self.x)} by {len(self.y)} nodes, x from {self.x[0]:.6g} to "
            f"{self.x[-1]:.6g} and y from {self.y[0]:.6g} to {self.y[-1]:.6g}"
        )


def cover(points: np.ndarray, step: float | None, buffer: float | None, years: int = 1) -> Grid:
    """Lay a grid around points. Nothing in it depends on the unit of length."""
    low, high, longest = points.min(axis=0), points.max(axis=0), longest_side(points)
    check_lengths(step, buffer, longest)
    if step is None:
        # Work grows as cells^1.5 years^3, and is held to that of 2,000 cells over 16 years.
        cells = np.clip(min(len(points) / 40, 2000 * min(1, 16 / years) ** 2), 150, 2000)
        step = max(np.sqrt(np.prod(high - low) / cells), 4 * longest / cells)
    buffer = longest if buffer is None else buffer
    margin = _margin(buffer / step) * step
    axes = []
    for start, end in zip(low, high, strict=True):
        count = max(1, int(np.ceil((end - start) / step - 1e-9)))
        even = (start + end) / 2 + step * (np.arange(count + 1) - count / 2)
        even[0], even[-1] = min(even[0], start), max(even[-1], end)
        axes.append(np.r_[even[0] - margin[::-1], even, even[-1] + margin])
    return Grid(*axes)


def _margin(steps: float) -> np.ndarray:
    """Return the buffer's nodes, in steps: each cell is wider than the last by at most 2.5."""
    if steps == 0:
        return np.zeros(0)
    count = 1
    while np.sum(2.5 ** np.arange(1, count + 1)) < steps:
        count += 1
    powers = np.arange(1, count + 1)
    return np.cumsum(brentq(lambda g: np.sum(g**powers) - steps, 0, 2.6) ** powers)


def _checked(name: str, nodes: ArrayLike) -> np.ndarray:
    try:
        array = np.array(nodes, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise ModelError(
            f"A grid's {name} must list two or more finite positions, such as "
            "np.linspace(0, 100, 21). Or let pz.Grid.around(data) choose them."
        )
    if (np.diff(array) <= 0).any():
        after = array[np.argmax(np.diff(array) <= 0)]
        raise ModelError(f"A grid's {name} must increase, but does not after {after:g}.")
    array.flags.writeable = False
    return array
