"""Red List criteria A and E (IUCN 2012), as probabilities."""

from __future__ import annotations

import numbers
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference.errors import ModelError, warn
from popzoo.models.viability.forecast import check_abundance
from popzoo.models.viability.projection import Projection

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA

CATEGORIES = ("CR", "EN", "VU")
DECLINES = (0.8, 0.5, 0.3)
RISKS = (0.5, 0.2, 0.1)
LONGEST = 100
_DRAWS, _PATHS = 500, 400


def windows(generation_time: float) -> tuple[int, tuple[int, int, int]]:
    """Return the years of criterion A's past window, and of criterion E's for each category."""
    if not isinstance(generation_time, numbers.Real) or not 0 < generation_time < np.inf:
        raise ModelError(
            f"generation_time must be a positive number of years; got {generation_time!r}."
        )
    three, five = max(10, round(3 * generation_time)), max(20, round(5 * generation_time))
    return three, (min(three, LONGEST), min(five, LONGEST), LONGEST)


def categories(
    spec: PVA,
    draws: xr.Dataset,
    generation_time: float,
    extinct_below: float,
    rng: np.random.Generator,
    scenario: dict[str, Any],
) -> pd.DataFrame:
    """Return the table that `PVAFit.iucn` describes."""
    past, future = windows(generation_time)
    abundance = draws["abundance"].values
    now = abundance[:, -1]
    if check_abundance("extinct_below", extinct_below) >= np.median(now):
        raise ModelError(
            f"The population ({np.median(now):.3g}) is already under "
            f"extinct_below={extinct_below:g}. If the series is a density or an index, give that "
            "threshold in its unit."
        )
    if past < abundance.shape[1]:
        before = 1 - now / abundance[:, -1 - past]
    else:
        warn(
            f"Criterion A2 looks back {past} years, but the data cover {abundance.shape[1] - 1}, "
            "so its rows are NaN."
        )
        before = np.full(now.size, np.nan)

    # One scenario serves both criteria, so it spans criterion E's hundred years.
    paths = Projection(spec, draws, LONGEST, rng, **scenario).run()
    ahead = 1 - np.exp(next(islice(paths, future[0] - 1, None))) / now
    risks = _extinction_risks(spec, draws, future, extinct_below, rng, scenario)

    tables = {
        "A2": _table(np.tile(before, (3, 1)), DECLINES, [past] * 3, [np.median(before)] * 3),
        "A3": _table(np.tile(ahead, (3, 1)), DECLINES, [future[0]] * 3, [np.median(ahead)] * 3),
        "E": _table(risks, RISKS, future, risks.mean(axis=1)),
    }
    return pd.concat(tables, names=["criterion", "category"])


def _extinction_risks(
    spec: PVA,
    draws: xr.Dataset,
    years: tuple[int, ...],
    threshold: float,
    rng: np.random.Generator,
    scenario: dict[str, Any],
) -> np.ndarray:
    """Return each window's risk given each of some draws: many paths from the same parameters."""
    chosen = np.linspace(0, draws.sizes["draw"] - 1, _DRAWS).astype(int)
    needed = draws[[*spec.priors, "abundance"]].isel(year=[-1])
    projection = Projection(
        spec, needed.isel(draw=np.repeat(chosen, _PATHS)), LONGEST, rng, **scenario
    )
    extinct, risks = projection.start < threshold, {}
    for year, log_n in enumerate(projection.run(), 1):
        extinct |= (np.exp(log_n) < threshold) | np.isneginf(log_n)
        risks[year] = extinct.reshape(_DRAWS, _PATHS).mean(axis=1)
    return np.array([risks[year] for year in years])


def _table(values: np.ndarray, limits: Any, years: Any, estimates: Any) -> pd.DataFrame:
    """Give each draw (a column of `values`) the highest category whose limit it meets."""
    met = np.vstack([values >= np.array(limits)[:, None], np.ones(values.shape[1], bool)])
    probability = np.bincount(met.argmax(axis=0), minlength=4) / values.shape[1]
    return pd.DataFrame(
        {
            "probability": np.full(4, np.nan) if np.isnan(values).any() else probability,
            "years": pd.array([*years, None], dtype="Int64"),
            "limit": [*limits, np.nan],
            "estimate": [*estimates, np.nan],
        },
        index=[*CATEGORIES, "none"],
    )
