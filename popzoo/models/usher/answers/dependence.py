"""Likelihood-ratio tests that hold some of the published parameters at zero."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

from popzoo.data.progress import track
from popzoo.inference.errors import ModelError, warn
from popzoo.inference.methods.objective import Objective, differentiate
from popzoo.inference.methods.optimise import curvature, maximise
from popzoo.models.usher.record.record import Record
from popzoo.models.usher.terms.forms import COEFFICIENTS

_REACH = 25.0  # on a logit scale: as good as the boundary


def density_tests(record: Record, objective: Objective, free: Collection[str]) -> pd.DataFrame:
    """Return a test for every slope, and for each group of them.

    `objective` is the log-likelihood, and `free` names the family's own parameters in it.
    """
    space = objective.space
    names = [variable.name for variable in space.variables]
    if lost := [name for name in free if name not in names]:
        raise ModelError(
            f"The tests need {', '.join(lost)} as free parameters, and this build() has them "
            "otherwise. Fit it with and without the dependence, and use pz.likelihood_ratio."
        )
    # A parameter that a subclass has added can be on any scale.
    reach = np.repeat([_REACH if name in free else np.inf for name in names], np.diff(space.edges))
    best = objective.value(maximise(objective, objective.start)[0])
    form, constants, bounds = record.form, record.constants, record.counts.setting.bounds
    slopes = {COEFFICIENTS[rate][1]: rate for rate in form.dependent}

    def coefficients(thetas: np.ndarray) -> dict[str, np.ndarray]:
        rates = form.rates(objective.natural(thetas), constants)
        named = {name: getattr(rates, f"{rate}_slope") for name, rate in slopes.items()}
        if form.polynomial:
            for name, rate in (("mu2", "stay"), ("nu2", "up")):
                values = (
                    np.log(getattr(rates, rate))
                    if form.density == "logit"
                    else getattr(rates, rate)
                )
                named[name] = values @ constants[f"{rate}_powers"][2:].T
        return named

    def held(names: list[str], columns: slice, thetas: np.ndarray) -> np.ndarray:
        named = coefficients(thetas)
        return np.hstack([named[name] for name in names])[:, columns]

    nulls = {"all": partial(held, list(slopes), slice(None))}
    for name, start in coefficients(objective.start[None]).items():
        nulls[name] = partial(held, [name], slice(None))
        for i in range(start.size if start.size > 1 else 0):
            nulls[f"{name}[{bounds[i]:g}]"] = partial(held, [name], slice(i, i + 1))

    # The starting values have no slope and no curvature, so they satisfy every hypothesis.
    values, vectors = np.linalg.eigh(curvature(objective, objective.start))
    axes = vectors / np.sqrt(np.maximum(np.abs(values), 1))
    rows = {}
    for name in track(list(nulls), "Testing"):
        maximum, df = _constrained(objective, axes, reach, nulls[name])
        statistic = np.maximum(2 * (best - maximum), 0)
        rows[name] = {"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("zero")
    if failed := list(table.index[table.statistic.isna()]):
        warn(
            f"The constrained fit did not converge for {', '.join(failed)}, so those tests are "
            "missing. Use fewer classes."
        )
    return table


def _constrained(
    objective: Objective,
    axes: np.ndarray,
    reach: np.ndarray,
    zero: Callable[[np.ndarray], np.ndarray],
) -> tuple[float, int]:
    """Return the maximum where `zero` is zero, or NaN, and the number of constraints."""

    def point(z: np.ndarray) -> np.ndarray:
        return np.clip(objective.start + axes @ z, -reach, reach)

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective.value_and_gradient(point(z))
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (-value, -gradient @ axes) if usable else (1e30, z)

    def jacobian(z: np.ndarray) -> np.ndarray:
        return differentiate(zero, point(z)[None], 1e-6)[1][0].T @ axes

    origin = np.zeros(len(axes))
    scale = np.linalg.norm(jacobian(origin), axis=1)
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            loss,
            origin,
            jac=True,
            method="SLSQP",
            constraints={
                "type": "eq",
                "fun": lambda z: zero(point(z)[None])[0] / scale,
                "jac": lambda z: jacobian(z) / scale[:, None],
            },
            options={"maxiter": 500, "ftol": 1e-7},
        )
    return -result.fun if result.success else np.nan, len(scale)
