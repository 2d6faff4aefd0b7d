"""Find the maximum of an objective, and its curvature there."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from popzoo.data import progress
from popzoo.inference.errors import ModelError
from popzoo.inference.findings import Finding

if TYPE_CHECKING:
    from popzoo.inference.methods.objective import Objective

_ITERATIONS = 400
_ROUNDS = 8
# Log-likelihood still to be gained. Small enough to carry a boundary estimate out to where its
# direction is plainly flat.
_TOLERANCE = 1e-8
# The most evaluations: so many, and so many more for each parameter. One whose gradient comes from
# differences of Laplace's method is far dearer, the more so where a variance has gone to zero.
_WORK, _NESTED_WORK = (2000, 200), (150, 30)

type _Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


class OutOfWork(ModelError):
    """The optimiser used up its evaluations, and stopped at `theta`, where it had `value`."""

    def __init__(self, theta: np.ndarray, value: float, evaluations: int) -> None:
        self.theta, self.value = theta, value
        self.finding = Finding(
            "gradient",
            f"The optimiser was still creeping after {evaluations:,} evaluations, as along a "
            "ridge that the data do not determine, so it stopped without standard errors.",
            "Simplify the model, or use method='nuts'.",
            failure=True,
        )
        super().__init__(str(self.finding))


def maximise(objective: Objective, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maximum, and minus the true Hessian there.

    BFGS with short, backtracked steps: SciPy's line search leaps to where a latent mode no longer
    exists, and it cannot be restarted from a true Hessian, which is what finishes the job here.
    The work is counted, not timed, so every machine raises `OutOfWork` at the same point.
    """
    theta = np.array(start, float)
    value, gradient = objective.value_and_gradient(theta)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise ModelError(
            "The optimiser cannot start: the likelihood or its gradient is not finite at the "
            "starting values. Look for a prior or a fixed parameter that rules out the data."
        )
    information = objective.information(theta)
    if information is None or not np.isfinite(information).all():
        information = (
            np.eye(theta.size) * np.abs(gradient).max()
            if objective.dear
            else curvature(objective, theta)
        )
    # Far from the maximum the curvature can be nil or of the wrong sign.
    inverse = _inverse(information, floor=1e-2)

    fixed, each = _NESTED_WORK if objective.marginal is None and objective.has_latent else _WORK
    used = 0

    def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal used
        if used == fixed + each * at.size:
            raise OutOfWork(theta, value, used)
        used += 1
        return objective.value_and_gradient(at)

    with progress.task("Optimising, step") as report:
        steps = 0
        for _ in range(_ROUNDS):
            before, radius = value, 1.0
            for _ in range(_ITERATIONS):
                direction = inverse @ gradient
                if direction @ gradient < _TOLERANCE:
                    break
                found = _line_search(evaluate, theta, value, gradient, direction, radius)
                if found is None:
                    break
                step, value, new_gradient = found
                inverse = _update(inverse, step, gradient - new_gradient)
                theta, gradient = theta + step, new_gradient
                radius = max(1.0, 2 * np.abs(step).max())
                steps += 1
                report(steps)
            information = curvature(objective, theta)
            inverse = _inverse(information, floor=1e-6)
            gain = gradient @ inverse @ gradient
            if gain < 100 * _TOLERANCE or (value - before < _TOLERANCE and steps):
                break
    return theta, information


def curvature(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return minus the Hessian, by central differences of the gradient."""
    # A gradient that is itself a difference needs a longer step.
    step = 2e-3 if objective.marginal is None and objective.has_latent else 1e-4
    shifts = step * np.eye(theta.size)
    values, gradients = objective.values_and_gradients(np.vstack([theta - shifts, theta + shifts]))
    below, above = np.split(np.where(np.isfinite(values)[:, None], gradients, np.nan), 2)
    with np.errstate(invalid="ignore"):
        matrix = (below - above) / (2 * step)
        return (matrix + matrix.T) / 2


def _inverse(information: np.ndarray, floor: float) -> np.ndarray:
    if not np.isfinite(information).all():
        return np.eye(len(information))
    values, vectors = np.linalg.eigh(information)
    return vectors / np.maximum(np.abs(values), floor) @ vectors.T


def _line_search(
    evaluate: _Evaluate,
    theta: np.ndarray,
    value: float,
    gradient: np.ndarray,
    direction: np.ndarray,
    radius: float,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    step = direction * min(1, radius / np.abs(direction).max())
    for _ in range(20):
        new_value, new_gradient = evaluate(theta + step)
        if new_value >= value + 1e-4 * step @ gradient and np.isfinite(new_gradient).all():
            return step, new_value, new_gradient
        step = step / 3
        if step @ gradient < _TOLERANCE / 100:
            break
    return None


def _update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    product = step @ change
    if product <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
        return 2 * inverse  # no curvature this way, so try longer steps
    left = np.eye(step.size) - np.outer(step, change) / product
    return left @ inverse @ left.T + np.outer(step, step) / product
