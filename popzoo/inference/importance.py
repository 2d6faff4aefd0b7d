"""Draw parameters around their mode, corrected by importance resampling.

A single Gaussian at the mode is too confident about anything that depends on a variance. So the
proposal is a Student-t, refitted to its own weighted draws, and the weights are Pareto-smoothed
(Vehtari, Simpson, Gelman, Yao and Gabry 2024), whose shape k says how far to trust the result.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from popzoo.inference import progress
from popzoo.inference.findings import Finding

if TYPE_CHECKING:
    from popzoo.inference.objective import Objective

_DEGREES = 5.0
_PILOTS = 2
_MAX_ROUNDS = 4
_ENOUGH = 400


def resample(
    objective: Objective,
    mode: np.ndarray,
    covariance: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, dict[str, float], list[Finding]]:
    """Return draws of the unconstrained parameters, with measures and findings on their quality."""
    # Heavy tails in many dimensions at once would waste most proposals.
    degrees = max(_DEGREES, float(mode.size))
    size = max(draws, 2000)
    centre, shape = mode, covariance
    with progress.task("Integrating over the parameters") as report:
        for _ in range(_PILOTS):
            points, log_ratios = _propose(objective, centre, shape, degrees, size // 4, rng)
            centre, shape = _refit(points, smooth(log_ratios)[0], centre, shape)
        points, log_ratios = points[:0], log_ratios[:0]
        for _ in range(_MAX_ROUNDS):
            more, more_ratios = _propose(objective, centre, shape, degrees, size, rng)
            points, log_ratios = (
                np.vstack([points, more]),
                np.concatenate([log_ratios, more_ratios]),
            )
            report(len(points))
            weights, k = smooth(log_ratios)
            effective = 1 / np.sum(weights**2)
            if effective > 2 * _ENOUGH and k < 0.7:
                break
    # Systematic resampling adds the least noise.
    chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(draws)) / draws)
    thetas = points[rng.permutation(np.minimum(chosen, len(points) - 1))]

    findings = []
    if k > 0.7 or effective < _ENOUGH:
        findings.append(
            Finding(
                "approximation",
                f"The posterior is too far from the Laplace approximation (Pareto k {k:.2f}, "
                f"{effective:.0f} effective draws; the limits are 0.7 and {_ENOUGH}).",
                "Use method='nuts'.",
                failure=True,
            )
        )
    return thetas, {"Pareto k": k, "effective draws": float(effective)}, findings


def smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Return normalised, Pareto-smoothed weights and the shape k of their tail."""
    from arviz_stats.base import array_stats

    usable = np.isfinite(log_ratios)
    weights = np.zeros(log_ratios.size)
    if usable.sum() < 30:
        weights[usable] = 1 / max(1, usable.sum())
        return weights, np.inf
    if np.ptp(np.sort(log_ratios[usable])[-30:]) < 1e-9:  # no tail to fit
        weights[usable] = special.softmax(log_ratios[usable])
        return weights, 0.0
    # psislw is written for LOO: it negates what it is given.
    with np.errstate(all="ignore"):
        log_weights, k = array_stats.psislw(-log_ratios[usable])
    weights[usable] = special.softmax(log_weights)
    return weights, float(k) if np.isfinite(k) else np.inf


def _propose(
    objective: Objective,
    centre: np.ndarray,
    shape: np.ndarray,
    degrees: float,
    n: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    p = centre.size
    uniform = stats.qmc.Halton(p + 1, rng=rng).random(n).clip(1e-12, 1 - 1e-12)
    z = special.ndtri(uniform[:, 1:]) / np.sqrt(special.chdtri(degrees, uniform[:, :1]) / degrees)
    points = centre + z @ np.linalg.cholesky(shape).T
    log_proposal = -(degrees + p) / 2 * np.log1p(np.sum(z**2, axis=1) / degrees)
    return points, objective.values(points) - log_proposal


def _refit(
    points: np.ndarray, weights: np.ndarray, centre: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the proposal to the weighted draws, as far as their effective number warrants."""
    if not weights.any():
        return centre, shape
    effective = 1 / np.sum(weights**2)
    mean = weights @ points
    spread = (points - mean).T * weights @ (points - mean)
    trust = effective / (effective + 3 * centre.size)
    return trust * mean + (1 - trust) * centre, trust * spread + (1 - trust) * shape
