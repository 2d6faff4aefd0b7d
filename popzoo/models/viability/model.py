"""The PyMC model, in its plain form and in the form that NUTS runs on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import linalg

from popzoo.models.viability import counts, priors
from popzoo.models.viability.dynamics import (
    Conditions,
    Form,
    log_normal_density,
    remove_guarded,
    step,
)
from popzoo.models.viability.smoothing import rough_path

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA

_SECANT = 0.05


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
        p = _parameters(spec, start, skip="initial_abundance" if whitened else None)
        log_factor = pt.log(p.get("index_factor", _data(factor)))
        now = _conditions(spec, p)
        spread = counts.spread(pt, form, p, _data(series.log_error[series.seen]))
        if whitened:
            log_n = _whitened_states(spec, p, now, log_factor, path, stand_in, variance, start)
        else:
            log_n = _plain_states(form, p, now, path[1:] + np.log(factor))
        pm.Deterministic("abundance", pt.exp(log_n), dims="year")
        _observe(
            form.observation,
            log_n[_data(series.seen)] - log_factor,
            spread,
            series.count[series.seen],
        )
    return model


def _data(values: Any) -> Any:
    """Keep numbers out of the graph, so that one compilation serves every series."""
    array = np.asarray(values)
    return pytensor.shared(array if array.dtype.kind == "i" else array.astype(float))


def _parameters(spec: PVA, start: dict[str, Any], skip: str | None) -> dict[str, Any]:
    p = {}
    for name, prior in spec.priors.items():
        if name == "growth_effect":
            scale = spec._covariates.scale
            p[name] = prior.create(
                name, unit=0.25 / scale, dims="covariate", initval=np.zeros(scale.size)
            )
        elif name != skip:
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
        effect = (_data(spec._covariates.design[: years.size]) * p["growth_effect"]).sum(axis=1)
    return Conditions(
        _data(years.astype(float)), _data(series.harvest[:-1]), _data(spec._braked(years)), effect
    )


def _process_density(form: Form, p: dict[str, Any], now: Conditions, log_n: Any) -> Any:
    mean, sd = step(pt, form, p, log_n[:-1], now, remove_guarded)
    return log_normal_density(pt, log_n[1:], mean, sd).sum()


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
        return _process_density(
            form, own, conditions, pt.concatenate([pt.log(own["initial_abundance"])[None], later])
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


def _whitened_states(
    spec: PVA,
    p: dict[str, Any],
    now: Conditions,
    log_factor: Any,
    path: np.ndarray,
    stand_in: np.ndarray,
    variance: np.ndarray,
    start: dict[str, Any],
) -> Any:
    """Write the log abundances as their approximate conditional mean and sd, and unit noise.

    Centred states form a funnel when the process is quiet, and non-centred ones when the counts
    are precise. This change of variables follows the parameters from one case to the other. It is
    exact, with its Jacobian: the approximation costs only efficiency.
    """
    form, series = spec._form, spec._series
    n, seen = series.year.size, series.seen
    extra = "cv_observation" in p
    basis = _data(_basis(spec, path, variance + 0.01 * extra, start))

    # The counts' precision and pull, and the process's, linearised around the rough path.
    centre = _data(path) + log_factor
    counted, values, variances = np.zeros(n), np.zeros(n), np.ones(n)
    counted[seen], values[seen], variances[seen] = 1, stand_in, variance
    precision = _data(counted) / (
        _data(variances) + (counts.spread(pt, form, p, None) ** 2 if extra else 0)
    )
    near = centre[:-1] + np.array([[-_SECANT], [_SECANT]])
    means, sds = step(pt, form, p, near, now, remove_guarded)
    slope = (means[1] - means[0]) / (2 * _SECANT)
    weight = (sds[0] if form.demographic_noise else sds) ** -2.0
    shocks = basis[1:] - slope[:, None] * basis[:-1]
    misfit = (means[0] + means[1]) / 2 - centre[1:]
    curvature = ((weight * pt.ones_like(slope)) @ shocks**2) + precision @ basis**2
    pull = (weight * misfit) @ shocks + (precision * _data(values - path)) @ basis

    noise = pm.Flat("_noise", dims="year")
    log_n = centre + basis @ (pull / curvature + noise / pt.sqrt(curvature))
    first = pm.Deterministic("initial_abundance", pt.exp(log_n[0]))
    pm.Deterministic("log_abundance", log_n[1:], dims="later_year")
    first_density = pm.logp(spec.priors["initial_abundance"]._variable(), first) + log_n[0]
    pm.Potential(
        "_states",
        first_density + _process_density(form, p, now, log_n) - pt.log(curvature).sum() / 2,
    )
    return log_n


def _basis(spec: PVA, path: np.ndarray, variance: np.ndarray, start: dict[str, Any]) -> np.ndarray:
    """Return the basis in which both the process's precision and the counts' are diagonal."""
    series = spec._series
    n, years = series.year.size, series.year[:-1]
    now = Conditions(years, series.harvest[:-1], spec._braked(years), 0.0)
    near = path[:-1] + np.log(spec._typical_factor) + np.array([[-_SECANT], [_SECANT]])
    below, above = step(np, spec._form, start, near, now, remove_guarded)[0]
    shocks = np.eye(n)[1:] - ((above - below) / (2 * _SECANT))[:, None] * np.eye(n)[:-1]
    process, data = shocks.T @ shocks / 0.1**2, np.zeros(n)
    data[series.seen] = 1 / variance
    return linalg.eigh(process, process + np.diag(data))[1]


def _observe(observation: str, log_mean: Any, spread: Any, values: np.ndarray) -> None:
    if observation == "lognormal":
        pm.LogNormal("count", log_mean, spread, observed=_data(values), dims="counted_year")
        return
    observed = _data(values.astype("int64"))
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
