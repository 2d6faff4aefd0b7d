"""The spatial model's figures."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from popzoo.core.space.outline import Outline, lines
from popzoo.inference.errors import ModelError, check_choice
from popzoo.inference.summary import from_draws, wants_medians
from popzoo.models.spatial.answers import regions
from popzoo.models.spatial.answers.hindcast import figure_name
from popzoo.models.spatial.answers.regions import Region
from popzoo.models.spatial.answers.residuals import by_place
from popzoo.models.spatial.answers.surface import MapOptions, Surface
from popzoo.models.spatial.record.record import Record
from popzoo.report.figures import finish_years, plot_band, plot_points
from popzoo.report.style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    SEQUENTIAL,
    axes_or_new,
    figure_of,
    keep_text,
    subplots,
)

_MAIN = ("abundance", "capacity", "realised_trend", "trend", "realised_decline", "decline")


def plot_index(
    surface: Surface, index: np.ndarray, ax: Axes | None, relative_to: int | None = None
) -> Figure:
    """Draw an index's table, with its trend as the title."""
    draws = surface.by_year(index, relative_to)
    medians = wants_medians(draws.to_numpy())
    tables = [from_draws(draws.to_numpy(), level, medians) for level in (0.95, 0.5)]
    ax, years = axes_or_new(ax), draws.columns
    for table, alpha in zip(tables, (0.18, 0.3), strict=True):
        ax.fill_between(years, table["lower"], table["upper"], color=BLUE, alpha=alpha, linewidth=0)
    ax.plot(
        years,
        tables[0]["estimate"],
        "-" if surface.known.all() else "o-",
        color=BLUE,
        label="Index",
    )
    trend = surface.realised_trend(index)
    low, high = np.quantile(trend, [0.025, 0.975])
    what = "Realised trend of the odds" if surface.presence else "Realised trend"
    ax.set_title(f"{what}: {trend.mean():+.1f}% a year ({low:+.1f} to {high:+.1f})", loc="left")
    label = surface.label + (f", relative to {relative_to}" if relative_to is not None else "")
    finish_years(ax, label, log_scale=not surface.presence, centre="Median" if medians else "Mean")
    return figure_of(ax)


def plot_yearly_means(
    record: Record, observed: np.ndarray, replicated: np.ndarray, ax: Axes
) -> None:
    """Draw the yearly mean response, simulated and real."""
    survey = record.survey
    time, real = survey.yearly_means(observed[None])
    plot_band(ax, record.years[time], survey.yearly_means(replicated)[1], label="Simulated")
    plot_points(ax, pd.Series(real[0], record.years[time]))
    presence = survey.observations.presence
    finish_years(ax, figure_name(survey), not presence)


def plot_outlined(
    record: Record,
    maps: Callable[..., xr.Dataset],
    quantity: str | None,
    ax: Axes | None,
    outline: Region,
    options: MapOptions,
) -> Figure:
    """Make maps with some options, and draw them under their region's edge and any other lines."""
    record.require_grid()
    borders = [] if outline is None else lines(outline, record.projection, record.options.crs)
    if options.get("region") is not None:
        options = options | {"region": regions.read(record, options["region"])}
        borders += options["region"].rings if isinstance(options["region"], Outline) else []
    return plot_maps(record, maps(**options), quantity, ax, borders)


def plot_maps(
    record: Record,
    maps: xr.Dataset,
    quantity: str | None,
    ax: Axes | None,
    borders: Sequence[np.ndarray] = (),
) -> Figure:
    """Draw one layer, or the six main ones."""
    if "year" in maps.dims:
        raise ModelError("A figure shows one year. Give year= a single year.")
    span = np.array([np.ptp(_edges(maps[axis].values, record.survey.points)) for axis in "xy"])
    if quantity is not None:
        check_choice("quantity", quantity, map(str, maps))
        ax = _new_map(span, 1)[0, 0] if ax is None else ax
        _plot_layer(record, maps, quantity, ax, borders)
        return figure_of(ax)
    main = [name for name in _MAIN if name in maps]
    if ax is not None:
        raise ModelError(f"One ax holds one map. Name the quantity: {', '.join(main)}.")
    axes = _new_map(span, 3 if len(main) > 3 else 2)
    for spare in axes.flat[len(main) :]:
        spare.set_visible(False)
    for name, panel in zip(main, axes.flat, strict=False):
        _plot_layer(record, maps, name, panel, borders)
        panel.label_outer()
    return keep_text(figure_of(axes[0, 0]))


def plot_residuals(record: Record, residuals: np.ndarray, ax: Axes | None) -> Figure:
    """Draw each place, coloured by its standardised mean residual."""
    record.require_grid()
    ax = _new_map(np.ptp(record.survey.points, axis=0), 1)[0, 0] if ax is None else ax
    places, pooled = record.places.points, by_place(record.places.place, residuals)
    size = np.clip(15_000 / len(places), 0.5, 40)
    edge = GREY if size > 8 else "none"
    x, y = places.T
    dots = ax.scatter(x, y, size, pooled, cmap=DIVERGING, vmin=-3, vmax=3, ec=edge, lw=0.3)
    _finish(record, ax, dots, "Standardised mean residual", extend="both")
    return figure_of(ax)


def _plot_layer(
    record: Record, maps: xr.Dataset, name: str, ax: Axes, borders: Sequence[np.ndarray]
) -> None:
    layer, (kind, _, end) = maps[name], name.removeprefix("realised_").partition("_")
    # Abundance and capacity share a scale, so that they can be compared by eye.
    scale = maps[[n for n in _MAIN[:2] if n in maps]].to_dataarray() if name in _MAIN[:2] else layer
    low, high = (float(scale.min()), float(scale.max())) if scale.count() else (0, 1)
    colours, norm, extend = SEQUENTIAL, colors.Normalize(0, high), None
    if kind == "trend":
        colours, norm = DIVERGING, colors.CenteredNorm(0, max(-low, high))
    elif kind == "decline":
        colours, norm = f"{DIVERGING}_r", colors.Normalize(0, 1)
    elif not record.survey.observations.presence and high > 20 * low > 0:
        # A covariate can take abundance to nearly nothing, which must not use up the colours.
        norm = colors.LogNorm(max(low, high / 1000), high)
        extend = "min" if low < high / 1000 else None
    x, y = (_edges(layer[axis].values, record.survey.points) for axis in "xy")
    cells = ax.pcolormesh(x, y, layer.values, cmap=colours, norm=norm, rasterized=True)
    if borders:
        ax.add_collection(LineCollection(borders, colors=INK, linewidths=0.6), autolim=False)
        cells.sticky_edges.x.clear()  # or the frame would hide an outline that touches it
        cells.sticky_edges.y.clear()
        ax.margins(0.02)
    title = layer.attrs["long_name"] + (f", {int(maps['year'])}" if kind in _MAIN[:2] else "")
    title += f"\n{end} end of the {maps.attrs['level']:.0%} interval" if end else ""
    if not layer.count():
        ax.text(0.5, 0.5, "Not identified", ha="center", va="center", transform=ax.transAxes)
    ax.set_facecolor("#D9D9D9")  # masked, and distinct from a diverging scale's white
    _finish(record, ax, cells, title, extend, ticker.StrMethodFormatter("{x:g}"))


def _edges(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    width = centres[1] - centres[0] if len(centres) > 1 else np.ptp(points, axis=0).max() / 30
    return np.r_[centres - width / 2, centres[-1] + width / 2]


def _new_map(span: np.ndarray, rows: int) -> np.ndarray:
    width, height = span
    shape = np.clip(height / max(width, 1e-9 * height), 0.3, 1.3)
    size = (6.4, 0.5 + 0.4 * rows + (4.9 if rows == 1 else 2.2 * rows) * shape)
    return subplots(rows, min(rows, 2), figsize=size, sharex=True, sharey=True, squeeze=False)[1]


def _finish(
    record: Record,
    ax: Axes,
    drawn: ScalarMappable,
    title: str,
    extend: str | None = None,
    labels: ticker.Formatter | None = None,
) -> None:
    names = (
        ("East (km)", "North (km)") if record.projection else (record.options.x, record.options.y)
    )
    ax.set(aspect="equal", xlabel=names[0], ylabel=names[1])
    ax.set_title(title, loc="left", fontsize=9.5)
    ax.locator_params(nbins=4)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)), extend=extend, format=labels)
