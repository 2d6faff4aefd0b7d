"""The likelihoods that are written in PyMC alone, as a user's would be."""

from __future__ import annotations

from typing import TYPE_CHECKING, override

from popzoo.core.arrays import Parameters
from popzoo.core.likelihoods.base import Likelihood, count_mean, pymc
from popzoo.core.likelihoods.negbin import NegativeBinomial
from popzoo.inference.priors import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class ZeroInflatedPoisson(Likelihood):
    """Poisson counts, of which ``zero_share`` are 0 whatever the abundance."""

    priors = {"zero_share": Prior("Beta", alpha=1, beta=3)}

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().ZeroInflatedPoisson.dist(1 - params["zero_share"], count_mean(eta))

    @override
    def mean(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return (1 - params["zero_share"]) * eta.exp()


class ZeroInflatedNegBin(ZeroInflatedPoisson):
    """The same, where the other counts have the variance ``mu + theta2 mu^2``."""

    priors = ZeroInflatedPoisson.priors | {"theta2": NegativeBinomial.priors["theta2"]}

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().ZeroInflatedNegativeBinomial.dist(
            1 - params["zero_share"], mu=count_mean(eta), alpha=1 / params["theta2"]
        )


class Gamma(Likelihood):
    """Positive amounts, whose sd is ``cv`` times their mean."""

    priors = {"cv": Prior("Exponential", lam=1)}

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        shape = params["cv"] ** -2
        return pymc().Gamma.dist(alpha=shape, beta=shape * (-eta).exp())


class LogNormal(Likelihood):
    """Positive amounts, whose logs have the sd ``log_sd``. The predictor is the log of the mean."""

    priors = {"log_sd": Prior("Exponential", lam=1)}

    @override
    def dist(self, eta: TensorVariable, params: Parameters) -> TensorVariable:
        return pymc().LogNormal.dist(eta - params["log_sd"] ** 2 / 2, params["log_sd"])
