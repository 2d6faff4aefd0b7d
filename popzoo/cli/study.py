"""``popzoo study``: many fits, which can be stopped and resumed."""

from argparse import Namespace
from functools import partial
from typing import Any

import popzoo as pz
from popzoo.cli import output
from popzoo.cli import values as v
from popzoo.cli.families import FAMILIES
from popzoo.cli.models import given, read_table, specify
from popzoo.cli.options import FITTING, LEVEL, PRIORS, SEED, TABLE, Option, number

# Listed here so that --help need not import the studies. A test holds the two lists equal.
SCENARIOS = {
    "plots": "permanent plots, temporary plots or half of each (scenario 1)",
    "nuggets": "the same, when each plot has its own level and slope (scenario 2)",
    "trends": "a trend that varies in space, fitted in three ways (scenario 3)",
    "intervals": "the coverage of four kinds of interval for the trend",
}
RUNNING = (
    SEED,
    Option("folder", "FOLDER", "keeps each fit as it ends; the same command then resumes"),
    number("workers", "processes (default: one a core); 0 works in this one"),
    Option("scheduler", "ADDRESS", "a Dask cluster of yours, to use instead"),
)
SIZE = Option("size", "NAME", "full (default), original or small")
REPLICATES = number("replicates", "simulated data sets for each design (default: 100)")
GROUPS = (
    Option("by", "COLUMN", "the column of groups, such as species", v.one_or_more(v.names), True),
    *(option for option in FITTING if option.name not in ("seed", "cores")),
    LEVEL,
)


def scenario(arguments: Namespace) -> bool:
    """Run a simulation study."""
    output.check_figure(arguments.figure)
    settings = given(arguments, [REPLICATES, *RUNNING])
    study = pz.study_scenario(arguments.scenario, **given(arguments, [SIZE]))
    return _write(arguments, study.run(**settings))


def groups(arguments: Namespace) -> bool:
    """Fit the same model to each group of a file."""
    settings = given(arguments, [*GROUPS, *RUNNING])
    if "by" not in settings:
        raise v.UsageError("Name the column of groups, as in --by species.")
    family = FAMILIES[arguments.model]
    options = [*family.options, PRIORS, *TABLE, *family.census]
    given(arguments, options)  # A mistyped one is refused once here, and not once for each group.
    # Only the model's options go to the workers, and into what the folder remembers.
    typed = {o.name: words for o in options if (words := getattr(arguments, o.name)) is not None}
    model = Namespace(model=arguments.model, **typed)
    return _write(
        arguments, pz.fit_groups(partial(specify, model), read_table(arguments), **settings)
    )


def show(arguments: Namespace) -> bool:
    """Summarise what a folder holds so far."""
    output.check_figure(arguments.figure)
    return _write(arguments, pz.open_study(arguments.folder))


def _write(arguments: Namespace, result: Any) -> bool:
    import pandas as pd

    figure = getattr(arguments, "figure", None)
    if isinstance(result, pd.DataFrame):
        if figure is not None:
            raise v.UsageError("The fits of groups have no figure. Leave --figure out.")
        table, ok = result, bool(result["ok"].all())
    else:
        # A simulation study counts its failed fits as one of its results.
        table, ok = result.summary(), bool(getattr(result, "ok", True))
    output.write(arguments, table, {"ok": ok})
    if figure is not None:
        output.save_figure(result.plot(), figure)
    return ok
