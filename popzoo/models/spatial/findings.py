"""The model's own doubts: a grid that does not suit the range, and parts that the data lack."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popzoo.inference.findings import Finding
from popzoo.models.spatial.grid import clearance, step_at
from popzoo.models.spatial.records import Records

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit

_FEWEST_STEPS = 5
_COLLAPSED = 1e-5
_SIMPLER = {
    "sigma_trend": ("the trend is the same everywhere", 'trend="constant"'),
    "sigma_u": (
        "there is no yearly noise",
        "one without process noise, which this fit now is",
    ),
    "sigma_k": (
        "capacity is the same everywhere",
        "one with a single capacity, which this fit now is",
    ),
    "sigma_site": ("sites have no level of their own", "nugget=False"),
    "sigma_site_trend": (
        "sites have no slope of their own",
        "one with nuggets on the level alone, which this fit now is",
    ),
    "theta1": (
        "the variance has no linear excess",
        "the usual negative binomial, with theta2 alone",
    ),
    "theta2": (
        "the variance has no quadratic excess",
        "one whose variance is proportional to the mean",
    ),
}


def examine(records: Records, fit: Fit) -> list[Finding]:
    """Return the findings on any fit."""
    draws = fit.idata["posterior"]
    typical = {name: float(draws[name].median()) for name in ("range", *records.survey.scalars)}
    found = _no_signal(records)
    if fit.method == "mle":
        found += _collapsed(typical) + _unidentified(fit.summary())
    fields = ("sigma_u", "sigma_k", *(["sigma_trend"] * (records.options["trend"] == "field")))
    if max(typical[name] for name in fields) > _COLLAPSED:
        found += _grid(records, typical["range"])
    return found


def _grid(records: Records, reach: float) -> list[Finding]:
    points, grid = records.survey.points, records.grid
    step, buffer = step_at(grid, points), max(float(clearance(grid, points).min()), 0)
    extent = np.ptp(points, axis=0).max()
    unit = " km" if records.projection else ""
    columns = "".join(f", {k}={records.options[k]!r}" for k in "xy" if records.options[k] != k)
    around = f"grid=pz.Grid.around(data{columns}{', lonlat=True' if unit else ''}"
    found = []
    if reach < _FEWEST_STEPS * step:
        revisited = len(np.unique(points, axis=0)) < len(points) / 2
        nugget = ", or add nugget=True" if revisited and not records.survey.sites else ""
        found.append(
            Finding(
                "grid_step",
                f"The fitted range ({_round(reach)}{unit}) spans only {reach / step:.1f} grid "
                "steps, so the grid smooths away real structure"
                + (", and kappa is not identified apart from the sds." if reach < step else "."),
                f"Refit with {around}, step={_round(max(reach / 8, step / 3), 2)}){nugget}.",
            )
        )
    if reach > 10 * extent:
        found.append(
            Finding(
                "range",
                f"The fitted range ({_round(reach)}{unit}) is {reach / extent:.0f} times the "
                "data's extent, so the data do not tell it apart from the standard deviations.",
                "Read the maps and the realised trend, not these parameters.",
            )
        )
    elif buffer < 0.7 * reach:
        found.append(
            Finding(
                "grid_buffer",
                f"The grid's buffer ({_round(buffer)}{unit}) is shorter than the fitted range "
                f"({_round(reach)}{unit}), so its edge inflates the variance of places near it.",
                f"Refit with {around}, step={_round(step, 2)}, buffer={_round(1.5 * reach, 2)}).",
            )
        )
    return found


def _collapsed(values: dict[str, float]) -> list[Finding]:
    gone = [name for name in _SIMPLER if values.get(name, 1) < _COLLAPSED]
    simpler = dict(_SIMPLER)
    for pair, meaning in (
        (("theta1", "theta2"), ("the counts are not overdispersed", 'family="poisson"')),
        (
            ("sigma_site", "sigma_site_trend"),
            ("sites have no effects of their own", "nugget=False"),
        ),
    ):
        if set(pair) <= set(gone):
            gone = [name for name in gone if name not in pair] + [" and ".join(pair)]
            simpler[gone[-1]] = meaning
    return [
        Finding(
            "collapsed",
            f"{name} collapsed to zero: as far as these data can tell, {simpler[name][0]}.",
            f"The simpler model is {simpler[name][1]}; method='laplace' keeps the doubt.",
        )
        for name in gone
    ]


def _unidentified(table: pd.DataFrame) -> list[Finding]:
    """Find the ridge along which the data show where the population began, but not its capacity."""
    if table["sd"]["phi"] < 3 and table["sd"]["mean_trend"] < 0.5:
        return []
    shown = {name: f"{name} ({value:.3g})" for name, value in table["estimate"].items()}
    return [
        Finding(
            "not_identified",
            f"{shown['mean_log_k']}, {shown['phi']} and {shown['mean_trend']} are not identified, "
            f"and trade off with {shown['rho']}: the data show where the population began, but not "
            "the capacity that it is heading for.",
            "Read the realised trend and not these, or use method='laplace' or 'nuts', whose "
            "priors hold them.",
        )
    ]


def _no_signal(records: Records) -> list[Finding]:
    rows = records.survey.observations
    if np.ptp(rows.response) > 0 or (rows.response[0] > 0 and rows.family != "bernoulli"):
        return []
    message = f"Every response is {rows.response[0]:.0f}, so the data say nothing about a trend."
    return [Finding("no_signal", message, "Check the response column.", failure=True)]


def _round(value: float, figures: int = 3) -> str:
    return f"{float(f'{value:.{figures}g}'):.10g}"
