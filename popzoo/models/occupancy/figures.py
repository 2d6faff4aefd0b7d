"""The family's figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from popzoo.inference.errors import ModelError, check_choice
from popzoo.models.occupancy.intervals import logit
from popzoo.models.occupancy.kernel import logistic
from popzoo.report.style import BLUE, GREEN, GREY, INK, VERMILION, axes_or_new, subplots

if TYPE_CHECKING:
    from popzoo.models.occupancy.fit import OccupancyFit
    from popzoo.models.occupancy.predictor import Predictor

_PROBABILITY = (-0.02, 1.02)


def plot_occupancy(fit: OccupancyFit, ax: Any) -> Any:
    """Draw naive occupancy, the two corrected ones, and the detection that explains the gap."""
    ax = subplots(figsize=(6.4, 2.9))[1] if ax is None else ax
    population, sample = fit.occupancy().iloc[0], fit.occupied_sites().iloc[0]
    made = fit.spec._likelihood.data["made"][0] > 0
    detection = fit._over_sites(
        lambda eta: logit(logistic(eta["detection"])[0][:, made].mean(axis=1)), 0.95, 1.0
    )
    rows = {
        "Occupancy, corrected": (population, BLUE),
        "Share of these sites": (sample / sample["sites"], BLUE),
        "Detection on one visit": (detection.iloc[0], GREEN),
    }
    ax.plot(population["naive"], 0, "o", color=INK)
    _annotate(ax, population["naive"], 0)
    for k, (row, colour) in enumerate(rows.values(), start=1):
        ax.hlines(k, row["lower"], row["upper"], color=colour, linewidth=2)
        ax.plot(row["estimate"], k, "o", color=colour)
        _annotate(ax, row["estimate"], k)
    ax.set_yticks(range(4), ["Occupancy, naive", *rows])
    ax.set(xlim=_PROBABILITY, ylim=(3.5, -0.7), xlabel="Probability, with 95% interval")
    return ax.figure


def _annotate(ax: Any, x: float, y: float) -> None:
    ax.annotate(f"{x:.2f}", (x, y), xytext=(0, 6), textcoords="offset points", ha="center")


def plot_seasons(projected: pd.DataFrame, smoothed: pd.DataFrame, ax: Any) -> Any:
    """Draw the population's, these sites' and the naive occupancy by season."""
    ax, seasons = axes_or_new(ax), projected.index
    x = seasons.to_numpy() if seasons.dtype.kind in "iuf" else seasons.astype(str).to_numpy()
    ax.fill_between(x, projected["lower"], projected["upper"], color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(x, projected["estimate"], color=BLUE, label="Projected: the population")
    ax.vlines(x, smoothed["lower"], smoothed["upper"], color=VERMILION)
    ax.plot(x, smoothed["estimate"], "o", color=VERMILION, label="Smoothed: these sites")
    ax.plot(x, projected["naive"], "x", color=INK, label="Naive")
    ax.xaxis.set_major_locator(MaxNLocator(9, integer=True))
    ax.set(xlabel="Season", ylabel="Occupancy, with 95% interval", ylim=_PROBABILITY)
    ax.legend(frameon=False)
    return ax.figure


def plot_abundance(table: pd.DataFrame, ax: Any) -> Any:
    """Draw the sites' abundances in order, over the numbers that the results prove."""
    ax, table = axes_or_new(ax), table.sort_values("estimate")
    x = np.arange(1, len(table) + 1)
    ax.fill_between(
        x, table["lower"], table["upper"], step="mid", color=BLUE, alpha=0.18, linewidth=0
    )
    ax.step(x, table["estimate"], where="mid", color=BLUE, label="Expected, with 95% interval")
    ax.plot(x, table["at_least"], ".", color=INK, markersize=3, label="Known to be there")
    ax.set(xlabel="Site, in order of abundance", ylabel="Individuals at the site")
    ax.legend(frameon=False)
    return ax.figure


def plot_effect(
    fit: OccupancyFit, predictor: Predictor, covariate: str, held: dict[str, Any], ax: Any
) -> Any:
    """Draw one formula's prediction along a covariate, with the others held still."""
    if predictor.formula is None or not predictor.formula.variables:
        raise ModelError(f"{predictor.name} has no covariate. Its estimate is in fit.predict.")
    variables, factors = predictor.formula.variables, predictor.formula.factor_variables
    check_choice(f"The covariate of {predictor.name}", covariate, variables)
    data = predictor.rows.table.iloc[predictor.training]
    for name in held:
        check_choice("A covariate to hold", name, [name for name in data if name != covariate])

    def discrete(name: str) -> bool:
        return name in factors or data[name].dtype.kind not in "iuf" or data[name].nunique() < 3

    others = [name for name in data if name != covariate and name not in predictor.rows.groups]
    held = {
        name: data[name].mode()[0] if discrete(name) or name not in variables else data[name].mean()
        for name in others
    } | held
    values = data[covariate]
    levels = values.drop_duplicates().sort_values().to_numpy()
    x = levels if discrete(covariate) else np.linspace(values.min(), values.max(), 40)
    table = fit.predict(predictor.name, pd.DataFrame({covariate: x}).assign(**held))

    ax = axes_or_new(ax)
    if discrete(covariate):
        x = np.arange(len(levels))
        ax.vlines(x, table["lower"], table["upper"], color=BLUE, linewidth=2)
        ax.plot(x, table["estimate"], "o", color=BLUE)
        ax.set_xticks(x, [_show(level) for level in levels], parse_math=False)
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        ax.fill_between(x, table["lower"], table["upper"], color=BLUE, alpha=0.18, linewidth=0)
        ax.plot(x, table["estimate"], color=BLUE)
        rug = levels[:: 1 + len(levels) // 500]
        ax.plot(rug, np.full(len(rug), 0.015), "|", color=GREY, transform=ax.get_xaxis_transform())
    unit = "probability" if predictor.link == "logit" else "(individuals a site)"
    ax.set_ylabel(f"{predictor.name.capitalize()} {unit}")
    ax.set_xlabel(covariate, parse_math=False)
    ax.set_ylim(_PROBABILITY if predictor.link == "logit" else (0, None))
    at = ", ".join(f"{name} = {_show(value)}" for name, value in held.items())
    title = "With 95% interval" + (f", at {at}" if at else "")
    ax.set_title(title, loc="left", fontsize=10, parse_math=False, wrap=True)
    return ax.figure


def _show(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def plot_replicates(
    ax: Any, observed: xr.DataArray, replicated: xr.DataArray, counts: bool, removal: bool
) -> None:
    """Draw how many sites have each number of detections, in the data and in the simulations."""
    y = np.concatenate([observed.values[None], replicated.values])
    if counts:
        values, label = np.nan_to_num(y).max(axis=-1), "Largest count at the site"
    elif removal:
        values, label = (
            ((y > 0).argmax(axis=-1) + 1) * (y > 0).any(axis=-1),
            "Visit of the first detection (0: none)",
        )
    else:
        values, label = (y > 0).sum(axis=-1), "Visits with a detection"
    values = values[:, ~np.isnan(y[0]).all(axis=-1)]
    last = int(min(values.max(), max(10, 1.5 * values[0].max())))
    width = 1 + last // 30
    bins = np.minimum(values, last).astype(int) // width
    sites = np.array([np.bincount(row, minlength=last // width + 1) for row in bins])
    x = np.arange(sites.shape[1]) * width
    for share, weight, name in ((0.025, 2, "Simulated: 50% and 95%"), (0.25, 7, None)):
        low, high = np.quantile(sites[1:], [share, 1 - share], axis=0)
        ax.vlines(x, low, high, color=BLUE, linewidth=weight, alpha=0.55, label=name)
    ax.plot(x, sites[0], "o", color=INK, label="Observed")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label += f" ({last}: that or more)" if last < values.max() else ""
    ax.set(xlabel=label, ylabel="Sites" if y.ndim == 3 else "Sites, summed over seasons")
    ax.legend(frameon=False)


def plot_bootstrap(simulated: np.ndarray, observed: float, ax: Any) -> Any:
    """Draw the bootstrap's statistics, and the observed one among them."""
    ax = axes_or_new(ax)
    last = max(np.quantile(simulated, 0.995), 1.05 * observed)
    ax.hist(np.minimum(simulated, last), bins=50, color=BLUE, alpha=0.6, label="Simulated")
    ax.axvline(observed, color=VERMILION, linewidth=2, label="Observed")
    ax.set(xlabel="Chi-square (the last bar holds all larger values)", ylabel="Bootstrap samples")
    ax.legend(frameon=False)
    return ax.figure
