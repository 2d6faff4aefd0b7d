"""Densities of counts with their own year's state integrated out.

Every year has a state of its own, so leaving a count out moves that state a long way, and LOO on
the conditional likelihood fails. Integrating it out by quadrature makes the same LOO reliable.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from popzoo.core.densities import normal
from popzoo.inference.priors import Prior
from popzoo.models.viability.priors import following_factor, values_of
from popzoo.models.viability.record.record import FIRST_SITE_SD, Record
from popzoo.models.viability.terms.dynamics import (
    Conditions,
    State,
    outcome_density,
    remove_guarded,
    shock_density,
    step,
)
from popzoo.models.viability.terms.quadrature import log_integral


def given_neighbours(record: Record, priors: Mapping[str, Prior], draws: xr.Dataset) -> np.ndarray:
    """Return each count's log-density given the states of the years before and after."""
    form, series, p = record.form, record.series, values_of(priors, draws)
    later = draws["log_abundance"].values
    start = (
        draws["initial_log_abundance"] if form.parts == "site" else np.log(p["initial_abundance"])
    )
    joined = np.concatenate([np.asarray(start)[:, None], later], axis=1)
    log_n = np.moveaxis(np.atleast_3d(joined), 0, -1)  # years by sites by draws
    drift = draws["growth_drift"].values.T if form.growth == "flexible" else np.zeros(len(log_n))
    first = None if form.parts == "site" else priors["initial_abundance"]._function("logp", 2)

    following = form.parts == "site" or "initial_abundance" in following_factor(record, priors)
    shift = record.shift(p) if following else 0.0
    if form.parts == "site":
        effects = values_of(["site_effect", "year_effect"], draws)
        by_site = record.site_drifts(p | effects)

    def conditions(t: int, own: np.ndarray) -> Conditions:
        now = record.conditions(p, t)
        effect = now.effect
        if form.parts == "site":
            effect = effect + by_site[t, own] + effects["year_effect"][:, t]
        return now._replace(harvest=np.asarray(now.harvest)[own], effect=effect)

    def one_year(t: int) -> np.ndarray:
        own = record.state_of(series.part[series.at == t])
        before = conditions(t - 1, own) if t else None
        earlier = State(log_n[t - 1, own], drift[t - 1])
        arrival = before and step(np, form, p, earlier, before, remove_guarded)
        leaving = conditions(t, own) if t + 1 < series.year.size else None
        count = record.count_density(p, t)

        def state(x: np.ndarray) -> np.ndarray:
            if arrival:
                density = shock_density(np, form, x, arrival.mean, arrival.sd)
            elif first:
                density = first(np.exp(x - shift)) + x
            else:
                density = normal(np, x - shift, record.first_sites[own, None], FIRST_SITE_SD)
            if leaving is not None:
                ahead = step(np, form, p, State(x, drift[t]), leaving, remove_guarded)
                later = State(log_n[t + 1, own], drift[t + 1])
                density += outcome_density(np, form, p, ahead, later)
            if form.parts == "index":  # the other indices of the year are not left out
                density += np.array(
                    [np.delete(count(row), i, axis=0).sum(axis=0) for i, row in enumerate(x)]
                )
            return np.asarray(density)

        start = log_n[t, own]
        return log_integral(lambda x: state(x) + count(x), start) - log_integral(state, start)

    return np.vstack([one_year(t) for t in series.seen]).T
