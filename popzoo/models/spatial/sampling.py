"""The model that NUTS runs on: the plain model's posterior, after an exact change of variables.

Each block of variables is written as its approximate conditional mean plus its approximate
conditional sd times a free variable, so the free variables are close to independent standard
normals. The approximations come from a pilot fit. With the Jacobians in the density, they change
only the efficiency.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from popzoo.inference.errors import ModelError
from popzoo.inference.few_points import principal_root
from popzoo.inference.optimum import Optimum
from popzoo.inference.priors import REAL, Prior
from popzoo.models.spatial import model as plain
from popzoo.models.spatial.dynamics import LINEAR
from popzoo.models.spatial.marginal import SparseLaplace
from popzoo.models.spatial.model import data
from popzoo.models.spatial.pilot import Pilot
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.survey import Survey

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit


def build(records: Records, priors: Mapping[str, Prior], fit: Fit) -> pm.Model:
    """Return the model. `fit` is the pilot, by ``map``."""
    survey = records.survey
    marginal = SparseLaplace(survey)
    found = marginal.approximation({name: fit.point[name].values[0] for name in marginal.inputs})
    if found is None:
        raise ModelError("The pilot fit found no mode. Look for a prior that rules out the data.")
    pilot = Pilot(found)
    with pm.Model(coords=plain.coordinates(records), model=None) as original:
        variables = plain.free_parameters(records, priors)
        plain.report(survey, variables)

    with pm.Model(coords=plain.coordinates(records), model=None) as model:
        # The closed form for the linear parameters needs them unbounded.
        linear = LINEAR if all(priors[name].support == REAL for name in LINEAR) else ()
        optimum = Optimum.from_dataset(fit.idata["optimum"].to_dataset())
        values = _decorrelated(original, variables, linear, optimum, survey)
        backward = dict(zip(values, original.replace_rvs_by_values([variables[n] for n in values]), strict=True))
        leaves = {original.rvs_to_values[variables[name]]: value for name, value in values.items()}
        free = dict(zip(backward, graph_replace(list(backward.values()), leaves), strict=True))

        fields = _Fields(pilot, free)
        if linear:
            free |= fields.linear_parameters(priors)
            for name in linear:
                transform = original.rvs_to_transforms[variables[name]]
                value = free[name] if transform is None else transform.forward(free[name])
                leaves[original.rvs_to_values[variables[name]]] = value
        named = [*original.free_RVs, *original.deterministics]
        graphs = [original.logp(), *original.replace_rvs_by_values(named)]
        prior, *natural = graph_replace(graphs, leaves)
        pm.Potential("_priors", prior)
        for variable, value in zip(named, natural, strict=True):
            pm.Deterministic(variable.name, value, dims=original.named_vars_to_dims.get(variable.name))

        params = free | {name: model[name] for name in plain.INTERCEPTS}
        eta = plain.interpolated(survey, fields.surface(free, params))
        eta += plain.offset(survey, fields.dynamics, params)
        if survey.sites:
            eta += _site_effects(pilot, eta, params)
        pm.Potential("_likelihood", _log_likelihood(survey, eta, params).sum())
    return model


def _free(name: str, *shape: int) -> Any:
    """Add a variable with no density of its own, whose size stays out of the graph."""
    return pm.Flat(name, shape=[pytensor.shared(np.int64(size)) for size in shape])


def _decorrelated(
    original: pm.Model, variables: dict[str, Any], linear: tuple, optimum: Optimum, survey: Survey
) -> dict[str, Any]:
    """Return the other parameters on their unconstrained scales, whitened by the pilot."""
    sizes = {name: survey.designs[name].shape[1] if name in survey.designs else 1 for name in variables}
    kept = np.repeat([name not in linear for name in sizes], list(sizes.values()))
    covariance = (optimum.covariance + optimum.flat @ optimum.flat.T)[np.ix_(kept, kept)]
    noise = _free("_parameters", kept.sum())
    theta = data(optimum.theta[kept]) + data(principal_root(covariance)) @ noise
    values, first = {}, 0
    for name, size in sizes.items():
        if name not in linear:
            ends = data([first, first + size])
            values[name] = theta[ends[0] : ends[1]] if name in survey.designs else theta[first]
            first += size
    return values


class _Fields:
    """The separable model at the present parameters, in the axes that diagonalise it in time."""

    def __init__(self, pilot: Pilot, free: Mapping[str, Any]) -> None:
        self.pilot, self.survey = pilot, pilot.survey
        survey, kappa = pilot.survey, free["kappa"]
        self.dynamics, self._free = plain.symbolic_dynamics(survey), dict(free)
        self._root, self._precision = data(pilot.root), data(pilot.precision)
        self._ones = data(pilot.to_modes.sum(axis=1))
        loadings = self._root @ self.dynamics.loadings(free)
        variances, self._axes = pt.linalg.eigh(loadings @ loadings.T, driver="evd")
        self._variances = pt.maximum(variances, 1e-14)

        # Q's diagonal in the pilot's basis, from its three terms.
        moments = [survey.matern.frequencies**power @ pilot.spectral**2 for power in range(3)]
        prior = data(moments[0]) * kappa**2 + 2 * data(moments[1]) + data(moments[2]) / kappa**2
        self._prior = prior / (4 * np.pi)
        self._inverse = 1 / (self._prior[:, None] + self._precision[:, None] * self._variances)

        pull = data(pilot.pull)
        for name in survey.designs:
            pulls = pytensor.shared(pilot.covariate_pulls(name).reshape(-1, pilot.pull.size))
            change = free[name] - data(pilot.params[name])
            pull -= (change @ pulls).reshape(pull.shape)
        self._own = self._node_trends() if survey.dynamics.trend == "iid" else None
        if self._own is not None:
            over_years = self._root @ self.dynamics.lagged_time(free["rho"])[:, 0]
            pull -= pt.outer(self._precision * (data(pilot.to_modes) @ self._own), over_years)
        self._pull = pull @ self._axes

    def linear_parameters(self, priors: Mapping[str, Prior]) -> dict[str, Any]:
        """Add the mean's three coefficients, whose spread depends much on rho."""
        turn = self._axes.T @ self._root
        design = turn @ self.dynamics.mean_design(self._free["rho"])
        drift = turn @ self.dynamics.drift(self._free)[:, 0]
        seen = self._ones * self._prior
        weights = (seen * self._ones * self._precision) @ self._inverse
        pull = seen @ (self._pull * self._inverse) - weights * drift
        centre, spread = np.array([_normal_like(priors[name]) for name in LINEAR]).T
        root = pt.linalg.cholesky(design.T * weights @ design + data(np.diag(spread**-2.0)))
        pull = pull @ design + data(centre / spread**2)
        noise = _free("_linear", 3) + pt.linalg.solve_triangular(root, pull, lower=True)
        values = pt.linalg.solve_triangular(root.T, noise, lower=False)
        pm.Potential("_linear_jacobian", -pt.log(pt.diagonal(root)).sum())
        return {name: values[i] for i, name in enumerate(LINEAR)}

    def surface(self, centred: Mapping[str, Any], params: Mapping[str, Any]) -> Any:
        """Add the surface and its density. `centred` has the intercepts at average covariates."""
        pilot, matern, sd = self.pilot, self.survey.matern, pt.sqrt(self._variances)
        mean = self._axes.T @ (self._root @ self.dynamics.mean(centred)[:, 0])
        pull = self._pull - (self._precision * self._ones)[:, None] * mean
        noise = _free("_surface", *pilot.pull.shape) @ self._axes
        unit = sd * pull * self._inverse + noise * pt.sqrt(self._inverse)
        if os.environ.get("TRI"):
            k = pilot.params["kappa"]
            slopes = k * matern.eigenvalue_slopes(k) * matern.eigenvalues(k)
            lower = np.tril(pilot.spectral.T * slopes @ pilot.spectral, -1)
            unit -= (pt.log(params["kappa"] / data(k)) * self._inverse) * (data(lower) @ unit)
        weights = data(pilot.spectral) @ unit

        eigenvalues = (params["kappa"] ** 2 + data(matern.frequencies)) ** 2 / (4 * np.pi * params["kappa"] ** 2)
        density = weights.shape[1] * pt.log(eigenvalues).sum() - (eigenvalues[:, None] * weights**2).sum()
        pm.Potential("_fields", (density + pt.log(self._inverse).sum()) / 2)

        # Three products in this order need no transposed copy.
        modes_x, modes_y, years = data(matern.modes_x), data(matern.modes_y.T), weights.shape[1]
        across = (modes_x @ weights.reshape((modes_x.shape[0], -1))).reshape((-1, years))
        by_year = data(np.linalg.inv(pilot.root)) @ (self._axes * sd) @ across.T
        surface = (by_year.reshape((-1, modes_y.shape[0])) @ modes_y).reshape((years, -1))
        surface += self.dynamics.mean(params)
        shape = (modes_x.shape[0], modes_y.shape[0])
        if self._own is not None:
            pm.Deterministic("node_trend", self._own.reshape(shape), dims=plain.SURFACE[1:])
            surface += self.dynamics.lagged_time(params["rho"]) * self._own
        pm.Deterministic("log_abundance", surface.reshape((years, *shape)), dims=plain.SURFACE)
        return surface

    def _node_trends(self) -> Any:
        precision, pull = map(data, self.pilot.node_trends())
        sd = self._free["sigma_trend"]
        variance = 1 / (1 + sd**2 * precision)
        unit = sd * pull * variance + pt.sqrt(variance) * _free("_node_trends", self.survey.nodes)
        pm.Potential("_node_density", (pt.log(variance) - unit**2).sum() / 2)
        return sd * unit


def _site_effects(pilot: Pilot, eta: Any, params: Mapping[str, Any]) -> Any:
    """Add each site's level and slope, given the rest of the predictor."""
    survey, sd_level, sd_slope = pilot.survey, params["sigma_site"], params["sigma_site_trend"]
    total, first, second = (
        data(np.bincount(survey.site, pilot.weights * survey.time**power)) for power in range(3)
    )
    score = data(pilot.working_response()) - data(pilot.weights) * eta
    site, time = data(survey.site), data(survey.time.astype(float))
    pull_level, pull_slope = (pt.zeros_like(total)[site].inc(one) for one in (score, score * time))
    # The Cholesky factor [[a, 0], [b, c]] of each site's precision.
    a = pt.sqrt(1 + sd_level**2 * total)
    b = sd_level * sd_slope * first / a
    c = pt.sqrt(1 + sd_slope**2 * second - b**2)
    half = sd_level * pull_level / a
    slope = ((sd_slope * pull_slope - b * half) / c + _free("_site_slopes", survey.sites)) / c
    level = (half + _free("_site_levels", survey.sites) - b * slope) / a
    pm.Potential("_sites", -((level**2 + slope**2) / 2 + pt.log(a * c)).sum())
    return plain.site_effects(survey, sd_level * level, sd_slope * slope)


def _log_likelihood(survey: Survey, eta: Any, params: Mapping[str, Any]) -> Any:
    """Return each row's log density without its constant, which would cost more than the rest."""
    rows, share = survey.observations, plain.seasonal_share(survey, params)
    y = data(rows.response)
    if rows.family == "bernoulli":
        density = y * eta - pt.softplus(eta)
        if rows.season:
            density += y * pt.log(share) + (1 - y) * pt.log1p((1 - share) * pt.exp(eta))
        return density
    eta = eta + pt.log(share) if rows.season else eta
    mean = pt.exp(eta)
    if rows.family == "poisson":
        return y * eta - mean
    excess = params["theta1"] + params["theta2"] * mean
    size = mean / excess
    ways = pt.gammaln(y + size) - pt.gammaln(size)
    return ways + y * pt.log(excess) - (size + y) * pt.log1p(excess)


def _normal_like(prior: Prior) -> tuple[float, float]:
    """Return a rough centre and spread of a prior on the whole line."""
    given = prior.arguments
    spread = next((given[key] for key in ("sigma", "b", "s", "beta") if key in given), 10.0)
    return given.get("mu", 0.0), spread * (1 if prior.distribution == "Normal" else 1.5)
