"""What a model has to say in a report. Tables and figures are made only when the page is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Table:
    """A caption, and the function that makes the table."""

    caption: str
    make: Callable[[], pd.DataFrame]


@dataclass(frozen=True)
class Figure:
    """A caption, and the function that draws a new Matplotlib figure and returns it.

    `notes` gives the assumptions that are known only once the work has been done.
    """

    caption: str
    draw: Callable[[], Any]
    notes: Callable[[], Sequence[str]] = tuple


@dataclass(frozen=True)
class Section:
    """A part of the page that can stand alone: a heading, paragraphs, then tables and figures."""

    heading: str
    text: Sequence[str]
    exhibits: Sequence[Table | Figure]


@dataclass(frozen=True)
class Story:
    """A family's part of a report. All text is plain, and is escaped on the page.

    Attributes
    ----------
    title : str
        The kind of analysis.
    finding : sequence of str
        The result in plain words, a paragraph each. None may claim more than its interval does.
    model : str
        What the model assumes, in plain words.
    results, checks : sequence of Table and Figure
        What follows the finding, and what joins the general checks.
    cautions : sequence of str
        Doubts that the fit's own diagnosis does not hold.
    meanings : mapping
        What each parameter means, with its unit.
    sections : sequence of Section
        What follows the results.
    """

    title: str
    finding: Sequence[str]
    model: str = ""
    results: Sequence[Table | Figure] = ()
    checks: Sequence[Table | Figure] = ()
    cautions: Sequence[str] = ()
    meanings: Mapping[str, str] = field(default_factory=dict)
    sections: Sequence[Section] = ()
