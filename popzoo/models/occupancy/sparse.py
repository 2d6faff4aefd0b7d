"""Profile intervals for a maximum at or near infinity, which small surveys often have."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popzoo.inference.errors import FitWarning
from popzoo.inference.optimum import Optimum
from popzoo.inference.profile import chi_squared_drop
from popzoo.inference.wald import Quantity, Wald
from popzoo.models.occupancy import search

if TYPE_CHECKING:
    from popzoo.inference.objective import Objective
    from popzoo.models.occupancy.base import RepeatedVisits

# For standardised coefficients on the link scale.
HUGE_SD, _SEPARATED = 5.0, 30.0
_RIDGES = (1.0, 0.2, 0.04, 0.008)


class SparseWald(Wald):
    """Uncertainty under ``mle``, with profiles that also look inside the parameter space.

    When a covariate separates the sites, the likelihood around its maximum is a staircase, and a
    search from there misses the ordinary coefficients that fit nearly as well.
    """

    def __init__(self, objective: Objective, optimum: Optimum, spec: RepeatedVisits) -> None:
        super().__init__(objective, optimum)
        self._spec, self._inner = spec, dict[float, Wald | None]()

    @cached_property
    def on_boundary(self) -> bool:
        """Whether the likelihood is flat in some direction."""
        return bool(self._optimum.flat.size)

    @cached_property
    def huge_errors(self) -> bool:
        """Whether some linear predictor has a standard error that spans all its values."""
        # In orthonormal coordinates, so that correlated covariates do not count.
        return bool(
            (np.linalg.norm(self._to_position @ self._optimum.root, axis=1) > HUGE_SD).any()
        )

    @cached_property
    def separated(self) -> bool:
        """Whether the delta method fails even for what seems clear of the boundary."""
        far = np.abs(self._to_position @ self._optimum.theta).max() > _SEPARATED
        return self.huge_errors or bool(far and self.on_boundary)

    def table(self, level: float, c_hat: float, profile_all: bool) -> pd.DataFrame:
        """Return the summary, with profile intervals wherever Wald's would mislead."""
        return super().table(level, c_hat, profile_all or self.separated)

    def profile(self, quantity: str | Quantity, level: float, c_hat: float) -> tuple[float, float]:
        """Return the range over the region that fits, searched from both places."""
        inner = self._inside(c_hat * chi_squared_drop(level)) if self.separated else None
        if inner is None:
            return super().profile(quantity, level, c_hat)
        with warnings.catch_warnings(
            action="ignore", category=FitWarning
        ):  # The other may succeed.
            lower, upper = super().profile(quantity, level, c_hat)
        with warnings.catch_warnings():
            if not np.isnan([lower, upper]).any():
                warnings.simplefilter("ignore", FitWarning)
            other = inner.profile(quantity, level, c_hat)
        return float(np.fmin(lower, other[0])), float(np.fmax(upper, other[1]))

    @cached_property
    def _to_position(self) -> np.ndarray:
        return self._objective.marginal.jacobian(self._objective)  # type: ignore[union-attr]

    def _inside(self, drop: float) -> Wald | None:
        """Find the smallest coefficients that fit within `drop` of the maximum."""
        if drop not in self._inner:
            self._inner[drop] = None
            likelihood, centres = self._spec._likelihood, self._spec._centres
            starts = np.vstack([centres, self._spec._optimum.position])
            for ridge in _RIDGES:
                position, covariance = search.steadied(likelihood, starts, ridge)
                if likelihood(position[None])[0][0] > self._optimum.value - 0.9 * drop:
                    theta, root = (
                        np.linalg.solve(self._to_position, array)
                        for array in (position, np.linalg.cholesky(covariance))
                    )
                    place = Optimum(theta, self._optimum.value, root, root[:, :0])
                    self._inner[drop] = Wald(self._objective, place)
                    break
        return self._inner[drop]
