"""Longitude and latitude to kilometres, and back."""

from typing import Any

import numpy as np
import pandas as pd

from popzoo.data.columns import column_key, numbers, refuse

_DEGREE_NAMES = {"lon", "long", "lng", "longitude", "lat", "latitude"}


class Projection:
    """Lambert's azimuthal equal-area projection in km, centred on a table's places."""

    def __init__(self, table: pd.DataFrame, x: Any, y: Any) -> None:
        from pyproj import Proj

        longitude, latitude = np.radians(_degrees(table, x, y))
        # A circular mean copes with the date line. Rounding frees it from the order of the rows.
        east = np.degrees(np.arctan2(np.sin(longitude).mean(), np.cos(longitude).mean()))
        north = np.degrees(latitude.mean())
        self.crs = f"+proj=laea +lon_0={east:.1f} +lat_0={north:.1f} +ellps=WGS84 +units=km"
        self._proj = Proj(self.crs)

    def forward(self, table: pd.DataFrame, x: Any, y: Any) -> np.ndarray:
        """Return a table's places in km."""
        return np.column_stack(self._proj(*_degrees(table, x, y)))

    def inverse(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitude and latitude of places in km."""
        return self._proj(x, y, inverse=True)


def looks_like_degrees(points: np.ndarray, x: Any, y: Any) -> bool:
    """Guess from the columns' names, or from values in range that do not start from zero."""
    if (np.abs(points) > (360, 90)).any():
        return False
    if any(column_key(name).removeprefix("decimal") in _DEGREE_NAMES for name in (x, y)):
        return True
    low, high = points.min(axis=0), points.max(axis=0)
    slack = 0.25 * (high - low)
    return bool(np.any((low - slack > 0) | (high + slack < 0)) and np.any(points % 1))


def _degrees(table: pd.DataFrame, x: Any, y: Any) -> np.ndarray:
    longitude, latitude = numbers(table, x), numbers(table, y)
    advice = "With lonlat=True, x is the longitude and y the latitude, in decimal degrees."
    refuse(table, x, (longitude < -180) | (longitude > 360), advice)
    refuse(table, y, np.abs(latitude) > 90, advice)
    return np.stack([longitude, latitude])
