"""The specification of the spatial Gompertz model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from popzoo.data import as_table
from popzoo.inference.errors import ModelError, check_choice
from popzoo.inference.priors import Prior, resolve_priors
from popzoo.inference.seeds import generator
from popzoo.inference.specification import Specification
from popzoo.models.spatial import parameters
from popzoo.models.spatial import season as seasons
from popzoo.models.spatial.grid import Grid, step_at
from popzoo.models.spatial.observation import FAMILIES
from popzoo.models.spatial.records import Records

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from popzoo.inference.findings import Finding
    from popzoo.inference.fit import Fit
    from popzoo.models.spatial.forecast import SpatialForecast
    from popzoo.models.spatial.marginal import SparseLaplace

# Beyond either of these a gradient takes several milliseconds, and NUTS a quarter of an hour.
_NUTS_WORK, _NUTS_ROWS = 25_000_000, 50_000


class SpatialGompertz(Specification):
    """Log abundance that is pulled toward a moving capacity, correlated in space.

    Parameters
    ----------
    data : pandas.DataFrame or path
        One row for each survey of a place. An empty response means that there was no survey.
    response : str, default "count"
        The column of counts, or of presences (0 or 1).
    x, y : str, default "x" and "y"
        The coordinates' columns, in any one unit of length. The range is reported in that unit.
    year : str, default "year"
        The column of years. A year without data still counts.
    site : str, default "site"
        The column that names the sites. Needed only with `nugget`.
    grid : Grid, optional
        The latent grid. By default, one with a buffer around the data: see `Grid.around`.
    family : {"poisson", "negbin", "bernoulli"}, default "poisson"
        The negative binomial's variance is ``(1 + theta1) mu + theta2 mu^2``.
    trend : {"field", "iid", "constant"}, default "field"
        The trend varies smoothly in space, independently from node to node, or not at all.
    nugget : bool, default False
        Give each site its own level and its own slope.
    initial_noise : bool, default False
        Let the first year have process noise, as the later ones do.
    capacity, slope : str, default "~ 1"
        Formulas for the log capacity and for its yearly trend, such as ``"~ elev + habitat"``.
    detection : str, default "~ 1"
        A formula for the observation itself, such as ``"~ observer"``.
    effort : str, optional
        A column of positive efforts. The expected count, or the odds, are proportional to it.
    season : {"double_tanh", "double_logistic", "huisman"}, optional
        A curve of the day of the year, with a peak of 1, that multiplies the expected response.
    day : str, default "day"
        The column of dates, or of days from 1 to 366. Needed only with `season`.
    lonlat : bool, optional
        True when `x` and `y` are longitude and latitude, which are then projected to km. By
        default they are taken as planar, with a warning if they look like degrees.
    priors : "default" or mapping, default "default"
        Priors by parameter. With covariates, those on ``mean_log_k`` and ``mean_trend`` apply at
        the covariates' averages.
    """

    def __init__(
        self,
        data: Any,
        *,
        response: str = "count",
        x: str = "x",
        y: str = "y",
        year: str = "year",
        site: str = "site",
        grid: Grid | Mapping[str, Any] | None = None,
        family: str = "poisson",
        trend: str = "field",
        nugget: bool = False,
        initial_noise: bool = False,
        capacity: str = "~ 1",
        slope: str = "~ 1",
        detection: str = "~ 1",
        effort: str | None = None,
        season: str | None = None,
        day: str = "day",
        lonlat: bool | None = None,
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        check_choice("family", family, FAMILIES)
        check_choice("trend", trend, ("field", "iid", "constant"))
        check_choice("season", season, seasons.PARAMETERS)
        check_choice("nugget", nugget, (True, False))
        check_choice("initial_noise", initial_noise, (True, False))
        check_choice("lonlat", lonlat, (True, False, None))
        if isinstance(grid, Mapping) and set(grid) == {"x", "y"}:
            grid = Grid(**grid)
        if not isinstance(grid, Grid | None):
            raise ModelError(f"grid must be a pz.Grid, such as pz.Grid.around(data), not {grid!r}.")
        options: dict[str, Any] = {
            **{"response": response, "x": x, "y": y, "year": year, "site": site, "day": day},
            **{"family": family, "trend": trend, "nugget": nugget, "initial_noise": initial_noise},
            **{"capacity": capacity, "slope": slope, "detection": detection, "effort": effort},
            **{"season": season, "lonlat": lonlat, "priors": priors},
        }
        table = as_table(data)
        self._records = records = Records(table, options, grid)
        self._survey = survey = records.survey
        # The grid is kept as it was resolved, so that a saved fit outlives a change of default.
        nodes = {"x": records.grid.x.tolist(), "y": records.grid.y.tolist()}
        super().__init__(table, **options, grid=nodes)
        defaults = {"default": parameters.default_priors(records)}
        self._priors = resolve_priors(priors, defaults, parameters.SUPPORTS)
        for name, prior in self._priors.items():
            parameters.check_length(name, prior, records)
        self.parameters = (*survey.scalars[:5], "range", *survey.scalars[5:], *survey.designs)
        self.latent = (
            "_fields",
            *(["_node_trend"] if trend == "iid" else []),
            *(["_site_level", "_site_slope"] if nugget else []),
        )

    @property
    def grid(self) -> Grid:
        """The latent grid."""
        return self._records.grid

    def log_likelihood(self, params: Mapping[str, Any]) -> float:
        """Return Laplace's approximation to the marginal log-likelihood, with every constant.

        Parameters
        ----------
        params : mapping
            A value for each parameter. ``range`` may replace ``kappa``. A formula's coefficients
            are a sequence, or a mapping from its terms.
        """
        return self.marginal().value(parameters.checked(params, self._records))

    def simulate(
        self, params: Mapping[str, Any], seed: int | None = None, *, truth: bool = False
    ) -> Any:
        """Simulate new fields and new responses, for the same places, years and covariates.

        Parameters
        ----------
        params : mapping
            As for `log_likelihood`.
        seed : int, optional
            Fixes the simulation.
        truth : bool, default False
            Also return what was simulated behind the responses.

        Returns
        -------
        pandas.DataFrame
            The table, with new responses in the rows that were observed.
        xarray.Dataset
            Only with `truth`: ``log_abundance``, ``log_capacity`` and ``local_trend`` on the grid,
            any site effects, each row's ``expected`` response, and the ``index`` and the
            ``realised_trend`` (percent a year) that a fit estimates by default.
        """
        from popzoo.models.spatial.simulation import simulate

        checked = parameters.checked(params, self._records)
        return simulate(self._records, self.data, checked, generator(seed, "simulate"), truth)

    def build(self) -> pm.Model:
        """Return a new, plain, non-centred PyMC model."""
        from popzoo.models.spatial.model import build

        return build(self._records, self._priors)

    def marginal(self) -> SparseLaplace:
        """Return the sparse nested Laplace likelihood."""
        from popzoo.models.spatial.marginal import SparseLaplace

        return SparseLaplace(self._survey)

    def project(
        self, draws: xr.Dataset, years: int, rng: np.random.Generator, **scenario: Any
    ) -> SpatialForecast:
        """Carry each draw's surface forward. The one option is ``region=``, for the index."""
        from popzoo.models.spatial.forecast import SpatialForecast

        for name in scenario:
            check_choice("An option of a spatial forecast", name, ["region"])
        return SpatialForecast(self._records, draws, years, rng, scenario.get("region"))

    def observed(self) -> xr.Dataset:
        """Return the responses, by position in the table."""
        from popzoo.models.spatial.simulation import by_row

        return by_row(self._records, self._survey.observations.response.astype(np.int64))

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Simulate the responses once for each draw, given its surface and site effects."""
        from popzoo.models.spatial.simulation import replicate

        return replicate(self._records, draws, rng)

    def pointwise(self, draws: xr.Dataset) -> xr.Dataset:
        """Return each row's log-likelihood under each draw."""
        from popzoo.models.spatial.simulation import pointwise

        return pointwise(self._records, draws)

    def findings(self, fit: Fit) -> list[Finding]:
        """Compare the grid with the range, and name what the data do not identify."""
        from popzoo.models.spatial.findings import examine

        return examine(self._records, fit)

    def _describe(self) -> str:
        options, records, survey = self._options, self._records, self._survey
        terms = [f"{options['family']} {options['response']}", f"{options['trend']} trend"]
        terms += [f"nuggets at {survey.sites:,} sites"] if survey.sites else []
        terms += ["noise in the first year"] if options["initial_noise"] else []
        terms += [f"{name} {options[name]}" for name in records.formulas]
        terms += [f"{name} {options[name]}" for name in ("effort", "season") if options[name]]
        unused = len(self._data) - len(records.rows)
        places = len(np.unique(survey.points, axis=0))
        return (
            f"Spatial Gompertz model: {', '.join(terms)}\n"
            f"{len(records.rows):,} observations at {places:,} places, {records.years[0]} to "
            f"{records.years[-1]}" + (f" ({unused:,} more rows are empty)" if unused else "") + "\n"
            f"{self.grid}, step {step_at(self.grid, survey.points):.3g}"
            + (f" km ({records.projection.crs})" if records.projection else "")
        )

    def _fit_class(self) -> type[Fit]:
        from popzoo.models.spatial.fit import SpatialFit

        return SpatialFit

    def _sampling_model(self, pilot: Callable[[], Fit]) -> pm.Model:
        from popzoo.models.spatial.sampling import build

        return build(self._records, self._priors, pilot())

    def _sampler_defaults(self) -> Mapping[str, Any]:
        # The target is NumPy code, which holds the interpreter's lock, and nearly standard normal.
        engine = {"compiled": False, "cores": 1, "exact_normal": True, "max_depth": 6}
        return engine | {"draws": 1000, "tune": 200, "target_accept": 0.9, "jitter": 1.0}

    def _tuned_settings(self, pilot: Callable[[], Fit]) -> Mapping[str, Any]:
        # Where the data pin down every scale, the pilot holds over the whole posterior.
        table = pilot().summary().filter(regex="^(kappa|sigma|theta)", axis=0)
        sharp = (table["sd"] < 0.25 * table["estimate"]).all()
        if sharp:
            return {"draws": 500, "tune": 120, "target_accept": 0.85}
        # Many variables keep the step short. With few it grows until a weakly known sd diverges.
        small = self._survey.nodes * self._survey.dynamics.years < 3000
        return {"target_accept": 0.97} if small else {}

    def _too_large_for_nuts(self) -> str | None:
        nodes, years, rows = self._survey.nodes, len(self._records.years), len(self._records.rows)
        if nodes**2 * years <= _NUTS_WORK and rows <= _NUTS_ROWS:
            return None
        return (
            f"{rows:,} observations on {nodes:,} nodes over {years} years are past the size for "
            f"NUTS ({_NUTS_ROWS:,} observations, or {int((_NUTS_WORK / years) ** 0.5):,} nodes)"
        )

    def _prior_predictive(self, n: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        from popzoo.models.spatial.simulation import from_priors

        return from_priors(self._records, self.build(), self.parameters or (), n, rng)

    def _statistics(self, observations: xr.Dataset) -> dict[str, np.ndarray]:
        from popzoo.models.spatial.simulation import statistics

        return statistics(self._survey, observations["response"].values)

    def _plot_check(self, replicated: xr.Dataset, ax: Any) -> None:
        from popzoo.models.spatial.figures import plot_yearly_means

        plot_yearly_means(self._records, replicated["response"].values, ax)
