"""Carry a fit's draws into the future under a scenario."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from popzoo.inference.errors import ModelError, check_choice, warn
from popzoo.models.viability.dynamics import Conditions, log_growth, remove_exactly
from popzoo.models.viability.paths import walk
from popzoo.models.viability.policies import Policy, as_policy

if TYPE_CHECKING:
    from popzoo.models.viability.spec import PVA

SCENARIO = ("harvest", "braking", "covariates")


class Projection:
    """The draws, the years and the scenario, ready to run under any harvest.

    Every run repeats the same random numbers, so runs differ by their harvest alone.
    """

    def __init__(
        self, spec: PVA, draws: xr.Dataset, years: int, rng: np.random.Generator, **scenario: Any
    ) -> None:
        for name in scenario:
            check_choice("A forecast's option", name, SCENARIO)
        self._spec, self._form = spec, spec._form
        self._p = {name: draws[name].values for name in spec.priors}
        self._noise_seed, covariate_seed = rng.integers(2**63, size=2)
        self.start = draws["abundance"].values[:, -1]
        self.years = spec._series.year[-1] + 1 + np.arange(years)
        self.notes: list[str] = []
        self._overcompensates = False
        self._braked = self._braking(scenario.get("braking"))
        self._effects = self._covariate_effects(
            scenario.get("covariates"), np.random.default_rng(covariate_seed)
        )
        self._harvest = scenario.get("harvest")

    def run(self) -> Iterator[np.ndarray]:
        """Yield each year's log abundance under the scenario's own harvest."""
        harvest = self._harvest
        if harvest is None and self._form.harvest is not None:
            taken = self._spec._series.harvest[-1]
            self.notes.append(
                f"Nothing is harvested after the {taken:g} of {self.years[0] - 1}. Give harvest= "
                "for a scenario."
            )
        policy = as_policy(0 if harvest is None else harvest, self.years)
        if harvest is not None and (
            callable(harvest) or np.any([policy(self.start, y) for y in self.years[:-1]])
        ):
            self._require_harvest()
        return self._walk(policy, ())

    def run_many(self, policy: Policy, n: int) -> Iterator[np.ndarray]:
        """Yield log abundances as `n` harvests by draws."""
        self._require_harvest()
        return self._walk(policy, (n,))

    def _walk(self, policy: Policy, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        def schedule(i: int, log_n: np.ndarray) -> Conditions:
            year = int(self.years[i] - 1)
            harvest = policy(np.exp(log_n), year) if i else self._spec._series.harvest[-1]
            now = Conditions(year, harvest, self._braked[i], self._effects[i])
            if self._form.harvest and self._form.growth != "exponential":
                folded[...] |= self._folds_back(log_n, now)
            return now

        folded = np.zeros(self.start.size, bool)
        with np.errstate(divide="ignore"):
            start = np.broadcast_to(np.log(self.start), (*shape, self.start.size))
        yield from walk(
            self._form,
            self._p,
            start,
            schedule,
            self.years.size,
            np.random.default_rng(self._noise_seed),
        )
        if folded.any() and not self._overcompensates:
            self._overcompensates = True
            self.notes.append(
                f"In {folded.sum():,} of {folded.size:,} draws growth overcompensates: a larger "
                "population leaves a smaller one, so there a larger harvest can raise the forecast."
            )
            if folded.mean() > 0.01:
                warn(self.notes[-1])

    def _folds_back(self, log_n: np.ndarray, now: Conditions) -> np.ndarray:
        """Tell which draws, under any of the harvests, are where more breeders leave fewer."""
        with np.errstate(all="ignore"):
            if self._form.harvest == "before":
                log_n = remove_exactly(np, log_n, now.harvest)
            here, above = (log_growth(np, self._form, self._p, log_n + d, now) for d in (0, 1e-4))
            return ((above - here) / 1e-4 < -1).reshape(-1, self.start.size).any(axis=0)

    def _require_harvest(self) -> None:
        if self._form.harvest is None:
            raise ModelError(
                "This model was fitted without a harvest, so its growth rate is already net of "
                "whatever was taken, and a harvest would be subtracted twice. Refit with "
                "pz.PVA(data, harvest='column'), using a column of zeros if nothing was ever taken."
            )

    def _braking(self, braking: Any) -> np.ndarray:
        starts = self.years - 1
        if self._form.braking != "years":
            if braking is not None:
                raise ModelError("braking= applies only to a model fitted with braking=years.")
            return np.zeros(starts.size)
        if braking is None:
            braking = bool(self._spec._braked(starts[:1] - 1)[0])
            self.notes.append(
                f"Braking stays {'on' if braking else 'off'}, as in the last step of the data."
            )
        if isinstance(braking, bool | np.bool_):
            return np.full(starts.size, float(braking))
        listed = np.atleast_1d(list(braking) if isinstance(braking, set) else braking)
        if listed.size and (listed.dtype.kind not in "iuf" or not np.isin(listed, starts).any()):
            raise ModelError(
                f"braking= is True, False, or years from {starts[0]} to {starts[-1]}; got "
                f"{braking!r}."
            )
        return np.isin(starts, listed).astype(float)

    def _covariate_effects(self, future: Any, rng: np.random.Generator) -> np.ndarray:
        """Return the effect on log growth, as steps by draws."""
        covariates, n = self._spec._covariates, self.years.size
        if not covariates.names:
            if future is not None:
                raise ModelError("covariates= applies only to a model fitted with covariates.")
            return np.zeros(n)
        slopes = self._p["growth_effect"]
        if future is not None:
            return covariates.future(future, self._spec._options["year"], self.years - 1) @ slopes.T
        self.notes.append(
            "Future covariates are those of past years, picked at random. Give covariates= for a "
            "scenario."
        )
        past = covariates.design @ slopes.T
        known = np.flatnonzero(~np.isnan(past[:, 0]))
        effects = np.take_along_axis(past, rng.choice(known, (n, len(slopes))), axis=0)
        if known[-1] == len(past) - 1:
            effects[0] = past[-1]
        return effects
