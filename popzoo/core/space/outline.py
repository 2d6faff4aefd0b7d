"""A region's outline in the grid's coordinates, and the cells that fill it."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from popzoo.core.space.projection import Projection, reference_system, source_system
from popzoo.data.errors import DataError
from popzoo.data.gis import shapes
from popzoo.inference.errors import ModelError

REGIONS = (
    'region must be "area" (near the data), "sites", a box (x_min, x_max, y_min, y_max), a '
    "polygon's corners [(x, y), ...], a GIS file or geometry, or a table of points."
)
_STRIPS = 256  # that measure a part's area


@dataclass(frozen=True, eq=False)
class Outline:
    """Parts that do not overlap. Each is a list of closed rings: its edge, then its holes."""

    parts: list[list[np.ndarray]]

    @property
    def rings(self) -> list[np.ndarray]:
        """Every ring, as (vertices, 2)."""
        return [ring for part in self.parts for ring in part]

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Say which points are inside: those with an odd number of edges to their left."""
        heights, line = np.unique(points[:, 1], return_inverse=True)
        crossed, x = _crossings(self.rings, heights)
        order = np.lexsort((np.r_[x, points[:, 0]], np.r_[crossed, line]))
        odd = np.empty(len(order), bool)
        odd[order] = np.cumsum(order < len(x)) % 2 == 1
        return odd[len(x) :]

    def cells(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and areas of about `count` cells, with at least one in each part."""
        areas = np.array([_area(part) for part in self.parts])
        if not areas.sum() > 0:
            raise ModelError(f"The region has no area. {REGIONS}")
        side = np.sqrt(areas.sum() / count)
        filled = [
            _fill(part, area, side) for part, area in zip(self.parts, areas, strict=True) if area
        ]
        centres, sizes = map(np.concatenate, zip(*filled, strict=True))
        return centres, sizes


def read(region: object, projection: Projection | None, crs: str | None = None) -> Outline:
    """Read a box or corners in the table's coordinates, or anything that `read_region` reads."""
    if not _is_gis(region):
        return Outline([[_ring(region, projection)]])
    found = located(region, projection, crs)
    outline = Outline(shapes.polygons(found, reference_system(projection, crs)))
    if not all(np.isfinite(ring).all() for ring in outline.rings):
        raise DataError(f"{found} reaches too far from the data to be projected with them.")
    return outline


def lines(drawn: object, projection: Projection | None, crs: str | None) -> list[np.ndarray]:
    """Read borders or a coast to draw. Features stay apart, and need enclose nothing."""
    if not _is_gis(drawn):
        return [_ring(drawn, projection)]
    return shapes.lines(located(drawn, projection, crs), reference_system(projection, crs))


def located(source: object, projection: Projection | None, crs: str | None) -> shapes.Shapes:
    """Read features. Those without a reference system are in the table's coordinates."""
    found = shapes.read_region(source)
    return shapes.read_region(found, crs=source_system(found.crs, found.file, projection, crs))


def _is_gis(region: object) -> bool:
    return shapes.holds_shapes(region) or isinstance(region, str | PathLike)


def _ring(region: object, projection: Projection | None) -> np.ndarray:
    try:
        corners = np.asarray(region, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(REGIONS) from None
    box = corners.shape == (4,)
    if box:
        if projection and corners[1] < corners[0]:  # eastward, across the date line
            corners = corners + np.array([0, 360, 0, 0])
        corners = corners[[[0, 2], [1, 2], [1, 3], [0, 3]]]
    if corners.shape[1:] != (2,) or len(corners) < 3 or not np.isfinite(corners).all():
        raise ModelError(REGIONS)
    ring = np.vstack([corners, corners[:1]])
    if projection is None:
        return ring
    if (np.abs(ring) > (720, 90)).any():
        raise DataError("With lonlat=True a region is in degrees, with the longitude first.")
    if not box:  # whose sides may be longer than half a parallel
        ring[:, 0] = np.unwrap(ring[:, 0], period=360)
    # A parallel is curved on the map.
    pieces = np.maximum(np.ceil(4 * np.abs(np.diff(ring, axis=0)).max(axis=1)), 8).astype(int)
    ends = np.r_[0, np.cumsum(pieces)]
    east, north = (np.interp(np.arange(ends[-1]), ends, ring[:, k]) for k in (0, 1))
    ring = projection.forward(pd.DataFrame({"x": (east + 180) % 360 - 180, "y": north}), "x", "y")
    return np.vstack([ring, ring[:1]])


def _crossings(rings: list[np.ndarray], heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the rings cut level lines of rising heights: the line's number, and x."""
    start, end = np.vstack([r[:-1] for r in rings]), np.vstack([r[1:] for r in rings])
    one, other = np.searchsorted(heights, start[:, 1]), np.searchsorted(heights, end[:, 1])
    edge, offset = _repeated(np.abs(one - other))
    line = np.minimum(one, other)[edge] + offset
    (x, y), (across, up) = start[edge].T, (end - start)[edge].T
    return line, x + (heights[line] - y) * across / up


def _strips(part: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut a part along evenly spaced lines. Return each stretch inside it: y, left x, length."""
    heights = part[0][:, 1].min() + np.ptp(part[0][:, 1]) * (np.arange(count) + 0.5) / count
    line, x = _crossings(part, heights)
    order = np.lexsort((x, line))
    left, right = x[order].reshape(-1, 2).T
    return heights[line[order][::2]], left, right - left


def _area(part: list[np.ndarray]) -> float:
    """Measure by strips, which unlike the shoelace formula holds where an edge crosses another."""
    count = int(np.clip(4 * sum(map(len, part)), _STRIPS, 16 * _STRIPS))
    return float(_strips(part, count)[2].sum() * np.ptp(part[0][:, 1]) / count)


def _fill(part: list[np.ndarray], area: float, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Tile each stretch from end to end, so that no cell straddles the outline."""
    # An even number of lines misses the waist of a symmetric bow tie.
    height = np.ptp(part[0][:, 1])
    count = 2 * max(1, round(height / side / 2))
    y, left, length = _strips(part, count)
    pieces = np.maximum(np.round(length * height / count / side**2), length > 0).astype(int)
    stretch, offset = _repeated(pieces)
    width = length[stretch] / pieces[stretch]
    centres = np.column_stack([left[stretch] + (offset + 0.5) * width, y[stretch]])
    return centres, area * width / width.sum()


def _repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each position its count of times, and number the repeats from 0."""
    position = np.repeat(np.arange(len(counts)), counts)
    return position, np.arange(len(position)) - (np.cumsum(counts) - counts)[position]
