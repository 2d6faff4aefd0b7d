"""NUTS through nutpie, on a density that is compiled once for each model structure."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from popzoo.data import progress
from popzoo.inference import parallel
from popzoo.inference.errors import ModelError
from popzoo.inference.methods import chains

if TYPE_CHECKING:
    import pymc as pm

    from popzoo.inference.graphs.density import Changes
    from popzoo.inference.graphs.space import Space

_WORTH_PROCESSES = 20  # seconds of sampling, against a few to start each process
_LEAPFROGS = 20  # in a typical step
# The names under which ArviZ looks for nutpie's statistics.
_ALIASES = {
    "lp": "logp",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
}

type Density = Callable[[np.ndarray], Sequence[np.ndarray | float]]


class CannotStart(ModelError):
    """The posterior has no finite density and gradient where the chains should start."""


@dataclass(frozen=True)
class Settings:
    """How to sample. `jitter` spreads the chains' starts, on the unconstrained scale."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.85
    jitter: float = 0.5
    compiled: bool = True
    adaptation: str = "diag"
    exact_normal: bool = False
    max_depth: int = 10


@dataclass(frozen=True)
class Target:
    """A posterior of one flat vector.

    `compile` gives its density and gradient, and `expand` the named variables of rows of vectors:
    about `values_in_a_draw` numbers for each. A `portable` density is NumPy code, and pickles.
    """

    start: np.ndarray
    compile: Callable[[], Density]
    expand: Callable[[np.ndarray], xr.Dataset]
    values_in_a_draw: int
    portable: bool = False


def as_target(model: pm.Model | Target, settings: Settings) -> Target:
    """Return the posterior of a model's free variables, on PyMC's unconstrained scales."""
    if isinstance(model, Target):
        return model
    from popzoo.inference.graphs.density import Changes
    from popzoo.inference.graphs.space import Space, label, values_in_a_draw

    space = Space(model, sorted(model.free_RVs, key=lambda v: v.ndim > 0))
    # A model of one vector may bring its own density.
    own, changes = getattr(model.free_RVs[0].tag, "density", None), Changes(space)
    return Target(
        changes.start,
        lambda: own or _density(space, settings.compiled, changes),
        lambda vectors: label(model, space.natural(changes.undo(vectors))),
        values_in_a_draw(model),
        portable=own is not None,
    )


def sample(
    model: pm.Model | Target, settings: Settings, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the posterior, with chains end to end along ``draw``, and the sampler's statistics."""
    target = as_target(model, settings)
    with progress.task("Compiling the model (once for each kind of model)"):
        density = target.compile()
        if not _is_finite(density, target.start):
            raise CannotStart(
                "NUTS cannot start: the posterior's density or its gradient is not finite at the "
                "starting values. Look for a prior that rules out the data."
            )

    cores = settings.cores or parallel.cores()
    with progress.task("Sampling", settings.chains * (settings.tune + settings.draws)) as report:
        if not target.portable:
            # Every gradient takes the interpreter's lock, so threads only help with large models.
            cores = settings.cores or (cores if target.start.size > 1000 else 1)
        run = _run_apart if target.portable else _run
        vectors, statistics = run(
            density, target.start, replace(settings, cores=cores), seed, report
        )
    return target.expand(vectors), statistics


def _run_apart(
    density: Density, centre: np.ndarray, settings: Settings, seed: int, report: chains.Report
) -> tuple[np.ndarray, xr.Dataset]:
    """Run each chain by itself: in other processes, if there are cores and the work is long."""
    began = time.thread_time()
    density(centre)
    steps = settings.chains * (settings.tune + settings.draws)
    is_long = (time.thread_time() - began) * _LEAPFROGS * steps > _WORTH_PROCESSES
    processes = min(settings.cores or 1, settings.chains) if is_long else 1
    chain = partial(_run, density, centre, replace(settings, chains=1, cores=1))
    seeds = np.random.SeedSequence(seed).generate_state(settings.chains, np.uint64) >> 1
    vectors, statistics = zip(*chains.run(chain, seeds.tolist(), processes, report), strict=True)
    joined = xr.concat(statistics, "chain").assign_coords(chain=np.arange(settings.chains))
    return np.concatenate(vectors), joined


def _run(
    density: Density, centre: np.ndarray, settings: Settings, seed: int, report: chains.Report
) -> tuple[np.ndarray, xr.Dataset]:
    """Return the chains' vectors, end to end, and their statistics."""
    import nutpie

    size = centre.size

    def start(chain_seed: int | None) -> np.ndarray:
        shift = np.random.default_rng(chain_seed).uniform(-1, 1, size) * settings.jitter
        candidates = (centre + shift / 2**i for i in range(20))
        return next((x for x in candidates if _is_finite(density, x)), centre)

    # nutpie.compile_pymc_model compiles its wrappers again in every process, and for every shape.
    wrapped = nutpie.compiled_pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=start,
    )
    # BLAS threads would spin between the small products of each gradient.
    with parallel.one_blas_thread():
        sampler = nutpie.sample(
            wrapped,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores,
            seed=seed,
            target_accept=settings.target_accept,
            adaptation=settings.adaptation,
            exact_normal_trajectory=settings.exact_normal,
            maxdepth=settings.max_depth,
            save_warmup=False,
            progress_bar=False,
            progress_callback=lambda running: report(sum(c.finished_draws for c in running)),
            blocking=False,  # when it blocks, nutpie answers Ctrl-C with a shortened trace
        )
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    statistics = trace["sample_stats"].to_dataset()
    statistics = statistics[[name for name, v in statistics.items() if v.dtype != object]]
    statistics = statistics.assign({alias: statistics[name] for alias, name in _ALIASES.items()})
    statistics.attrs = dict(
        inference_library="nutpie", inference_library_version=nutpie.__version__
    )
    return trace["posterior"]["x"].values.reshape(-1, size), statistics


def _density(space: Space, compiled: bool, changes: Changes | None = None) -> Density:
    from popzoo.inference.graphs.density import flat_density

    return flat_density(space, compiled, changes)


def _is_finite(density: Density, x: np.ndarray) -> bool:
    value, gradient = density(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())
