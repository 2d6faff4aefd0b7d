"""One year's step of the population, on the log scale.

Each function takes its array library as `xp`, so the PyMC model (``pytensor.tensor``) and the
forecasts (``numpy``) run the same lines.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

GROWTH = ("exponential", "theta_logistic", "ricker", "gompertz", "threshold")

# Braking sets in over about two years, or over a fifth of the threshold either side. A sharp
# switch would leave NUTS and the optimisers no gradient to follow.
_YEAR_WIDTH = 0.5
_LOG_ABUNDANCE_WIDTH = 0.1
# The share of the population below which a fitted harvest starts to meet resistance.
_GUARD = 0.01


@dataclass(frozen=True)
class Form:
    """Which terms a model has. `braking` is None, "years", "year" or "abundance"."""

    growth: str
    observation: str
    known_error: bool
    harvest: str | None
    braking: str | None
    demographic_noise: bool


class Conditions(NamedTuple):
    """What acts on the step that starts in `year`. `effect` is the covariates' on log growth."""

    year: Any
    harvest: Any
    braked: Any
    effect: Any


def step(
    xp: Any,
    form: Form,
    p: Mapping[str, Any],
    log_n: Any,
    now: Conditions,
    remove: Callable[[Any, Any, Any], Any],
) -> tuple[Any, Any]:
    """Return the mean and the standard deviation of next year's log abundance."""
    breeding = remove(xp, log_n, now.harvest) if form.harvest == "before" else log_n
    mean = breeding + log_growth(xp, form, p, breeding, now)
    if form.harvest == "after":
        mean = remove(xp, mean, now.harvest)
    if not form.demographic_noise:
        return mean, p["sigma_process"]
    variance = p["sigma_demographic"] ** 2 * xp.exp(-xp.maximum(breeding, 0.0))
    # Chance among individuals spreads the outcome without raising its mean.
    return mean - variance / 2, xp.sqrt(p["sigma_process"] ** 2 + variance)


def process_density(xp: Any, form: Form, p: Mapping[str, Any], now: Conditions, log_n: Any) -> Any:
    """Return the log-density of a whole path, given its first year."""
    mean, sd = step(xp, form, p, log_n[:-1], now, remove_guarded)
    return log_normal_density(xp, log_n[1:], mean, sd).sum()


def log_growth(xp: Any, form: Form, p: Mapping[str, Any], log_n: Any, now: Conditions) -> Any:
    """Return the log of the yearly multiplication rate."""
    if form.growth in ("theta_logistic", "ricker", "gompertz"):
        crowding = log_n - xp.log(p["carrying_capacity"])
        if form.growth == "gompertz":
            return now.effect - p["density_dependence"] * crowding
        power = p["theta"] * crowding if form.growth == "theta_logistic" else crowding
        return now.effect + p["intrinsic_rate"] * (1 - xp.exp(power))
    if form.braking is None:
        return now.effect + xp.log(p["growth_rate"])
    if form.braking == "year":
        braked = _sigmoid(xp, (now.year + 0.5 - p["braking_start"]) / _YEAR_WIDTH)
    elif form.braking == "abundance":
        braked = _sigmoid(xp, (log_n - xp.log(p["braking_abundance"])) / _LOG_ABUNDANCE_WIDTH)
    else:
        braked = now.braked
    return now.effect + xp.log(xp.maximum(p["growth_rate"] + p["braking_effect"] * braked, 1e-12))


def remove_guarded(xp: Any, log_n: Any, harvest: Any) -> Any:
    """Take a harvest that is known to have left survivors, as in the years of the data.

    The share left is exact to rounding while it is above a third, within 0.2% above a twentieth,
    and then falls away smoothly instead of turning negative.
    """
    left = (1 - harvest * xp.exp(-xp.maximum(log_n, -200.0))) / _GUARD
    log_softplus = xp.log(xp.logaddexp(0.0, xp.maximum(left, -30.0))) + xp.minimum(left + 30.0, 0.0)
    return log_n + np.log(_GUARD) + log_softplus


def remove_exactly(xp: Any, log_n: Any, harvest: Any) -> Any:
    """Take a harvest that may leave nothing: the log of zero."""
    return xp.where(
        harvest > 0, log_n + xp.log1p(-xp.minimum(harvest * xp.exp(-log_n), 1.0)), log_n
    )


def log_normal_density(xp: Any, x: Any, mean: Any, sd: Any) -> Any:
    """Return the log of the normal density."""
    return -0.5 * ((x - mean) / sd) ** 2 - xp.log(sd) - 0.5 * np.log(2 * np.pi)


def _sigmoid(xp: Any, x: Any) -> Any:
    return 0.5 + 0.5 * xp.tanh(x / 2)
