"""The options, which carry Python's names. The library holds their defaults and checks them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from popzoo.cli import values as v


@dataclass(frozen=True)
class Option:
    """A keyword. `read` gets its one word, or the list of its words if it takes `many`."""

    name: str
    metavar: str
    help: str
    read: Callable[[Any], Any] = str
    many: bool = False

    @property
    def flag(self) -> str:
        """How it is typed."""
        return f"--{self.name.replace('_', '-')}"


@dataclass(frozen=True)
class Family:
    """A specification's public name, its keywords, and the fit's methods that give a table."""

    spec: str
    help: str
    options: tuple[Option, ...]
    answers: tuple[str, ...]


def switch(name: str, help: str) -> Option:
    """Make an option that is true when named, and can be given true or false."""
    return Option(name, "true|false", help, v.truth)


def number(name: str, help: str, metavar: str = "N") -> Option:
    """Make an option that takes one number."""
    return Option(name, metavar, help, v.number)


def _column(name: str, what: str, default: str | None = None) -> Option:
    return Option(name, "COLUMN", what + (f" (default: {default})" if default else ""))


def _choice(name: str, choices: str, what: str) -> Option:
    return Option(name, "NAME", f"{what}: {choices.replace(' ', ', ').replace('*', ' (default)')}")


def _formula(name: str, what: str) -> Option:
    return Option(name, "FORMULA", f"{what} (default: '~ 1')")


def _area(words: list[str]) -> Any:
    if all("=" in word for word in words):
        return {v.scalar(plot): area for plot, area in v.pairs(words, v.number).items()}
    return v.one_or_more(v.scalars)(words)


READING = (
    Option("encoding", "NAME", "for text that is not UTF-8, UTF-16 or Windows-1252"),
    Option("separator", "CHAR", "the character between cells, or 'tab'", v.character),
    Option("decimal", "CHAR", "the decimal mark"),
    Option("thousands", "CHAR", "the thousands separator; '' for none", v.character),
    switch("dayfirst", "whether 03/04/2020 is 3 April"),
    Option("sheet", "NAME", "a workbook's sheet, by name or by position from 1"),
    number("header", "the line of the column names, from 1", "LINE"),
    Option("skip", "LINE", "lines to leave out", v.numbers, True),
    Option("missing", "CODE", "more codes for a missing value, such as -999", v.names, True),
    Option("text", "COLUMN", "columns to keep as they are written", v.names, True),
    Option("columns", "COLUMN", "the only columns to read", v.names, True),
)
SEED = number("seed", "fixes every draw (default: a new one, which is reported)")
FITTING = (
    _choice("method", "auto* nuts laplace map mle", "how to fit"),
    SEED,
    number("draws", "draws for each NUTS chain, or in all for laplace"),
    number("tune", "warm-up steps for each NUTS chain"),
    number("chains", "NUTS chains (default: 4)"),
    number("target_accept", "NUTS's target acceptance rate", "P"),
)
LEVEL = number("level", "the intervals' probability (default: 0.95)", "P")
PRIORS = Option(
    "priors", "PRIOR", "a preset's name, and any 'name=Normal(mu=0, sigma=1)'", v.priors, True
)

_PVA = (
    _column("year", "the years", "year"),
    _column("count", "the counts", "count"),
    _column("harvest", "individuals removed after each year's count"),
    _column("se", "each estimate's standard error"),
    Option("interval", "COLUMN", "the two columns of each estimate's 95% limits", v.names, True),
    _choice("growth", "exponential* theta_logistic ricker gompertz threshold", "the dynamics"),
    _choice("observation", "negbin* poisson lognormal", "the counts' error"),
    Option("braking", "YEAR", "years with their own growth rate, as 2015:2021", v.numbers, True),
    _choice("threshold", "year* abundance", "what sets braking off"),
    Option("covariates", "FORMULA", "a formula on the log growth rate, such as '~ winter'"),
    switch("demographic_noise", "add chance among individuals"),
    Option(
        "index_factor",
        "N",
        "individuals for each unit counted, or a prior (default: 1)",
        lambda text: v.prior(text) if "(" in text else v.number(text),
    ),
    _choice("harvest_timing", "before* after", "the harvest's place, against the year's growth"),
)
_SPATIAL = (
    _column("response", "the counts or presences", "count"),
    _column("x", "the first coordinate", "x"),
    _column("y", "the second coordinate", "y"),
    _column("year", "the years", "year"),
    _column("site", "the sites, for --nugget", "site"),
    switch("lonlat", "whether x and y are longitude and latitude"),
    Option(
        "grid",
        "NAME=VALUE",
        "'step=4 buffer=50', or the nodes, as 'x=0:100:10 y=0:80:10'",
        lambda words: v.pairs(words, lambda text: v.one_or_more(v.numbers)([text])),
        True,
    ),
    _choice("family", "poisson* negbin bernoulli", "the response's distribution"),
    _choice("trend", "field* iid constant", "how the trend varies in space"),
    switch("nugget", "give each site its own level and slope"),
    switch("initial_noise", "let the first year have process noise"),
    _formula("capacity", "the log capacity"),
    _formula("slope", "its yearly trend"),
    _formula("detection", "the observation"),
    _column("effort", "each survey's effort"),
    _choice("season", "double_tanh double_logistic huisman", "a curve of the day of the year"),
    _column("day", "the dates or days, for --season", "day"),
)
_USHER = (
    _choice("density", "ricker beverton_holt logit", "dependence on density, if any"),
    _choice("rates", "by_class* polynomial", "how the rates vary with size"),
    _choice("recruits", "poisson* binomial", "the recruits' distribution"),
    _choice("fecundity", "common* by_class", "how fecundity varies with size"),
    _choice("competition", "trees* basal_area", "the competition index"),
    Option("dependent", "RATE", "which of stay, up and fecundity follow density", v.names, True),
    number("step", "the step in years (default: the census interval)", "YEARS"),
    Option(
        "area",
        "AREA",
        "a plot's hectares; for a census also a column, or PLOT=AREA for each",
        _area,
        True,
    ),
    _choice("unit", "cm* mm m in", "the unit of sizes"),
)
CENSUS = (
    Option("bounds", "SIZE", "the classes' lower bounds, as 10:60:10", v.numbers, True),
    _column("tree", "the trees' names", "tree"),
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
    _column("plot", "the plots", "plot"),
    Option("codes", "CODE=MEANING", "as 1=alive 2=dead 3=cut 4=missing", v.pairs, True),
    _choice("measure", "diameter* circumference", "what the sizes are"),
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
        lambda text: False if text.lower() == "false" else text,
    ),
    _choice("area_unit", "ha* acre m2", "the unit of --area and --expansion"),
    _choice("vanished", "dead* dropped", "the fate of a tree that stops appearing"),
    _choice(
        "estimator",
        "rectified* trimmed increment increment_trimmed increment_median",
        "how growth is counted",
    ),
    number("trim", "the share that increment_trimmed cuts from each tail (default: 0.1)", "P"),
)
_VISITS = (
    _formula("detection", "the chance of detection"),
    switch("removal", "whether this is a removal design"),
    Option(
        "fixed",
        "NAME=VALUE",
        "values that are not estimated, as 'detection[visit=1]=0'",
        lambda words: v.pairs(words, v.number),
        True,
    ),
    Option(
        "y",
        "COLUMN",
        "the results' column or prefix (default: y), or their columns",
        v.one_or_more(v.names),
        True,
    ),
    _column("site", "the sites", "site"),
    _column("visit", "the visits", "visit"),
    _column("season", "the seasons", "season"),
)
_OCCUPANCY = _formula("occupancy", "the chance that a site is occupied")
_TURNOVER = tuple(
    Option(name, "FORMULA", "a formula (default: '~ 1'), or none to derive it", v.formula)
    for name in ("colonization", "extinction")
)
_ABUNDANCE = (
    _formula("abundance", "the mean abundance"),
    number("max_n", "the largest abundance summed over (default: until it has no effect)"),
)
_MIXTURE = _choice("mixture", "poisson* negbin zip", "the distribution of abundance")
_OF_SITES = ("occupancy", "occurrence", "occupied_sites")
_OF_INDIVIDUALS = ("abundance", "total_abundance", *_OF_SITES)

FAMILIES = {
    "pva": Family("PVA", "population viability, from yearly counts", _PVA, ("abundance",)),
    "spatial": Family(
        "SpatialGompertz",
        "trends and maps, from counts or presences in space",
        _SPATIAL,
        ("trend", "index", "season"),
    ),
    "usher": Family(
        "Usher",
        "a forest's size classes, from transitions or a census",
        _USHER,
        ("matrix", "stable_distribution", "sensitivities", "elasticities", "equilibria"),
    ),
    "occupancy": Family("Occupancy", "occupancy in one season", (_OCCUPANCY, *_VISITS), _OF_SITES),
    "dynamic-occupancy": Family(
        "DynamicOccupancy",
        "occupancy over several seasons",
        (_OCCUPANCY, *_TURNOVER, *_VISITS),
        (*_OF_SITES, "projected", "smoothed", "turnover", "growth", "equilibrium"),
    ),
    "royle-nichols": Family(
        "RoyleNichols", "abundance, from detections", (*_ABUNDANCE, *_VISITS), _OF_INDIVIDUALS
    ),
    "n-mixture": Family(
        "NMixture",
        "abundance, from repeated counts",
        (*_ABUNDANCE, _MIXTURE, *_VISITS),
        _OF_INDIVIDUALS,
    ),
}
