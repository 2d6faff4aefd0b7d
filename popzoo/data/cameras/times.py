"""Columns of times, as whole seconds on the cameras' clocks."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popzoo.data.columns import refuse
from popzoo.data.dates import to_dates

DAY = 86_400
_AFTER_THE_HOUR = (
    r"^(?P<minutes>\d\d(?::\d\d)?)(?:[.,]\d+)? ?(?P<half>[AaPp][Mm])? ?"
    r"(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<rest>\d\d)?)?$"
)


class Times(NamedTuple):
    """Times as they are written, their UTC offsets or NaN, and which of them are only dates."""

    clock: np.ndarray
    offset: np.ndarray
    dated: np.ndarray

    @property
    def utc(self) -> np.ndarray:
        """The same instants in UTC, where their offsets are known."""
        return self.clock - np.nan_to_num(self.offset).astype(np.int64)

    def take(self, which: np.ndarray) -> "Times":
        """Select some of the times."""
        return Times(*(values[which] for values in self))


def readings(table: pd.DataFrame, column: Hashable) -> dict[bool, Times]:
    """Read a column under each value of ``dayfirst`` that makes times of all its cells."""
    cells, advice = table[column], "It must be a date and time, such as 2021-05-03 22:15."
    if cells.head(1).astype("str").str.fullmatch(r"[34]\d{4}([.,]\d+)?").any():
        advice += " If these are a spreadsheet's day numbers, format them as dates."
    if cells.dtype.kind != "M":
        found = _parse(pa.array(cells.astype("str").fillna(""), pa.string()))
        wrong = {order: np.isnat(times.clock) for order, times in found.items()}
        refuse(table, column, min(wrong.values(), key=np.count_nonzero), advice)
        return {
            order: times._replace(clock=times.clock.view(np.int64))
            for order, times in found.items()
            if not wrong[order].any()
        }
    refuse(table, column, cells.isna().to_numpy(), advice)
    clock = _seconds(cells.dt.tz_localize(None) if cells.dt.tz else cells)
    if cells.dt.tz:
        times = Times(clock, 1.0 * clock - _seconds(cells), np.zeros(len(clock), bool))
    else:
        times = Times(clock, np.full(len(clock), np.nan), clock % DAY == 0)
    return {True: times, False: times}


def settle(
    table: pd.DataFrame, found: dict[Hashable, dict[bool, Times]], proven: Sequence[set[bool]]
) -> dict[Hashable, Times]:
    """Choose the order of day and month for a table's columns, by the first proof that has one."""
    chosen = {}
    for column, both in found.items():
        orders = set(both)
        for proof in proven:
            orders = orders & proof or orders
        if len(orders) == 2:
            advice = "Its day and month cannot be told apart: use pz.read(path, dayfirst=...)."
            refuse(table, column, both[True].clock != both[False].clock, advice)
        chosen[column] = both[max(orders)]
    return chosen


def _seconds(cells: pd.Series) -> np.ndarray:
    return cells.to_numpy("datetime64[s]").view(np.int64)


def _parse(text: pa.Array) -> dict[bool, Times]:
    """Cut each cell after its hour. However many cells there are, few halves are distinct."""
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"^(\d{4}):(\d\d):", r"\1-\2-")
    dated = ~pc.match_substring(text, ":").to_numpy(zero_copy_only=False)
    if dated.any():
        text = pc.if_else(dated, pc.binary_join_element_wise(text, "0:00", " "), text)
    halves = pc.split_pattern(text, ":", max_splits=1)
    (head, heads), (tail, tails) = (
        pc.list_element(halves, k).to_pandas().factorize() for k in (0, 1)
    )

    parts = tails.str.extract(_AFTER_THE_HOUR)
    minutes = ("1970-01-01 0:" + parts["minutes"] + parts["half"].fillna("")).fillna("")
    within = to_dates(pa.array(minutes, pa.string()), True) - np.datetime64(0, "s")
    size = 3600 * parts["hours"].astype(float) + 60 * parts["rest"].astype(float).fillna(0)
    offset = size.mask(parts["sign"] == "-", -size).mask(parts["utc"].notna() & size.isna(), 0)
    twelve = parts["half"].notna().to_numpy()[tail] & heads.str.contains(r"[T ]12$")[head]
    within = within.astype("timedelta64[s]")[tail] - twelve * np.timedelta64(12, "h")

    # A spreadsheet drops the century, and no camera trap in use is older than this one.
    heads = heads.str.replace(r"^(\d\d?[/.]\d\d?[/.])(\d\d) ", r"\g<1>20\2 ", regex=True)
    hours, offsets = pa.array(heads + ":00", pa.string()), offset.to_numpy(float)[tail]
    return {
        order: Times(to_dates(hours, order).astype("datetime64[s]")[head] + within, offsets, dated)
        for order in (True, False)
    }
