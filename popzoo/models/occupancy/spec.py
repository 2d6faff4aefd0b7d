"""Occupancy over one season or several."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.inference.priors import Prior
from popzoo.models.occupancy.base import RepeatedVisits
from popzoo.models.occupancy.occurrence import OccurrenceKernel
from popzoo.models.occupancy.predictor import Role

if TYPE_CHECKING:
    import xarray as xr

    from popzoo.inference.fit import Fit
    from popzoo.inference.forecast import Forecast


class Occupancy(RepeatedVisits):
    """Single-season occupancy with imperfect detection (MacKenzie et al. 2002).

    Parameters
    ----------
    data : pandas.DataFrame or path
        Wide: a row for each site, detections in ``y1, y2, ...``, a visit covariate in
        ``date1, date2, ...``. Long: a row for each visit, with ``site``, ``visit`` and ``y``.
        Or a ``.pao`` or ``.inp`` file. An empty result is a visit that was not made.
    occupancy, detection : str, default "~ 1"
        Formulas on the logit scale. ``visit`` is available to `detection`, and ``(1 | group)``
        adds a random intercept.
    removal : bool, default False
        Whether each site's survey stopped at its first detection.
    fixed : mapping, optional
        Values that are not estimated: a probability everywhere (``{"occupancy": 1}``) or on some
        rows (``{"detection[visit=1]": 0}``), or a coefficient (``{"detection[log(hours)]": 1}``).
    y : str or list of str, default "y"
        The results' column, their columns' prefix, or their columns in order.
    site, visit, season : str
        The columns that identify a row, if they are called something else.
    priors : "default" or mapping of str to Prior
        A formula's prior is on its coefficients, the intercept being taken at the covariates'
        means. The defaults adapt to the covariates' units.
    """

    _title = "Occupancy"
    _worth_compiling = True

    def __init__(
        self,
        data: pd.DataFrame | str | PathLike[str],
        *,
        occupancy: str = "~ 1",
        detection: str = "~ 1",
        removal: bool = False,
        fixed: Mapping[str, float] | None = None,
        y: str | list[str] = "y",
        site: str = "site",
        visit: str = "visit",
        season: str = "season",
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        roles = [Role("occupancy", occupancy, "site"), Role("detection", detection, "visit")]
        formulas = {role.name: role.text for role in roles}
        columns = {"y": y, "site": site, "visit": visit, "season": season}
        super().__init__(
            data, roles, **formulas, removal=removal, fixed=fixed, **columns, priors=priors
        )

    @cached_property
    def _kernel(self) -> OccurrenceKernel:
        return OccurrenceKernel(self._removal)

    def _starts(self) -> list[dict[str, float]]:
        return [{}, {"occupancy": 2, "detection": -2}, {"occupancy": -2, "detection": 1}]

    def _fit_class(self) -> type[Fit]:
        from popzoo.models.occupancy.fit import OccupancyFit

        return OccupancyFit


class DynamicOccupancy(RepeatedVisits):
    """Occupancy over several seasons, with colonization and extinction (MacKenzie et al. 2003).

    Parameters
    ----------
    data : pandas.DataFrame or path
        Wide: a row for each site, detections in ``y_2019_1, y_2019_2, ...``, a visit covariate in
        ``date_2019_1, ...`` and a seasonal one in ``rain_2019, ...``. Long: a row for each visit,
        with ``site``, ``season``, ``visit`` and ``y``. Or a row for each site and season.
    occupancy : str, default "~ 1"
        The formula for the first season's occupancy, on the logit scale; for every season's if
        `colonization` or `extinction` is None.
    colonization, extinction : str or None, default "~ 1"
        Formulas for the step between seasons, in which ``season`` and any seasonal covariate are
        those that the step starts from. None derives that rate from the other and each season's
        occupancy. With both None, a site's state does not depend on its past.
    detection : str, default "~ 1"
        The formula for detection, in which ``season`` and ``visit`` are available.
    removal, fixed, y, site, visit, season, priors
        As for `Occupancy`. A removal design starts again in each season.
    """

    _title = "Dynamic occupancy"
    _several_seasons = True

    def __init__(
        self,
        data: pd.DataFrame | str | PathLike[str],
        *,
        occupancy: str = "~ 1",
        colonization: str | None = "~ 1",
        extinction: str | None = "~ 1",
        detection: str = "~ 1",
        removal: bool = False,
        fixed: Mapping[str, float] | None = None,
        y: str | list[str] = "y",
        site: str = "site",
        visit: str = "visit",
        season: str = "season",
        priors: str | Mapping[str, Prior] = "default",
    ) -> None:
        rates = {"colonization": colonization, "extinction": extinction}
        self._derived = tuple(name for name, text in rates.items() if text is None)
        roles = [
            Role("occupancy", occupancy, "season" if self._derived else "site"),
            *(Role(name, text, "step") for name, text in rates.items() if text is not None),
            Role("detection", detection, "visit"),
        ]
        formulas = {"occupancy": occupancy, **rates, "detection": detection}
        columns = {"y": y, "site": site, "visit": visit, "season": season}
        super().__init__(
            data, roles, **formulas, removal=removal, fixed=fixed, **columns, priors=priors
        )

    def project(
        self, draws: xr.Dataset, years: int, rng: np.random.Generator, **scenario: Any
    ) -> Forecast:
        """Forecast the share of the surveyed sites that is occupied, for `years` more seasons.

        Each keyword sets a covariate of colonization or extinction, to one value or to one for
        each season. Other covariates keep their last known values.
        """
        from popzoo.models.occupancy.forecast import project

        return project(self, draws, years, rng, scenario)

    @cached_property
    def _kernel(self) -> OccurrenceKernel:
        return OccurrenceKernel(self._removal, self._derived)

    def _starts(self) -> list[dict[str, float]]:
        return [
            {"colonization": -1, "extinction": -1},
            {"occupancy": 2, "colonization": 0, "extinction": -3, "detection": -2},
            {"occupancy": -2, "colonization": -2, "extinction": 0, "detection": 1},
        ]

    def _describe(self) -> str:
        derived = [f"  {name} follows from each season's occupancy" for name in self._derived]
        return "\n".join([super()._describe(), *derived])

    def _fit_class(self) -> type[Fit]:
        from popzoo.models.occupancy.seasons import DynamicOccupancyFit

        return DynamicOccupancyFit
