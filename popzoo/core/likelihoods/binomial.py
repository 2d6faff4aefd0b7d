"""Presences, and successes out of trials."""

from __future__ import annotations

from typing import TYPE_CHECKING, override

import numpy as np
from scipy.special import expit, log_expit

from popzoo.core.arrays import Parameters, Values
from popzoo.core.likelihoods.base import ByHand, Link, Tails, pymc
from popzoo.core.likelihoods.jets import Jet
from popzoo.core.likelihoods.responses import Responses

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Binomial(ByHand):
    """Successes, whose log odds are the predictor."""

    takes_trials = True
    link: Link = "logit"

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().Binomial.dist(params["trials"], logit_p=eta)

    @override
    def mean(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().math.sigmoid(eta)

    @override
    def log_density(self, rows: Responses, eta: np.ndarray, params: Parameters) -> np.ndarray:
        return rows.response * eta + rows.trials * log_expit(-eta) + rows.log_choices

    @override
    def derivatives(self, rows: Responses, eta: np.ndarray, params: Parameters) -> Jet:
        y, trials, p = rows.response, rows.trials, expit(eta)
        variance = trials * p * (1 - p)
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
        value = y * eta - trials * softplus + rows.log_choices
        return value, y - trials * p, -variance, variance * (2 * p - 1)

    @override
    def score(
        self, rows: Responses, eta: np.ndarray, params: Parameters
    ) -> tuple[float, np.ndarray, Values]:
        value = self.log_density(rows, eta, params).sum()
        return value, rows.response - rows.trials * expit(eta), {}

    @override
    def draw(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(rows.trials.astype(np.int64), expit(eta))

    @override
    def tails(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> Tails:
        from scipy import stats

        y, law = rows.response, stats.binom(rows.trials, expit(eta))
        return law.cdf(y - 1), law.pmf(y), law.sf(y)


class Bernoulli(Binomial):
    """Presences: the successes of one trial."""

    takes_trials = False

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().Bernoulli.dist(logit_p=eta)

    @override
    def draw(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.random(eta.shape) < expit(eta)
