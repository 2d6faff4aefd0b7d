"""Text that is about to become a factor, and may be meant as something else."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from popzoo.data import calendar
from popzoo.data.errors import DataError
from popzoo.data.oddities import oddity

_NUMBER = r"[-+\u2212]?(?:\d[\d.,' \u00a0\u202f]*|[.,]\d+)"
_QUANTITY = re.compile(
    rf"(?P<sign>(?:[<>]=?|[≤≥~≈±$€£]|ca?\.|approx\.?|about) ?)?{_NUMBER}"
    r"(?P<unit>\+|(?:[^\W\d_]|[%‰°º'\"$€£/])(?:[^\W\d_]|[%°/ .^²³-]){0,11}[23]?)?"
)
_UNITS = re.compile(
    r"[kcmµ]?m[2²]?|ha|ft|in|[km]?g|m?l|h|hrs?|hours?|mins?|minutes?|s|secs?|d|days?|%|\+"
)
_CLOCK = re.compile(r"\d{1,3}[:h]\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]\.?m\.?|h)?|\d{1,2} ?[ap]m", re.I)
_DAY = re.compile(r"\d{1,2}/\d{1,2}|\d{1,2}[- ][^\W\d_]{3,9}\.?|[^\W\d_]{3,9}\.? \d{1,2}")
_RANGE = re.compile(r"\d ?(?:[-\u2013]|to) ?\d")


def refuse_mistyped_numbers(label: str, values: np.ndarray, where: Callable[[int], str]) -> None:
    """Catch a numeric column that one stray cell would turn into a factor of many levels."""
    distinct = pd.unique(values)
    text = distinct[~np.isfinite(pd.to_numeric(distinct, errors="coerce").astype(float))]
    if 0 < len(text) <= len(distinct) / 5:
        raise DataError(
            f"{where(int(np.argmax(values == text[0])))}: {label} is {text[0]!r}, among numbers. "
            f"Correct or empty that cell, or write C({label}) if the values are categories."
        )


def refuse_quantities(label: str, values: np.ndarray, where: Callable[[int], str]) -> None:
    """Refuse numbers with a unit or a sign, times or dates that would be taken as categories."""
    distinct = [str(value) for value in pd.unique(values)]
    if not (found := _quantities(distinct)):
        return
    example, kind, remedy = found
    oddity(
        "text",
        f"{where(int(np.argmax(values == example)))}: {label} is {example!r}. The column looks "
        f"like {kind}, but is text, so it would be {len(distinct):,} categories. For a slope, "
        f"give {remedy}; for categories, write C({label}).",
    )


def _quantities(distinct: list[str]) -> tuple[str, str, str] | None:
    """Return an example, what the values look like, and what to give in their place."""
    texts = {text: text.strip() for text in distinct}
    clocks = [text for text, bare in texts.items() if _CLOCK.fullmatch(bare)]
    if 2 * len(clocks) > len(texts):
        return clocks[0], "times", "a number such as the hours since midnight"
    dated = [text for text in texts if re.search(r"\d", text)]
    times = calendar.read_times(dated) if 2 * len(dated) > len(texts) else None
    days = all(_DAY.fullmatch(texts[text]) for text in dated)
    if dated and (
        (times and (times.kind in ("date", "month") or times.how == "times of the year"))
        or (days and len(dated) == len(texts) and all("/" in text for text in dated))
    ):
        return dated[0], "dates", "a number such as the day of the year"
    # With "5-10" among them, "<5" and ">10" are classes.
    if any(_RANGE.search(text) for text in texts):
        return None
    found = {text: m for text, bare in texts.items() if (m := _QUANTITY.fullmatch(bare))}
    units = {m["unit"].strip(" .").lower() for m in found.values() if m["unit"]}
    # 1A, 1B and 2A are codes, and 1st and 2nd are ranks.
    coded = all(re.fullmatch(r"\d+[ABDE]", text) for text in found)
    if coded or (len(units) > 1 and not all(_UNITS.fullmatch(unit) for unit in units)):
        return None
    typed = [text for text in found if not texts[text].isdecimal()]
    marked = [text for text in typed if found[text]["sign"] or found[text]["unit"] or "," in text]
    words = [text for text in texts if text not in found]
    if 2 * len(found) > len(texts) and (marked or words):
        return (marked or words)[0], "numbers", "plain numbers, without a unit, a sign or a word"
    return None
