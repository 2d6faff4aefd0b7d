"""Laplace's method for several sites, in time that is linear in their number.

Given the site and year effects, each site's states form a chain of their own. So the chains are
eliminated first, as one banded matrix, which leaves a small dense one for the effects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from popzoo.core.densities import normal
from popzoo.inference.graphs.space import Values
from popzoo.inference.methods.objective import Marginal
from popzoo.models.viability.record.record import FIRST_SITE_SD, Record
from popzoo.models.viability.terms import counts
from popzoo.models.viability.terms.dynamics import (
    Conditions,
    Remove,
    State,
    guarded_slopes,
    remove_guarded,
    remove_nothing,
    step,
)

_NEWTON_STEPS = 50
_STEP = 1e-4  # of the differences in the parameters, as a share of their size
_LEAST_SD = 1e-4  # below it rounding takes over, and the likelihood has long been flat
_NOISES = ("sigma_process", "sigma_shared", "sigma_sites", "cv_observation")
_DEAR = 2e5  # sites times years squared


class _Link(NamedTuple):
    """From effects `e` to what they add to each site and step: ``e + e @ left @ right``."""

    left: np.ndarray
    right: np.ndarray

    def forward(self, effects: np.ndarray) -> np.ndarray:
        return effects + effects @ self.left @ self.right

    def back(self, slopes: np.ndarray) -> np.ndarray:
        return slopes + slopes @ self.right.T @ self.left.T


def _link(record: Record, fading: float) -> _Link:
    """Return the part of `sites.drifts` that is linear in the effects."""
    steps, n = record.series.removed[:-1].shape
    if not record.form.fading:
        return _Link(np.zeros((n + steps, 0)), np.zeros((0, n + steps)))
    _, unseen, weights = map(np.asarray, record.anchors)
    left, right = np.eye(n + steps, 1 + steps, 1 - n), np.zeros((1 + steps, n + steps))
    left[:n, 0], right[0, :n] = weights, -1
    right[1:, :n], right[1:, n:] = -fading * unseen, fading * np.tri(steps, k=-1).T
    return _Link(left, right)


class _Factor(NamedTuple):
    """Minus the Hessian, factorised. `response` is how the states answer to each step's growth."""

    band: np.ndarray
    response: np.ndarray
    root: np.ndarray
    link: _Link

    def moved(self, effects: np.ndarray) -> np.ndarray:
        """Return the change in the states, as sites by years, that follows one in the effects."""
        n, effects = len(self.response), self.link.forward(effects)
        growth = effects[..., :n, None] + effects[..., None, n:]
        return -(self.response @ growth[..., None])[..., 0]


class _Joint:
    """The density of states `x`, sites by years, and centred effects `e`: sites', then years'."""

    def __init__(self, record: Record, p: Values) -> None:
        series, form = record.series, record.form
        p = p | {name: np.maximum(p[name], _LEAST_SD) for name in _NOISES if name in p}
        years = series.year[:-1]
        effect = record.covariates.design[:-1] @ p.get("growth_effect", np.zeros(0))
        self.keep, self.fading = 1 - p.get("density_dependence", 0.0), p.get("site_fading", 0.0)
        self.link = _link(record, float(self.fading))
        self.timing, self.removed = form.harvest, series.removed[:-1].T
        self.form, self.p, self.centres = form, p, _centres(record, p)[:, None]
        if form.fading:
            none = {"site_effect": 0 * self.removed[:, 0], "year_effect": 0.0 * years}
            drifts = record.site_drifts({k: np.asarray(v)[None] for k, v in (p | none).items()})
            self.centres = drifts[:-1, :, 0].T
        self.now = Conditions(years, self.removed, record.braked(years), effect)
        self.first, self.sigma = record.first_sites + record.shift(p), float(p["sigma_process"])
        self.sd = np.repeat([p["sigma_sites"], p["sigma_shared"]], self.removed.shape)
        self.cells, self.offset = (series.part, series.at), -np.log(record.factor(p))
        self.kind, self.count = form.observation, series.values
        self.errors = counts.spread(np, form, p, series.errors), series.limit[series.part]
        self.count_density = counts.density_of(self.kind, self.count, *self.errors)

    def _mean(self, x: np.ndarray, e: np.ndarray, remove: Remove = remove_guarded) -> np.ndarray:
        """Return each step's mean."""
        e = self.link.forward(e)
        state = State(x[:, :-1], self.centres + e[: len(x), None] + e[len(x) :])
        return np.asarray(step(np, self.form, self.p, state, self.now, remove).mean)

    def value(self, x: np.ndarray, e: np.ndarray) -> float:
        """Return the log-density."""
        terms = (
            normal(np, x[:, 0], self.first, FIRST_SITE_SD),
            normal(np, e, 0.0, self.sd),
            normal(np, x[:, 1:], self._mean(x, e), self.sigma),
            self.count_density(x[self.cells] + self.offset),
        )
        return float(sum(np.sum(term) for term in terms))

    def newton(
        self, x: np.ndarray, e: np.ndarray, exact: bool
    ) -> tuple[np.ndarray, np.ndarray, float, _Factor] | None:
        """Return the steps in `x` and `e`, their gain and the factor; None if it has none.

        Unless `exact`, the harvest's own curvature is left out, which makes the matrix definite.
        """
        mean, w = self._mean(x, e), self.sigma**-2
        force = w * (x[:, 1:] - mean)
        slope, bend = np.ones_like(mean), np.zeros_like(mean)
        if self.timing is not None:
            hunted = self._mean(x, e, remove_nothing) if self.timing == "after" else x[:, :-1]
            slope, bend = guarded_slopes(hunted, self.removed)
            bend = bend * force * exact
        after = self.timing == "after"
        by_growth, cross = (slope, bend) if after else (np.ones_like(mean), 0.0)
        keep = self.keep - self.fading * after
        slope, bend = keep * slope - self.fading * (not after), keep ** (1 + after) * bend

        gradient, band = np.zeros(x.shape), np.zeros((2, *x.shape))
        seen = counts.slopes(self.kind, self.count, x[self.cells] + self.offset, *self.errors)
        gradient[self.cells], band[0][self.cells] = seen
        gradient[:, 0] += (self.first - x[:, 0]) / FIRST_SITE_SD**2
        gradient[:, 1:] -= force
        gradient[:, :-1] += force * slope
        band[0, :, 0] += FIRST_SITE_SD**-2
        band[0, :, 1:] += w
        band[0, :, :-1] += w * slope**2 - bend
        band[1, :, :-1] = -w * slope
        factor, failed = lapack.dpbtrf(band.reshape(2, -1), lower=1)
        if failed:
            return None

        # A step's growth touches the two states at its ends. The last column is the gradient's.
        start, end = w * slope * by_growth - keep * cross, -w * by_growth
        steps = np.arange(mean.shape[1])
        sides = np.zeros((x.shape[1], *x.shape))
        sides[steps, :, steps], sides[steps, :, steps + 1], sides[-1] = start.T, end.T, gradient
        solved = lapack.dpbtrs(factor, sides.reshape(len(sides), -1).T, lower=1)[0]
        solved = solved.reshape(*x.shape, -1)
        reduced = -start[..., None] * solved[:, :-1] - end[..., None] * solved[:, 1:]
        reduced[:, steps, steps] += w * by_growth**2 - cross

        n, by_step, pull = len(x), reduced[..., :-1], reduced[..., -1] + force * by_growth
        matrix, links = np.zeros((e.size, e.size)), by_step.sum(axis=1)
        matrix[np.arange(n), np.arange(n)] += links.sum(axis=1)
        matrix[n:, :n], matrix[:n, n:] = links.T, links
        matrix[n:, n:] += by_step.sum(axis=0)
        matrix = self.link.back(self.link.back(matrix).T) + np.diag(self.sd**-2.0)
        root, failed = lapack.dpotrf(matrix, lower=1)
        if failed:
            return None
        pull = self.link.back(np.concatenate([pull.sum(axis=1), pull.sum(axis=0)])) - e / self.sd**2
        change, whole = (
            lapack.dpotrs(root, pull, lower=1)[0],
            _Factor(factor, solved[..., :-1], root, self.link),
        )
        gain = np.sum(gradient * solved[..., -1]) + pull @ change
        return solved[..., -1] + whole.moved(change), change, float(gain), whole


class SitesMarginal(Marginal):
    """The likelihood of the parameters `inputs`, for a model with ``site=``."""

    def __init__(self, record: Record, inputs: tuple[str, ...]) -> None:
        self._record, self.inputs = record, inputs
        x = record.rough[0].T + np.log(record.typical_factor)
        self._start = self._last = x, np.zeros(sum(x.shape) - 1)
        self.dear = x.size * x.shape[1] > _DEAR

    def value(self, params: Values) -> float:
        """Return the log-likelihood."""
        return found[0] if (found := self._solve(params)) else -np.inf

    def value_and_gradient(self, params: Values) -> tuple[float, Values]:
        """Return the log-likelihood, and its central differences."""
        value, gradient = self.value(params), {}
        for name in self.inputs:
            at = np.asarray(params[name], float)
            unit = {"growth_effect": 0.25 / self._record.covariates.scale}.get(name, np.abs(at))
            steps = np.broadcast_to(_STEP * (1 if "braking" in name else unit), at.shape).ravel()
            changes = [
                self.value(params | {name: at + shift.reshape(at.shape)})
                - self.value(params | {name: at - shift.reshape(at.shape)})
                for shift in np.diag(steps)
            ]
            gradient[name] = np.reshape(changes / (2 * np.maximum(steps, 1e-300)), at.shape)
        return value, gradient

    def latent_mode(self, params: Values) -> Values:
        """Return the states and the effects at their mode."""
        found = self._solve(params)
        x, e = self._last if found else (part * np.nan for part in self._last)
        return _named(x, e, _centres(self._record, params))

    def draw_latent(self, params: Values, n: int, rng: np.random.Generator) -> Values:
        """Draw the effects around their mode, then the states given those."""
        found, (x, e) = self._solve(params), self._last
        if found is None:
            return _named(np.full((n, *x.shape), np.nan), np.full((n, e.size), np.nan), 0.0)
        factor = found[1]
        effects = lapack.dtrtrs(factor.root, rng.standard_normal((e.size, n)), lower=1, trans=1)[0]
        own = lapack.dtbtrs(factor.band, rng.standard_normal((x.size, n)), uplo="L", trans="T")[0]
        x = x + own.T.reshape(n, *x.shape) + factor.moved(effects.T)
        return _named(x, e + effects.T, _centres(self._record, params))

    def _solve(self, params: Values) -> tuple[float, _Factor] | None:
        """Find the mode, from the last one or else afresh, and keep it as `_last`."""
        with np.errstate(all="ignore"):
            joint = _Joint(self._record, params)
            return self._climb(joint, *self._last) or self._climb(joint, *self._start)

    def _climb(self, joint: _Joint, x: np.ndarray, e: np.ndarray) -> tuple[float, _Factor] | None:
        value, before = joint.value(x, e), np.inf
        for _ in range(_NEWTON_STEPS):
            exact = joint.newton(x, e, exact=True)
            if not (found := exact or joint.newton(x, e, exact=False)) or not np.isfinite(value):
                return None
            dx, de, gain, factor = found
            # The determinant moves with the mode, so go on until rounding stops the progress.
            if exact and (gain < 1e-17 or before / 4 < gain < 1e-9):
                self._last = x, e
                volume = np.log(factor.band[0]).sum() + np.log(np.diag(factor.root)).sum()
                return value + (x.size + e.size) / 2 * np.log(2 * np.pi) - volume, factor
            for size in 0.5 ** np.arange(25):
                new = joint.value(x + size * dx, e + size * de)
                if new >= value or (np.isfinite(new) and gain < 1e-5):
                    break
            else:
                return None
            x, e, value, before = x + size * dx, e + size * de, new, gain
        return None


def _centres(record: Record, p: Values) -> np.ndarray:
    return p.get("density_dependence", 0.0) * (record.site_levels + record.shift(p))


def _named(x: np.ndarray, e: np.ndarray, centres: np.ndarray | float) -> Values:
    n = x.shape[-2]
    return {
        "initial_log_abundance": x[..., 0],
        "log_abundance": np.swapaxes(x[..., 1:], -1, -2),
        "site_effect": e[..., :n] + centres,
        "year_effect": e[..., n:],
    }
