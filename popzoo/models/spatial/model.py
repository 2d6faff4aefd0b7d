"""The plain, non-centred PyMC model."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from popzoo.core.arrays import Parameters
from popzoo.inference.graphs.building import new_model, shared
from popzoo.inference.priors import Prior
from popzoo.models.spatial.priors import free_name, starting_values, typical_effects
from popzoo.models.spatial.record.record import Record
from popzoo.models.spatial.terms import season
from popzoo.models.spatial.terms.survey import INTERCEPTS, Survey

_UNITS = {"mean_trend": 0.1, "site_tilt": 0.05}


def build(record: Record, priors: Mapping[str, Prior]) -> pm.Model:
    """Return the model. Its unit fields are white noise in the basis that diagonalises Q."""
    survey = record.survey
    with new_model(record.coordinates()) as model:
        params = add_derived(survey, _free_parameters(record, priors))
        surface = _yearly_mean(survey, params)
        if survey.grid:
            model.add_coord("field", range(survey.dynamics.fields))
            surface = pt.shape_padright(surface, len(survey.dims)) + _fields(survey, params)
        surface = pm.Deterministic("log_abundance", surface, dims=("year", *survey.dims))

        eta = _interpolated(survey, surface) + _offset(survey, params)
        for power, name in enumerate(survey.site_effects):
            mean = params["site_tilt"] * model["site_level"] if power and survey.tilted else None
            own = _effect(survey, name, params, mean)[shared(np.asarray(survey.site))]
            eta += shared(survey.time.astype(float)) * own if power else own
        for name, level in survey.groups.items():
            eta += _effect(survey, name, params)[shared(level)]
        _observe(survey, eta, params)
    return model


def parameter_dims(survey: Survey, name: str) -> tuple[str, ...]:
    """Return the dimensions of an estimated parameter."""
    return (f"{name}_term",) if survey.estimated[name] else ()


def _free_parameters(record: Record, priors: Mapping[str, Prior]) -> dict[str, TensorVariable]:
    """Add each parameter's prior to the model in context."""
    survey, free = record.survey, {}
    for name, start in starting_values(survey).items():
        labels = {"dims": dims} if (dims := parameter_dims(survey, name)) else {}
        unit = typical_effects(record, name) if name in survey.designs else _UNITS.get(name)
        free[name] = priors[name].create(
            free_name(survey, name), survey.support(name), unit, start=start, **labels
        )
    return free


def add_derived(survey: Survey, free: Parameters) -> dict[str, TensorVariable]:
    """Add the range and the intercepts at zero covariates, and return the model's parameters."""
    params = {name: shared(value) for name, value in survey.held.items()} | dict(free)
    for name in survey.linear:
        if used := [formula for formula in INTERCEPTS.get(name, ()) if formula in survey.designs]:
            average = sum((shared(survey.centres[f]) * free[f]).sum() for f in used)
            dims = parameter_dims(survey, name) or None
            params[name] = pm.Deterministic(name, free[name] - average, dims=dims)
    if "kappa" in free:
        pm.Deterministic("range", np.sqrt(8) / free["kappa"])
    return params


def expected_log_abundance(survey: Survey, params: Parameters) -> TensorVariable:
    """Return each year's, before any random year effect."""
    mean = survey.dynamics.mean(params)[:, 0]
    if survey.year_effect == "free":
        return mean + shared(survey.year_basis) @ params["year_level"]
    return mean


def _yearly_mean(survey: Survey, params: Parameters) -> TensorVariable:
    mean = expected_log_abundance(survey, params)
    return mean + _effect(survey, "year_effect", params) if survey.year_effect == "random" else mean


def _fields(survey: Survey, params: Parameters) -> TensorVariable:
    """Return each node's departure from the yearly mean."""
    matern, dynamics = survey.matern, survey.dynamics
    noise = pm.Normal("_fields", dims=("field", *survey.dims))
    gains = matern.eigenvalues(params["kappa"]).reshape(survey.shape) ** -0.5
    *first, last = map(shared, matern.modes)
    fields = (first[0] @ (noise * gains) if first else noise * gains) @ last.T
    departure = pt.tensordot(dynamics.loadings(params), fields, 1)
    if dynamics.trend == "iid":
        own = _effect(survey, "node_trend", params)
        departure += pt.shape_padright(dynamics.lagged_time(params["rho"])[:, 0], own.ndim) * own
    return departure


def _interpolated(survey: Survey, surface: TensorVariable) -> TensorVariable:
    """Return the surface at each row's place and year."""
    nodes, weights = survey.corners
    cells, flat = (survey.time[:, None] * survey.nodes + nodes), surface.ravel()
    return pt.add(*(flat[shared(c)] * shared(w) for c, w in zip(cells.T, weights.T, strict=True)))


def _offset(survey: Survey, params: Parameters) -> TensorVariable:
    """Return what effort and covariates add to the predictor."""
    total = shared(survey.log_effort)
    for name, design in survey.designs.items():
        effect = shared(design) @ params[name]
        if name == "slope":
            effect *= survey.dynamics.lagged_time(params["rho"])[:, 0][shared(survey.time)]
        total += effect
    return total


def _effect(
    survey: Survey, name: str, params: Parameters, mean: TensorVariable | None = None
) -> TensorVariable:
    """Add an independent normal effect to the model in context."""
    effect = survey.effects[name]
    own = params[effect.scale] * pm.Normal(f"_{name}", dims=effect.dims)
    return pm.Deterministic(name, own if mean is None else mean + own, dims=effect.dims)


def _seasonal_share(survey: Survey, params: Parameters) -> TensorVariable:
    """Return each row's seasonal multiplier."""
    rows = survey.observations
    return season.curve(rows.season, params, pt)[shared(rows.day)] if rows.season else 1.0


def _observe(survey: Survey, eta: TensorVariable, params: Parameters) -> None:
    rows, share = survey.observations, _seasonal_share(survey, params)
    eta, trials = rows.thinned(eta, share, pt), shared(rows.trials.astype(np.int64))
    own = {name: params[name] for name in rows.likelihood.priors}
    variable = rows.likelihood.dist(eta, own | {"trials": trials})
    observed = pm.Data("_response", rows.response.astype(rows.dtype))
    pm.modelcontext(None).register_rv(variable, "response", observed=observed, dims=("row",))
