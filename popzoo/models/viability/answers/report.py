"""A viability fit in plain words."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from popzoo.inference.forecast import Forecast
from popzoo.models.viability.answers.projection import Scenario
from popzoo.models.viability.record.record import Record
from popzoo.report.story import Figure, Story, Table
from popzoo.report.words import change, direction, effects, rounded, terms, with_interval

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib import figure

_YEARS = 15
_VAGUE = 10  # an interval whose ends differ by this factor locates nothing
_GROWS = ("tends to grow", "tends to shrink", "tends to grow or to shrink")
_MODEL = (
    "The true population changes from year to year by a growth rate and by chance, and each count "
    "measures it with error. The model tells these two kinds of noise apart."
)
_MEANINGS = {
    "growth_rate": "What multiplies the population in a typical year, before any harvest that is "
    "modelled and before crowding or braking. 1 is no change.",
    "braking_effect": "What braking adds to the growth rate.",
    "braked_growth_rate": "The growth rate under braking.",
    "braking_start": "The year in which braking sets in.",
    "braking_abundance": "The population at which braking sets in.",
    "intrinsic_rate": "The log of the yearly growth rate of a very small population.",
    "carrying_capacity": "The population at which growth stops, without harvest.",
    "density_dependence": "The share of the gap to the capacity, in logs, that closes in a year.",
    "theta": "How abruptly growth slows near the capacity.",
    "growth_effect": "What one unit of a covariate adds to the log of the growth rate.",
    "sigma_process": "The standard deviation of log growth between good and bad years.",
    "sigma_shared": "The same, for the part of a good or bad year that all sites share.",
    "sigma_sites": "The standard deviation of the sites' own log growth rates, at first.",
    "site_fading": "The share of a site's own growth rate that fades each year.",
    "trend": "The lasting yearly change in the log of the typical level.",
    "sigma_drift": "The standard deviation of the yearly change in the drift of log growth.",
    "drift_persistence": "The share of a year's drift in growth that lasts into the next.",
    "delayed_dependence": "How strongly crowding lowers later growth: near 1, cycles last.",
    "typical_abundance": "The level to which the population tends to return, in the middle year.",
    "index_scale": "What an index reads for one unit of the first index.",
    "sigma_demographic": "The standard deviation of one individual's contribution to growth.",
    "cv_observation": "The counts' error, as a share of the count.",
    "index_factor": "The abundance for each unit counted.",
    "initial_abundance": "The population in the first year.",
}


def story(
    record: Record,
    summary: pd.DataFrame,
    abundance: pd.DataFrame,
    plot: Callable[..., figure.Figure],
    project: Callable[..., Forecast],
    sites: Callable[[], pd.DataFrame] | None,
) -> Story:
    """Say how the population grows, how large it is, and where it is heading."""
    first, last = abundance.index[[0, -1]]
    unit = record.unit
    size = (
        f"In {last} it stood at {with_interval(abundance.loc[last], unit=f' {unit}')}, against "
        f"{with_interval(abundance.loc[first])} in {first}."
    )
    outlooks: list[str] = []
    results: list[Table | Figure] = [Figure("The estimated population, and the counts.", plot)]
    forecasts = {name: project(_YEARS, **given) for name, given in _scenarios(record).items()}
    first_notes, *other_notes = (forecast.notes for forecast in forecasts.values())
    notes = [note for note in first_notes if all(note in other for other in other_notes)]
    for condition, forecast in forecasts.items():
        end = forecast.summary().rename(columns={"median": "estimate"}).iloc[-1]
        outlooks.append(
            f"{condition}, the median forecast for {end.name} is {with_interval(end, _alive)}."
        )
        outlooks += [note for note in forecast.notes if note not in notes]
        results += [
            Figure(f"{condition}: the next {_YEARS} years.", forecast.plot),
            Table(f"That forecast, in {unit}, with 95% intervals.", forecast.summary),
        ]
    results.append(Table(f"The population by year, in {unit}.", lambda: abundance))
    if sites is not None:
        results.append(
            Table("Each site's growth rate, and its population in the last year.", sites)
        )
    if not {"carrying_capacity", "density_dependence"} & set(summary.index):
        notes.append("The model sets no limit to growth.")
    finding = [
        _growth(record, summary),
        size,
        effects("growth", terms(summary, "growth_effect")),
        " ".join([*outlooks, *dict.fromkeys(notes)]),
    ]
    return Story("Population viability", finding, _MODEL, results, meanings=_MEANINGS)


def _scenarios(record: Record) -> dict[str, Scenario]:
    if not np.nansum(record.series.harvest[-5:]):
        return {"If conditions stay as they were": {}}
    return {"If the recent harvest goes on": {}, "With no further harvest": {"harvest": 0}}


def _alive(abundance: float) -> str:
    return rounded(abundance) if abundance else "extinction"


def _growth(record: Record, summary: pd.DataFrame) -> str:
    harvested = record.options.harvest is not None
    whole = "the total" if record.form.fading else "a typical site"
    whole = whole if record.form.parts == "site" else "the population"
    if "trend" in summary.index:
        rate = np.exp(summary.loc["trend"])
        return (
            "This model lets growth drift from year to year, around a typical level that may have "
            f"a lasting trend. {change('that level', rate, ' a year', _GROWS)}"
        )
    if "typical_abundance" in summary.index:
        level = rounded(summary.loc["typical_abundance", "estimate"])
        return (
            "This model lets growth drift from year to year, and assumes that the population tends "
            f"to return to its typical level, near {level}."
        )
    if "carrying_capacity" in summary.index:
        capacity = summary.loc["carrying_capacity"]
        assumed = "This model assumes that crowding slows growth" + " (harvest aside)" * harvested
        if capacity["upper"] < _VAGUE * capacity["lower"]:
            return f"{assumed}. If so, the population levels off near {with_interval(capacity)}."
        return (
            f"{assumed}, but the data do not show where the population levels off: the estimate "
            f"is {with_interval(capacity)}."
        )
    if "density_dependence" in summary.index:
        closed = with_interval(summary.loc["density_dependence"], lambda share: f"{share:.0%}")
        return (
            "This model assumes that each site levels off at a capacity of its own. Of the gap to "
            f"it, in logs, each year closes {closed}."
        )
    if "braking_effect" not in summary.index:
        aside = "harvest" if harvested else record.options.releases and "releases"
        subject = f"{whole}, before {aside}," if aside else whole
        return change(subject, summary.loc["growth_rate"], " a year", _GROWS)
    side, before = direction(summary.loc["braking_effect"]), " and before harvest" * harvested
    sentences = [
        change(f"{whole}, {kind} braking{before},", summary.loc[name], " a year", _GROWS)
        for kind, name in (("without", "growth_rate"), ("under", "braked_growth_rate"))
    ]
    sentences.append(
        f"Growth is {'faster' if side > 0 else 'slower'} in the braked years."
        if side
        else "The data do not show that the two rates differ."
    )
    if "braking_start" in summary.index:
        when = with_interval(summary.loc["braking_start"], lambda year: f"{year:.0f}")
        sentences.append(f"Any braking set in around {when}.")
    if "braking_abundance" in summary.index:
        level = with_interval(summary.loc["braking_abundance"])
        sentences.append(f"Any braking sets in at a population near {level}.")
    return " ".join(sentences)
