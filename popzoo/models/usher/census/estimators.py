"""Estimators of the probability that a surviving tree moves up a class, and their robustness.

Each is a function of one class's survivors. It returns the estimate, each tree's influence on it
and the gross-error sensitivity: the largest influence that any one tree could have.
"""

from typing import NamedTuple

import numpy as np

ESTIMATORS = ("rectified", "trimmed", "increment", "increment_trimmed", "increment_median")


class Estimate(NamedTuple):
    """One class's estimate. Its asymptotic variance is the mean squared influence."""

    value: float
    influence: np.ndarray
    sensitivity: float


def estimate(estimator: str, jump: np.ndarray, increment: np.ndarray, trim: float) -> Estimate:
    """Apply an estimator to the classes crossed, and to the increments in class widths."""
    if estimator == "rectified":
        return _proportion(jump > 0, np.ones(len(jump), bool))
    if estimator == "trimmed":
        return _proportion(jump > 0, (jump == 0) | (jump == 1))
    if not increment.size:
        return Estimate(np.nan, increment, np.nan)
    if estimator == "increment":
        return Estimate(increment.mean(), increment - increment.mean(), np.inf)
    return _median(increment) if estimator == "increment_median" else _trimmed_mean(increment, trim)


def _proportion(moved: np.ndarray, kept: np.ndarray) -> Estimate:
    if not kept.any():
        return Estimate(np.nan, np.full(len(kept), np.nan), np.nan)
    value, share = moved[kept].mean(), kept.mean()
    return Estimate(value, kept * (moved - value) / share, max(value, 1 - value) / share)


def _trimmed_mean(increment: np.ndarray, trim: float) -> Estimate:
    ordered = np.sort(increment)
    cut = int(trim * len(ordered))
    middle = ordered[cut : len(ordered) - cut]
    winsorised = np.clip(increment, middle[0], middle[-1])
    influence = (winsorised - winsorised.mean()) * len(ordered) / len(middle)
    return Estimate(middle.mean(), influence, np.abs(influence).max() if cut else np.inf)


def _median(increment: np.ndarray) -> Estimate:
    """Return the median, whose influence is its side over twice the density there."""
    value = float(np.median(increment))
    # A difference of quantiles (Siddiqui) copes with the ties that a tape's graduations make,
    # where a kernel density does not. The bandwidth is Bofinger's.
    width = min(0.648 * len(increment) ** -0.2, 0.5)
    low, high = np.quantile(increment, [0.5 - width, 0.5 + width])
    sensitivity = (high - low) / (4 * width)
    return Estimate(value, np.where(increment > value, sensitivity, -sensitivity), sensitivity)
