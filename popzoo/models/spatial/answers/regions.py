"""The places at which answers are given: a map's cells, a region, or a user's rows."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from popzoo.core.space import outline
from popzoo.core.space.outline import REGIONS, Outline
from popzoo.core.space.projection import reference_system
from popzoo.data import as_table
from popzoo.data.columns import find_column, match_column, read_years, refuse
from popzoo.data.columns import numbers as read_numbers
from popzoo.data.columns import place as row_name
from popzoo.data.errors import DataError
from popzoo.data.gis import shapes
from popzoo.data.gis.rasters import DRIVERS
from popzoo.data.gis.shapes import Shapes
from popzoo.data.matching import find_labels
from popzoo.inference.errors import ModelError, warn
from popzoo.models.spatial.record import columns, sites
from popzoo.models.spatial.record.record import Record


class _Geometry(Protocol):
    @property
    def __geo_interface__(self) -> Mapping[str, object]: ...


type Region = pd.DataFrame | ArrayLike | PathLike[str] | Shapes | _Geometry | Outline | None

CELLS = 60  # along the longer side of a map
MOST_PLACES = 10_000  # of those without levels of their own, in an index


@dataclass(frozen=True)
class Places:
    """Points in the grid's coordinates. A formula without a design here is at its average.

    A design is (years, places, terms), with a single year if it never changes. `site` numbers
    the surveyed sites as the survey does, and is -1 elsewhere. `weights` are areas, or 1 if None.
    """

    points: np.ndarray
    designs: dict[str, np.ndarray] = field(default_factory=dict)
    site: np.ndarray | None = None
    weights: np.ndarray | None = None

    def __getitem__(self, which: slice | np.ndarray) -> Places:
        designs = {name: design[:, which] for name, design in self.designs.items()}
        site, weights = (None if one is None else one[which] for one in (self.site, self.weights))
        return Places(self.points[which], designs, site, weights)

    @property
    def areas(self) -> np.ndarray:
        """Each place's weight."""
        return np.ones(len(self.points)) if self.weights is None else self.weights

    def thinned(self, most: int) -> Places:
        """Return an even sample with the same area, if there are more places than `most`."""
        if len(self.points) <= most:
            return self
        some = self[np.linspace(0, len(self.points) - 1, most).round().astype(int)]
        return replace(some, weights=some.areas * (self.areas.sum() / some.areas.sum()))


def raster(points: np.ndarray, cells: int = CELLS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tile the points' bounding box. Return the two axes, and every cell's centre, row by row."""
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    counts = np.maximum(np.round(cells * span / span.max()), 1).astype(int)
    x, y = (low[k] + span[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1))
    return x, y, np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def near_data(record: Record, points: np.ndarray, max_distance: float | None) -> np.ndarray:
    """Say which points are within a distance of some surveyed place."""
    tree = KDTree(np.unique(record.survey.points, axis=0))
    if max_distance is None:
        gaps = tree.query(tree.data, k=2)[0][:, 1]
        max_distance = max(1.5 * np.quantile(gaps, 0.9), np.ptp(tree.data, axis=0).max() / 30)
    elif not isinstance(max_distance, numbers.Real) or not max_distance > 0:
        raise ModelError(f"max_distance must be a positive length, not {max_distance!r}.")
    return tree.query(points)[0] <= max_distance


def covered(record: Record, points: np.ndarray) -> np.ndarray:
    """Say which points lie on the grid or the mesh."""
    return record.survey.elements.covers(points)


def from_table(record: Record, table: pd.DataFrame) -> Places:
    """Read a user's rows, which must hold the covariates of capacity and slope."""
    if not len(table):
        raise DataError("The table of places has no rows.")
    points = columns.points(record.options, table, record.projection)
    columns.check_inside(record.survey.grid, table, points, record.projection)
    designs = {
        name: formula.design(table)[None, :, 1:]
        for name, formula in record.formulas.items()
        if name != "detection" or any(match_column(table, v) is not None for v in formula.variables)
    }
    if not record.survey.sites:
        return Places(points, designs)
    if not columns.has(record.options, table, "site"):
        if columns.has(record.options, record.table, "site"):
            return Places(points, designs)
        return Places(points, designs, record.sites.get_indexer(sites.named_by_position(points)))
    column = find_column(table, record.options.site)
    site = find_labels(table, column, record.sites)
    apart = np.abs(record.survey.site_points[site] - points).max(axis=1, initial=0)
    moved = (site >= 0) & (
        apart > sites.JITTER * np.ptp(record.survey.points, axis=0).max(initial=0)
    )
    refuse(table, column, moved, "That site was surveyed elsewhere. Give a new place a new name.")
    return Places(
        np.where(site[:, None] < 0, points, record.survey.site_points[site]), designs, site
    )


def surveyed(record: Record) -> Places:
    """Return every surveyed place, with its covariates year by year."""
    survey, places = record.survey, record.places
    designs = {
        name: sites.through_years(places.place, survey.time, design, survey.dynamics.years)
        for name, design in survey.designs.items()
        if name in ("capacity", "slope")
    }
    return Places(places.points, designs, np.arange(survey.sites) if survey.sites else None)


def average_designs(record: Record) -> dict[str, np.ndarray]:
    """Return the rows' average covariates, moved as the surveyed places' change over the years."""
    averages = {name: x.mean(axis=0)[None, None] for name, x in record.survey.designs.items()}
    if "capacity" in averages and len(own := surveyed(record).designs["capacity"]) > 1:
        visits = np.bincount(record.places.place)
        averages["capacity"] = np.average(own, axis=1, weights=visits)[:, None]
    return averages


def resolve(
    record: Record, region: Region, area: str | None = None, cells: int = CELLS**2
) -> Places:
    """Return the points that stand for a region. An area is cut into about that many `cells`."""
    return fill(record, read(record, region), area, cells)


def read(record: Record, region: Region) -> str | pd.DataFrame | Outline:
    """Return a region as ``"sites"``, ``"area"``, a table of points or an outline."""
    options = record.options
    if region is None:
        return "area" if options.gompertz else "sites"
    if isinstance(region, Outline) or (isinstance(region, str) and region in ("sites", "area")):
        return region
    if isinstance(region, pd.DataFrame) and _is_table(record, region):
        return as_table(region)
    if shapes.holds_shapes(region):
        record.require_grid()
        found = outline.located(region, record.projection, options.crs)
        if shapes.dimension(found) == shapes.POINTS:
            points = shapes.points(found, reference_system(record.projection, options.crs))
            return found.attributes.assign(**in_table_units(record, points))
        return outline.read(found, record.projection, options.crs)
    if isinstance(region, str | PathLike):
        if not (Path(region).suffix or Path(region).exists()):
            raise ModelError(REGIONS)
        if Path(region).suffix.lower() in DRIVERS:
            raise ModelError(f"{region} is a raster, and no region. Give it as covariates=.")
        return as_table(region)
    record.require_grid()
    return outline.read(region, record.projection, options.crs)


def fill(
    record: Record, region: str | pd.DataFrame | Outline, area: str | None, cells: int
) -> Places:
    """Return the points that stand for a region that has been `read`."""
    if isinstance(region, pd.DataFrame):
        return _listed(record, region, area)
    if area is not None:
        raise ModelError("area= names a column of a table of cells. Give that table as the region.")
    if region == "sites":
        return surveyed(record) if record.survey.sites else surveyed(record).thinned(MOST_PLACES)
    record.require_grid()
    if isinstance(region, Outline):
        centres, areas = region.cells(cells)
        check_covered(record, np.vstack([*region.rings, centres]))
        return Places(centres, weights=areas)
    across, span = round(cells**0.5), np.ptp(record.survey.points, axis=0)
    centres = raster(record.survey.points, across)[2]
    size = np.prod(np.maximum(span, span.max() / across)) / len(centres)
    centres = centres[near_data(record, centres, None) & covered(record, centres)]
    return Places(centres, weights=np.full(len(centres), size))


def check_covered(record: Record, points: np.ndarray) -> None:
    """Refuse a region that the fields do not reach."""
    if not covered(record, points).all():
        (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
        raise DataError(
            f"The region reaches outside the {record.grid}. It has x from {west:.6g} to {east:.6g} "
            f"and y from {south:.6g} to {north:.6g}{' (in projected km)' * bool(record.projection)}"
            ". Check its coordinates (a box is x_min, x_max, y_min, y_max), cut it down to the "
            "surveyed area, or refit with grid=pz.Mesh.around(data, region=..., refine=0)."
        )


def in_table_units(record: Record, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the grid's points as the columns that the user's table would have."""
    x, y = record.projection.inverse(*points.T) if record.projection else points.T
    return {str(record.options.x): x, str(record.options.y): y}


def _is_table(record: Record, table: pd.DataFrame) -> bool:
    """Tell a table from a GeoDataFrame, which is one too if it has the data's own coordinates."""
    options = record.options
    if not shapes.holds_shapes(table) or options.x is None:
        return True
    if not (columns.has(options, table, "x") and columns.has(options, table, "y")):
        return False
    if hasattr(table, "geometry") and table.geometry.geom_type.ne("Point").any():
        warn(
            f"The region has the columns {options.x} and {options.y}, so each row is read as that "
            "one point. For the area inside the polygons, pass its .geometry; for the points, "
            "pandas.DataFrame(...) of it."
        )
    return True


def _listed(record: Record, table: pd.DataFrame, area: str | None) -> Places:
    """Read a table of cells, or of cells by years, in which each cell counts once."""
    options, places, weights = record.options, from_table(record, table), np.ones(len(table))
    places.designs.pop("detection", None)
    if area is not None:
        weights = read_numbers(table, find_column(table, area, "area"), negative=False)
        if not weights.any():
            raise DataError(f"{area} is 0 in every row, so the region has no area.")
    year = np.zeros(len(table), int)
    if columns.has(options, table, "year"):
        year = read_years(table, columns.find(options, table, "year"), record.calendar).year
    if options.x is None and not columns.has(options, table, "site"):
        if np.ptp(year):
            raise DataError(f"The table lists several years, so it needs a {options.site} column.")
        return replace(places, weights=weights)
    place = sites.identify(
        replace(options, nugget=False, joining=False), table, places.points
    ).place
    rows = pd.DataFrame(
        np.column_stack([place, year, weights, *(x[0] for x in places.designs.values())])
    )
    kept = ~rows.duplicated().to_numpy()
    # In the survey's own table a place is listed as often as it was visited.
    if not columns.has(options, table, "response"):
        _check_listing(record, table, place, year, ~kept & (area is not None))
    places, place, year, weights = places[kept], place[kept], year[kept], weights[kept]
    if not np.ptp(year):
        return replace(places, weights=weights)
    if area is not None:  # rows at one place in one year are shares of it, such as its habitats
        share = pd.Series(place).groupby([place, year]).cumcount().to_numpy()
        place = np.unique(place * (share.max() + 1) + share, return_inverse=True)[1]
    first = np.unique(place, return_index=True)[1]
    if area is not None:
        advice = (
            "Another year gives that cell another area. A cell has one size: let a covariate, "
            "such as the share that is habitat, carry the change."
        )
        changed = ~np.isclose(weights, weights[first][place], rtol=1e-6, atol=0)
        refuse(table[kept], find_column(table, area), changed, advice)
    start = min(year.min(), record.years[0])
    span = max(year.max(), record.years[-1]) - start + 1
    designs = {
        n: sites.through_years(place, year - start, x[0], span) for n, x in places.designs.items()
    }
    designs = {n: x[record.years[0] - start :] if len(x) > 1 else x for n, x in designs.items()}
    return replace(places[first], designs=designs, weights=weights[first])


def _check_listing(
    record: Record, table: pd.DataFrame, place: np.ndarray, year: np.ndarray, copies: np.ndarray
) -> None:
    """Refuse cells that are listed by another name for the year, twice, or in some years only."""
    if not np.ptp(year) and place.max() + 1 < len(place) and record.years[0] > 1000:
        for name, cells in table.items():
            times = pd.to_numeric(cells.astype("str").str[:4], errors="coerce")
            if times.between(record.years[0] - 20, record.years[-1] + 100).all() and (
                times.groupby(place).nunique().max() > 1
            ):
                raise DataError(
                    f"The cells are listed more than once, by {name}, and their years must be in "
                    f"a column called {record.options.year}. Rename it, or list each cell once."
                )
    if copies.any():
        raise DataError(
            f"{row_name(table, int(copies.argmax()))}: that cell is listed more than once, so its "
            "area would count twice. Remove the copy or, if they are shares of it, add them up."
        )
    years = pd.Series(year).groupby(place).transform("nunique").to_numpy()
    for row in np.flatnonzero(years < len(every := np.unique(year)))[:1]:
        raise DataError(
            f"{row_name(table, row)}: that cell is not listed for "
            f"{np.setdiff1d(every, year[place == place[row]])[0]}, though others are, and a region "
            f"has the same cells in every year. List each in all years, or leave out "
            f"{record.options.year}. For a region that changes, ask for each year's cells alone."
        )
