"""`PVA`: the specification of a count-based population viability analysis."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.data import DataError, as_table
from popzoo.inference.errors import ModelError
from popzoo.inference.priors import Prior, resolve_priors
from popzoo.inference.seeds import generator
from popzoo.inference.specification import Specification
from popzoo.models.viability import priors as presets
from popzoo.models.viability.covariates import Covariates
from popzoo.models.viability.dynamics import Conditions
from popzoo.models.viability.options import braking_years, check_factor, form_of
from popzoo.models.viability.series import MIN_COUNTS, read_series

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from popzoo.inference.findings import Finding
    from popzoo.inference.fit import Fit
    from popzoo.models.viability.forecast import PVAForecast


class PVA(Specification):
    """A state-space model of yearly counts, with or without a harvest.

    Parameters
    ----------
    data : pandas.DataFrame or path
        One row a year, in any order. A year without a survey has an empty count, or no row.
    year, count : str, default "year" and "count"
        The columns of years and of counts.
    harvest : str, optional
        The column of individuals removed after each year's count and before the next. Without
        it, the growth rate is net of any harvest.
    se : str, optional
        The column of each estimate's standard error, in the count's unit. Needs
        ``observation="lognormal"``.
    growth : {"exponential", "theta_logistic", "ricker", "gompertz", "threshold"}
        Exponential by default. ``"threshold"`` is braking that starts at an estimated point.
    observation : {"negbin", "poisson", "lognormal"}, default "negbin"
        Lognormal is for positive estimates, densities and indices.
    braking : iterable of int, optional
        With exponential growth, the years in which the steps start that have
        ``growth_rate + braking_effect`` as their rate.
    threshold : {"year", "abundance"}, optional
        With ``growth="threshold"``, what sets braking off; by default the year.
    covariates : str, optional
        A formula, such as ``"~ winter"``, on the log growth rate from each year to the next.
    demographic_noise : bool, default False
        Add a process variance of ``sigma_demographic**2 / N``. A simulated population then
        ends when it falls below one individual.
    interval : (str, str), optional
        The columns of each estimate's 95% limits, in place of `se`.
    index_factor : float or Prior, default 1
        Individuals for each unit counted, such as 6 for a family group. Abundance and harvest
        are in individuals.
    harvest_timing : {"before", "after"}, default "before"
        Whether the harvest comes before or after the year's growth.
    priors : {"default", "published"} or mapping of str to Prior, default "default"
        ``"published"`` gives the French wolf report's. A mapping changes some of the defaults.

    Examples
    --------
    >>> spec = pz.PVA(pz.data.load("wolves"), harvest="harvest")  # doctest: +SKIP
    >>> pz.fit(spec, seed=1).forecast(years=15, harvest=150)  # doctest: +SKIP
    """

    latent = ("log_abundance",)

    def __init__(
        self,
        data: Any,
        *,
        year: str = "year",
        count: str = "count",
        harvest: str | None = None,
        se: str | None = None,
        growth: str = "exponential",
        observation: str = "negbin",
        braking: Iterable[int] | None = None,
        threshold: str | None = None,
        covariates: str | None = None,
        demographic_noise: bool = False,
        interval: Sequence[str] | None = None,
        index_factor: float | Prior = 1.0,
        harvest_timing: str = "before",
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        table = as_table(data)
        super().__init__(
            table,
            year=year,
            count=count,
            harvest=harvest,
            se=se,
            growth=growth,
            observation=observation,
            braking=braking_years(braking),
            threshold=threshold,
            covariates=covariates,
            demographic_noise=demographic_noise,
            interval=list(interval) if isinstance(interval, list | tuple) else interval,
            index_factor=index_factor,
            harvest_timing=harvest_timing,
            priors=dict(priors) if isinstance(priors, Mapping) else priors,
        )
        self._form = form_of(self._options)
        self._series = read_series(table, year, count, observation, harvest, se, interval)
        self._covariates = Covariates(covariates, table, self._series)
        self._check_braking()
        self._typical_factor = presets.typical(check_factor(index_factor))
        self._priors = self._resolve_priors()
        derived = {
            "braking_effect": "braked_growth_rate",
            "intrinsic_rate": "growth_rate",
            "density_dependence": "intrinsic_rate",
        }
        self.parameters = tuple(n for name in self._priors for n in (name, derived.get(name)) if n)

    def build(self) -> pm.Model:
        """Return the PyMC model, with ``abundance`` by year and the observed ``count``."""
        from popzoo.models.viability.model import build

        return build(self, whitened=False)

    def simulate(
        self, params: Mapping[str, Any], seed: int | None = None, *, latent: bool = False
    ) -> pd.DataFrame:
        """Simulate counts for the same years, harvests and covariates.

        Parameters
        ----------
        params : mapping
            A value for each name in `priors`. ``initial_abundance`` defaults to the first count.
        seed : int, optional
            Fixes the result.
        latent : bool, default False
            Add the true ``abundance`` as a column.

        Returns
        -------
        pandas.DataFrame
            The table with new counts. Years without a survey stay without.
        """
        from popzoo.models.viability.simulation import simulate_table

        return simulate_table(self, params, generator(seed, "simulate"), latent)

    def project(
        self, draws: xr.Dataset, years: int, rng: np.random.Generator, **scenario: Any
    ) -> PVAForecast:
        """Carry each draw forward. Users call ``fit.forecast``."""
        import xarray as xr

        from popzoo.models.viability.forecast import PVAForecast
        from popzoo.models.viability.projection import Projection

        projection = Projection(self, draws, years, rng, **scenario)
        future = np.exp(np.column_stack(list(projection.run())))
        abundance = xr.DataArray(
            future, dims=("draw", "year"), coords={"year": projection.years}, name="abundance"
        )
        observed = self._series.observed * self._typical_factor
        return PVAForecast(
            abundance, self._label, draws["abundance"], observed, True, projection.notes
        )

    def observed(self) -> xr.Dataset:
        """Return the counts."""
        return self._as_counts(self._series.count[self._series.seen])

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Simulate the counts from each draw's abundances."""
        from popzoo.models.viability.simulation import observe

        seen = self._series.seen
        p = {name: draws[name].values for name in self._priors}
        with np.errstate(divide="ignore"):
            return self._as_counts(
                observe(self, p, np.log(draws["abundance"].values[:, seen]), seen, rng)
            )

    def pointwise(self, draws: xr.Dataset) -> xr.Dataset:
        """Return each count's log-likelihood, with its own year's state integrated out."""
        from popzoo.models.viability.pointwise import given_neighbours

        return self._as_counts(given_neighbours(self, draws))

    def findings(self, fit: Fit) -> list[Finding]:
        """Check the harvest against the population, and that the data inform the growth model."""
        from popzoo.models.viability.findings import on_fit

        return on_fit(self, fit)

    def observed_years(self) -> list[int]:
        """Return the years with a count."""
        return self._series.observed.index.tolist()

    def until(self, year: int) -> PVA:
        """Return the same model on the years up to `year`, with default priors set from those."""
        series = self._series.until(year)
        if series.seen.size < MIN_COUNTS:
            raise DataError(
                f"There are fewer than {MIN_COUNTS} counts up to {year}. Choose a later year."
            )
        # Not through __init__: the past may hold no braking year, or not every level of a factor.
        past, covariates = copy.copy(self), copy.copy(self._covariates)
        covariates.design = covariates.design[: series.year.size]
        rows = np.sort(series.row[series.row >= 0])
        moved = np.where(series.row >= 0, np.searchsorted(rows, series.row), -1)
        vars(past).update(
            _series=dataclasses.replace(series, row=moved),
            _covariates=covariates,
            _data=self._data.iloc[rows],
        )
        vars(past).update(_priors=past._resolve_priors())
        return past

    def log_predictive(self, past: Fit, year: int, rng: np.random.Generator) -> np.ndarray:
        """Return the log-density of a year's count under each draw of a fit to earlier years."""
        from popzoo.models.viability.hindcast import predict_count

        return predict_count(self, past, year, rng)[1]

    def _resolve_priors(self) -> dict[str, Prior]:
        options = self._options
        sets = presets.presets(
            self._form, self._series, options["index_factor"], self._covariates.scale
        )
        supports = {name: presets.support(name) for name in sets["default"]}
        return resolve_priors(options["priors"], sets, supports, set(supports) - {"growth_effect"})

    def _check_braking(self) -> None:
        starts, given = self._series.year[:-1], self._options["braking"]
        if given is None:
            return
        outside = [year for year in given if not starts[0] <= year <= starts[-1] + 1]
        if outside:
            raise ModelError(
                f"braking= lists {outside[0]}, but the steps of the data start in {starts[0]} to "
                f"{starts[-1]}. For future years use fit.forecast(braking=...)."
            )
        if np.ptp(self._braked(starts)) == 0:
            raise ModelError(
                f"braking= must hold some, but not all, of the years {starts[0]} to {starts[-1]}; "
                "otherwise its effect cannot be told from the growth rate."
            )

    def _braked(self, years: np.ndarray) -> np.ndarray:
        return np.isin(years, self._options["braking"] or []).astype(float)

    def _conditions(self, p: Mapping[str, np.ndarray], t: int) -> Conditions:
        """Return what acted on the step from position `t` of the series, for each draw."""
        year = self._series.year[t]
        effect = p["growth_effect"] @ self._covariates.design[t] if "growth_effect" in p else 0.0
        return Conditions(year, self._series.harvest[t], self._braked(year), effect)

    def _as_counts(self, values: np.ndarray) -> xr.Dataset:
        import xarray as xr

        dims = ("draw", "counted_year")[-values.ndim :]
        return xr.Dataset({"count": (dims, values)}, coords={"counted_year": self.observed_years()})

    @property
    def _label(self) -> str:
        index = (
            self._form.observation == "lognormal"
            and self._form.harvest is None
            and self._typical_factor == 1
        )
        return (
            f"Abundance (units of {self._options['count']})" if index else "Abundance (individuals)"
        )

    def _describe(self) -> str:
        form, series = self._form, self._series
        terms = [
            f"{form.growth.replace('_', '-')} growth",
            {
                "years": "braking in given years",
                "year": "braking from an estimated year",
                "abundance": "braking above an estimated abundance",
            }.get(form.braking or ""),
            form.harvest and f"harvest {form.harvest} growth",
            self._covariates.names and f"covariates {self._options['covariates']}",
            form.demographic_noise and "demographic noise",
            f"{form.observation} counts" + " of known error" * form.known_error,
            self._options["index_factor"] != 1 and f"index factor {self._options['index_factor']}",
        ]
        return (
            f"PVA: {', '.join(map(str, filter(None, terms)))}\n{series.seen.size} counts, "
            f"{series.year[0]} to {series.year[-1]}"
        )

    def _fit_class(self) -> type[Fit]:
        from popzoo.models.viability.fit import PVAFit

        return PVAFit

    def _sampling_model(self, pilot: Callable[[], Fit]) -> pm.Model:
        from popzoo.models.viability.model import build
        from popzoo.models.viability.whitening import is_unbounded

        return build(self, whitened=is_unbounded(self._priors["initial_abundance"]))

    def _sampler_defaults(self) -> Mapping[str, Any]:
        from popzoo.models.viability.whitening import is_unbounded

        scales = ("growth_rate", "sigma_process", "cv_observation", "initial_abundance")
        straightened = all(
            is_unbounded(self._priors[name]) for name in scales if name in self._priors
        )
        if self._form.growth == "exponential" and straightened:
            plain = self._form.braking is None and not self._form.demographic_noise
            # Wild swings allow a count error so large that it is no longer near normal.
            wild = np.diff(np.log(presets.sizes(self._series, 1))).std() > 0.6
            return {"target_accept": 0.97 if wild else 0.88 if plain else 0.95}
        # Walls and funnels remain, and take shorter steps.
        return {"draws": 1500, "tune": 1000, "target_accept": 0.98}

    def _prior_predictive(self, n: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        from popzoo.models.viability.simulation import from_priors

        draws, counts = from_priors(self, n, rng)
        return draws, self._as_counts(counts)

    def _prior_findings(self, draws: xr.Dataset, replicated: xr.Dataset) -> list[Finding]:
        from popzoo.models.viability.findings import on_priors

        return on_priors(self, draws)

    def _statistics(self, observations: xr.Dataset) -> dict[str, np.ndarray]:
        counts = observations["count"].values
        logs = np.log(counts + (0 if self._form.observation == "lognormal" else 0.5))
        changes = np.diff(logs) / np.sqrt(np.diff(self.observed_years()))
        return {
            "first count": counts[:, 0],
            "last count": counts[:, -1],
            "smallest count": counts.min(axis=1),
            "largest count": counts.max(axis=1),
            "sd of yearly log change": changes.std(axis=1),
            "steepest yearly fall (%)": 100 - 100 * np.exp(changes.min(axis=1)),
        }

    def _plot_check(self, replicated: xr.Dataset, ax: Any) -> None:
        from popzoo.report.figures import finish_years, plot_band, plot_points

        observed = self._series.observed
        floor = observed[observed > 0].min() / 1e4 if self._form.observation == "lognormal" else 0
        plot_band(
            ax,
            observed.index,
            replicated["count"].values.clip(floor, 1e4 * observed.max()),
            label="Simulated",
        )
        plot_points(ax, observed)
        finish_years(ax, str(self._options["count"]).capitalize(), log_scale=True)
