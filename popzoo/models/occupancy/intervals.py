"""Estimates with intervals on the natural scale, whatever the method of the fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from popzoo.inference import progress
from popzoo.inference.errors import check_probability, warn
from popzoo.inference.summary import LINKS, from_draws
from popzoo.models.occupancy.kernel import Arrays
from popzoo.models.occupancy.likelihood import pieces
from popzoo.models.occupancy.predictor import CERTAIN, Design
from popzoo.models.occupancy.sparse import HUGE_SD

if TYPE_CHECKING:
    from popzoo.models.occupancy.fit import OccupancyFit

COLUMNS = ["estimate", "sd", "lower", "upper"]
MAX_PROFILES = 40
# On the link scale, an estimate this far out is 0 or 1 for the delta method's purposes.
_EDGE = 13.0


@dataclass(frozen=True)
class Quantity:
    """Values that follow from the parameters, in `rows` rows of `width` values.

    `function` takes a batch of parameters and some rows' positions, and returns their values on
    the scale of `link`. `designs` are those that it reads. A `total` sums over sites.
    """

    function: Callable[[Arrays, np.ndarray], np.ndarray]
    designs: Iterable[Design]
    link: str = "logit"
    rows: int = 1
    width: int = 1
    total: bool = False


def logit(probability: np.ndarray) -> np.ndarray:
    """Return the logit, finite at 0 and 1."""
    return special.logit(np.clip(probability, 0, 1)).clip(-CERTAIN, CERTAIN)


def log(value: np.ndarray) -> np.ndarray:
    """Return the logarithm, finite at 0."""
    return np.log(np.maximum(value, np.exp(-CERTAIN)))


def tabulate(fit: OccupancyFit, quantity: Quantity, level: float, c_hat: float) -> pd.DataFrame:
    """Return ``estimate``, ``sd``, ``lower`` and ``upper`` for every value of a quantity."""
    level, c_hat = check_probability("level", level), fit._check_c_hat(c_hat)
    fit._warn_if_failed()
    _, backward, slope = LINKS[quantity.link]

    def values(draws: xr.Dataset, rows: np.ndarray) -> np.ndarray:
        found = quantity.function(fit.spec._params(draws, quantity.designs), rows)
        return found.reshape(draws.sizes["draw"], -1)

    parts = [np.zeros((0, 4))]
    for piece in pieces(
        quantity.rows, quantity.width, 2_000 if fit._has_posterior or fit.spec.latent else 100_000
    ):
        rows = np.arange(quantity.rows)[piece]
        if fit._has_posterior:
            columns = from_draws(backward(values(fit.draws, rows)), level)
        else:
            found = fit.estimate(
                lambda draws, rows=rows: xr.DataArray(values(draws, rows), dims=("draw", "row")),  # type: ignore[misc]
                level=level,
                c_hat=c_hat,
            )
            columns = {name: found[name].values for name in COLUMNS}
        parts.append(np.column_stack([columns[name] for name in COLUMNS]))
    table = np.concatenate(parts)
    if not fit._has_posterior:
        _profile_boundaries(fit, quantity, values, table, level, c_hat)
        with np.errstate(over="ignore"):
            table[:, [0, 2, 3]] = backward(table[:, [0, 2, 3]])
        table[:, 1] *= slope(table[:, 0])
    # What is fixed at 0, or certain, is shown as such and not as 4e-18.
    table[np.abs(table) < 1e-15] = 0.0
    return pd.DataFrame(table, columns=COLUMNS)


def _profile_boundaries(
    fit: OccupancyFit,
    quantity: Quantity,
    values: Callable[[xr.Dataset, np.ndarray], np.ndarray],
    table: np.ndarray,
    level: float,
    c_hat: float,
) -> None:
    """Replace, in place, the delta method's intervals that rest on a boundary."""
    estimate, sd = table[:, 0], table[:, 1]
    has_flat = bool(fit.idata["optimum"]["is_flat"].any())
    separated = getattr(fit._wald, "separated", False)
    if not (has_flat or separated):
        return
    # At ordinary parameters, what is certain stays certain and equal rows stay equal.
    signature = values(_ordinary(fit), np.arange(quantity.rows))[0]
    moves = (signature != estimate) & ~np.isnan(estimate)
    needed = moves & (np.isnan(sd) | (np.abs(estimate) > _EDGE) | (sd > HUGE_SD) | separated)
    table[needed, 1:] = np.nan
    # The delta method takes a parameter on its boundary as known, which a total must not do.
    for wanted in (moves if quantity.total and not fit.spec.latent else needed, needed):
        places = np.flatnonzero(wanted)
        _, first, same = np.unique(signature[places].round(12), True, True)
        if len(first) <= MAX_PROFILES:
            break
    if len(first) > (0 if fit.spec.latent else MAX_PROFILES):
        way = "Use" if fit.spec.latent else f"Ask for up to {MAX_PROFILES} rows at a time, or use"
        warn(
            f"{len(places):,} estimates rest on a boundary, and are given without an interval. "
            f"{way} method='nuts'."
        )
        return
    for k in progress.track(range(len(first)), "Profiling"):
        row, column = divmod(int(places[first[k]]), quantity.width)
        table[places[same == k], 2:] = fit.profile(
            lambda draws, row=row, column=column: xr.DataArray(  # type: ignore[misc]
                values(draws, np.array([row]))[:, column], dims="draw"
            ),
            level,
            c_hat,
        )


def _ordinary(fit: OccupancyFit) -> xr.Dataset:
    """Return parameters that are far from any boundary, and all different."""
    spec, rng, point = fit.spec, np.random.default_rng(0), fit.point.copy()
    position = spec._centres[:1] + rng.uniform(-0.1, 0.1, spec._likelihood.size)
    for name, values in spec._likelihood.coefficients(position).items():
        point[name] = point[name].copy(data=values)
    return point
