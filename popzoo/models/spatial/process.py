"""Draws of the latent process: from the prior, its parts given the surface, and its future.

Parameters and results have a leading axis of draws, and fields are flat over the nodes.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from popzoo.inference.marginal import Values
from popzoo.models.spatial.survey import Survey

_AT_ONCE = 4_000_000  # array elements


def blocks(count: int, each: int) -> Iterator[slice]:
    """Cut `count` items of `each` elements into blocks that keep memory bounded."""
    size = max(1, _AT_ONCE // max(each, 1))
    return (slice(first, first + size) for first in range(0, count, size))


def unpack(survey: Survey, draws: xr.Dataset) -> Values:
    """Return the parameters and the latent variables as arrays."""
    values = {name: draws[name].values for name in (*survey.scalars, *survey.designs)}
    for name in ("log_abundance", "node_trend"):
        if name in draws:
            values[name] = draws[name].values.reshape(*draws[name].shape[:-2], -1)
    return values | {n: draws[n].values for n in ("site_level", "site_slope") if n in draws}


def take(values: Values, which: slice) -> Values:
    """Select draws."""
    return {name: value[which] for name, value in values.items()}


def scalars(survey: Survey, values: Mapping[str, Any], ndim: int) -> Values:
    """Return the scalar parameters, shaped to broadcast against arrays of `ndim` dimensions."""
    return {name: values[name].reshape(-1, *[1] * (ndim - 1)) for name in survey.scalars}


def from_prior(survey: Survey, params: Values, rng: np.random.Generator) -> Values:
    """Simulate the surface, its capacity and trend fields, and the site effects."""
    dynamics, count, p = survey.dynamics, len(params["rho"]), scalars(survey, params, 3)
    fields = survey.matern.draw(params["kappa"], dynamics.fields, rng)
    values = {"log_abundance": dynamics.mean(p) + dynamics.loadings(p) @ fields}
    if dynamics.trend == "iid":
        values["node_trend"] = p["sigma_trend"][:, 0] * rng.standard_normal((count, survey.nodes))
        values["log_abundance"] += dynamics.lagged_time(p["rho"]) * values["node_trend"][:, None]
    if survey.sites:
        level, slope = rng.standard_normal((2, count, survey.sites))
        values["site_level"] = p["sigma_site"][:, 0] * level
        values["site_slope"] = p["sigma_site_trend"][:, 0] * slope
    return values | _parts(survey, params | values, fields)


def parts(survey: Survey, values: Values, rng: np.random.Generator) -> Values:
    """Draw the capacity and the trend given the surface, by Gaussian conditioning."""
    dynamics, found = survey.dynamics, []
    for which in blocks(len(values["rho"]), dynamics.fields * survey.nodes):
        some = take(values, which)
        p = scalars(survey, some, 3)
        loadings, rest = dynamics.loadings(p), some["log_abundance"] - dynamics.mean(p)
        if dynamics.trend == "iid":
            rest -= dynamics.lagged_time(p["rho"]) * some["node_trend"][:, None]
        # A draw from the prior, moved the least distance that reproduces the surface.
        fields = survey.matern.draw(some["kappa"], dynamics.fields, rng)
        inverse = np.linalg.pinv(loadings, rtol=1e-6)[:, :2]
        found.append(_parts(survey, some, fields[:, :2] + inverse @ (rest - loadings @ fields)))
    return {name: np.concatenate([one[name] for one in found]) for name in found[0]}


def future(survey: Survey, values: Values, years: int, rng: np.random.Generator) -> np.ndarray:
    """Carry the surface forward. `values` must hold the `parts` too."""
    p, now = scalars(survey, values, 2), values["log_abundance"][:, -1]
    surface = np.empty((len(now), years, survey.nodes))
    for ahead in range(years):
        target = values["log_capacity"] + (survey.dynamics.years + ahead) * values["local_trend"]
        noise = p["sigma_u"] * survey.matern.draw(values["kappa"], 1, rng)[:, 0]
        now = now + p["rho"] * (target - now) - p["sigma_u"] ** 2 / 2 + noise
        surface[:, ahead] = now
    return surface


def predictor(survey: Survey, values: Values) -> np.ndarray:
    """Return the predictor of each of the survey's rows."""
    surface = values["log_abundance"]
    eta = (survey.interpolation @ surface.transpose(2, 1, 0).reshape(-1, len(surface))).T
    eta += survey.log_effort
    for name, design in survey.designs.items():
        effect = values[name] @ design.T
        if name == "slope":
            effect *= survey.dynamics.lagged_time(values["rho"][:, None, None])[:, survey.time, 0]
        eta += effect
    if survey.sites:
        eta += values["site_level"][:, survey.site]
        eta += survey.time * values["site_slope"][:, survey.site]
    return eta


def _parts(survey: Survey, values: Values, fields: np.ndarray) -> Values:
    p = scalars(survey, values, 2)
    own = values.get("node_trend", np.zeros_like(fields[:, 0]))
    return {
        "log_capacity": p["mean_log_k"] + p["sigma_k"] * fields[:, 0],
        "local_trend": p["mean_trend"]
        + (p["sigma_trend"] * fields[:, 1] if survey.dynamics.trend == "field" else own),
    }
