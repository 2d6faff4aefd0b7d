"""From a file and options to a specification."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import popzoo as pz
from popzoo.cli.families import FAMILIES
from popzoo.cli.options import PRIORS, READING, TABLE, Option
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
    from popzoo.data.oddities import attach, judging

    options = given(arguments, READING)
    if "sheet" in options and options["sheet"].isdecimal() and len(options["sheet"]) < 3:
        options["sheet"] = scalar(options["sheet"])  # A longer number is a name, such as 2019.
    with judging(given(arguments, TABLE).get("accept")) as reading:
        table = pz.read(arguments.file, **options) if options else arguments.file
        return attach(pz.data.as_table(table), reading)


def specify(arguments: Namespace, table: Any) -> Any:
    """Make the specification that the arguments describe."""
    from popzoo.data.oddities import judging

    family = FAMILIES[arguments.model]
    keywords = given(arguments, [*family.options, *TABLE])
    preset, priors = given(arguments, [PRIORS]).get("priors", ("default", {}))
    if family.prepare:
        with judging(keywords.get("accept")):
            table = family.prepare(table, keywords, given(arguments, family.census))
    if priors and preset == "default":
        return getattr(pz, family.spec)(table, **keywords, priors=priors)
    spec = getattr(pz, family.spec)(table, **keywords, priors=preset)
    return spec.replace(priors=spec.priors | priors) if priors else spec
