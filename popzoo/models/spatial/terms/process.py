"""Draws of the latent process: from the prior, its parts given the surface, and its future.

Parameters and results have a leading axis of draws, and fields are flat over the nodes.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from popzoo.core.arrays import Parameters, Values
from popzoo.models.spatial.terms.survey import Survey

_AT_ONCE = 4_000_000  # array elements
# A direction in time with a smaller sd moves the log-likelihood by less than its rounding error.
NEGLIGIBLE_SD = 1e-7


def blocks(count: int, each: int) -> Iterator[slice]:
    """Cut `count` items of `each` elements into blocks that keep memory bounded."""
    size = max(1, _AT_ONCE // max(each, 1))
    return (slice(first, first + size) for first in range(0, count, size))


def unpack(survey: Survey, draws: xr.Dataset) -> Values:
    """Return the parameters and the latent variables as arrays."""
    values = {n: draws[n].values for n in (*survey.estimated, *survey.effects) if n in draws}
    for name in ("log_abundance", "node_trend", "_fields"):
        if name in draws:
            array = draws[name].values
            values[name] = array.reshape(*array.shape[: array.ndim - len(survey.shape)], -1)
    return with_held(survey, values, draws.sizes["draw"])


def with_held(survey: Survey, values: Values, count: int) -> Values:
    """Add the parameters that are not estimated."""
    return values | {name: np.full(count, value) for name, value in survey.held.items()}


def take(values: Values, which: slice | int) -> Values:
    """Select draws."""
    return {name: value[which] for name, value in values.items()}


def scalars(survey: Survey, values: Values, ndim: int) -> Values:
    """Return the scalar parameters, shaped to broadcast against arrays of `ndim` dimensions."""
    names = (*survey.scalars, *survey.held)
    return {name: values[name].reshape(-1, *[1] * (ndim - 1)) for name in names}


def shared_by_places(survey: Survey, values: Values) -> np.ndarray:
    """Return the part of log abundance that is the same everywhere, as (draws, years, 1)."""
    mean = survey.dynamics.mean(scalars(survey, values, 3))
    if survey.year_effect == "free":
        return mean + (values["year_level"] @ survey.year_basis.T)[:, :, None]
    return mean + values["year_effect"][:, :, None] if survey.year_effect else mean


def from_prior(survey: Survey, params: Values, rng: np.random.Generator) -> Values:
    """Simulate the surface, its capacity and trend fields, and the effects."""
    dynamics, count, p = survey.dynamics, len(params["rho"]), scalars(survey, params, 3)
    fields = survey.matern.draw(params["kappa"], dynamics.fields, rng)
    sizes = {"node_trend": survey.nodes} | dict.fromkeys(survey.site_effects, survey.sites)
    sizes |= {name: at.stop - at.start for name, at in survey.crossed.items()}
    values = {
        name: p[effect.scale][:, 0] * rng.standard_normal((count, sizes[name]))
        for name, effect in survey.effects.items()
    }
    if survey.tilted:
        values["site_slope"] += p["site_tilt"][:, 0] * values["site_level"]
    surface = shared_by_places(survey, params | values) + dynamics.loadings(p) @ fields
    if dynamics.trend == "iid":
        surface += dynamics.lagged_time(p["rho"]) * values["node_trend"][:, None]
    values["log_abundance"] = surface
    return values | _parts(survey, params | values, fields)


def parts(survey: Survey, values: Values, rng: np.random.Generator) -> Values:
    """Draw the capacity and the trend given the surface, unless the model's fields are at hand."""
    found = []
    for which in blocks(len(values["rho"]), survey.dynamics.fields * survey.nodes):
        some = take(values, which)
        if "_fields" in some:
            fields = survey.matern.colour(some["_fields"][:, :2], some["kappa"])
        else:
            fields, loadings, gap = propose_fields(survey, some, rng)
            fields = fields[:, :2] + np.linalg.pinv(loadings, rtol=1e-6)[:, :2] @ gap
        found.append(_parts(survey, some, fields))
    return {name: np.concatenate([one[name] for one in found]) for name in found[0]}


def propose_fields(
    survey: Survey, values: Values, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return unit fields from their prior, their loadings, and what they leave of the surface.

    Moved the least distance that closes that gap, they are a draw given the surface.
    """
    dynamics, p = survey.dynamics, scalars(survey, values, 3)
    loadings, rest = (
        dynamics.loadings(p),
        values["log_abundance"] - shared_by_places(survey, values),
    )
    if dynamics.trend == "iid":
        rest -= dynamics.lagged_time(p["rho"]) * values["node_trend"][:, None]
    fields = survey.matern.draw(values["kappa"], dynamics.fields, rng)
    return fields, loadings, rest - loadings @ fields


def between_surveys(survey: Survey, params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return how the unsurveyed years' fields follow from the surveyed ones, at one parameter set.

    That is their regression on those years, and their loadings on new unit fields.
    """
    loadings = survey.dynamics.loadings(params)
    left, sd, right = np.linalg.svd(loadings[survey.surveyed], full_matrices=False)
    known, others = sd > NEGLIGIBLE_SD, loadings[survey.unsurveyed]
    shared = others @ right[known].T
    axes, own, _ = np.linalg.svd(others - shared @ right[known], full_matrices=False)
    return shared / sd[known] @ left[:, known].T, axes * own @ axes.T


def future(survey: Survey, values: Values, years: int, rng: np.random.Generator) -> np.ndarray:
    """Carry the surface forward. `values` must hold the `parts` too."""
    p, now = scalars(survey, values, 2), values["log_abundance"][:, -1]
    if survey.year_effect == "random":  # a good year leaves no trace in the next
        now = now - values["year_effect"][:, -1:]
    drift = p["sigma_u"] ** 2 * survey.dynamics.shocks(1.0)[-1, -1]
    surface = np.empty((len(now), years, survey.nodes))
    for ahead in range(years):
        target = values["log_capacity"] + (survey.dynamics.years + ahead) * values["local_trend"]
        noise = p["sigma_u"] * survey.matern.draw(values["kappa"], 1, rng)[:, 0]
        now = now + p["rho"] * (target - now) + drift + noise
        surface[:, ahead] = now
        if survey.year_effect == "random":
            surface[:, ahead] += p["sigma_year"] * rng.standard_normal((len(now), 1))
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
    for power, name in enumerate(survey.site_effects):
        eta += survey.time**power * values[name][:, survey.site]
    for name, level in survey.groups.items():
        eta += values[name][:, level]
    return eta


def _parts(survey: Survey, values: Values, fields: np.ndarray) -> Values:
    p = scalars(survey, values, 2)
    own = values.get("node_trend", np.zeros_like(fields[:, 0]))
    return {
        "log_capacity": p["mean_log_k"] + p["sigma_k"] * fields[:, 0],
        "local_trend": p["mean_trend"]
        + (p["sigma_trend"] * fields[:, 1] if survey.dynamics.trend == "field" else own),
    }
