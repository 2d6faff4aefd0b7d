"""Simulated fates and recruits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.data.columns import find_column, match_column
from popzoo.models.usher.record.counts import FATES, at_end
from popzoo.models.usher.record.increments import SUMS
from popzoo.models.usher.record.labels import coordinates, levels, long_run
from popzoo.models.usher.record.record import Record, predict
from popzoo.models.usher.terms import likelihood
from popzoo.models.usher.terms.rates import Rates
from popzoo.models.usher.terms.variation import PROCESSES


def draw(record: Record, rates: Rates, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return fates and recruits for each draw of the rates, and each period."""
    counts = record.counts
    probabilities, mean = predict(rates, counts)
    fates = likelihood.draw_fates(rng, counts.fates.sum(axis=-1), probabilities)
    return fates, likelihood.draw_recruits(rng, record.recruits, mean, counts.parents.sum(axis=1))


def with_new_effects(record: Record, rates: Rates, rng: np.random.Generator) -> Rates:
    """Return the rates with effects drawn for the record's plots and intervals, if they vary."""
    if not (effects := rates.effects):
        return rates
    known = {k: effects.new(k, len(record.counts.levels[k].names), rng) for k in record.variation}
    return replace(rates, effects=replace(effects, known=known))


def simulate(
    record: Record, table: pd.DataFrame, rates: Rates, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the record's table, with new counts."""
    counts, table = record.counts, table.copy()
    fates, recruits = (values[0] for values in draw(record, rates, rng))
    rows = counts.row_period >= 0
    period, size_class = counts.row_period[rows], counts.row_class[rows]
    first = size_class == pd.Series(size_class).groupby(period).transform("min").to_numpy()
    columns = {name: fates[period, size_class, i] for i, name in enumerate(FATES)}
    columns["recruits"] = recruits[period] * first
    end = at_end(fates, recruits)[period, size_class]
    rules = ["rectified", "vanished", "interpolated", "unmeasured", "broken"]
    extras = {"end": end} | dict.fromkeys(rules, 0 * end)
    columns |= {name: values for name, values in extras.items() if match_column(table, name)}
    for name, values in columns.items():
        column = np.zeros(len(table), np.int64)
        column[rows] = values
        table[find_column(table, name)] = column
    for name in SUMS:  # simulated trees have no diameters
        if (measured := match_column(table, name)) is not None:
            table[measured] = np.nan
    table.attrs = {}
    return table


def true_values(record: Record, rates: Rates) -> xr.Dataset:
    """Return what one set of rates implies for each period, and at the mean density."""
    counts = record.counts
    probabilities, mean = (values[0] for values in predict(rates, counts))
    stay, up, fecundity = (values[0] for values in rates.at(record.origin))
    by_class = record.form.fecundity_by_class or np.ptp(fecundity) > 0
    known = rates.effects.known if rates.effects else {}
    varied = (levels(record) | {"process": list(PROCESSES)}) if known else {}
    return xr.Dataset(
        {
            **{f"{kind}_effect": ((kind, "process"), v[0]) for kind, v in known.items()},
            "stay": ("size_class", stay),
            "up": ("growing_class", up),
            "fecundity": ("size_class", fecundity + 0 * stay) if by_class else fecundity[0],
            **{name: values[0] for name, values in long_run(record, rates).items()},
            "density": ("period", counts.density),
            "probabilities": (("period", "size_class", "fate"), probabilities),
            "expected_recruits": ("period", mean),
        },
        coordinates(record) | varied | {"growing_class": counts.setting.bounds[:-1]},
    ).copy(deep=True)
