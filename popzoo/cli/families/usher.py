"""The options of the Usher family."""

from __future__ import annotations

from typing import TYPE_CHECKING

import popzoo as pz
from popzoo.cli import values as v
from popzoo.cli.options import (
    Family,
    Keywords,
    Option,
    choice,
    column,
    keywords_of,
    number,
    switch,
)

if TYPE_CHECKING:
    import pandas as pd


def _area(words: list[str]) -> object:
    if all("=" in word for word in words):
        return {v.scalar(plot): area for plot, area in v.pairs(words, v.number).items()}
    return v.one_or_more(v.scalars)(words)


def _logging(words: list[str]) -> object:
    return pz.Logging(**keywords_of(words, "min_diameter", "intensity", "damage", "rotation"))


def _transitions(table: pd.DataFrame, keywords: Keywords, census: Keywords) -> pd.DataFrame:
    """Count a census's trees. `keywords` loses the options that describe the census."""
    from popzoo.data.columns import match_column

    if "bounds" in census:
        shared = {name: keywords.pop(name) for name in ("area", "unit") if name in keywords}
        tables = [table, *census.pop("more")] if "more" in census else table
        return pz.transitions(tables, **census, **shared, step=keywords.get("step"))
    if census or not (match_column(table, "class") or match_column(table, "stay")):
        raise v.UsageError(
            "For a census of trees, give the classes' lower bounds, as in --bounds 10:60:10. "
            "A table of transitions has the columns class, stay, up, die and recruits, and takes "
            "no census option."
        )
    return table


_USHER = (
    choice("density", "ricker beverton_holt logit", "dependence on density, if any"),
    choice("rates", "by_class* polynomial", "how the rates vary with size"),
    choice("recruits", "poisson* binomial", "the recruits' distribution"),
    choice("fecundity", "common* by_class", "how fecundity varies with size"),
    choice("competition", "trees* basal_area", "the competition index"),
    Option("dependent", "RATE", "which of stay, up and fecundity follow density", v.names, True),
    Option(
        "variation", "NAME", "random effects: auto (default), none, plot, interval, both", v.formula
    ),
    number("dispersal", "the share of recruits from other plots (default: estimated)", "P"),
    number("step", "the step in years (default: the usual census interval)", "YEARS"),
    Option(
        "area",
        "AREA",
        "a plot's hectares; for a census also a column, or PLOT=AREA for each",
        _area,
        True,
    ),
    choice("unit", "cm* mm m in", "the unit of sizes"),
)
CENSUS = (
    Option("bounds", "SIZE", "the classes' lower bounds, as 10:60:10", v.numbers, True),
    Option("more", "FILE", "the other censuses, read without reading options", list, True),
    column("tree", "the trees' names", "tree"),
    Option(
        "year",
        "COLUMN",
        "the years (default: year), or a year for each size column",
        v.one_or_more(v.scalars),
        True,
    ),
    Option(
        "size",
        "COLUMN",
        "the sizes (default: diameter), or a column for each census",
        v.one_or_more(v.names),
        True,
    ),
    Option(
        "alive", "COLUMN", "the status (default: alive or status)", v.one_or_more(v.names), True
    ),
    column("plot", "the plots", "plot"),
    Option("stem", "COLUMN", "the stems' names within their trees"),
    choice("count", "stems* trees", "what is followed"),
    Option("height", "COLUMN", "the heights of measurement, in metres"),
    Option("codes", "CODE=MEANING", "as 1=alive 2=dead 3=cut 4=missing", v.pairs, True),
    choice("measure", "diameter* circumference", "what the sizes are"),
    Option("years", "YEAR", "the censuses to use (default: all)", v.numbers, True),
    Option(
        "where",
        "COLUMN=VALUE",
        "keep only these trees, as species=oak,beech",
        lambda words: v.pairs(words, lambda text: v.scalars([text])),
        True,
    ),
    Option(
        "expansion",
        "COLUMN",
        "trees per unit of area, or false to ignore such a column",
        v.name_or_false,
    ),
    choice("area_unit", "ha* acre m2", "the unit of --area and --expansion"),
    choice("vanished", "dead* dropped", "the fate of a tree that stops appearing"),
    choice(
        "estimator",
        "rectified* trimmed increment increment_trimmed increment_median growth_curve "
        "truncated_increment truncated_edges",
        "how growth is counted",
    ),
    number("trim", "the share that increment_trimmed or a truncation cuts (default: 0.1)", "P"),
)
TOTALS = (
    Option("of", "NAME", "trees (default) or basal_area"),
    switch("by_class", "a row for each year and class"),
)
_SCENARIO = (
    Option(
        "logging",
        "NAME=VALUE",
        "as 'min_diameter=50 intensity=0.5 damage=0.1 rotation=30'",
        _logging,
        True,
    ),
    Option("uncertainty", "NAME", "both (default), parameter or demographic"),
    Option("start", "N", "the trees in each class (default: the last census)", v.numbers, True),
    Option("plot", "PLOT", "start from these plots only", v.scalars, True),
    number("area", "the stand's area", "HECTARES"),
    Option("growth", "NAME", "measured (default, given diameters) or matrix"),
    Option("per", "NAME", "plot (default), stand, ha or acre"),
    *TOTALS,
)

FAMILIES = {
    "usher": Family(
        "Usher",
        "a forest's size classes, from transitions or a census",
        _USHER,
        ("matrix", "stable_distribution", "sensitivities", "elasticities", "equilibria"),
        _SCENARIO,
        CENSUS,
        _transitions,
    )
}
