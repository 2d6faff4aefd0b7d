"""Observations, their replicates and their log-likelihood, derived from any PyMC model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_random

from popzoo.inference.errors import ModelError
from popzoo.inference.graphs import evaluate_once
from popzoo.inference.space import label, over_draws, substitute

if TYPE_CHECKING:
    from popzoo.inference.specification import Specification


def observed(model: pm.Model) -> xr.Dataset:
    """Return the values of the model's observed variables."""
    values = {v.name: evaluate_once(model.rvs_to_values[v]) for v in model.observed_RVs}
    return label(model, values, leading=())


def pointwise(model: pm.Model, draws: xr.Dataset) -> xr.Dataset:
    """Return each observation's log-density under each draw."""
    names = [v.name for v in model.observed_RVs]
    if not names:
        return xr.Dataset()
    graphs = [pm.logp(v, model.rvs_to_values[v], warn_rvs=False) for v in model.observed_RVs]
    inputs, graphs = substitute(model, graphs, list(map(str, draws)))
    results = over_draws(model, list(inputs.values()), graphs)([draws[n].values for n in inputs])
    dataset = xr.Dataset()
    for name, result in zip(names, results, strict=True):
        # A multivariate observation has one density for all of its last axes.
        events = model[name].ndim + 1 - result.ndim
        dims = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
        kept = [d or f"{name}_dim_{i}" for i, d in enumerate(dims[: len(dims) - events])]
        coords = {d: np.asarray(model.coords[d]) for d in kept if model.coords.get(d) is not None}
        dataset[name] = xr.DataArray(result, dims=["draw", *kept], coords=coords)
    return dataset


def replicate(model: pm.Model, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Simulate the observed variables once for each draw."""
    inputs, outputs = substitute(model, model.observed_RVs, list(map(str, draws)))
    function = compile_random(
        list(inputs.values()), outputs, random_seed=int(rng.integers(2**63)), mode="FAST_COMPILE"
    )
    values = [draws[name].values for name in inputs]
    rows = [function(*(v[i] for v in values)) for i in range(draws.sizes["draw"])]
    names = [v.name for v in model.observed_RVs]
    return label(model, dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def from_priors(
    spec: Specification, n: int, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """Draw the model's variables from their priors, and observations from those."""
    model = spec.build()
    kept = [v for v in [*model.free_RVs, *model.deterministics] if not v.name.startswith("_")]
    variables = [*kept, *model.observed_RVs]
    try:
        values = pm.draw(variables, draws=max(n, 2), random_seed=rng, mode="FAST_COMPILE")
    except (ValueError, NotImplementedError) as error:
        raise ModelError(
            f"The priors cannot be simulated from ({str(error).splitlines()[0]}). That happens "
            "when one is improper, or so wide that the data overflow; narrow the priors."
        ) from error
    dataset = label(model, {v.name: value[:n] for v, value in zip(variables, values, strict=True)})
    draws = dataset[[v.name for v in kept]]
    return draws.assign(spec.derive(draws)), dataset[[v.name for v in model.observed_RVs]]


def statistics(observations: xr.Dataset) -> dict[str, np.ndarray]:
    """Reduce each draw of each observed variable to its mean, spread and extremes."""
    result = {}
    for name, values in observations.items():
        flat = values.values.reshape(values.sizes["draw"], -1).astype(float)
        for what, reduce in (
            ("mean", np.nanmean),
            ("sd", np.nanstd),
            ("smallest", np.nanmin),
            ("largest", np.nanmax),
        ):
            result[f"{what} {name}"] = reduce(flat, axis=1)
    return result
