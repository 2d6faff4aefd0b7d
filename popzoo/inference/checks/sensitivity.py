"""Prior sensitivity by ArviZ's power scaling, with latent variables integrated out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats

from popzoo.data import progress
from popzoo.inference.errors import ModelError
from popzoo.inference.graphs.building import graph_work
from popzoo.inference.graphs.space import over_draws, substitute
from popzoo.inference.methods.importance import smooth
from popzoo.inference.methods.objective import Objective, differentiate
from popzoo.inference.summary import flatten

_SENSITIVE = 0.05
_DEAR_POINTS = 40


def sensitivity(objective: Objective, draws: xr.Dataset, reported: Sequence[str]) -> pd.DataFrame:
    """Return each reported parameter's sensitivity to the prior and to the likelihood."""
    with progress.task("Weighing the priors against the data"):
        thetas, log_prior = _unconstrained(objective, draws)
        posterior = (
            _smoothed(objective, thetas) if objective.dear else objective.values(thetas, rough=True)
        )
    log_likelihood = posterior - log_prior
    labels, values = flatten(draws[list(reported)])
    varies = np.isfinite(values).all(axis=0) & (np.ptp(values, axis=0) > 0)
    usable = np.isfinite(log_prior + log_likelihood)
    if not usable.all():
        raise ModelError(
            f"The likelihood cannot be evaluated at {np.sum(~usable)} draws, so they cannot be "
            "reweighted."
        )
    # On a skewed scale a few far draws would decide the distance between two distributions.
    positive = (values > 0).all(axis=0)
    values = np.where(positive, np.log(np.where(positive, values, 1)), values)

    table = pd.DataFrame(index=pd.Index(np.array(labels)[varies], name="parameter"))
    for group, density in (("prior", log_prior), ("likelihood", log_likelihood)):
        table[group] = _power_scale(values[:, varies], density)
    table["diagnosis"] = np.select(
        [
            table["prior"] < _SENSITIVE,
            table["likelihood"] < _SENSITIVE,
            table["prior"] > table["likelihood"],
        ],
        [
            "informed by the data",
            "not informed by the data",
            "depends more on the prior than on the data",
        ],
        "depends on both the prior and the data",
    )
    return table


def _power_scale(values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return how far each column's distribution moves as a density is raised to a power near 1."""
    powers = (0.99, 1.01)
    weights = [smooth((power - 1) * log_density)[0][None] for power in powers]
    return np.array([array_stats.power_scale_sense(v[None], *weights, *powers) for v in values.T])


@graph_work()
def _unconstrained(objective: Objective, draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw as the objective's vector, and its log prior."""
    model, variables = objective.model, objective.space.variables
    unconstrained, densities = [], []
    for variable in variables:
        transform = model.rvs_to_transforms[variable]
        value = (
            variable if transform is None else transform.forward(variable, *variable.owner.inputs)
        )
        density = pm.logp(variable, variable, warn_rvs=False).sum()
        # Power-scaling a density depends on the scale it is written in. On the unconstrained
        # one, a lognormal prior widens about its median and does not slide toward zero.
        if transform is not None:
            density += transform.log_jac_det(value, *variable.owner.inputs).sum()
        unconstrained.append(value)
        densities.append(density)
    inputs, outputs = substitute(model, [sum(densities), *unconstrained], list(map(str, draws)))
    log_prior, *parts = over_draws(model, list(inputs.values()), outputs)(
        [draws[n].values for n in inputs]
    )
    return np.hstack([part.reshape(len(part), -1) for part in parts]), log_prior


def _smoothed(objective: Objective, thetas: np.ndarray) -> np.ndarray:
    """Return a dear log posterior at every draw, from its values and gradients at a few.

    The likelihood is fitted by a quadratic, with two more powers of each parameter for its
    skewness and its tails. The priors, which are cheap, stay exact.
    """
    centre, scale = thetas.mean(axis=0), np.maximum(thetas.std(axis=0), 1e-12)
    scores, size = (thetas - centre) / scale, thetas.shape[1]
    first, second = np.array(list(combinations_with_replacement(range(size), 2))).T

    def terms(z: np.ndarray) -> np.ndarray:
        return np.hstack([np.ones((len(z), 1)), z, z[:, first] * z[:, second], z**3, z**4])

    # The extremes are among the points, so that no draw lies beyond them.
    spread = np.linspace(0, len(thetas) - 1, max(_DEAR_POINTS, 2 * size)).astype(int)
    chosen = np.unique([*spread, *scores.argmin(axis=0), *scores.argmax(axis=0)])
    rows, targets = [], []
    for i in chosen:
        value, gradient = objective.value_and_gradient(thetas[i])
        if np.isfinite(value) and np.isfinite(gradient).all():
            prior, slope = objective.log_prior(thetas[i])
            at, slopes = differentiate(terms, scores[i][None], 1e-4)
            rows += [at, slopes[0]]
            targets += [[value - prior], (gradient - slope) * scale]
    if len(rows) < len(chosen):
        return np.full(len(thetas), np.nan)
    weights = np.linalg.lstsq(np.vstack(rows), np.concatenate(targets))[0]
    return terms(scores) @ weights + objective.log_priors(thetas)
