"""The answers of a model over several seasons."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.data import DataError
from popzoo.data.columns import match_column, place
from popzoo.inference.errors import check_choice
from popzoo.models.occupancy.fit import OccupancyFit, Recipe
from popzoo.models.occupancy.intervals import COLUMNS, log, logit
from popzoo.models.occupancy.kernel import Arrays
from popzoo.models.occupancy.occurrence import Chain

if TYPE_CHECKING:
    from popzoo.models.occupancy.spec import DynamicOccupancy


class DynamicOccupancyFit(OccupancyFit):
    """A fit of `DynamicOccupancy`.

    Its tables are means over the sites with data. A step between seasons is listed under the
    season that it starts from. All take `level` and `c_hat`, as `predict` does.
    """

    spec: DynamicOccupancy

    def projected(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return the population's occupancy, carried forward by colonization and extinction."""
        return self.occupancy(level=level, c_hat=c_hat)

    def smoothed(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return the share of these very sites that was occupied, given all their histories."""
        table = self.occupied_sites(level=level, c_hat=c_hat)
        return pd.concat([self._naive, table[COLUMNS].div(table["sites"], axis=0)], axis=1)

    def turnover(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return the share of the sites occupied after a step that were empty before it."""

        def new(chain: Chain, occupancy: np.ndarray) -> np.ndarray:
            gained = (1 - occupancy[..., :-1]) * chain.colonize
            return logit(self._mean(gained, 1) / self._mean(occupancy[..., 1:], 1))

        return self._by_step(new, "logit", level, c_hat)

    def growth(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return occupancy after each step over occupancy before it."""

        def ratio(chain: Chain, occupancy: np.ndarray) -> np.ndarray:
            return log(self._mean(occupancy[..., 1:], 1) / self._mean(occupancy[..., :-1], 1))

        return self._by_step(ratio, "log", level, c_hat)

    def equilibrium(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return the occupancy that each step's rates would lead to if they lasted."""

        def settled(chain: Chain, occupancy: np.ndarray) -> np.ndarray:
            return logit(self._mean(chain.colonize / (chain.colonize + chain.die_out), 1))

        return self._by_step(settled, "logit", level, c_hat)

    def plot(self, ax: Any = None) -> Any:
        """Draw projected, smoothed and naive occupancy by season, and return the figure."""
        from popzoo.models.occupancy.figures import plot_seasons

        return plot_seasons(self.projected(), self.smoothed(), ax)

    def _by_step(
        self,
        function: Callable[[Chain, np.ndarray], np.ndarray],
        link: str,
        level: float,
        c_hat: float,
    ) -> pd.DataFrame:
        kernel, steps = self.spec._kernel, self._seasons[:-1]

        def of_eta(eta: Arrays) -> np.ndarray:
            return function(kernel.chain(eta), kernel.projected(eta))

        return self._over_sites(of_eta, level, c_hat, len(steps), link).set_axis(steps)

    def _recipe(self, name: str, table: pd.DataFrame | None) -> Recipe:
        check_choice("name", name, ("occupancy", "colonization", "extinction", "detection"))
        if name not in self.spec._derived:
            return super()._recipe(name, table)
        predictors = self.spec._survey.predictors
        occupancy = predictors["occupancy"]
        if table is None:
            sites, seasons = occupancy.rows.shape
            flat, cells = occupancy.everywhere.reshape(-1), np.arange(sites * seasons)
            starts = cells[cells % seasons < seasons - 1]
            designs, index = (
                {"before": flat[starts], "after": flat[starts + 1]},
                self._index((sites, seasons - 1)),
            )
        else:
            designs = {
                "before": occupancy.for_new(table),
                "after": occupancy.for_new(self._next(table)),
            }
            index = table.index
        rates = [rate for rate in ("colonization", "extinction") if rate in predictors]
        designs |= {rate: self._rows(rate, table)[0] for rate in rates}

        def derive(eta: Arrays) -> np.ndarray:
            step = {"occupancy": np.stack([eta["before"], eta["after"]], axis=-1)}
            chain = self.spec._kernel.chain(step | {rate: eta[rate][..., None] for rate in rates})
            return logit((chain.die_out if name == "extinction" else chain.colonize)[..., 0])

        return designs, derive, "logit", index

    def _next(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the same rows one season later."""
        column = match_column(table, "season") or match_column(table, self.spec.options["season"])
        if column is None:
            return table
        position = self._seasons[:-1].get_indexer(table[column])
        if (position < 0).any():
            raise DataError(
                f"{place(table, int(position.argmin()))}: a step starts from one of the seasons "
                f"{self._seasons[0]} to {self._seasons[-2]}."
            )
        return table.assign(**{column: self._seasons[position + 1]})
