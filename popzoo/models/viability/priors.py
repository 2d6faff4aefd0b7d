"""The presets of priors, and where the parameters start."""

from typing import Any

import numpy as np

from popzoo.inference.priors import POSITIVE, REAL, Prior, Support
from popzoo.models.viability.dynamics import Form
from popzoo.models.viability.series import Series

_UNBOUNDED = ("braking_effect", "braking_start", "growth_effect")


def support(name: str) -> Support:
    """Return the values that a parameter can take."""
    return REAL if name in _UNBOUNDED else POSITIVE


def presets(
    form: Form, series: Series, factor: float | Prior, covariate_scale: np.ndarray
) -> dict[str, dict[str, Prior]]:
    """Return the default priors, and the wolf report's where it has them."""
    size = sizes(series, typical(factor))
    default = {}
    if form.growth in ("theta_logistic", "ricker"):
        default["intrinsic_rate"] = _lognormal(0.3, 1.0)
    elif form.growth == "gompertz":
        default["density_dependence"] = _lognormal(0.2, 1.0)
    else:
        default["growth_rate"] = _lognormal(1.0, 0.25)
    if "growth_rate" not in default:
        default["carrying_capacity"] = _lognormal(size.max(), 1.25)
    if form.growth == "theta_logistic":
        default["theta"] = _lognormal(1.0, 0.6)
    if form.braking is not None:
        default["braking_effect"] = Prior("Normal", mu=0, sigma=0.25)
    if form.braking == "year":
        default["braking_start"] = Prior(
            "Uniform", lower=series.year[0] + 1, upper=series.year[-1] - 1
        )
    if form.braking == "abundance":
        low, high = size.min(), size.max()
        default["braking_abundance"] = _lognormal(
            np.sqrt(low * high), max(np.log(high / low) / 3, 0.1)
        )
    if covariate_scale.size:
        default["growth_effect"] = Prior("Normal", mu=0, sigma=0.25 / covariate_scale)
    default["sigma_process"] = _lognormal(0.15, 1.0)
    if form.demographic_noise:
        default["sigma_demographic"] = _lognormal(0.7, 0.6)
    if form.observation != "poisson" and not form.known_error:
        default["cv_observation"] = _lognormal(0.15, 1.0)
    if isinstance(factor, Prior):
        default["index_factor"] = factor
    default["initial_abundance"] = _lognormal(size[0], 1.5)

    report = {
        "growth_rate": Prior("Uniform", lower=0, upper=5 if form.harvest else 2),
        "braking_effect": Prior("Normal", mu=0, sigma=1000),
        "sigma_process": Prior("Uniform", lower=0, upper=10),
        "cv_observation": Prior("Uniform", lower=0, upper=0.2),
        "initial_abundance": Prior("Gamma", alpha=1e-6, beta=1e-6),
    }
    return {
        "default": default,
        "published": {name: report.get(name, p) for name, p in default.items()},
    }


def sizes(series: Series, factor: float) -> np.ndarray:
    """Return the counted years' rough population sizes, none of them zero."""
    counts = series.count[series.seen]
    return factor * np.where(counts > 0, counts, 0.5)


def typical(factor: float | Prior) -> float:
    """Return a known factor, or the median of an uncertain one."""
    if isinstance(factor, Prior):
        return float(np.median(factor._draw((4001,), np.random.default_rng(0))))
    return factor


def starting_values(form: Form, series: Series, path: np.ndarray, factor: float) -> dict[str, Any]:
    """Return rough estimates, given a smoothed log abundance `path` that outlasts the harvests."""
    left = np.log(np.maximum(np.exp(path[:-1]) - series.harvest[:-1], np.exp(path[:-1]) / 20))
    growth = path[1:] - left
    start = {
        "growth_rate": np.exp(growth.mean()),
        "intrinsic_rate": 0.3,
        "density_dependence": 0.2,
        "carrying_capacity": np.exp(np.quantile(path, 0.75) + np.clip(growth.mean() / 0.2, -1, 1)),
        "theta": 1.0,
        "braking_effect": 0.0,
        "sigma_process": np.clip(growth.std(), 0.1, 2),
        "sigma_demographic": 0.7,
        "cv_observation": 0.1,
        "index_factor": factor,
        "initial_abundance": np.exp(path[0]),
    }
    if form.braking in ("year", "abundance"):
        # The likelihood has a peak for each plausible threshold, so start at the best split.
        driver = series.year[:-1] if form.braking == "year" else left
        cuts = np.unique(driver)[1:]
        cuts = cuts[1:-1] if cuts.size > 2 else cuts
        gains = [
            np.abs(np.sum((growth - growth.mean())[driver >= c])) / np.std(driver >= c)
            for c in cuts
        ]
        cut = cuts[np.argmax(gains)] if cuts.size else driver[0] - 0.0
        if cuts.size:
            before, after = (
                np.exp(growth[driver < cut].mean()),
                np.exp(growth[driver >= cut].mean()),
            )
            start |= {"growth_rate": before, "braking_effect": after - before}
        start |= (
            {"braking_start": float(cut)}
            if form.braking == "year"
            else {"braking_abundance": np.exp(cut)}
        )
    return start


def _lognormal(median: float, sigma: float) -> Prior:
    return Prior("LogNormal", mu=round(float(np.log(median)), 3), sigma=round(float(sigma), 3))
