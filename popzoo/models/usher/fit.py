"""A fitted Usher model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from popzoo.inference.errors import ModelError, check_choice, check_probability, warn
from popzoo.inference.fit import Fit
from popzoo.models.usher import algebra, figures
from popzoo.models.usher.answers import Answers
from popzoo.models.usher.approximation import straighten
from popzoo.models.usher.forecast import starting_stand
from popzoo.models.usher.linear import Quantity
from popzoo.models.usher.rates import Rates, Setting
from popzoo.models.usher.roots import find_roots
from popzoo.models.usher.sizes import check_positive
from popzoo.models.usher.spec import Usher
from popzoo.report.story import Story


class UsherFit(Answers, Fit):  # type: ignore[misc]  # its forecast names the scenario's keywords
    """What `fit` returns for an `Usher` model.

    Intervals are the posterior's, or the delta method's under ``mle`` and ``map``.
    """

    spec: Usher

    @cached_property
    def draws(self) -> xr.Dataset:
        """The draws of the posterior, or of the normal approximation, along ``draw``."""
        draws, form = super().draws, self.spec._form
        if self._has_posterior or not form.polynomial or form.density == "logit":
            return draws
        return straighten(self.spec, draws, self.point)

    def trees_needed(
        self,
        precision: float,
        of: str = "growth_rate",
        *,
        relative: bool = False,
        level: float = 0.95,
    ) -> int:
        """Return how many trees to follow over one interval for a wanted precision.

        It assumes that they are spread over classes and plots as in this census, so that
        variances fall in proportion to their number.

        Parameters
        ----------
        precision : float
            The half-width of the interval.
        of : str, default "growth_rate"
            ``"growth_rate"``, ``"stable_distribution"``, ``"reproductive_values"``,
            ``"damping_ratio"``, ``"net_reproductive_rate"`` or ``"generation_time"``. For a vector,
            every class must reach the precision.
        relative : bool, default False
            Whether `precision` is a share of the estimate.
        level : float, default 0.95
        """
        scalars = ["growth_rate", "damping_ratio", "net_reproductive_rate", "generation_time"]
        check_choice("of", of, [*scalars, "stable_distribution", "reproductive_values"])
        precision, level = check_positive("precision", precision), check_probability("level", level)
        answer = getattr(self, of)()
        sd = np.max(np.asarray(answer["sd"] / (answer["estimate"] if relative else 1)))
        if not np.isfinite(sd):
            raise ModelError(
                f"{of} has no standard error, as a rate lies on a boundary. Fit by method='nuts'."
            )
        return int(
            np.ceil(self.spec._counts.fates.sum() * (ndtri((1 + level) / 2) * sd / precision) ** 2)
        )

    def density_tests(self) -> pd.DataFrame:
        """Test each dependence on density by its likelihood ratio.

        The tests compare maxima of the likelihood, whatever method made this fit. They are not
        independent of one another.

        Returns
        -------
        pandas.DataFrame
            The ``statistic``, ``df`` and ``p_value`` for setting to zero: ``all`` slopes; ``xi``,
            ``kappa`` and ``beta``, those of staying, moving up and fecundity; each class's own
            where it has one; and a polynomial's ``mu2`` and ``nu2``.
        """
        from popzoo.models.usher.dependence import density_tests

        if self.spec._form.density is None:
            raise ModelError(
                "A linear model has no dependence to test. Fit one with density='ricker'."
            )
        return density_tests(self.spec)

    def plot(self, ax: Any = None) -> Any:
        """Draw the observed size structure beside the one that the stand tends to.

        That is the stable distribution, or with density dependence the stable equilibrium.
        """
        sample, setting = self._sample(), self._setting
        stand = starting_stand(setting, None, None, None)
        latest = stand.trees / stand.size
        label = "Stable distribution"
        if sample.form:
            trees = find_roots(sample, setting).stable(len(sample), sample.origin)
            if stable := np.isfinite(trees[:, 0]).sum():
                label = (
                    "Equilibrium"
                    + f" (in the {stable / len(trees):.0%} of draws with one)"
                    * int(stable < 0.995 * len(trees))
                )
                return figures.plot_structure(ax, setting, latest, trees, label)
            label += " at the mean density (no equilibrium)"
        shares = algebra.stable_distribution(algebra.matrix(*sample.at(np.asarray(sample.origin))))
        return figures.plot_structure(ax, setting, latest, shares * latest.sum(), label)

    @property
    def _setting(self) -> Setting:
        return self.spec._counts.setting

    @cached_property
    def _centre(self) -> Rates:
        # From the free parameters: the published ones' means need not be possible together.
        return self.spec._rates(self.point)

    def _story(self) -> Story:
        from popzoo.models.usher.report import story

        return story(self)

    def _sample(self) -> Rates:
        self._warn_if_failed()
        return self.spec._rates(self.draws)

    def _published(self) -> dict[str, np.ndarray]:
        named = self.spec._form.published(self._centre, self.spec._constants)
        slopes = {name: np.zeros((1, 1)) for name in ("xi", "kappa", "beta")}
        return slopes | {name: value.reshape(1, -1) for name, (value, _) in named.items()}

    def _summarise(self, quantity: Quantity, link: str, level: float) -> dict[str, np.ndarray]:
        self._warn_if_failed()
        if link == "none":
            return {
                "estimate": quantity(
                    self.spec._rates(self.draws if self._has_posterior else self.point)
                ).mean(axis=0)
            }
        columns = self._columns(quantity, link, level)
        boundary = any(finding.check == "boundary" for finding in self._findings)
        if self._has_posterior or (np.isfinite(columns["sd"]).all() and not boundary):
            return columns
        if columns["sd"].ndim:
            warn(
                "A rate lies on a boundary, where the delta method fails, so these intervals are "
                "missing or too narrow. Fit by method='nuts'."
            )
            return columns
        with np.errstate(invalid="ignore"):  # R0 has no finite limit if a class may be immortal
            limits = self.profile(self._labelled(quantity), level)
        return columns | dict(zip(("lower", "upper"), map(np.asarray, limits), strict=True))

    def _delta(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray] | None:
        if self._has_posterior:
            return None

        def sums(rates: Rates) -> np.ndarray:
            values = quantity(rates)
            return (values[:, :, None] + values[:, None, :]) / 2

        # The variances of the pairs' means give their covariances.
        columns = self._columns(sums, "identity", 0.95)
        own = np.diag(columns["sd"]) ** 2
        return np.diag(columns["estimate"]), 2 * columns["sd"] ** 2 - (own[:, None] + own) / 2

    def _columns(self, quantity: Quantity, link: str, level: float) -> dict[str, np.ndarray]:
        return {
            str(k): v.values
            for k, v in self.estimate(self._labelled(quantity), link, level).items()
        }

    def _labelled(self, quantity: Quantity) -> Any:
        def of_draws(draws: xr.Dataset) -> xr.DataArray:
            values = quantity(self.spec._rates(draws))
            return xr.DataArray(values, dims=("draw", "row", "column")[: values.ndim])

        return of_draws
