"""Estimates and intervals, from draws or by the delta method."""

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from popzoo.inference.errors import warn

type Link = Callable[[np.ndarray], np.ndarray]

# Each link with its inverse and the inverse's slope, as a function of the natural value.
LINKS: dict[str, tuple[Link, Link, Link]] = {
    "identity": (np.asarray, np.asarray, np.ones_like),
    "log": (np.log, np.exp, np.asarray),
    "logit": (special.logit, special.expit, lambda p: p * (1 - p)),
}
_SKEW = 0.35  # a lognormal's mean is this far above its median when its sd is 0.9 of that mean


def flatten(draws: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """Return row labels such as ``stay[15]``, and the matrix of draws by rows."""
    labels, columns = [], []
    for name, values in draws.items():
        values = values.transpose("draw", ...)
        for key in product(*(values[dim].values for dim in values.dims[1:])):
            labels.append(f"{name}[{', '.join(map(_show, key))}]" if key else str(name))
        columns.append(values.values.reshape(values.sizes["draw"], -1))
    return labels, np.hstack(columns).astype(float)


def from_draws(values: np.ndarray, level: float, medians: bool = False) -> dict[str, np.ndarray]:
    """Return the mean or the median, the sd and the equal-tailed interval over the first axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return {
            "estimate": np.median(values, axis=0) if medians else values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
        }


def wants_medians(abundance: np.ndarray) -> bool:
    """Tell whether draws by year are too skewed for means; and if so, tell the user too."""
    middle = np.median(abundance, axis=0)
    # Against the largest year, since one near 0 is always skewed, and harms nothing.
    if skewed := bool(np.max(abundance.mean(axis=0) - middle) > _SKEW * middle.max()):
        warn(
            "A few very large draws decide this answer's mean, so estimate is the median. That is "
            "usual for flocks, and for places or years with few surveys. Go by the intervals."
        )
    return skewed


def convergence(draws: xr.Dataset, chains: int) -> pd.DataFrame:
    """Return R-hat and effective sizes for each row; NaN for one that is constant or undefined."""
    from arviz_stats.base import array_stats

    labels, values = flatten(draws)
    table = np.full((len(labels), 3), np.nan)
    with np.errstate(invalid="ignore"):
        varies = np.isfinite(values).all(axis=0) & (
            np.ptp(values, axis=0) > 1e-12 * np.abs(values[0])
        )
    for i in np.flatnonzero(varies):
        own = np.ascontiguousarray(values[:, i]).reshape(chains, -1)
        # One chain is compared with itself, half against half.
        halves = own if chains > 1 else own[0, : own.size // 2 * 2].reshape(2, -1)
        with np.errstate(invalid="ignore", divide="ignore"):
            tail = array_stats.ess(own, method="tail", prob=(0.05, 0.95))
            table[i] = array_stats.rhat(halves), array_stats.ess(own, method="bulk"), tail
    return pd.DataFrame(table, index=labels, columns=["r_hat", "ess_bulk", "ess_tail"])


def wald(estimate: np.ndarray, sd: np.ndarray, link: str, level: float) -> dict[str, np.ndarray]:
    """Return an interval that is symmetric on the link scale."""
    forward, backward, slope = LINKS[link]
    with np.errstate(all="ignore"):
        half = special.ndtri((1 + level) / 2) * np.where(sd == 0, 0, sd / slope(estimate))
        centre = forward(estimate)
        return {
            "estimate": estimate,
            "sd": sd,
            "lower": backward(centre - half),
            "upper": backward(centre + half),
        }


def natural_links(values: np.ndarray) -> np.ndarray:
    """Choose each column's link from its values at far-flung parameters: what range it keeps to."""
    finite = np.isfinite(values)
    positive = np.all((values >= 0) | ~finite, axis=0)
    below_one = np.all((values <= 1) | ~finite, axis=0)
    return np.where(positive, np.where(below_one, "logit", "log"), "identity")


def _show(label: object) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)
