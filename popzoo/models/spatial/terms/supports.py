"""The values that each parameter can take."""

import numpy as np

from popzoo.inference.errors import ModelError
from popzoo.inference.params import Value, as_array
from popzoo.inference.priors import POSITIVE, REAL, UNIT, Support


def support(name: str) -> Support:
    """Return the lowest and highest value of a parameter that is not the likelihood's."""
    if name in ("rho", "season_floor"):
        return UNIT
    positive = ("sigma", "season", "kappa", "range")
    return POSITIVE if name.startswith(positive) else REAL


def within_support(
    name: str, value: Value, limits: Support, terms: list[str] | None = None
) -> np.ndarray:
    """Return a user's value as an array, or say what is wrong with it."""
    array, (low, high) = as_array(name, value, terms), limits
    is_open = (low, high) != UNIT and not name.startswith(("sigma", "theta"))
    if not np.all((array >= low) & (array <= high)) or (is_open and np.isin(array, limits).any()):
        raise ModelError(f"{name} must lie between {low:g} and {high:g}, not {array}.")
    return array
