"""A fit of repeated visits in plain words."""

from __future__ import annotations

from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from popzoo.models.occupancy.abundance_fit import AbundanceFit
from popzoo.models.occupancy.intervals import log, logit
from popzoo.models.occupancy.kernel import Arrays, logistic
from popzoo.models.occupancy.seasons import DynamicOccupancyFit
from popzoo.report.story import Figure, Story, Table
from popzoo.report.words import change, effects, share, terms, whole, with_interval

if TYPE_CHECKING:
    from popzoo.models.occupancy.fit import OccupancyFit

type Part = tuple[list[str], list[Table | Figure]]

_MOST_EFFECTS = 6
_SEASONS = 10
_MODEL = (
    "A visit can miss what is there. Repeated visits show how often that happens, and the "
    "estimates correct for it. They assume that a site does not change between the visits of a "
    "season, and that nothing is recorded that was not there."
)
_SCALE = "Coefficients of {}, on the {} scale."
_MEANINGS = {
    "occupancy": _SCALE.format("the chance that a site is occupied", "logit"),
    "detection": _SCALE.format("the chance of detection on one visit", "logit"),
    "colonization": _SCALE.format("the chance that an empty site becomes occupied", "logit"),
    "extinction": _SCALE.format("the chance that an occupied site becomes empty", "logit"),
    "abundance": _SCALE.format("the mean number of individuals at a site", "log"),
    "dispersion": "The log of the negative binomial's size. The lower, the more sites differ.",
    "zero_inflation": "The logit of the share of sites that are empty whatever their covariates.",
}


def story(fit: OccupancyFit) -> Story:
    """Say how much is there once detection is allowed for, and what goes with it."""
    if isinstance(fit, AbundanceFit):
        finding, results = _abundance(fit)
    elif isinstance(fit, DynamicOccupancyFit):
        finding, results = _seasons(fit)
    else:
        finding, results = _one_season(fit)
    summary, predictors = fit.summary(), fit.spec._survey.predictors
    curves = [
        Figure(f"{name.capitalize()} against {variable}.", partial(fit.plot_effect, name, variable))
        for name, predictor in predictors.items()
        if predictor.formula is not None
        for variable in predictor.formula.variables
    ]
    covariates = " ".join(filter(None, (effects(n, terms(summary, n)) for n in predictors)))
    return Story(
        fit.spec._title,
        [*finding, _detection(fit), covariates],
        _MODEL,
        results=[*results, *curves[:_MOST_EFFECTS]],
        meanings=_MEANINGS,
    )


def _one_season(fit: OccupancyFit) -> Part:
    occupancy, sites = fit.occupancy(), fit.occupied_sites()
    here = sites.iloc[0]
    finding = [
        f"The species occupies {with_interval(occupancy.iloc[0], share, ' of sites like these')}.",
        f"It was detected at {here['detected']:,.0f} of the {here['sites']:,.0f} sites surveyed. "
        f"Allowing for those where it was missed, it was at {with_interval(here, whole)}.",
    ]
    return finding, [
        Figure("Occupancy before and after allowing for detection.", fit.plot),
        Table("Occupancy; naive is the share of sites with a detection.", lambda: occupancy),
        Table("Each site's chance of being occupied, given its visits.", fit.occurrence),
    ]


def _seasons(fit: DynamicOccupancyFit) -> Part:
    def overall(eta: Arrays) -> np.ndarray:
        means = fit._mean(fit._expected(eta))
        return log(means[:, -1:] / means[:, :1])

    projected, ratio = fit.projected(), fit._over_sites(overall, 0.95, 1.0, 1, "log").iloc[0]
    forecast = cache(lambda: fit.forecast(_SEASONS))
    first, last = projected.index[[0, -1]]
    finding = [
        change(
            f"the number of occupied sites, from season {first} to season {last},",
            ratio,
            "",
            ("rose", "fell", "rose or fell"),
        ),
        f"The species occupied {with_interval(projected.iloc[0], share, ' of sites like these')} "
        f"in the first season, and {with_interval(projected.iloc[-1], share)} in the last.",
    ]
    return finding, [
        Figure("Occupancy by season.", fit.plot),
        Table("Occupancy by season; naive is the share with a detection.", lambda: projected),
        Table("The share of occupied sites that were empty a season before.", fit.turnover),
        Figure(
            f"The next {_SEASONS} seasons. The points are the naive shares.",
            lambda: forecast().plot(),
            lambda: forecast().notes,
        ),
    ]


def _abundance(fit: AbundanceFit) -> Part:
    total = fit.total_abundance().iloc[0]
    finding = [
        f"The {total['sites']:,.0f} sites surveyed hold an estimated "
        f"{with_interval(total, whole, ' individuals')}.",
        f"The results alone prove {total['at_least']:,.0f}. The rest is inferred from how they "
        "vary between visits, and depends strongly on the model's assumptions.",
    ]
    return finding, [
        Figure("Each site's abundance.", fit.plot),
        Table("Individuals at each site; at_least is what the results prove.", fit.abundance),
    ]


def _detection(fit: OccupancyFit) -> str:
    made = ~np.isnan(fit.spec._survey.y[fit.spec._survey.used])

    def mean(eta: Arrays) -> np.ndarray:
        chance = logistic(eta["detection"])[0].reshape(-1, *made.shape)
        return logit(chance[:, made].mean(axis=1, keepdims=True))

    chance = with_interval(fit._over_sites(mean, 0.95, 1.0, 1).iloc[0], share)
    what = (
        "a given individual" if isinstance(fit, AbundanceFit) else "the species at an occupied site"
    )
    return f"On average, the chance that one visit detects {what} is {chance}."
