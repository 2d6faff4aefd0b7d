"""The model's own doubts: a grid that does not suit the range, and parts that the data lack."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from popzoo.core.space.layout import maker, noun
from popzoo.inference.estimates import Estimates
from popzoo.inference.findings import Finding
from popzoo.inference.seeds import generator
from popzoo.models.spatial.answers import misfit
from popzoo.models.spatial.record.record import Record
from popzoo.models.spatial.record.resolution import is_too_coarse
from popzoo.models.spatial.terms.dynamics import LINEAR

_FEWEST_STEPS, _FEWEST_IN_SCHEME = 5, 2
_COLLAPSED = 1e-5
_NEARLY_POISSON = 1.1  # a Tweedie power
_DOUBLING = np.log(2)  # a year, which no lasting trend reaches
_SIMPLER = {
    "sigma_trend": ("the trend is the same everywhere", 'trend="constant"'),
    "sigma_u": (
        "there is no yearly noise",
        "one without process noise, which this fit now is",
    ),
    "sigma_k": (
        "capacity is the same everywhere",
        "one with a single capacity, which this fit now is",
    ),
    "sigma_site": ("sites have no level of their own", "nugget=False"),
    "sigma_site_trend": ("sites have no slope of their own", 'nugget="level"'),
    "sigma_year": ("no year is good or bad everywhere", "year_effect=None"),
    "theta1": (
        "the variance has no linear excess",
        "the usual negative binomial, with theta2 alone",
    ),
    "theta2": (
        "the variance has no quadratic excess",
        "one whose variance is proportional to the mean",
    ),
}


def examine(record: Record, fit: Estimates, fixed: Collection[str]) -> list[Finding]:
    """Return the findings on any fit. The `fixed` parameters were not estimated."""
    draws = fit.draws if fit.has_posterior else fit.point
    survey = record.survey
    typical = survey.held | {name: float(draws[name].median()) for name in survey.scalars}
    found = _no_signal(record) or misfit.examine(record, draws, generator(fit.seed, "misfit"))
    if fit.method == "mle":
        estimated = {name: typical[name] for name in survey.scalars if name not in fixed}
        found += _collapsed(estimated, record.options.gompertz) + _unidentified(fit.summary())
    if record.options.family == "tweedie" and typical["power"] < _NEARLY_POISSON:
        found += _counts_in_disguise(survey.observations.response)
    fields = ("sigma_u", "sigma_k", *(["sigma_trend"] * (record.options.trend == "field")))
    if max(typical[name] for name in fields) > _COLLAPSED:
        found += _grid(record, typical)
    return found


def _grid(record: Record, typical: dict[str, float]) -> list[Finding]:
    reach = np.sqrt(8) / typical["kappa"]
    points, step, kind = record.survey.points, record.survey.step, noun(record.grid)
    buffer = max(float(record.survey.elements.clearance(record.places.points).min()), 0)
    extent = np.ptp(points, axis=0).max()
    unit = " km" if record.projection else ""
    axes = {"x": record.options.x, "y": record.options.y}
    columns = "".join(f", {axis}={name!r}" for axis, name in axes.items() if name != axis)
    around = f"grid={maker(record.grid)}(data{columns}{', lonlat=True' if unit else ''}"
    found = []
    if (
        reach < _FEWEST_STEPS * step
        if record.options.gompertz
        else is_too_coarse(record.survey, typical, _FEWEST_IN_SCHEME)
    ):
        revisited = len(record.places.names) < len(points) / 2
        nugget = ", or add nugget=True" if revisited and not record.survey.sites else ""
        found.append(
            Finding(
                "grid_step",
                f"The fitted range ({_round(reach)}{unit}) spans only {reach / step:.1f} {kind} "
                f"steps, so the {kind} smooths away real structure"
                + (", and kappa is not identified apart from the sds." if reach < step else "."),
                f"Refit with {around}, step={_round(max(reach / 8, step / 3), 2)}){nugget}.",
            )
        )
    if reach > 10 * extent:
        found.append(
            Finding(
                "range",
                f"The fitted range ({_round(reach)}{unit}) is {reach / extent:.0f} times the "
                "data's extent, so the data do not tell it apart from the standard deviations.",
                "Read the maps and the realised trend, not these parameters.",
            )
        )
    elif buffer < (0.7 if record.options.gompertz else 0.25) * reach:
        found.append(
            Finding(
                "grid_buffer",
                f"The {kind}'s buffer ({_round(buffer)}{unit}) is shorter than the fitted range "
                f"({_round(reach)}{unit}), so its edge inflates the variance of places near it.",
                f"Refit with {around}, step={_round(step, 2)}, buffer={_round(1.5 * reach, 2)}).",
            )
        )
    return found


def _collapsed(values: dict[str, float], gompertz: bool) -> list[Finding]:
    gone = [name for name in _SIMPLER if values.get(name, 1) < _COLLAPSED]
    simpler = dict(_SIMPLER)
    if not gompertz:
        simpler["sigma_trend"] = simpler["sigma_trend"][0], 'fixed={"sigma_trend": 0}'
        simpler["sigma_u"] = "all places share their good and bad years", 'fixed={"sigma_u": 0}'
        simpler["sigma_k"] = "neighbouring places are no more alike", 'fixed={"sigma_k": 0}'
    if "site_tilt" in values:
        simpler["sigma_site_trend"] = (
            "a site's level tells its slope",
            'fixed={"sigma_site_trend": 0}',
        )
    if "theta1" not in values:
        plain = "zip" if "zero_share" in values else "poisson"
        simpler["theta2"] = "the counts are not overdispersed", f'family="{plain}"'
    for pair, meaning in (
        (("theta1", "theta2"), ("the counts are not overdispersed", 'family="poisson"')),
        (
            ("sigma_site", "sigma_site_trend"),
            ("sites have no effects of their own", "nugget=False"),
        ),
    ):
        if set(pair) <= set(gone):
            gone = [name for name in gone if name not in pair] + [" and ".join(pair)]
            simpler[gone[-1]] = meaning
    return [
        Finding(
            "collapsed",
            f"{name} collapsed to zero: as far as these data can tell, {simpler[name][0]}.",
            f"The simpler model is {simpler[name][1]}; method='laplace' keeps the doubt.",
        )
        for name in gone
    ]


def _unidentified(table: pd.DataFrame) -> list[Finding]:
    """Find the ridge along which the data show where the population began, but not its capacity."""
    estimate, sd = table["estimate"], table["sd"]
    lost = not (sd.get("mean_trend", 0) < 0.5 and abs(estimate.get("mean_trend", 0)) < _DOUBLING)
    if not lost and sd.get("phi", 0) < 3:
        return []
    shown = {name: f"{name} ({value:.3g})" for name, value in estimate.items()}
    remedy = "Use method='laplace' or 'nuts', whose priors hold them."
    if not {*LINEAR, "rho"} <= set(shown):
        message = f"The data do not identify {shown.get('mean_trend' if lost else 'phi')}."
        return [Finding("not_identified", message, remedy, failure=lost)]
    return [
        Finding(
            "not_identified",
            f"{shown['mean_log_k']}, {shown['phi']} and {shown['mean_trend']} are not identified, "
            f"and trade off with {shown['rho']}: the data show where the population began, but not "
            "the capacity that it is heading for.",
            remedy if lost else f"Read the realised trend and not these. {remedy}",
            failure=lost,
        )
    ]


def _counts_in_disguise(response: np.ndarray) -> list[Finding]:
    step = np.diff(np.unique(np.r_[0, response].round(12))).min(initial=np.inf)
    if not (np.isfinite(step) and np.allclose(response / step, np.round(response / step), 0, 1e-3)):
        return []
    message = (
        f"The power is near 1 and every response is a multiple of {_round(step)}, so these look "
        "like counts, whose steps a Tweedie distribution mistakes for its own."
    )
    return [Finding("counts", message, 'Give the counts to family="negbin", with any effort=.')]


def _no_signal(record: Record) -> list[Finding]:
    rows = record.survey.observations
    if rows.response.any() and not (rows.presence and (rows.response == rows.trials).all()):
        return []
    what = f"{rows.response[0]:.0f}" if np.ptp(rows.response) == 0 else "its number of trials"
    message = f"Every response is {what}, so the data say nothing about a trend."
    return [Finding("no_signal", message, "Check the response column.", failure=True)]


def _round(value: float, figures: int = 3) -> str:
    return f"{float(f'{value:.{figures}g}'):.10g}"
