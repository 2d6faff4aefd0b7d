"""Randomised quantile residuals (Dunn and Smyth 1996), and tests of what is left in them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.spatial import KDTree

from popzoo.inference.findings import Diagnosis, Finding
from popzoo.inference.marginal import Values
from popzoo.models.spatial import process
from popzoo.models.spatial.survey import Survey, sparse_rows

_NEIGHBOURS, _PERMUTATIONS, _SURPRISING = 6, 999, 0.005
_FINER = "Use a finer grid, or add the covariate that the pattern follows."
_ADVICE = {
    "Moran's I": ("spatial_pattern", "Neighbouring places have similar residuals", _FINER),
    "Moran's I within years": (
        "spatial_pattern",
        "Neighbouring places have similar residuals in the same year",
        _FINER,
    ),
    "correlation within places": (
        "site_pattern",
        "Visits to the same place have similar residuals",
        "Add nugget=True, or the covariate that sets places apart.",
    ),
    "residual variance": (
        "dispersion",
        "The responses vary more than the model allows",
        'Try family="negbin" or nugget=True, or add covariates of detection.',
    ),
}


def quantile(survey: Survey, values: Values, rng: np.random.Generator) -> np.ndarray:
    """Return each row's residual under a single draw."""
    rows, params = survey.observations, process.scalars(survey, values, 1)
    mean = rows.mean(process.predictor(survey, values)[0], params)
    if rows.family == "negbin":
        excess = np.maximum(params["theta1"] + params["theta2"] * mean, 1e-8)
        law = stats.nbinom(mean / excess, 1 / (1 + excess))
    else:
        law = stats.poisson(mean) if rows.family == "poisson" else stats.bernoulli(mean)
    y, share = rows.response, rng.random(len(mean))
    # Each tail is computed from its own end, where the digits are.
    below, above = law.cdf(y - 1) + share * law.pmf(y), law.sf(y) + (1 - share) * law.pmf(y)
    size = stats.norm.isf(np.maximum(np.minimum(below, above), 1e-300))
    return np.where(below < above, -size, size)


def by_place(points: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the distinct places, each one's standardised mean residual, and each row's place."""
    places, place = np.unique(points, axis=0, return_inverse=True)
    return places, np.bincount(place, residuals) / np.sqrt(np.bincount(place)), place


def check(survey: Survey, residuals: np.ndarray, rng: np.random.Generator) -> Diagnosis:
    """Run each test that the design allows. All are one-sided."""
    places, pooled, place = by_place(survey.points, residuals)
    yearly = [
        by_place(survey.points[survey.time == t], residuals[survey.time == t])
        for t in np.unique(survey.time)
    ]
    within_years = sparse.block_diag([_neighbours(one[0]) for one in yearly], format="csr")
    tests = {"Moran's I": _moran(_neighbours(places), pooled, rng)}
    if within_years.nnz:
        tests["Moran's I within years"] = _moran(
            within_years, np.hstack([y[1] for y in yearly]), rng
        )
    visits, centred = np.bincount(place), (residuals - residuals.mean()) / residuals.std()
    if pairs := visits @ (visits - 1):
        tests["correlation within places"] = _permuted(
            lambda r: (np.sum(np.bincount(place, r) ** 2) - len(r)) / pairs, centred, rng
        )
    squares = residuals @ residuals
    tests["residual variance"] = squares / len(residuals), stats.chi2.sf(squares, len(residuals))

    measures: dict[str, float] = {}
    findings = []
    for name, (value, p) in tests.items():
        measures |= {name: float(value), f"p of {name}": float(p)}
        if p < _SURPRISING:
            kind, message, remedy = _ADVICE[name]
            shown = f"p = {p:.3f}" if p >= 0.001 else "p < 0.001"
            findings.append(Finding(kind, f"{message} ({name} {value:.2f}, {shown}).", remedy))
    return Diagnosis(tuple(findings), measures)


def _neighbours(places: np.ndarray) -> sparse.csr_array:
    """Return 1 for each place's nearest neighbours."""
    count, k = len(places), min(_NEIGHBOURS, len(places) - 1)
    if not k:
        return sparse.csr_array((count, count))
    nearest = KDTree(places).query(places, k + 1)[1][:, 1:]
    return sparse_rows(nearest, np.ones(nearest.shape), count)


def _moran(
    neighbours: sparse.csr_array, values: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    centred = (values - values.mean()) / values.std()
    return _permuted(lambda r: r @ (neighbours @ r) / neighbours.nnz, centred, rng)


def _permuted(
    statistic: Callable[[np.ndarray], Any], values: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Return a statistic, and the share of shuffles that reach it."""
    seen = statistic(values)
    reached = sum(statistic(rng.permutation(values)) >= seen for _ in range(_PERMUTATIONS))
    return seen, (1 + reached) / (1 + _PERMUTATIONS)
