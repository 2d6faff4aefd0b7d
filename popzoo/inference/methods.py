"""`fit`: from a specification to a fit, by any of the methods."""

from __future__ import annotations

import dataclasses
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from popzoo.inference.errors import ModelError, check_choice, check_probability, check_whole, warn
from popzoo.inference.findings import Finding
from popzoo.inference.progress import showing
from popzoo.inference.seeds import generator, resolve_seed
from popzoo.inference.specification import Specification

if TYPE_CHECKING:
    import xarray as xr

    from popzoo.inference.fit import Fit

METHODS = ("auto", "nuts", "laplace", "map", "mle")
_LAPLACE_DRAWS = 4000
_DEAR_LAPLACE_DRAWS = 1000
# Past this many values, replicates and pointwise log-likelihoods are made on demand.
_MAX_STORED = 2e7
_MAX_CHECKED_LATENT = 200


def fit(
    spec: Specification,
    method: str = "auto",
    *,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a specification.

    Parameters
    ----------
    spec : Specification
        A model with its data, such as ``pz.PVA(counts)``.
    method : {"auto", "nuts", "laplace", "map", "mle"}, default "auto"
        ``"nuts"`` samples the posterior. ``"laplace"`` integrates the latent variables out by
        Laplace's method and draws the rest around their mode. ``"map"`` is that mode alone, and
        ``"mle"`` the same without priors. ``"auto"`` is NUTS, or Laplace with a warning where
        NUTS cannot start or the model is past its family's documented size.
    seed : int, optional
        Fixes every draw. By default a new one is chosen, and kept as ``fit.seed``.
    draws : int, optional
        Draws for each NUTS chain (the family's default, from 1,000), or in all for Laplace
        (4,000; 1,000 where evaluations are dear).
    tune : int, optional
        Warm-up steps for each NUTS chain; the family's default, usually 500.
    chains : int, optional
        The number of NUTS chains, 4 by default.
    target_accept : float, optional
        NUTS's target acceptance rate. Raise it toward 1 against divergences.
    progress : bool, default True
        Show progress, on the error stream, for work that takes over two seconds.

    Returns
    -------
    Fit
        Every finding of its diagnosis has also been raised as a `FitWarning`.
    """
    if not isinstance(spec, Specification):
        raise ModelError(
            f"fit takes a specification, such as pz.PVA(table), not a {type(spec).__name__}. "
            "For a model of your own, subclass pz.Specification."
        )
    check_choice("method", method, METHODS)
    given = _check_settings(
        method, draws=draws, tune=tune, chains=chains, target_accept=target_accept
    )
    with showing(progress), _collecting_rarely():
        result = fit_quietly(spec, method, resolve_seed(seed), **given)
    for finding in result.diagnose():
        warn(str(finding))
    return result


def fit_quietly(spec: Specification, method: str, seed: int, **settings: Any) -> Fit:
    """Fit without raising the findings as warnings: the caller reports them in its own way."""
    if method in ("map", "mle"):
        return _optimise(spec, method, seed)
    if method == "laplace":
        return _laplace(spec, seed, settings.get("draws"), [])

    from popzoo.inference.nuts import CannotStart

    reason = spec._too_large_for_nuts() if method == "auto" else None
    if reason is None:
        try:
            return _nuts(spec, seed, settings)
        except CannotStart:
            if method == "nuts":
                raise
            reason = (
                "NUTS cannot start, as the posterior's gradient is not finite at the starting "
                "values"
            )
    note = Finding(
        "method",
        f"{reason.rstrip('.')}, so this fit uses the Laplace approximation.",
        "Ask for method='laplace' to accept that, or for method='nuts' to insist.",
    )
    return _laplace(spec, seed, settings.get("draws"), [note])


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Spare the collector the lasting objects of imports and graphs: an eighth of a first fit."""
    thresholds = gc.get_threshold()
    gc.set_threshold(max(thresholds[0], 200_000) if thresholds[0] else 0, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _check_settings(method: str, **settings: Any) -> dict[str, Any]:
    given = {name: value for name, value in settings.items() if value is not None}
    allowed = {"laplace": ["draws"], "map": [], "mle": []}.get(method, list(settings))
    for name, value in given.items():
        if name not in allowed:
            raise ModelError(f"{name}= has no meaning for method={method!r}. Leave it out.")
        if name == "target_accept":
            given[name] = check_probability(name, value)
        else:
            given[name] = check_whole(
                name, value, *((1, 64) if name == "chains" else (10, 1_000_000))
            )
    return given


def _nuts(spec: Specification, seed: int, given: dict[str, Any]) -> Fit:
    from popzoo.inference import diagnostics, nuts

    pilot = cache(lambda: _optimise(spec, "map", seed))
    settings = nuts.Settings(**{**spec._sampler_defaults(), **spec._tuned_settings(pilot), **given})
    model = spec._sampling_model(pilot)
    draws, statistics = nuts.sample(model, settings, seed)
    draws = draws.assign(spec.derive(draws))

    reported = _reported_names(spec, model, draws)
    # Latent states can mix worse than any parameter. Among thousands, though, some R-hat would
    # pass its limit by chance.
    checked = draws[reported]
    for name in spec.latent:
        if name in draws and draws[name][0].size <= _MAX_CHECKED_LATENT:
            checked[name] = draws[name]
    table = diagnostics.convergence(checked, settings.chains)
    findings, measures = diagnostics.check_sampler(table, statistics, settings.target_accept)
    record = {"given": given, "settings": dataclasses.asdict(settings), "parameters": reported}
    groups = {"sample_stats": statistics}
    return _assemble(spec, "nuts", seed, draws, settings.chains, groups, findings, measures, record)


def _laplace(spec: Specification, seed: int, n: int | None, notes: list[Finding]) -> Fit:
    from popzoo.inference import importance
    from popzoo.inference.objective import Objective
    from popzoo.inference.optimum import find_optimum

    objective = Objective(spec, priors=True)
    optimum, findings, measures = find_optimum(objective)
    # A flat direction gets a wide proposal, and the weights then say whether that was enough.
    covariance = optimum.covariance + 9 * optimum.flat @ optimum.flat.T
    rng = generator(seed, "laplace")
    if objective.dear:
        from popzoo.inference.few_points import integrate

        n = n or _DEAR_LAPLACE_DRAWS
        thetas, latent, quality, doubts = integrate(objective, optimum.theta, covariance, n, rng)
    else:
        n = n or _LAPLACE_DRAWS
        thetas, quality, doubts = importance.resample(objective, optimum.theta, covariance, n, rng)
        latent = objective.latent(thetas, rng)
    draws = objective.expand(thetas, latent)
    record = {
        "given": {"draws": n},
        "settings": {"draws": n},
        "parameters": _reported_names(spec, objective.model, draws),
    }
    groups = {"optimum": optimum.to_dataset()}
    findings = [*notes, *findings, *doubts]
    return _assemble(spec, "laplace", seed, draws, 1, groups, findings, measures | quality, record)


def _optimise(spec: Specification, method: str, seed: int) -> Fit:
    from popzoo.inference.objective import Objective
    from popzoo.inference.optimum import check_normality, find_optimum

    objective = Objective(spec if method == "map" else spec._for_mle(), priors=method == "map")
    optimum, findings, measures = find_optimum(objective)
    findings += check_normality(objective, optimum)
    at = optimum.theta[None]
    point = objective.expand(at, objective.latent(at, None))
    record = {
        "given": {},
        "settings": {},
        "parameters": _reported_names(spec, objective.model, point),
    }
    groups = {"optimum": optimum.to_dataset()}
    return _assemble(spec, method, seed, point, 1, groups, findings, measures, record, objective)


def _reported_names(spec: Specification, model: Any, draws: xr.Dataset) -> list[str]:
    from popzoo.inference.space import determined_by

    if spec.parameters is not None:
        return [name for name in spec.parameters if name in draws]
    free = [v.name for v in model.free_RVs if v.name not in spec.latent]
    derived = [str(name) for name in draws if name not in model.named_vars]
    return [n for n in [*determined_by(model, free), *derived] if not n.startswith("_")]


def _assemble(
    spec: Specification,
    method: str,
    seed: int,
    draws: xr.Dataset,
    chains: int,
    groups: dict[str, xr.Dataset],
    findings: list[Finding],
    measures: dict[str, float],
    record: dict[str, Any],
    objective: Any = None,
) -> Fit:
    """Lay the results out as ArviZ expects, and finish the diagnosis."""
    import xarray as xr

    from popzoo.inference.diagnostics import check_prior_bounds
    from popzoo.inference.fit import by_chain
    from popzoo.inference.storage import library_versions

    observed = spec.observed()
    groups = {"posterior": by_chain(draws, chains), **groups, "observed_data": observed}
    if method in ("nuts", "laplace"):
        findings = [*findings, *check_prior_bounds(draws, spec.priors, spec._natural_priors())]
        if 0 < draws.sizes["draw"] * sum(v.size for v in observed.values()) <= _MAX_STORED:
            groups["log_likelihood"] = by_chain(spec.pointwise(draws), chains)
            replicates = spec.replicate(draws, generator(seed, "replicates"))
            groups["posterior_predictive"] = by_chain(replicates, chains)
    record = record | {
        "method": method,
        "seed": seed,
        "measures": measures,
        "versions": library_versions(),
    }
    result = spec._fit_class()(spec, xr.DataTree.from_dict(groups), record, findings, objective)
    result._findings = [*findings, *spec.findings(result)]
    return result
