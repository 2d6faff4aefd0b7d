"""The models in PyMC. Data stay out of the graphs, so one compilation serves every formula."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import accumulate

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from popzoo.core import densities
from popzoo.inference.graphs.building import new_model
from popzoo.inference.priors import POSITIVE, REAL, Prior
from popzoo.models.occupancy.priors import CORRELATION, standardised
from popzoo.models.occupancy.record.predictor import Design, Predictor
from popzoo.models.occupancy.record.record import Record
from popzoo.models.occupancy.terms.abundance import AbundanceKernel, NMixtureKernel
from popzoo.models.occupancy.terms.kernel import Arrays, Kernel
from popzoo.models.occupancy.terms.states import StatesKernel
from popzoo.models.occupancy.terms.variants import (
    ClassesKernel,
    MultiStateKernel,
    PairKernel,
    TransectKernel,
)

type Tensors = Mapping[str, TensorVariable]

_IMPOSSIBLE = -1e4  # A finite log of zero, whose gradient is no NaN.


def build_model(record: Record, priors: Mapping[str, Prior]) -> pm.Model:
    """Return the model, with each site's history as one observation."""
    kernel, dims = record.kernel, tuple(record.coords)
    shape = [len(labels) for labels in record.coords.values()]
    planned, designs = record.survey.plan
    with new_model(record.coords) as model:
        add_variables(record, priors)
        inputs = {name: _linear(_squeezed(design)) for name, design in designs.items()}
        inputs["made"] = pm.Data("_made", 1.0 * planned.reshape(shape), dims=dims)
        levels = {name: p.rows.role.level for name, p in record.survey.predictors.items()}
        cores = [_core(levels.get(name, "visit"), value.ndim) for name, value in inputs.items()]
        by_visit = [name for name, level in levels.items() if level == "visit"]
        if isinstance(kernel, AbundanceKernel):
            inputs["n"] = pm.Data("_abundances", np.arange(kernel.states, dtype=float))
            cores.append("(n)")
        pm.CustomDist(
            "y",
            *inputs.values(),
            logp=partial(_log_likelihood, kernel, list(inputs), record.y.shape[1:]),
            random=partial(_random, kernel, list(inputs), by_visit, len(dims) - 1),
            signature=f"{','.join(cores)}->{_core('visit', len(dims))}",
            dtype="int64",
            observed=pm.Data(
                "_y", np.nan_to_num(record.y).astype("int64").reshape(shape), dims=dims
            ),
            dims=dims,
        )
    return model


def add_variables(record: Record, priors: Mapping[str, Prior]) -> None:
    """Add every formula's coefficients and random effects to the model in context."""
    start = record.first_likelihood.coefficients(record.centres[0])
    for name, predictor in record.survey.predictors.items():
        if predictor.columns:
            _add_coefficients(predictor, priors[name], start[name])
        for effect in predictor.levels:
            _add_random_effect(predictor, effect, priors)


def terms_of(design: Design) -> list[tuple[TensorVariable, TensorVariable]]:
    """Pair each of a formula's vectors with its design, or with its level in each row."""
    model = pm.modelcontext(None)
    arrays: Arrays = {name: codes.ravel() for name, codes in design.groups.items()}
    if width := design.matrix.shape[-1]:
        arrays[design.name] = design.matrix.reshape(-1, width)
    return [(model[name], pm.Data(f"_{name}_design", array)) for name, array in arrays.items()]


def _squeezed(design: Design) -> Design:
    """Leave the axis of seasons out of one season's visits."""
    return (
        design.reshape(*design.offset.shape[::2]) if design.offset.shape[1:-1] == (1,) else design
    )


def _core(level: str, ndim: int) -> str:
    """Name the axes that belong to one site."""
    if level == "visit":
        return "(t,j)" if ndim == 3 else "(j)"
    return {"site": "()", "season": "(t)", "step": "(s)"}[level]


def _add_coefficients(predictor: Predictor, prior: Prior, start: np.ndarray) -> None:
    name, dim = predictor.name, f"{predictor.name}_term"
    pm.modelcontext(None).add_coord(dim, predictor.columns)
    prior, scale = standardised(prior, predictor.scale)
    # The intercept's prior is on the predictor at the covariates' means.
    basis = predictor.to_coefficients(scale)
    initial = np.linalg.solve(basis, start) if prior.support == REAL else None
    free = prior.create(f"_{name}", dims=dim, start=initial)
    pm.Deterministic(name, pm.Data(f"_{name}_basis", basis) @ free, dims=dim)


def _add_random_effect(predictor: Predictor, name: str, priors: Mapping[str, Prior]) -> None:
    model, dim = pm.modelcontext(None), f"{name}_level"
    model.add_coord(dim, predictor.labels(name))
    start = 0.5 / predictor.unit(name)
    sigma = priors[f"sigma_{name}"].create(f"sigma_{name}", POSITIVE, start=start)
    standard = pm.Normal(f"_{name}", dims=dim)
    if partner := predictor.partners.get(name):
        rho = priors[f"rho_{name}"].create(f"rho_{name}", CORRELATION, start=0.0)
        standard = rho * model[f"_{partner}"] + pt.sqrt(1 - rho**2) * standard
    pm.Deterministic(name, sigma * standard, dims=dim)


def _linear(design: Design) -> TensorVariable:
    offset = pm.Data(f"_{design.name}_offset", design.offset)
    eta = offset.ravel()
    for vector, rows in terms_of(design):
        term = rows @ vector if rows.ndim == 2 else (rows >= 0) * vector[rows]
        if vector.name in design.slopes:
            term = term * pm.Data(f"_{vector.name}_covariate", design.slopes[vector.name].ravel())
        eta = eta + term
    return eta if offset.ndim == 1 else eta.reshape(offset.shape)


def _log_likelihood(
    kernel: Kernel,
    names: list[str],
    shape: tuple[int, ...],
    y: TensorVariable,
    *values: TensorVariable,
) -> TensorVariable:
    """Sum each site's state out of the probability of its history."""
    eta = dict(zip(names, values, strict=True))
    y = y * eta["made"]
    if kernel.removal and not isinstance(kernel, NMixtureKernel):
        # The visits planned after a detection are not made.
        eta["made"] = eta["made"] * pt.eq(y.cumsum(axis=-1), y)
        y = y * eta["made"]
    if isinstance(kernel, StatesKernel):
        return _log_sum(pt.stack(_by_state(kernel, y, eta, shape[1]), axis=-1))
    if not isinstance(kernel, AbundanceKernel):
        return _occurrence(y, eta, kernel.derived, shape[0])
    if isinstance(kernel, NMixtureKernel):
        results = _counts(y, eta, kernel.removal)
    else:
        results = _royle_nichols(y, eta)
    return _log_sum(results + _abundance(eta))


def _log_sum(joint: TensorVariable) -> TensorVariable:
    peak = pytensor.gradient.disconnected_grad(joint.max(axis=-1))
    return peak + pt.log(pt.exp(pt.maximum(joint - peak[..., None], -600)).sum(axis=-1))


def _by_state(
    kernel: StatesKernel, y: TensorVariable, eta: Tensors, visits: int
) -> list[TensorVariable]:
    """Return the log-probability of each hidden state together with the results."""
    made, highest = eta["made"], y.max(axis=-1)
    if isinstance(kernel, PairKernel):
        return _pair(kernel, y, eta)
    # In the other models each state lies a rung above the last, and the first is an empty site.
    given = [_IMPOSSIBLE * (highest > 0)]
    if isinstance(kernel, MultiStateKernel):
        given += [_IMPOSSIBLE * (highest > state) for state in kernel.labels[1:]]
        for name, result, states in kernel.steps:
            for state in states:
                given[state] += _trials(y >= result, made * (y >= result - 1), eta[name])
    elif isinstance(kernel, ClassesKernel):
        lifts = accumulate((pt.exp(eta[name])[..., None] for name in kernel.contrasts), initial=0)
        given += [_trials(y, made, eta["detection"] + lift) for lift in lifts]
    else:
        assert isinstance(kernel, TransectKernel)
        given.append(_transect(y, eta, visits))
    stays = [*(-pt.softplus(eta[name]) for name in kernel.rungs), 0]
    reached = accumulate((-pt.softplus(-eta[name]) for name in kernel.rungs), initial=0)
    return [a + b + c for a, b, c in zip(reached, stays, given, strict=True)]


def _trials(hits: TensorVariable, made: TensorVariable, odds: TensorVariable) -> TensorVariable:
    return (hits * odds - made * pt.softplus(odds)).sum(axis=-1)


def _pair(kernel: PairKernel, y: TensorVariable, eta: Tensors) -> list[TensorVariable]:
    first, second = (eta[name] for name in kernel.named("occupancy"))
    odds = [pt.zeros_like(first), first, second, first + second + eta.get("interaction", 0)]
    mass = _log_sum(pt.stack(odds, axis=-1))
    absent = [_IMPOSSIBLE * (y[..., k, :].max(axis=-1) > 0) for k in (0, 1)]
    present = [
        _trials(y[..., k, :], eta["made"][..., k, :], eta[name])
        for k, name in enumerate(kernel.named("detection"))
    ]
    return [
        own - mass + sum(present[k] if there else absent[k] for k, there in enumerate(state))
        for own, state in zip(odds, kernel.values, strict=True)
    ]


def _transect(y: TensorVariable, eta: Tensors, segments: int) -> TensorVariable:
    """Follow presence along the segments, as occupancy is followed over seasons."""
    chain = {name: eta[name][..., None] for name in ("detection", "made")}
    chain["occupancy"] = pt.softplus(eta["persistence"]) - pt.softplus(-eta["onset"])
    chain["colonization"] = eta["onset"][..., None] + pt.zeros_like(eta["detection"])
    chain["extinction"] = pt.zeros_like(eta["detection"]) - eta["persistence"][..., None]
    return _occurrence(y[..., None], chain, (), segments)


def _occurrence(
    y: TensorVariable, eta: Tensors, derived: tuple[str, ...], seasons: int
) -> TensorVariable:
    history = _trials(y, eta["made"], eta["detection"])
    unseen = pt.eq(y.sum(axis=-1), 0)
    if seasons == 1:
        occupied = history + eta["occupancy"]
        return pt.switch(unseen, pt.softplus(occupied), occupied) - pt.softplus(eta["occupancy"])

    now, colonize, persist = _chain(eta, derived)
    if_occupied, if_empty = pt.exp(history * unseen), 1.0 * unseen
    # A season with a detection is surely occupied, so its history is kept as a logarithm.
    value = (history * (1 - if_empty)).sum(axis=-1)
    # The forward algorithm, in which `now` is P(occupied | earlier seasons). A scan could not be
    # vectorised over draws.
    for t in range(seasons):
        here, away = now * if_occupied[..., t], (1 - now) * if_empty[..., t]
        value = value + pt.log(here + away)
        if t + 1 < seasons:
            now = (here * persist[..., t] + away * colonize[..., t]) / (here + away)
    if len(derived) != 1:
        return value
    rate = persist if derived == ("extinction",) else colonize
    return pt.switch(((rate >= 0) & (rate <= 1)).all(axis=-1), value, -np.inf)


def _chain(
    eta: Tensors, derived: tuple[str, ...]
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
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


def _abundance(eta: Tensors) -> TensorVariable:
    """Return the log-probability of each abundance."""
    n, log_mean = eta["n"], eta["abundance"][..., None]
    if "dispersion" in eta:
        return densities.negative_binomial(pt, n, log_mean, pt.exp(eta["dispersion"][..., None]))
    poisson = densities.poisson(pt, n, log_mean)
    if "zero_inflation" not in eta:
        return poisson
    odds = eta["zero_inflation"][..., None]
    return poisson + pt.eq(n, 0) * pt.softplus(odds + pt.exp(log_mean)) - pt.softplus(odds)


def _royle_nichols(y: TensorVariable, eta: Tensors) -> TensorVariable:
    n, log_miss = eta["n"], -pt.softplus(eta["detection"])
    seen = pt.log1mexp(log_miss[..., None] * pt.maximum(n, 1)) + _IMPOSSIBLE * pt.eq(n, 0)
    missed = ((eta["made"] - y) * log_miss).sum(axis=-1)
    return (y[..., None] * seen).sum(axis=-2) + missed[..., None] * n


def _counts(y: TensorVariable, eta: Tensors, removal: bool) -> TensorVariable:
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
    kernel: Kernel,
    names: list[str],
    by_visit: list[str],
    event_ndim: int,
    *values: np.ndarray,
    rng: np.random.Generator,
    size: tuple[int, ...] | None,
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

    def spread(value: np.ndarray, has_visits: bool) -> np.ndarray:
        core = value.shape[split:]
        shape = (1, *core) if has_visits and len(core) == 1 else core
        return np.broadcast_to(value, (*sites, *core)).reshape(-1, sites[-1], *shape)

    eta = {name: spread(value, name in by_visit) for name, value in given.items()}
    y = kernel.simulate(eta, spread(made, True) > 0, rng)
    return np.nan_to_num(y).astype("int64").reshape(*sites, *event)
