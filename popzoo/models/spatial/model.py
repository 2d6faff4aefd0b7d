"""The plain, non-centred PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from popzoo.inference.priors import REAL, Prior
from popzoo.models.spatial import season
from popzoo.models.spatial.dynamics import Dynamics
from popzoo.models.spatial.grid import corners
from popzoo.models.spatial.parameters import SUPPORTS, starting_values, units
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.survey import Survey

SURFACE = ("year", "x", "y")
# The formulas whose covariates' averages are taken out of each intercept.
INTERCEPTS = {"mean_log_k": ("capacity", "detection"), "mean_trend": ("slope",)}


class Rescaled(pm.distributions.transforms.Transform):
    """Lets samplers and optimisers see a parameter in units of its typical size."""

    name = "rescaled"
    ndim_supp = 0

    def __init__(self, unit: Any) -> None:
        self.unit = pytensor.shared(np.asarray(unit, float))

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Go to the unconstrained scale."""
        return value / self.unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Come back from it."""
        return value * self.unit

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log Jacobian of `backward`."""
        return pt.log(self.unit) + pt.zeros_like(value)


def data(values: Any) -> Any:
    """Hold an array outside the graph, so that one compilation serves every size."""
    array = np.array(values, order="C")
    return pytensor.shared(array, shape=[1 if n == 1 and array.ndim > 1 else None for n in array.shape])


def build(records: Records, priors: Mapping[str, Prior]) -> pm.Model:
    """Return the model. Its unit fields are white noise in the basis that diagonalises Q."""
    survey, matern = records.survey, records.survey.matern
    dynamics = symbolic_dynamics(survey)
    with pm.Model(coords=coordinates(records)) as model:
        params = report(survey, free_parameters(records, priors))
        model.add_coord("field", range(dynamics.fields))
        noise = pm.Normal("_fields", dims=("field", "x", "y"))
        gains = matern.eigenvalues(params["kappa"]).reshape(matern.shape) ** -0.5
        fields = pt.constant(matern.modes_x) @ (noise * gains) @ matern.modes_y.T
        surface = dynamics.mean(params)[:, :, None] + pt.tensordot(dynamics.loadings(params), fields, 1)
        if dynamics.trend == "iid":
            own = params["sigma_trend"] * pm.Normal("_node_trend", dims=("x", "y"))
            pm.Deterministic("node_trend", own, dims=("x", "y"))
            surface += dynamics.lagged_time(params["rho"])[:, :, None] * own
        pm.Deterministic("log_abundance", surface, dims=SURFACE)

        eta = interpolated(survey, surface) + offset(survey, dynamics, params)
        if survey.sites:
            level = params["sigma_site"] * pm.Normal("_site_level", dims="site")
            slope = params["sigma_site_trend"] * pm.Normal("_site_slope", dims="site")
            eta += site_effects(survey, level, slope)
        _observe(survey, eta, params)
    return model


def coordinates(records: Records) -> dict[str, Any]:
    """Return the labels of every dimension that a fit keeps."""
    coords = {"year": records.years, "x": records.grid.x, "y": records.grid.y, "row": records.rows}
    coords |= {f"{name}_term": records.terms(name) for name in records.formulas}
    return coords | ({"site": records.sites} if len(records.sites) else {})


def symbolic_dynamics(survey: Survey) -> Dynamics:
    """Return the survey's dynamics with its arrays held outside the graph."""
    plain = survey.dynamics
    return Dynamics(plain.years, plain.trend, plain.initial_noise, data)


def free_name(survey: Survey, name: str) -> str:
    """Name the variable that carries a prior: for an intercept, its value at average covariates."""
    centred = any(formula in survey.designs for formula in INTERCEPTS.get(name, ()))
    return f"{name}_centred" if centred else name


def free_parameters(records: Records, priors: Mapping[str, Prior]) -> dict[str, Any]:
    """Add each parameter's prior to the model in context."""
    survey, sizes, free = records.survey, units(records), {}
    for name, start in starting_values(survey).items():
        keywords = {"dims": f"{name}_term"} if name in survey.designs else {}
        if name in sizes and priors[name].support == REAL:
            keywords["default_transform"] = Rescaled(sizes[name])  # type: ignore[assignment]
        label = free_name(survey, name)
        free[name] = priors[name].create(label, SUPPORTS[name], initval=start, **keywords)
    return free


def report(survey: Survey, free: Mapping[str, Any]) -> dict[str, Any]:
    """Add the range and the intercepts at zero covariates, and return the model's parameters."""
    params = dict(free)
    for name, formulas in INTERCEPTS.items():
        used = [formula for formula in formulas if formula in survey.designs]
        if used:
            average = sum((data(survey.designs[f].mean(axis=0)) * free[f]).sum() for f in used)
            params[name] = pm.Deterministic(name, free[name] - average)
    pm.Deterministic("range", np.sqrt(8) / free["kappa"])
    return params


def interpolated(survey: Survey, surface: Any) -> Any:
    """Return the surface at each row's place and year."""
    nodes, weights = corners(survey.grid, survey.points)
    cells, flat = (survey.time[:, None] * survey.nodes + nodes).astype(np.uint32), surface.ravel()
    return pt.add(*(flat[data(cells[:, k])] * data(weights[:, k]) for k in range(4)))


def offset(survey: Survey, dynamics: Dynamics, params: Mapping[str, Any]) -> Any:
    """Return what effort and covariates add to the predictor."""
    total = data(survey.log_effort)
    for name, design in survey.designs.items():
        effect = pytensor.shared(np.ascontiguousarray(design)) @ params[name]
        if name == "slope":
            effect *= dynamics.lagged_time(params["rho"])[:, 0][data(survey.time)]
        total += effect
    return total


def site_effects(survey: Survey, level: Any, slope: Any) -> Any:
    """Add the sites' effects to the model in context, and return each row's share of them."""
    pm.Deterministic("site_level", level, dims="site")
    pm.Deterministic("site_slope", slope, dims="site")
    site = data(survey.site)
    return level[site] + data(survey.time.astype(float)) * slope[site]


def seasonal_share(survey: Survey, params: Mapping[str, Any]) -> Any:
    """Return each row's seasonal multiplier."""
    rows = survey.observations
    return season.curve(rows.season, params, pt)[data(rows.day)] if rows.season else 1.0


def _observe(survey: Survey, eta: Any, params: Mapping[str, Any]) -> None:
    rows, share = survey.observations, seasonal_share(survey, params)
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
