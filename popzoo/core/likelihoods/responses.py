"""Responses, with what a likelihood needs of them at every step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

LARGEST_MEAN = 1e15  # vague priors reach counts that NumPy cannot draw


@dataclass(frozen=True, eq=False)
class Responses:
    """Each row's response, and its number of trials, which is 1 where there are none."""

    response: np.ndarray
    trials: np.ndarray

    @cached_property
    def log_factorials(self) -> np.ndarray:
        """The log of each count's factorial."""
        return gammaln(self.response + 1)

    @cached_property
    def log_choices(self) -> np.ndarray:
        """The log of each row's binomial coefficient."""
        misses = self.trials - self.response
        return gammaln(self.trials + 1) - gammaln(misses + 1) - self.log_factorials

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The responses that occur, and each row's position among them."""
        return np.unique(self.response, return_inverse=True)
