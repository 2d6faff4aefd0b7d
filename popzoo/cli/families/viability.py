"""The options of the viability family."""

from __future__ import annotations

import popzoo as pz
from popzoo.cli import values as v
from popzoo.cli.options import (
    Family,
    Option,
    choice,
    column,
    keywords_of,
    number,
    switch,
)


def _harvest(words: list[str]) -> object:
    if words == ["recent"]:
        return "recent"
    if any("=" in word for word in words):
        return pz.HarvestShare(**keywords_of(words, "share", "above"))
    return v.one_or_more(v.numbers)(words)


def _braking(words: list[str]) -> object:
    return v.truth(words[0]) if len(words) == 1 and words[0].isalpha() else v.numbers(words)


def _parts(words: list[str]) -> object:
    return True if words == ["true"] else v.one_or_more(v.names)(words)


_WIDE = "or the columns of counts, or true for all but the years"
_PVA = (
    column("year", "the years", "year"),
    column("count", "the counts", "count"),
    column("harvest", "individuals removed after each year's count"),
    column("releases", "individuals added at the same time"),
    Option("site", "COLUMN", f"the names of a population's parts; {_WIDE}", _parts, True),
    Option("index", "COLUMN", f"the names of its several measures; {_WIDE}", _parts, True),
    column("se", "each estimate's standard error"),
    column("cv", "each estimate's coefficient of variation"),
    Option("interval", "COLUMN", "the two columns of each estimate's 95% limits", v.names, True),
    choice(
        "growth", "exponential* theta_logistic ricker gompertz threshold flexible", "the dynamics"
    ),
    choice(
        "observation",
        "negbin poisson rounded lognormal censored",
        "the counts' error, by default as the values suggest",
    ),
    Option("braking", "YEAR", "years with their own growth rate, as 2015:2021", v.numbers, True),
    choice("threshold", "year* abundance", "what sets braking off"),
    Option("covariates", "FORMULA", "a formula on the log growth rate, such as '~ winter'"),
    switch("demographic_noise", "add chance among individuals"),
    Option(
        "index_factor",
        "N",
        "individuals for each unit counted, or a prior (default: 1)",
        lambda text: v.prior(text) if "(" in text else v.number(text),
    ),
    choice("harvest_timing", "before* after", "the harvest's place, against the year's growth"),
    switch("trend", "give flexible growth a lasting trend (default: true, except for mle)"),
    choice("site_growth", "fading* lasting", "what becomes of a site's own growth rate"),
)
_SCENARIO = (
    Option(
        "harvest",
        "N",
        "individuals a year, a number for each year, recent (default), or 'share=0.1 above=500'",
        _harvest,
        True,
    ),
    Option("braking", "YEAR", "the future braked years, or true or false", _braking, True),
    Option("covariates", "FILE", "a table of future covariates by year"),
    Option(
        "releases",
        "N",
        "individuals a year, a number for each year, or recent (default)",
        _harvest,
        True,
    ),
    Option("site", "NAME", "one site, in place of the total"),
)

RED_LIST = (
    number("generation_time", "for pva: adds a Red List section to the report", "YEARS"),
    number("extinct_below", "the abundance under which its criterion E counts extinction"),
)

FAMILIES = {
    "pva": Family(
        "PVA", "population viability, from yearly counts", _PVA, ("abundance", "sites"), _SCENARIO
    )
}
