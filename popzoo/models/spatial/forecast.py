"""Forecasts of the index and of the maps."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference.errors import ModelError
from popzoo.inference.forecast import Forecast
from popzoo.models.spatial import process, regions
from popzoo.models.spatial.memory import bytes_available
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.surface import Surface


class SpatialForecast(Forecast):
    """A forecast of a region's index, which also holds the future surface behind it."""

    def __init__(
        self,
        records: Records,
        draws: xr.Dataset,
        years: int,
        rng: np.random.Generator,
        region: Any = None,
    ) -> None:
        survey = records.survey
        limit = int(bytes_available() / 2 / (8 * draws.sizes["draw"] * survey.nodes))
        if years > limit:
            raise ModelError(f"Memory holds this grid's draws for {limit} years. Ask for fewer.")
        self._seed = int(rng.integers(2**32))
        values = process.unpack(survey, draws)
        values |= process.parts(survey, values, rng)
        ahead = values | {"log_abundance": process.future(survey, values, years, rng)}
        self._surface = Surface(records, ahead, first=len(records.years))
        future, past = (
            xr.DataArray(one.index(region), {"year": one.years}, ("draw", "year"))
            for one in (self._surface, Surface(records, values))
        )
        note = "Each place's capacity is assumed to keep its trend."
        log_scale = not self._surface.presence
        super().__init__(
            future, self._surface.index_label(region), past, log_scale=log_scale, notes=[note]
        )

    def maps(
        self,
        year: Any = None,
        level: float = 0.95,
        *,
        max_distance: float | None = None,
        cells: int = regions.CELLS,
    ) -> xr.Dataset:
        """Map forecast years, by default the last. See `SpatialFit.maps`."""
        return self._surface.maps(year, level, max_distance, cells)

    def predict(self, data: Any, level: float = 0.95) -> pd.DataFrame:
        """Estimate the expected response at places in forecast years. See `SpatialFit.predict`."""
        return self._surface.predict(data, level, np.random.default_rng(self._seed))

    def plot_map(
        self,
        quantity: str | None = "abundance",
        year: int | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw one of the `maps`, and return the Matplotlib figure. See `SpatialFit.plot_map`."""
        from popzoo.models.spatial.figures import plot_maps

        return plot_maps(self._surface.records, self.maps(year, **options), quantity, ax)
