"""Labels of time as people write them. A set is read as a whole, since each explains the others."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from popzoo.data import dates
from popzoo.data.calendar import words
from popzoo.data.calendar.censuses import decimal_years, turn_of_year
from popzoo.data.oddities import current

type Kind = Literal["year", "winter", "month", "date", "part", "number", "rank"]
type Rows = list[list[str]]

_WINTERS = "winters, each under its first year"
_IN_A_YEAR = {"q": 4, "quarter": 4, "w": 53, "wk": 53, "week": 53}


@dataclass(frozen=True)
class Times:
    """What a set of labels means.

    Attributes
    ----------
    time : numpy.ndarray
        Each label's place in time: in decimal years if `in_years`, else its number or rank.
    kind : str
        ``year``; ``winter`` (2015/16, at 2015); ``month``; ``date``; ``part`` of a year, such as
        spring 2019 or 2019.5; a ``number`` that is no year; or a ``rank``, which has no distances.
    how : str
        The reading, in words that follow "read as".
    doubt : str
        Why the order within a year is not known, if it is not.
    """

    time: np.ndarray
    kind: Kind
    how: str
    doubt: str = ""

    @property
    def in_years(self) -> bool:
        """Whether `time` is on the calendar."""
        return self.kind not in ("number", "rank")


def read_times(labels: Iterable[object]) -> Times | None:
    """Read distinct labels, none of them missing, as times. None if they are not all of a kind."""
    if isinstance(labels, pd.DatetimeIndex) and len(labels):
        return Times(decimal_years(labels), "date", "dates")
    values = list(labels)
    if not values:
        return None
    if all(isinstance(v, datetime.date | np.datetime64) for v in values):
        return Times(
            decimal_years([pd.Timestamp(v).tz_localize(None) for v in values]), "date", "dates"
        )
    texts = [_spell(value) for value in values]
    if all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", text) for text in texts):
        numbers = np.array(texts, float)
        # As text, 05.2019 is a month and 2019.10 is not 2019.1.
        dotted = all(re.fullmatch(r"[01]?\d\.[12]\d{3}|[12]\d{3}\.[01]\d", t) for t in texts)
        if not (dotted and (found := _read_rows([words.tokens(text) for text in texts]))):
            return _numbers(numbers)
        return found
    return _dates(texts) or _read_rows([words.tokens(text) for text in texts])


def _spell(label: object) -> str:
    if isinstance(label, float | np.floating) and label % 1 == 0:
        return str(int(label))
    return str(int(label)) if isinstance(label, bool | np.bool_) else str(label).strip()


def _read_rows(rows: Rows) -> Times | None:
    readers: tuple[Callable[[Rows], Times | None], ...] = (
        _named_months,
        _one_number,
        _short_dates,
        _winters,
        _named_seasons,
        _year_and_number,
        _ordinals,
        _year_and_word,
        _several_numbers,
    )
    if not all(rows) or any(len(t) > 15 and t.isdecimal() for row in rows for t in row):
        return None
    return next((found for read in readers if (found := read(rows))), None)


# Numbers


def _are_years(values: np.ndarray) -> bool:
    return bool(((values >= 1000) & (values < 3000)).all())


def _numbers(values: np.ndarray) -> Times:
    if (values % 1 > 0).any():
        return _fractions(values)
    hundreds, rest = np.divmod(values, 100)
    if len(values) > 1 and 1000 < values.max() < 10_000 and values.min() > 0:
        if ((hundreds + 1) % 100 == rest).all():  # 1516, 1617
            return Times(_in_full(hundreds), "winter", _WINTERS)
        # One among many years is a slip, and is refused as that.
        implausible = np.count_nonzero((values <= 1700) | (values >= 2100)) > (len(values) > 6)
        several = np.count_nonzero(hundreds != hundreds[0]) > 1 or len(set(hundreds)) > 2
        if implausible and several and len(set(rest)) < len(rest) and _are_months(rest):  # 2105
            return _months(_in_full(hundreds), rest)
    if _are_years(values):
        return Times(values, "year", "years")
    if _cross_century(values) and "century" not in current().accepted:
        return Times(_in_full(values), "year", "two-digit years")
    return _run_together([f"{value:.0f}" for value in values]) or Times(values, "number", "numbers")


def _fractions(values: np.ndarray) -> Times:
    """Read 2019.5; and 2019.05, 2019.1 or 5.2019, which were months before they were numbers."""
    whole, part = np.divmod(values, 1)
    hundredths, year = np.round(100 * part, 6), np.round(10_000 * part, 4)
    if _are_years(whole):
        if _are_months(hundredths) and set(hundredths) != {10}:
            return _months(whole, hundredths)
        if set(hundredths) <= {10, 20, 30, 40} and len(set(whole)) < len(whole):
            return _parts(whole, hundredths / 10)
        return Times(values, "part", "decimal years")
    if _are_months(whole) and (year % 1 == 0).all() and 1900 < year.min() < year.max() < 2100:
        return _months(year, whole)
    return Times(values, "number", "numbers")


def _are_months(values: np.ndarray) -> bool:
    return bool(np.isin(values, np.arange(1, 13)).all())


def _months(year: np.ndarray, month: np.ndarray) -> Times:
    return Times(year + (month - 0.5) / 12, "month", "years and months")


def _parts(year: np.ndarray, number: np.ndarray, count: float | None = None) -> Times:
    first = 1 if count else number.min()
    time = year + (number - first + 0.5) / (count or np.ptp(number) + 1)
    return Times(time, "part", "numbered parts of years")


def _cross_century(values: np.ndarray) -> bool:
    """Tell whether numbers such as 98, 99, 0, 1 make a run only as years."""
    seen = np.unique(values)
    if len(seen) < 2 or seen[0] < 0 or seen[-1] > 99:
        return False
    if seen[-1] == 99 and seen[-2] < 40 and seen[0] > 0:  # 99 is also a code for "unknown"
        return False
    gaps = np.diff(seen)
    k, over = int(gaps.argmax()), seen[0] + 100 - seen[-1]
    usual = np.delete(gaps, k).max(initial=1)
    return bool(
        seen[k] < 40 <= seen[k + 1] and gaps[k] >= max(20, 3 * over) and over <= 4 + 2 * usual
    )


def _in_full(years: np.ndarray) -> np.ndarray:
    return np.where(years >= 100, years, years + np.where(years < 40, 2000, 1900))


def _run_together(texts: list[str]) -> Times | None:
    """Read 201516, 201905, 52019, 20152016, 20190531 and 20191."""
    widths = {len(text) for text in texts}
    year_first = [[text[:4], text[4:]] for text in texts]
    if not all(re.match("1[89]|20", text) for text in texts):
        year_first = []
    if year_first and widths in ({6}, {8}) and (found := _winters(year_first)):
        return found
    if year_first and widths == {8}:
        return _dates([f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts])
    if year_first and widths == {6}:
        return _year_and_number(year_first, months_only=True)
    if widths <= {5, 6} and all(re.fullmatch(r"\d\d?(19|20)\d\d", text) for text in texts):
        return _year_and_number([[text[-4:], text[:-4].zfill(2)] for text in texts], True)
    if year_first and widths == {5} and {text[4] for text in texts} <= set("1234"):
        return _year_and_number(year_first)
    return None


def _figures(rows: Rows, count: int) -> np.ndarray | None:
    """Return each label's `count` numbers, if the words around them are the same in all."""
    figures = [[t for t in row if t.isdecimal()] for row in rows]
    frames = {tuple(t for t in row if not t.isdecimal()) for row in rows}
    if len(frames) > 1 or not count or any(len(each) != count for each in figures):
        return None
    return np.array([[int(t) for t in each] for each in figures], float).T


def _one_number(rows: Rows) -> Times | None:
    found = _figures(rows, 1)
    return None if found is None else _numbers(found[0])


def _winters(rows: Rows) -> Times | None:
    if (found := _figures(rows, 2)) is None:
        return None
    start, end = found
    two_digits = all(len(t) == 2 for row in rows for t in row if t.isdecimal())
    follows = (end == start + 1) | (end == (start + 1) % 100)
    if len(rows) > 2 and end.max() < 10 and (end == (start + 1) % 10).all():  # 98/9, 2019/0
        follows, two_digits = np.True_, bool(start.max() > 12)
    if _are_years(found) and np.ptp(end - start) == 0 and end[0] > start[0] + 1:
        return Times(start, "year", "periods, each under its first year")
    if not (follows.all() and (_are_years(start) or two_digits)):
        return None
    return Times(_in_full(start), "winter", _WINTERS)


def _year_and_number(rows: Rows, months_only: bool = False) -> Times | None:
    """Read 2019-05, 5/2019, 05/19, 2019 Q2 and 2019_1."""
    if (found := _figures(rows, 2)) is None:
        return None
    two_digits = all(len(t) == 2 for row in rows for t in row if t.isdecimal())
    ways = [(y, n) for y, n in (found, found[::-1]) if _are_years(y)]
    if not ways and two_digits:
        ways = [(_in_full(y), n) for y, n in (found, found[::-1]) if _are_months(n)]
    if len(ways) != 1:
        return None
    year, number = ways[0]
    padded = any(t.startswith("0") for row in rows for t in row)
    worded = any(not t.isdecimal() and t not in ("m", "month", "y") for t in rows[0])
    if _are_months(number) and not worded and (padded or number.max() > 4):
        return _months(year, number)
    # 2015/16 beside 2015/19 is a mistyped winter.
    if months_only or (not worded and number.max() > 12) or number.max() > 366:
        return None
    count = next((_IN_A_YEAR[t] for t in rows[0] if t in _IN_A_YEAR), None)
    return _parts(year, number, count if count and number.max() <= count else None)


def _several_numbers(rows: Rows) -> Times | None:
    """Order labels such as "year 1 round 2", whose words are the same, by their numbers."""
    found = _figures(rows, sum(t.isdecimal() for t in rows[0]))
    if found is None or all(t.isdecimal() for t in rows[0]):
        return None
    leading = sorted(found, key=lambda column: not _are_years(column))
    rank = np.unique(np.column_stack(leading), axis=0, return_inverse=True)[1]
    return Times(rank.ravel() + 1.0, "rank", "numbered in order")


# Dates


def _dates(texts: list[str]) -> Times | None:
    cells = pa.array(texts, pa.string())
    return _one_of([dates.to_dates(cells, dayfirst) for dayfirst in (True, False)])


def _short_dates(rows: Rows) -> Times | None:
    """Read 31/05/19, 2019_05_31 and "31 mai 2019"."""
    named = _take(rows, words.MONTHS)
    if (found := _figures(named[1], 2) if named else _figures(rows, 3)) is None:
        return None
    if named:
        a, b = found
        ways = [(a, named[0], b) if _are_years(a) else (b, named[0], a)]
    elif _are_years(found[0]):
        ways = [tuple(found)]
    elif _are_years(found[2]) or all(len(row) == 3 and len(row[2]) == 2 for row in rows):
        ways = [(found[2], found[1], found[0]), (found[2], found[0], found[1])]
    else:
        return None
    spelt = [
        [f"{y:.0f}-{m:.0f}-{d:.0f}" for y, m, d in zip(_in_full(year), month, day, strict=True)]
        for year, month, day in ways
    ]
    return _one_of([dates.to_dates(pa.array(texts, pa.string()), True) for texts in spelt])


def _one_of(readings: list[np.ndarray]) -> Times | None:
    """Choose between day first and month first, and doubt it if the two differ in order."""
    times = [decimal_years(days) for days in readings if not np.isnat(days).any()]
    if not times:
        return None
    if len(times) == 1 or np.array_equal(times[0], times[1]):
        return Times(times[0], "date", "dates")
    if np.array_equal(np.argsort(times[0]), np.argsort(times[1])):
        # 01/05 and 01/10 are the first of two months more often than two days in January.
        return Times(max(times, key=lambda t: np.ptp(t % 1)), "date", "dates")
    return Times(times[0], "date", "dates", "the day or the month could come first")


# Words


def _take(rows: Rows, vocabulary: dict[str, int]) -> tuple[np.ndarray, Rows] | None:
    """Return the number of the one word of a vocabulary in each label, and what is left."""
    found = [[vocabulary[t] for t in row if t in vocabulary] for row in rows]
    if any(len(each) != 1 for each in found):
        return None
    return np.array(found, float)[:, 0], [[t for t in row if t not in vocabulary] for row in rows]


def _years_of(rows: Rows) -> np.ndarray | None:
    found = _figures(rows, 1)
    if found is None or not (_are_years(found[0]) or found.max() < 100):
        return None
    return _in_full(found[0])


def _all_alike(rows: Rows) -> bool:
    return all(row == rows[0] for row in rows)


def _named_months(rows: Rows) -> Times | None:
    if (named := _take(rows, words.MONTHS)) is None:
        return None
    phase, rest = (named[0] - 0.5) / 12, named[1]
    if (year := _years_of(rest)) is not None:
        digits = {len(t) for row in rest for t in row if t.isdecimal()}
        # "May 19" is a day if the numbers jump about, and a year if they stay or go up by one.
        steady = np.median(np.diff(np.unique(year))) == 1 if np.ptp(year) else False
        if digits == {4} or (
            digits == {2} and ((year % 100).max() > 31 or steady or not np.ptp(phase))
        ):
            return Times(year + phase, "month", "years and months")
        phase = (named[0] - 1 + (year % 100) / 32) / 12
    elif not _all_alike(rest):
        return None
    return Times((phase - turn_of_year(phase)) % 1, "rank", "times of the year")


def _named_seasons(rows: Rows) -> Times | None:
    if (named := _take(rows, words.SEASONS)) is None:
        return None
    season, rest = named
    winter = season == words.WINTER
    if _all_alike(rest) and not (winter.any() and any(t.isdecimal() for t in rest[0])):
        if not winter.any():
            doubt = "autumn could come first" if set(season) == {1, 3} else ""
            return Times(season, "rank", "seasons of the year", doubt)
        # Of a run such as autumn, winter, spring, the start is the season after the one left out.
        absent = {1, 2, 3} - set(season)
        if len(absent) == 1 or absent in ({1, 2}, {2, 3}):
            return Times((season - min(absent)) % 4, "rank", "seasons of the year")
        return None
    spans = (
        _winters([row for row, w in zip(rest, winter, strict=True) if w]) if winter.any() else None
    )
    if spans:
        starts = iter(spans.time)
        rest = [[f"{next(starts):.0f}"] if w else row for row, w in zip(rest, winter, strict=True)]
    if (year := _years_of(rest)) is None:
        return None
    doubt = "a winter could open or close its year" if winter.any() and not spans else ""
    # Mid-April, mid-July, mid-October, and the end of December.
    time = year + np.minimum(season / 4 + 0.04, 0.99)
    if any(len(t) == 1 and t.isdecimal() for row in rest for t in row):  # year 1, year 2
        return Times(time, "rank", "named seasons, with spring first in each year", doubt)
    return Times(time, "part", "named seasons, with spring first in each year", doubt)


def _ordinals(rows: Rows) -> Times | None:
    # A word that all share, as in "pass A" and "pass B", says nothing.
    shared = set(rows[0]).intersection(*rows) if len(rows) > 1 else set()
    rows = [[t for t in row if t not in shared] for row in rows]
    if any(len(row) != 1 for row in rows) or all(row[0].isdecimal() for row in rows):
        return None
    figures = {str(n): n for n in range(1, 21)}
    for vocabulary in (words.ORDINALS | figures, words.ROMAN):
        if found := _take(rows, vocabulary):
            return Times(found[0], "number", "ordinals")
    for vocabulary in (*words.SEQUENCES, words.LETTERS):
        found = _take(rows, vocabulary)
        # Letters are an order only from A on: W and S are winter and summer.
        if found and (vocabulary is not words.LETTERS or found[0].max() == len(set(found[0]))):
            return Times(found[0], "rank", "words in their usual order")
    return None


def _year_and_word(rows: Rows) -> Times | None:
    """Read 2019a, "2019 early" and "wet 2019"."""
    figures = [[t for t in row if t.isdecimal()] for row in rows]
    found = _figures(figures, 1)
    if found is None or not _are_years(found[0]):
        return None
    year, names = found[0], [tuple(t for t in row if not t.isdecimal()) for row in rows]
    if len(set(year)) == len(year):
        return Times(year, "year", "years")
    distinct = list(dict.fromkeys(names))
    order = _ordinals([list(name) for name in distinct])
    ranks = np.arange(len(distinct)) if order is None else order.time.argsort().argsort()
    time = year + (ranks[[distinct.index(name) for name in names]] + 0.5) / len(distinct)
    return Times(time, "part", "parts of years", "" if order else "their names give no order")
