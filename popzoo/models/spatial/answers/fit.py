"""A spatial fit's answers."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.data.oddities import Accept, judging
from popzoo.data.options import several
from popzoo.inference.errors import ModelError, check_probability, muted, warn
from popzoo.inference.findings import Diagnosis
from popzoo.inference.results.fit import Fit
from popzoo.inference.seeds import generator
from popzoo.inference.summary import from_draws, wants_medians
from popzoo.models.spatial.answers import misfit, regions, residuals, trends
from popzoo.models.spatial.answers.covariates import Covariates
from popzoo.models.spatial.answers.regions import Places, Region
from popzoo.models.spatial.answers.surface import MapOptions, Surface, percent
from popzoo.models.spatial.record import columns
from popzoo.models.spatial.terms import process, season

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from popzoo.inference.forecast import Forecast
    from popzoo.models.spatial.spec import SpatialModel
    from popzoo.report.story import Story


class SpatialFit(Fit):
    """A fit of `Monitoring` or `SpatialGompertz`.

    Abundance is the expected response of one survey, a count or a probability, at average effort
    and detection and at the season's peak. Where a method takes ``region``, that is one of:

    - ``"sites"``: the surveyed places, each with its own effects and each year's covariates. This
      is the default for `Monitoring`;
    - ``"area"``: the area near the data, as on the maps, at average covariates and with the mean
      of the site effects. This is the default for `SpatialGompertz`;
    - a box ``(x_min, x_max, y_min, y_max)`` or a polygon's corners ``[(x, y), ...]``, likewise;
    - polygons in a GeoJSON file, a GeoPackage, a shapefile, a GeoDataFrame or a shapely geometry,
      likewise. This needs ``popzoo[gis]``; see `popzoo.data.read_region`;
    - a table of points with their covariates, by year if it has that column, or its file. They
      have equal weight, or that of the column that ``area`` names.

    ``covariates`` gives an area its own covariates of capacity and slope, and makes ``"area"`` the
    default region. It maps each name to a raster (see `popzoo.data.read_raster`), to a constant,
    or to those by year: ``{"elev": "dem.tif", "forest": {2010: "a.tif", 2020: "b.tif"}}``. It may
    also be one raster whose bands have those names, or a table of cells.
    """

    spec: SpatialModel

    def _story(self) -> Story:
        from popzoo.models.spatial.answers.report import Answers, story

        answers = Answers(
            trend=self.trend(),
            classes=self.trend_class(),
            maps=self.maps() if self._surface.survey.grid else None,
            index_draws=self._default_index[1],
            index=self.index,
            forecast=lambda: self.forecast(10),
            residuals=self._residuals(None),
            residual_check=self.residual_check(),
        )
        return story(self, self._surface, answers)

    def trend(
        self,
        region: Region = None,
        level: float = 0.95,
        *,
        years: Sequence[int] | None = None,
        area: str | None = None,
        covariates: Covariates = None,
    ) -> pd.DataFrame:
        """Estimate the trend in percent a year: of abundance, or for presences of the odds.

        Parameters
        ----------
        region : optional
            See `SpatialFit`.
        level : float, default 0.95
            The intervals' probability.
        years : (int, int), optional
            The first and the last year of the realised trend. By default, those of the data.
        area : str, optional
            The column of `region` that holds each cell's size.
        covariates : optional
            See `SpatialFit`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower``, ``upper`` and the probability of ``decline``. The row
            ``realised`` is the least-squares trend of `index`: what happened there in those years.
            The row ``mean`` is the capacity's long-run trend, around which places vary, at the
            region's average covariates. With free year effects there is none.
        """
        level, surface = check_probability("level", level), self._surface
        places, index = self._index(region, area, covariates)
        drawn = {"realised": surface.realised_trend(index, years)}
        slope = surface.survey.designs.get("slope")
        if slope is not None:
            if "slope" in places.designs:
                slope = np.average(places.designs["slope"][-1], 0, places.weights)[None]
            slope = slope.mean(axis=0)

        def mean(draws: xr.Dataset) -> xr.DataArray:
            return draws["mean_trend"] + (0 if slope is None else draws["slope"].values @ slope)

        if "mean_trend" in self.draws:
            drawn = {"mean": percent(mean(self.draws).values)} | drawn
        table = _with_decline(drawn, level).rename_axis("trend")
        if "mean" in drawn and not self.has_posterior:
            wald = self.estimate(lambda draws: xr.ufuncs.exp(mean(draws)), "log", level).to_pandas()
            table.loc["mean", wald.index] = 100 * (wald - (wald.index != "sd"))
            table.loc[table["sd"].isna()] = np.nan  # on a ridge, the estimate is arbitrary too
        return table

    def trend_class(
        self,
        region: Region = None,
        level: float = 0.95,
        *,
        years: Sequence[int] | None = None,
        area: str | None = None,
        covariates: Covariates = None,
    ) -> pd.DataFrame:
        """Put the realised trend in one of TRIM's six classes. The arguments are those of `trend`.

        Returns
        -------
        pandas.DataFrame
            By class, from ``strong increase`` to ``steep decline``: the ``claim`` that it makes,
            that claim's ``probability``, and whether the class ``applies``. The one that does is
            the strongest whose claim holds over the whole interval, a direction counting for more
            than stability. Claims overlap, so their probabilities do not add up to 1.
        """
        trend = self._surface.realised_trend(self._index(region, area, covariates)[1], years)
        return trends.classes(trend, check_probability("level", level))

    def change(
        self,
        first: int | None = None,
        last: int | None = None,
        region: Region = None,
        level: float = 0.95,
        *,
        area: str | None = None,
        covariates: Covariates = None,
    ) -> pd.DataFrame:
        """Estimate by how many percent `index` changed from one year to another.

        Parameters
        ----------
        first, last : int, optional
            By default, the first and the last year of the data.
        region, level, area, covariates
            As in `trend`.

        Returns
        -------
        pandas.DataFrame
            One row, with ``estimate``, ``sd``, ``lower``, ``upper`` and the probability of
            ``decline``. Unlike a trend, it turns on how good those two years were.
        """
        level, years = check_probability("level", level), self._surface.years
        pair = int(years[0]) if first is None else first, int(years[-1]) if last is None else last
        (start, end), index = self._surface.span(pair), self._index(region, area, covariates)[1]
        self._surface.refuse_identity()
        ratio = index[:, end] / index[:, start]
        drawn = {f"{years[start]} to {years[end]}": 100 * (ratio - 1)}
        medians = wants_medians(ratio[:, None])
        return _with_decline(drawn, level, medians).rename_axis("change")

    def imputed(self, level: float = 0.95) -> pd.DataFrame:
        """Fill in the table of sites by years, at average effort and detection.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            By site and year: the mean ``observed`` response (counts scaled to average effort);
            ``imputed``, which is that or, where there was no survey, the estimate; and the
            expected response's ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        level, index = check_probability("level", level), self._index(None, None, None)[1]
        medians = wants_medians(index[:, self._surface.known])
        return trends.imputed(self._surface, level, medians)

    def index(
        self,
        region: Region = None,
        level: float = 0.95,
        *,
        relative_to: int | None = None,
        area: str | None = None,
        covariates: Covariates = None,
        total: bool = False,
    ) -> pd.DataFrame:
        """Estimate a region's mean abundance, or its share of occupied plots, in each year.

        Parameters
        ----------
        region : optional
            See `SpatialFit`.
        level : float, default 0.95
            The intervals' probability.
        relative_to : int, optional
            A year to divide by, draw by draw.
        area : str, optional
            The column of `region` that holds each cell's size.
        covariates : optional
            See `SpatialFit`.
        total : bool, default False
            Multiply the mean by the region's size: its number of sites or points, the sum of
            `area`, or its area in the coordinates' unit squared (km² for degrees).

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, by year. With free year effects,
            only the surveyed years. The estimate is the mean or, with a warning, the median
            where a few draws decide the mean.
        """
        level = check_probability("level", level)
        places, index = self._index(region, area, covariates)
        draws = self._surface.by_year(index * (places.areas.sum() if total else 1), relative_to)
        medians = wants_medians(draws.to_numpy())
        return pd.DataFrame(from_draws(draws.to_numpy(), level, medians), draws.columns)

    def maps(
        self,
        year: int | Sequence[int] | None = None,
        level: float = 0.95,
        *,
        max_distance: float | None = None,
        cells: int = regions.CELLS,
        region: Region = None,
        covariates: Covariates = None,
    ) -> xr.Dataset:
        """Map abundance, capacity, the trend and the probability of decline.

        Maps are at the sites' mean and, unless `covariates` are given, at average covariates.
        `popzoo.write_geotiff` saves them for a GIS.

        Parameters
        ----------
        year : int or sequence of int, optional
            The year of abundance and capacity. By default, the last.
        level : float, default 0.95
            The intervals' probability.
        max_distance : float, optional
            Cells further than this from any data are NaN. By default, a little over the usual
            gap between neighbouring places, and at least a 30th of the data's longer side; or
            with a `region`, no limit.
        cells : int, default 60
            The number of cells along the longer side.
        region : optional
            A box or polygons, which the map then spans and outside which it is NaN.
        covariates : optional
            Read at each cell's centre. See `SpatialFit`.

        Returns
        -------
        xarray.Dataset
            The medians ``abundance``, ``capacity``, ``trend`` (the capacity's) and
            ``realised_trend`` (abundance's own, over the years), each also with ``_lower`` and
            ``_upper``. Trends are in percent a year; ``decline`` and ``realised_decline`` are the
            probabilities that they are negative. With ``lonlat`` or ``crs``, the coordinates
            include ``longitude``, ``latitude`` and the reference system, ``spatial_ref``.
        """
        self._before_answer()
        maps = self._surface.maps(year, level, max_distance, cells, region, covariates)
        if not self._sees_capacity("Its maps, and those of its trend, are left empty"):
            for name in maps:
                if str(name).startswith(("capacity", "trend", "decline")):
                    maps[name][...] = np.nan
        return maps

    def forecast(
        self,
        years: int | None = None,
        *,
        until: int | None = None,
        seed: int | None = None,
        region: Region = None,
        area: str | None = None,
        covariates: Covariates = None,
        **scenario: object,
    ) -> Forecast:
        """Carry the surface forward, with parameter and process uncertainty.

        Parameters
        ----------
        years : int, default 15
            How many years past the data.
        until : int, optional
            The last calendar year, in place of `years`.
        seed : int, optional
            By default the fit's own.
        region, area, covariates : optional
            Those of the index. See `SpatialFit`.
        **scenario
            For a subclass that has its own ``project``.

        Returns
        -------
        Forecast
            Of the region's `index`. It also has ``maps``, ``plot_map`` and ``predict``, which
            work as the fit's do.
        """
        self._sees_capacity("This forecast leaves that doubt out")
        if runs := misfit.runs_of_years(self.spec._record, self.draws):
            warn(runs)
        given = {"region": region, "area": area, "covariates": covariates}
        scenario |= {name: value for name, value in given.items() if value is not None}
        return super().forecast(years, until=until, seed=seed, **scenario)

    def predict(
        self, data: pd.DataFrame | str | PathLike[str], level: float = 0.95
    ) -> pd.DataFrame:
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
        self._before_answer()
        return self._surface.predict(data, level, generator(self.seed, "new sites"))

    def season(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate the seasonal curve: ``estimate``, ``sd``, ``lower`` and ``upper`` by day.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' probability.
        """
        survey, level = self.spec._record.survey, check_probability("level", level)
        if survey.observations.season is None:
            raise ModelError("This model has no seasonal curve. Give SpatialGompertz a season=.")
        self._before_answer()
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
        values[self.spec._record.rows] = self._residuals(seed)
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
        return residuals.check(self.spec._record, self._residuals(seed), rng)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        region: Region = None,
        relative_to: int | None = None,
        area: str | None = None,
        covariates: Covariates = None,
    ) -> Figure:
        """Draw a region's `index` by year, on `ax` if given, and return the Matplotlib figure."""
        from popzoo.models.spatial.answers.figures import plot_index

        return plot_index(self._surface, self._index(region, area, covariates)[1], ax, relative_to)

    def plot_map(
        self,
        quantity: str | None = None,
        year: int | None = None,
        ax: Axes | None = None,
        *,
        outline: Region = None,
        **options: Unpack[MapOptions],
    ) -> Figure:
        """Draw one of the `maps`, or the six main ones, and return the Matplotlib figure.

        Parameters
        ----------
        quantity : str, optional
            A variable of `maps`, such as ``"trend"`` or ``"abundance_lower"``.
        year : int, optional
            By default, the last.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single quantity.
        outline : optional
            Borders or a coast to draw over the map: a region, or lines from a GIS.
        **options
            Passed to `maps`. A `region` is outlined too.
        """
        from popzoo.models.spatial.answers.figures import plot_outlined

        return plot_outlined(
            self.spec._record, partial(self.maps, year), quantity, ax, outline, options
        )

    def plot_residuals(self, ax: Axes | None = None, *, seed: int | None = None) -> Figure:
        """Map each place's mean residual, on `ax` if given, and return the Matplotlib figure."""
        from popzoo.models.spatial.answers.figures import plot_residuals

        return plot_residuals(self.spec._record, self._residuals(seed), ax)

    def with_crs(self, crs: str, *, accept: Accept = None) -> Self:
        """Return the same fit, knowing the reference system of its planar coordinates.

        Parameters
        ----------
        crs : str
            As in `SpatialGompertz`, such as ``"EPSG:32609 km"``.
        accept : str or list of str, optional
            Oddities that are real, by the names that their errors give.
        """
        record = self.spec._record
        accepted = [*several(self.spec.options["accept"]), *several(accept)]
        with judging(accepted):
            columns.check_system(crs, record.survey.points, record.projection)
        fit = copy.copy(self)
        with muted():  # the user has heard all that the table draws
            fit.spec, fit._tree = self.spec.replace(crs=crs, accept=accepted), self._tree.copy()
        vars(fit).pop("_surface", None)
        return fit

    @cached_property
    def _surface(self) -> Surface:
        survey = self.spec._record.survey
        values = process.unpack(survey, self.draws)
        if survey.year_effect != "free":  # which has no capacity and no long-run trend
            values |= process.parts(survey, values, generator(self.seed, "capacity and trend"))
        return Surface(self.spec._record, values)

    @cached_property
    def _default_index(self) -> tuple[Places, np.ndarray]:
        places = self._surface.places(None, None, None)
        return places, self._surface.mean_over(places)

    def _sees_capacity(self, otherwise: str) -> bool:
        """Warn if the likelihood has a ridge, along which the capacity can be anything."""
        ridge = any(finding.check == "not_identified" for finding in self._findings)
        if ridge:
            warn(f"The data do not identify the capacity. {otherwise}; use method='laplace'.")
        return not ridge

    def _clock(self) -> tuple[float, float]:
        return int(self.spec._record.years[-1]), 1

    def _index(
        self, region: Region, area: str | None, covariates: Covariates
    ) -> tuple[Places, np.ndarray]:
        self._before_answer()
        if region is None and area is None and covariates is None:
            return self._default_index
        places = self._surface.places(region, area, covariates)
        return places, self._surface.mean_over(places)

    def _residuals(self, seed: int | None) -> np.ndarray:
        self.spec._refuse_if_changed()  # no warning: a failed fit is a reason to look at them
        rng = generator(self.seed if seed is None else seed, "residuals")
        one = self.draws.isel(draw=[rng.integers(self.draws.sizes["draw"])])
        return residuals.quantile(
            self.spec._record.survey, process.unpack(self.spec._record.survey, one), rng
        )


def _with_decline(
    drawn: dict[str, np.ndarray], level: float, medians: bool = False
) -> pd.DataFrame:
    """Summarise draws of changes, each in a row."""
    values = np.column_stack(list(drawn.values()))
    return pd.DataFrame(
        from_draws(values, level, medians) | {"decline": np.mean(values < 0, axis=0)}, [*drawn]
    )
