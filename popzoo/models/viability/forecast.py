"""A viability forecast, with the risks that can be read from it."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from popzoo.inference.errors import ModelError, check_probability
from popzoo.inference.forecast import Forecast


class PVAForecast(Forecast):
    """Draws of abundance by year, in individuals. See `Forecast` for the summary and the figure."""

    history: Any

    def extinction_curve(self, threshold: float) -> pd.DataFrame:
        """Return the probability of having fallen to a threshold, by year.

        Parameters
        ----------
        threshold : float
            The quasi-extinction threshold, in individuals. The last year of the data counts too.

        Returns
        -------
        pandas.DataFrame
            By year: the ``probability`` and its Monte Carlo standard error ``mc_error``.
        """
        share = self._reached(threshold, above=False).mean(axis=0)[1:]
        error = np.sqrt(share * (1 - share) / self.draws.sizes["draw"])
        return pd.DataFrame(
            {"probability": share, "mc_error": error}, index=self.draws.get_index("year")
        )

    def time_to(self, threshold: float, *, above: bool = False, level: float = 0.95) -> pd.Series:
        """Return how many years pass before the population first reaches a threshold.

        Parameters
        ----------
        threshold : float
            In individuals.
        above : bool, default False
            True for a recovery target, reached from below.
        level : float, default 0.95
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        pandas.Series
            The ``probability`` of reaching it within the forecast, and the ``median``, ``lower``
            and ``upper`` time over all draws. Infinity means later than the forecast, or never.
        """
        tail = (1 - check_probability("level", level)) / 2
        reached = self._reached(threshold, above)
        times = np.where(reached[:, -1], reached.argmax(axis=1), np.inf)
        median, lower, upper = np.quantile(times, [0.5, tail, 1 - tail], method="inverted_cdf")
        return pd.Series(
            {"probability": reached[:, -1].mean(), "median": median, "lower": lower, "upper": upper}
        )

    def _reached(self, threshold: float, above: bool) -> np.ndarray:
        threshold = check_abundance("threshold", threshold)
        paths = np.c_[self.history.values[:, -1], self.draws.values]
        return np.logical_or.accumulate(paths >= threshold if above else paths <= threshold, axis=1)


def check_abundance(what: str, value: Any) -> float:
    """Return a number of individuals, or refuse it."""
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ModelError(f"{what} must be a number of individuals, 0 or more; got {value!r}.")
    return float(value)
