"""The error for a model that cannot be fitted, and the warning for a fit in doubt."""

import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import cast

from popzoo.data.oddities import judging

_PACKAGE = str(Path(__file__).parents[1])
_muted: ContextVar[bool] = ContextVar("muted", default=False)


class ModelError(ValueError):
    """A specification or a request cannot be met. The message names the cause and the way out."""


class FitWarning(UserWarning):
    """A doubt about a fit. It is also kept on the fit: see ``Fit.diagnose``."""


def warn(message: str) -> None:
    """Raise a `FitWarning` that points at the user's line of code."""
    if not _muted.get():
        warnings.warn(message, FitWarning, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def muted() -> Iterator[None]:
    """Repeat work in this thread without its warnings, and without judging its tables again."""
    token = _muted.set(True)
    try:
        with judging(trusting=True):
            yield
    finally:
        _muted.reset(token)


def check_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    choices = list(choices)
    if (value is None or isinstance(value, str | int)) and value in choices:
        return
    close = get_close_matches(str(value), [c for c in choices if isinstance(c, str)], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ModelError(
        f"{what} cannot be {value!r}. Choose from {', '.join(map(repr, choices))}.{hint}"
    )


def check_whole(what: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return a whole number within limits, or refuse it."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = cast(float, value) if real else math.nan
    if not (number % 1 == 0 and number >= low and (high is None or number <= high)):
        limits = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ModelError(f"{what} must be a whole number {limits}, not {value!r}.")
    return int(number)


def check_probability(what: str, value: object) -> float:
    """Return a number strictly between 0 and 1, or refuse it."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ModelError(f"{what} must lie between 0 and 1, as 0.95 does for 95%; got {value!r}.")
    return float(value)
