"""The checked data and the model's structure, as the arrays that every algorithm reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from popzoo.core.arrays import Parameters
from popzoo.core.space.elements import Elements
from popzoo.core.space.layout import Layout, elements_of
from popzoo.core.space.matern import Matern
from popzoo.inference.priors import Support
from popzoo.models.spatial.terms.dynamics import LINEAR, Dynamics
from popzoo.models.spatial.terms.observation import Observations
from popzoo.models.spatial.terms.supports import support

# Each with its sd. The first multiplies 1, and the second the time.
SITE_EFFECTS = {"site_level": "sigma_site", "site_slope": "sigma_site_trend"}
# The formulas whose covariates' averages are taken out of each intercept.
INTERCEPTS = {
    "mean_log_k": ("capacity", "detection"),
    "year_level": ("capacity", "detection"),
    "mean_trend": ("slope",),
}
_SITES_AT_ONCE = 5000


@dataclass(frozen=True)
class Effect:
    """The name of a random effect's standard deviation, and the dimensions that it varies over."""

    scale: str
    dims: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Survey:
    """One entry for each row that was observed. A field over all years is (nodes, years).

    Attributes
    ----------
    grid : Grid, Mesh or None
        Without one, `points` has no columns, and the fields are a single node with no variance.
    time : numpy.ndarray
        Years from the first.
    site : numpy.ndarray or None
        Each row's site, if sites have the first `site_terms` of SITE_EFFECTS.
    tilted : bool
        Whether a site's slope is ``site_tilt`` times its level, plus a part of its own.
    designs : dict
        A matrix, without intercept, for each formula that has covariates, and for ``joining``.
    year_effect : {None, "random", "free"}
    groups : dict
        Each row's level in each random intercept of detection, by the effect's name.
    held : dict
        Parameters that are not estimated: the user's fixed ones, and those of absent terms.
    """

    grid: Layout | None
    dynamics: Dynamics
    observations: Observations
    points: np.ndarray
    time: np.ndarray
    site: np.ndarray | None
    site_terms: int
    tilted: bool
    designs: dict[str, np.ndarray]
    log_effort: np.ndarray
    year_effect: str | None
    groups: dict[str, np.ndarray]
    held: dict[str, float]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field."""
        return self.grid.shape if self.grid else ()

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of its dimensions."""
        return tuple(self.elements.axes)

    @cached_property
    def elements(self) -> Elements:
        """All that the algorithms know of space."""
        return elements_of(self.grid)

    @cached_property
    def nodes(self) -> int:
        """The number of nodes."""
        return int(np.prod(self.shape))

    @cached_property
    def sites(self) -> int:
        """The number of sites with effects of their own."""
        return 0 if self.site is None else int(self.site.max()) + 1

    @cached_property
    def site_effects(self) -> dict[str, str]:
        """Those of SITE_EFFECTS that the model has."""
        return dict(list(SITE_EFFECTS.items())[: self.site_terms])

    @cached_property
    def scalars(self) -> tuple[str, ...]:
        """The names of the estimated parameters that are one number."""
        names = [*LINEAR, "rho", "kappa", "sigma_u", "sigma_k"]
        names += ["sigma_trend"] * (self.dynamics.trend == "field")
        names += [effect.scale for effect in self.effects.values()]
        names += ["site_tilt"] * self.tilted
        return tuple(n for n in (*names, *self.observations.parameters) if n not in self.held)

    @cached_property
    def estimated(self) -> dict[str, tuple[int, ...]]:
        """The shape of every estimated parameter. Those of `linear` come first."""
        free = {"year_level": (len(self.surveyed),)} if self.year_effect == "free" else {}
        return (
            free
            | dict.fromkeys(self.scalars, ())
            | {name: design.shape[1:] for name, design in self.designs.items()}
        )

    @cached_property
    def linear(self) -> tuple[str, ...]:
        """The estimated parameters that the yearly mean is linear in."""
        return tuple(name for name in ("year_level", *LINEAR) if name in self.estimated)

    @cached_property
    def centres(self) -> dict[str, np.ndarray]:
        """The covariates' values at which an estimated intercept carries its prior."""
        centred = {formula for name in self.linear for formula in INTERCEPTS.get(name, ())}
        return {name: x.mean(axis=0) * (name in centred) for name, x in self.designs.items()}

    @cached_property
    def surveyed(self) -> np.ndarray:
        """The years that have data, counted from the first."""
        return np.unique(self.time)

    @cached_property
    def unsurveyed(self) -> np.ndarray:
        """The other years. Nothing is solved for in them: they are drawn afterwards."""
        return np.setdiff1d(np.arange(self.dynamics.years), self.surveyed)

    @cached_property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around each row's place, and their weights."""
        return self.elements.corners(self.points)

    @cached_property
    def step(self) -> float:
        """The size of the typical cell that holds a row."""
        return self.elements.step_at(self.points)

    @cached_property
    def year_basis(self) -> np.ndarray:
        """The matrix that takes the surveyed years' free levels to all years, by straight lines."""
        years, known = np.arange(self.dynamics.years), self.surveyed
        return np.column_stack([np.interp(years, known, unit) for unit in np.eye(len(known))])

    @cached_property
    def effects(self) -> dict[str, Effect]:
        """The independent normal effects. In the model each is its sd times ``_name``."""
        effects = {}
        if self.dynamics.trend == "iid":
            effects["node_trend"] = Effect("sigma_trend", self.dims)
        effects |= {name: Effect(scale, ("site",)) for name, scale in self.site_effects.items()}
        if self.year_effect == "random":
            effects["year_effect"] = Effect("sigma_year", ("year",))
        return effects | {name: Effect(f"sigma_{name}", (f"{name}_level",)) for name in self.groups}

    @cached_property
    def crossed(self) -> dict[str, slice]:
        """The effects that reach across places, and where each lies among all their levels."""
        sizes = {"year_effect": self.dynamics.years} if self.year_effect == "random" else {}
        sizes |= {name: int(level.max()) + 1 for name, level in self.groups.items()}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @cached_property
    def crossing(self) -> sparse.csr_array:
        """The matrix that takes all those levels to the rows."""
        levels = {"year_effect": self.time} | self.groups
        columns = np.array([levels[name] + at.start for name, at in self.crossed.items()], int)
        columns = columns.reshape(-1, len(self.time)).T
        width = max((at.stop for at in self.crossed.values()), default=0)
        return sparse_rows(columns, np.ones(columns.shape), width)

    @cached_property
    def matern(self) -> Matern:
        """The fields' precision."""
        return Matern(self.elements)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """The matrix that takes a flattened field over all years to the rows."""
        nodes, weights = self.corners
        years = self.dynamics.years
        return sparse_rows(nodes * years + self.time[:, None], weights, self.nodes * years)

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """Each row's products of two interpolation weights, by link and year."""
        link, products, count = self._pairs(*self.corners)
        years = self.dynamics.years
        return sparse_rows(link * years + self.time[:, None], products, count * years)

    @cached_property
    def site_points(self) -> np.ndarray:
        """Each site's place."""
        return self.points[np.unique(np.asarray(self.site), return_index=True)[1]]

    @cached_property
    def site_pairs(self) -> list[tuple[slice, sparse.csr_array]]:
        """Each site's products of two interpolation weights, by link, in a few blocks of sites."""
        pairs = sparse_rows(*self._pairs(*self.elements.corners(self.site_points)))
        size = max(_SITES_AT_ONCE, -(-self.sites // 8))
        blocks = [slice(first, first + size) for first in range(0, self.sites, size)]
        return [(some, pairs[some]) for some in blocks]

    @cached_property
    def site_cells(self) -> sparse.csr_array:
        """The matrix that takes a flattened table of sites by years to the rows."""
        years = self.dynamics.years
        cell = (np.asarray(self.site) * years + self.time)[:, None]
        return sparse_rows(cell, np.ones(cell.shape), self.sites * years)

    @cached_property
    def site_design(self) -> sparse.csr_array:
        """The matrix that takes a flattened table of sites by their effects to the rows."""
        powers = np.arange(self.site_terms)
        columns = np.asarray(self.site)[:, None] * self.site_terms + powers
        return sparse_rows(columns, self.time[:, None] ** (1.0 * powers), self.sites * len(powers))

    def support(self, name: str) -> Support:
        """Return a parameter's lowest and highest value."""
        return self.observations.likelihood.supports.get(name) or support(name)

    def at(self, points: np.ndarray) -> sparse.csr_array:
        """Return the matrix that takes one field to some points."""
        return sparse_rows(*self.elements.corners(points), self.nodes)

    def mean(self, params: Parameters) -> np.ndarray:
        """Return each year's expected log abundance."""
        free = self.year_basis @ params["year_level"] if self.year_effect == "free" else 0
        return self.dynamics.mean(params)[:, 0] + free

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values into a table of sites by years."""
        return (self.site_cells.T @ values).reshape(self.sites, -1)

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """Share the rows' values out among the nodes, by year."""
        return (self.interpolation.T @ values).reshape(self.nodes, -1)

    def yearly_means(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the years that have data, counted from the first, and each draw's mean in them."""
        time, counts = np.unique(self.time, return_counts=True)
        return time, np.array([np.bincount(self.time, row)[time] for row in responses]) / counts

    def offset(self, params: Parameters) -> np.ndarray:
        """Return what effort and covariates add to the predictor."""
        total = self.log_effort
        for name, design in self.designs.items():
            effect = design @ params[name]
            if name == "slope":
                effect = effect * self.dynamics.lagged_time(params["rho"])[self.time, 0]
            total = total + effect
        return total

    def _pairs(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        (first, second), links = np.triu_indices(nodes.shape[1]), self.elements.links
        products = weights[:, first] * weights[:, second]
        return links.between(nodes[:, first], nodes[:, second]), products, len(links)


def sparse_rows(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """Build a sparse matrix with equally many entries in each row."""
    index = np.int32 if max(width, columns.size) < 2**31 else np.int64
    starts = np.arange(len(columns) + 1, dtype=index) * columns.shape[1]
    entries = values.ravel(), columns.ravel().astype(index), starts
    return sparse.csr_array(entries, (len(columns), width))
