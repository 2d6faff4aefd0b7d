"""How a count arises from the population: its density and its simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from popzoo.models.viability.dynamics import Form, log_normal_density

OBSERVATIONS = ("negbin", "poisson", "lognormal")


def spread(xp: Any, form: Form, p: Mapping[str, Any], log_error: Any) -> Any:
    """Return the coefficient of variation beyond Poisson's, or for estimates the log-scale sd."""
    if form.observation == "poisson":
        return 0.0
    if form.observation == "negbin":
        return p["cv_observation"]
    return log_error if form.known_error else xp.sqrt(xp.log1p(p["cv_observation"] ** 2))


def log_density(xp: Any, observation: str, count: Any, log_mean: Any, spread: Any) -> Any:
    """Return the log-density of counts, with every constant."""
    if observation == "lognormal":
        return log_normal_density(xp, xp.log(count), log_mean, spread) - xp.log(count)
    gammaln = special.gammaln if xp is np else xp.gammaln
    shared = count * log_mean - gammaln(count + 1.0)
    if observation == "poisson":
        return shared - xp.exp(log_mean)
    # As the spread goes to zero the usual form subtracts two huge log-gammas, and its rounding
    # hides the boundary from the optimiser. Stirling's series does the subtraction exactly.
    alpha = spread**-2.0
    small = xp.minimum(alpha, 1e3)
    exact = gammaln(count + small) - gammaln(small) - count * xp.log(small)
    stirling = (
        (count + alpha - 0.5) * xp.log1p(count / alpha)
        - count
        - count / (12 * alpha * (count + alpha))
    )
    return (
        shared
        + xp.where(alpha < 1e3, exact, stirling)
        - (count + alpha) * xp.log1p(xp.exp(log_mean) / alpha)
    )


def simulate(
    observation: str, log_mean: np.ndarray, spread: Any, rng: np.random.Generator
) -> np.ndarray:
    """Draw counts. Past what a Poisson draw can hold, its noise no longer shows."""
    with np.errstate(over="ignore", invalid="ignore"):
        if observation == "lognormal":
            return np.exp(log_mean + spread * rng.standard_normal(log_mean.shape))
        mean = np.exp(log_mean)
        if observation == "negbin":
            alpha = np.broadcast_to(np.maximum(spread, 1e-8) ** -2.0, mean.shape)
            mean = mean * rng.gamma(alpha, 1 / alpha)
    return np.where(mean < 1e15, rng.poisson(np.where(mean < 1e15, mean, 0)), mean)
