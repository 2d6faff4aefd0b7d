"""Exact changes of variables that make the posterior nearly round, for NUTS.

Each adds its Jacobian, so the approximations that shape them cost efficiency and never accuracy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from popzoo.inference.graphs import shared
from popzoo.inference.priors import Prior
from popzoo.models.viability import counts
from popzoo.models.viability.dynamics import Conditions, process_density, remove_guarded, step
from popzoo.models.viability.priors import sizes

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA

_SECANT = 0.05
_NOISE_WEIGHT = 1.5


def is_unbounded(prior: Prior) -> bool:
    """Tell whether a prior allows every positive value. A bound would become a wall."""
    return prior.support[0] <= 0 and prior.support[1] == np.inf


def straighten(spec: PVA, start: dict[str, Any], variance: np.ndarray) -> dict[str, Any]:
    """Add the parameters that are better sampled in other variables, and return them."""
    priors, form, n = spec.priors, spec._form, spec._series.year.size
    if not all(
        is_unbounded(priors[name]) for name in ("sigma_process", "cv_observation") if name in priors
    ):
        return {}
    p: dict[str, Any] = {}

    def define(name: str, log_value: Any, log_jacobian: Any = 0.0) -> None:
        p[name] = pm.Deterministic(name, pt.exp(log_value))
        pm.Potential(
            f"_{name}", pm.logp(priors[name]._variable(), p[name]) + log_value + log_jacobian
        )

    # The data fix the total noise well and its split badly, which makes an L of the two log
    # standard deviations. Their total and their ratio straighten it, with a Jacobian of one.
    total = pm.Flat("_total_noise_", initval=np.log(start["sigma_process"]))
    noise = shared(np.median(variance))
    if "cv_observation" in priors:
        ratio = pm.Flat("_noise_ratio_")
        log_process = total - pt.softplus(2 * ratio + np.log(_NOISE_WEIGHT)) / 2
        define("cv_observation", log_process + ratio)
        noise = noise + p["cv_observation"] ** 2
        define("sigma_process", log_process)
    else:
        define("sigma_process", total)

    # The quieter the process, the better the mean growth is known: a funnel, unless scaled by it.
    if form.growth == "exponential" and form.braking is None and _is_vague(priors["growth_rate"]):
        sd = pt.sqrt(p["sigma_process"] ** 2 * shared(1 / n) + noise * shared(12 / n**3))
        define(
            "growth_rate",
            shared(np.log(start["growth_rate"])) + sd * pm.Flat("_growth_"),
            pt.log(sd),
        )

    # A population that is still growing allows any capacity above its size and none below: a wall,
    # the steeper the larger theta is. Stretch the scale from that size downward.
    if "intrinsic_rate" in priors and is_unbounded(priors["carrying_capacity"]):
        u = pm.Flat("_capacity_")
        largest = shared(np.log(sizes(spec._series, spec._typical_factor).max()))
        stretched = largest + 0.06 * u + 0.6 * pt.softplus(u - 2)
        define("carrying_capacity", stretched, pt.log(0.06 + 0.6 * pt.sigmoid(u - 2)))
    return p


def _is_vague(prior: Prior) -> bool:
    """Tell whether the data, and not the prior, will set the growth rate's spread."""
    return prior.distribution == "LogNormal" and prior.arguments.get("sigma", 0) >= 0.2


def states(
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
    are precise. This change of variables follows the parameters from one case to the other.
    """
    form, series = spec._form, spec._series
    n, seen = series.year.size, series.seen
    extra = "cv_observation" in p
    vectors = _basis(spec, path, variance + 0.01 * extra, start)
    basis = shared(vectors)

    # The counts' precision and pull, and the process's, linearised around the rough path.
    centre = shared(path) + log_factor
    counted, values, variances = np.zeros(n), np.zeros(n), np.ones(n)
    counted[seen], values[seen], variances[seen] = 1, stand_in, variance
    precision = shared(counted) / (
        shared(variances) + (counts.spread(pt, form, p, None) ** 2 if extra else 0)
    )
    near = centre[:-1] + np.array([[-_SECANT], [_SECANT]])
    means, sds = step(pt, form, p, near, now, remove_guarded)
    slope = (means[1] - means[0]) / (2 * _SECANT)
    weight = (sds[0] if form.demographic_noise else sds) ** -2.0
    shocks = basis[1:] - slope[:, None] * basis[:-1]
    misfit = (means[0] + means[1]) / 2 - centre[1:]
    curvature = ((weight * pt.ones_like(slope)) @ shocks**2) + precision @ basis**2
    pull = (weight * misfit) @ shocks + (precision * shared(values - path)) @ basis

    noise = pm.Flat("_noise_", dims="year")
    log_n = centre + basis @ (pull / curvature + noise / pt.sqrt(curvature))
    first = pm.Deterministic("initial_abundance", pt.exp(log_n[0]))
    pm.Deterministic("log_abundance", log_n[1:], dims="later_year")
    first_density = pm.logp(spec.priors["initial_abundance"]._variable(), first) + log_n[0]
    log_jacobian = shared(np.linalg.slogdet(vectors)[1]) - pt.log(curvature).sum() / 2
    pm.Potential("_states", first_density + process_density(pt, form, p, now, log_n) + log_jacobian)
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
