"""The parameters' supports, default priors and starting values, and checking a user's values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logit

from popzoo.inference.errors import ModelError, check_choice, warn
from popzoo.inference.marginal import Values
from popzoo.inference.priors import POSITIVE, REAL, UNIT, Prior, Support
from popzoo.models.spatial import season
from popzoo.models.spatial.dynamics import LINEAR
from popzoo.models.spatial.records import FORMULAS, Records
from popzoo.models.spatial.survey import Survey

# Penalised-complexity priors (Simpson and others 2017): each has a 5% chance of exceeding this.
_UNLIKELY = {
    "sigma_u": 1.0,
    "sigma_k": 3.0,
    "sigma_trend": 0.1,
    "sigma_site": 3.0,
    "sigma_site_trend": 0.1,
    "theta1": 5.0,
    "theta2": 2.0,
}
_SHORTEST_RANGE = 0.05  # of the data's longer side, with the same chance of being shorter still
_FIXED = {
    "mean_trend": Prior("Normal", mu=0, sigma=0.1),
    "phi": Prior("StudentT", nu=3, mu=0, sigma=1),
    "rho": Prior("Beta", alpha=2, beta=2),
    "season_start": Prior("LogNormal", mu=4.7, sigma=0.6),
    "season_length": Prior("LogNormal", mu=4.7, sigma=0.7),
    "season_rise": Prior("LogNormal", mu=-2.5, sigma=1),
    "season_fall": Prior("LogNormal", mu=-2.5, sigma=1),
    "season_floor": Prior("Beta", alpha=1, beta=2),
}
_EFFECT = {"capacity": 1.5, "slope": 0.05, "detection": 1.0}  # prior sd, per sd of a covariate
_START = {"sigma_u": 0.25, "sigma_k": 1.0, "sigma_trend": 0.025, "sigma_site": 0.5}
_START |= {"sigma_site_trend": 0.02, "theta1": 0.5, "theta2": 0.1}

SUPPORTS: dict[str, Support] = {
    **dict.fromkeys([*_UNLIKELY, "kappa", *_FIXED], POSITIVE),
    **dict.fromkeys([*LINEAR, *FORMULAS], REAL),
    **dict.fromkeys(["rho", "season_floor"], UNIT),
}


def default_priors(records: Records) -> dict[str, Prior]:
    """Return priors that do not depend on the units of length, effort or covariates."""
    survey = records.survey
    # In two dimensions the penalised-complexity prior makes 1 / range exponential.
    unlikely = _UNLIKELY | {"kappa": np.sqrt(8) / (_SHORTEST_RANGE * _extent(survey))}
    priors = _FIXED | {n: Prior("Exponential", lam=-np.log(0.05) / u) for n, u in unlikely.items()}
    level = _linked_means(survey, np.zeros_like(survey.time))[0][0]
    priors["mean_log_k"] = Prior("Normal", mu=round(level, 2), sigma=3)
    for name in records.formulas:
        priors[name] = Prior("Normal", mu=0, sigma=typical_effects(records, name))
    return {name: priors[name] for name in (*survey.scalars, *survey.designs)}


def typical_effects(records: Records, name: str) -> np.ndarray:
    """Return the size of a strong effect of each of a formula's terms, in their own units."""
    return _EFFECT[name] / records.formulas[name].scale[1:]


def check_length(name: str, prior: Prior, records: Records) -> None:
    """Refuse a prior whose arguments do not match its parameter's length."""
    terms = records.terms(name) if name in records.formulas else []
    for argument, value in prior.arguments.items():
        if np.shape(value) not in ((), (len(terms),)):
            each = f", or one for each of {', '.join(terms)}" if terms else ""
            raise ModelError(f"{argument} of the prior on {name} must be one number{each}.")


def starting_values(survey: Survey) -> dict[str, Any]:
    """Fit the mean curve to the yearly means. Intercepts are those at average covariates."""
    means, variances = _linked_means(survey, survey.time)
    weights, candidates = 1 / (variances + 0.02), []
    for rho in np.arange(0.2, 0.85, 0.05):
        design = survey.dynamics.mean_design(rho)
        penalty = np.array([0, 100, 1])
        linear = np.linalg.solve(
            design.T * weights @ design + np.diag(penalty), design.T @ (weights * means)
        )
        misfit = weights @ (means - design @ linear) ** 2 + penalty @ linear**2
        candidates.append((misfit + 4 * logit(rho) ** 2, rho, *linear))
    start = dict(zip(("rho", *LINEAR), min(candidates)[1:], strict=True)) | _START
    start["kappa"] = np.sqrt(8) / (0.4 * _extent(survey))
    if survey.observations.season:
        start |= season.first_guess(survey.observations.day, survey.observations.response)
    zeros = {name: np.zeros(design.shape[1]) for name, design in survey.designs.items()}
    return {name: start[name] for name in survey.scalars} | zeros


def checked(params: Any, records: Records) -> Values:
    """Return a user's parameters as arrays, or say what is wrong with them."""
    names = [*records.survey.scalars, *records.formulas]
    if not hasattr(params, "keys"):
        raise ModelError(f"params must be a dict with the keys {', '.join(names)}.")
    given = dict(params)
    for name in records.formulas:  # accept the rows of a summary, such as capacity[elev]
        keys = [f"{name}[{term}]" for term in records.terms(name)]
        if name not in given and all(key in given for key in keys):
            given[name] = [given.pop(key) for key in keys]
    if "range" in given:
        reach = _value("range", given.pop("range"), POSITIVE, [])
        if not np.isclose(given.setdefault("kappa", np.sqrt(8) / reach) * reach, np.sqrt(8), 1e-2):
            warn("range and kappa disagree, and kappa is used. Give only one of them.")
    for name in given:
        if name not in SUPPORTS:
            check_choice("A parameter's name", name, names)
        if name not in names:
            warn(f"This model has no {name}, so its value is not used.")
    if missing := [name for name in names if name not in given]:
        raise ModelError(f"params lacks {', '.join(missing)}. It needs {', '.join(names)}.")
    terms = {name: records.terms(name) for name in records.formulas}
    return {n: _value(n, given[n], SUPPORTS[n], terms.get(n, [])) for n in names}


def _value(name: str, value: Any, support: Support, terms: list[str]) -> np.ndarray:
    try:
        if terms and isinstance(value, Mapping):
            value = [value[term] for term in terms]
        array = np.asarray(value, dtype=float).reshape(len(terms) or ())
    except (TypeError, ValueError, KeyError):
        wanted = f"one number for each of {', '.join(terms)}" if terms else "one number"
        raise ModelError(f"{name} must be {wanted}, not {value!r}.") from None
    inside = np.isfinite(array) & (array >= support[0]) & (array <= support[1])
    may_vanish = support != POSITIVE or name.startswith(("sigma", "theta"))
    if not inside.all() or (not may_vanish and array == 0):
        raise ModelError(f"{name} must lie between {support[0]:g} and {support[1]:g}, not {value}.")
    # The negative binomial is written through its excess variance, which must not be exactly 0.
    return np.maximum(array, 1e-14) if name == "theta1" else array


def _extent(survey: Survey) -> float:
    return float(np.ptp(survey.points, axis=0).max())


def _linked_means(survey: Survey, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's mean response per unit of effort, on the link scale, and its variance."""
    rows, total = np.bincount(group), np.bincount(group, survey.observations.response) + 0.5
    presence = survey.observations.family == "bernoulli"
    against = rows + 1 - total if presence else np.maximum(rows, 1)
    means = np.log(total / against) - survey.log_effort.mean()
    return means, np.where(rows > 0, 1 / total + 1 / against, np.inf)
