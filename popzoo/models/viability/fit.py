"""A fitted viability model, and the decisions that it informs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from popzoo.inference.errors import ModelError, check_whole
from popzoo.inference.fit import MAX_FORECAST_YEARS, Fit
from popzoo.inference.seeds import generator
from popzoo.models.viability import decisions, iucn
from popzoo.models.viability.projection import Projection

if TYPE_CHECKING:
    from popzoo.models.viability.forecast import PVAForecast
    from popzoo.models.viability.hindcast import Hindcast
    from popzoo.models.viability.spec import PVA
    from popzoo.report.story import Story


class PVAFit(Fit):
    """A fit of `PVA`. Every answer about the future shares its random numbers with `forecast`."""

    spec: PVA

    def abundance(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the population by year: ``estimate``, ``sd``, ``lower`` and ``upper``.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' probability.
        """
        return self.estimate(lambda draws: draws["abundance"], "log", level).to_dataframe()

    def plot(self, ax: Any = None) -> Any:
        """Draw the fitted population and the counts, on `ax` if given, and return the figure."""
        from popzoo.report.figures import finish_years, plot_band, plot_points
        from popzoo.report.style import axes_or_new

        ax, spec = axes_or_new(ax), self.spec
        plot_band(ax, spec._series.year, self.draws["abundance"].values, label="Fitted")
        scaled = "" if spec._typical_factor == 1 else f" x {spec._typical_factor:.3g}"
        plot_points(ax, spec._series.observed * spec._typical_factor, f"Observed{scaled}")
        finish_years(ax, spec._label)
        ax.set_ylim(bottom=0)
        return ax.figure

    def forecast(self, years: int = 15, *, seed: int | None = None, **scenario: Any) -> PVAForecast:
        """Carry the population forward, with parameter and process uncertainty.

        Parameters
        ----------
        years : int, default 15
            How many years past the data, at most 1,000.
        seed : int, optional
            By default the fit's own, so that scenarios share their random numbers.
        harvest : float, sequence, mapping, HarvestShare or callable, default none
            Individuals taken after each forecast year's count: one number, one for each year
            from the first, or ``function(abundance, year)``. The harvest of the last observed
            year comes from the data.
        braking : bool or iterable of int, optional
            For a model with braking years: whether, or from which years, future steps are
            braked. By default the last step's regime goes on.
        covariates : pandas.DataFrame or path, optional
            Future covariates by year. By default past years are picked at random.
        """
        return super().forecast(years, seed=seed, **scenario)  # type: ignore[return-value]

    def harvest_table(
        self,
        quotas: Iterable[Any],
        target: tuple[float, float],
        years: int = 15,
        *,
        seed: int | None = None,
        **scenario: Any,
    ) -> pd.DataFrame:
        """Tabulate where each harvest leaves the population.

        Parameters
        ----------
        quotas : iterable
            Individuals taken each year; or any other harvests that `forecast` takes, in a list
            or in a mapping from their names.
        target : (float, float)
            The wanted range in individuals, limits included. The upper one may be infinite.
        years : int, default 15
            The horizon. The first new harvest follows the first forecast year's count, so it
            shows from the second year on.
        seed, **scenario
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            By quota: the probabilities of ending ``below``, ``within`` and ``above`` the target,
            that of being ``extinct``, and the final ``median``, ``lower`` and ``upper`` (95%).
        """
        return decisions.harvest_table(self._projection(years, seed, scenario), quotas, target)

    def largest_harvest(
        self,
        minimum: float,
        risk: float = 0.1,
        years: int = 15,
        *,
        kind: str = "quota",
        ever: bool = False,
        seed: int | None = None,
        **scenario: Any,
    ) -> float:
        """Return the largest yearly harvest that keeps the risk of a low population acceptable.

        Parameters
        ----------
        minimum : float
            The population to stay at or above, in individuals.
        risk : float, default 0.1
            The highest acceptable probability of being below it.
        years : int, default 15
            The horizon.
        kind : {"quota", "share"}, default "quota"
            Whether the harvest is a number of individuals or a share of the population.
        ever : bool, default False
            Count falling below in any year, and not only in the last.
        seed, **scenario
            As in `forecast`.

        Raises
        ------
        ModelError
            If the risk is too high even with no harvest.
        """
        return decisions.largest_harvest(
            self._projection(years, seed, scenario), minimum, risk, kind, ever
        )

    def extinction_curve(
        self, threshold: float, years: int = 50, *, seed: int | None = None, **scenario: Any
    ) -> pd.DataFrame:
        """Return the quasi-extinction curve, with the classical diffusion estimate beside it.

        Parameters
        ----------
        threshold : float
            In individuals.
        years : int, default 50
            The horizon.
        seed, **scenario
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            By year: ``probability``, ``mc_error`` and ``diffusion``. The last knows nothing of
            scenarios or of observation error, and is NaN if a count or the threshold is zero.
        """
        from popzoo.models.viability.diffusion import Diffusion

        table = self.forecast(years, seed=seed, **scenario).extinction_curve(threshold)
        counts = self.spec._series.observed * self.spec._typical_factor
        table["diffusion"] = float("nan")
        if counts.min() > 0 and threshold > 0:
            table["diffusion"] = Diffusion(counts).extinction_probability(
                threshold, table.index - counts.index[-1]
            )
        return table

    def iucn(
        self,
        generation_time: float,
        *,
        extinct_below: float = 2.0,
        seed: int | None = None,
        **scenario: Any,
    ) -> pd.DataFrame:
        """Return the probability of each Red List category under criteria A and E.

        Parameters
        ----------
        generation_time : float
            In years.
        extinct_below : float, default 2
            The population under which criterion E counts the species as extinct, in individuals.
        seed, **scenario
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            By criterion (``A2`` past decline, ``A3`` future decline, ``E`` extinction risk) and
            category (``CR``, ``EN``, ``VU``, ``none``): the ``probability`` that it is the
            highest one met, the window in ``years``, the category's ``limit``, and the
            ``estimate`` to set beside it (median decline, or overall extinction risk).
        """
        self._warn_if_failed()
        rng = generator(self.seed if seed is None else seed, "forecast")
        return iucn.categories(self.spec, self.draws, generation_time, extinct_below, rng, scenario)

    def hindcast(self, years: int = 10, horizon: int = 1, *, seed: int | None = None) -> Hindcast:
        """Refit on the past, and score the forecasts of the counts that followed.

        Parameters
        ----------
        years : int, default 10
            How many of the last counts to predict.
        horizon : int, default 1
            How many years ahead each is predicted, with the real harvests and covariates.
        seed : int, optional
            By default the fit's own.
        """
        from popzoo.models.viability.hindcast import hindcast

        return hindcast(self, years, horizon, seed)

    def _story(self) -> Story:
        from popzoo.models.viability.report import story

        return story(self)

    def _projection(self, years: int, seed: int | None, scenario: dict[str, Any]) -> Projection:
        years = check_whole(
            "years (the first new harvest shows in the second year)", years, 2, MAX_FORECAST_YEARS
        )
        if "harvest" in scenario:
            raise ModelError("harvest= has no meaning here: the harvest is what is being varied.")
        self._warn_if_failed()
        rng = generator(self.seed if seed is None else seed, "forecast")
        return Projection(self.spec, self.draws, years, rng, **scenario)
