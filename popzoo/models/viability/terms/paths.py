"""Simulate paths of log abundance. Extinction is minus infinity, and only a release ends it.

Draws are the last axis of every array, and sites the one before. Any others share their noise.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from popzoo.models.viability.terms.dynamics import (
    Conditions,
    Form,
    State,
    Step,
    drift_spread,
    outcome,
    remove_exactly,
    step,
)

type Parameters = Mapping[str, np.ndarray]
type Schedule = Callable[[int, np.ndarray], Conditions]

# Far beyond any population, and far enough from overflow that means and quantiles exist.
_CEILING = 600.0


def first_state(
    form: Form, p: Parameters, log_n: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> State:
    """Give the first year's log abundance a drift, or new effects to sites with these `weights`."""
    if form.parts == "site":
        own = p["sigma_sites"] * rng.standard_normal(log_n.shape)
        return State(log_n, own - weights @ own + p["site_fading"] * log_n if form.fading else own)
    if form.growth == "flexible":
        return State(log_n, drift_spread(np, p) * rng.standard_normal(log_n.shape))
    return State(log_n)


def expect(
    form: Form, p: Parameters, state: State, now: Conditions, rng: np.random.Generator
) -> Step:
    """Take the step of a future year, in which sites share a new good or bad year."""
    if form.parts == "site":
        shared = p["sigma_shared"] * rng.standard_normal(np.shape(state.log_n)[-1])
        now = now._replace(effect=now.effect + shared)
    with np.errstate(all="ignore"):
        return step(np, form, p, state, now, remove_exactly)


def advance(
    form: Form,
    p: Parameters,
    state: State,
    now: Conditions,
    rng: np.random.Generator,
    floor: float = 0.0,
) -> State:
    """Return next year's state. A population under `floor` has died out."""
    shape = np.shape(state.log_n)[-2:]
    noise = rng.standard_normal((1 + (form.growth == "flexible"), *shape))
    with np.errstate(all="ignore"):
        log_n, drift = outcome(np, form, p, expect(form, p, state, now, rng), list(noise))
        # Where individuals are counted one by one, less than one is none.
        lowest = np.log(max(floor, float(form.demographic_noise)))
    # NaN comes only from zero.
    return State(np.where(log_n >= lowest, np.minimum(log_n, _CEILING), -np.inf), drift)


def walk(
    form: Form,
    p: Parameters,
    state: State,
    schedule: Schedule,
    steps: int,
    rng: np.random.Generator,
    floor: float = 0.0,
) -> Iterator[State]:
    """Yield each later year's state."""
    for i in range(steps):
        state = advance(form, p, state, schedule(i, np.asarray(state.log_n)), rng, floor)
        yield state
