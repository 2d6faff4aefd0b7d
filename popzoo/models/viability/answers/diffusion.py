"""The classical diffusion approximation (Dennis, Munholland and Scott 1991)."""

from os import PathLike

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from popzoo.data import as_table, columns
from popzoo.inference.errors import ModelError, check_probability
from popzoo.inference.results.fit import horizon
from popzoo.models.viability.record.options import Options
from popzoo.models.viability.record.reading import read_series


class Diffusion:
    """Log abundance as Brownian motion with drift, fitted by regression. See `diffusion`.

    Attributes
    ----------
    mu : float
        The mean change in log abundance, per year.
    sigma2 : float
        Its variance, per year.
    """

    def __init__(self, counts: pd.Series) -> None:
        self._counts = counts
        gaps, changes = np.diff(counts.index), np.diff(np.log(counts.to_numpy()))
        self.mu = float(changes.sum() / gaps.sum())
        self.sigma2 = float(np.sum((changes - self.mu * gaps) ** 2 / gaps) / (gaps.size - 1))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate ``mu`` and ``sigma2`` with their exact intervals.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' probability.
        """
        tail = (1 - check_probability("level", level)) / 2
        df = len(self._counts) - 2
        sd = np.sqrt(self.sigma2 / np.ptp(self._counts.index))
        half = special.stdtrit(df, 1 - tail) * sd
        limits = df * self.sigma2 / special.chdtri(df, [tail, 1 - tail])
        rows = {
            "mu": [self.mu, sd, self.mu - half, self.mu + half],
            "sigma2": [self.sigma2, self.sigma2 * np.sqrt(2 / df), *limits],
        }
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["estimate", "sd", "lower", "upper"]
        ).rename_axis("parameter")

    def extinction_probability(
        self, threshold: float, years: ArrayLike, start: float | None = None
    ) -> np.ndarray:
        """Return the probability of having fallen to a threshold within some years.

        Parameters
        ----------
        threshold : float
            In the counts' unit, above zero.
        years : float or array
            Years after the last count.
        start : float, optional
            The population to start from; by default the last count.
        """
        start = self._counts.iloc[-1] if start is None else start
        t = np.asarray(years, float)
        if not (threshold > 0 and start > 0 and np.all(t > 0)):
            raise ModelError(
                "The diffusion estimate needs a threshold, a start and years that are all above "
                "zero."
            )
        distance = np.log(start / threshold)
        if distance <= 0 or self.sigma2 == 0:
            return ((distance <= 0) | (distance + self.mu * t <= 0)).astype(float)
        sd = np.sqrt(self.sigma2 * t)
        reflected = -2 * self.mu * distance / self.sigma2 + special.log_ndtr(
            (self.mu * t - distance) / sd
        )
        return special.ndtr((-distance - self.mu * t) / sd) + np.exp(reflected)

    def extinction_curve(
        self,
        threshold: float,
        years: int | None = None,
        start: float | None = None,
        *,
        until: int | None = None,
    ) -> pd.DataFrame:
        """Tabulate `extinction_probability`, for `years` years (default 50) or `until` a year."""
        ahead = np.arange(1, horizon(years, until, self._counts.index[-1], default=50) + 1)
        index = pd.Index(self._counts.index[-1] + ahead, name="year")
        return pd.DataFrame(
            {"probability": self.extinction_probability(threshold, ahead, start)}, index=index
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=lambda x: f"{x:.4g}")
        return f"Diffusion approximation from {len(self._counts)} counts\n{table}"


def diffusion(
    data: pd.DataFrame | str | PathLike[str], *, year: str = "year", count: str = "count"
) -> Diffusion:
    """Estimate the mean and variance of log growth in the classical way.

    It takes the counts as exact and the growth as net of any harvest, so where counts have
    errors it overstates the variance and the risk.

    Parameters
    ----------
    data : pandas.DataFrame or path
        One row a year. Gaps are allowed; zeros are not.
    year, count : str, default "year" and "count"
        The columns of years and of counts.
    """
    table = as_table(data)
    series = read_series(table, Options(year, count, observation="censored"))[0]
    zeros = series.count == 0
    if zeros.any():
        columns.refuse(
            table,
            table.columns[series.column[zeros][0]],
            np.arange(len(table)) == series.row[zeros][0],
            "The diffusion estimate takes logs; pz.PVA accepts zeros.",
        )
    return Diffusion(series.observed)
