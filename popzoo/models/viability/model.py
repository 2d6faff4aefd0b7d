"""The PyMC model, in its plain form and in the form that NUTS runs on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from popzoo.inference.graphs import shared
from popzoo.models.viability import counts, priors, whitening
from popzoo.models.viability.dynamics import (
    Conditions,
    Form,
    process_density,
    remove_guarded,
    step,
)
from popzoo.models.viability.smoothing import rough_path

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA


def build(spec: PVA, whitened: bool) -> pm.Model:
    """Return the model. Both forms have the same posterior for every named variable."""
    form, series = spec._form, spec._series
    factor = spec._typical_factor
    path, stand_in, variance = rough_path(form, series, factor)
    start = priors.starting_values(form, series, path + np.log(factor), factor)
    coords = {
        "year": series.year,
        "later_year": series.year[1:],
        "counted_year": series.year[series.seen],
    }
    if spec._covariates.names:
        coords["covariate"] = spec._covariates.names

    with pm.Model(coords=coords) as model:
        straightened = whitening.straighten(spec, start, variance) if whitened else {}
        p = _parameters(spec, start, straightened, skip="initial_abundance" if whitened else None)
        log_factor = pt.log(p.get("index_factor", shared(factor)))
        now = _conditions(spec, p)
        spread = counts.spread(pt, form, p, shared(series.log_error[series.seen]))
        if whitened:
            log_n = whitening.states(spec, p, now, log_factor, path, stand_in, variance, start)
        else:
            log_n = _plain_states(form, p, now, path[1:] + np.log(factor))
        pm.Deterministic("abundance", pt.exp(log_n), dims="year")
        _observe(
            form.observation,
            log_n[shared(series.seen)] - log_factor,
            spread,
            series.count[series.seen],
        )
    return model


def _parameters(
    spec: PVA, start: dict[str, Any], given: dict[str, Any], skip: str | None
) -> dict[str, Any]:
    p = dict(given)
    for name, prior in spec.priors.items():
        if name == "growth_effect":
            scale = spec._covariates.scale
            p[name] = prior.create(
                name, unit=0.25 / scale, dims="covariate", initval=np.zeros(scale.size)
            )
        elif name != skip and name not in given:
            unit = 0.25 if name == "braking_effect" else None
            p[name] = prior.create(name, priors.support(name), unit, initval=start[name])
    if "braking_effect" in p:
        pm.Deterministic("braked_growth_rate", p["growth_rate"] + p["braking_effect"])
    if "intrinsic_rate" in p:
        pm.Deterministic("growth_rate", pt.exp(p["intrinsic_rate"]))
    if "density_dependence" in p:
        pm.Deterministic("intrinsic_rate", p["density_dependence"] * pt.log(p["carrying_capacity"]))
    return p


def _conditions(spec: PVA, p: dict[str, Any]) -> Conditions:
    series = spec._series
    years = series.year[:-1]
    effect = pt.constant(0.0, dtype="float64")
    if "growth_effect" in p:
        effect = (shared(spec._covariates.design[: years.size]) * p["growth_effect"]).sum(axis=1)
    return Conditions(
        shared(years.astype(float)),
        shared(series.harvest[:-1]),
        shared(spec._braked(years)),
        effect,
    )


def _plain_states(form: Form, p: dict[str, Any], now: Conditions, start: np.ndarray) -> Any:
    """Add the log abundances after the first year as one distribution."""
    p = {
        name: value
        for name, value in p.items()
        if name not in ("growth_effect", "cv_observation", "index_factor")
    }
    now = now._replace(effect=now.effect + pt.zeros_like(now.year))

    def unpack(arguments: tuple[Any, ...]) -> tuple[dict[str, Any], Conditions]:
        return dict(zip(p, arguments, strict=False)), Conditions(*arguments[len(p) : len(p) + 4])

    def logp(later: Any, *arguments: Any) -> Any:
        own, conditions = unpack(arguments)
        return process_density(
            pt,
            form,
            own,
            conditions,
            pt.concatenate([pt.log(own["initial_abundance"])[None], later]),
        )

    def dist(*arguments: Any) -> Any:
        own, conditions = unpack(arguments)

        def advance(noise: Any, *rest: Any) -> Any:
            mean, sd = step(
                pt,
                form,
                dict(zip(own, rest[5:], strict=True)),
                rest[4],
                Conditions(*rest[:4]),
                remove_guarded,
            )
            return mean + sd * noise

        return pytensor.scan(
            advance,
            sequences=[pm.Normal.dist(shape=conditions.year.shape), *conditions],
            outputs_info=[pt.log(own["initial_abundance"])],
            non_sequences=list(own.values()),
            return_updates=False,
        )

    later = pm.CustomDist(
        "log_abundance",
        *p.values(),
        *now,
        dist=dist,
        logp=logp,
        signature=",".join(["()"] * len(p) + ["(t)"] * 4) + "->(t)",
        dims="later_year",
        initval=start,
    )
    return pt.concatenate([pt.log(p["initial_abundance"])[None], later])


def _observe(observation: str, log_mean: Any, spread: Any, values: np.ndarray) -> None:
    if observation == "lognormal":
        pm.LogNormal("count", log_mean, spread, observed=shared(values), dims="counted_year")
        return
    observed = shared(values.astype("int64"))
    if observation == "poisson":
        pm.Poisson("count", pt.exp(log_mean), observed=observed, dims="counted_year")
        return
    pm.CustomDist(
        "count",
        log_mean,
        spread,
        dist=lambda log_mean, cv, size: pm.NegativeBinomial.dist(
            mu=pt.exp(log_mean), alpha=cv**-2.0, size=size
        ),
        logp=lambda count, log_mean, cv: counts.log_density(pt, "negbin", count, log_mean, cv),
        observed=observed,
        dims="counted_year",
    )
