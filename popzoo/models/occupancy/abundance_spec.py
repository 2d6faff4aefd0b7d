"""Abundance from detections (Royle-Nichols) or from counts (N-mixture)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.inference.errors import ModelError, check_choice, check_whole
from popzoo.inference.priors import Prior
from popzoo.models.occupancy import bound, search
from popzoo.models.occupancy.abundance import AbundanceKernel, NMixtureKernel, RoyleNicholsKernel
from popzoo.models.occupancy.base import RepeatedVisits
from popzoo.models.occupancy.likelihood import Likelihood
from popzoo.models.occupancy.predictor import Role

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit


class Abundance(RepeatedVisits):
    """A model that sums over each site's abundance, from 0 to a bound."""

    def __init__(self, data: Any, roles: list[Role], max_n: int | None, **options: Any) -> None:
        max_n = None if max_n is None else check_whole("max_n", max_n, 1, bound.MAX_N)
        self._given_max_n = max_n
        super().__init__(data, roles, max_n=max_n, **options)

    @property
    def max_n(self) -> int:
        """The largest abundance summed over: as given, or raised until it has no effect."""
        return self._given_max_n or self._settled.max_n

    @abstractmethod
    def _with_bound(self, max_n: int) -> AbundanceKernel: ...

    @cached_property
    def _fewest(self) -> np.ndarray:
        """The least that each site's abundance can be."""
        y = np.nan_to_num(self._survey.y[self._survey.used, 0])
        return y.sum(axis=-1) if self._removal else y.max(axis=-1)

    @cached_property
    def _kernel(self) -> AbundanceKernel:
        return self._with_bound(self.max_n)

    @cached_property
    def _first_likelihood(self) -> Likelihood:
        return Likelihood.of(self._survey, self._with_bound(self._first_bound))

    @property
    def _first_bound(self) -> int:
        return self._given_max_n or min(bound.MAX_N, int(2 * self._fewest.max()) + 25)

    @cached_property
    def _likelihood(self) -> Likelihood:
        first = self._first_likelihood
        return first if first.kernel == self._kernel else first.with_kernel(self._kernel)

    @cached_property
    def _settled(self) -> bound.Settled:
        return bound.settle(self._first_likelihood, self._centres, self._given_max_n is None)

    @property
    def _optimum(self) -> search.Optimum:  # type: ignore[override]
        return self._settled.optimum

    def _check(self) -> None:
        most, shape = int(self._fewest.max()), self._survey.y.shape[1:]
        if most > self._first_bound:
            raise ModelError(
                f"One site holds at least {most:,} individuals, so max_n cannot be "
                f"{self._first_bound:,}. Leave it out to have it chosen; its limit is "
                f"{bound.MAX_N:,}."
            )
        if not bound.affordable(self._with_bound(self._first_bound), len(self._fewest), shape):
            raise ModelError(
                f"Summing abundance up to {self._first_bound:,} at {len(self._fewest):,} sites is "
                f"past the limit of {bound.MAX_TERMS:,} terms. Lower max_n, or fit fewer sites."
            )

    def _starts(self) -> list[dict[str, float]]:
        level = float(np.log(self._fewest.mean() + 0.05))
        return [
            {"abundance": level + 0.3, "zero_inflation": -1},
            {"abundance": level + 1.2, "detection": -2},
            {"abundance": level, "detection": 1.5, "zero_inflation": -2, "dispersion": 2},
        ]

    def _prior_location(self, name: str) -> float:
        if name != "abundance":
            return 0.0
        # Counts run from fractions to thousands, so the prior is centred on their order of size.
        offset = self._survey.designs[name].offset.mean()
        return float(np.round(np.log(self._fewest.mean() + 0.5) - offset)) + 0.0

    def _fit_class(self) -> type[Fit]:
        from popzoo.models.occupancy.abundance_fit import AbundanceFit

        return AbundanceFit


class RoyleNichols(Abundance):
    """Abundance from detections, which are likelier where there are more individuals.

    Abundance is Poisson, and a visit detects the species with probability ``1 - (1 - r)^N``
    (Royle and Nichols 2003).

    Parameters
    ----------
    data : pandas.DataFrame or path
        Detections, as for `Occupancy`.
    abundance : str, default "~ 1"
        The formula for mean abundance, in individuals a site, on the log scale.
    detection : str, default "~ 1"
        The formula for the chance ``r`` of detecting one individual, on the logit scale.
    max_n : int, optional
        The largest abundance summed over, at most 20,000. By default it is raised until the
        result no longer depends on it. If it still does, the fit says so.
    removal, fixed, y, site, visit, season, priors
        As for `Occupancy`.
    """

    _title = "Royle-Nichols abundance"

    def __init__(
        self,
        data: pd.DataFrame | str | PathLike[str],
        *,
        abundance: str = "~ 1",
        detection: str = "~ 1",
        max_n: int | None = None,
        removal: bool = False,
        fixed: Mapping[str, float] | None = None,
        y: str | list[str] = "y",
        site: str = "site",
        visit: str = "visit",
        season: str = "season",
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        roles = [Role("abundance", abundance, "site", "log"), Role("detection", detection, "visit")]
        formulas = {role.name: role.text for role in roles}
        columns = {"y": y, "site": site, "visit": visit, "season": season}
        super().__init__(
            data, roles, max_n, **formulas, removal=removal, fixed=fixed, **columns, priors=priors
        )

    def _with_bound(self, max_n: int) -> AbundanceKernel:
        return RoyleNicholsKernel(self._removal, max_n)


class NMixture(Abundance):
    """Abundance from repeated counts of unmarked individuals (Royle 2004).

    Parameters
    ----------
    data : pandas.DataFrame or path
        Counts, laid out as for `Occupancy`.
    abundance : str, default "~ 1"
        The formula for mean abundance, in individuals a site, on the log scale.
    detection : str, default "~ 1"
        The formula for the chance of counting one individual, on the logit scale.
    mixture : {"poisson", "negbin", "zip"}, default "poisson"
        The distribution of abundance. ``"negbin"`` adds ``dispersion``, the log of the size in
        ``variance = mean + mean**2 / size``. ``"zip"`` adds ``zero_inflation``, the logit of the
        share of sites that are empty whatever their covariates.
    max_n : int, optional
        The largest abundance summed over, at most 20,000. By default it is raised until the
        result no longer depends on it. If it still does, the fit says so.
    removal : bool, default False
        Whether those counted were removed, so that each visit counts from what is left.
    fixed, y, site, visit, season, priors
        As for `Occupancy`.
    """

    _title = "N-mixture abundance"
    _counts = True

    def __init__(
        self,
        data: pd.DataFrame | str | PathLike[str],
        *,
        abundance: str = "~ 1",
        detection: str = "~ 1",
        mixture: str = "poisson",
        max_n: int | None = None,
        removal: bool = False,
        fixed: Mapping[str, float] | None = None,
        y: str | list[str] = "y",
        site: str = "site",
        visit: str = "visit",
        season: str = "season",
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        check_choice("mixture", mixture, ("poisson", "negbin", "zip"))
        roles = [Role("abundance", abundance, "site", "log"), Role("detection", detection, "visit")]
        formulas = {role.name: role.text for role in roles} | {"mixture": mixture}
        if mixture == "negbin":
            roles.append(Role("dispersion", "~ 1", "site", "log"))
        elif mixture == "zip":
            roles.append(Role("zero_inflation", "~ 1", "site"))
        columns = {"y": y, "site": site, "visit": visit, "season": season}
        super().__init__(
            data, roles, max_n, **formulas, removal=removal, fixed=fixed, **columns, priors=priors
        )

    def _check(self) -> None:
        super()._check()
        dispersion = self._survey.predictors.get("dispersion")
        if dispersion and dispersion.rows.fixed.names:
            raise ModelError("All sites share one dispersion, so it cannot be fixed at some only.")

    def _with_bound(self, max_n: int) -> AbundanceKernel:
        return NMixtureKernel(self._removal, max_n)
