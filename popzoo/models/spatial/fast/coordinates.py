"""The parameters as NUTS sees them: unbounded, and whitened by the pilot. And their priors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

from popzoo.inference.priors import REAL, Prior
from popzoo.models.spatial.priors import free_name
from popzoo.models.spatial.terms.survey import Survey

if TYPE_CHECKING:
    from popzoo.inference.methods.wald import Wald

type _WithSlope = tuple[np.ndarray, np.ndarray]


class Coordinates:
    """All parameters as one vector on their natural scales, intercepts at average covariates.

    Attributes
    ----------
    place : dict
        Each parameter's position or slice in that vector. Those of ``survey.linear`` come first.
    linear : int
        How many numbers those are.
    skipped : int
        The same when they are left to `Separable`, which needs them unbounded; otherwise 0.
    """

    def __init__(self, survey: Survey, priors: Mapping[str, Prior], pilot: Wald) -> None:
        from popzoo.inference.methods.few_points import principal_root

        self.place: dict[str, int | slice] = {}
        self.size = self.linear = 0
        for name, shape in survey.estimated.items():
            self.place[name] = slice(self.size, self.size + shape[0]) if shape else self.size
            self.size += int(np.prod(shape))
            self.linear = self.size if name in survey.linear else self.linear
        self.skipped = self.linear * all(priors[name].support == REAL for name in survey.linear)
        self._priors = [
            (at, _log_density(priors[name], np.shape(np.empty(self.size)[at])))
            for name, at in self.place.items()
        ]

        low, high = np.empty((2, self.size))
        for name, at in self.place.items():
            low[at] = max(priors[name].support[0], survey.support(name)[0])
            high[at] = min(priors[name].support[1], survey.support(name)[1])
        low, high = low[self.skipped :], high[self.skipped :]
        self._both = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
        self._above = np.flatnonzero(np.isfinite(low) & ~np.isfinite(high))
        self._low, self._width = low, (high - low)[self._both]

        optimum, step = pilot.optimum, 1e-4
        axes = np.hstack([np.zeros((self.size, 1)), optimum.root, optimum.flat])
        near = pilot.objective.model_variables(optimum.theta + step * axes.T)
        natural = np.column_stack([near[free_name(survey, name)].values for name in self.place])
        self._centre, *others = map(self._unbounded, natural[:, self.skipped :])
        root = (np.array(others) - self._centre) / step
        self._root = principal_root(root.T @ root)

    def forward(
        self, noise: np.ndarray
    ) -> tuple[np.ndarray, float, Callable[[np.ndarray], np.ndarray]]:
        """Return the parameters (any skipped ones at 0), the log Jacobian and the pullback."""
        free = self._centre + self._root @ noise
        above, both = self._above, self._both
        slope, bend = np.ones_like(free), np.zeros_like(free)
        slope[above], bend[above] = np.exp(free[above]), 1
        free[above] = self._low[above] + slope[above]
        share = expit(free[both])
        slope[both], bend[both] = self._width * share * (1 - share), 1 - 2 * share
        free[both] = self._low[both] + self._width * share

        def pullback(gradient: np.ndarray) -> np.ndarray:
            return (gradient[self.skipped :] * slope + bend) @ self._root

        return np.concatenate([np.zeros(self.skipped), free]), np.log(slope).sum(), pullback

    def prior(self, natural: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the priors' log density, up to a constant, and its gradient."""
        total, gradient = 0.0, np.empty(self.size)
        for at, density in self._priors:
            value, gradient[at] = density(natural[at])
            total += value.sum() if value.ndim else value
        return total, gradient

    def _unbounded(self, natural: np.ndarray) -> np.ndarray:
        free, gap = natural.copy(), natural - self._low
        free[self._above] = np.log(gap[self._above])
        free[self._both] = logit(gap[self._both] / self._width)
        return free


def _log_density(
    prior: Prior, shape: tuple[int, ...]
) -> Callable[[np.ndarray], Sequence[np.ndarray]]:
    """Return a prior's log density, up to a constant, and its derivative."""
    given = {key: np.asarray(value)[()] for key, value in prior.arguments.items()}
    if known := _CLOSED_FORMS.get((prior.distribution, *sorted(given))):
        return partial(known, **given)
    # Only now, so that a process that just runs chains starts without PyMC.
    import pymc as pm
    import pytensor.tensor as pt

    from popzoo.inference.graphs.building import graph_work
    from popzoo.inference.graphs.functions import compile_graph, with_gradient

    with graph_work():
        value = pt.tensor(dtype="float64", shape=shape)
        density = pm.logp(getattr(pm, prior.distribution).dist(**given), value).sum()
    function = compile_graph([value], [density], prepare=with_gradient)
    return lambda x: function(np.asarray(x))


def _normal(x: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> _WithSlope:
    return -(((x - mu) / sigma) ** 2) / 2, (mu - x) / sigma**2


def _log_normal(x: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> _WithSlope:
    value, slope = _normal(np.log(x), mu, sigma)
    return value - np.log(x), (slope - 1) / x


def _student(x: np.ndarray, nu: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> _WithSlope:
    spread = nu * sigma**2 + (x - mu) ** 2
    return -(nu + 1) / 2 * np.log(spread), (nu + 1) * (mu - x) / spread


def _gamma(x: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> _WithSlope:
    return (alpha - 1) * np.log(x) - beta * x, (alpha - 1) / x - beta


def _beta(x: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> _WithSlope:
    return (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x), (alpha - 1) / x - (beta - 1) / (
        1 - x
    )


# The default priors' kinds. Through PyTensor they would take a fifth of each gradient's time.
_CLOSED_FORMS: dict[tuple[str, ...], Callable[..., _WithSlope]] = {
    ("Exponential", "lam"): lambda x, lam: (-lam * x, -lam),
    ("Gamma", "alpha", "beta"): _gamma,
    ("Normal", "mu", "sigma"): _normal,
    ("LogNormal", "mu", "sigma"): _log_normal,
    ("StudentT", "mu", "nu", "sigma"): _student,
    ("Beta", "alpha", "beta"): _beta,
    ("Uniform", "lower", "upper"): lambda x, lower, upper: (0 * x, 0 * x),
}
