"""Simulate paths of log abundance. Extinction is minus infinity, and is final."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from popzoo.models.viability.dynamics import Conditions, Form, remove_exactly, step

type Parameters = Mapping[str, np.ndarray]
type Schedule = Callable[[int, np.ndarray], Conditions]

# Far beyond any population, and far enough from overflow that means and quantiles exist.
_CEILING = 600.0


def advance(
    form: Form, p: Parameters, log_n: np.ndarray, now: Conditions, noise: np.ndarray | float
) -> np.ndarray:
    """Return next year's log abundance."""
    with np.errstate(all="ignore"):
        mean, sd = step(np, form, p, log_n, now, remove_exactly)
        after = np.minimum(mean + sd * noise, _CEILING)
    # Where individuals are counted one by one, less than one is none. NaN comes only from zero.
    return np.where(after >= (0.0 if form.demographic_noise else -np.inf), after, -np.inf)


def walk(
    form: Form,
    p: Parameters,
    log_n: np.ndarray,
    schedule: Schedule,
    steps: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield each later year's log abundance. Draws are the last axis; others share their noise."""
    for i in range(steps):
        log_n = advance(form, p, log_n, schedule(i, log_n), rng.standard_normal(log_n.shape[-1:]))
        yield log_n
