"""From a file and options to a specification."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import popzoo as pz
from popzoo.cli.options import CENSUS, FAMILIES, PRIORS, READING, Option
from popzoo.cli.values import UsageError, scalar


def given(arguments: Namespace, options: Iterable[Option]) -> dict[str, Any]:
    """Return the options that were typed, as keywords. The library supplies the defaults."""
    keywords = {}
    for option in options:
        if (typed := getattr(arguments, option.name, None)) is not None:
            try:
                keywords[option.name] = option.read(typed)
            except UsageError as error:
                raise UsageError(f"{option.flag}: {error}") from None
    return keywords


def read_table(arguments: Namespace) -> Any:
    """Read the file. Without options, an ambiguous column matters only if the model uses it."""
    options = given(arguments, READING)
    if not options:
        return pz.data.as_table(arguments.file)
    if "sheet" in options and options["sheet"].isdecimal() and len(options["sheet"]) < 3:
        options["sheet"] = scalar(options["sheet"])  # A longer number is a name, such as 2019.
    return pz.read(arguments.file, **options)


def specify(arguments: Namespace, table: Any) -> Any:
    """Make the specification that the arguments describe."""
    family = FAMILIES[arguments.model]
    keywords = given(arguments, family.options)
    preset, priors = given(arguments, [PRIORS]).get("priors", ("default", {}))
    if family.spec == "Usher":
        table = _transitions(table, given(arguments, CENSUS), keywords)
    if "grid" in keywords:
        keywords["grid"] = _grid(table, keywords)
    if priors and preset == "default":
        return getattr(pz, family.spec)(table, **keywords, priors=priors)
    spec = getattr(pz, family.spec)(table, **keywords, priors=preset)
    return spec.replace(priors=spec.priors | priors) if priors else spec


def _transitions(table: Any, census: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """Count a census's trees. `keywords` loses the options that describe the census."""
    from popzoo.data.columns import match_column

    if "bounds" in census:
        shared = {name: keywords.pop(name) for name in ("area", "unit") if name in keywords}
        return pz.transitions(table, **census, **shared, step=keywords.get("step"))
    if census or not (match_column(table, "class") or match_column(table, "stay")):
        raise UsageError(
            "For a census of trees, give the classes' lower bounds, as in --bounds 10:60:10. "
            "A table of transitions has the columns class, stay, up, die and recruits, and takes "
            "no census option."
        )
    return table


def _grid(table: Any, keywords: dict[str, Any]) -> Any:
    grid = keywords["grid"]
    if set(grid) == {"x", "y"}:
        return pz.Grid(**grid)
    if not set(grid) <= {"step", "buffer"}:
        raise UsageError("--grid takes step= and buffer=, or both x= and y=.")
    place = {name: keywords[name] for name in ("x", "y", "lonlat") if name in keywords}
    return pz.Grid.around(table, **grid, **place)
