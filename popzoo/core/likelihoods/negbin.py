"""Negative binomial counts, written so that they tend to Poisson's without loss of digits."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, override

import numpy as np
from scipy.special import digamma, gammaln, log1p

from popzoo.core import densities
from popzoo.core.arrays import Parameters, Values
from popzoo.core.likelihoods.base import ByHand, Tails, count_mean, pymc
from popzoo.core.likelihoods.jets import Jet, compose
from popzoo.core.likelihoods.responses import LARGEST_MEAN, Responses
from popzoo.inference.priors import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class NegativeBinomial(ByHand):
    """Counts with the variance ``(1 + theta1) mu + theta2 mu^2``."""

    # They have a 5% chance of exceeding 5 and 2.
    priors = {
        "theta1": Prior("Exponential", lam=-np.log(0.05) / 5),
        "theta2": Prior("Exponential", lam=-np.log(0.05) / 2),
    }

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        mean = count_mean(eta)
        size = mean / (params["theta1"] + params["theta2"] * mean)
        return pymc().NegativeBinomial.dist(mu=mean, alpha=size)

    @override
    def start(self, rows: Responses) -> Parameters:
        return {"theta1": np.array(0.5), "theta2": np.array(0.1)}

    @override
    def log_density(self, rows: Responses, eta: np.ndarray, params: Parameters) -> np.ndarray:
        y = rows.response
        if np.any(params["theta1"]):
            return np.asarray(densities.negative_binomial(np, y, eta, _size(np.exp(eta), params)))
        # One size serves every row, which spares the log gammas.
        (counts, which), size = rows.distinct, 1 / np.maximum(params["theta2"], 1e-12)
        at_one = np.asarray(densities.negative_binomial(np, counts, 0.0, size))
        rest = (at_one + (counts + size) * np.log1p(1 / size))[..., which]
        return rest + y * eta - (y + size) * np.log1p(np.exp(eta) / size)

    @override
    def derivatives(self, rows: Responses, eta: np.ndarray, params: Parameters) -> Jet:
        if params["theta1"] == 0:
            value, *others = _constant_size(rows, eta, params["theta2"])
        else:
            value, *others = _any_size(rows.response, eta, params["theta1"], params["theta2"])
        return (value - rows.log_factorials, *others)

    @override
    def score(
        self, rows: Responses, eta: np.ndarray, params: Parameters
    ) -> tuple[float, np.ndarray, Values]:
        y, mean = rows.response, np.exp(eta)
        excess = params["theta1"] + params["theta2"] * mean
        size, log = mean / excess, np.log1p(excess)
        ways = gammaln(y + size) - gammaln(size) - rows.log_factorials
        value = ways.sum() + y @ np.log(excess) - (size + y) @ log
        by_size = size * (digamma(y + size) - digamma(size) - log)
        by_excess = ((y - mean) / (1 + excess) - by_size) / excess
        by_eta = by_size + by_excess * params["theta2"] * mean
        return value, by_eta, {"theta1": by_excess.sum(), "theta2": by_excess @ mean}

    @override
    def draw(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        mean = np.minimum(self.expected(eta, params), LARGEST_MEAN - 1)
        return densities.draw_counts(rng, mean, _size(mean, params))

    @override
    def tails(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> Tails:
        from scipy import stats

        y, mean = rows.response, self.expected(eta, params)
        excess = np.maximum(params["theta1"] + params["theta2"] * mean, 1e-8)
        law = stats.nbinom(mean / excess, 1 / (1 + excess))
        return law.cdf(y - 1), law.pmf(y), law.sf(y)


def _size(mean: np.ndarray, params: Parameters) -> np.ndarray:
    """Return the size, such that the variance is ``mean + mean**2 / size``."""
    return mean / np.maximum(params["theta1"] + params["theta2"] * mean, 1e-12)


def _constant_size(rows: Responses, eta: np.ndarray, theta2: np.ndarray) -> Jet:
    """Write the usual negative binomial, whose gamma functions depend on the count alone."""
    y, mean, ways = rows.response, np.exp(eta), _ways(rows, np.asarray(theta2).item())
    excess = theta2 * mean
    inverse = 1 / (1 + excess)
    second = -(1 + theta2 * y) * (mean * inverse) * inverse
    value = ways + y * eta - (y + 1 / theta2) * log1p(excess)
    return value, (y - mean) * inverse, second, second * (2 * inverse - 1)


@lru_cache(maxsize=8)  # the search for a mode asks again and again
def _ways(rows: Responses, theta2: complex) -> np.ndarray:
    counts, which = rows.distinct
    return _rising_factorial(counts, np.full(len(counts), 1 / np.asarray(theta2)))[0][which]


def _any_size(y: np.ndarray, eta: np.ndarray, theta1: np.ndarray, theta2: np.ndarray) -> Jet:
    mean = np.exp(eta)
    rising = theta2 * mean
    excess = theta1 + rising  # variance over mean, less 1
    size = mean / excess
    q, p = rising / excess, rising / (1 + excess)
    # Only its derivatives are read.
    log_size = (size, 1 - q, -q * (1 - q), -q * (1 - q) * (1 - 2 * q))
    log_ratio = (log1p(excess), p, p * (1 - p), p * (1 - p) * (1 - 2 * p))
    a, b = compose((size + y, size, size, size), log_size), log_ratio
    product = (
        y * eta - a[0] * b[0],
        y - a[1] * b[0] - a[0] * b[1],
        -a[2] * b[0] - 2 * a[1] * b[1] - a[0] * b[2],
        -a[3] * b[0] - 3 * (a[2] * b[1] + a[1] * b[2]) - a[0] * b[3],
    )
    return tuple(map(np.add, product, compose(_rising_factorial(y, size), log_size)))


def _rising_factorial(y: np.ndarray, size: np.ndarray, exact: int = 8) -> Jet:
    """Return the sum of log(1 + k / size) for k below y, with derivatives in log size.

    The first terms are added one by one, and Stirling's series gives the rest.
    """
    total = np.zeros((4, *size.shape), size.dtype)
    rows = np.flatnonzero(y > 1)
    if not len(rows):
        return tuple(total)
    y, size = y[rows], size[..., rows]
    part = np.zeros((4, *size.shape), size.dtype)
    for k in range(1, int(min(exact, y.max()))):
        ratio = k * (y > k) / size
        p = ratio / (1 + ratio)
        variance = p - p * p
        part += (log1p(ratio), -p, variance, variance * (2 * p - 1))
    if (large := np.flatnonzero(y > exact)).size:
        part[..., large] += _stirling(y[large], size[..., large])
        part[..., large] -= _stirling(exact, size[..., large])
    total[..., rows] = part
    return tuple(total)


def _stirling(k: np.ndarray | int, size: np.ndarray) -> np.ndarray:
    """Return log gamma(size + k) - k log(size), up to terms that are free of k."""
    log, inverse = log1p(k / size), 1 / (size + k)
    p = k * inverse
    q, lead = 1 - p, size * log
    total = np.stack(
        [
            lead + (k - 0.5) * log - k,
            lead - k + p / 2,
            lead - k * q - p * q / 2,
            lead - k * q * (1 + p) + p * q * (q - p) / 2,
        ]
    )
    for power, weight in ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680)):
        term, m = weight * inverse**power, power * q
        total += term * np.stack(
            [np.ones_like(m), -m, m * (m - p), m * (p * (q - p) + m * (3 * p - m))]
        )
    return total
