"""Draws of the surface over some years, and what they say about any places."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from os import PathLike
from typing import TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from popzoo.core.arrays import Values
from popzoo.core.space.projection import reference_system
from popzoo.data import as_table
from popzoo.data.columns import match_column, read_years, refuse
from popzoo.data.gis import systems
from popzoo.data.matching import find_labels
from popzoo.inference.errors import ModelError, check_probability
from popzoo.inference.summary import from_draws
from popzoo.models.spatial.answers import coverage, regions
from popzoo.models.spatial.answers.covariates import Covariates
from popzoo.models.spatial.answers.regions import Places, Region
from popzoo.models.spatial.record import columns, sites
from popzoo.models.spatial.record.record import Record
from popzoo.models.spatial.terms import season
from popzoo.models.spatial.terms.dynamics import Dynamics
from popzoo.models.spatial.terms.process import blocks, scalars

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_ELSEWHERE = "The fit answers for the years of the data, and fit.forecast(years) for later ones."


class MapOptions(TypedDict, total=False):
    """The keywords of ``maps`` that a figure passes on."""

    level: float
    max_distance: float | None
    cells: int
    region: Region
    covariates: Covariates


class Surface:
    """The years of the data or of a forecast. `first` counts years from the data's first.

    Unless a place says otherwise, it has average covariates, effort and detection, and is
    seen at the peak of the season. One that was never surveyed holds the mean over all sites.
    """

    def __init__(self, record: Record, values: Values, first: int = 0) -> None:
        self.record, self.survey, self.values = record, record.survey, values
        self.count, span = values["log_abundance"].shape[:2]
        self.time = first + np.arange(span)
        self.years = record.years[0] + self.time
        self.presence = self.survey.observations.presence
        self.label = self.survey.observations.label
        self._likelihood = self.survey.observations.likelihood
        # A year that has neither data nor a model for it has no index.
        self.known = np.isin(self.time, self.survey.surveyed) | (self.survey.year_effect != "free")
        self._averages = regions.average_designs(record)
        self._lagged = np.zeros((self.count, span))
        dynamics = Dynamics(first + span, "constant", False)
        for some in blocks(self.count, dynamics.years**2):
            self._lagged[some] = dynamics.lagged_time(values["rho"][some, None, None])[:, first:, 0]

    def places(self, region: Region, area: str | None, covariates: Covariates) -> Places:
        """Return the places that stand for a user's region."""
        return coverage.of_index(self.record, self.values, region, area, covariates)

    def index(self, region: Region, area: str | None = None) -> np.ndarray:
        """Return the region's mean expected response, by draw and year."""
        return self.mean_over(self.places(region, area, None))

    def mean_over(self, places: Places) -> np.ndarray:
        """Return some places' mean expected response, by draw and year."""
        weights = places.areas
        total = np.zeros((self.count, len(self.time)))
        for some in blocks(len(weights), 8 * self.count):  # small enough to stay in the cache
            for step, mean in enumerate(self.expected(places[some], range(len(self.time)))):
                total[:, step] += mean @ weights[some]
        return total / weights.sum()

    def by_year(self, index: np.ndarray, relative_to: int | None) -> pd.DataFrame:
        """Return an index's draws in the years that have one, for its table and its figure."""
        years, index = self.years[self.known], index[:, self.known]
        if relative_to is not None:
            if relative_to not in years.tolist():
                raise ModelError(
                    f"relative_to must be a year of the index, {years[0]} to {years[-1]}."
                )
            index = index / index[:, years == relative_to]
        return pd.DataFrame(index, columns=pd.Index(years, name="year"))

    def expected(self, places: Places, steps: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the expected response in each year, by draw and place."""
        for step, eta in zip(steps, self._predictors(places, steps), strict=True):
            yield self._over_new_sites(eta, places, step)

    def slope_weights(self, years: Sequence[int] | None = None) -> np.ndarray:
        """Return the weights that give a least-squares slope, from a first year to a last."""
        used = self.known.copy()
        if years is not None:
            first, last = self.span(years)
            used[:first] = used[last + 1 :] = False
        centred = (self.time - self.time[used].mean()) * used
        return centred / np.maximum(centred @ centred, 0.5)

    def span(self, years: Sequence[int]) -> tuple[int, int]:
        """Check a user's first and last year, and return their positions."""
        known = self.years[self.known].tolist()
        pair = np.asarray(years, object).ravel().tolist()
        if len(pair) != 2 or not all(year in known for year in pair) or pair[0] >= pair[1]:
            which = "years" if self.known.all() else "surveyed years"
            raise ModelError(
                f"Give a first and a later year among the {which} {known[0]} to {known[-1]}, not "
                f"{years!r}."
            )
        return int(pair[0] - self.years[0]), int(pair[1] - self.years[0])

    def realised_trend(self, index: np.ndarray, years: Sequence[int] | None = None) -> np.ndarray:
        """Return the least-squares trend of an index's log, or log odds, in percent a year."""
        self.refuse_identity()
        index = np.maximum(index, 1e-300)
        linked = logit(np.clip(index, 1e-15, 1 - 1e-15)) if self.presence else np.log(index)
        return percent(linked @ self.slope_weights(years))

    def refuse_identity(self) -> None:
        """Refuse an answer in percent where the mean can be negative."""
        if self._likelihood.link == "identity":
            raise ModelError(
                f"The mean of {self._likelihood!r} can be negative, so it has no change in "
                "percent. Read mean_trend in the summary, or make the mean exp(eta)."
            )

    def predict(
        self, data: pd.DataFrame | str | PathLike[str], level: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Summarise the expected response of a user's rows."""
        record, table = self.record, as_table(data)
        level, places = check_probability("level", level), regions.from_table(record, table)
        column = columns.find(record.options, table, "year")
        step = read_years(table, column, record.calendar).year - self.years[0]
        advice = f"These draws cover {self.years[0]} to {self.years[-1]}. {_ELSEWHERE}"
        refuse(table, column, (step < 0) | (step >= len(self.time)), advice)
        advice = 'That year was not surveyed, so year_effect="free" has no level for it.'
        refuse(table, column, ~self.known[step], advice)
        coverage.warn_if_far(record, self.values, places)
        coverage.warn_if_unlike(record, places)
        effort = np.zeros(len(table))
        if columns.has(record.options, table, "effort"):
            effort = columns.log_effort(record.options, table) - self.survey.log_effort.mean()
        kind, day = self.survey.observations.season, None
        if kind and columns.has(record.options, table, "day"):
            day, curve = (
                columns.days(record.options, table),
                season.curve(kind, scalars(self.survey, self.values, 2)),
            )

        # Each row is summarised alone, so all share one draw, and none depends on the others.
        noise = rng.standard_normal((1 + len(record.levels), self.count, 1))
        summary = np.empty((len(table), 4))
        for year in np.unique(step):
            in_year = np.flatnonzero(step == year)
            for some in blocks(len(in_year), self.count):
                rows = in_year[some]
                eta = next(self._predictors(places[rows], [year])) + effort[rows]
                eta = eta + self._observers(table.iloc[rows], noise[1:])
                mean = self._natural(eta + self._new_site_sd(places[rows], year) * noise[0])
                mean = mean if day is None else mean * curve[:, day[rows]]
                summary[rows] = pd.DataFrame(from_draws(mean, level))
        index = data.index if isinstance(data, pd.DataFrame) else table.index
        return pd.DataFrame(summary, index, ["estimate", "sd", "lower", "upper"])

    def maps(
        self,
        year: int | Sequence[int] | None,
        level: float,
        max_distance: float | None,
        cells: int,
        region: Region = None,
        covariates: Covariates = None,
    ) -> xr.Dataset:
        """Summarise every mapped quantity on a raster. The values must hold the process's parts."""
        self.record.require_grid()
        self.refuse_identity()
        tail = (1 - check_probability("level", level)) / 2
        wanted = np.atleast_1d(self.years[-1] if year is None else year)
        if not wanted.size or not all(
            one in self.years[self.known].tolist() for one in wanted.tolist()
        ):
            raise ModelError(
                f"year must be one of the index's, from {self.years[0]} to {self.years[-1]}, not "
                f"{year!r}. {_ELSEWHERE}"
            )
        steps = wanted.astype(int) - self.years[0]
        x, y, near, places = coverage.of_map(
            self.record, self.values, region, covariates, max_distance, cells
        )
        layers: dict[str, np.ndarray] = {}
        for some in blocks(len(near), self.count * len(steps)):
            draws = self._mapped(places[some], steps)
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
                    layers[name] = np.full((*values.shape[:-1], len(x) * len(y)), np.nan)
                layers[name][..., near[some]] = values
        dataset = self._labelled(layers, x, y).assign_coords(year=self.years[steps])
        return dataset.assign_attrs(level=level).isel(
            year=slice(None) if np.asarray(year).ndim else 0
        )

    def _effect(self, name: str, places: Places, step: int) -> np.ndarray | float:
        """Return a formula's effect in one year, by draw and place. Later years keep the last."""
        if name not in self.survey.designs:
            return 0.0
        design = places.designs.get(name, self._averages[name])
        return self.values[name] @ design[min(self.time[step], len(design) - 1)].T

    def _mapped(self, places: Places, steps: np.ndarray) -> Values:
        at, slope = self.survey.at(places.points).T, self._effect("slope", places, 0)
        mapped = {"abundance": np.stack(list(self.expected(places, steps.tolist())), axis=1)}
        if self.survey.year_effect != "free":  # which has no capacity and no long-run trend
            trend, base = self.values["local_trend"] @ at + slope, self.values["log_capacity"] @ at
            capacity = [
                self._over_new_sites(
                    base + self._level(places, s) + self.time[s] * trend, places, s
                )
                for s in steps
            ]
            mapped |= {"capacity": np.stack(capacity, axis=1), "trend": percent(trend)}
        if len(self.time) > 1:
            weights = self.slope_weights()
            realised = (weights @ self.values["log_abundance"]) @ at
            realised += (self._lagged @ weights)[:, None] * slope
            realised += sum(w * self._effect("capacity", places, s) for s, w in enumerate(weights))
            mapped["realised_trend"] = percent(realised)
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
        if not self.record.options.gompertz:
            names |= {"capacity": "In an average year", "trend": f"Long-run trend ({unit})"}
            names["decline"] = "Probability of a long-run decline"
        variables = {
            name: (
                ("year", "y", "x")[-1 - values.ndim :],
                values.reshape(*values.shape[:-1], len(y), len(x)),
                {"long_name": names[name.removesuffix("_lower").removesuffix("_upper")]},
            )
            for name, values in layers.items()
        }
        return _located(self.record, xr.Dataset(variables, {"x": x, "y": y}))

    def _predictors(self, places: Places, steps: Iterable[int]) -> Iterator[np.ndarray]:
        """Yield the predictor in each year, by draw and place."""
        at, own = self.survey.at(places.points), []
        if places.site is not None:
            own = [(places.site >= 0) * effect[:, places.site] for effect in self._site_effects]
        for step in steps:
            eta = (at @ self.values["log_abundance"][:, step].T).T
            eta += self._level(places, step)
            if "slope" in self.survey.designs:
                eta += self._lagged[:, step, None] * self._effect("slope", places, step)
            for power, effect in enumerate(own):
                eta += self.time[step] ** power * effect
            yield eta

    @cached_property
    def _site_effects(self) -> list[np.ndarray]:
        """Each site's level, with the part that is due to when it joined, and any slope."""
        effects = [self.values[name] for name in self.survey.site_effects]
        if "joining" in self.survey.designs:
            effects[0] = effects[0] + self.values["joining"] @ self._lateness.T
        return effects

    @cached_property
    def _lateness(self) -> np.ndarray:
        return sites.joining(np.asarray(self.survey.site), self.survey.time)

    @cached_property
    def _average_observer(self) -> Values:
        """Each random intercept of detection, averaged over the surveys."""
        return {
            name: self.values[name] @ np.bincount(level)[:, None] / len(level)
            for name, level in self.survey.groups.items()
        }

    def _level(self, places: Places, step: int) -> np.ndarray | float:
        effects = self._effect("capacity", places, step) + self._effect("detection", places, step)
        return effects + sum(self._average_observer.values()) + self.survey.log_effort.mean()

    def _observers(self, table: pd.DataFrame, noise: np.ndarray) -> np.ndarray | float:
        """Return how the observers that a table names differ from the average one."""
        total: np.ndarray | float = 0.0
        for (name, labels), unit in zip(self.record.levels.items(), noise, strict=True):
            if (column := match_column(table, str(labels.name))) is not None:
                level = find_labels(table, column, labels)
                sd = self.values[self.survey.effects[name].scale][:, None]
                own = np.where(level < 0, sd * unit, self.values[name][:, level])
                total = total + own - self._average_observer[name]
        return total

    def _new_site_sd(self, places: Places, step: int) -> np.ndarray | float:
        """Return the sd of each place's own effects, which is 0 if it was surveyed."""
        new = np.True_ if places.site is None else places.site < 0
        if not (self.survey.sites and new.any()):
            return 0.0
        scales = enumerate(self.survey.site_effects.values())
        variance = sum((self.values[name] * self.time[step] ** k) ** 2 for k, name in scales)
        if self.survey.tilted:
            stretch = 1 + self.values["site_tilt"] * self.time[step]
            variance = variance + self.values["sigma_site"] ** 2 * (stretch**2 - 1)
        if "joining" in self.survey.designs:
            variance = variance + self.values["joining"][:, 0] ** 2 * self._lateness.var()
        return np.sqrt(variance)[:, None] * new

    def _over_new_sites(self, eta: np.ndarray, places: Places, step: int) -> np.ndarray:
        """Return the expected response, averaged over the effects that a new site could have."""
        sd = self._new_site_sd(places, step)
        if not np.any(sd):
            return self._natural(eta)
        if self._likelihood.link == "log":
            return self._natural(eta + sd**2 / 2)
        shares = zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True)
        return np.asarray(sum(share * self._natural(eta + node * sd) for node, share in shares))

    def _natural(self, eta: np.ndarray) -> np.ndarray:
        return self._likelihood.expected(eta, scalars(self.survey, self.values, 2))


def _located(record: Record, maps: xr.Dataset) -> xr.Dataset:
    """Add the reference system, as the CF conventions have it, and each cell's degrees."""
    system = reference_system(record.projection, record.options.crs)
    if system is None:
        return maps
    centres = np.stack(np.meshgrid(maps["x"], maps["y"]), axis=-1)
    degrees = systems.transform(centres.reshape(-1, 2), system, systems.parse(4326))
    longitude, latitude = degrees.T.reshape(2, *centres.shape[:2])
    maps = maps.assign_coords(
        longitude=(("y", "x"), longitude),
        latitude=(("y", "x"), latitude),
        spatial_ref=((), 0, {"crs_wkt": system.to_wkt()}),
    )
    for layer in maps.values():
        layer.encoding["grid_mapping"] = "spatial_ref"
    return maps.assign_attrs(crs=record.projection.crs if record.projection else system.to_wkt())


def percent(rate: np.ndarray) -> np.ndarray:
    """Turn a yearly change in a logarithm into percent a year."""
    return 100 * np.expm1(rate)
