"""Densities of counts with their own year's state integrated out.

Every year has a state of its own, so leaving a count out moves that state a long way, and LOO on
the conditional likelihood fails. Integrating it out by quadrature makes the same LOO reliable.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import special

from popzoo.models.viability import counts
from popzoo.models.viability.dynamics import (
    Conditions,
    log_normal_density,
    remove_exactly,
    remove_guarded,
    step,
)

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA

type LogDensity = Callable[[np.ndarray], np.ndarray]

_NODES, _WEIGHTS = special.roots_hermitenorm(7)


def given_neighbours(spec: PVA, draws: xr.Dataset) -> np.ndarray:
    """Return each count's log-density given the states of the years before and after."""
    form, series = spec._form, spec._series
    p = {name: draws[name].values for name in spec.priors}
    log_n = np.c_[np.log(p["initial_abundance"]), draws["log_abundance"].values]
    first_prior = spec.priors["initial_abundance"]._function("logp", 1)

    def one_year(t: int) -> np.ndarray:
        arrival = (
            step(np, form, p, log_n[:, t - 1], spec._conditions(p, t - 1), remove_guarded)
            if t
            else None
        )
        leaving = spec._conditions(p, t) if t + 1 < series.year.size else None

        def state(x: np.ndarray) -> np.ndarray:
            density = log_normal_density(np, x, *arrival) if arrival else first_prior(np.exp(x)) + x
            if leaving is None:
                return density
            return density + log_normal_density(
                np, log_n[:, t + 1], *step(np, form, p, x, leaving, remove_guarded)
            )

        count = count_density(spec, p, t)
        return log_integral(lambda x: state(x) + count(x), log_n[:, t]) - log_integral(
            state, log_n[:, t]
        )

    return np.column_stack([one_year(t) for t in series.seen])


def given_last_year(
    spec: PVA, p: dict[str, np.ndarray], log_n: np.ndarray, now: Conditions, t: int
) -> np.ndarray:
    """Return the log-density of the count at position `t`, given the state a year earlier."""
    value = spec._series.count[t]
    with np.errstate(all="ignore"):
        mean, sd = step(np, spec._form, p, log_n, now, remove_exactly)
    alive = mean > -200
    mean, sd = np.where(alive, mean, 0), np.where(alive, sd, 1)
    count = count_density(spec, p, t)
    start = (
        np.log(p.get("index_factor", spec._typical_factor) * value) + 0 * mean if value else mean
    )
    density = log_integral(lambda x: log_normal_density(np, x, mean, sd) + count(x), start, steps=8)
    return np.where(alive, density, -np.inf if value else 0.0)


def count_density(spec: PVA, p: dict[str, np.ndarray], t: int) -> LogDensity:
    """Return the log-density of the count at position `t`, as a function of log abundance."""
    form, series = spec._form, spec._series
    spread = counts.spread(np, form, p, series.log_error[t])
    log_factor = np.log(p.get("index_factor", spec._typical_factor))
    return lambda x: counts.log_density(
        np, form.observation, series.count[t], x - log_factor, spread
    )


def log_integral(f: LogDensity, start: np.ndarray, steps: int = 3) -> np.ndarray:
    """Integrate ``exp(f)`` for each element, by Gauss-Hermite quadrature around its mode."""
    x, h = start, 1e-3
    with np.errstate(all="ignore"):
        for _ in range(steps):
            below, here, above = f(x - h), f(x), f(x + h)
            usable = np.isfinite(below + above)
            curvature = np.where(usable, np.maximum((2 * here - below - above) / h**2, 0.25), 100)
            x = x + np.where(usable, np.clip((above - below) / (2 * h * curvature), -1, 1), 0)
        sd = curvature**-0.5
        terms = np.array(
            [
                f(x + sd * node) + node**2 / 2 + np.log(w)
                for node, w in zip(_NODES, _WEIGHTS, strict=True)
            ]
        )
        peak = terms.max(axis=0)
        return peak + np.log(np.exp(terms - peak).sum(axis=0) * sd)
