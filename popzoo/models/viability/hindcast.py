"""Forecast the past, and score the result against "same as last year"."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from popzoo.inference.forecast import show_number
from popzoo.inference.future import log_mean_exp, refit_on_past
from popzoo.models.viability.paths import advance
from popzoo.models.viability.pointwise import given_last_year
from popzoo.models.viability.simulation import observe

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit
    from popzoo.models.viability.fit import PVAFit
    from popzoo.models.viability.spec import PVA

_NAIVE = "same as last year"


class Hindcast:
    """Forecasts of counts that are now known.

    Attributes
    ----------
    table : pandas.DataFrame
        By forecaster and year: the ``count``, the forecast's ``median``, ``lower`` and ``upper``
        (95%), its scores, and whether the refit was ``ok``.
    """

    def __init__(self, table: pd.DataFrame, horizon: int) -> None:
        self.table, self._horizon = table, horizon

    def summary(self) -> pd.DataFrame:
        """Score the model and the naive forecast.

        Returns
        -------
        pandas.DataFrame
            By forecaster: the ``coverage`` of the 95% and ``coverage_50`` of the 50% intervals,
            the mean ``log_score`` (higher is better), and the mean ``crps`` and
            ``absolute_error`` in the count's unit (lower is better).
        """
        scores = ["coverage", "coverage_50", "log_score", "crps", "absolute_error"]
        return self.table[scores].astype(float).groupby("forecaster", sort=False).mean()

    def plot(self, ax: Any = None) -> Any:
        """Draw the forecasts beside the counts, on `ax` if given, and return the figure."""
        from matplotlib.ticker import MaxNLocator

        from popzoo.report.figures import plot_points
        from popzoo.report.style import BLUE, ORANGE, axes_or_new

        ax = axes_or_new(ax)
        for name, colour, shift in (("model", BLUE, -0.18), (_NAIVE, ORANGE, 0.18)):
            rows = self.table.loc[name]
            ax.vlines(rows.index + shift, rows["lower"], rows["upper"], color=colour, linewidth=2)
            ax.plot(
                rows.index + shift,
                rows["median"],
                "_",
                color=colour,
                markersize=9,
                markeredgewidth=2,
                label=name.capitalize(),
            )
        plot_points(ax, rows["count"])
        ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        ax.set(xlabel="Year", ylabel="Count")
        ax.set_title(f"{self._horizon}-year forecasts: median and 95% interval", loc="left", pad=22)
        ax.legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 0.97), frameon=False, fontsize=9)
        return ax.figure

    def __repr__(self) -> str:
        head = f"Hindcast of {len(self.table) // 2} counts, {self._horizon} year(s) ahead"
        return f"{head}\n{self.summary().to_string(float_format=show_number)}"


def hindcast(fit: PVAFit, years: int, horizon: int, seed: int | None) -> Hindcast:
    """Refit before each of the last counts, and score both forecasts of it."""
    spec, counts = fit.spec, fit.spec._series.observed
    discrete = spec._form.observation != "lognormal"
    model, naive = {}, {}
    for year, past, rng in refit_on_past(fit, years, horizon, seed):
        draws, densities = predict_count(spec, past, year, rng)
        model[year] = _score(counts[year], draws, log_mean_exp(densities)) | {
            "ok": past.diagnose().ok
        }
        naive[year] = _score(
            counts[year], *_random_walk(counts.loc[: year - horizon], year, counts[year], discrete)
        ) | {"ok": True}
    tables = {
        name: pd.DataFrame.from_dict(rows, orient="index")
        for name, rows in (("model", model), (_NAIVE, naive))
    }
    return Hindcast(pd.concat(tables, names=["forecaster", "year"]), horizon)


def predict_count(
    spec: PVA, past: Fit, year: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each draw of an earlier fit, a simulated count and the real one's log-density."""
    p = {name: past.draws[name].values for name in spec.priors}
    first, end = past.draws.sizes["year"] - 1, year - spec._series.year[0]
    log_n = np.log(past.draws["abundance"].values[:, -1])
    for t in range(first, end):
        before, now = log_n, spec._conditions(p, t)
        log_n = advance(spec._form, p, before, now, rng.standard_normal(log_n.size))
    return observe(spec, p, log_n[:, None], np.array([end]), rng)[:, 0], given_last_year(
        spec, p, before, now, end
    )


def crps(value: float, draws: np.ndarray) -> float:
    """Return the continuous ranked probability score of a forecast given as draws."""
    ordered, n = np.sort(draws), draws.size
    return float(np.abs(ordered - value).mean() - (2 * np.arange(n) + 1 - n) @ ordered / n**2)


def _random_walk(
    past: pd.Series, year: int, value: float, discrete: bool
) -> tuple[np.ndarray, float]:
    """Forecast the last count with past changes' spread: return quantiles and a log score."""
    shift = 0.5 if discrete else 0.0
    logs = np.log(past.to_numpy() + shift)
    variance = np.mean(np.diff(logs) ** 2 / np.diff(past.index)) * (year - past.index[-1])
    forecast = stats.lognorm(max(np.sqrt(variance), 1e-6), scale=np.exp(logs[-1]))
    quantiles = forecast.ppf((np.arange(4000) + 0.5) / 4000)
    if not discrete:
        return quantiles, float(forecast.logpdf(value))
    # Whichever tail the count is in, so that a bad miss keeps a finite score.
    tail = forecast.logsf if value > past.iloc[-1] else forecast.logcdf
    near, far = sorted([tail(value), tail(value + 1)], reverse=True)
    return np.floor(quantiles), float(special.logsumexp([near, far], b=[1, -1]))


def _score(value: float, draws: np.ndarray, log_score: float) -> dict[str, Any]:
    lower, low, median, high, upper = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975])
    return {
        "count": value,
        "median": median,
        "lower": lower,
        "upper": upper,
        "coverage": bool(lower <= value <= upper),
        "coverage_50": bool(low <= value <= high),
        "log_score": log_score,
        "crps": crps(value, draws),
        "absolute_error": abs(median - value),
    }
