"""The Usher model in PyMC."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from popzoo.inference.priors import Prior
from popzoo.models.usher import likelihood
from popzoo.models.usher.counts import FATES, Counts
from popzoo.models.usher.forms import CLASSES, GROWING, TERMS, Form


def build_model(form: Form, counts: Counts, priors: Mapping[str, Prior], recruits: str) -> pm.Model:
    """Return the model. Its size depends on the plots and classes, never on the trees."""
    bounds, free = counts.setting.bounds, form.free(counts)
    fates, steps, group, groups = counts.fates, counts.steps, "period", {}
    if form.density is None:
        # Periods of one length share their probabilities, so their sums are sufficient.
        steps, which = np.unique(steps, return_inverse=True)
        fates = np.stack([fates[which == i].sum(axis=0) for i in range(len(steps))])
        group, groups = "steps", {"steps": steps}
    coords = {
        "size_class": bounds,
        "growing_class": bounds[:-1],
        "fate": FATES,
        "period": counts.names,
    }
    coords |= {dim: TERMS[dim] for v in free.values() for dim in v.dims if dim in TERMS}
    uneven = likelihood.steps_of(counts) is not None

    with pm.Model(coords=coords | groups) as model:
        constants = {
            name: pm.Data(f"_{name}", value) for name, value in form.constants(counts).items()
        }
        variables = {
            name: priors[name].create(name, v.support, dims=v.dims or None, initval=v.start)
            for name, v in free.items()
        }
        rates = form.rates(variables, constants, pt)
        for name, (value, dims) in form.published(rates, constants, pt).items():
            pm.Deterministic(name, value, dims=dims or None)
        stay, up, fecundity = rates.at(rates.origin, pt)
        pm.Deterministic("stay", stay, dims=CLASSES)
        pm.Deterministic("up", up, dims=GROWING)

        if form.density:
            stay, up, fecundity = rates.at(pm.Data("_density", counts.density), pt)
        observed = pm.Data("_fates", fates)
        pm.CustomDist(
            "fates",
            pm.Data("_trees", fates.sum(axis=-1)),
            likelihood.fate_probabilities(
                stay, up, pm.Data("_fate_steps", steps) if uneven else None, pt
            ),
            logp=_fates_logp,
            random=_draw_fates,
            signature="(),(k)->(k)",
            observed=observed,
            dims=(group, *CLASSES, "fate"),
        )
        parents = pm.Data("_parents", counts.parents)
        lengths = pm.Data("_steps", counts.steps) if uneven else None
        pm.CustomDist(
            "recruits",
            likelihood.expected_recruits(stay, up, fecundity, parents, lengths, pt),
            pm.Data("_parent_totals", counts.parents.sum(axis=1)),
            logp=partial(likelihood.recruits_logp, recruits, xp=pt),
            random=partial(_draw_recruits, recruits),
            observed=pm.Data("_recruits", counts.recruits),
            dims="period",
        )
    return model


def _fates_logp(value: Any, trees: Any, probabilities: Any) -> Any:
    return likelihood.fates_logp(value, probabilities, pt)


def _draw_fates(trees: Any, probabilities: Any, rng: Any = None, size: Any = None) -> np.ndarray:
    return likelihood.draw_fates(rng, trees, probabilities, size).astype(float)


def _draw_recruits(
    kind: str, mean: Any, trees: Any, rng: Any = None, size: Any = None
) -> np.ndarray:
    return np.asarray(likelihood.draw_recruits(rng, kind, mean, trees, size), float)
