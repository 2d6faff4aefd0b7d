"""The sparse nested Laplace likelihood, as the inference layer asks for it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np

from popzoo.core.arrays import Values
from popzoo.core.engine.cholesky import WORTH_THREADS
from popzoo.data.limits import machine_memory
from popzoo.inference.errors import ModelError
from popzoo.inference.findings import Finding
from popzoo.inference.methods.objective import Marginal
from popzoo.inference.parallel import one_blas_thread
from popzoo.models.spatial.fast.laplace import Approximation
from popzoo.models.spatial.fast.latent import Latent
from popzoo.models.spatial.fast.mode import ModeFinder
from popzoo.models.spatial.fast.optimise import maximise
from popzoo.models.spatial.record.memory import evaluation_bytes
from popzoo.models.spatial.terms.process import between_surveys
from popzoo.models.spatial.terms.survey import Survey

if TYPE_CHECKING:
    from popzoo.inference.methods.objective import Objective

_LEVEL_ERROR = 0.1  # on the log scale


class SparseLaplace(Marginal):
    """Keeps its last evaluation, both to repeat it and as the start of the next."""

    dear = True

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.inputs = tuple(survey.estimated)
        self._finder = ModeFinder()
        self._key = b""
        self._last: Approximation | None = None

    def approximation(self, params: Values) -> Approximation | None:
        """Return Laplace's approximation, or None where the parameters are impossible."""
        params = {name: np.array(params[name], dtype=float)[()] for name in self.inputs}
        flat = np.hstack(list(params.values()))
        if flat.tobytes() != self._key:
            self._key, self._last = b"", None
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
        return maximise(objective, start, self)

    def latent_mode(self, params: Values) -> Values:
        """Return the surface and the site effects at their conditional mode."""
        found = self._possible(params)
        return self._named(found.latent, found.mode.v)

    def draw_latent(self, params: Values, n: int, rng: np.random.Generator) -> Values:
        """Draw the surface and the site effects."""
        survey, found = self.survey, self._possible(params)
        with _numerics():
            named = self._named(found.latent, found.draw(n, rng))
            if len(gaps := survey.unsurveyed):
                own = between_surveys(survey, found.params)[1]
                fields = survey.matern.draw(np.full(n, found.params["kappa"]), len(gaps), rng)
                named["log_abundance"][:, gaps] += (own @ fields).reshape(n, -1, *survey.shape)
        return named

    def _doubts(self, params: Values) -> list[Finding]:
        if (found := self._branch().approximation(params)) is None:
            return []
        with _numerics():
            error, sd = found.level_error()
        if not abs(error) > max(_LEVEL_ERROR, sd):
            return []
        often, off = ("never", "high") if error > 0 else ("always", "low")
        message = (
            f"Too many places {often} have the species for Laplace's approximation of their "
            f"effects. It makes the index too {off}, and the places too unlike."
        )
        return [Finding("integration", message, "Use method='nuts'.", failure=True)]

    def _branch(self) -> Self:
        other = copy(self)
        other._finder = copy(self._finder)
        return other

    def _most_at_once(self) -> int:
        survey, years = self.survey, len(self.survey.surveyed)
        if survey.nodes * years**2 < WORTH_THREADS and len(survey.time) < WORTH_THREADS:
            return 1
        each = (
            evaluation_bytes((survey.nodes,), years)
            + 8 * survey.sites * years**2
            + 2000 * len(survey.time)
        )
        return max(1, int(machine_memory() / 4 / each))

    def _mode_nearby(self, params: Values) -> Values:
        with _numerics():
            latent = Latent(self.survey, params)
            try:
                return self._named(latent, copy(self._finder).mode(latent).v)
            except np.linalg.LinAlgError:
                return self.latent_mode(params)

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
        lead, shape = v.shape[:-1], self.survey.shape
        named = {"log_abundance": latent.surface(v).reshape(*lead, -1, *shape)}
        if self.survey.dynamics.trend == "iid":
            deviation = latent.params["sigma_trend"] * fields[..., -1]
            named["node_trend"] = deviation.reshape(*lead, *shape)
        if self.survey.sites:
            effects = np.moveaxis(latent.site_effects(sites), -1, 0)
            named |= zip(self.survey.site_effects, effects, strict=True)
        return named | latent.crossed(v)


@contextmanager
def _numerics() -> Iterator[None]:
    """Let overflow end in a density of -inf, and keep BLAS to one thread.

    NumPy and SciPy each bring a pool of threads, and on fronts this small the two only contend.
    """
    with np.errstate(all="ignore"), one_blas_thread():
        yield
