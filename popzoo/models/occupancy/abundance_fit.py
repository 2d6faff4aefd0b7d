"""The answers of a model of abundance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.inference.errors import check_choice
from popzoo.inference.summary import from_draws
from popzoo.models.occupancy.abundance import chance_occupied, mean_abundance
from popzoo.models.occupancy.fit import OccupancyFit, Recipe, with_noise
from popzoo.models.occupancy.intervals import log, logit
from popzoo.models.occupancy.kernel import Arrays

if TYPE_CHECKING:
    from popzoo.models.occupancy.abundance_spec import Abundance


class AbundanceFit(OccupancyFit):
    """A fit of `RoyleNichols` or `NMixture`. A site is occupied if it holds an individual.

    ``predict("abundance")`` is the mean number of individuals, structural zeros included.
    """

    spec: Abundance

    def abundance(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return the expected number of individuals at each site, given its results.

        ``at_least`` is the number that the results prove. The interval is that of the
        expectation; `draw_states` gives whole numbers. `level` and `c_hat` are as for `predict`.
        """

        def given(eta: Arrays, data: Arrays, sites: np.ndarray) -> np.ndarray:
            visited = data["made"].any(axis=(2, 3))
            mean = np.where(visited, self._moments(eta, data)[0], mean_abundance(eta))
            return np.where(self._known[sites, 0], log(mean), np.nan)

        table, fewest = self._by_site(given, "log", level, c_hat), np.zeros(len(self._seen), int)
        fewest[self.spec._survey.used] = self.spec._fewest
        table["lower"] = table["lower"].clip(lower=fewest)
        table.insert(0, "at_least", fewest)
        return table

    def total_abundance(
        self, by: str | None = None, *, level: float = 0.95, c_hat: float = 1.0
    ) -> pd.DataFrame:
        """Estimate the number of individuals at all the sites with data.

        The interval covers both the parameters and the individuals that were missed. `by`,
        `level` and `c_hat` are as for `occupied_sites`.
        """
        members, index = self._groups(by)
        data, fewest = self.spec._likelihood.data, self.spec._fewest

        def missed(eta: Arrays) -> np.ndarray:
            return log((self._moments(eta, data)[0] - fewest) @ members.T)

        table = self._over_sites(missed, level, c_hat, len(members), "log")
        if self._has_posterior:
            totals = self._state_totals(lambda n: (n[..., 0] - fewest) @ members.T)
            table = pd.DataFrame(from_draws(totals, level)).assign(estimate=table["estimate"])
        else:
            variance = self._moments(self._eta(self.spec._params(self.point)), data)[1][0]
            table = with_noise(table, max(c_hat, 1) * members @ variance, level)
        for column in ("estimate", "lower", "upper"):
            table[column] = members @ fewest + table[column].clip(lower=0)
        table.insert(0, "at_least", (members @ fewest).astype(int))
        table.insert(0, "sites", members.sum(axis=1).astype(int))
        return table.set_axis(index)

    def plot(self, ax: Any = None) -> Any:
        """Draw each site's abundance beside what was seen there, and return the figure."""
        from popzoo.models.occupancy.figures import plot_abundance

        return plot_abundance(self.abundance().iloc[self.spec._survey.used], ax)

    def _moments(self, eta: Arrays, data: Arrays) -> tuple[np.ndarray, np.ndarray]:
        posterior, n = self.spec._kernel.posterior(eta, data), np.arange(self.spec.max_n + 1.0)
        mean = posterior @ n
        return mean, np.maximum(posterior @ n**2 - mean**2, 0)

    def _expected(self, eta: Arrays) -> np.ndarray:
        return chance_occupied(eta)[..., None]

    def _recipe(self, name: str, table: pd.DataFrame | None) -> Recipe:
        predictors = self.spec._survey.predictors
        check_choice("name", name, [*predictors, "occupancy"])
        if name not in ("abundance", "occupancy"):
            return super()._recipe(name, table)
        rows = {key: self._rows(key, table) for key in predictors if key != "detection"}
        designs, index = {key: row[0] for key, row in rows.items()}, rows["abundance"][1]
        if name == "occupancy":
            return designs, lambda eta: logit(chance_occupied(eta)), "logit", index
        return designs, lambda eta: log(mean_abundance(eta)), "log", index
