"""A viability fit in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from popzoo.report.story import Figure, Story, Table
from popzoo.report.words import change, direction, effects, rounded, terms, with_interval

if TYPE_CHECKING:
    import pandas as pd

    from popzoo.models.viability.fit import PVAFit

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
    "sigma_demographic": "The standard deviation of one individual's contribution to growth.",
    "cv_observation": "The counts' error, as a share of the count.",
    "index_factor": "Individuals for each unit counted.",
    "initial_abundance": "The population in the first year.",
}


def story(fit: PVAFit) -> Story:
    """Say how the population grows, how large it is, and where it is heading."""
    summary, abundance = fit.summary(), fit.abundance()
    first, last = abundance.index[[0, -1]]
    unit = fit.spec._label.removeprefix("Abundance (").removesuffix(")")
    size = (
        f"In {last} it stood at {with_interval(abundance.loc[last], unit=f' {unit}')}, against "
        f"{with_interval(abundance.loc[first])} in {first}."
    )
    outlooks: list[str] = []
    notes: list[str] = []
    results: list[Table | Figure] = [Figure("The estimated population, and the counts.", fit.plot)]
    for condition, scenario in _scenarios(fit).items():
        forecast = fit.forecast(_YEARS, **scenario)
        end = forecast.summary().rename(columns={"median": "estimate"}).iloc[-1]
        outlooks.append(
            f"{condition}, the median forecast for {end.name} is {with_interval(end, _alive)}."
        )
        notes += forecast.notes
        results += [
            Figure(f"{condition}: the next {_YEARS} years.", forecast.plot),
            Table(f"That forecast, in {unit}, with 95% intervals.", forecast.summary),
        ]
    results.append(Table(f"The population by year, in {unit}.", lambda: abundance))
    if "carrying_capacity" not in summary.index:
        notes.append("The model sets no limit to growth.")
    finding = [
        _growth(fit, summary),
        size,
        effects("growth", terms(summary, "growth_effect")),
        " ".join([*outlooks, *dict.fromkeys(notes)]),
    ]
    return Story("Population viability", finding, _MODEL, results, meanings=_MEANINGS)


def _scenarios(fit: PVAFit) -> dict[str, dict[str, Any]]:
    if fit.spec._form.harvest is None:
        return {"If conditions stay as they were": {}}
    taken = float(fit.spec._series.harvest[-1])
    going_on = {f"If the harvest stays at {taken:,g} a year": {"harvest": taken}} if taken else {}
    return going_on | {"With no further harvest": {"harvest": 0}}


def _alive(abundance: float) -> str:
    return rounded(abundance) if abundance else "extinction"


def _growth(fit: PVAFit, summary: pd.DataFrame) -> str:
    harvested = fit.spec._form.harvest is not None
    if "carrying_capacity" in summary.index:
        capacity = summary.loc["carrying_capacity"]
        assumed = "This model assumes that crowding slows growth" + " (harvest aside)" * harvested
        if capacity["upper"] < _VAGUE * capacity["lower"]:
            return f"{assumed}. If so, the population levels off near {with_interval(capacity)}."
        return (
            f"{assumed}, but the data do not show where the population levels off: the estimate "
            f"is {with_interval(capacity)}."
        )
    if "braking_effect" not in summary.index:
        subject = "the population" + ", before harvest," * harvested
        return change(subject, summary.loc["growth_rate"], " a year", _GROWS)
    side, before = direction(summary.loc["braking_effect"]), " and before harvest" * harvested
    sentences = [
        change(f"the population, {kind} braking{before},", summary.loc[name], " a year", _GROWS)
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
