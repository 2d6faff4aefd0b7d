"""Coordinate reference systems, which may be in kilometres."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from popzoo.data.errors import DataError
from popzoo.data.oddities import oddity

if TYPE_CHECKING:
    from pyproj import CRS

type System = CRS | str | int

_UNIT = re.compile(r"\s+(?:in\s+|\+units=)?(km|m)\s*$")
_METRES = {"m": 1, "km": 1000}
# Degrees east and north past a system's area of use. A country may keep to one UTM zone.
_SLACK = 10.0, 3.0


def parse(crs: System) -> CRS:
    """Read whatever pyproj reads, and a unit after it, as in ``"EPSG:32609 km"``."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    unit = _UNIT.search(crs) if isinstance(crs, str) else None
    try:
        system = CRS.from_user_input(unit.string[: unit.start()] if unit else crs).to_2d()
    except CRSError:
        raise DataError(
            f'{str(crs)[:80]!r} is not a reference system. Give crs= a code such as "EPSG:2154", '
            'or "EPSG:2154 km" for coordinates in kilometres.'
        ) from None
    if not (system.is_projected or (system.is_geographic and not unit)):
        raise DataError(
            f"{name_of(system)} is not a projected system, with lengths east and north."
        )
    return in_unit(system, unit[1]) if unit else system


def name_of(system: CRS) -> str:
    """Name a system for a message."""
    return "its reference system" if system.name == "unknown" else system.name


def metres(system: CRS) -> float:
    """Return the length of a projected system's unit."""
    return system.axis_info[0].unit_conversion_factor


def in_unit(system: CRS, unit: str) -> CRS:
    """Return the same projection and datum, counted in ``"m"`` or ``"km"``."""
    from pyproj import CRS

    if metres(system) == _METRES[unit]:
        return system
    whole = system.to_json_dict()
    projected = whole.get("source_crs", whole)  # a bound system wraps the projected one
    projected.pop("id", None)
    kilometre = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = kilometre if unit == "km" else "metre"
    changed = CRS.from_json_dict(whole)
    code = changed.to_authority(min_confidence=100) if unit == "m" else None
    return CRS.from_authority(*code) if code else changed


def transform(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Move points, east first, to another system. Those that have no place there are infinite."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        mover = Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise DataError(f"Nothing converts {name_of(source)} to {name_of(target)}.") from None
    return np.column_stack(mover.transform(points[:, 0], points[:, 1]))


def check_planar(crs: System, points: np.ndarray) -> None:
    """Check that a table's coordinates can be in a projected system, and in its unit."""
    from pyproj import Proj

    system = parse(crs)
    if not system.is_projected:
        raise DataError(
            f"crs={crs!r} is in degrees. For longitude and latitude, pass lonlat=True in its place."
        )
    some = points[:: len(points) // 1000 + 1]
    stated = isinstance(crs, str) and _UNIT.search(crs)
    # A system's origin may lie in its area of use, and kilometres taken for metres lie near that.
    if not stated and system.area_of_use and _in_use(system, 1000 / metres(system) * some).all():
        code = ":".join(system.to_authority() or ["..."])
        raise DataError(
            f"{name_of(system)} has the {system.axis_info[0].unit_name} as its unit, but the "
            f'coordinates look like kilometres. Give crs="{code} km", or "{code} m" for metres.'
        )
    degrees = transform(some, system, parse(4326))
    if _in_use(system, some).mean() < 0.5 or not np.isfinite(degrees).all():
        return oddity(
            "place",
            f"In {name_of(system)}, counted in {system.axis_info[0].unit_name}s, the point "
            f"({some[0, 0]:g}, {some[0, 1]:g}) and most others lie where that system is not used. "
            "Check crs=, whether the unit is metres or km, and that x is east and y north.",
        )
    stretch = np.asarray(Proj(system).get_factors(*degrees.T).areal_scale)
    if abs(np.mean(stretch) - 1) > 0.1:
        oddity(
            "units",
            f"{name_of(system)} multiplies areas by {stretch.min():.2f} to {stretch.max():.2f} "
            "where the data lie, which distorts the range and any total. Give longitude and "
            "latitude with lonlat=True, or use an equal-area system.",
        )


def _in_use(system: CRS, points: np.ndarray) -> np.ndarray:
    """Tell which points lie on the Earth, and in the system's area of use if it declares one."""
    degrees = transform(points, system, parse(4326))
    # Some projections wrap a point that is far off their map back onto it.
    back = transform(degrees, parse(4326), system)
    inside = np.isclose(back, points, rtol=0, atol=1000 / metres(system)).all(axis=1)
    if (area := system.area_of_use) is None:
        return inside
    east, north = np.where(inside, degrees.T, 0)
    width = area.east - area.west + 360 * (area.east < area.west)
    inside &= (east - area.west + _SLACK[0]) % 360 <= width + 2 * _SLACK[0]
    return inside & (area.south - _SLACK[1] < north) & (north < area.north + _SLACK[1])
