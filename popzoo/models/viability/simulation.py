"""Simulate the years of the data, from given parameters or from the priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.data import columns
from popzoo.inference.errors import ModelError, check_choice
from popzoo.inference.priors import REAL, Prior
from popzoo.models.viability import counts, priors
from popzoo.models.viability.paths import walk

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA

_MAY_BE_ZERO = (
    "sigma_process",
    "sigma_demographic",
    "cv_observation",
    "intrinsic_rate",
    "density_dependence",
)


def observe(
    spec: PVA,
    p: Mapping[str, np.ndarray],
    log_n: np.ndarray,
    at: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw counts, as draws by years, from the log abundances at positions `at` of the series."""
    column = {
        name: np.asarray(p[name])[:, None]
        for name in ("cv_observation", "index_factor")
        if name in p
    }
    spread = counts.spread(np, spec._form, column, spec._series.log_error[at])
    log_mean = log_n - np.log(column.get("index_factor", spec._typical_factor))
    return counts.simulate(spec._form.observation, log_mean, spread, rng)


def simulate_table(
    spec: PVA, params: Mapping[str, Any], rng: np.random.Generator, latent: bool
) -> pd.DataFrame:
    """Return the user's table with simulated counts in place of the real ones."""
    series, options, table = spec._series, spec._options, spec.data
    p = _check_parameters(spec, dict(params))
    log_n = _paths(spec, p, np.log(p["initial_abundance"]), rng)
    simulated = observe(spec, p, log_n[:, series.seen], series.seen, rng)[0]
    if not np.all(simulated < 1e15):
        raise ModelError("These parameters make the population overflow. Lower the growth rate.")

    def fill(name: str, values: np.ndarray, rows: np.ndarray) -> None:
        cells = np.full(len(table), np.nan)
        cells[rows] = values
        whole = (
            spec._form.observation != "lognormal"
            and name != "abundance"
            and not np.isnan(cells).any()
        )
        table[name] = cells.astype("int64") if whole else cells

    rows = series.row[series.seen]
    # Known errors are relative, so they grow and shrink with the estimates.
    for name in filter(None, [options["se"], *(options["interval"] or ())]):
        old = columns.numbers(table, name, missing=True)[rows]
        fill(columns.find_column(table, name), old * simulated / series.count[series.seen], rows)
    fill(columns.find_column(table, options["count"]), simulated, rows)
    if latent:
        listed = series.row >= 0
        fill(
            "true_abundance" if "abundance" in table else "abundance",
            np.exp(log_n[0, listed]),
            series.row[listed],
        )
    table.attrs = {}
    return table


def from_priors(spec: PVA, n: int, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
    """Draw parameters with their paths, and counts. Vague priors overflow all but the log scale."""
    width = len(spec._covariates.names)
    p = {
        name: prior._draw((n, width) if name == "growth_effect" else (n,), rng)
        for name, prior in spec.priors.items()
    }
    for name in p:
        if priors.support(name) != REAL:  # a prior may spill a negligible share below zero
            p[name] = np.abs(p[name])
    first = _log_draws(spec.priors["initial_abundance"], p["initial_abundance"], rng)
    log_n = _paths(spec, p, first, rng)
    p["initial_abundance"] = np.exp(first)
    draws = xr.Dataset(
        {name: (("draw", "covariate")[: values.ndim], values) for name, values in p.items()},
        coords={"year": spec._series.year}
        | ({"covariate": spec._covariates.names} if width else {}),
    )
    draws["abundance"] = ("draw", "year"), np.exp(log_n)
    draws["log_abundance"] = xr.DataArray(
        log_n[:, 1:], dims=("draw", "later_year"), coords={"later_year": spec._series.year[1:]}
    )
    return draws, observe(spec, p, log_n[:, spec._series.seen], spec._series.seen, rng)


def _paths(
    spec: PVA, p: dict[str, np.ndarray], first: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    later = walk(
        spec._form, p, first, lambda i, _: spec._conditions(p, i), spec._series.year.size - 1, rng
    )
    return np.column_stack([first, *later])


def _log_draws(prior: Prior, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    arguments = prior.arguments
    if prior.distribution != "Gamma" or "alpha" not in arguments:
        return np.log(draws)
    # Gamma(a) is Gamma(a + 1) times U^(1/a), whose log exists even when the draw underflows.
    alpha = arguments["alpha"]
    return np.log(rng.gamma(alpha + 1, 1 / arguments["beta"], draws.size)) - rng.exponential(
        1 / alpha, draws.size
    )


def _check_parameters(spec: PVA, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return one draw of every parameter. A column of a summary is accepted as it stands."""
    names = spec._covariates.names
    rows = [f"growth_effect[{name}]" for name in names]
    if rows and all(row in given for row in rows):
        given["growth_effect"] = [given.pop(row) for row in rows]
    if isinstance(given.get("growth_effect"), Mapping) and set(given["growth_effect"]) == set(
        names
    ):
        given["growth_effect"] = [given["growth_effect"][name] for name in names]
    for name in given:
        check_choice("A parameter", name, spec.parameters or ())
    given.setdefault("initial_abundance", priors.sizes(spec._series, spec._typical_factor)[0])
    if spec._form.growth == "gompertz" and {"intrinsic_rate", "carrying_capacity"} <= set(given):
        given.setdefault(
            "density_dependence", given["intrinsic_rate"] / np.log(given["carrying_capacity"])
        )

    p = {}
    for name in spec.priors:
        if name not in given:
            raise ModelError(
                f"simulate needs a value for {name}. This model takes {', '.join(spec.priors)}."
            )
        shape = (1, len(names)) if name == "growth_effect" else (1,)
        try:
            p[name] = value = np.asarray(given[name], float).reshape(shape)
        except (TypeError, ValueError):
            raise ModelError(
                f"{name} must be {shape[-1]} number(s), not {given[name]!r}."
            ) from None
        allowed = (
            (priors.support(name) == REAL) | (value > 0) | ((value == 0) & (name in _MAY_BE_ZERO))
        )
        if not np.all(allowed & np.isfinite(value)):
            raise ModelError(
                f"{name} cannot be {given[name]!r}: it must be finite, and a size, rate or spread "
                "is positive."
            )
    return p
