"""The spatial model's figures."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colors, ticker

from popzoo.inference.errors import ModelError, check_choice
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.residuals import by_place
from popzoo.models.spatial.simulation import yearly_means
from popzoo.models.spatial.surface import Surface
from popzoo.report.figures import finish_years, plot_band, plot_points
from popzoo.report.style import DIVERGING, GREY, SEQUENTIAL, axes_or_new, subplots

_MAIN = ("abundance", "capacity", "realised_trend", "trend", "realised_decline", "decline")


def plot_index(surface: Surface, index: np.ndarray, region: Any, ax: Any) -> Any:
    """Draw an index by year, with its trend as the title."""
    ax = axes_or_new(ax)
    plot_band(ax, surface.years, index, label="Regional mean")
    trend = surface.realised_trend(index)
    low, high = np.quantile(trend, [0.025, 0.975])
    what = "Realised trend of the odds" if surface.presence else "Realised trend"
    ax.set_title(f"{what}: {trend.mean():+.1f}% a year ({low:+.1f} to {high:+.1f})", loc="left")
    finish_years(ax, surface.index_label(region), log_scale=not surface.presence)
    return ax.figure


def plot_yearly_means(records: Records, replicated: np.ndarray, ax: Any) -> None:
    """Draw the yearly mean response, simulated and real."""
    survey = records.survey
    time, real = yearly_means(survey, survey.observations.response[None])
    plot_band(ax, records.years[time], yearly_means(survey, replicated)[1], label="Simulated")
    plot_points(ax, pd.Series(real[0], records.years[time]))
    presence = survey.observations.family == "bernoulli"
    finish_years(ax, "Share of plots with a presence" if presence else "Mean count", not presence)


def plot_maps(records: Records, maps: xr.Dataset, quantity: str | None, ax: Any) -> Any:
    """Draw one layer, or the six main ones."""
    if "year" in maps.dims:
        raise ModelError("A figure shows one year. Give year= a single year.")
    if quantity is not None:
        check_choice("quantity", quantity, map(str, maps))
        ax = _new_map(records, 1) if ax is None else ax
        _plot_layer(records, maps, quantity, ax)
        return ax.figure
    if ax is not None:
        raise ModelError(f"One ax holds one map. Name the quantity: {', '.join(_MAIN)}.")
    axes = _new_map(records, 3)
    for name, panel in zip(_MAIN, axes.flat, strict=True):
        _plot_layer(records, maps, name, panel)
        panel.label_outer()
    return axes[0, 0].figure


def plot_residuals(records: Records, residuals: np.ndarray, ax: Any) -> Any:
    """Draw each place, coloured by its standardised mean residual."""
    ax = _new_map(records, 1) if ax is None else ax
    places, pooled, _ = by_place(records.survey.points, residuals)
    size = np.clip(15_000 / len(places), 0.5, 40)
    edge = GREY if size > 8 else "none"
    dots = ax.scatter(*places.T, size, pooled, cmap=DIVERGING, vmin=-3, vmax=3, ec=edge, lw=0.3)
    _finish(records, ax, dots, "Standardised mean residual", extend="both")
    return ax.figure


def _plot_layer(records: Records, maps: xr.Dataset, name: str, ax: Any) -> None:
    layer, (kind, _, end) = maps[name], name.removeprefix("realised_").partition("_")
    # Abundance and capacity share a scale, so that they can be compared by eye.
    scale = maps[["abundance", "capacity"]].to_dataarray() if name in _MAIN[:2] else layer
    low, high = (float(scale.min()), float(scale.max())) if scale.count() else (0, 1)
    colours, norm = SEQUENTIAL, colors.Normalize(0, high)
    if kind == "trend":
        colours, norm = DIVERGING, colors.CenteredNorm(0, max(-low, high))
    elif kind == "decline":
        colours, norm = f"{DIVERGING}_r", colors.Normalize(0, 1)
    elif records.survey.observations.family != "bernoulli" and high > 20 * low > 0:
        norm = colors.LogNorm(low, high)
    x, y = (_edges(layer[axis].values, records.survey.points) for axis in "xy")
    cells = ax.pcolormesh(x, y, layer.values, cmap=colours, norm=norm, rasterized=True)
    title = layer.attrs["long_name"] + (f", {int(maps['year'])}" if kind in _MAIN[:2] else "")
    title += f"\n{end} end of the {maps.attrs['level']:.0%} interval" if end else ""
    if not layer.count():
        ax.text(0.5, 0.5, "Not identified", ha="center", va="center", transform=ax.transAxes)
    ax.set_facecolor("#D9D9D9")  # masked, and distinct from a diverging scale's white
    _finish(records, ax, cells, title, format=ticker.StrMethodFormatter("{x:g}"))


def _edges(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    width = centres[1] - centres[0] if len(centres) > 1 else np.ptp(points, axis=0).max() / 30
    return np.r_[centres - width / 2, centres[-1] + width / 2]


def _new_map(records: Records, rows: int) -> Any:
    width, height = np.ptp(records.survey.points, axis=0)
    shape = np.clip(height / max(width, 1e-9 * height), 0.3, 1.3)
    size = (6.4, 0.5 + 0.4 * rows + (4.9 if rows == 1 else 2.2 * rows) * shape)
    return subplots(rows, min(rows, 2), figsize=size, sharex=True, sharey=True)[1]


def _finish(records: Records, ax: Any, drawn: Any, title: str, **bar: Any) -> None:
    names = ("East (km)", "North (km)") if records.projection else map(records.options.get, "xy")
    ax.set(aspect="equal", **dict(zip(("xlabel", "ylabel"), names, strict=True)))
    ax.set_title(title, loc="left", fontsize=9.5)
    ax.locator_params(nbins=4)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), **bar)
