"""The places at which answers are given: a map's cells, a region, or a user's rows."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from popzoo.data import as_table
from popzoo.data.columns import find_column, match_column, refuse
from popzoo.data.errors import DataError
from popzoo.inference.errors import ModelError
from popzoo.models.spatial.grid import clearance
from popzoo.models.spatial.records import Records

CELLS = 60  # along the longer side of a map
_REGIONS = (
    'region must be None (near the data), "sites", a box (x_min, x_max, y_min, y_max), a '
    "polygon's corners [(x, y), ...], or a table of points."
)


@dataclass(frozen=True)
class Places:
    """Points in the grid's coordinates. A formula without a design here is at its average.

    `site` numbers the surveyed sites as the survey does, and is -1 elsewhere.
    """

    points: np.ndarray
    designs: dict[str, np.ndarray] = field(default_factory=dict)
    site: np.ndarray | None = None

    def __getitem__(self, which: Any) -> Places:
        designs = {name: design[which] for name, design in self.designs.items()}
        return Places(self.points[which], designs, None if self.site is None else self.site[which])


def raster(points: np.ndarray, cells: int = CELLS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tile the points' bounding box. Return the two axes, and every cell's centre, row by row."""
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    counts = np.maximum(np.round(cells * span / span.max()), 1).astype(int)
    x, y = (low[k] + span[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1))
    return x, y, np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def near_data(records: Records, points: np.ndarray, max_distance: float | None) -> np.ndarray:
    """Say which points are within a distance of some surveyed place."""
    tree = KDTree(np.unique(records.survey.points, axis=0))
    if max_distance is None:
        gaps = tree.query(tree.data, k=2)[0][:, 1]
        max_distance = max(1.5 * np.quantile(gaps, 0.9), np.ptp(tree.data, axis=0).max() / 30)
    elif not isinstance(max_distance, numbers.Real) or not max_distance > 0:
        raise ModelError(f"max_distance must be a positive length, not {max_distance!r}.")
    return tree.query(points)[0] <= max_distance


def from_table(records: Records, table: pd.DataFrame) -> Places:
    """Read a user's rows, which must hold the covariates of capacity and slope."""
    if not len(table):
        raise DataError("The table of places has no rows.")
    points = records.points(table)
    records.check_inside(table, points)
    designs = {
        name: formula.design(table)[:, 1:]
        for name, formula in records.formulas.items()
        if name != "detection" or any(match_column(table, v) is not None for v in formula.variables)
    }
    if not (records.survey.sites and records.has(table, "site")):
        return Places(points, designs)
    column = find_column(table, records.options["site"])
    numeric = pd.api.types.is_numeric_dtype(records.sites)
    names = pd.to_numeric(table[column], errors="coerce") if numeric else table[column].astype(str)
    site = records.sites.get_indexer(names)
    apart = np.abs(records.survey.site_points[site] - points).max(axis=1)
    moved = (site >= 0) & (apart > 1e-4 * np.ptp(records.survey.points, axis=0).max())
    refuse(table, column, moved, "That site was surveyed elsewhere. Give a new place a new name.")
    return Places(points, designs, site)


def resolve(records: Records, region: Any) -> Places:
    """Return the points, of equal weight, that stand for a region."""
    survey = records.survey
    if region is None:
        centres = raster(survey.points)[2]
        return Places(centres[near_data(records, centres, None)])
    if isinstance(region, str) and region == "sites":
        key = survey.points if survey.site is None else survey.site[:, None]
        _, first, place, visits = np.unique(
            key, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        designs = {
            name: np.column_stack([np.bincount(place, column) / visits for column in design.T])
            for name, design in survey.designs.items()
            if name != "detection"
        }
        return Places(
            survey.points[first], designs, None if survey.site is None else survey.site[first]
        )
    if isinstance(region, pd.DataFrame):
        places = from_table(records, as_table(region))
        places.designs.pop("detection", None)
        return places
    return Places(_inside(records, region))


def _inside(records: Records, region: Any) -> np.ndarray:
    """Return cells that fill a box or a polygon."""
    from matplotlib.path import Path

    try:
        outline = np.asarray(region, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(_REGIONS) from None
    if outline.shape == (4,):
        outline = outline[[[0, 2], [1, 2], [1, 3], [0, 3]]]
    if (
        outline.ndim != 2
        or outline.shape[1] != 2
        or len(outline) < 3
        or not np.isfinite(outline).all()
    ):
        raise ModelError(_REGIONS)
    if records.projection:  # a parallel is curved on the map
        along = np.linspace(0, 1, 8, endpoint=False)[:, None]
        sides = outline[:, None] + along * (np.roll(outline, -1, axis=0) - outline)[:, None]
        corners = pd.DataFrame(sides.reshape(-1, 2), columns=["x", "y"])
        outline = records.projection.forward(corners, "x", "y")
    if (clearance(records.grid, outline) < -1e-9 * np.ptp(records.grid.x)).any():
        raise DataError(
            f"The region reaches outside the {records.grid}. A box is (x_min, x_max, y_min, "
            "y_max), in the data's coordinates."
        )
    centres = raster(outline)[2] if np.ptp(outline, axis=0).all() else np.zeros((0, 2))
    inside = centres[Path(outline).contains_points(centres)]
    if not len(inside):
        raise ModelError(f"The region has no area. {_REGIONS}")
    return inside
