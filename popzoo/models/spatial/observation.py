"""The observations' log density and its first three derivatives in the predictor, in NumPy.

This restates the PyMC model for speed, and a test holds the two equal. Every function takes
complex parameters too, whose imaginary parts then carry exact derivatives.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import digamma, expit, gammaln, log1p

from popzoo.models.spatial import season as seasons

FAMILIES: dict[str, tuple[str, ...]] = {
    "poisson": (),
    "negbin": ("theta1", "theta2"),
    "bernoulli": (),
}
TINY = 1e-30  # the imaginary step

type Jet = tuple[Any, Any, Any, Any]  # a value and its first three derivatives


class Observations:
    """The responses, and their distribution given the predictor. `day` counts from 0."""

    def __init__(self, response: np.ndarray, family: str, season: str | None, day: np.ndarray):
        self.response, self.family, self.season, self.day = response, family, season, day
        self.parameters = FAMILIES[family] + seasons.PARAMETERS[season]
        self._constant = -gammaln(response + 1)
        self._total = self._constant.sum()

    def share(self, params: Mapping[str, Any]) -> Any:
        """Return each row's seasonal multiplier."""
        return seasons.curve(self.season, params)[..., self.day] if self.season else 1.0

    def jet(self, eta: np.ndarray, params: Mapping[str, Any], share: Any = None) -> Jet:
        """Return each row's log density, with every constant, and its derivatives."""
        y, share = self.response, self.share(params) if share is None else share
        if self.family == "bernoulli":
            return _thinned_bernoulli(y, eta, share) if self.season else _bernoulli(y, eta)
        eta = eta + np.log(share)
        if self.family == "poisson":
            mean = np.exp(eta)
            return y * eta - mean + self._constant, y - mean, -mean, -mean
        value, *derivatives = _negative_binomial(y, eta, params["theta1"], params["theta2"])
        return (value + self._constant, *derivatives)  # type: ignore[return-value]

    def log_density(self, eta: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        """Return the first entry of `jet`, without the negative binomial's dear derivatives."""
        if self.family != "negbin":
            return self.jet(eta, params)[0]
        y, mean = self.response, self.mean(eta, params)
        excess = np.maximum(params["theta1"] + params["theta2"] * mean, 1e-7 * mean)
        size = mean / excess
        ways = gammaln(y + size) - gammaln(size) + self._constant
        return ways + y * np.log(excess) - (size + y) * np.log1p(excess)

    def score(self, eta: np.ndarray, params: Mapping[str, Any]) -> tuple[float, np.ndarray, dict]:
        """Return the summed log density, and its gradient in the predictor and in `parameters`.

        A sampler needs no higher derivative, and this is several times faster than `jet`.
        """
        y, share, slopes = self.response, 1.0, {}
        if self.season:
            names = seasons.PARAMETERS[self.season]
            nudges = TINY * 1j * np.eye(len(names))[:, :, None]
            curves = seasons.curve(
                self.season, {n: params[n] + nudge for n, nudge in zip(names, nudges, strict=True)}
            )
            share = curves[0].real[self.day]
        if self.family == "bernoulli":
            absent = expit(-eta)
            mean = share * expit(eta)
            chance = np.where(y > 0, mean, 1 - share + share * absent)
            value, by_share = np.log(chance).sum(), np.where(y > 0, 1, -mean / chance)
            by_eta = by_share * absent
        elif self.family == "poisson":
            eta = eta + np.log(share) if self.season else eta
            mean = np.exp(eta)
            value, by_share = y @ eta - mean.sum() + self._total, y - mean
            by_eta = by_share
        else:
            mean = share * np.exp(eta)
            excess = params["theta1"] + params["theta2"] * mean
            size, log = mean / excess, np.log1p(excess)
            ways = gammaln(y + size) - gammaln(size)
            value = ways.sum() + y @ np.log(excess) - (size + y) @ log + self._total
            by_size = size * (digamma(y + size) - digamma(size) - log)
            by_excess = ((y - mean) / (1 + excess) - by_size) / excess
            by_eta = by_share = by_size + by_excess * params["theta2"] * mean
            slopes = {"theta1": by_excess.sum(), "theta2": by_excess @ mean}
        if self.season:
            by_day = np.bincount(self.day, by_share, curves.shape[1]) / curves[0].real
            slopes |= zip(names, curves.imag @ by_day / TINY, strict=True)
        return value, by_eta, slopes

    def sensitivities(self, eta: np.ndarray, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Return the derivative of the jet's first three entries in each of `parameters`."""

        def nudged(name: str) -> dict[str, Any]:
            return {**params, name: params[name] + TINY * 1j}

        def slope(jet: Jet) -> np.ndarray:
            return np.stack(jet[:3]).imag / TINY

        found = {name: slope(self.jet(eta, nudged(name))) for name in FAMILIES[self.family]}
        if self.season:
            by_share = slope(self.jet(eta, params, self.share(params) + TINY * 1j))
            for name in seasons.PARAMETERS[self.season]:
                found[name] = by_share * self.share(nudged(name)).imag / TINY
        return found

    def mean(self, eta: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        """Return the expected response."""
        return inverse_link(self.family, eta) * self.share(params)

    def draw(
        self, eta: np.ndarray, params: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate responses."""
        mean = self.mean(eta, params)
        if self.family == "bernoulli":
            return (rng.random(mean.shape) < mean).astype(np.int64)
        if self.family == "negbin":
            excess = np.maximum(params["theta1"] + params["theta2"] * mean, 1e-12)
            mean = rng.gamma(mean / excess, excess)
        return rng.poisson(np.minimum(mean, 1e15))  # NumPy refuses a larger mean


def inverse_link(family: str, eta: np.ndarray) -> np.ndarray:
    """Turn a predictor into an expected count or a probability."""
    return expit(eta) if family == "bernoulli" else np.exp(np.minimum(eta, 300.0))


def _bernoulli(y: Any, eta: np.ndarray) -> Jet:
    p = expit(eta)
    variance = p * (1 - p)
    softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
    return y * eta - softplus, y - p, -variance, variance * (2 * p - 1)


def _thinned_bernoulli(y: np.ndarray, eta: np.ndarray, share: np.ndarray) -> Jet:
    """1 - share * expit(eta) is (1 + (1 - share) e^eta) / (1 + e^eta)."""
    odds = (1 - y) * (1 - share) * np.exp(np.minimum(eta, 300.0))
    p = odds / (1 + odds)
    missed = (log1p(odds) + y * np.log(share), p, p * (1 - p), p * (1 - p) * (1 - 2 * p))
    return _add(_bernoulli(y, eta), missed)


def _negative_binomial(y: np.ndarray, eta: np.ndarray, theta1: Any, theta2: Any) -> Jet:
    """Write the density so that it tends to Poisson's without loss of digits."""
    mean = np.exp(eta)
    rising = theta2 * mean
    excess = theta1 + rising  # variance over mean, less 1
    size = mean / excess
    q, p = rising / excess, rising / (1 + excess)
    log_size = (None, 1 - q, -q * (1 - q), -q * (1 - q) * (1 - 2 * q))
    log_ratio = (log1p(excess), p, p * (1 - p), p * (1 - p) * (1 - 2 * p))
    a, b = _compose((size + y, size, size, size), log_size), log_ratio
    product = (
        y * eta - a[0] * b[0],
        y - a[1] * b[0] - a[0] * b[1],
        -a[2] * b[0] - 2 * a[1] * b[1] - a[0] * b[2],
        -a[3] * b[0] - 3 * (a[2] * b[1] + a[1] * b[2]) - a[0] * b[3],
    )
    return _add(product, _compose(_rising_factorial(y, size), log_size))


def _rising_factorial(y: np.ndarray, size: np.ndarray, exact: int = 8) -> Jet:
    """Return the sum of log(1 + k / size) for k below y, with derivatives in log size.

    The first terms are added one by one, and Stirling's series gives the rest.
    """
    total = np.zeros((4, *size.shape), size.dtype)
    rows = np.flatnonzero(y > 1)
    if not len(rows):
        return tuple(total)  # type: ignore[return-value]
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
    return tuple(total)  # type: ignore[return-value]


def _stirling(k: Any, size: np.ndarray) -> np.ndarray:
    """Return log gamma(size + k) - k log(size), up to terms that are free of k."""
    log, inverse = log1p(k / size), 1 / (size + k)
    p = k * inverse
    q, lead = 1 - p, size * log
    jet = np.stack(
        [
            lead + (k - 0.5) * log - k,
            lead - k + p / 2,
            lead - k * q - p * q / 2,
            lead - k * q * (1 + p) + p * q * (q - p) / 2,
        ]
    )
    for power, weight in ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680)):
        term, m = weight * inverse**power, power * q
        jet += term * np.stack(
            [np.ones_like(m), -m, m * (m - p), m * (p * (q - p) + m * (3 * p - m))]
        )
    return jet


def _compose(outer: Jet, inner: Jet) -> Jet:
    (f, f1, f2, f3), (_, g1, g2, g3) = outer, inner
    return f, f1 * g1, f2 * g1**2 + f1 * g2, f3 * g1**3 + 3 * f2 * g1 * g2 + f1 * g3


def _add(a: Jet, b: Jet) -> Jet:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]
