"""The checked data and the model's structure, as the arrays that every algorithm reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from popzoo.models.spatial.dissection import links
from popzoo.models.spatial.dynamics import Dynamics
from popzoo.models.spatial.grid import Grid, corners
from popzoo.models.spatial.matern import Matern
from popzoo.models.spatial.observation import Observations

SITE_SCALES = ("sigma_site", "sigma_site_trend")
# The ten pairs among a cell's corners: first corner, second corner and kind of link.
_PAIRS = np.array(
    [
        [0, 1, 2, 3, 0, 2, 0, 1, 0, 1],
        [0, 1, 2, 3, 1, 3, 2, 3, 3, 2],
        [0, 0, 0, 0, 1, 1, 2, 2, 3, 4],
    ]
)


@dataclass(frozen=True, eq=False)
class Survey:
    """One entry for each row that was observed. A field over all years is (nodes, years).

    `time` counts years from the first. `site` numbers the sites, and is None without nuggets.
    `designs` has a matrix, without intercept, for each formula that has covariates.
    """

    grid: Grid
    dynamics: Dynamics
    observations: Observations
    points: np.ndarray
    time: np.ndarray
    site: np.ndarray | None
    designs: dict[str, np.ndarray]
    log_effort: np.ndarray

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.grid.x) * len(self.grid.y)

    @cached_property
    def sites(self) -> int:
        """The number of sites with effects of their own."""
        return 0 if self.site is None else int(self.site.max()) + 1

    @cached_property
    def scalars(self) -> tuple[str, ...]:
        """The names of all parameters but the formulas' coefficients."""
        names = ("mean_log_k", "mean_trend", "phi", "rho", "kappa", "sigma_u", "sigma_k")
        trend = () if self.dynamics.trend == "constant" else ("sigma_trend",)
        return names + trend + (SITE_SCALES if self.sites else ()) + self.observations.parameters

    @cached_property
    def matern(self) -> Matern:
        """The fields' precision."""
        return Matern(self.grid)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """The matrix that takes a flattened field over all years to the rows."""
        nodes, weights = corners(self.grid, self.points)
        years = self.dynamics.years
        return sparse_rows(nodes * years + self.time[:, None], weights, self.nodes * years)

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """Each row's products of two interpolation weights, by link and year."""
        link, products, count = self._pairs(self.points)
        years = self.dynamics.years
        return sparse_rows(link * years + self.time[:, None], products, count * years)

    @cached_property
    def site_points(self) -> np.ndarray:
        """Each site's place."""
        return self.points[np.unique(np.asarray(self.site), return_index=True)[1]]

    @cached_property
    def site_interpolation(self) -> sparse.csr_array:
        """The matrix that takes one field to the sites."""
        return sparse_rows(*corners(self.grid, self.site_points), self.nodes)

    @cached_property
    def site_pairs(self) -> sparse.csr_array:
        """Each site's products of two interpolation weights, by link."""
        return sparse_rows(*self._pairs(self.site_points))

    @cached_property
    def site_cells(self) -> sparse.csr_array:
        """The matrix that takes a flattened table of sites by years to the rows."""
        years = self.dynamics.years
        cell = (np.asarray(self.site) * years + self.time)[:, None]
        return sparse_rows(cell, np.ones(cell.shape), self.sites * years)

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values into a table of sites by years."""
        return (self.site_cells.T @ values).reshape(self.sites, -1)

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """Share the rows' values out among the nodes, by year."""
        return (self.interpolation.T @ values).reshape(self.nodes, -1)

    def offset(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return what effort and covariates add to the predictor."""
        total = self.log_effort
        for name, design in self.designs.items():
            effect = design @ params[name]
            if name == "slope":
                effect = effect * self.dynamics.lagged_time(params["rho"])[self.time, 0]
            total = total + effect
        return total

    def _pairs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        nodes, weights = corners(self.grid, points)
        first, second, kind = _PAIRS
        starts, _, number = links(self.grid.shape)
        return number[kind, nodes[:, first]], weights[:, first] * weights[:, second], len(starts)


def sparse_rows(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """Build a sparse matrix with equally many entries in each row."""
    index = np.int32 if max(width, columns.size) < 2**31 else np.int64
    starts = np.arange(len(columns) + 1, dtype=index) * columns.shape[1]
    entries = values.ravel(), columns.ravel().astype(index), starts
    return sparse.csr_array(entries, (len(columns), width))
