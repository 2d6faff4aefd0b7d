"""The responses' distribution given the predictor, in NumPy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln, log_expit

from popzoo.core import densities
from popzoo.core.arrays import Parameters
from popzoo.models.spatial.terms import season as seasons
from popzoo.models.spatial.terms import tweedie

FAMILIES: dict[str, tuple[str, ...]] = {
    "poisson": (),
    "negbin": ("theta1", "theta2"),
    "bernoulli": (),
    "binomial": (),
    "tweedie": ("dispersion", "power"),
}
_CHANCES = ("bernoulli", "binomial")
_LABELS = {
    "bernoulli": "Probability of presence",
    "binomial": "Probability of success",
    "tweedie": "Expected density",
}
LARGEST_MEAN = 1e15  # vague priors reach counts that NumPy cannot draw


@dataclass(frozen=True, eq=False)
class Observations:
    """The responses, and their distribution given the predictor.

    `day` counts from 0. `trials` is 1 for every family but the binomial.
    """

    response: np.ndarray
    family: str
    season: str | None
    day: np.ndarray
    trials: np.ndarray

    @property
    def presence(self) -> bool:
        """Whether the predictor is the log odds of a trial's success, and not a log mean."""
        return self.family in _CHANCES

    @property
    def label(self) -> str:
        """What the predictor stands for, in words."""
        return _LABELS.get(self.family, "Expected count")

    @property
    def dtype(self) -> type:
        """The type of a response."""
        return np.float64 if self.family == "tweedie" else np.int64

    @cached_property
    def little(self) -> float:
        """What to add to responses to keep zeros on the log scale: half a count, or its like."""
        return 0.1 * self.response.mean() or 0.5 if self.family == "tweedie" else 0.5

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the distribution's own parameters."""
        return FAMILIES[self.family] + seasons.PARAMETERS[self.season]

    @cached_property
    def log_factorials(self) -> np.ndarray:
        """Each count's part of the density that no parameter moves."""
        own = gammaln(self.response + 1)
        if self.presence:
            return own + gammaln(self.trials - self.response + 1) - gammaln(self.trials + 1)
        return own

    @cached_property
    def log_factorial_sum(self) -> float:
        """Their total."""
        return self.log_factorials.sum()

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The responses that occur, and each row's position among them."""
        return np.unique(self.response, return_inverse=True)

    def select(self, which: np.ndarray) -> Observations:
        """Return some of the rows."""
        return replace(
            self, response=self.response[which], day=self.day[which], trials=self.trials[which]
        )

    def share(self, params: Parameters) -> np.ndarray | float:
        """Return each row's seasonal multiplier."""
        return seasons.curve(self.season, params)[..., self.day] if self.season else 1.0

    def mean(self, eta: np.ndarray, params: Parameters) -> np.ndarray:
        """Return the expected response."""
        return inverse_link(self.family, eta) * self.share(params) * self.trials

    def log_density(self, eta: np.ndarray, params: Parameters) -> np.ndarray:
        """Return each row's log density, with every constant."""
        y, share = self.response, self.share(params)
        if self.presence:
            if self.family == "bernoulli" and not self.season:
                return log_expit((2 * y - 1) * eta)
            missed = np.log(1 - share + share * expit(-eta)) if self.season else log_expit(-eta)
            seen = log_expit(eta) + np.log(share)
            return y * seen + (self.trials - y) * missed - self.log_factorials
        log_mean = eta + np.log(share)
        if self.family == "tweedie":
            own = params["dispersion"], params["power"]
            each = [tweedie.series(y, a, b, slopes=False)[0] for a, b in np.broadcast(*own)]
            series = np.reshape(each, (*np.broadcast(*own).shape[:-1], -1))
            return sum(tweedie.with_mean(np, y, log_mean, *own), series)
        if self.family == "poisson":
            return np.asarray(densities.poisson(np, y, log_mean))
        if not np.any(params["theta1"]):  # one size serves every row, which spares the log gammas
            (counts, which), size = self.distinct, 1 / np.maximum(params["theta2"], 1e-12)
            at_one = np.asarray(densities.negative_binomial(np, counts, 0.0, size))
            rest = (at_one + (counts + size) * np.log1p(1 / size))[..., which]
            return rest + y * log_mean - (y + size) * np.log1p(np.exp(log_mean) / size)
        size = _size(np.exp(log_mean), params)
        return np.asarray(densities.negative_binomial(np, y, log_mean, size))

    def draw(self, eta: np.ndarray, params: Parameters, rng: np.random.Generator) -> np.ndarray:
        """Simulate responses."""
        mean = self.mean(eta, params)
        if self.family == "bernoulli":
            return (rng.random(mean.shape) < mean).astype(np.int64)
        if self.family == "binomial":
            return rng.binomial(self.trials.astype(np.int64), np.minimum(mean / self.trials, 1))
        if self.family == "tweedie":
            return tweedie.draw(rng, mean, params["dispersion"], params["power"])
        mean = np.minimum(mean, LARGEST_MEAN - 1)
        size = _size(mean, params) if self.family == "negbin" else None
        return densities.draw_counts(rng, mean, size).astype(np.int64)


def inverse_link(family: str, eta: np.ndarray) -> np.ndarray:
    """Turn a predictor into an expected count, a density or a probability."""
    return expit(eta) if family in _CHANCES else np.exp(np.minimum(eta, 300.0))


def _size(mean: np.ndarray, params: Parameters) -> np.ndarray:
    """Return the negative binomial's size, such that its variance is ``mean + mean**2 / size``."""
    return mean / np.maximum(params["theta1"] + params["theta2"] * mean, 1e-12)
