"""The answers that every model of repeated visits gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from popzoo.data import DataError, as_table
from popzoo.data.columns import find_column
from popzoo.inference.errors import ModelError, check_choice, check_whole
from popzoo.inference.fit import Fit
from popzoo.inference.seeds import generator
from popzoo.inference.summary import from_draws
from popzoo.models.occupancy.intervals import COLUMNS, Quantity, logit, tabulate
from popzoo.models.occupancy.kernel import Arrays
from popzoo.models.occupancy.predictor import Design

if TYPE_CHECKING:
    from popzoo.inference.wald import Wald
    from popzoo.models.occupancy.base import RepeatedVisits
    from popzoo.models.occupancy.goodness import GoodnessOfFit
    from popzoo.report.story import Story

type NewData = pd.DataFrame | Mapping[str, Any] | str | PathLike[str] | None
type Recipe = tuple[dict[str, Design], Callable[[Arrays], np.ndarray], str, pd.Index]


class OccupancyFit(Fit):
    """A fit of `Occupancy`, and what the other models of repeated visits share with it.

    Every answer is a table with ``estimate``, ``sd``, ``lower`` and ``upper`` on the natural
    scale, and takes `level` (default 0.95) and, under ``mle`` or ``map``, `c_hat` (default 1).
    """

    spec: RepeatedVisits

    def predict(
        self, name: str, new_data: NewData = None, *, level: float = 0.95, c_hat: float = 1.0
    ) -> pd.DataFrame:
        """Predict a probability, or a mean abundance, from covariates.

        Parameters
        ----------
        name : str
            ``"occupancy"``, ``"detection"`` or another of the model's formulas.
        new_data : pandas.DataFrame, mapping or path, optional
            A row for each prediction, with the columns that the formula names. Without a random
            intercept's column, its group is a typical one. By default, every site, season or
            visit of the data; NaN where a covariate is missing.
        level : float, default 0.95
            The intervals' probability.
        c_hat : float, default 1
            Overdispersion, under ``mle`` or ``map``. Never taken below 1.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``. Under ``mle`` the interval is symmetric
            on the link scale; on a boundary it is a profile interval, and ``sd`` is NaN.
        """
        designs, combine, link, index = self._recipe(name, _table(new_data))
        # Most rows repeat others, and each needs summarising only once.
        rng = np.random.default_rng(0)
        params = {k: rng.normal(size=v.shape) for k, v in self.spec._params(self.point).items()}
        signature = sum(d.linear(params)[0] * rng.normal() for d in designs.values())
        _, first, same = np.unique(signature, return_index=True, return_inverse=True)

        def function(params: Arrays, rows: np.ndarray) -> np.ndarray:
            return combine({key: d[first[rows]].linear(params) for key, d in designs.items()})

        quantity = Quantity(function, designs.values(), link, len(first))
        return tabulate(self, quantity, level, c_hat).iloc[same].set_axis(index)

    def occupancy(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Set the naive occupancy beside the one corrected for detection, season by season.

        ``naive`` is the share of the surveyed sites with a detection. ``estimate`` is the mean
        probability of occupancy over the sites with data, before seeing their histories.
        """
        table = self._over_sites(lambda eta: logit(self._mean(self._expected(eta))), level, c_hat)
        return pd.concat([self._naive, table.set_axis(self._seasons)], axis=1)

    def occurrence(self, *, level: float = 0.95, c_hat: float = 1.0) -> pd.DataFrame:
        """Return each site's probability of being occupied, given its history.

        It is 1 where the species was ``detected``, and the prediction at a site never visited.
        """
        seen = self._seen

        def given(eta: Arrays, data: Arrays, sites: np.ndarray) -> np.ndarray:
            found = np.where(self._known[sites], self.spec._kernel.occurrence(eta, data), np.nan)
            return logit(np.where(seen[sites], 1.0, found))

        table = self._by_site(given, "logit", level, c_hat)
        table.insert(0, "detected", seen.ravel())
        return table

    def occupied_sites(
        self, by: str | None = None, *, level: float = 0.95, c_hat: float = 1.0
    ) -> pd.DataFrame:
        """Estimate how many of the sites with data are occupied.

        The interval covers both the parameters and the state of the sites without a detection.

        Parameters
        ----------
        by : str, optional
            A site covariate, for a row for each of its values.
        level, c_hat : float
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            By season: the number of ``sites``, those where the species was ``detected``, and the
            ``estimate`` of those occupied, with ``sd``, ``lower`` and ``upper``.
        """
        members, index = self._groups(by)
        seen = self._seen[self.spec._survey.used]
        hidden = members[:, :, None] * (~seen & self._known[self.spec._survey.used])
        detected, open_ = members @ seen, hidden.sum(axis=1)
        kernel, data = self.spec._kernel, self.spec._likelihood.data

        def share(eta: Arrays) -> np.ndarray:
            expected = np.einsum("gst,bst->bgt", hidden, kernel.occurrence(eta, data))
            return logit(expected / np.maximum(open_, 1))

        table = self._over_sites(share, level, c_hat, detected.size) * open_.reshape(-1, 1)
        if self._has_posterior:
            counts = self._state_totals(lambda z: np.einsum("gst,bst->bgt", hidden, z > 0))
            table = pd.DataFrame(from_draws(counts, level)).assign(estimate=table["estimate"])
        else:
            chance = kernel.occurrence(self._eta(self.spec._params(self.point)), data)[0]
            variance = np.einsum("gst,st->gt", hidden, chance * (1 - chance)).ravel()
            table = with_noise(table, max(c_hat, 1) * variance, level)
        for column in ("estimate", "lower", "upper"):
            table[column] = detected.ravel() + table[column].clip(0, open_.ravel())
        table[(detected + open_).ravel() == 0] = np.nan  # a season that nothing predicts
        table.insert(0, "detected", detected.ravel().astype(int))
        table.insert(0, "sites", (detected + open_).ravel().astype(int))
        return table.set_axis(index)

    def richness(
        self, by: str | None = None, *, level: float = 0.95, c_hat: float = 1.0
    ) -> pd.DataFrame:
        """Estimate species richness, where the "sites" are the species that could be present.

        Give every species of the list a row, those never detected included, and name their
        column with ``site="species"``. The table is that of `occupied_sites`, with the number of
        species ``listed``.
        """
        if self._seen[self.spec._survey.used].any(axis=1).all():
            raise ModelError(
                "Every species in the table was detected, so richness cannot exceed their number. "
                "Add a row of zeros for each species that could be present but was never detected."
            )
        return self.occupied_sites(by, level=level, c_hat=c_hat).rename(columns={"sites": "listed"})

    def draw_states(self, draws: int = 1000, seed: int | None = None) -> xr.DataArray:
        """Draw the state of each site with data: 0 or 1, or its abundance.

        Parameters
        ----------
        draws : int, default 1000
            How many of the fit's draws to use, at most.
        seed : int, optional
            By default the fit's own.
        """
        total = self.draws.sizes["draw"]
        kept = np.linspace(0, total - 1, min(total, check_whole("draws", draws))).astype(int)
        states = self._draw_states(self.draws.isel(draw=kept), lambda z: z.astype(int), seed)
        coords = {k: v for k, v in self.spec._coords.items() if k != "visit"}
        states = states if "season" in coords else states[..., 0]
        return xr.DataArray(states, coords, ("draw", *coords), name="state")

    def goodness_of_fit(self, samples: int = 1000, *, seed: int | None = None) -> GoodnessOfFit:
        """Test the model by a parametric bootstrap, and estimate the overdispersion ``c_hat``.

        Detections get the test of MacKenzie and Bailey (2004), season by season; counts get
        Pearson's chi-square. The data and every sample are fitted by maximum likelihood, whatever
        the method of this fit.

        Parameters
        ----------
        samples : int, default 1000
            The number of data sets simulated and refitted. Use 10,000 for a result to publish.
        seed : int, optional
            By default the fit's own.
        """
        from popzoo.models.occupancy.goodness import bootstrap

        samples = check_whole("samples", samples, 10, 1_000_000)
        rng = generator(self.seed if seed is None else seed, "bootstrap")
        return bootstrap(self.spec, samples, rng)

    def plot(self, ax: Any = None) -> Any:
        """Draw naive and corrected occupancy, on `ax` if given, and return the figure."""
        from popzoo.models.occupancy.figures import plot_occupancy

        return plot_occupancy(self, ax)

    def plot_effect(self, name: str, covariate: str, ax: Any = None, **held: Any) -> Any:
        """Draw a prediction against one covariate, with its 95% interval.

        Parameters
        ----------
        name : str
            The formula, such as ``"occupancy"``.
        covariate : str
            One of its covariates.
        ax : matplotlib.axes.Axes, optional
        **held
            Values of the other covariates. By default a number is held at its mean, and a
            factor at its commonest level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from popzoo.models.occupancy.figures import plot_effect

        check_choice("name", name, self.spec._survey.predictors)
        return plot_effect(self, self.spec._survey.predictors[name], covariate, held, ax)

    # What differs between the models

    def _expected(self, eta: Arrays) -> np.ndarray:
        """Return the probability of occupancy by draw, site and season."""
        return self.spec._kernel.projected(eta)  # type: ignore[attr-defined]

    def _recipe(self, name: str, table: pd.DataFrame | None) -> Recipe:
        """Return the designs for a prediction, how to combine them, its link and its labels."""
        check_choice("name", name, self.spec._survey.predictors)
        design, index = self._rows(name, table)
        return {name: design}, lambda eta: eta[name], self.spec._survey.predictors[name].link, index

    # Shared pieces

    @cached_property
    def _wald(self) -> Wald:
        from popzoo.models.occupancy.sparse import SparseWald

        general = super()._wald
        if self.method != "mle" or self.spec.latent:
            return general
        return SparseWald(general._objective, general._optimum, self.spec)

    def _story(self) -> Story:
        from popzoo.models.occupancy.report import story

        return story(self)

    def _rows(self, name: str, table: pd.DataFrame | None) -> tuple[Design, pd.Index]:
        predictor = self.spec._survey.predictors[name]
        if table is not None:
            return predictor.for_new(table), table.index
        return predictor.everywhere.reshape(-1), self._index(predictor.rows.shape)

    def _index(self, shape: tuple[int, ...]) -> pd.Index:
        layout = self.spec._survey.layout
        labels = zip(
            ("site", "season", "visit"),
            (layout.sites, layout.seasons, layout.visits),
            shape,
            strict=False,
        )
        axes = {name: axis[:size] for name, axis, size in labels}
        if not self.spec._several_seasons:
            axes.pop("season", None)
        if len(axes) == 1:
            return layout.sites.rename("site")
        return pd.MultiIndex.from_product(list(axes.values()), names=list(axes))

    @property
    def _seasons(self) -> pd.Index:
        return self.spec._survey.layout.seasons.rename("season")

    @cached_property
    def _seen(self) -> np.ndarray:
        """A detection proves presence, even on a visit that the model had to leave out."""
        return (self.spec._survey.detections.y > 0).any(axis=-1)

    @cached_property
    def _naive(self) -> pd.Series:
        survey = self.spec._survey
        surveyed = (~np.isnan(survey.detections.y[survey.used])).any(axis=-1).sum(axis=0)
        share = self._seen[survey.used].sum(axis=0) / np.where(surveyed, surveyed, np.nan)
        return pd.Series(share, self._seasons, name="naive")

    @cached_property
    def _designs(self) -> dict[str, Design]:
        """The designs at every site, with 0 in the rows that `_known` rules out."""
        predictors = self.spec._survey.predictors.items()
        return {n: (p.design if n == "detection" else p.everywhere).filled() for n, p in predictors}

    @cached_property
    def _known(self) -> np.ndarray:
        """Mark the sites and seasons whose state the covariates allow to be predicted."""
        known = np.ones(self._seen.shape, dtype=bool)
        for predictor in self.spec._survey.predictors.values():
            if (level := predictor.rows.role.level) != "visit":
                rows = predictor.everywhere.known.reshape(len(known), -1)
                known[:, int(level == "step") :] &= rows
        return np.logical_and.accumulate(known, axis=1)

    def _mean(self, values: np.ndarray, first_season: int = 0) -> np.ndarray:
        """Average over the sites with data, leaving out any whose state is unknown by then."""
        known = self._known[self.spec._survey.used, first_season:]
        return (values * known).sum(axis=1) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)

    def _eta(self, params: Arrays, sites: np.ndarray | None = None) -> Arrays:
        sites = self.spec._survey.used if sites is None else sites
        return {name: design[sites].linear(params) for name, design in self._designs.items()}

    def _over_sites(
        self,
        function: Callable[[Arrays], np.ndarray],
        level: float,
        c_hat: float,
        width: int | None = None,
        link: str = "logit",
    ) -> pd.DataFrame:
        """Tabulate a function of all the sites with data; by default, one value a season."""

        def whole(params: Arrays, rows: np.ndarray) -> np.ndarray:
            return self.spec._over_draws(lambda some: function(self._eta(some)), params)

        width = len(self._seasons) if width is None else width
        quantity = Quantity(whole, self._designs.values(), link, width=width, total=True)
        return tabulate(self, quantity, level, c_hat)

    def _by_site(
        self,
        function: Callable[[Arrays, Arrays, np.ndarray], np.ndarray],
        link: str,
        level: float,
        c_hat: float,
    ) -> pd.DataFrame:
        """Tabulate a function of each site's history, in each season."""
        spec = self.spec

        def some(params: Arrays, sites: np.ndarray) -> np.ndarray:
            data = spec._kernel.prepare(spec._survey.y[sites][None])
            return spec._over_draws(
                lambda batch: function(self._eta(batch, sites), data, sites), params, len(sites)
            )

        quantity = Quantity(some, self._designs.values(), link, *self._seen.shape)
        return tabulate(self, quantity, level, c_hat).set_axis(self._index(self._seen.shape))

    def _groups(self, by: str | None) -> tuple[np.ndarray, pd.Index]:
        """Return each group's membership among the sites with data, and the rows' labels."""
        survey = self.spec._survey
        if by is None:
            return np.ones((1, len(survey.used))), self._seasons
        name = find_column(pd.DataFrame(columns=survey.detections.covariates), by, "by")
        values = survey.detections.at("site", [name])[name].iloc[survey.used]
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
        if len(labels) > 200:
            raise DataError(f"{name} has {len(labels):,} values; by= takes up to 200 groups.")
        index = pd.MultiIndex.from_product([labels, self._seasons], names=[name, "season"])
        members = 1.0 * (codes == np.arange(len(labels))[:, None])
        return members, index if self.spec._several_seasons else index.droplevel("season")

    def _draw_states(
        self, draws: xr.Dataset, reduce: Callable[[np.ndarray], np.ndarray], seed: int | None
    ) -> np.ndarray:
        spec, rng = self.spec, generator(self.seed if seed is None else seed, "states")
        seen = self._seen[spec._survey.used]

        def drawn(params: Arrays) -> np.ndarray:
            states = spec._kernel.draw_states(self._eta(params), spec._likelihood.data, rng)
            return reduce(np.maximum(states, seen))

        return spec._over_draws(drawn, spec._params(draws))

    def _state_totals(self, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        totals = self._draw_states(self.draws, reduce, None)
        return totals.reshape(len(totals), -1).astype(float)


def with_noise(table: pd.DataFrame, variance: np.ndarray, level: float) -> pd.DataFrame:
    """Widen the interval of an expected total by the variance of the total around it."""
    reach = special.ndtri((1 + level) / 2) * np.sqrt(variance)
    estimate, sd, lower, upper = (table[name] for name in COLUMNS)
    return table.assign(
        sd=np.sqrt(sd**2 + variance),
        lower=estimate - np.hypot(estimate - lower, reach),
        upper=estimate + np.hypot(upper - estimate, reach),
    )


def _table(new_data: NewData) -> pd.DataFrame | None:
    if new_data is None:
        return None
    if not isinstance(new_data, Mapping):
        return as_table(new_data)
    try:
        return pd.DataFrame(
            dict(new_data), index=None if any(map(np.ndim, new_data.values())) else [0]
        )
    except ValueError as error:
        raise DataError(f"new_data cannot be made into a table: {error}.") from None
