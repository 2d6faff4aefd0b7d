"""Draws of the surface over some years, and what they say about any places."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from popzoo.data import as_table
from popzoo.data.columns import refuse, years
from popzoo.inference.errors import ModelError, check_probability, check_whole, warn
from popzoo.inference.marginal import Values
from popzoo.inference.summary import from_draws
from popzoo.models.spatial import regions, season
from popzoo.models.spatial.dynamics import Dynamics
from popzoo.models.spatial.grid import corners
from popzoo.models.spatial.observation import inverse_link
from popzoo.models.spatial.process import blocks, scalars
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.regions import Places
from popzoo.models.spatial.survey import sparse_rows

_ELSEWHERE = "The fit answers for the years of the data, and fit.forecast(years) for later ones."


class Surface:
    """The years of the data or of a forecast. `first` counts years from the data's first.

    Unless a place says otherwise, it has average covariates, effort and detection, no site
    effects, and is seen at the peak of the season.
    """

    def __init__(self, records: Records, values: Values, first: int = 0) -> None:
        self.records, self.survey, self.values = records, records.survey, values
        self.count, span = values["log_abundance"].shape[:2]
        self.time = first + np.arange(span)
        self.years = records.years[0] + self.time
        self.presence = self.survey.observations.family == "bernoulli"
        self.label = "Probability of presence" if self.presence else "Expected count"
        centred = self.time - self.time.mean()
        self._slope_weights = centred / np.maximum(centred @ centred, 0.5)
        self._lagged = np.zeros((self.count, span))
        dynamics = Dynamics(first + span, "constant", False)
        for some in blocks(self.count, dynamics.years**2):
            self._lagged[some] = dynamics.lagged_time(values["rho"][some, None, None])[:, first:, 0]

    def index(self, region: Any) -> np.ndarray:
        """Return the region's mean expected response, by draw and year."""
        places = regions.resolve(self.records, region)
        is_area = not isinstance(region, pd.DataFrame | str | None)
        if (
            is_area
            and (far := 1 - regions.near_data(self.records, places.points, None).mean()) > 0.25
        ):
            warn(
                f"{far:.0%} of the region is far from any data, where the model only extrapolates. "
                "Draw the region closer around the surveyed places."
            )
        total = np.zeros((self.count, len(self.time)))
        for some in blocks(len(places.points), self.count):
            for step, eta in enumerate(self._predictors(places[some], range(len(self.time)))):
                total[:, step] += self._natural(eta).sum(axis=1)
        return total / len(places.points)

    def index_label(self, region: Any) -> str:
        """Name the index. Where sites differ, a typical one holds less than their mean."""
        typical = self.survey.sites and not isinstance(region, str | pd.DataFrame)
        return f"{self.label} at a typical site" if typical else self.label

    def realised_trend(self, index: np.ndarray) -> np.ndarray:
        """Return the least-squares trend of an index's log, or log odds, in percent a year."""
        linked = logit(np.clip(index, 1e-15, 1 - 1e-15)) if self.presence else np.log(index)
        return percent(linked @ self._slope_weights)

    def predict(self, data: Any, level: float, rng: np.random.Generator) -> pd.DataFrame:
        """Summarise the expected response of a user's rows."""
        records, table = self.records, as_table(data)
        level, places = check_probability("level", level), regions.from_table(records, table)
        column = records.column(table, "year")
        step = years(table, column) - self.years[0]
        advice = f"These draws cover {self.years[0]} to {self.years[-1]}. {_ELSEWHERE}"
        refuse(table, column, (step < 0) | (step >= len(self.time)), advice)
        effort = np.zeros(len(table))
        if records.has(table, "effort"):
            effort = records.log_effort(table) - self.survey.log_effort.mean()
        kind, day = self.survey.observations.season, None
        if kind and records.has(table, "day"):
            day, curve = (
                records.days(table),
                season.curve(kind, scalars(self.survey, self.values, 2)),
            )

        summary, noise = np.empty((len(table), 4)), rng.standard_normal((self.count, 1))
        for year in np.unique(step):
            in_year = np.flatnonzero(step == year)
            for some in blocks(len(in_year), self.count):
                rows = in_year[some]
                eta = next(self._predictors(places[rows], [year])) + effort[rows]
                mean = self._natural(eta + self._new_sites(places[rows], year, noise))
                mean = mean if day is None else mean * curve[:, day[rows]]
                summary[rows] = pd.DataFrame(from_draws(mean, level))
        index = data.index if isinstance(data, pd.DataFrame) else table.index
        return pd.DataFrame(summary, index, ["estimate", "sd", "lower", "upper"])

    def maps(self, year: Any, level: float, max_distance: float | None, cells: int) -> xr.Dataset:
        """Summarise every mapped quantity on a raster. The values must hold the process's parts."""
        tail = (1 - check_probability("level", level)) / 2
        wanted = np.atleast_1d(self.years[-1] if year is None else year)
        if not wanted.size or not all(one in self.years.tolist() for one in wanted.tolist()):
            raise ModelError(
                f"year must be from {self.years[0]} to {self.years[-1]}, not {year!r}. {_ELSEWHERE}"
            )
        steps = wanted.astype(int) - self.years[0]
        x, y, centres = regions.raster(self.survey.points, check_whole("cells", cells, 2, 1000))
        near = np.flatnonzero(regions.near_data(self.records, centres, max_distance))
        if not len(near):
            raise ModelError(f"No cell is within max_distance={max_distance} of the data.")
        layers: dict[str, np.ndarray] = {}
        for some in blocks(len(near), self.count * len(steps)):
            draws = self._mapped(Places(centres[near[some]]), steps)
            found = {
                name.replace("trend", "decline"): np.mean(values < 0, axis=0)
                for name, values in draws.items()
                if name.endswith("trend")
            }
            for name, values in draws.items():
                names = (name, f"{name}_lower", f"{name}_upper")
                found |= zip(names, np.quantile(values, [0.5, tail, 1 - tail], axis=0), strict=True)
            for name, values in found.items():
                if name not in layers:
                    layers[name] = np.full((*values.shape[:-1], len(centres)), np.nan)
                layers[name][..., near[some]] = values
        dataset = self._labelled(layers, x, y).assign_coords(year=self.years[steps])
        return dataset.assign_attrs(level=level).isel(year=slice(None) if np.ndim(year) else 0)

    def effect(self, name: str, places: Places) -> Any:
        """Return a formula's effect, by draw and place."""
        if name not in self.survey.designs:
            return 0.0
        average = self.survey.designs[name].mean(axis=0, keepdims=True)
        return self.values[name] @ places.designs.get(name, average).T

    def _mapped(self, places: Places, steps: np.ndarray) -> Values:
        at = sparse_rows(*corners(self.survey.grid, places.points), self.survey.nodes).T
        trend = self.values["local_trend"] @ at + self.effect("slope", places)
        capacity = self.values["log_capacity"] @ at + self._level(places)
        capacity = capacity[:, None] + self.time[steps, None] * trend[:, None]
        mapped = {
            "abundance": self._natural(np.stack(list(self._predictors(places, steps)), axis=1)),
            "capacity": self._natural(capacity),
            "trend": percent(trend),
        }
        if len(self.time) > 1:
            slope = (self._slope_weights @ self.values["log_abundance"]) @ at
            slope += (self._lagged @ self._slope_weights)[:, None] * self.effect("slope", places)
            mapped["realised_trend"] = percent(slope)
        return mapped

    def _labelled(self, layers: Values, x: np.ndarray, y: np.ndarray) -> xr.Dataset:
        unit, span = (
            "% of the odds a year" if self.presence else "% a year",
            f"{self.years[0]}-{self.years[-1]}",
        )
        names = {
            "abundance": self.label,
            "capacity": "Capacity",
            "trend": f"Capacity's trend ({unit})",
            "decline": "Probability that capacity declines",
            "realised_trend": f"Realised trend ({unit})",
            "realised_decline": f"Probability of a decline, {span}",
        }
        variables = {
            name: (
                ("year", "y", "x")[-1 - values.ndim :],
                values.reshape(*values.shape[:-1], len(y), len(x)),
                {"long_name": names[name.removesuffix("_lower").removesuffix("_upper")]},
            )
            for name, values in layers.items()
        }
        dataset = xr.Dataset(variables, {"x": x, "y": y})
        if projection := self.records.projection:
            longitude, latitude = projection.inverse(*np.meshgrid(x, y))
            degrees = {"longitude": (("y", "x"), longitude), "latitude": (("y", "x"), latitude)}
            dataset = dataset.assign_coords(degrees).assign_attrs(crs=projection.crs)
        return dataset

    def _predictors(self, places: Places, steps: Any) -> Any:
        """Yield the predictor in each year, by draw and place."""
        at = sparse_rows(*corners(self.survey.grid, places.points), self.survey.nodes)
        level, slope = self._level(places), self.effect("slope", places)
        own_slope: Any = 0.0
        if places.site is not None:
            known = places.site >= 0
            level = level + known * self.values["site_level"][:, places.site]
            own_slope = known * self.values["site_slope"][:, places.site]
        for step in steps:
            rest = level + self._lagged[:, step, None] * slope + self.time[step] * own_slope
            yield (at @ self.values["log_abundance"][:, step].T).T + rest

    def _level(self, places: Places) -> Any:
        effects = self.effect("capacity", places) + self.effect("detection", places)
        return effects + self.survey.log_effort.mean()

    def _new_sites(self, places: Places, step: int, noise: np.ndarray) -> Any:
        """Draw effects for the places that were never surveyed.

        Each place is summarised alone, so all share one draw, and none depends on the others.
        """
        if not self.survey.sites:
            return 0.0
        p = scalars(self.survey, self.values, 2)
        sd = np.hypot(p["sigma_site"], self.time[step] * p["sigma_site_trend"])
        return sd * noise * (True if places.site is None else places.site < 0)

    def _natural(self, eta: np.ndarray) -> np.ndarray:
        return inverse_link(self.survey.observations.family, eta)


def percent(rate: Any) -> Any:
    """Turn a yearly change in a logarithm into percent a year."""
    return 100 * np.expm1(rate)
