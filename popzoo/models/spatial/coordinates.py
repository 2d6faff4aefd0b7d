"""The parameters as NUTS sees them: unbounded, and whitened by the pilot. And their priors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from popzoo.inference.few_points import principal_root
from popzoo.inference.graphs import compile_graph, with_gradient
from popzoo.inference.priors import REAL, Prior
from popzoo.models.spatial.dynamics import LINEAR
from popzoo.models.spatial.model import free_name
from popzoo.models.spatial.parameters import SUPPORTS
from popzoo.models.spatial.survey import Survey

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit


class Coordinates:
    """All parameters as one vector on their natural scales, intercepts at average covariates.

    Attributes
    ----------
    place : dict
        Each parameter's position or slice in that vector. Those of LINEAR come first.
    skipped : int
        3 when those are left to `Separable`, which needs them unbounded; otherwise 0.
    """

    def __init__(self, survey: Survey, priors: Mapping[str, Prior], pilot: Fit) -> None:
        self.place: dict[str, Any] = {name: i for i, name in enumerate(survey.scalars)}
        self.size = len(self.place)
        for name, design in survey.designs.items():
            self.place[name] = slice(self.size, self.size + design.shape[1])
            self.size += design.shape[1]
        self.skipped = 3 * all(priors[name].support == REAL for name in LINEAR)
        self._priors = [
            (at, _log_density(priors[name], np.shape(np.empty(self.size)[at])))
            for name, at in self.place.items()
        ]

        low, high = np.empty((2, self.size))
        for name, at in self.place.items():
            low[at] = max(priors[name].support[0], SUPPORTS[name][0])
            high[at] = min(priors[name].support[1], SUPPORTS[name][1])
        low, high = low[self.skipped :], high[self.skipped :]
        self._both = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
        self._above = np.flatnonzero(np.isfinite(low) & ~np.isfinite(high))
        self._low, self._width = low, (high - low)[self._both]

        optimum, step = pilot._wald._optimum, 1e-4
        axes = np.hstack([np.zeros((self.size, 1)), optimum.root, optimum.flat])
        near = pilot._wald._objective.model_variables(optimum.theta + step * axes.T)
        natural = np.column_stack([near[free_name(survey, name)].values for name in self.place])
        self._centre, *others = map(self._unbounded, natural[:, self.skipped :])
        root = (np.array(others) - self._centre) / step
        self._root = principal_root(root.T @ root)

    def forward(self, noise: np.ndarray) -> tuple[np.ndarray, float, Any]:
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


def _log_density(prior: Prior, shape: tuple[int, ...]) -> Callable[[Any], Sequence[Any]]:
    """Return a prior's log density, up to a constant, and its derivative."""
    given = {key: np.asarray(value)[()] for key, value in prior.arguments.items()}
    if known := _CLOSED_FORMS.get((prior.distribution, *sorted(given))):
        return partial(known, **given)
    value = pt.tensor(shape=shape)
    density = pm.logp(getattr(pm, prior.distribution).dist(**given), value).sum()
    function = compile_graph([value], [density], prepare=with_gradient)
    return lambda x: function(np.asarray(x))


def _normal(x: Any, mu: Any, sigma: Any) -> tuple[Any, Any]:
    return -(((x - mu) / sigma) ** 2) / 2, (mu - x) / sigma**2


def _log_normal(x: Any, mu: Any, sigma: Any) -> tuple[Any, Any]:
    value, slope = _normal(np.log(x), mu, sigma)
    return value - np.log(x), (slope - 1) / x


def _student(x: Any, nu: Any, mu: Any, sigma: Any) -> tuple[Any, Any]:
    spread = nu * sigma**2 + (x - mu) ** 2
    return -(nu + 1) / 2 * np.log(spread), (nu + 1) * (mu - x) / spread


def _beta(x: Any, alpha: Any, beta: Any) -> tuple[Any, Any]:
    return (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x), (alpha - 1) / x - (beta - 1) / (
        1 - x
    )


# The default priors' kinds. Through PyTensor they would take a fifth of each gradient's time.
_CLOSED_FORMS: dict[tuple[str, ...], Callable[..., tuple[Any, Any]]] = {
    ("Exponential", "lam"): lambda x, lam: (-lam * x, -lam),
    ("Normal", "mu", "sigma"): _normal,
    ("LogNormal", "mu", "sigma"): _log_normal,
    ("StudentT", "mu", "nu", "sigma"): _student,
    ("Beta", "alpha", "beta"): _beta,
}
