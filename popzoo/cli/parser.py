"""The commands and their help."""

import re
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from popzoo import __version__
from popzoo.cli import demo, fit, forecast, places, study, values
from popzoo.cli.families import FAMILIES
from popzoo.cli.options import FITTING, LEVEL, PRIORS, READING, TABLE, Option
from popzoo.cli.output import FORMATS

_EXITS = (
    "Results go to standard output, and messages to standard error. Exit codes: 0 done; 2 bad "
    "input; 3 results written, but a fit failed its checks; 130 interrupted; 1 a fault in popzoo."
)


class _Parser(ArgumentParser):
    """A parser with no abbreviations, which a new option would break, and with short errors."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)
        self.set_defaults(parser=self)
        # Lets --region -10,5,40,50 and --missing -9,-99 through as values.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> Any:
        raise values.UsageError(f"{message}\nSee: {self.prog} --help")


def build() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(prog="popzoo", description="Bayesian population models.", epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"popzoo {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    one = _command(commands, "demo", "fit the French wolves and forecast 15 years", demo.run)
    one.add_argument("--output", default="wolves.png", help="the figure (default: wolves.png)")
    one.add_argument("--seed", type=int, default=1, help="fixes every draw (default: 1)")

    for name, one in _families(commands, "fit", "fit a model to a file", fit.run):
        _add(one, "fitting", FITTING)
        results = _results(one, fit.SUMMARY, figure=True)
        _add_answer(results, ["summary", *FAMILIES[name].answers])
        results.add_argument("--save", metavar="FILE.nc", help="keep the fit, to forecast from")
        results.add_argument("--report", metavar="FILE.html", help="write the report too")
        _add_option(results, fit.TITLE)
        if name == "pva":
            _add(one, "Red List", fit.RED_LIST)

    one = _command(commands, "forecast", "carry a saved fit forward", forecast.run)
    one.add_argument("file", metavar="FIT.nc", help="written by popzoo fit --save")
    _add(one, "forecast", forecast.GENERAL)
    for name, options in forecast.scenarios().items():
        _add(one, f"for {name}", options)
    _results(one, [LEVEL], figure=True)

    _add_places(commands)

    one = _command(commands, "report", "write a saved fit as one HTML page", fit.report)
    one.add_argument("file", metavar="FIT.nc", help="written by popzoo fit --save")
    one.add_argument("-o", "--output", metavar="FILE.html", help="default: the fit's name, here")
    _add_option(one, fit.TITLE)
    _add(one, "Red List", fit.RED_LIST)

    _add_studies(commands)
    return parser


def _add_places(commands: Any) -> None:
    one = _command(
        commands, "index", "give a region's index or trend from a saved fit", places.index
    )
    one.add_argument("file", metavar="FIT.nc", help="written by popzoo fit --save")
    _add(one, "the region", [*places.INDEX, places.CRS])
    _add_answer(_results(one, [], figure=True), places.ANSWERS)

    one = _command(
        commands, "map", "write a saved fit's maps as a GeoTIFF or a figure", places.maps
    )
    one.add_argument("file", metavar="FIT.nc", help="written by popzoo fit --save")
    _add(one, "the maps", [*places.MAP, places.CRS])
    results = _add(one, "results", places.SHOWN)
    results.add_argument("-o", "--output", metavar="FILE.tif", help="default: the fit's name, here")
    results.add_argument("--figure", metavar="FILE.png", help="draw them")


def _add_answer(group: Any, answers: Sequence[str]) -> None:
    group.add_argument(
        "--answer",
        default=answers[0],
        choices=answers,
        type=lambda text: text.replace("-", "_"),
        metavar="NAME",
        help=f"the table to write: {answers[0]} (default), {', '.join(answers[1:])}",
    )


def _add_studies(commands: Any) -> None:
    studies = _menu(
        commands, "study", "run many fits: survey designs, or a list of species", "STUDY"
    )
    for number, (name, help) in enumerate(study.SCENARIOS.items(), start=1):
        one = _command(studies, name, help, study.scenario, [str(number)] * (number < 4))
        one.set_defaults(scenario=name)
        _add(one, "the study", [study.SIZE, study.REPLICATES, *study.RUNNING])
        _results(one, [], figure=True)
    for _, one in _families(studies, "groups", "fit a model to each group of a file", study.groups):
        _add(one, "the study", [*study.GROUPS, *study.RUNNING])
        _results(one, [])
    one = _command(studies, "show", "summarise a study's folder, finished or not", study.show)
    one.add_argument("folder", metavar="FOLDER")
    _results(one, [], figure=True)


def _menu(commands: Any, name: str, help: str, metavar: str) -> Any:
    parent = commands.add_parser(name, help=help, description=f"{help[0].upper()}{help[1:]}.")
    return parent.add_subparsers(title="choices", metavar=metavar, required=True)


def _command(
    commands: Any, name: str, help: str, run: Callable[..., bool], aliases: Iterable[str] = ()
) -> Any:
    description = f"{help[0].upper()}{help[1:]}."
    parser = commands.add_parser(
        name, aliases=aliases, help=help, description=description, epilog=_EXITS
    )
    parser.set_defaults(run=run)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def _families(
    commands: Any, command: str, help: str, run: Callable[..., bool]
) -> Iterable[tuple[str, Any]]:
    """Add a command that takes a family and a file, and yield each family's parser."""
    families = _menu(commands, command, help, "FAMILY")
    for name in FAMILIES:
        parser = _command(families, name, FAMILIES[name].help, run)
        parser.usage = "%(prog)s FILE [options]"
        parser.set_defaults(model=name)
        parser.add_argument("file", metavar="FILE", help="CSV, TSV, xlsx, Parquet, .pao or .inp")
        _add(parser, "the model", [*FAMILIES[name].options, PRIORS, *TABLE])
        if FAMILIES[name].census:
            _add(parser, "from a census, with --bounds", FAMILIES[name].census)
        yield name, parser
        _add(parser, "reading the file (rarely needed)", READING)


def _results(parser: Any, options: Iterable[Option], *, figure: bool = False) -> Any:
    group = _add(parser, "results", options)
    group.add_argument("--format", choices=FORMATS, help="default: table, or as --output ends")
    group.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    if figure:
        group.add_argument("--figure", metavar="FILE.png", help="draw the main figure too")
    return group


def _add(parser: Any, title: str, options: Iterable[Option]) -> Any:
    group = parser.add_argument_group(title)
    for option in options:
        _add_option(group, option)
    return group


def _add_option(group: Any, option: Option) -> None:
    shape: dict[str, Any] = {"dest": option.name, "metavar": option.metavar}
    if option.many:
        shape |= {"nargs": "+", "action": "extend"}
    elif option.read is values.truth:
        shape |= {"nargs": "?", "const": "true"}
    group.add_argument(option.flag, help=option.help.replace("%", "%%"), **shape)
    if "_" in option.name:  # Python's own spelling works too.
        group.add_argument(f"--{option.name}", help=SUPPRESS, **shape)
