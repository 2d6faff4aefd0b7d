"""Warnings about a table, and the means to keep them with it and with its fits.

`warnings.catch_warnings` is shared by all threads, so listeners live in a context variable.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path

import pandas as pd

_PACKAGE = str(Path(__file__).parents[1])
_KEY = "warnings"


@dataclass
class Heard:
    """The warnings `raised` while listening, and those that tables `carried` from their files."""

    aloud: bool = True
    raised: list[str] = field(default_factory=list)
    carried: list[str] = field(default_factory=list)

    @property
    def messages(self) -> list[str]:
        """All of them, once each."""
        return list(dict.fromkeys([*self.carried, *self.raised]))


_listeners: ContextVar[tuple[Heard, ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(aloud: bool = True) -> Iterator[Heard]:
    """Collect this thread's warnings about tables. Unless `aloud`, they are not also raised."""
    heard = Heard(aloud)
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


def caution(message: str) -> None:
    """Warn about a table, pointing at the user's own line of code."""
    listeners = _listeners.get()
    for heard in listeners:
        heard.raised.append(message)
    if all(heard.aloud for heard in listeners):
        warnings.warn(message, skip_file_prefixes=(_PACKAGE,), stacklevel=2)


def recall(table: pd.DataFrame) -> pd.DataFrame:
    """Tell the listeners, and not the user again, what was said when `table` was read."""
    kept = table.attrs.get(_KEY)
    said = [text for text in kept if isinstance(text, str)] if isinstance(kept, list) else []
    for heard in _listeners.get():
        heard.carried += said
    return table


def attach(table: pd.DataFrame, messages: list[str]) -> None:
    """Keep warnings with a table, through whatever pandas does to it."""
    if messages:
        table.attrs[_KEY] = list(dict.fromkeys(messages))


def keeps_warnings[**P](make: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """Make a function's table carry the warnings about its sources."""

    @wraps(make)
    def keeping(*arguments: P.args, **keywords: P.kwargs) -> pd.DataFrame:
        with listening() as heard:
            table = make(*arguments, **keywords)
        attach(table, heard.messages)
        return table

    return keeping
