"""Forecasts of a stand by class, and the recovery of its stock after logging."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference.errors import ModelError, check_choice, warn
from popzoo.inference.forecast import Forecast
from popzoo.models.usher.projection import CEILING, Logging, Projection, project, stock_classes
from popzoo.models.usher.rates import COMPETITIONS, Rates, Setting
from popzoo.models.usher.sizes import HECTARES, check_positive

UNCERTAINTIES = ("both", "parameter", "demographic")
_MAX_VALUES = 1.5e8


@dataclass(frozen=True)
class Stand:
    """The trees that a projection starts from."""

    trees: np.ndarray
    size: float  # its area, in plots
    year: int
    notes: tuple[str, ...]


class StandForecast(Forecast):
    """A stand's future, as `UsherFit.forecast` returns it.

    Attributes
    ----------
    draws : xarray.DataArray
        The number of trees, by draw and year.
    trees, basal_area : xarray.DataArray
        By draw, year and ``size_class``. Basal area is in square metres.
    harvest : xarray.Dataset
        The ``trees`` and ``basal_area`` cut, by draw and year of the cut.
    left_region : float
        The share of draws whose rates stopped being probabilities at some step.
    notes : tuple of str
        The assumptions behind it.
    """

    def __init__(
        self,
        run: Projection,
        expected: np.ndarray,
        setting: Setting,
        stand: Stand,
        per: tuple[float, str],
        notes: list[str],
    ) -> None:
        (scale, self._per), self._unit = per, setting.unit
        years = stand.year + np.arange(run.trees.shape[1])
        path = xr.DataArray(
            run.trees / scale,
            dims=("draw", "year", "size_class"),
            coords={"year": years, "size_class": setting.bounds},
        )
        self._path, self._stems = path, xr.DataArray(setting.basal_area, dims="size_class")
        self._expected = {
            "trees": expected.sum(axis=-1) / scale,
            "basal_area": expected @ setting.basal_area / scale,
        }
        self.trees = path.isel(year=slice(1, None))
        cut = {"trees": run.harvest.sum(axis=-1), "basal_area": run.harvest @ setting.basal_area}
        self.harvest = xr.Dataset(
            {k: (("draw", "year"), v / scale) for k, v in cut.items()},
            {"year": stand.year + run.cuts},
        )
        self.left_region = float(run.left_region.mean())
        super().__init__(
            self.trees.sum("size_class", skipna=False), f"Trees {self._per}", notes=notes
        )

    @property
    def basal_area(self) -> xr.DataArray:
        """Square metres by draw, year and class."""
        return self.trees * self._stems

    def summary(
        self, level: float = 0.95, *, of: str = "trees", by_class: bool = False
    ) -> pd.DataFrame:
        """Tabulate ``mean``, ``median``, ``lower`` and ``upper`` by year.

        Parameters
        ----------
        level : float, default 0.95
        of : {"trees", "basal_area"}, default "trees"
        by_class : bool, default False
            Give a row for each year and class, in place of the total.
        """
        values = self._measure(of).isel(year=slice(1, None))
        return Forecast(values if by_class else values.sum("size_class")).summary(level)

    def variance(self, of: str = "trees") -> pd.DataFrame:
        """Split the variance of the total, by year, into ``parameter`` and ``demographic``.

        The first is that of each draw's expected path, and shrinks as more trees are measured. The
        second is that of the stand around this path, and does not. `of` is as in `summary`.
        """
        total = self._measure(of).values.sum(axis=-1)[:, 1:]
        expected = self._expected[of][:, 1:]
        table = pd.DataFrame(
            {"parameter": expected.var(axis=0), "demographic": (total - expected).var(axis=0)},
            index=self.draws.indexes["year"],
        )
        return table.assign(parameter_share=table.parameter / table.sum(axis=1))

    def plot(self, ax: Any = None, *, of: str = "trees", min_diameter: float | None = None) -> Any:
        """Draw the fan chart of `of` (as in `summary`), counting classes from `min_diameter` up."""
        from popzoo.report.figures import plot_fan

        values = self._measure(of).sel(size_class=slice(min_diameter, None))
        if not values.size:
            raise ModelError(f"No class starts at or above min_diameter={min_diameter}. Lower it.")
        label = "Trees" if of == "trees" else "Basal area (m²)"
        label += (
            "" if min_diameter is None else f" of {min_diameter:g} {self._unit} and over,"
        ) + f" {self._per}"
        total = values.sum("size_class")
        return plot_fan(total, None, total.isel(year=[0], draw=0).to_series(), label, False, ax)

    def _measure(self, of: str) -> xr.DataArray:
        check_choice("of", of, COMPETITIONS)
        return self._path if of == "trees" else self._path * self._stems


def forecast_stand(
    sample: Rates,
    centre: Rates,
    setting: Setting,
    years: int,
    rng: np.random.Generator,
    *,
    logging: Logging | None = None,
    uncertainty: str = "both",
    start: Any = None,
    plot: Any = None,
    area: float | None = None,
    per: str = "plot",
) -> StandForecast:
    """Return a forecast. The keywords are those of `UsherFit.forecast`."""
    stand = starting_stand(setting, start, plot, area)
    scale = _scale(per, setting, stand)
    run, notes = _run(sample, centre, setting, stand, years, logging, uncertainty, rng)
    expected = run
    if uncertainty != "parameter":
        rates = sample if uncertainty == "both" else centre
        expected = project(rates, setting, np.rint(stand.trees), stand.size, years, logging)
    return StandForecast(run, expected.trees, setting, stand, scale, notes)


def recovery_draws(
    sample: Rates,
    centre: Rates,
    setting: Setting,
    years: int,
    rng: np.random.Generator,
    logging: Logging,
    *,
    of: str = "trees",
    uncertainty: str = "both",
    start: Any = None,
    plot: Any = None,
    area: float | None = None,
) -> xr.DataArray:
    """Return the stock in each year after one cut, over the stock just before it."""
    check_choice("of", of, COMPETITIONS)
    stand = starting_stand(setting, start, plot, area)
    stock = stock_classes(logging, setting) * replace(setting, competition=of).weights
    if not (stand.trees if uncertainty == "parameter" else np.rint(stand.trees)) @ stock > 0:
        raise ModelError(
            f"The stand has no tree from {logging.min_diameter:g} {setting.unit} up, so there is "
            "no stock to recover. Lower min_diameter."
        )
    run, _ = _run(
        sample, centre, setting, stand, years, replace(logging, rotation=None), uncertainty, rng
    )
    path = run.trees @ stock
    return xr.DataArray(
        path[:, 1:] / path[:, :1], dims=("draw", "year"), coords={"year": np.arange(1, years + 1)}
    )


def starting_stand(setting: Setting, start: Any, plot: Any, area: float | None) -> Stand:
    """Return the user's stand, or the plots at their last censuses."""
    if start is not None and plot is not None:
        raise ModelError("start= and plot= both choose the starting stand. Give one of them.")
    chosen: Any = slice(None)
    if plot is not None and setting.plots is not None:
        wanted = list(plot) if pd.api.types.is_list_like(plot) else [plot]
        if not wanted or (
            absent := [name for name in wanted if name not in setting.plots.tolist()]
        ):
            listed = ", ".join(map(str, setting.plots[:12])) + ", ..." * (len(setting.plots) > 12)
            raise ModelError(
                f"No plot {absent[0] if wanted else plot!r} has trees to forecast. The plots are "
                f"{listed}."
            )
        chosen = np.isin(setting.plots, wanted)
    dates = np.zeros(1) if setting.years is None else setting.years[chosen]
    if start is not None:
        trees, size, notes = _check_start(start, setting), _in_plots(area, setting), []
    elif setting.latest is None or setting.sizes is None:
        raise ModelError(
            "These rates come with no stand. Give start=, the number of trees in each class."
        )
    else:
        trees, size = setting.latest[chosen].sum(axis=0), setting.sizes[chosen].sum()
        n = len(setting.sizes[chosen])
        notes = [
            f"The {n} plots are projected together, as one stand of {trees.sum():,.0f} trees."
        ] * (n > 1)
        if np.ptp(dates) > 0:
            notes.append(
                f"Their last censuses date from {dates.min():g} to {dates.max():g}; all are taken "
                f"as of {dates.max():g}."
            )
        if area is not None:
            wanted_size = _in_plots(area, setting)
            trees, size = trees * wanted_size / size, wanted_size
            notes.append(f"The stand is scaled to {area:g} ha.")
    return Stand(trees, float(size), int(np.floor(dates.max() + 1e-9)), tuple(notes))


def _run(
    sample: Rates,
    centre: Rates,
    setting: Setting,
    stand: Stand,
    years: int,
    logging: Logging | None,
    uncertainty: str,
    rng: np.random.Generator,
) -> tuple[Projection, list[str]]:
    """Project with the chosen sources of uncertainty, and say where the model is stretched."""
    check_choice("uncertainty", uncertainty, UNCERTAINTIES)
    if logging is not None:
        stock_classes(logging, setting)
    if sample.stay.size * years / min(setting.step or 1, 1) > _MAX_VALUES:
        raise ModelError(
            f"{years} years of {len(sample):,} draws by class are too many to hold. Ask for fewer "
            "years."
        )
    rates = centre.take(np.zeros(len(sample), int)) if uncertainty == "demographic" else sample
    trees, chance = (
        (stand.trees, None) if uncertainty == "parameter" else (np.rint(stand.trees), rng)
    )
    run = project(rates, setting, trees, stand.size, years, logging, chance)

    notes, doubts = list(stand.notes), []
    if setting.step is None:
        notes.append(
            "The length of a step is unknown, so a 'year' here is one step. Give step= in years."
        )
    elif setting.step != 1:
        notes.append(f"A step is {setting.step:g} years; the years between steps are interpolated.")
    if run.left_region.any():
        doubts.append(
            f"In {run.left_region.sum():,} of {len(rates):,} draws the stand reaches densities "
            "where the rates are not probabilities. There survival is held at 1 and negative "
            "rates at 0, which may flatter the stand. density='logit' is valid at every density."
        )
    if not run.trees[:, -1].max() < CEILING:
        doubts.append(
            f"Some draws explode past {CEILING:.0e} trees, so means are meaningless: read the "
            "medians."
        )
    if rates.form and setting.observed is not None:
        seen, path = (
            setting.observed @ setting.weights,
            np.median(run.trees @ setting.weights, axis=0) / stand.size,
        )
        if path.min() < seen.min() or path.max() > seen.max():
            notes.append(
                f"The stand passes through {path.min():.4g} to {path.max():.4g} "
                f"{setting.index_label}, beyond the {seen.min():.4g} to {seen.max():.4g} that the "
                "rates were fitted on."
            )
    for doubt in doubts:
        warn(doubt)
    return run, notes + doubts


def _check_start(start: Any, setting: Setting) -> np.ndarray:
    bounds = setting.bounds
    if hasattr(start, "keys") and set(start.keys()) <= set(bounds.tolist()):
        start = [start.get(bound, 0) for bound in bounds.tolist()]
    try:
        trees = np.asarray(start, float)
    except (TypeError, ValueError):
        trees = np.empty(0)
    if trees.shape != bounds.shape or not ((trees >= 0) & (trees < CEILING)).all():
        raise ModelError(
            f"start must give a number of trees, 0 or more, for each of the {len(bounds)} classes "
            f"({', '.join(f'{b:g}' for b in bounds)})."
        )
    return trees


def _in_plots(area: float | None, setting: Setting) -> float:
    if area is None:
        return 1.0
    if setting.hectares is None:
        raise ModelError(
            "The plots' area is unknown. Give area= (in hectares) to pz.transitions or to the "
            "model."
        )
    return check_positive("area", area) / setting.hectares


def _scale(per: str, setting: Setting, stand: Stand) -> tuple[float, str]:
    """Return what the stand's totals are divided by, and the words for it."""
    check_choice("per", per, ["plot", "stand", "ha", "acre"])
    if per == "stand":
        return 1.0, "in the stand"
    if per == "plot":
        return stand.size, "per plot" + (
            "" if setting.hectares is None else f" of {setting.hectares:.3g} ha"
        )
    return stand.size / _in_plots(HECTARES[per], setting), f"per {per}"
