"""Prior sensitivity by ArviZ's power scaling, with latent variables integrated out."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats

from popzoo.inference import progress
from popzoo.inference.errors import ModelError
from popzoo.inference.importance import smooth
from popzoo.inference.objective import Objective
from popzoo.inference.space import over_draws, substitute
from popzoo.inference.summary import flatten

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit

_SENSITIVE = 0.05


def sensitivity(fit: Fit) -> pd.DataFrame:
    """Return each reported parameter's sensitivity to the prior and to the likelihood."""
    if not fit._has_posterior:
        raise ModelError(
            "Prior sensitivity needs a posterior. Fit with method='nuts' or 'laplace'."
        )
    fit._warn_if_failed()
    with progress.task("Weighing the priors against the data"):
        log_prior, log_likelihood = _log_densities(fit)
    labels, values = flatten(fit._reported_draws)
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


def _log_densities(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's log prior and marginal log-likelihood."""
    objective = Objective(fit.spec, priors=False)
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
    inputs, outputs = substitute(model, [sum(densities), *unconstrained], list(map(str, fit.draws)))
    log_prior, *parts = over_draws(model, list(inputs.values()), outputs)(
        [fit.draws[n].values for n in inputs]
    )
    if objective.dear:
        raise ModelError(
            "Power scaling needs the marginal likelihood at every draw, which is too dear for "
            "this model. Refit with other priors and compare the answers."
        )
    return log_prior, objective.values(
        np.hstack([part.reshape(len(part), -1) for part in parts]), rough=True
    )
