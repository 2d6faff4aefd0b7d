"""The options, which carry Python's names. The library holds their defaults and checks them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from popzoo.cli import values as v

if TYPE_CHECKING:
    import pandas as pd

type Keywords = dict[str, Any]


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
    """How the command line reaches one specification.

    Attributes
    ----------
    spec : str
        The specification's public name.
    options, answers : tuple
        Its keywords, and the fit's methods that give a table.
    scenario : tuple or None
        The keywords of its forecast, or None if it has none.
    census : tuple
        Further options, for `prepare`.
    prepare : callable, optional
        Takes the table, the keywords (which it may change) and those further options, and returns
        the table to fit.
    """

    spec: str
    help: str
    options: tuple[Option, ...]
    answers: tuple[str, ...]
    scenario: tuple[Option, ...] | None = None
    census: tuple[Option, ...] = ()
    prepare: Callable[[pd.DataFrame, Keywords, Keywords], pd.DataFrame] | None = None


def switch(name: str, help: str) -> Option:
    """Make an option that is true when named, and can be given true or false."""
    return Option(name, "true|false", help, v.truth)


def number(name: str, help: str, metavar: str = "N") -> Option:
    """Make an option that takes one number."""
    return Option(name, metavar, help, v.number)


def column(name: str, what: str, default: str | None = None) -> Option:
    """Make an option that names a column."""
    return Option(name, "COLUMN", what + (f" (default: {default})" if default else ""))


def choice(name: str, choices: str, what: str) -> Option:
    """Make an option with a few values, of which ``*`` marks the default."""
    return Option(name, "NAME", f"{what}: {choices.replace(' ', ', ').replace('*', ' (default)')}")


def formula(name: str, what: str) -> Option:
    """Make an option that takes a formula."""
    return Option(name, "FORMULA", f"{what} (default: '~ 1')")


def keywords_of(words: list[str], *names: str) -> Keywords:
    """Read NAME=VALUE words, of which the first name is required."""
    found = v.pairs(words, lambda text: v.one_or_more(v.numbers)([text]))
    if names[0] not in found or not set(found) <= set(names):
        raise v.UsageError(f"Give {names[0]}=, and if you wish {'=, '.join(names[1:])}=.")
    return found


def _header(text: str) -> float:
    return False if text.lower() in ("false", "no", "none") else v.number(text)


def _groups(words: list[str]) -> int | list[str]:
    names = v.names(words)
    return int(names[0]) if len(names) == 1 and names[0].isdecimal() else names


READING = (
    Option("encoding", "NAME", "the text's encoding, such as cp1250, if it is not found"),
    Option("separator", "CHAR", "the character between cells, or 'tab'", v.character),
    Option("decimal", "CHAR", "the decimal mark"),
    Option("thousands", "CHAR", "the thousands separator; '' for none", v.character),
    switch("dayfirst", "whether 03/04/2020 is 3 April"),
    Option("sheet", "NAME", "a workbook's sheet, by name or by position from 1"),
    Option("header", "LINE", "the line of the column names, from 1; 'false' for none", _header),
    Option("skip", "LINE", "lines to leave out", v.numbers, True),
    Option("missing", "CODE", "more codes for a missing value, such as -999", v.names, True),
    Option("text", "COLUMN", "columns to keep as they are written", v.names, True),
    Option("columns", "COLUMN", "the only columns to read", v.names, True),
    switch("quotes", "whether quotes can enclose a cell; false for GBIF's exports"),
    Option("groups", "NAME", "a MARK file's groups: their names, or their number", _groups, True),
    number("digits", "a MARK file's digits for each visit: 2 for counts"),
)
SEED = number("seed", "fixes every draw (default: a new one, which is reported)")
FITTING = (
    choice("method", "auto* nuts laplace map mle", "how to fit"),
    SEED,
    number("draws", "draws for each NUTS chain, or in all for laplace"),
    number("tune", "warm-up steps for each NUTS chain"),
    number("chains", "NUTS chains (default: 4)"),
    number("target_accept", "NUTS's target acceptance rate", "P"),
    number("cores", "the most cores to use (default: all)"),
)
LEVEL = number("level", "the intervals' probability (default: 0.95)", "P")
TABLE = (
    Option("accept", "NAME", "oddities of the table that are real, such as code", v.names, True),
    Option("keep", "COLUMN", "unused columns to keep in a saved fit or a report", v.names, True),
)
PRIORS = Option(
    "priors", "PRIOR", "a preset's name, and any 'name=Normal(mu=0, sigma=1)'", v.priors, True
)
