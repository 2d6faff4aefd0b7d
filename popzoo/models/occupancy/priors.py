"""Default priors, which adapt to the covariates' units and keep probabilities off 0 and 1."""

from __future__ import annotations

import numpy as np

from popzoo.inference.errors import ModelError
from popzoo.inference.priors import Prior
from popzoo.models.occupancy.predictor import Predictor

# On the logit scale this is close to a uniform probability (Northrup and Gerber 2018).
_INTERCEPT_SD = 1.4
_LOG_INTERCEPT_SD = 2.0
# What all slopes together may add to the predictor's variance. Unit priors on many covariates
# would put every site's probability at 0 or 1.
_SLOPES_VARIANCE = 3.0

# The arguments that carry the parameter's unit, for distributions that can be rescaled by them.
_IN_UNITS = {
    "Normal": {"mu", "sigma"},
    "StudentT": {"mu", "sigma"},
    "Cauchy": {"alpha", "beta"},
    "Laplace": {"mu", "b"},
    "Logistic": {"mu", "s"},
}
_SPREADS = {"sigma", "beta", "b", "s"}


def default_priors(predictor: Predictor, location: float = 0.0) -> dict[str, Prior]:
    """Return the priors of one formula. `location` centres a log-linear one."""
    priors = {f"sigma_{name}": Prior("HalfNormal", sigma=1) for name in predictor.levels}
    if not (width := len(predictor.columns)):
        return priors
    rows = predictor.design.matrix.reshape(-1, width)[predictor.training]
    standard = (rows[:: 1 + len(rows) // 20_000] - predictor.centre) / predictor.scale
    first = _INTERCEPT_SD if predictor.link == "logit" else _LOG_INTERCEPT_SD
    variance = np.mean(standard[:, int(predictor.has_intercept) :] ** 2, axis=0).sum()
    if predictor.has_intercept:
        sigma = np.full(width, min(1.0, np.sqrt(_SLOPES_VARIANCE / max(variance, 1e-9))))
        sigma[0], mu = first, np.eye(width)[0] * location
    else:
        spread = np.sqrt((first**2 + _SLOPES_VARIANCE) / max(variance, 1e-9))
        sigma, mu = np.full(width, min(first, spread)), np.zeros(width)
    sigma = np.array([float(f"{value:.3g}") for value in sigma / predictor.scale])
    prior = Prior("Normal", mu=_shortest(mu), sigma=_shortest(sigma))
    return {predictor.name: prior} | priors


def check_length(prior: Prior, predictor: Predictor) -> None:
    """Refuse a prior whose vectors do not have one element for each coefficient."""
    for name, value in prior.arguments.items():
        if np.shape(value) not in ((), (len(predictor.columns),)):
            raise ModelError(
                f"The prior for {predictor.name} has {np.size(value)} values of {name}. Give one, "
                f"or one for each of {', '.join(predictor.columns)}."
            )


def standardised(prior: Prior, scale: np.ndarray) -> tuple[Prior, np.ndarray]:
    """Return the prior of coefficients times `scale`, which are of order 1, and that scale.

    A distribution that cannot be rescaled is returned as it is, with a scale of 1.
    """
    arguments, in_units = prior.arguments, _IN_UNITS.get(prior.distribution, set())
    if not in_units & _SPREADS & set(arguments):
        return prior, np.ones(len(scale))
    scaled = {k: np.multiply(v, scale) if k in in_units else v for k, v in arguments.items()}
    return Prior(prior.distribution, **scaled), scale


def _shortest(values: np.ndarray) -> float | list[float]:
    return float(values[0]) if (values == values[0]).all() else values.tolist()
