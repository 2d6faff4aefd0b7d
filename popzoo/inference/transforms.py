"""What formulas learn from a table, which goes with a fit's parameters to any other rows."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd


class Learnt(NamedTuple):
    """A formula's transforms' `state`, its factors' `levels`, and its columns' centre and scale.

    `like` has each variable's labels or, for numbers, their type.
    """

    state: dict[str, dict]
    levels: dict[str, list[Any]]
    like: pd.DataFrame
    centre: np.ndarray
    scale: np.ndarray


class Transforms(str):
    """All that a specification's formulas learnt, for ``DataFrame.attrs``.

    pandas copies those at every step, compares them and writes them as JSON, so this is a string.
    """

    formulas: dict[Hashable, Learnt]

    @classmethod
    def of(cls, formulas: dict[Hashable, Learnt]) -> Self:
        """Make one whose text differs wherever the coefficients' meaning does."""
        meaning = {
            k: (f.state, f.levels, f.centre.tolist()) for k, f in formulas.items() if f.like.size
        }
        made = cls(meaning or "")
        made.formulas = formulas
        return made

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def scales_unlike(self, other: Self) -> bool:
        """Tell whether a transform such as ``scale()`` has learnt other values in the two."""
        both = self.formulas.keys() & other.formulas.keys()
        return any(str(self.formulas[k].state) != str(other.formulas[k].state) for k in both)


class Learning(NamedTuple):
    """What the formulas that are being made are `given` to reuse, and what they have `found`."""

    given: dict[Hashable, Learnt]
    found: dict[Hashable, Learnt]


_current: ContextVar[Learning] = ContextVar("learning")


def current() -> Learning:
    """Return this thread's learning. Outside any, nothing is given or kept."""
    return _current.get(Learning({}, {}))


@contextmanager
def learning(given: Transforms | None = None) -> Iterator[dict[Hashable, Learnt]]:
    """Collect what formulas learn. Those that are `given` learn nothing anew."""
    token = _current.set(Learning(current().given if given is None else given.formulas, {}))
    try:
        yield current().found
    finally:
        _current.reset(token)
