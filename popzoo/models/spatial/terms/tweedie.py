"""The Tweedie distribution with a power between 1 and 2: a Poisson sum of gamma variables.

Its variance is ``dispersion * mean**power``. The log density is a part in which the mean appears,
plus the log of a series that is free of it (Dunn and Smyth 2005). The terms that matter form one
smooth peak, so where that is wide, every few terms stand for their neighbours as well.
"""

from types import ModuleType

import numpy as np
from scipy import special

from popzoo.core import densities
from popzoo.core.arrays import Scalar, Tensor

# A stride is at least an sd over 2.4, so these reach 8 sds each way, for an error under 1e-9.
_TERMS, _BEFORE = np.arange(48.0), 20
_NARROW = 16  # up to here a peak still leans on the first term, and no term is skipped


def with_mean(
    xp: ModuleType, y: Tensor, log_mean: Tensor, dispersion: Tensor, power: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the two terms of the log density that hold the mean. Each is exponential in it."""
    rate = xp.exp((1 - power) * log_mean) / dispersion
    return y * rate / (1 - power), xp.exp((2 - power) * log_mean) / (dispersion * (power - 2))


def log_density(
    xp: ModuleType, y: Tensor, log_mean: Tensor, dispersion: Tensor, power: Tensor
) -> Tensor:
    """Return the log density, which at 0 is a log probability. `xp` is NumPy or PyTensor's."""
    positive = xp.where(y > 0, y, 1.0)
    j, stride, base, shape = _window(xp, positive, dispersion, power)
    terms = j * base[..., None] - _log_gammas(xp, j, xp.expand_dims(shape, -1))
    peak = xp.max(terms, axis=-1)
    series = peak + xp.log(xp.sum(xp.exp(terms - peak[..., None]), axis=-1) * stride / positive)
    return sum(with_mean(xp, y, log_mean, dispersion, power), xp.where(y > 0, series, 0.0))


def series(y: np.ndarray, dispersion: Scalar, power: Scalar, slopes: bool = True) -> np.ndarray:
    """Return each row's log series and, with `slopes`, its derivatives in the two parameters."""
    found, positive = np.zeros((3 if slopes else 1, len(y))), y > 0
    y = y[positive]
    j, stride, base, shape = _window(np, y, np.float64(dispersion), np.float64(power))
    if not (np.isfinite(j).all() and np.isfinite(base).all() and shape > 0):
        return found + np.nan
    # Most rows share their terms' numbers, and so their gamma functions.
    is_shared = j.max(initial=0) < j.size
    known = np.arange(1, j.max(initial=0) + 1) if is_shared else j
    at = j.astype(np.intp) - 1 if is_shared else ...
    terms = j * base[:, None] - np.asarray(_log_gammas(np, known, shape))[at]
    peak = terms.max(axis=1)
    terms = np.exp(np.maximum(terms - peak[:, None], -60))  # underflow is slow
    total = terms.sum(axis=1)
    found[0, positive] = peak + np.log(total * stride / y)
    if slopes:
        count = np.einsum("ij,ij->i", terms, j) / total
        digammas = np.einsum("ij,ij->i", terms, (known * special.digamma(known * shape))[at])
        by_shape = count * np.log(y / ((power - 1) * dispersion)) - digammas / total
        found[1, positive] = -count * (1 + shape) / dispersion
        found[2, positive] = (
            count * (1 / (2 - power) - shape / (power - 1)) - by_shape / (power - 1) ** 2
        )
    return found


def draw(
    rng: np.random.Generator, mean: np.ndarray, dispersion: Scalar, power: Scalar
) -> np.ndarray:
    """Simulate values."""
    rate, shape, scale = _compound(mean, dispersion, power)
    return rng.gamma(densities.draw_counts(rng, rate) * shape) * scale


def tails(
    y: np.ndarray, mean: np.ndarray, dispersion: float, power: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the probabilities of a smaller value, of the same one and of a larger one."""
    rate, shape, scale = _compound(mean, dispersion, power)
    zero, positive = np.exp(-rate), y > 0
    below, above = zero * positive, -np.expm1(-rate) * ~positive
    reach, log_rate = 9 * np.sqrt(rate), np.log(np.maximum(rate, 1e-300))
    stride = np.where(rate > 100, np.maximum(np.floor(reach * np.sqrt(power - 1) / 15), 1), 1)
    j, rows = np.maximum(np.floor(rate - reach), 1), np.flatnonzero(positive & (rate < 1e15))
    while len(rows):
        chance = stride[rows] * np.exp(densities.poisson(np, j[rows], log_rate[rows]))
        below[rows] += chance * special.gammainc(j[rows] * shape, y[rows] / scale[rows])
        above[rows] += chance * special.gammaincc(j[rows] * shape, y[rows] / scale[rows])
        j += stride
        rows = rows[j[rows] < rate[rows] + reach[rows] + 25]
    return below, zero * ~positive, above


def _compound(
    mean: np.ndarray, dispersion: Scalar, power: Scalar
) -> tuple[np.ndarray, Scalar, np.ndarray]:
    """Return the Poisson rate, and the gamma variables' shape and scale."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def _window(xp: ModuleType, y: Tensor, dispersion: Tensor, power: Tensor) -> tuple[Tensor, ...]:
    """Return the terms' numbers j, their stride, the log of what is raised to j, and the shape."""
    peak, shape = y ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    stride = xp.where(peak > _NARROW, xp.maximum(xp.floor(xp.sqrt(peak * (power - 1)) / 1.2), 1), 1)
    first = xp.maximum(xp.floor(peak) - _BEFORE * stride, 1)
    base = shape * xp.log(y / ((power - 1) * dispersion)) - xp.log(dispersion * (2 - power))
    return first[..., None] + stride[..., None] * _TERMS, stride, base, shape


def _log_gammas(xp: ModuleType, j: Tensor, shape: Tensor) -> Tensor:
    return densities.log_gamma(xp, j + 1) + densities.log_gamma(xp, j * shape)
