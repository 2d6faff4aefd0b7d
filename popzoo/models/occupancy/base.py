"""What the four specifications share."""

from __future__ import annotations

import numbers
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.data import DataError, as_table
from popzoo.data.detections import read_detections
from popzoo.inference.errors import ModelError, check_choice, warn
from popzoo.inference.priors import POSITIVE, Prior, resolve_priors
from popzoo.inference.seeds import generator
from popzoo.inference.specification import Specification
from popzoo.models.occupancy import search
from popzoo.models.occupancy.kernel import Arrays, Kernel
from popzoo.models.occupancy.likelihood import Likelihood, pieces
from popzoo.models.occupancy.predictor import CERTAIN, Design, Role
from popzoo.models.occupancy.priors import check_length, default_priors
from popzoo.models.occupancy.survey import Survey

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from popzoo.inference.findings import Finding
    from popzoo.inference.fit import Fit
    from popzoo.inference.marginal import Marginal

MAX_SIMULATED = 250_000_000


class RepeatedVisits(Specification):
    """A model of repeated visits to sites, whose state is summed out of the likelihood."""

    _title: str
    _several_seasons = False
    _counts = False
    # Over seasons or abundances, compiling takes longer than sampling with the NumPy kernel.
    _worth_compiling = False

    def __init__(self, data: Any, roles: list[Role], **options: Any) -> None:
        table = as_table(data)
        if not isinstance(options["removal"], bool | np.bool_):
            raise ModelError(f"removal must be True or False, not {options['removal']!r}.")
        self._removal = bool(options["removal"])
        detections = read_detections(
            table,
            **{key: options[key] for key in ("y", "site", "visit", "season")},
            several_seasons=self._several_seasons,
            counts=self._counts,
        )
        if self._several_seasons and (~np.isnan(detections.y)).any(axis=(0, 2)).sum() < 2:
            raise DataError("Only one season has results. For one season, use pz.Occupancy.")
        stops = self._removal and not self._counts
        self._survey = survey = Survey(detections, roles, options["fixed"], stops)
        fixed = {str(key): float(value) for key, value in (options["fixed"] or {}).items()}
        super().__init__(table, **options | {"fixed": fixed or None, "removal": self._removal})

        defaults: dict[str, Prior] = {}
        for name, predictor in survey.predictors.items():
            defaults |= default_priors(predictor, self._prior_location(name))
        supports = {name: POSITIVE for name in defaults if name not in survey.predictors}
        self._priors = resolve_priors(options["priors"], {"default": defaults}, supports)
        for name in survey.predictors.keys() & defaults.keys():
            check_length(self._priors[name], survey.predictors[name])
        self._effects = [name for p in survey.predictors.values() for name in p.levels]
        self.latent = tuple(f"_{name}" for name in self._effects)
        self.parameters = tuple(defaults)
        self._check()
        if any(p.rows.fixed.rules for p in survey.predictors.values()):
            self._refuse_impossible_histories()
        for note in survey.notes:
            warn(note)

    # What each model supplies

    @property
    @abstractmethod
    def _kernel(self) -> Kernel: ...

    @abstractmethod
    def _starts(self) -> list[dict[str, float]]:
        """Return typical values of the linear predictors. The first is a safe start."""

    def _check(self) -> None:
        """Refuse what only this model cannot take."""

    def _prior_location(self, name: str) -> float:
        return 0.0

    # The protocol

    def build(self) -> pm.Model:
        """Return a new, plain PyMC model, in which ``y`` has one observation for each site."""
        from popzoo.models.occupancy.graph import build_model

        start = self._likelihood.coefficients(self._centres[0])
        return build_model(self._survey, self._kernel, self._priors, start, self._coords)

    def marginal(self) -> Marginal | None:
        """Return the NumPy likelihood, unless there are random intercepts to integrate out."""
        from popzoo.models.occupancy.marginal import SummedLikelihood

        if self.latent:
            return None
        return SummedLikelihood(
            self._likelihood,
            lambda: search.come_back(self._likelihood, self._optimum, self._centres[0]),
        )

    def simulate(self, params: Mapping[str, Any], seed: int | None = None) -> pd.DataFrame:
        """Simulate a survey with the same sites, visits and covariates.

        Parameters
        ----------
        params : mapping
            Each formula's coefficients on the link scale, as a sequence in the order of
            ``summary()`` or as a mapping from label to value; and for a random intercept its
            ``sigma_...``. ``fit.summary()["estimate"]`` will do.
        seed : int, optional
            Fixes the simulation.

        Returns
        -------
        pandas.DataFrame
            The table with new results, which are empty for any visit that the model leaves out.
        """
        rng = generator(seed, "simulate")
        values = self._read_params(params)
        for predictor in self._survey.predictors.values():
            for name, levels in predictor.levels.items():
                values[name] = values[f"sigma_{name}"] * rng.standard_normal((1, len(levels)))
        y = np.full(self._survey.y.shape, np.nan)
        y[self._survey.used] = self._simulate(values, rng)[0]
        return self._survey.detections.write(y)

    def log_likelihood(self, params: Mapping[str, Any]) -> float:
        """Return the log-likelihood, with every constant, at `params` as `simulate` takes them."""
        if self.latent:
            raise ModelError("With random intercepts, the log-likelihood comes from a fit by mle.")
        return float(self._likelihood(self._likelihood.position(self._read_params(params)))[0][0])

    def observed(self) -> xr.Dataset:
        """Return the results at the sites used, NaN for a visit that is not."""
        return self._labelled(self._survey.y[self._survey.used][None]).isel(draw=0)

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Simulate new states and results once for each draw, in the shape of `observed`."""
        if (size := draws.sizes["draw"] * self._likelihood.y.size) > MAX_SIMULATED:
            most = MAX_SIMULATED // self._likelihood.y.size
            raise ModelError(f"That is {size:,} simulated visits. Ask for draws={most} or fewer.")
        y = self._over_draws(lambda params: self._simulate(params, rng), self._params(draws))
        return self._labelled(y)

    def pointwise(self, draws: xr.Dataset) -> xr.Dataset:
        """Return each site's log-likelihood under each draw: LOO leaves out whole sites."""
        import xarray as xr

        def sites(params: Arrays) -> np.ndarray:
            eta = self._survey.linear(params, self._survey.designs)
            with np.errstate(invalid="ignore", divide="ignore"):  # past a derived rate's limits
                return self._kernel.evaluate(eta, self._likelihood.data)[0]

        values = self._over_draws(sites, self._params(draws))
        return xr.Dataset({"y": (("draw", "site"), values)}, {"site": self._coords["site"]})

    def findings(self, fit: Fit) -> list[Finding]:
        """Return the model's own doubts about a fit."""
        from popzoo.models.occupancy import checks

        return checks.findings(self, fit)

    # Hooks of the inference layer

    def _describe(self) -> str:
        survey, (sites, seasons, visits) = self._survey, self._survey.y.shape
        size = f"{len(survey.used):,} sites"
        if sites > len(survey.used):
            size += f" (and {sites - len(survey.used):,} without data)"
        if seasons > 1:
            size += (
                f", {seasons} seasons ({survey.layout.seasons[0]} to {survey.layout.seasons[-1]})"
            )
        design = ", removal design" if self._removal else ""
        lines = [f"{self._title}: {size}, up to {visits} visits{design}"]
        lines += [f"  {name} {_tilde(p.rows.role.text)}" for name, p in survey.predictors.items()]
        lines += [f"  {k} fixed at {v:g}" for k, v in (self._options["fixed"] or {}).items()]
        return "\n".join(lines)

    def _fast_model(self) -> pm.Model:
        from popzoo.models.occupancy.graph import build_fast_model

        start = self._likelihood.coefficients(self._centres[0])
        return build_fast_model(self._survey, self._likelihood, self._priors, start)

    def _sampling_model(self, pilot: Callable[[], Fit]) -> pm.Model:
        return self.build() if self._worth_compiling else self._fast_model()

    def _sampler_defaults(self) -> Mapping[str, Any]:
        # A standard deviation near zero makes a funnel, which needs shorter steps.
        careful = {"target_accept": 0.95, "tune": 1000} if self.latent else {}
        return {"compiled": self._worth_compiling, **careful}

    def _sample_size(self) -> int:
        return len(self._survey.used)

    def _for_mle(self) -> Specification:
        if self._options["priors"] in (None, "default"):
            return self
        import warnings

        with warnings.catch_warnings(action="ignore"):  # They were given when self was made.
            return self.replace(priors="default")

    def _prior_predictive(self, n: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        from popzoo.models.occupancy.checks import draw_priors

        draws = draw_priors(self, n, rng)
        return draws, self.replicate(draws, rng)

    def _prior_findings(self, draws: xr.Dataset, replicated: xr.Dataset) -> list[Finding]:
        from popzoo.models.occupancy.checks import piled_probabilities

        return piled_probabilities(self, draws)

    def _statistics(self, observations: xr.Dataset) -> dict[str, np.ndarray]:
        from popzoo.models.occupancy.checks import statistics

        return statistics(observations["y"], self._counts, self._removal)

    def _plot_check(self, replicated: xr.Dataset, ax: Any) -> None:
        from popzoo.models.occupancy.figures import plot_replicates

        plot_replicates(ax, self.observed()["y"], replicated["y"], self._counts, self._removal)

    # The likelihood and its maximum

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self._survey, self._kernel)

    @cached_property
    def _centres(self) -> np.ndarray:
        return np.array([self._first_likelihood.level(start) for start in self._starts()])

    @property
    def _first_likelihood(self) -> Likelihood:
        """The likelihood before any bound on abundance has been chosen."""
        return self._likelihood

    @cached_property
    def _optimum(self) -> search.Optimum:
        self._refuse_impossible_start()
        return search.search(self._likelihood, self._centres)

    def _refuse_impossible_start(self) -> None:
        if not np.isfinite(self._first_likelihood(self._centres[:1])[0][0]):
            raise ModelError(
                "No starting values keep the derived rate between 0 and 1. Check the fixed "
                "values, or give formulas for both colonization and extinction."
            )

    def _refuse_impossible_histories(self) -> None:
        """Find sites whose likelihood rests on a fixed 0 or 1 being not quite 0 or 1."""
        likelihood = self._first_likelihood
        eta, kernel = likelihood.linear(self._centres[:1]), likelihood.kernel
        surer = {name: np.where(np.abs(v) == CERTAIN, 1.5 * v, v) for name, v in eta.items()}
        with np.errstate(all="ignore"):
            loose, strict = (kernel.evaluate(e, likelihood.data)[0][0] for e in (eta, surer))
            impossible = loose - strict > CERTAIN / 4
        if impossible.any():
            site = self._survey.detections.name(self._survey.used[impossible.argmax()])
            raise DataError(
                f"The results at {site} are impossible under fixed={self._options['fixed']} "
                f"({impossible.sum():,} of the sites are). Change the fixed value, or the results."
            )

    # From parameters to arrays

    @cached_property
    def _coords(self) -> dict[str, np.ndarray]:
        layout = self._survey.layout
        axes = {"site": layout.sites[self._survey.used], "season": layout.seasons}
        if not self._several_seasons:
            del axes["season"]
        axes["visit"] = layout.visits
        return {
            name: axis.to_numpy() if axis.dtype.kind in "iuf" else axis.to_numpy().astype(str)
            for name, axis in axes.items()
        }

    def _labelled(self, y: np.ndarray) -> xr.Dataset:
        import xarray as xr

        values = y if self._several_seasons else y[:, :, 0]
        return xr.Dataset({"y": (("draw", *self._coords), values)}, self._coords)

    def _params(self, draws: xr.Dataset, designs: Iterable[Design] | None = None) -> Arrays:
        """Return the coefficients, and the random intercepts that some designs read."""
        names = [name for name, p in self._survey.predictors.items() if p.columns]
        for design in self._survey.designs.values() if designs is None else designs:
            names += [name for name, codes in design.groups.items() if (codes >= 0).any()]
        return {name: draws[name].transpose("draw", ...).values for name in names}

    def _over_draws(
        self, function: Callable[[Arrays], np.ndarray], params: Arrays, sites: int | None = None
    ) -> np.ndarray:
        """Apply a function of a batch of parameters to all draws, a few at a time."""
        work = self._likelihood.work * (sites or self._likelihood.sites)
        batches = pieces(len(next(iter(params.values()))), work, 200_000)
        return np.concatenate([function({k: v[b] for k, v in params.items()}) for b in batches])

    def _simulate(self, params: Arrays, rng: np.random.Generator) -> np.ndarray:
        planned, designs = self._survey.plan
        kernel = self._first_likelihood.kernel
        return kernel.simulate(self._survey.linear(params, designs), planned, rng)

    def _read_params(self, params: Any) -> Arrays:
        """Check a user's parameters, and return them as a batch of one."""
        if not isinstance(params, Mapping | pd.Series):
            raise ModelError("params must be a mapping, such as {'detection': [-0.9], ...}.")
        given: dict[str, Any] = {}
        for key, value in params.items():
            name, _, label = str(key).partition("[")
            check_choice("A parameter", name, self._priors)
            given[name] = {**given.get(name, {}), label[:-1]: value} if label else value
        values = {}
        for name in self._priors:
            predictor = self._survey.predictors.get(name)
            labels, value = predictor.columns if predictor else [name], given.get(name)
            if isinstance(value, Mapping):
                for label in value:
                    check_choice(f"A coefficient of {name}", label, labels)
                value = [value.get(label) for label in labels]
            items = np.ravel(np.asarray(value, dtype=object))
            low = -np.inf if predictor else 0
            usable = all(isinstance(v, numbers.Real) and low <= float(v) < np.inf for v in items)
            if len(items) != len(labels) or not usable or -np.inf in items:
                what = f"{len(labels)} number(s), on the link scale, for {', '.join(labels)}"
                raise ModelError(f"params needs {name}: {what if predictor else '0 or more'}.")
            values[name] = items.astype(float)[None]
        return values


def _tilde(text: str) -> str:
    return "~ " + text.strip().removeprefix("~").strip()
