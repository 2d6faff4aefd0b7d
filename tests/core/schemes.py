"""A simulated scheme with a response of each kind, and likelihoods as users would write them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import popzoo as pz

POSITIVE = pz.Prior("Exponential", lam=0.5)


def scheme():
    """The reference values in likelihoods.json are for this table, so it must not change."""
    rng = np.random.RandomState(1)  # whose stream NumPy has frozen
    site, time = np.divmod(np.arange(50 * 6), 6)
    eta = rng.normal(1, 0.7, 50)[site] - 0.1 * time
    mean, chance = np.exp(eta), 1 / (1 + np.exp(1 - eta))
    share = rng.beta(6 * chance, 6 * (1 - chance))
    return pd.DataFrame(
        {
            "site": site,
            "year": 2015 + time,
            "count": rng.poisson(rng.gamma(3, mean / 3)) * (rng.rand(300) < 0.8),
            "mass": mean * rng.weibull(2, 300),
            "cover": share,
            "traps": 8,
            "caught": rng.binomial(8, share),
            "anomaly": eta - 1 + 0.5 * rng.standard_t(8, 300),
        }
    )


class QuasiPoisson(pz.Likelihood):
    priors = {"excess": POSITIVE}

    def dist(self, eta, params):
        return pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=pt.exp(eta) / params["excess"])


class Hurdle(pz.Likelihood):
    priors = {"present": pz.Prior("Beta", alpha=2, beta=2)}

    def dist(self, eta, params):
        return pm.HurdlePoisson.dist(psi=params["present"], mu=pt.exp(eta))

    def mean(self, eta, params):
        return params["present"] * pt.exp(eta) / -pt.expm1(-pt.exp(eta))


class Beta(pz.Likelihood):
    priors = {"precision": POSITIVE}

    def dist(self, eta, params):
        return pm.Beta.dist(mu=pt.sigmoid(eta), nu=params["precision"])

    def mean(self, eta, params):
        return pt.sigmoid(eta)


class BetaBinomial(Beta):
    def dist(self, eta, params):
        alpha, beta = (params["precision"] * pt.sigmoid(side) for side in (eta, -eta))
        return pm.BetaBinomial.dist(alpha, beta, params["trials"])


class Normal(pz.Likelihood):
    priors = {"noise": POSITIVE}

    def dist(self, eta, params):
        return pm.Normal.dist(eta, params["noise"])

    def mean(self, eta, params):
        return eta


FAMILIES = {
    "zip": {"family": "zip"},
    "zinb": {"family": "zinb"},
    "gamma": {"family": "gamma", "response": "mass"},
    "lognormal": {"family": "lognormal", "response": "mass"},
    "nbinom1": {"family": QuasiPoisson()},
    "hurdle": {"family": Hurdle()},
    "beta": {"family": Beta(), "response": "cover"},
    "betabinomial": {"family": BetaBinomial(), "response": "caught", "trials": "traps"},
    "gaussian": {"family": Normal(), "response": "anomaly"},
}
