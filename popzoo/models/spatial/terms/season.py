"""Seasonal curves: the share of its peak at which a species is recorded on each day of the year."""

from types import ModuleType

import numpy as np

from popzoo.core.arrays import Parameters, Tensor

DAYS = np.arange(1.0, 367.0)
_BOTH_FLANKS = ("season_start", "season_length", "season_rise", "season_fall", "season_floor")
PARAMETERS: dict[str | None, tuple[str, ...]] = {
    None: (),
    "double_tanh": _BOTH_FLANKS,
    "double_logistic": _BOTH_FLANKS,
    "huisman": _BOTH_FLANKS[:3],
}


def curve(season: str, params: Parameters, xp: ModuleType = np) -> Tensor:
    """Return the curve on days 1 to 366, along the last axis. `xp` is NumPy or pytensor.tensor."""
    since_start = DAYS - params["season_start"]
    since_end = since_start - params["season_length"]
    rise = params["season_rise"]
    floor: Tensor | float
    if season == "huisman":
        shape, floor = _logistic(rise * since_start, xp) * _logistic(-rise * since_end, xp), 0.0
    else:
        # (1 + tanh x) / 2 is the logistic of 2 x, so these two differ only in their rates.
        pace, fall = 2.0 if season == "double_tanh" else 1.0, params["season_fall"]
        shape = _logistic(pace * rise * since_start, xp) - _logistic(pace * fall * since_end, xp)
        # With unequal rates the difference dips below zero in one tail.
        shape, floor = xp.maximum(shape, 1e-300), params["season_floor"]
    return floor + (1 - floor) * shape / xp.max(shape, axis=-1, keepdims=True)


def first_guess(day: np.ndarray, response: np.ndarray) -> dict[str, float]:
    """Read the season off the records' smoothed mean by day. `day` counts from 0."""
    kernel = np.exp(-0.5 * (np.subtract.outer(DAYS, DAYS) / 8) ** 2)
    visits = kernel @ np.bincount(day, minlength=len(DAYS))
    seen = visits > 0.05 * visits.max()
    mean = (kernel @ np.bincount(day, response, len(DAYS)))[seen] / visits[seen]
    high = DAYS[seen][mean >= (mean.min() + mean.max()) / 2]
    length = max(high[-1] - high[0], 10.0)
    return {
        "season_start": high[0],
        "season_length": length,
        "season_rise": 8 / length,
        "season_fall": 8 / length,
        "season_floor": float(np.clip(mean.min() / mean.max(), 0.02, 0.8)),
    }


def _logistic(x: Tensor, xp: ModuleType) -> Tensor:
    return 1 / (1 + xp.exp(-xp.clip(x, -300.0, 300.0)))
