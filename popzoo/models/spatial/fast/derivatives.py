"""The observations' log density with its derivatives, up to the third in the predictor.

This restates the PyMC model for speed, and a test holds the two equal. Every function takes
complex parameters too, whose imaginary parts then carry exact derivatives.
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
from scipy.special import digamma, expit, gammaln, log1p

from popzoo.core.arrays import Parameters, Values
from popzoo.models.spatial.terms import season as seasons
from popzoo.models.spatial.terms import tweedie
from popzoo.models.spatial.terms.observation import FAMILIES, Observations

TINY = 1e-30  # the imaginary step

type Jet = tuple[np.ndarray, ...]  # a value and its first three derivatives


def jet(
    rows: Observations,
    eta: np.ndarray,
    params: Parameters,
    share: np.ndarray | complex | None = None,
) -> Jet:
    """Return each row's log density, with every constant, and its derivatives."""
    y, share = rows.response, rows.share(params) if share is None else share
    if rows.presence:
        return _thinned_binomial(rows, eta, share) if rows.season else _binomial(rows, eta)
    eta = eta + np.log(share)
    if rows.family == "tweedie":
        return _tweedie(rows, eta, params["dispersion"], params["power"])
    if rows.family == "poisson":
        mean = np.exp(eta)
        return y * eta - mean - rows.log_factorials, y - mean, -mean, -mean
    if params["theta1"] == 0:
        value, *derivatives = _constant_size(rows, eta, params["theta2"])
    else:
        value, *derivatives = _negative_binomial(y, eta, params["theta1"], params["theta2"])
    return (value - rows.log_factorials, *derivatives)


def score(
    rows: Observations, eta: np.ndarray, params: Parameters
) -> tuple[float, np.ndarray, Values]:
    """Return the summed log density, and its gradient in the predictor and in `parameters`.

    A sampler needs no higher derivative, and this is several times faster than `jet`.
    """
    y, share = rows.response, 1.0
    slopes: Values = {}
    if rows.season:
        names = seasons.PARAMETERS[rows.season]
        nudges = TINY * 1j * np.eye(len(names))[:, :, None]
        curves = seasons.curve(
            rows.season, {n: params[n] + nudge for n, nudge in zip(names, nudges, strict=True)}
        )
        share = curves[0].real[rows.day]
    if rows.presence:
        absent, misses = expit(-eta), rows.trials - y
        seen, missed = share * expit(eta), 1 - share + share * absent
        # A chance of 0 does no harm to a row that it did not befall.
        seen_or_one, missed = np.where(y > 0, seen, 1), np.where(misses > 0, missed, 1)
        value = y @ np.log(seen_or_one) + misses @ np.log(missed) - rows.log_factorial_sum
        by_share = y - misses * seen / missed
        by_eta = by_share * absent
    elif rows.family == "tweedie":
        eta, dispersion, power = eta + np.log(share), params["dispersion"], params["power"]
        first, second = tweedie.with_mean(np, y, eta, dispersion, power)
        series, by_dispersion, by_power = tweedie.series(y, dispersion, power).sum(axis=1)
        value = series + (both := first.sum() + second.sum())
        by_eta = by_share = (1 - power) * first + (2 - power) * second
        by_power += first @ (1 / (1 - power) - eta) + second @ (1 / (2 - power) - eta)
        slopes = {"dispersion": by_dispersion - both / dispersion, "power": by_power}
    elif rows.family == "poisson":
        eta = eta + np.log(share) if rows.season else eta
        mean = np.exp(eta)
        value, by_share = y @ eta - mean.sum() - rows.log_factorial_sum, y - mean
        by_eta = by_share
    else:
        mean = share * np.exp(eta)
        excess = params["theta1"] + params["theta2"] * mean
        size, log = mean / excess, np.log1p(excess)
        ways = gammaln(y + size) - gammaln(size)
        value = ways.sum() + y @ np.log(excess) - (size + y) @ log - rows.log_factorial_sum
        by_size = size * (digamma(y + size) - digamma(size) - log)
        by_excess = ((y - mean) / (1 + excess) - by_size) / excess
        by_eta = by_share = by_size + by_excess * params["theta2"] * mean
        slopes = {"theta1": by_excess.sum(), "theta2": by_excess @ mean}
    if rows.season:
        by_day = np.bincount(rows.day, by_share, curves.shape[1]) / curves[0].real
        slopes |= zip(names, curves.imag @ by_day / TINY, strict=True)
    return value, by_eta, slopes


def sensitivities(
    rows: Observations, eta: np.ndarray, params: Parameters, held: Collection[str] = ()
) -> Values:
    """Return the derivative of the jet's first three entries in each parameter not `held`."""

    def nudged(name: str) -> Values:
        return {**params, name: params[name] + TINY * 1j}

    def slope(nudged_jet: Jet) -> np.ndarray:
        return np.stack(nudged_jet[:3]).imag / TINY

    own = [name for name in FAMILIES[rows.family] if name not in held]
    found = {name: slope(jet(rows, eta, nudged(name))) for name in own}
    if rows.season:
        by_share = slope(jet(rows, eta, params, rows.share(params) + TINY * 1j))
        for name in seasons.PARAMETERS[rows.season]:
            if name not in held:
                found[name] = by_share * rows.share(nudged(name)).imag / TINY
    return found


def _binomial(rows: Observations, eta: np.ndarray) -> Jet:
    y, trials, p = rows.response, rows.trials, expit(eta)
    variance = trials * p * (1 - p)
    softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
    value = y * eta - trials * softplus - rows.log_factorials
    return value, y - trials * p, -variance, variance * (2 * p - 1)


def _thinned_binomial(rows: Observations, eta: np.ndarray, share: np.ndarray | complex) -> Jet:
    """1 - share * expit(eta) is (1 + (1 - share) e^eta) / (1 + e^eta)."""
    y, misses = rows.response, rows.trials - rows.response
    odds = (1 - share) * np.exp(np.minimum(eta, 300.0))
    p = odds / (1 + odds)
    variance = misses * p * (1 - p)
    missed = (
        misses * log1p(odds) + y * np.log(share),
        misses * p,
        variance,
        variance * (1 - 2 * p),
    )
    return _add(_binomial(rows, eta), missed)


def _tweedie(rows: Observations, eta: np.ndarray, dispersion: np.ndarray, power: np.ndarray) -> Jet:
    first, second = tweedie.with_mean(np, rows.response, eta, dispersion, power)
    series, *slopes = _series(rows, float(np.real(dispersion)), float(np.real(power)))
    if np.iscomplexobj(dispersion * power):
        series = series + 1j * (slopes[0] * np.imag(dispersion) + slopes[1] * np.imag(power))
    return (
        series + first + second,
        *((1 - power) ** k * first + (2 - power) ** k * second for k in (1, 2, 3)),
    )


@lru_cache(maxsize=8)  # once for each outer step, and never in the inner one
def _series(rows: Observations, dispersion: float, power: float) -> np.ndarray:
    return tweedie.series(rows.response, dispersion, power)


def _constant_size(rows: Observations, eta: np.ndarray, theta2: np.ndarray) -> Jet:
    """Write the usual negative binomial, whose gamma functions depend on the count alone."""
    y, mean, ways = rows.response, np.exp(eta), _ways(rows, np.asarray(theta2).item())
    excess = theta2 * mean
    inverse = 1 / (1 + excess)
    second = -(1 + theta2 * y) * (mean * inverse) * inverse
    value = ways + y * eta - (y + 1 / theta2) * log1p(excess)
    return value, (y - mean) * inverse, second, second * (2 * inverse - 1)


@lru_cache(maxsize=8)  # the search for a mode asks again and again
def _ways(rows: Observations, theta2: complex) -> np.ndarray:
    counts, which = rows.distinct
    return _rising_factorial(counts, np.full(len(counts), 1 / np.asarray(theta2)))[0][which]


def _negative_binomial(
    y: np.ndarray, eta: np.ndarray, theta1: np.ndarray, theta2: np.ndarray
) -> Jet:
    """Write the density so that it tends to Poisson's without loss of digits."""
    mean = np.exp(eta)
    rising = theta2 * mean
    excess = theta1 + rising  # variance over mean, less 1
    size = mean / excess
    q, p = rising / excess, rising / (1 + excess)
    # Only its derivatives are read.
    log_size = (size, 1 - q, -q * (1 - q), -q * (1 - q) * (1 - 2 * q))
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


def _compose(outer: Jet, inner: Jet) -> Jet:
    (f, f1, f2, f3), (_, g1, g2, g3) = outer, inner
    return f, f1 * g1, f2 * g1**2 + f1 * g2, f3 * g1**3 + 3 * f2 * g1 * g2 + f1 * g3


def _add(a: Jet, b: Jet) -> Jet:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]
