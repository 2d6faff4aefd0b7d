"""``popzoo forecast``: carry a saved fit forward."""

from argparse import Namespace
from typing import Any

import popzoo as pz
from popzoo.cli import output
from popzoo.cli import values as v
from popzoo.cli.fit import facts, load
from popzoo.cli.models import given
from popzoo.cli.options import FAMILIES, LEVEL, Option, number, switch


def _keywords(words: list[str], *names: str) -> dict[str, Any]:
    found = v.pairs(words, lambda text: v.one_or_more(v.numbers)([text]))
    if names[0] not in found or not set(found) <= set(names):
        raise v.UsageError(f"Give {names[0]}=, and if you wish {'=, '.join(names[1:])}=.")
    return found


def _harvest(words: list[str]) -> Any:
    if any("=" in word for word in words):
        return pz.HarvestShare(**_keywords(words, "share", "above"))
    return v.one_or_more(v.numbers)(words)


def _braking(words: list[str]) -> Any:
    return v.truth(words[0]) if len(words) == 1 and words[0].isalpha() else v.numbers(words)


def _logging(words: list[str]) -> Any:
    return pz.Logging(**_keywords(words, "min_diameter", "intensity", "damage", "rotation"))


def _region(words: list[str]) -> Any:
    if words == ["sites"]:
        return "sites"
    corners = v.numbers(words)
    if len(corners) % 2:
        raise v.UsageError("Give x_min x_max y_min y_max, or an x and a y for each corner.")
    return (
        tuple(corners) if len(corners) == 4 else list(zip(corners[::2], corners[1::2], strict=True))
    )


GENERAL = (
    number("years", "how far past the data (default: 15)"),
    number("seed", "fixes every draw (default: the fit's own)"),
)
_TOTALS = (
    Option("of", "NAME", "trees (default) or basal_area"),
    switch("by_class", "a row for each year and class"),
)
SCENARIOS = {
    "pva": (
        Option(
            "harvest",
            "N",
            "individuals a year, a number for each year, or 'share=0.1 above=500'",
            _harvest,
            True,
        ),
        Option("braking", "YEAR", "the future braked years, or true or false", _braking, True),
        Option("covariates", "FILE", "a table of future covariates by year"),
    ),
    "spatial": (
        Option("region", "N", "sites; x_min x_max y_min y_max; or a polygon's x,y", _region, True),
    ),
    "usher": (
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
        Option("per", "NAME", "plot (default), stand, ha or acre"),
        *_TOTALS,
    ),
    "dynamic-occupancy": (
        Option(
            "set",
            "NAME=VALUE",
            "a covariate's future value, or one for each season",
            lambda words: v.pairs(words, lambda text: v.one_or_more(v.scalars)([text])),
            True,
        ),
    ),
}


def run(arguments: Namespace) -> bool:
    """Forecast, and return whether the fit had passed its checks."""
    output.check_figure(arguments.figure)
    keywords, summary = given(arguments, GENERAL), given(arguments, [LEVEL, *_TOTALS])
    fit = load(arguments.file)
    kind = type(fit.spec).__name__
    if kind not in [FAMILIES[name].spec for name in SCENARIOS]:
        raise v.UsageError(
            f"{arguments.file} is a fit of one season ({kind}), which has no dynamics to carry "
            "forward. With several seasons, fit dynamic-occupancy."
        )
    for name, options in SCENARIOS.items():
        typed = [option for option in options if getattr(arguments, option.name) is not None]
        if typed and FAMILIES[name].spec != kind:
            raise v.UsageError(f"{typed[0].flag} is for {name}, and this is a fit of {kind}.")
        keywords |= given(arguments, (option for option in typed if option not in _TOTALS))
    covariates = keywords.pop("set", {})
    forecast = fit.forecast(**covariates | keywords)

    table, label = forecast.summary(**summary), forecast.label
    if summary.get("of") == "basal_area":
        label = label.replace("Trees", "Basal area (m²)")
    heading = f"Forecast: {label}, with {100 * summary.get('level', 0.95):g}% intervals"
    output.write(arguments, table, facts(fit) | {"label": label, "notes": forecast.notes}, heading)
    for note in forecast.notes:
        arguments.say(note)
    if arguments.figure is not None:
        measure = {"of": summary["of"]} if "of" in summary else {}
        output.save_figure(forecast.plot(**measure), arguments.figure)
    return fit.diagnose().ok
