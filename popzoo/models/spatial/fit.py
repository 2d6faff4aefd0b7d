"""A spatial fit's answers."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference.errors import ModelError, check_probability, warn
from popzoo.inference.findings import Diagnosis
from popzoo.inference.fit import Fit
from popzoo.inference.seeds import generator
from popzoo.inference.summary import from_draws
from popzoo.models.spatial import process, regions, residuals, season
from popzoo.models.spatial.surface import Surface, percent

if TYPE_CHECKING:
    from popzoo.inference.forecast import Forecast
    from popzoo.models.spatial.spec import SpatialGompertz
    from popzoo.report.story import Story


class SpatialFit(Fit):
    """A fit of `SpatialGompertz`.

    Abundance is the expected response of one survey, a count or a probability, at average effort
    and detection and at the season's peak. Where a method takes ``region``, that is one of:

    - None: the area near the data, as on the maps, at average covariates and without site effects;
    - a box ``(x_min, x_max, y_min, y_max)`` or a polygon's corners ``[(x, y), ...]``, likewise;
    - ``"sites"``: the surveyed places, each with its own covariates and site effects;
    - a DataFrame of points with their covariates, all of equal weight.
    """

    spec: SpatialGompertz

    def _story(self) -> Story:
        from popzoo.models.spatial.report import story

        return story(self)

    def trend(self, region: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the trend in percent a year: of abundance, or for presences of the odds.

        Parameters
        ----------
        region : optional
            See `SpatialFit`. By default, the area near the data.
        level : float, default 0.95
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower``, ``upper`` and the probability of ``decline``. The row
            ``realised`` is the least-squares trend of `index`: what happened there in those years.
            The row ``mean`` is the capacity's long-run trend, around which places vary, at the
            region's average covariates.
        """
        level, surface = check_probability("level", level), self._surface
        realised = surface.realised_trend(self._index(region))
        slope = self.spec._survey.designs.get("slope")
        if slope is not None:
            slope = (
                regions.resolve(surface.records, region).designs.get("slope", slope).mean(axis=0)
            )

        def mean(draws: xr.Dataset) -> xr.DataArray:
            return draws["mean_trend"] + (0 if slope is None else draws["slope"].values @ slope)

        drawn = percent(mean(self.draws).values)
        values = np.column_stack([drawn, realised])
        table = pd.DataFrame(
            from_draws(values, level), pd.Index(["mean", "realised"], name="trend")
        )
        table["decline"] = np.mean(values < 0, axis=0)
        if not self._has_posterior:
            wald = self.estimate(lambda draws: xr.ufuncs.exp(mean(draws)), "log", level).to_pandas()
            table.loc["mean", wald.index] = 100 * (wald - (wald.index != "sd"))
            table.loc[table["sd"].isna()] = np.nan  # on a ridge, the estimate is arbitrary too
        return table

    def index(
        self, region: Any = None, level: float = 0.95, *, relative_to: int | None = None
    ) -> pd.DataFrame:
        """Estimate a region's mean abundance, or its share of occupied plots, in each year.

        Parameters
        ----------
        region : optional
            See `SpatialFit`. By default, the area near the data.
        level : float, default 0.95
            The intervals' probability.
        relative_to : int, optional
            A year to divide by, draw by draw.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, by year.
        """
        level, years = check_probability("level", level), self._surface.years
        index = self._index(region)
        if relative_to is not None:
            if relative_to not in years.tolist():
                raise ModelError(f"relative_to must be a year from {years[0]} to {years[-1]}.")
            index = index / index[:, years == relative_to]
        return pd.DataFrame(from_draws(index, level), pd.Index(years, name="year"))

    def maps(
        self,
        year: Any = None,
        level: float = 0.95,
        *,
        max_distance: float | None = None,
        cells: int = regions.CELLS,
    ) -> xr.Dataset:
        """Map abundance, capacity, the trend and the probability of decline.

        Maps are at average covariates and without site effects; `predict` takes both.

        Parameters
        ----------
        year : int or sequence of int, optional
            The year of abundance and capacity. By default, the last.
        level : float, default 0.95
            The intervals' probability.
        max_distance : float, optional
            Cells further than this from any data are NaN. By default, a little over the usual
            gap between neighbouring places, and at least a 30th of the data's longer side.
        cells : int, default 60
            The number of cells along the longer side.

        Returns
        -------
        xarray.Dataset
            The medians ``abundance``, ``capacity``, ``trend`` (the capacity's) and
            ``realised_trend`` (abundance's own, over the years), each also with ``_lower`` and
            ``_upper``. Trends are in percent a year; ``decline`` and ``realised_decline`` are the
            probabilities that they are negative.
        """
        self._warn_if_failed()
        maps = self._surface.maps(year, level, max_distance, cells)
        if not self._sees_capacity("Its maps, and those of its trend, are left empty"):
            for name in maps:
                if str(name).startswith(("capacity", "trend", "decline")):
                    maps[name][...] = np.nan
        return maps

    def forecast(self, years: int = 15, *, seed: int | None = None, **scenario: Any) -> Forecast:
        """Carry the surface forward, with parameter and process uncertainty.

        Parameters
        ----------
        years : int, default 15
            How many years past the data.
        seed : int, optional
            By default the fit's own.
        **scenario
            ``region=``, for the index. See `SpatialFit`.

        Returns
        -------
        Forecast
            Of the region's `index`. It also has ``maps``, ``plot_map`` and ``predict``, which
            work as the fit's do.
        """
        self._sees_capacity("This forecast leaves that doubt out")
        return super().forecast(years, seed=seed, **scenario)

    def predict(self, data: Any, level: float = 0.95) -> pd.DataFrame:
        """Estimate the expected count, or the probability of presence, at any places and years.

        Parameters
        ----------
        data : pandas.DataFrame or path
            Coordinates, year, and the covariates of capacity and slope. Effort, day and the
            covariates of detection are used if they are there. With nuggets, a surveyed site
            has its own effects, and any other place the spread of a new site.
        level : float, default 0.95
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, with the index of `data`.
        """
        self._warn_if_failed()
        return self._surface.predict(data, level, generator(self.seed, "new sites"))

    def season(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate the seasonal curve: ``estimate``, ``sd``, ``lower`` and ``upper`` by day.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' probability.
        """
        survey, level = self.spec._survey, check_probability("level", level)
        if survey.observations.season is None:
            raise ModelError("This model has no seasonal curve. Give SpatialGompertz a season=.")
        self._warn_if_failed()
        params = process.scalars(survey, self._surface.values, 2)
        curves = season.curve(survey.observations.season, params)
        return pd.DataFrame(
            from_draws(curves, level), pd.Index(season.DAYS.astype(int), name="day")
        )

    def residuals(self, seed: int | None = None) -> pd.Series:
        """Return randomised quantile residuals, which are standard normal if the model is right.

        They are taken under one posterior draw, because the posterior mean fits too closely.

        Parameters
        ----------
        seed : int, optional
            By default the fit's own.

        Returns
        -------
        pandas.Series
            With the index of the data, and NaN in rows that were not used.
        """
        index = self.spec.data.index
        values = np.full(len(index), np.nan)
        values[self.spec._records.rows] = self._residuals(seed)
        return pd.Series(values, index, name="residual")

    def residual_check(self, seed: int | None = None) -> Diagnosis:
        """Test the residuals for leftover spatial pattern, site effects and overdispersion.

        Parameters
        ----------
        seed : int, optional
            By default the fit's own.

        Returns
        -------
        Diagnosis
            Its ``measures`` are Moran's I among neighbouring places and within years, and the
            other statistics, each with a p-value. One below 0.005 is a finding.
        """
        rng = generator(self.seed if seed is None else seed, "permutations")
        return residuals.check(self.spec._survey, self._residuals(seed), rng)

    def plot(self, ax: Any = None, *, region: Any = None) -> Any:
        """Draw a region's `index` by year, on `ax` if given, and return the Matplotlib figure."""
        from popzoo.models.spatial.figures import plot_index

        return plot_index(self._surface, self._index(region), region, ax)

    def plot_map(
        self, quantity: str | None = None, year: int | None = None, ax: Any = None, **options: Any
    ) -> Any:
        """Draw one of the `maps`, or the six main ones, and return the Matplotlib figure.

        Parameters
        ----------
        quantity : str, optional
            A variable of `maps`, such as ``"trend"`` or ``"abundance_lower"``.
        year : int, optional
            By default, the last.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single quantity.
        **options
            Passed to `maps`.
        """
        from popzoo.models.spatial.figures import plot_maps

        return plot_maps(self.spec._records, self.maps(year, **options), quantity, ax)

    def plot_residuals(self, ax: Any = None, *, seed: int | None = None) -> Any:
        """Map each place's mean residual, on `ax` if given, and return the Matplotlib figure."""
        from popzoo.models.spatial.figures import plot_residuals

        return plot_residuals(self.spec._records, self._residuals(seed), ax)

    @cached_property
    def _surface(self) -> Surface:
        survey = self.spec._survey
        values = process.unpack(survey, self.draws)
        parts = process.parts(survey, values, generator(self.seed, "capacity and trend"))
        return Surface(self.spec._records, values | parts)

    @cached_property
    def _default_index(self) -> np.ndarray:
        return self._surface.index(None)

    def _sees_capacity(self, otherwise: str) -> bool:
        """Warn if the likelihood has a ridge, along which the capacity can be anything."""
        ridge = any(finding.check == "not_identified" for finding in self._findings)
        if ridge:
            warn(f"The data do not identify the capacity. {otherwise}; use method='laplace'.")
        return not ridge

    def _index(self, region: Any) -> np.ndarray:
        self._warn_if_failed()
        return self._default_index if region is None else self._surface.index(region)

    def _residuals(self, seed: int | None) -> np.ndarray:
        rng = generator(self.seed if seed is None else seed, "residuals")
        one = self.draws.isel(draw=[rng.integers(self.draws.sizes["draw"])])
        return residuals.quantile(self.spec._survey, process.unpack(self.spec._survey, one), rng)
