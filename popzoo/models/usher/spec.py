"""The specification of an Usher model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.data import as_table
from popzoo.data.columns import find_column, match_column
from popzoo.inference.errors import ModelError, check_choice
from popzoo.inference.priors import Prior, resolve_priors
from popzoo.inference.seeds import generator
from popzoo.inference.specification import Specification
from popzoo.models.usher import algebra, likelihood
from popzoo.models.usher.counts import FATES, rates_to_counts, read_counts
from popzoo.models.usher.forms import RATES, Form
from popzoo.models.usher.rates import (
    COMPETITIONS,
    FORMS,
    Rates,
    are_probabilities,
    check_published,
    from_published,
)
from popzoo.models.usher.sizes import check_positive

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from popzoo.inference.findings import Finding
    from popzoo.inference.fit import Fit
    from popzoo.models.usher.forecast import StandForecast

_NAMES = {
    None: "Linear",
    "ricker": "Ricker",
    "beverton_holt": "Beverton-Holt",
    "logit": "Multinomial-logit",
}


class Usher(Specification):
    """A size-class matrix model: in one step a tree stays, moves up one class or dies.

    Parameters
    ----------
    data : pandas.DataFrame or path
        What `transitions` returns, or any table of ``class`` (the lower bound), ``stay``, ``up``,
        ``die`` and ``recruits``, with ``plot`` if there are several. Published rates can be given
        as ``class``, ``trees`` (the number measured), ``stay``, ``up`` and ``fecundity``.
    density : {None, "ricker", "beverton_holt", "logit"}, default None
        How the rates depend on the competition index. None is the linear model. Only under
        ``"logit"`` are they probabilities at every density.
    rates : {"by_class", "polynomial"}, default "by_class"
        Free rates and slopes for each class, or rates quadratic in the class's number and one slope
        for all classes.
    recruits : {"poisson", "binomial"}, default "poisson"
        Fits can be compared only if they share this.
    fecundity : {"common", "by_class"}, default "common"
        Parents are unknown, so fecundities by class rest on plots that differ in structure.
    competition : {"trees", "basal_area"}, default "trees"
        The competition index, on a plot of `area`. Basal area is in square metres.
    dependent : sequence of {"stay", "up", "fecundity"}, optional
        The rates that depend on density. By default all three.
    step : float, optional
        The step in years. By default the census interval; needed where intervals differ.
    area : float, optional
        The area in hectares of the plot that densities and forecasts refer to. By default the
        plots' own if they are equal, or else 1.
    unit : {"cm", "mm", "m", "in"}, optional
        The unit of the classes. By default the table's, or centimetres.
    priors : mapping of str to Prior, optional
        Replaces some of the defaults. Printing the specification lists them.
    """

    def __init__(
        self,
        data: pd.DataFrame | str | PathLike[str],
        *,
        density: str | None = None,
        rates: str = "by_class",
        recruits: str = "poisson",
        fecundity: str = "common",
        competition: str = "trees",
        dependent: Sequence[str] | None = None,
        step: float | None = None,
        area: float | None = None,
        unit: str | None = None,
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        check_choice("density", density, FORMS)
        check_choice("rates", rates, ["by_class", "polynomial"])
        check_choice("recruits", recruits, ["poisson", "binomial"])
        check_choice("fecundity", fecundity, ["common", "by_class"])
        check_choice("competition", competition, COMPETITIONS)
        varying = _check_dependent(dependent, density)
        step = None if step is None else check_positive("step", step)
        area = None if area is None else check_positive("area", area)
        table = as_table(data)
        if (
            not match_column(table, "die")
            and match_column(table, "trees")
            and match_column(table, "fecundity")
        ):
            table = rates_to_counts(table)
        self._counts = read_counts(table, competition=competition, step=step, area=area, unit=unit)
        self._form = Form(density, rates == "polynomial", fecundity == "by_class", varying)
        self._check_identifiable()
        super().__init__(
            table,
            density=density,
            rates=rates,
            recruits=recruits,
            fecundity=fecundity,
            competition=competition,
            dependent=None if dependent is None else list(varying),
            step=step,
            area=area,
            unit=unit,
            priors=dict(priors) if isinstance(priors, Mapping) else priors,
        )
        free = self._form.free(self._counts)
        self._priors = resolve_priors(
            priors,
            {"default": {name: v.prior for name, v in free.items()}},
            {name: v.support for name, v in free.items()},
        )
        for name, prior in self._priors.items():
            size = np.size(free[name].start)
            if any(
                np.ndim(a) and (not free[name].dims or np.shape(a) != (size,))
                for a in prior.arguments.values()
            ):
                raise ModelError(
                    f"Each argument of the prior for {name} must be one "
                    f"number{f', or {size}' * (size > 1)}."
                )
        self._constants = self._form.constants(self._counts)
        start = self._form.rates(
            {name: np.asarray(v.start) for name, v in free.items()}, self._constants
        )
        published = self._form.published(start, self._constants)
        self.parameters = (*published, *RATES, "growth_rate", "stable_distribution")

    def build(self) -> pm.Model:
        """Return the PyMC model. Its ``stay``, ``up`` and ``fecundity`` are at the mean density."""
        from popzoo.models.usher.model import build_model

        return build_model(self._form, self._counts, self._priors, self._options["recruits"])

    def simulate(self, params: Mapping[str, Any], seed: int | None = None) -> pd.DataFrame:
        """Draw new fates and recruits for the trees at the start of each period.

        Parameters
        ----------
        params : mapping
            For the linear model ``stay``, ``up`` and ``fecundity``. With density dependence ``mu``,
            ``xi``, ``nu``, ``kappa``, ``alpha`` and ``beta``. In both, ``mu0`` to ``mu2`` and
            ``nu0`` to ``nu2`` give polynomial rates. One number serves for every class.
        seed : int, optional

        Returns
        -------
        pandas.DataFrame
            The specification's table, with new counts.
        """
        counts, form, m = self._counts, self._form.density, self._counts.fates.shape[1]
        if form and hasattr(params, "keys"):
            slopes = dict(zip(RATES, ("xi", "kappa", "beta"), strict=True))
            params = {slopes[r]: 0.0 for r in RATES if r not in self._form.dependent} | dict(params)
        rates = from_published(check_published(params, form, m), form, m)
        impossible = ~are_probabilities(*rates.at(counts.density))
        if impossible.any():
            where = f" at the density of {counts.density[impossible.argmax()]:.4g}" if form else ""
            raise ModelError(
                f"These parameters give a negative rate, or stay + up above 1{where}. Change them."
            )
        fates, recruits = (values[0] for values in self._draw(rates, generator(seed, "simulate")))

        table, rows = self.data, counts.row_period >= 0
        period, size_class = counts.row_period[rows], counts.row_class[rows]
        first = size_class == pd.Series(size_class).groupby(period).transform("min").to_numpy()
        end = fates[..., 0] + np.column_stack([recruits, fates[:, :-1, 1]])
        columns = {name: fates[period, size_class, i] for i, name in enumerate(FATES)}
        columns["recruits"] = recruits[period] * first
        extras = {"end": end[period, size_class], "rectified": 0, "vanished": 0, "interpolated": 0}
        columns |= {name: values for name, values in extras.items() if match_column(table, name)}
        for name, values in columns.items():
            column = np.zeros(len(table), np.int64)
            column[rows] = values
            table[find_column(table, name)] = column
        table.attrs = {}
        return table

    def project(
        self, draws: xr.Dataset, years: int, rng: np.random.Generator, **scenario: Any
    ) -> StandForecast:
        """Carry the stand forward. The scenario's keywords are those of `UsherFit.forecast`."""
        from popzoo.models.usher.forecast import forecast_stand

        centre = self._rates(draws.mean("draw", keepdims=True))
        return forecast_stand(
            self._rates(draws), centre, self._counts.setting, years, rng, **scenario
        )

    def observed(self) -> xr.Dataset:
        """Return the fates by period and class, and the recruits by period."""
        return self._labelled(self._counts.fates, self._counts.recruits)

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Simulate the fates and the recruits once for each draw."""
        return self._labelled(*self._draw(self._rates(draws), rng))

    def pointwise(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log-likelihood of each period's recruits, and of each class that has trees."""
        import xarray as xr

        counts = self._counts
        probabilities, mean = likelihood.predict(self._rates(draws), counts)
        held = counts.fates.any(axis=-1)
        fates = likelihood.fates_logp(counts.fates[held], probabilities[:, held])
        kind, trees = self._options["recruits"], counts.parents.sum(axis=1)
        recruits = likelihood.recruits_logp(kind, counts.recruits, mean, trees)
        cells = [f"{counts.names[p]}: {counts.setting.bounds[c]:g}" for p, c in np.argwhere(held)]
        return xr.Dataset(
            {"fates": (("draw", "cell"), fates), "recruits": (("draw", "period"), recruits)},
            {"cell": cells, "period": counts.names},
        )

    def derive(self, draws: xr.Dataset) -> dict[str, xr.DataArray]:
        """Return the growth rate and the stable distribution, at the mean density."""
        import xarray as xr

        rates = self._rates(draws)
        a = algebra.matrix(*rates.at(np.asarray(rates.origin)))
        finite = np.isfinite(a).all(axis=(1, 2))
        shares = np.full(a.shape[:2], np.nan)
        shares[finite] = algebra.stable_distribution(a[finite])
        return {
            "growth_rate": xr.DataArray(np.einsum("dij,dj->d", a, shares), dims="draw"),
            "stable_distribution": xr.DataArray(
                shares,
                dims=("draw", "size_class"),
                coords={"size_class": self._counts.setting.bounds},
                attrs={"link": "logit"},
            ),
        }

    def findings(self, fit: Fit) -> list[Finding]:
        """Return doubts about empty or immortal classes, and about plots that differ."""
        from popzoo.models.usher.checks import findings

        return findings(
            self._form, self._counts, self._rates(fit.point), fit.method, self._options["recruits"]
        )

    def _rates(self, draws: xr.Dataset) -> Rates:
        with np.errstate(all="ignore"):
            return self._form.rates(
                {name: draws[name].values for name in self._priors}, self._constants
            )

    def _draw(self, rates: Rates, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        counts = self._counts
        probabilities, mean = likelihood.predict(rates, counts)
        fates = likelihood.draw_fates(rng, counts.fates.sum(axis=-1), probabilities)
        return fates, likelihood.draw_recruits(
            rng, self._options["recruits"], mean, counts.parents.sum(axis=1)
        )

    def _labelled(self, fates: np.ndarray, recruits: np.ndarray) -> xr.Dataset:
        import xarray as xr

        lead = ("draw",) * (recruits.ndim - 1)
        return xr.Dataset(
            {
                "fates": ((*lead, "period", "size_class", "fate"), fates),
                "recruits": ((*lead, "period"), recruits),
            },
            {
                "period": self._counts.names,
                "size_class": self._counts.setting.bounds,
                "fate": list(FATES),
            },
        )

    def _check_identifiable(self) -> None:
        counts, form = self._counts, self._form
        held = counts.fates.any(axis=(0, 2))
        if form.polynomial and held[:-1].sum() < 3:
            raise ModelError(
                "rates='polynomial' fits quadratics over the classes, and needs trees in three "
                "classes besides the last. Use narrower classes, or rates='by_class'."
            )
        if form.density and np.ptp(counts.density) <= 1e-9 * counts.density.max():
            raise ModelError(
                "Density dependence is learnt from plots or intervals of different density, and "
                f"here it is always {counts.density[0]:.4g} {counts.setting.index_label}. Give "
                "more plots or censuses, or use density=None."
            )

    def _describe(self) -> str:
        counts, setting, options = self._counts, self._counts.setting, self._options
        step = (
            "one census interval"
            if setting.step is None
            else f"{setting.step:g} year{'s' * (setting.step != 1)}"
        )
        stay, up, die = counts.fates.sum(axis=(0, 1))
        lines = [
            f"{_NAMES[options['density']]} Usher model, rates "
            f"{options['rates'].replace('_', ' ')}, {options['recruits'].capitalize()} recruits; "
            f"a step is {step}",
            f"{len(setting.bounds)} classes from {setting.bounds[0]:g} {setting.unit}; in "
            f"{len(counts.names):,} plot-interval{'s' * (len(counts.names) > 1)}, {stay:,.0f} "
            f"trees stayed, {up:,.0f} moved up, {die:,.0f} died and {counts.recruits.sum():,.0f} "
            "were recruited",
        ]
        if options["density"]:
            area = "" if setting.hectares is None else f" of {setting.hectares:.4g} ha"
            lines.append(
                f"Competition: {counts.density.min():.4g} to {counts.density.max():.4g} "
                f"{setting.index_label}{area}; stay, up and fecundity are at the mean, "
                f"{self._constants['density_mean']:.4g}"
            )
        return "\n".join(lines)

    def _fit_class(self) -> type[Fit]:
        from popzoo.models.usher.fit import UsherFit

        return UsherFit

    def _sampler_defaults(self) -> Mapping[str, Any]:
        # A class with no deaths has a long tail that ends at a steep wall, so steps stay short.
        if self._form.polynomial or self._form.fecundity_by_class:
            # Their parameters are also correlated, along ridges that bend.
            return {"target_accept": 0.97, "jitter": 0.2, "adaptation": "low_rank"}
        return {"target_accept": 0.92, "jitter": 0.2}

    def _prior_predictive(self, n: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        draws = super()._prior_predictive(n, rng)[0]
        return draws, self.replicate(draws, rng)

    def _statistics(self, observations: xr.Dataset) -> dict[str, np.ndarray]:
        from popzoo.models.usher.checks import statistics

        return statistics(
            observations["fates"].values, observations["recruits"].values, self._counts
        )

    def _plot_check(self, replicated: xr.Dataset, ax: Any) -> None:
        from popzoo.models.usher.figures import plot_check

        plot_check(ax, self._counts, replicated["fates"].values)

    def _sample_size(self) -> int:
        return round(self._counts.fates.sum() + self._counts.recruits.sum())

    def _comparable(self) -> dict[str, Any]:
        return {"recruits": self._options["recruits"]}


def _check_dependent(dependent: Any, density: str | None) -> tuple[str, ...]:
    if dependent is None:
        return RATES if density else ()
    names = list(dependent) if pd.api.types.is_list_like(dependent) else [dependent]
    if not density or not names:
        raise ModelError(
            "dependent= lists the rates that follow density. Give it one or more, and a density=."
        )
    for name in names:
        check_choice("A dependent rate", name, RATES)
    return tuple(rate for rate in RATES if rate in names)
