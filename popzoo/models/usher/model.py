"""The Usher model in PyMC."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from popzoo.inference.graphs.building import new_model
from popzoo.inference.priors import Prior
from popzoo.models.usher.priors import TERMS, Free, free_parameters
from popzoo.models.usher.record import labels
from popzoo.models.usher.record.record import Record
from popzoo.models.usher.terms import likelihood
from popzoo.models.usher.terms.forms import Named
from popzoo.models.usher.terms.likelihood import Size
from popzoo.models.usher.terms.rates import Rates, Vital


def build_model(record: Record, priors: Mapping[str, Prior]) -> pm.Model:
    """Return the model. Its size depends on the plots and classes, never on the trees."""
    counts = record.counts
    with new_model(coordinates(record) | {"cell": counts.cells}) as model:
        rates, constants = free_rates(record, priors)
        rates = record.form.through_published(rates, constants, deterministic, pt)
        stay, up, fecundity = by_period(record, rates)
        steps = None if counts.uneven_steps is None else pm.Data("_fate_steps", counts.steps)
        factors = vary(record, priors)
        probabilities = likelihood.fate_probabilities(stay, up, steps, pt, factors)
        unmeasured = [pm.Data("_unmeasured", counts.unmeasured)] if counts.unmeasured.any() else []
        observed = pm.Data("_fates", counts.fates)
        pm.CustomDist(
            "fates",
            pm.Data("_trees", counts.fates.sum(axis=-1)),
            pt.broadcast_to(probabilities, observed.shape),
            *unmeasured,
            logp=_cells_logp,
            random=_draw_fates,
            signature=f"(p,c),(p,c,k){',(p,c,k)' * len(unmeasured)}->(p,c,k)",
            observed=observed,
            dims=("period", "size_class", "fate"),
        )
        observe_recruits(record, mean_recruits(record, (stay, up, fecundity)), factors)
    return model


def coordinates(record: Record) -> dict[str, ArrayLike]:
    """Return the labels of the variables' axes."""
    bounds, dims = record.counts.setting.bounds, [v.dims for v in free_parameters(record).values()]
    return {
        **labels.coordinates(record),
        "growing_class": bounds[:-1],
        **{dim: terms for dim, terms in TERMS.items() if (dim,) in dims},
        **labels.levels(record),
    }


def free_rates(
    record: Record,
    priors: Mapping[str, Prior],
    own: Callable[[str, Free, Prior], TensorVariable | None] | None = None,
) -> tuple[Rates, Named]:
    """Add the free parameters to the open model: return their rates, and the form's constants.

    `own` can add a parameter in another way, or return None for the usual one.
    """
    constants = {name: pm.Data(f"_{name}", value) for name, value in record.constants.items()}
    variables = {}
    for name, v in free_parameters(record).items():
        if v.dims != ("process",):
            made = own(name, v, priors[name]) if own else None
            if made is None:
                made = priors[name].create(name, v.support, dims=v.dims or None, start=v.start)
            variables[name] = made
    return record.form.rates(variables, constants, pt), constants


def deterministic(name: str, value: TensorVariable, dims: tuple[str, ...]) -> TensorVariable:
    """Add a named quantity to the open model."""
    return pm.Deterministic(name, value, dims=dims or None)


def by_period(record: Record, rates: Rates) -> Vital:
    """Return the rates at each period's density. The linear model's are the same for all."""
    return rates.at(pm.Data("_density", record.counts.density) if rates.form else None, pt)


def vary(
    record: Record,
    priors: Mapping[str, Prior],
    standardised: Callable[[str, TensorVariable], TensorVariable] | None = None,
) -> TensorVariable | None:
    """Add the effects of plots and intervals, and return each period's factors on the rates.

    `standardised` can give a kind's effects over their spread, in place of plain normal ones.
    """
    free, total = free_parameters(record), None
    for kind in record.variation:
        name, dims = f"{kind}_sd", (kind, "process")
        sd = priors[name].create(name, free[name].support, dims=dims[1:], start=free[name].start)
        z = standardised(kind, sd) if standardised else pm.Normal(f"{kind}_z", dims=dims)
        level = pm.Data(f"_{kind}_of_period", record.counts.levels[kind].of_period)
        own = deterministic(f"{kind}_effect", sd * z, dims)[level]
        total = own if total is None else total + own
    return None if total is None else pt.exp(total)


def mean_recruits(record: Record, vital: Vital) -> TensorVariable:
    """Return each period's expected recruits, before any effect of its plot or interval."""
    counts = record.counts
    parents = pm.Data("_parents", counts.parents)
    steps = None if counts.compounding is None else pm.Data("_steps", counts.compounding)
    return likelihood.expected_recruits(*vital, parents, steps, pt)


def observe_recruits(record: Record, mean: TensorVariable, factors: TensorVariable | None) -> None:
    """Add each period's recruits to the open model."""
    counts = record.counts
    pm.CustomDist(
        "recruits",
        mean if factors is None else mean * factors[:, 2],
        pm.Data("_parent_totals", counts.parents.sum(axis=1)),
        logp=partial(likelihood.recruits_logp, record.recruits, xp=pt),
        random=partial(_draw_recruits, record.recruits),
        observed=pm.Data("_recruits", counts.recruits),
        dims="period",
    )


def _cells_logp(
    value: TensorVariable,
    trees: TensorVariable,
    probabilities: TensorVariable,
    *unmeasured: TensorVariable,
) -> TensorVariable:
    """Return a term for each class of each period that has trees.

    An empty class is no observation, and ArviZ cannot leave out a term that is always zero.
    """
    terms = likelihood.fates_logp(value, probabilities, pt, *unmeasured)
    return terms.ravel()[pt.flatnonzero(trees)]


def _draw_fates(
    trees: np.ndarray,
    probabilities: np.ndarray,
    *unmeasured: np.ndarray,
    rng: np.random.Generator,
    size: Size = None,
) -> np.ndarray:
    shape = (*size, *trees.shape[-2:]) if size else None
    return likelihood.draw_fates(rng, trees, probabilities, shape).astype(float)


def _draw_recruits(
    kind: str, mean: np.ndarray, trees: np.ndarray, rng: np.random.Generator, size: Size = None
) -> np.ndarray:
    return np.asarray(likelihood.draw_recruits(rng, kind, mean, trees, size), float)
