"""Size classes, and the units of length and area."""

import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popzoo.inference.errors import ModelError

METRES = {"cm": 0.01, "mm": 0.001, "m": 1.0, "in": 0.0254}
HECTARES = {"ha": 1.0, "acre": 0.40468564224, "m2": 1e-4}
MAX_CLASSES = 500


def check_bounds(bounds: Iterable[float]) -> np.ndarray:
    """Return the classes' lower bounds, as integers where all are whole."""
    try:
        values = np.asarray(list(bounds), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    ordered = values.ndim == 1 and np.isfinite(values).all() and (np.diff(values) > 0).all()
    if not ordered or not 2 <= values.size <= MAX_CLASSES or values[0] < 0:
        raise ModelError(
            f"bounds must list the lower diameters of 2 to {MAX_CLASSES} classes in increasing "
            f"order, such as [10, 20, 30]; got {bounds!r}. The last class has no upper bound."
        )
    return values.astype(np.int64) if (values % 1 == 0).all() else values


def by_class(name: str, value: object, bounds: np.ndarray, absent: float | None = None) -> Any:
    """Put values that are labelled by class in the order of `bounds`. Others stay as they are.

    A class that is left out takes `absent`, if that is given.
    """
    if not isinstance(value, Mapping | pd.Series):
        return value
    if isinstance(value, pd.Series) and value.index.name is None:
        counted = value.index.dtype.kind == "i" and set(value.index) == set(range(len(value)))
        if counted and not set(value.index) <= set(bounds.tolist()):  # pandas's own row numbers
            return value
    found = {}
    for label, item in value.items():
        lower = label.left if isinstance(label, pd.Interval) else label
        number = re.match(r"(?:\w+\[)?\s*(\d*\.?\d+)", str(lower))  # 10, "10-20", "stay[10]"
        places = np.flatnonzero(np.isclose(bounds, float(number[1]) if number else np.nan))
        if not places.size or places[0] in found:
            raise ModelError(
                f"{name} has an entry {label!r}. Its labels must be the classes' lower bounds, "
                f"each once: {', '.join(f'{b:g}' for b in bounds)}."
            )
        found[places[0]] = item
    if absent is None and (lacking := [b for i, b in enumerate(bounds) if i not in found]):
        raise ModelError(f"{name} needs {name}[{lacking[0]:g}] too.")
    return [found.get(i, absent) for i in range(len(bounds))]


def check_positive(what: str, value: object) -> float:
    """Return a finite number above zero, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ModelError(f"{what} must be a number above 0, not {value!r}.")
    return float(value)


def class_of(diameter: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return each diameter's class, or -1 below the first. A class includes its lower bound."""
    index = np.full(len(diameter), -1, np.int16)
    for bound in bounds:  # faster than a binary search, for the few classes in use
        index += reaches(diameter, bound)
    return index


def reaches(diameter: np.ndarray, bound: float) -> np.ndarray:
    """Return whether each diameter is at least the bound. A missing one is not."""
    # A diameter converted from a circumference can fall a rounding error short of its bound.
    return diameter >= bound * (1 - 1e-12)


def basal_area(diameter: np.ndarray, unit: str) -> np.ndarray:
    """Return the cross-section of a stem, in square metres."""
    return np.pi / 4 * (diameter * METRES[unit]) ** 2


def midpoints(bounds: np.ndarray) -> np.ndarray:
    """Return the classes' middle diameters, taking the last to be as wide as the one before."""
    widths = np.diff(bounds)
    return bounds + np.append(widths, widths[-1]) / 2
