"""The plain, non-centred PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from popzoo.inference.priors import Prior
from popzoo.models.spatial import season
from popzoo.models.spatial.grid import corners
from popzoo.models.spatial.parameters import SUPPORTS, starting_values, typical_effects
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.survey import Survey

SURFACE = ("year", "x", "y")
# The formulas whose covariates' averages are taken out of each intercept.
INTERCEPTS = {"mean_log_k": ("capacity", "detection"), "mean_trend": ("slope",)}


def _data(values: Any) -> Any:
    """Hold an array outside the graph, so that one compilation serves other data."""
    return pytensor.shared(np.array(values, order="C"))


def build(records: Records, priors: Mapping[str, Prior]) -> pm.Model:
    """Return the model. Its unit fields are white noise in the basis that diagonalises Q."""
    survey, matern = records.survey, records.survey.matern
    dynamics = survey.dynamics
    with pm.Model(coords=coordinates(records)) as model:
        params = add_derived(survey, _free_parameters(records, priors))
        model.add_coord("field", range(dynamics.fields))
        noise = pm.Normal("_fields", dims=("field", "x", "y"))
        gains = matern.eigenvalues(params["kappa"]).reshape(matern.shape) ** -0.5
        fields = pt.constant(matern.modes_x) @ (noise * gains) @ matern.modes_y.T
        surface = dynamics.mean(params)[:, :, None] + pt.tensordot(
            dynamics.loadings(params), fields, 1
        )
        if dynamics.trend == "iid":
            own = params["sigma_trend"] * pm.Normal("_node_trend", dims=("x", "y"))
            pm.Deterministic("node_trend", own, dims=("x", "y"))
            surface += dynamics.lagged_time(params["rho"])[:, :, None] * own
        pm.Deterministic("log_abundance", surface, dims=SURFACE)

        eta = _interpolated(survey, surface) + _offset(survey, params)
        if survey.sites:
            level = params["sigma_site"] * pm.Normal("_site_level", dims="site")
            slope = params["sigma_site_trend"] * pm.Normal("_site_slope", dims="site")
            eta += _site_effects(survey, level, slope)
        _observe(survey, eta, params)
    return model


def coordinates(records: Records) -> dict[str, Any]:
    """Return the labels of every dimension that a fit keeps."""
    coords: dict[str, Any] = {"year": records.years, "x": records.grid.x, "y": records.grid.y}
    coords["row"] = records.rows
    coords |= {f"{name}_term": records.terms(name) for name in records.formulas}
    return coords | ({"site": records.sites} if len(records.sites) else {})


def free_name(survey: Survey, name: str) -> str:
    """Name the variable that carries a prior: for an intercept, its value at average covariates."""
    centred = any(formula in survey.designs for formula in INTERCEPTS.get(name, ()))
    return f"{name}_centred" if centred else name


def _free_parameters(records: Records, priors: Mapping[str, Prior]) -> dict[str, Any]:
    """Add each parameter's prior to the model in context."""
    survey, free = records.survey, {}
    for name, start in starting_values(survey).items():
        keywords: dict[str, Any] = {"initval": start}
        if name in survey.designs:
            keywords |= {"dims": f"{name}_term", "unit": typical_effects(records, name)}
        elif name == "mean_trend":
            keywords["unit"] = 0.1
        free[name] = priors[name].create(free_name(survey, name), SUPPORTS[name], **keywords)
    return free


def add_derived(survey: Survey, free: Mapping[str, Any]) -> dict[str, Any]:
    """Add the range and the intercepts at zero covariates, and return the model's parameters."""
    params = dict(free)
    for name, formulas in INTERCEPTS.items():
        used = [formula for formula in formulas if formula in survey.designs]
        if used:
            average = sum((_data(survey.designs[f].mean(axis=0)) * free[f]).sum() for f in used)
            params[name] = pm.Deterministic(name, free[name] - average)
    pm.Deterministic("range", np.sqrt(8) / free["kappa"])
    return params


def _interpolated(survey: Survey, surface: Any) -> Any:
    """Return the surface at each row's place and year."""
    nodes, weights = corners(survey.grid, survey.points)
    cells, flat = (survey.time[:, None] * survey.nodes + nodes), surface.ravel()
    return pt.add(*(flat[_data(cells[:, k])] * _data(weights[:, k]) for k in range(4)))


def _offset(survey: Survey, params: Mapping[str, Any]) -> Any:
    """Return what effort and covariates add to the predictor."""
    total = _data(survey.log_effort)
    for name, design in survey.designs.items():
        effect = _data(design) @ params[name]
        if name == "slope":
            effect *= survey.dynamics.lagged_time(params["rho"])[:, 0][_data(survey.time)]
        total += effect
    return total


def _site_effects(survey: Survey, level: Any, slope: Any) -> Any:
    """Add the sites' effects to the model in context, and return each row's share of them."""
    pm.Deterministic("site_level", level, dims="site")
    pm.Deterministic("site_slope", slope, dims="site")
    site = _data(survey.site)
    return level[site] + _data(survey.time.astype(float)) * slope[site]


def _seasonal_share(survey: Survey, params: Mapping[str, Any]) -> Any:
    """Return each row's seasonal multiplier."""
    rows = survey.observations
    return season.curve(rows.season, params, pt)[_data(rows.day)] if rows.season else 1.0


def _observe(survey: Survey, eta: Any, params: Mapping[str, Any]) -> None:
    rows, share = survey.observations, _seasonal_share(survey, params)
    observed = {"observed": pm.Data("_response", rows.response.astype(np.int64)), "dims": "row"}
    if rows.family == "bernoulli":
        chance = {"p": share * pt.sigmoid(eta)} if rows.season else {"logit_p": eta}
        pm.Bernoulli("response", **chance, **observed)
        return
    mean = share * pt.exp(eta)
    if rows.family == "poisson":
        pm.Poisson("response", mean, **observed)
    else:
        size = mean / (params["theta1"] + params["theta2"] * mean)
        pm.NegativeBinomial("response", mu=mean, alpha=size, **observed)
