"""NUTS through nutpie, on a density that is compiled once for each model structure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace
from threadpoolctl import threadpool_limits

from popzoo.inference import progress
from popzoo.inference.errors import ModelError
from popzoo.inference.graphs import compile_graph, with_gradient
from popzoo.inference.space import Space, label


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


def sample(model: pm.Model, settings: Settings, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the posterior, with chains end to end along ``draw``, and the sampler's statistics."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    space = Space(model, sorted(model.free_RVs, key=lambda v: v.ndim > 0))
    with progress.task("Compiling the model (once for each kind of model)"):
        density = _density(space, settings.compiled)
        if not _is_finite(density, space.start):
            raise CannotStart(
                "NUTS cannot start: the posterior's density or its gradient is not finite at the "
                "starting values. Look for a prior that rules out the data."
            )

    def start(chain_seed: int | None) -> np.ndarray:
        shift = np.random.default_rng(chain_seed).uniform(-1, 1, space.size) * settings.jitter
        candidates = (space.start + shift / 2**i for i in range(20))
        return next((x for x in candidates if _is_finite(density, x)), space.start)

    # nutpie.compile_pymc_model compiles its wrappers again in every process, and for every shape.
    target = from_pyfunc(
        space.size,
        lambda: density,
        lambda *seeds: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(space.size,)],
        ["x"],
        make_initial_point_fn=start,
    )
    steps = settings.chains * (settings.tune + settings.draws)
    # BLAS threads would spin between the small products of each gradient.
    with threadpool_limits(1, "blas"), progress.task("Sampling", steps) as report:
        sampler = nutpie.sample(
            target,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            # Every gradient takes the interpreter's lock, so threads only help with large models.
            cores=settings.cores or (None if space.size > 1000 else 1),
            seed=seed,
            target_accept=settings.target_accept,
            adaptation=settings.adaptation,
            exact_normal_trajectory=settings.exact_normal,
            maxdepth=settings.max_depth,
            save_warmup=False,
            progress_bar=False,
            progress_callback=lambda chains: report(sum(c.finished_draws for c in chains)),
            blocking=False,  # when it blocks, nutpie answers Ctrl-C with a shortened trace
        )
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    vectors = trace["posterior"]["x"].values.reshape(-1, space.size)
    return label(model, space.natural(vectors)), _statistics(trace["sample_stats"].to_dataset())


def _density(space: Space, compiled: bool) -> Callable[[np.ndarray], Any]:
    """Return the log posterior and its gradient as a function of one flat vector."""
    vector = pt.dvector("vector")
    pieces = {}
    for value, low, high, shape in zip(
        space.inputs, space.edges, space.edges[1:], space.shapes, strict=False
    ):
        if value.ndim == 0:  # scalars come first, so their places do not depend on the data
            piece = vector[int(low)]
        else:
            layout = pytensor.shared(np.array([low, high, *shape], dtype="int64"))
            piece = vector[layout[0] : layout[1]]
            if value.ndim > 1:
                piece = piece.reshape([layout[2 + i] for i in range(value.ndim)])
        pieces[value] = pt.specify_shape(piece, value.type.shape) if value.ndim else piece
    logp = graph_replace(space.model.logp(), pieces, strict=False)
    if compiled:
        return compile_graph([vector], [logp], True, _as_nutpie_expects)
    function = compile_graph([vector], [logp], False, with_gradient)

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(x)
        return float(value), np.ascontiguousarray(gradient)

    return density


def _as_nutpie_expects(
    inputs: list[Any], outputs: list[Any], n_free: int
) -> tuple[list[Any], list[Any]]:
    """Give a Python float and the gradient, so that no wrapper stands between it and numba."""
    _, (value, gradient) = with_gradient(inputs, outputs, n_free)
    return inputs, [pt.scalar_from_tensor(value), gradient]


def _is_finite(density: Callable[[np.ndarray], Any], x: np.ndarray) -> bool:
    value, gradient = density(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def _statistics(raw: xr.Dataset) -> xr.Dataset:
    """Keep the numeric statistics, adding the names under which ArviZ looks for them."""
    kept = raw[[n for n, v in raw.items() if v.dtype.kind in "fiub" and v.ndim == 2]]
    aliases = {"lp": "logp", "tree_depth": "depth", "acceptance_rate": "mean_tree_accept"}
    return kept.assign({alias: kept[name] for alias, name in aliases.items() if name in kept})
