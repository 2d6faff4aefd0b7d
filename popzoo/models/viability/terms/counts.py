"""How a count arises from the population: its density and its simulator.

A ``censored`` index is lognormal, and is written as zero when it falls under a `limit`. A
``rounded`` count is lognormal too, and is written as the nearest whole number.
"""

from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np
from scipy import special

from popzoo.core import densities
from popzoo.core.densities import Array
from popzoo.models.viability.terms.dynamics import CONTINUOUS, Form

OBSERVATIONS = ("negbin", "poisson", "rounded", *CONTINUOUS)
_WHOLE = ("negbin", "poisson")
LEAST_SPREAD = 1e-8  # a smaller one does not show in a count
NO_LONGER_ROUNDED = 1e5  # a count this large is as good as continuous


def spread(xp: ModuleType, form: Form, p: Mapping[str, Array], log_error: Array) -> Array:
    """Return the coefficient of variation beyond Poisson's, or for estimates the log-scale sd."""
    if form.observation == "poisson":
        return 0.0
    if form.observation == "negbin":
        return p["cv_observation"]
    if form.observation == "rounded":
        return xp.sqrt(xp.log1p(p["cv_observation"] ** 2) + log_error**2)
    return log_error if form.known_error else xp.sqrt(xp.log1p(p["cv_observation"] ** 2))


def log_density(
    xp: ModuleType,
    observation: str,
    count: Array,
    log_mean: Array,
    spread: Array,
    limit: Array = 1.0,
) -> Array:
    """Return the log-density of counts, with every constant."""
    if observation in _WHOLE:
        return _negative_binomial(xp, count * 1.0, spread)(log_mean)
    log_count = xp.log(xp.where(count > 0, count, limit))
    density = densities.normal(xp, log_count, log_mean, spread) - log_count
    if observation == "lognormal":
        return density
    if observation == "rounded":
        between = _log_between(xp, count, *_edges(xp, count, log_mean, spread))
        return xp.where(count < NO_LONGER_ROUNDED, between, density)
    return xp.where(count > 0, density, _log_normal_cdf(xp, (log_count - log_mean) / spread))


def density_of(
    observation: str, count: Array, spread: Array, limit: Array
) -> Callable[[np.ndarray], np.ndarray]:
    """Return `log_density` as a function of the log mean, for many calls."""
    if observation in _WHOLE:
        density = _negative_binomial(np, count, spread)
        return lambda x: np.asarray(density(x))
    return lambda x: np.asarray(log_density(np, observation, count, x, spread, limit))


def slopes(
    observation: str, count: np.ndarray, log_mean: np.ndarray, spread: Array, limit: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first derivative of `log_density` in the log mean, and minus the second."""
    if observation == "rounded":
        return _rounded_slopes(count, log_mean, spread)
    if observation not in CONTINUOUS:
        mean = np.exp(log_mean)
        inflation = 1 + mean * spread**2
        return (count - mean) / inflation, mean * (1 + count * spread**2) / inflation**2
    z = (np.log(np.where(count > 0, count, limit)) - log_mean) / spread
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    first = np.where(count > 0, z, -hazard)
    return first / spread, np.where(count > 0, 1, hazard * (z + hazard)) / spread**2


def simulate(
    observation: str,
    log_mean: np.ndarray,
    spread: Array,
    rng: np.random.Generator,
    limit: Array = 0.0,
) -> np.ndarray:
    """Draw counts, as floats."""
    with np.errstate(over="ignore", invalid="ignore"):
        if observation in ("rounded", *CONTINUOUS):
            values = np.exp(log_mean + spread * rng.standard_normal(log_mean.shape))
            values = values.round() if observation == "rounded" else values
            return np.where(values < limit, 0, values) if observation == "censored" else values
        mean = np.exp(log_mean)
    size = np.maximum(spread, LEAST_SPREAD) ** -2.0 if observation == "negbin" else None
    return densities.draw_counts(rng, mean, size)


def _negative_binomial(xp: ModuleType, count: Array, spread: Array) -> Callable[[Array], Array]:
    """Return the log-density in its saddle-point form. The usual one loses a count of millions."""
    size, seen = xp.maximum(spread, LEAST_SPREAD) ** -2.0, xp.minimum(count, 1)
    some, total = xp.maximum(count, 1), count + size
    rest = _stirling_error(xp, some + size) - _stirling_error(xp, some) - _stirling_error(xp, size)
    rest = seen * (rest - xp.log(2 * np.pi * some * total / size) / 2)

    def density(log_mean: Array) -> Array:
        mean = xp.exp(log_mean)
        excess = (mean - count) / total
        short = -seen * excess * size / (mean + (1 - seen))
        return rest - count * xp.log1p(short) - size * xp.log1p(excess)

    return density


def _stirling_error(xp: ModuleType, z: Array) -> Array:
    """Return what Stirling's formula lacks of log Gamma(z)."""
    exact = densities.log_gamma(xp, z) - (z - 0.5) * xp.log(z) + z - np.log(2 * np.pi) / 2
    return xp.where(z < 100, exact, (1 / 12 - z**-2.0 / 360) / z)


def _edges(xp: ModuleType, count: Array, log_mean: Array, spread: Array) -> tuple[Array, Array]:
    """Return the normal scores between which a value is rounded to `count`."""
    count = xp.minimum(count, NO_LONGER_ROUNDED)
    low = xp.log(xp.maximum(count - 0.5, 0.25))  # a zero has no lower edge, and ignores this one
    return (low - log_mean) / spread, (xp.log(count + 0.5) - log_mean) / spread


def _log_between(xp: ModuleType, count: Array, low: Array, high: Array) -> Array:
    """Return the log-probability between `_edges`, from the tail in which it keeps its digits."""
    mirrored = (low > 0) & (count > 0)
    near = _log_normal_cdf(xp, xp.where(mirrored, -low, high))
    far = _log_normal_cdf(xp, xp.where(mirrored, -high, low))
    return near + xp.where(count > 0, xp.log(-xp.expm1(xp.minimum(far - near, -1e-100))), 0.0)


def _rounded_slopes(
    count: np.ndarray, log_mean: np.ndarray, spread: Array
) -> tuple[np.ndarray, np.ndarray]:
    low, high = _edges(np, count, log_mean, spread)
    scale = np.asarray(_log_between(np, count, low, high)) + np.log(2 * np.pi) / 2
    below, above = np.exp(-(low**2) / 2 - scale) * (count > 0), np.exp(-(high**2) / 2 - scale)
    first = below - above
    second = first**2 + high * above - low * below
    # Between edges that nearly meet, those differences lose their digits.
    width = high - low
    narrow = (count >= NO_LONGER_ROUNDED) | ((width < 0.01) & (count > 0))
    flatter = 1 - np.where(count < NO_LONGER_ROUNDED, width**2 / 12, 0)
    middle = (np.log(np.maximum(count**2 - 0.25, 0.25)) / 2 - log_mean) / spread
    first, second = np.where(narrow, middle * flatter, first), np.where(narrow, flatter, second)
    return first / spread, np.clip(second, 0, 1) / spread**2


def _log_normal_cdf(xp: ModuleType, z: Array) -> Array:
    if xp is np:
        return special.log_ndtr(z)
    # Each branch sees only its own side, so that neither gives the gradient a NaN.
    low, high = xp.minimum(z, -1.0), xp.maximum(z, -2.0)
    far = xp.log(xp.erfcx(-low / np.sqrt(2)) / 2) - low**2 / 2
    return xp.where(z < -1.5, far, xp.log1p(-xp.erfc(high / np.sqrt(2)) / 2))
