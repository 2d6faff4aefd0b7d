"""The family's own doubts about a fit or a prior, and what its predictive checks compare."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from popzoo.inference.errors import ModelError
from popzoo.inference.findings import Finding
from popzoo.models.occupancy import bound
from popzoo.models.occupancy.abundance_spec import Abundance
from popzoo.models.occupancy.kernel import Arrays
from popzoo.models.occupancy.occurrence import OccurrenceKernel

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit
    from popzoo.models.occupancy.base import RepeatedVisits

_EXTREME = 0.02
_PILED = 0.25
_DRAWS_CHECKED = 200


def findings(spec: RepeatedVisits, fit: Fit) -> list[Finding]:
    """Return the doubts that the general diagnosis cannot see."""
    found = [
        Finding("dropped", note, "Fill in what is missing to use them.")
        for note in spec._survey.notes
    ]
    found += _no_repeats(spec) + _derived_rate(spec, fit)
    if fit.method == "mle" and not spec.latent:
        found += _rival_maximum(spec) + _near_separation(fit)
    if isinstance(spec, Abundance):
        found += _depends_on_the_bound(spec, fit)
    return found


def _no_repeats(spec: RepeatedVisits) -> list[Finding]:
    survey = spec._survey
    if not np.nansum(survey.y):
        message = "The species was never detected, so absence and poor detection fit equally well."
        remedy = "Fix detection from another study, as in fixed={'detection': 0.3}."
    elif (~np.isnan(survey.y)).sum(axis=-1).max() < 2:
        message = (
            "No site was visited twice in a season, so only the model's assumptions tell "
            "detection from presence."
        )
        remedy = "Add repeat visits, or fix detection from another study with fixed=."
    else:
        return []
    estimated = all(p.columns for p in survey.predictors.values())
    return [Finding("identifiability", message, remedy)] if estimated else []


def _rival_maximum(spec: RepeatedVisits) -> list[Finding]:
    optimum = spec._optimum
    if not optimum.others or (gap := optimum.value - optimum.others[0]) > 1.92:
        return []
    return [
        Finding(
            "several_maxima",
            f"The likelihood has another maximum, only {gap:.2g} lower in log-likelihood, of which "
            "these standard errors know nothing. Other programs may stop at either.",
            "Simplify the model, or use method='nuts'.",
        )
    ]


def _near_separation(fit: Fit) -> list[Finding]:
    if not getattr(fit._wald, "huge_errors", False):
        return []
    return [
        Finding(
            "boundary",
            "Some fitted probabilities are so close to a boundary of 0 or 1 that the standard "
            "errors are huge and mean little, so the intervals are profile intervals.",
            "Simplify the model, or use method='nuts'.",
        )
    ]


def _some_draws(spec: RepeatedVisits, fit: Fit) -> Arrays:
    draws = fit.draws if fit._has_posterior else fit.point
    step = 1 + draws.sizes["draw"] // _DRAWS_CHECKED
    return spec._params(draws.isel(draw=slice(None, None, step)))


def _derived_rate(spec: RepeatedVisits, fit: Fit) -> list[Finding]:
    kernel = spec._kernel
    if not isinstance(kernel, OccurrenceKernel) or not kernel.has_limits:
        return []

    def margin(params: Arrays) -> np.ndarray:
        rate = kernel.derived_rate(kernel.chain(spec._survey.linear(params, spec._survey.designs)))
        return np.minimum(rate, 1 - rate).min(axis=(1, 2))

    if spec._over_draws(margin, _some_draws(spec, fit)).min() > (
        2e-3 if fit._has_posterior else 1e-4
    ):
        return []
    return [
        Finding(
            "derived_rate",
            f"The derived {kernel.derived[0]} reaches 0 or 1. That limit stops the sampler short "
            "and makes standard errors wrong.",
            "Give formulas for both colonization and extinction; fit.projected() then has each "
            "season's occupancy.",
            failure=not fit._has_posterior,
        )
    ]


def _depends_on_the_bound(spec: Abundance, fit: Fit) -> list[Finding]:
    given = spec._given_max_n is not None
    remedy = (
        "Leave max_n out, and it is raised until it has no effect."
        if given
        else "Add covariates or visits, try another mixture, or fix detection or give it an "
        "informative prior."
    )
    start = f"The result depends on max_n={spec.max_n}"
    if not given:
        start = f"Abundance is not identified: the result still depends on max_n={spec.max_n}"
    if fit.method == "mle" and not spec.latent:
        if spec._settled.doubled is None:
            return []
        before, after = spec._settled.doubled
        message = f"{start}. Doubling it takes mean abundance from {before:.4g} to {after:.4g}."
        return [Finding("max_n", message, remedy, failure=True)]

    narrow, wide = spec._likelihood, bound.doubled(spec._likelihood)

    def lost(params: Arrays) -> np.ndarray:
        eta = spec._survey.linear(params, spec._survey.designs)
        whole, cut = (each.kernel.evaluate(eta, each.data)[0].sum(1) for each in (wide, narrow))
        return whole - cut

    if np.mean(spec._over_draws(lost, _some_draws(spec, fit))) > 0.01:
        return [Finding("max_n", f"{start}, which cuts off abundance.", remedy, failure=True)]
    if not given and not spec.latent and spec._settled.doubled is not None:
        message = "The data do not identify abundance, so its upper limit comes from the priors."
        return [Finding("max_n", message, remedy)]
    return []


def draw_priors(spec: RepeatedVisits, n: int, rng: np.random.Generator) -> xr.Dataset:
    """Draw the coefficients from their priors, where a derived rate is within its limits."""
    import pymc as pm

    from popzoo.inference.space import label

    model, kernel = spec.build(), spec._kernel
    limited = isinstance(kernel, OccurrenceKernel) and kernel.has_limits
    names = [*spec._priors, *spec._effects]
    try:
        values = pm.draw(
            [model[name] for name in names], n * (20 if limited else 1), rng, mode="FAST_COMPILE"
        )
    except NotImplementedError:
        raise ModelError("An improper prior cannot be simulated from. Give a proper one.") from None
    draws = label(model, dict(zip(names, values, strict=True)))
    if not limited:
        return draws
    possible = np.flatnonzero(np.isfinite(spec.pointwise(draws)["y"].values).all(axis=1))
    if len(possible) < 10:
        raise ModelError(
            "Almost no draw from the priors keeps the derived rate between 0 and 1. Narrow the "
            "priors, or give formulas for both colonization and extinction."
        )
    return draws.isel(draw=possible[:n])


def piled_probabilities(spec: RepeatedVisits, draws: xr.Dataset) -> list[Finding]:
    """Find priors that look vague on the logit scale, but make a probability near 0 or 1."""
    params, found = spec._params(draws), []
    for name, predictor in spec._survey.predictors.items():
        if predictor.link != "logit" or not predictor.columns:
            continue
        rows = predictor.training[:: 1 + len(predictor.training) // 500]
        chance = predictor.inverse_link(predictor.design.reshape(-1)[rows].linear(params))
        low, high = np.mean(chance < _EXTREME), np.mean(chance > 1 - _EXTREME)
        if min(low, high) > _PILED / 2:
            found.append(
                Finding(
                    "piled",
                    f"The prior piles {name} at the ends: {low + high:.0%} of it lies within "
                    f"{_EXTREME} of 0 or 1.",
                    "A wide prior on the logit scale is not vague. Narrow it, or use the default.",
                )
            )
    return found


def statistics(y: xr.DataArray, counts: bool, removal: bool) -> dict[str, np.ndarray]:
    """Reduce each simulated survey to figures that show unmodelled heterogeneity."""
    values = y.values if "season" in y.dims else y.values[:, :, None]
    made, hits = (~np.isnan(values)).sum(axis=-1), (values > 0).sum(axis=-1)
    surveyed, seen = made > 0, hits > 0
    found: dict[str, np.ndarray] = {
        "share of sites with a detection": seen.sum(axis=(1, 2)) / surveyed.sum(axis=(1, 2)),
        "share of visits with a detection": hits.sum(axis=(1, 2)) / made.sum(axis=(1, 2)),
    }
    if removal and not counts:
        found["sites detected at the first visit"] = (values[..., 0] > 0).sum(axis=(1, 2))
    else:
        found["sites with one detection"] = (hits == 1).sum(axis=(1, 2))
        found["sites detected at every visit"] = (seen & (hits == made)).sum(axis=(1, 2))
    if counts:
        found["mean count"] = np.nanmean(values, axis=(1, 2, 3))
        found["sd of counts"] = np.nanstd(values, axis=(1, 2, 3))
        found["largest count"] = np.nanmax(values, axis=(1, 2, 3))
    if "season" in y.dims:
        both = surveyed[..., 1:] & surveyed[..., :-1]
        found["apparent gains"] = (both & seen[..., 1:] & ~seen[..., :-1]).sum(axis=(1, 2))
        found["apparent losses"] = (both & ~seen[..., 1:] & seen[..., :-1]).sum(axis=(1, 2))
        found["sites never detected"] = (~seen.any(axis=-1)).sum(axis=1)
    return {name: value.astype(float) for name, value in found.items()}
