"""Simulated surveys, replicates and pointwise log-likelihoods, in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference.errors import ModelError
from popzoo.inference.marginal import Values
from popzoo.models.spatial import process
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.surface import Surface
from popzoo.models.spatial.survey import Survey


def simulate(
    records: Records, table: pd.DataFrame, params: Values, rng: np.random.Generator, truth: bool
) -> Any:
    """Fill a copy of the table with new responses."""
    survey, rows = records.survey, records.survey.observations
    values = {name: value[None] for name, value in params.items()}
    values |= process.from_prior(survey, values, rng)
    eta = process.predictor(survey, values)[0]
    expected = rows.mean(eta, params)
    if not expected.max() < 1e15:
        raise ModelError(
            f"These parameters give expected counts up to {expected.max():.2g}. mean_log_k, "
            "mean_trend and the standard deviations are on the scale of log abundance."
        )
    response = np.full(len(table), np.nan)
    response[records.rows] = rows.draw(eta, params, rng)
    complete = len(records.rows) == len(table)
    table[records.response_column] = response.astype(np.int64) if complete else response
    if not truth:
        return table

    surface, shape = Surface(records, values), records.grid.shape
    index = surface.index(None)
    variables: dict[str, Any] = {
        "log_abundance": (("year", "x", "y"), values["log_abundance"].reshape(-1, *shape)),
        **{n: (("x", "y"), values[n].reshape(shape)) for n in ("log_capacity", "local_trend")},
        **{n: ("site", values[n][0]) for n in ("site_level", "site_slope") if n in values},
        "expected": ("row", expected),
        "index": ("year", index[0]),
        "realised_trend": surface.realised_trend(index)[0],
    }
    coords = {"year": records.years, "x": records.grid.x, "y": records.grid.y, "row": records.rows}
    return table, xr.Dataset(variables, coords | ({"site": records.sites} if survey.sites else {}))


def by_row(records: Records, values: np.ndarray) -> xr.Dataset:
    """Label an array of rows, or of draws by rows."""
    return xr.Dataset(
        {"response": (("draw", "row")[-values.ndim :], values)}, {"row": records.rows}
    )


def replicate(records: Records, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Simulate the responses given each draw."""
    rows = records.survey.observations
    return _each_draw(records, draws, lambda eta, params: rows.draw(eta, params, rng))


def pointwise(records: Records, draws: xr.Dataset) -> xr.Dataset:
    """Return each row's log density given each draw."""
    return _each_draw(records, draws, records.survey.observations.log_density)


def from_priors(
    records: Records, model: Any, names: Sequence[str], n: int, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """Draw parameters from the model's priors, and a survey from each."""
    import pymc as pm

    from popzoo.inference.space import label

    try:
        drawn = pm.draw([model[name] for name in names], n, random_seed=rng, mode="FAST_COMPILE")
    except NotImplementedError:
        raise ModelError("An improper prior cannot be simulated from. Use a wide one.") from None
    survey, params, responses = records.survey, dict(zip(names, drawn, strict=True)), []
    for which in process.blocks(n, survey.nodes * survey.dynamics.fields + len(records.rows)):
        some = process.take(params, which)
        eta = process.predictor(survey, some | process.from_prior(survey, some, rng))
        responses.append(survey.observations.draw(eta, process.scalars(survey, some, 2), rng))
    return label(model, params), by_row(records, np.concatenate(responses))


def yearly_means(survey: Survey, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the years that have data, counted from the first, and each draw's mean in them."""
    time, counts = np.unique(survey.time, return_counts=True)
    return time, np.array([np.bincount(survey.time, row)[time] for row in responses]) / counts


def statistics(survey: Survey, responses: np.ndarray) -> dict[str, np.ndarray]:
    """Reduce each draw of the responses to the figures that the checks compare."""
    means = yearly_means(survey, responses)[1]
    found = {"mean": responses.mean(axis=1), "sd of the yearly means": means.std(axis=1)}
    found["change from the first year to the last"] = means[:, -1] - means[:, 0]
    if survey.observations.family != "bernoulli":
        found["sd"], found["largest count"] = responses.std(axis=1), responses.max(axis=1)
        found["share of zeros"] = np.mean(responses == 0, axis=1)
    return found


def _each_draw(
    records: Records, draws: xr.Dataset, function: Callable[[np.ndarray, Values], np.ndarray]
) -> xr.Dataset:
    survey, values, results = records.survey, process.unpack(records.survey, draws), []
    for which in process.blocks(draws.sizes["draw"], 4 * len(records.rows)):
        some = process.take(values, which)
        results.append(function(process.predictor(survey, some), process.scalars(survey, some, 2)))
    return by_row(records, np.concatenate(results))
