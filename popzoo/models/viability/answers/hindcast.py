"""A later count, as a fit to earlier years predicts it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from popzoo.inference.errors import ModelError
from popzoo.inference.priors import Prior
from popzoo.models.viability.priors import values_of
from popzoo.models.viability.record.record import Record
from popzoo.models.viability.simulate import last_state, observe
from popzoo.models.viability.terms.dynamics import State, shock_density
from popzoo.models.viability.terms.paths import Parameters, advance, expect
from popzoo.models.viability.terms.quadrature import log_integral


def predict_count(
    record: Record,
    priors: Mapping[str, Prior],
    past: xr.Dataset,
    year: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each draw of an earlier fit, simulated counts and the real ones' log-densities.

    Both have a column for each series that was counted in `year`.
    """
    p, first, end = values_of(priors, past), past.sizes["year"] - 1, year - record.series.year[0]
    if end <= first or end not in record.series.seen:
        raise ModelError(
            f"{year} cannot be predicted: it must have a count, and come after the earlier fit's "
            f"last year, {record.series.year[0] + first}."
        )
    if record.form.trend_year is not None:  # the earlier fit's typical level is of its own middle
        middle = record.series.until(record.series.year[first]).middle
        record = replace(record, form=replace(record.form, trend_year=middle))
    state = last_state(record, past)
    for t in range(first, end):
        before, state = state, advance(record.form, p, state, record.conditions(p, t), rng)
    part = record.series.part[record.series.at == end]
    log_n, errors = (
        np.asarray(state.log_n)[record.state_of(part)],
        record.series.log_error[end, part],
    )
    return observe(record, p, log_n, part, errors, rng), _given_last_year(
        record, p, before, end, rng
    ).T


def predict_figure(
    record: Record,
    priors: Mapping[str, Prior],
    past: xr.Dataset,
    year: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the year's counts as one figure. Only that of a single series has a density."""
    simulated, densities = predict_count(record, priors, past, year, rng)
    if not record.form.parts:
        return simulated[:, 0], densities[:, 0]
    series = record.series
    counted = series.part[series.year[series.at] == year]
    return simulated.sum(axis=1) / series.weights[counted].sum(), None


def _given_last_year(
    record: Record, p: Parameters, state: State, t: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the log-density of each count at position `t`, given the state a year earlier."""
    form, part = record.form, record.series.part[record.series.at == t]
    ahead, shape = expect(form, p, state, record.conditions(p, t - 1), rng), np.shape(state.log_n)
    mean, sd = (np.broadcast_to(v, shape)[record.state_of(part)] for v in (ahead.mean, ahead.sd))
    alive = mean > -200
    mean, sd = np.where(alive, mean, 0), np.where(alive, sd, 1)
    count, value = record.count_density(p, t), record.series.count[t, part, None]
    offset = record.errors(p, part, record.series.log_error[t, part])[0]
    start = np.where(value > 0, np.log(np.where(value > 0, value, 1)) - offset, mean)
    density = log_integral(lambda x: shock_density(np, form, x, mean, sd) + count(x), start, 8)
    return np.where(alive, density, np.where(value > 0, -np.inf, 0.0))
