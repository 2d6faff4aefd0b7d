"""The log-densities and the draws that several families share, with every constant.

`xp` is NumPy or ``pytensor.tensor``, so that one formula serves the PyMC model and the answers.
"""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

type Array = np.ndarray | TensorVariable | float

_STIRLING = 1e3
_LARGEST_MEAN = 1e15  # NumPy refuses a larger one, and its noise no longer shows


def log_gamma(xp: ModuleType, x: Array) -> Array:
    """Return the log of the gamma function."""
    return special.gammaln(x) if xp is np else xp.gammaln(x)


def normal(xp: ModuleType, x: Array, mean: Array, sd: Array) -> Array:
    """Return the log of the normal density."""
    return -0.5 * ((x - mean) / sd) ** 2 - xp.log(sd) - 0.5 * np.log(2 * np.pi)


def poisson(xp: ModuleType, count: Array, log_mean: Array) -> Array:
    """Return the log-probability of Poisson counts."""
    return count * log_mean - log_gamma(xp, count + 1.0) - xp.exp(log_mean)


def negative_binomial(xp: ModuleType, count: Array, log_mean: Array, size: Array) -> Array:
    """Return the log-probability of counts whose variance is ``mean + mean**2 / size``."""
    # As the size grows the usual form subtracts two huge log-gammas, and its rounding hides the
    # boundary from the optimiser. Stirling's series does the subtraction exactly.
    small = xp.minimum(size, _STIRLING)
    exact = log_gamma(xp, count + small) - log_gamma(xp, small) - count * xp.log(small)
    stirling = (
        (count + size - 0.5) * xp.log1p(count / size) - count - count / (12 * size * (count + size))
    )
    return (
        count * log_mean
        - log_gamma(xp, count + 1.0)
        + xp.where(size < _STIRLING, exact, stirling)
        - (count + size) * xp.log1p(xp.exp(log_mean) / size)
    )


def draw_counts(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray | float | None = None
) -> np.ndarray:
    """Draw Poisson counts, or with `size` negative binomial ones, as floats."""
    if size is not None:
        size = np.broadcast_to(size, np.shape(mean))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            mean = np.where(mean > 0, mean * rng.gamma(size, 1 / size), mean)
    ordinary = mean < _LARGEST_MEAN
    return np.where(ordinary, rng.poisson(np.where(ordinary, mean, 0)), mean)
