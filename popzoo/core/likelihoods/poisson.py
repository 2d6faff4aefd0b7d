"""Poisson counts."""

from __future__ import annotations

from typing import TYPE_CHECKING, override

import numpy as np
from scipy import special

from popzoo.core import densities
from popzoo.core.arrays import Parameters, Values
from popzoo.core.likelihoods.base import ByHand, Tails, count_mean, pymc
from popzoo.core.likelihoods.jets import Jet
from popzoo.core.likelihoods.responses import LARGEST_MEAN, Responses

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Poisson(ByHand):
    """Counts whose variance is their mean."""

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().Poisson.dist(count_mean(eta))

    @override
    def log_density(self, rows: Responses, eta: np.ndarray, params: Parameters) -> np.ndarray:
        return rows.response * eta - np.exp(eta) - rows.log_factorials

    @override
    def derivatives(self, rows: Responses, eta: np.ndarray, params: Parameters) -> Jet:
        y, mean = rows.response, np.exp(eta)
        return y * eta - mean - rows.log_factorials, y - mean, -mean, -mean

    @override
    def score(
        self, rows: Responses, eta: np.ndarray, params: Parameters
    ) -> tuple[float, np.ndarray, Values]:
        y, mean = rows.response, np.exp(eta)
        return y @ eta - mean.sum() - rows.log_factorials.sum(), y - mean, {}

    @override
    def draw(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> np.ndarray:
        return densities.draw_counts(rng, np.minimum(self.expected(eta, params), LARGEST_MEAN - 1))

    @override
    def tails(
        self, rows: Responses, eta: np.ndarray, params: Parameters, rng: np.random.Generator
    ) -> Tails:
        y, mean = rows.response, self.expected(eta, params)
        less = np.where(y > 0, special.pdtr(np.maximum(y - 1, 0), mean), 0)
        return less, np.exp(self.log_density(rows, eta, params)), special.pdtrc(y, mean)
