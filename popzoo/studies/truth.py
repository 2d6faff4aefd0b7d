"""True parameters: drawing them, and matching them to the rows of a summary."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popzoo.inference.errors import ModelError
from popzoo.inference.priors import Prior
from popzoo.inference.seeds import generator


def checked(params: Any, what: str) -> dict[str, Any]:
    """Return parameters as a plain mapping of numbers, lists, mappings and priors."""
    if not isinstance(params, Mapping | pd.Series):
        raise ModelError(f"{what} must be a mapping, such as {{'mean_trend': 0.02, ...}}.")
    return {str(name): _value(f"{what}[{name!r}]", value) for name, value in params.items()}


def draw(params: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Replace each prior by a draw, from a stream of its own that the others do not disturb."""

    def one(name: str, value: Any) -> Any:
        if isinstance(value, Prior):
            shape = np.broadcast_shapes(*map(np.shape, value.arguments.values()))
            return np.asarray(value._draw(shape, generator(seed, name))).tolist()
        if isinstance(value, dict):
            return {key: one(f"{name}[{key}]", item) for key, item in value.items()}
        if isinstance(value, list):
            return [one(f"{name}[{i}]", item) for i, item in enumerate(value)]
        return value

    return {name: one(name, value) for name, value in params.items()}


def by_row(params: Mapping[str, Any], rows: Iterable[str]) -> dict[str, float]:
    """Return the true value of each row that has one. A sequence follows the rows' order."""
    rows = list(rows)
    found: dict[str, float] = {}
    for name, value in params.items():
        own = [row for row in rows if name in (row, row.partition("[")[0])]
        if isinstance(value, dict):
            found |= {f"{name}[{label}]": float(item) for label, item in value.items()}
        elif np.size(value) == len(own) or np.ndim(value) == 0:
            found |= dict(zip(own, np.resize(np.asarray(value, float), len(own)), strict=True))
    return {row: float(found[row]) for row in rows if row in found}


def _value(what: str, value: Any) -> Any:
    if isinstance(value, Prior):
        return value
    if isinstance(value, Mapping):
        return {str(key): _value(what, item) for key, item in value.items()}
    if isinstance(value, list | tuple | pd.Series) or np.ndim(value):
        return [_value(what, item) for item in value]
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a number, several, or a pz.Prior; got {value!r}."
        ) from None
