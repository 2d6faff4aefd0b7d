"""What a table may hold that its author did not mean, and ``accept=``, which says that it is real.

A reader that meets an oddity mends the table if only one reading is sensible, and otherwise
refuses it. The user's ``accept=`` reaches every check through a context variable.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Self

import pandas as pd

from popzoo.data.errors import DataError
from popzoo.data.options import several

ODDITIES = (
    "century",  # two-digit years that seem to cross a century
    "code",  # a number such as 999, far from all the others
    "columns",  # a column that may hold data and is not read, or one that is read on a guess
    "copies",  # rows that are listed twice
    "effort",  # an unused column of effort that drifts
    "names",  # names that differ only in how they are typed
    "order",  # seasons or visits whose labels do not tell their order
    "place",  # a stray place, swapped coordinates, or one name for two places
    "rows",  # a short row, a doubtful cell, or a row that does not match another table
    "share",  # a harvest that is always under 1
    "size",  # an impossible diameter or growth
    "species",  # several species in one series
    "status",  # deaths that seem unread or reversed
    "text",  # numbers, times or dates as categories
    "time",  # a stray year or date, or uneven seasons
    "total",  # a row or a site that is labelled as a total, or sums up the others
    "units",  # values that seem to be in another unit
    "zeros",  # a whole year of zeros
)

type Accept = str | Iterable[str] | None


class Oddity(str):
    """A refusal's text. A reader may keep it as a doubt, for whoever uses a column."""

    name: str

    def __new__(
        cls, name: str, message: str, otherwise: str = "If it is right as it stands"
    ) -> Self:
        """Take the arguments of `oddity`."""
        doubt = super().__new__(cls, f'{message} {otherwise}, give accept="{name}".')
        doubt.name = name
        return doubt


@dataclass
class Reading:
    """The oddities that were `accepted`, and `notes` on what was mended or left out."""

    accepted: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    trusting: bool = False


_current: ContextVar[Reading] = ContextVar("reading")


def current() -> Reading:
    """Return this thread's reading. Outside any, nothing is accepted and notes are dropped."""
    return _current.get(Reading())


@contextmanager
def judging(accept: Accept = None, trusting: bool = False) -> Iterator[Reading]:
    """Read tables with some more oddities accepted.

    `trusting` is for a table that was judged before, or simulated: it is taken as it stands.
    """
    names = several(accept)
    if any(name not in ODDITIES for name in names):
        raise DataError(f"accept= takes one or more of {', '.join(ODDITIES)}; got {accept!r}.")
    outer = current()
    reading = Reading(outer.accepted | set(names), [], trusting or outer.trusting)
    token = _current.set(reading)
    try:
        yield reading
    finally:
        _current.reset(token)


def is_real(name: str) -> bool:
    """Tell whether an oddity that has just been found is to stand as it is."""
    reading = current()
    if reading.trusting:  # and so it will stand when this table is read again
        reading.accepted.add(name)
    return name in reading.accepted


def oddity(name: str, message: str, otherwise: str = "If it is right as it stands") -> None:
    """Refuse an oddity, unless it is real. `message` gives the place, the cause and the mend."""
    if not is_real(name):
        raise DataError(str(Oddity(name, message, otherwise)))


def note(message: str) -> None:
    """Record a mend, or rows left out, for the printed specification and the report.

    A note is saved with the fit, so it must not quote a column that the model may not use.
    """
    if message not in (notes := current().notes):
        notes.append(message)


def mended(table: pd.DataFrame, message: str) -> pd.DataFrame:
    """Note a change that was made to a table, and keep the note with it."""
    note(message)
    kept = table.attrs.get("reading", {})
    table.attrs["reading"] = kept | {"notes": [*kept.get("notes", ()), message]}
    return table


def recall(table: pd.DataFrame) -> pd.DataFrame:
    """Bring in what was accepted and noted when `table` was made."""
    kept = table.attrs.get("reading")
    if isinstance(kept, dict):
        current().accepted.update(name for name in kept.get("accept", ()) if name in ODDITIES)
        for message in kept.get("notes", ()):
            note(message)
    return table


def attach(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Keep a reading with its table, through whatever pandas does to it."""
    if reading.accepted or reading.notes:
        table.attrs["reading"] = {"accept": sorted(reading.accepted), "notes": reading.notes}
    return table


def judged[**P](make: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """Apply a function's ``accept=`` to all that it reads, and keep the reading with its table."""

    @wraps(make)
    def judge(*arguments: P.args, **keywords: P.kwargs) -> pd.DataFrame:
        with judging(keywords.get("accept")) as reading:  # type: ignore[arg-type]
            table = make(*arguments, **keywords)
        return attach(table, reading)

    return judge
