"""The optional fast path of the protocol: a likelihood with the latent variables integrated out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from popzoo.inference.objective import Objective

type Values = dict[str, np.ndarray]


class Marginal(ABC):
    """A faster marginal log-likelihood than the one that popzoo derives from the PyMC model.

    It serves ``mle``, ``map`` and ``laplace``. Priors and transforms still come from the model,
    so it works on the parameters' natural scales and knows nothing of either.

    Attributes
    ----------
    inputs : tuple of str
        The model variables that it reads: free parameters, or deterministic functions of them.
    dear : bool, default False
        True when one evaluation takes a good part of a second or more. ``laplace`` then
        integrates over a few points, and no profile interval is computed unasked.
    """

    inputs: tuple[str, ...]
    dear: bool = False

    @abstractmethod
    def value_and_gradient(self, params: Values) -> tuple[float, Values]:
        """Return the log-likelihood, with every constant, and its gradient in each input.

        Where the parameters are impossible the value is ``-inf``, never an exception.
        """

    def value(self, params: Values) -> float:
        """Return the log-likelihood alone. Override it where that is cheaper."""
        return self.value_and_gradient(params)[0]

    def information(self, params: Values) -> np.ndarray | None:
        """Return a cheap approximation to minus the Hessian, or None.

        Rows follow `inputs`, each flattened. It only guides the optimiser: standard errors
        come from a true Hessian.
        """
        return None

    def maximise(
        self, objective: Objective, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Replace the general optimiser, or return None to keep it.

        Returns the maximum of `objective` and minus its true Hessian there, both on the
        unconstrained scale. Convergence and boundaries are checked afterwards as for any fit,
        except that a row of zeros is taken, unexamined, as a parameter held on its boundary.
        """
        return None

    def latent_mode(self, params: Values) -> Values:
        """Return the latent variables' conditional mode, under their names in the model."""
        return {}

    def draw_latent(self, params: Values, n: int, rng: np.random.Generator) -> Values:
        """Return `n` conditional draws of the latent variables, draws on the first axis."""
        return {}
