"""The sparse nested Laplace likelihood, as the inference layer asks for it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import ThreadpoolController

from popzoo.inference.errors import ModelError
from popzoo.inference.marginal import Marginal, Values
from popzoo.models.spatial.laplace import Approximation
from popzoo.models.spatial.latent import Latent
from popzoo.models.spatial.mode import ModeFinder
from popzoo.models.spatial.survey import Survey

if TYPE_CHECKING:
    from popzoo.inference.objective import Objective


class SparseLaplace(Marginal):
    """Keeps its last evaluation, both to repeat it and as the start of the next."""

    dear = True

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.inputs = (*survey.scalars, *survey.designs)
        self.evaluations = 0
        self._finder = ModeFinder()
        self._key = b""
        self._last: Approximation | None = None

    def approximation(self, params: Values) -> Approximation | None:
        """Return Laplace's approximation, or None where the parameters are impossible."""
        params = {name: np.array(params[name], dtype=float)[()] for name in self.inputs}
        flat = np.hstack(list(params.values()))
        if flat.tobytes() != self._key:
            self._key, self._last = b"", None
            self.evaluations += 1
            with _numerics():
                self._last = self._evaluate(params) if np.isfinite(flat).all() else None
            self._key = flat.tobytes()
        return self._last

    def value(self, params: Values) -> float:
        """Return the log-likelihood."""
        found = self.approximation(params)
        return found.value if found else -np.inf

    def value_and_gradient(self, params: Values) -> tuple[float, Values]:
        """Return the log-likelihood and its exact gradient."""
        found = self.approximation(params)
        if found is None:
            return -np.inf, {name: np.zeros(np.shape(params[name])) for name in self.inputs}
        with _numerics():
            return found.value, dict(found.gradient)

    def information(self, params: Values) -> np.ndarray | None:
        """Return the average information."""
        found = self.approximation(params)
        with _numerics():
            return found.information() if found else None

    def maximise(self, objective: Objective, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Climb by the information, and set collapsing variances to zero."""
        from popzoo.models.spatial.optimise import maximise

        return maximise(objective, start, self)

    def latent_mode(self, params: Values) -> Values:
        """Return the surface and the site effects at their conditional mode."""
        found = self._possible(params)
        return self._named(found.latent, found.mode.v)

    def draw_latent(self, params: Values, n: int, rng: np.random.Generator) -> Values:
        """Draw the surface and the site effects."""
        found = self._possible(params)
        with _numerics():
            return self._named(found.latent, found.draw(n, rng))

    def _evaluate(self, params: Values) -> Approximation | None:
        try:
            latent = Latent(self.survey, params)
            found = Approximation(latent, *self._finder.find(latent))
        except np.linalg.LinAlgError:
            return None
        return found if np.isfinite(found.value) else None

    def _possible(self, params: Values) -> Approximation:
        if found := self.approximation(params):
            return found
        raise ModelError("The latent surface has no mode at these parameters.")

    def _named(self, latent: Latent, v: np.ndarray) -> Values:
        fields, sites = latent.split(v)
        lead, shape = v.shape[:-1], self.survey.grid.shape
        surface = latent.loadings @ fields.mT + latent.mean[:, None]
        named = {"log_abundance": surface.reshape(*lead, -1, *shape)}
        if self.survey.dynamics.trend == "iid":
            deviation = latent.params["sigma_trend"] * fields[..., -1]
            named["node_trend"] = deviation.reshape(*lead, *shape)
        if self.survey.sites:
            named["site_level"] = latent.params["sigma_site"] * sites[..., 0]
            named["site_slope"] = latent.params["sigma_site_trend"] * sites[..., 1]
        return named


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _numerics() -> Iterator[None]:
    """Let overflow end in a density of -inf, and keep BLAS to one thread.

    NumPy and SciPy each bring a pool of threads, and on fronts this small the two only contend.
    """
    with np.errstate(all="ignore"), _threads().limit(limits=1, user_api="blas"):
        yield
