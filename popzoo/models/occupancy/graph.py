"""The models in PyMC. Data and shapes stay out of the graphs, so one compilation serves all."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from popzoo.inference.priors import POSITIVE, REAL, Prior
from popzoo.models.occupancy.abundance import AbundanceKernel, NMixtureKernel
from popzoo.models.occupancy.kernel import Arrays, Kernel
from popzoo.models.occupancy.likelihood import Likelihood
from popzoo.models.occupancy.occurrence import OccurrenceKernel
from popzoo.models.occupancy.op import KernelOp
from popzoo.models.occupancy.predictor import Design, Predictor
from popzoo.models.occupancy.priors import standardised
from popzoo.models.occupancy.survey import Survey

type Tensors = Mapping[str, Any]

_IMPOSSIBLE = -1e4  # A finite log of zero, whose gradient is no NaN.


def build_model(
    survey: Survey,
    kernel: Kernel,
    priors: Mapping[str, Prior],
    start: Mapping[str, np.ndarray],
    coords: Mapping[str, np.ndarray],
) -> pm.Model:
    """Return the model, with each site's history as one observation."""
    shape, dims = [len(labels) for labels in coords.values()], tuple(coords)
    y = survey.y[survey.used].reshape(shape)
    with pm.Model(coords=coords) as model:
        inputs = {}
        for name, predictor in survey.predictors.items():
            design = survey.designs[name]
            design = design.reshape(*shape) if name == "detection" else design
            _add_variables(predictor, priors, start.get(name))
            inputs[name] = _linear(design)
        inputs["made"] = pm.Data("_made", 1.0 * ~np.isnan(y), dims=dims)
        cores = [_core(name, value.ndim) for name, value in inputs.items()]
        if isinstance(kernel, AbundanceKernel):
            inputs["n"] = pm.Data("_abundances", np.arange(kernel.states, dtype=float))
            cores.append("(n)")
        pm.CustomDist(
            "y",
            *inputs.values(),
            logp=partial(_log_likelihood, kernel, list(inputs)),
            random=partial(_random, kernel, list(inputs), len(dims) - 1),
            signature=f"{','.join(cores)}->{_core('made', len(dims))}",
            dtype="int64",
            observed=pm.Data("_y", np.nan_to_num(y).astype("int64"), dims=dims),
            dims=dims,
        )
    return model


def build_fast_model(
    survey: Survey, likelihood: Likelihood, priors: Mapping[str, Prior], start: Arrays
) -> pm.Model:
    """Return the same posterior, with the likelihood left to NumPy."""
    with pm.Model() as model:
        terms = []
        for name, predictor in survey.predictors.items():
            _add_variables(predictor, priors, start.get(name))
            terms += [(name, *term) for term in _terms(survey.designs[name])]
        owners, vectors, matrices = zip(*terms, strict=True)
        offsets = [pm.Data(f"_{n}_offset", design.offset) for n, design in survey.designs.items()]
        data = [pm.Data(f"_{name}", array) for name, array in likelihood.data.items()]
        op = KernelOp(likelihood.kernel, tuple(survey.designs), owners, tuple(likelihood.data))
        pm.Potential("_likelihood", op(*vectors, *matrices, *offsets, *data, return_list=True)[0])
    return model


def _core(name: str, ndim: int) -> str:
    """Name the axes that belong to one site."""
    if name in ("detection", "made"):
        return "(t,j)" if ndim == 3 else "(j)"
    return "()" if ndim == 1 else "(t)" if name == "occupancy" else "(s)"


def _add_variables(predictor: Predictor, priors: Mapping[str, Prior], start: Any) -> None:
    """Add one formula's coefficients and random intercepts to the model in context."""
    model, name = pm.modelcontext(None), predictor.name
    if predictor.columns:
        model.add_coord(f"{name}_term", predictor.columns)
        prior, scale = standardised(priors[name], predictor.scale)
        # The intercept's prior is on the predictor at the covariates' means.
        basis = predictor.to_coefficients(scale)
        initial = np.linalg.solve(basis, start) if prior.support == REAL else None
        free = prior.create(f"_{name}", dims=f"{name}_term", initval=initial)
        pm.Deterministic(name, pm.Data(f"_{name}_basis", basis) @ free, dims=f"{name}_term")
    for variable, levels in predictor.levels.items():
        dim = f"{variable}_level"
        model.add_coord(dim, levels if levels.dtype.kind in "iuf" else levels.astype(str))
        sigma = priors[f"sigma_{variable}"].create(f"sigma_{variable}", POSITIVE, initval=0.5)
        pm.Deterministic(variable, sigma * pm.Normal(f"_{variable}", dims=dim), dims=dim)


def _terms(design: Design) -> list[tuple[Any, Any]]:
    """Pair each of a formula's vectors with its design, or with its level in each row."""
    model = pm.modelcontext(None)
    arrays: Arrays = {name: codes.ravel() for name, codes in design.groups.items()}
    if width := design.matrix.shape[-1]:
        arrays[design.name] = design.matrix.reshape(-1, width)
    return [(model[name], pm.Data(f"_{name}_design", array)) for name, array in arrays.items()]


def _linear(design: Design) -> Any:
    offset = pm.Data(f"_{design.name}_offset", design.offset)
    eta = offset.ravel()
    for vector, rows in _terms(design):
        eta = eta + (rows @ vector if rows.ndim == 2 else (rows >= 0) * vector[rows])
    return eta if offset.ndim == 1 else eta.reshape(offset.shape)


def _log_likelihood(kernel: Kernel, names: list[str], y: Any, *values: Any) -> Any:
    eta = dict(zip(names, values, strict=True))
    y = y * eta["made"]
    if isinstance(kernel, OccurrenceKernel):
        return _occurrence(y, eta, kernel.derived)
    if isinstance(kernel, NMixtureKernel):
        results = _counts(y, eta, kernel.removal)
    else:
        results = _royle_nichols(y, eta)
    joint = results + _abundance(eta)
    peak = pytensor.gradient.disconnected_grad(joint.max(axis=-1))
    return peak + pt.log(pt.exp(pt.maximum(joint - peak[..., None], -600)).sum(axis=-1))


def _occurrence(y: Any, eta: Tensors, derived: tuple[str, ...]) -> Any:
    history = (y * eta["detection"] - eta["made"] * pt.softplus(eta["detection"])).sum(axis=-1)
    unseen = pt.eq(y.sum(axis=-1), 0)
    if "colonization" not in eta and "extinction" not in eta and not derived:
        occupied = history + eta["occupancy"]
        return pt.switch(unseen, pt.softplus(occupied), occupied) - pt.softplus(eta["occupancy"])

    first, colonize, persist = _chain(eta, derived)
    if_occupied, if_empty = pt.exp(history * unseen), 1.0 * unseen

    def step(gain: Any, keep: Any, here: Any, away: Any, now: Any) -> Any:
        """Carry P(occupied | earlier seasons) over one season and the step after it."""
        return (now * here * keep + (1 - now) * away * gain) / (now * here + (1 - now) * away)

    sequences = [pt.moveaxis(v, -1, 0) for v in (colonize, persist, if_occupied, if_empty)]
    later = pytensor.scan(step, sequences, [first], return_updates=False)
    before = pt.concatenate([first[..., None], pt.moveaxis(later, 0, -1)], axis=-1)
    seasons = pt.log(before * if_occupied + (1 - before) * if_empty) + history * (1 - if_empty)
    if len(derived) != 1:
        return seasons.sum(axis=-1)
    rate = persist if derived == ("extinction",) else colonize
    return pt.switch(((rate >= 0) & (rate <= 1)).all(axis=-1), seasons.sum(axis=-1), -np.inf)


def _chain(eta: Tensors, derived: tuple[str, ...]) -> tuple[Any, Any, Any]:
    """Return initial occupancy, colonization and persistence."""
    occupancy = pt.sigmoid(eta["occupancy"])
    colonize = pt.sigmoid(eta["colonization"]) if "colonization" in eta else None
    persist = pt.sigmoid(-eta["extinction"]) if "extinction" in eta else None
    if not derived:
        return occupancy, colonize, persist
    before, after = occupancy[..., :-1], occupancy[..., 1:]
    if colonize is not None:
        persist = (after - (1 - before) * colonize) / before
    elif persist is not None:
        colonize = (after - before * persist) / (1 - before)
    else:
        colonize = persist = after
    return occupancy[..., 0], colonize, persist


def _abundance(eta: Tensors) -> Any:
    """Return the log-probability of each abundance."""
    n, log_mean = eta["n"], eta["abundance"][..., None]
    if "dispersion" in eta:
        log_size = eta["dispersion"][..., None]
        size, excess = pt.exp(log_size), pt.softplus(log_mean - log_size)
        rising = pt.log1p(n / size)
        shape = rising.cumsum(axis=-1) - rising - pt.gammaln(n + 1)
        return n * (log_mean - excess) + shape - size * excess
    poisson = n * log_mean - pt.exp(log_mean) - pt.gammaln(n + 1)
    if "zero_inflation" not in eta:
        return poisson
    odds = eta["zero_inflation"][..., None]
    return poisson + pt.eq(n, 0) * pt.softplus(odds + pt.exp(log_mean)) - pt.softplus(odds)


def _royle_nichols(y: Any, eta: Tensors) -> Any:
    n, log_miss = eta["n"], -pt.softplus(eta["detection"])
    seen = pt.log1mexp(log_miss[..., None] * pt.maximum(n, 1)) + _IMPOSSIBLE * pt.eq(n, 0)
    missed = ((eta["made"] - y) * log_miss).sum(axis=-1)
    return (y[..., None] * seen).sum(axis=-2) + missed[..., None] * n


def _counts(y: Any, eta: Tensors, removal: bool) -> Any:
    n, log_miss = eta["n"], -pt.softplus(eta["detection"]) * eta["made"]
    removed = y.cumsum(axis=-1) - y if removal else pt.zeros_like(y)
    # A table of log-factorials is far quicker than gammaln at each site, visit and abundance.
    table = pt.gammaln(n.ravel() + 1)
    most = y.sum(axis=-1, keepdims=True) if removal else y
    left = n - most[..., None]
    falling = table - table[pt.maximum(left, 0).astype("int64")] + _IMPOSSIBLE * (left < 0)
    constant = (y * eta["detection"] - removed * log_miss - pt.gammaln(y + 1)).sum(axis=-1)
    return falling.sum(axis=-2) + log_miss.sum(axis=-1)[..., None] * n + constant[..., None]


def _random(
    kernel: Kernel, names: list[str], event_ndim: int, *values: Any, rng: Any, size: Any
) -> np.ndarray:
    """Simulate histories for PyMC, with 0 where no visit was made."""
    given = dict(zip(names, values, strict=True))
    made = given.pop("made")
    given.pop("n", None)
    split = made.ndim - event_ndim
    sites = np.broadcast_shapes(
        () if size is None else tuple(size), *(v.shape[:split] for v in given.values())
    )
    event = made.shape[split:]

    def spread(value: np.ndarray, by_visit: bool) -> np.ndarray:
        core = value.shape[split:]
        shape = (1, *core) if by_visit and event_ndim == 1 else core
        return np.broadcast_to(value, (*sites, *core)).reshape(-1, sites[-1], *shape)

    eta = {name: spread(value, name == "detection") for name, value in given.items()}
    y = kernel.simulate(eta, spread(made, True) > 0, rng)
    return np.nan_to_num(y).astype("int64").reshape(*sites, *event)
