"""A viability fit in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from popzoo.report.story import Figure, Story, Table
from popzoo.report.words import change, direction, effects, rounded, terms, with_interval

if TYPE_CHECKING:
    import pandas as pd

    from popzoo.models.viability.fit import PVAFit

_YEARS = 15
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
    summary, abundance, forecast = fit.summary(), fit.abundance(), fit.forecast(_YEARS)
    first, last = abundance.index[[0, -1]]
    unit = fit.spec._label.removeprefix("Abundance (").removesuffix(")")
    ahead = forecast.summary().rename(columns={"median": "estimate"})
    size = (
        f"In {last} it stood at {with_interval(abundance.loc[last], unit=f' {unit}')}, against "
        f"{with_interval(abundance.loc[first])} in {first}."
    )
    outlook = (
        f"If it goes on as the model describes, the median forecast for {ahead.index[-1]} is "
        f"{with_interval(ahead.iloc[-1], unit=f' {unit}')}."
    )
    notes = [note.removesuffix(" Give harvest= for a scenario.") for note in forecast.notes]
    return Story(
        "Population viability",
        [
            _growth(fit, summary),
            size,
            effects("growth", terms(summary, "growth_effect")),
            " ".join([outlook, *notes]),
        ],
        _MODEL,
        results=[
            Figure("The estimated population, and the counts.", fit.plot),
            Figure(" ".join([f"The next {_YEARS} years.", *notes]), forecast.plot),
            Table(f"The forecast, in {unit}, with 95% intervals.", forecast.summary),
            Table(f"The population by year, in {unit}, with 95% intervals.", lambda: abundance),
        ],
        meanings=_MEANINGS,
    )


def _growth(fit: PVAFit, summary: pd.DataFrame) -> str:
    harvested = fit.spec._form.harvest is not None
    if "carrying_capacity" in summary.index:
        capacity = with_interval(summary.loc["carrying_capacity"])
        return (
            "This model assumes that crowding slows growth. On that assumption"
            f"{', and without harvest,' * harvested} the population levels off near {capacity}."
        )
    subject = "the population" + ", before harvest," * harvested
    if "braking_effect" not in summary.index:
        return change(subject, summary.loc["growth_rate"], " a year", _GROWS)
    side = direction(summary.loc["braking_effect"])
    sentences = [
        change(f"the {kind} {subject[4:]}", summary.loc[name], " a year", _GROWS)
        for kind, name in (("unbraked", "growth_rate"), ("braked", "braked_growth_rate"))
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
        level = with_interval(summary.loc["braking_abundance"], rounded)
        sentences.append(f"Any braking sets in at a population near {level}.")
    return " ".join(sentences)
