"""Rows that are not one tree each: totals, frequencies and copies."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from popzoo.data.columns import column_key, numbers, place
from popzoo.data.limits import check_memory
from popzoo.data.oddities import is_real, note, oddity
from popzoo.data.summaries import is_summary

_FREQUENCY = re.compile(r"freq(uency)?|(n|no|num|number)[ _.]?(of.)?(trees|individuals)")
# Beside a tag, these more likely count the tree's stems.
_UNTAGGED = re.compile(r"n|count|number|trees|stems|(n|no|num|number)[ _.]?(of.)?stems")
_TOTAL = re.compile(r"(?i)(.* )?(sub|grand)?[ -]?total(s| .*|:)?")
_RUN = 12  # so many different rows do not recur in order by chance


def totals(
    table: pd.DataFrame, labels: Sequence[Hashable], values: Sequence[Hashable]
) -> np.ndarray:
    """Mark the rows whose label is a total's, if their `values` bear that out."""
    labelled, plain = np.zeros((2, len(table)), bool)
    for column in (c for c in labels if table[c].dtype.kind == "O"):
        names = pd.Series(table[column].unique()).dropna()
        # Most tags end in a number, and a million are too many to look at one by one.
        names = names[names.astype("str").str.contains(r"[^\d\W]{3}")]
        labelled |= table[column].isin([name for name in names if is_summary(name)]).to_numpy()
        plain |= table[column].isin([n for n in names if _TOTAL.fullmatch(str(n))]).to_numpy()
    if not labelled.any() or labelled.all():
        return np.zeros(len(table), bool)
    cells = np.column_stack([numbers(table, column, missing=True) for column in values])
    for rows in (labelled, plain):
        stated, others = np.nansum(cells[rows]), np.nansum(cells[~rows])
        # Subtotals add up to what the other rows do, and a grand total does so again.
        if others and np.isclose(stated / others, [1, 2, 3], rtol=2e-3).any():
            if is_real("total"):
                break
            note(f"{rows.sum():,} rows of totals are left out.")
            return rows
    if plain.any():
        oddity(
            "total",
            f"{place(table, int(plain.argmax()))} is labelled as a total, but the other rows do "
            "not add up to it. Remove such rows.",
        )
    return np.zeros(len(table), bool)


def frequencies(table: pd.DataFrame, tagged: bool, used: Sequence[object]) -> np.ndarray | None:
    """Return how many trees each row stands for, if a column says so."""
    for column in table.columns:
        name = column_key(column)
        named = _FREQUENCY.fullmatch(name) or (not tagged and _UNTAGGED.fullmatch(name))
        if not named or name in map(column_key, used) or table[column].dtype.kind not in "iuf":
            continue
        values = table[column].dropna()
        numbered = len(values) > 3 and (np.diff(values) == 1).mean() > 0.8
        # A plot's number of trees, on each of its rows, is never as low as this.
        if numbered or (values == 1).all() or (tagged and values.min() > 5):
            continue
        if not is_real("columns"):
            trees = numbers(table, column, negative=False, whole=True).astype(np.int64)
            check_memory(f"{trees.sum():,} trees", 400.0 * trees.sum(), f"Check {column}.")
            note(f"Each row stands for as many trees as the column {column!r} says.")
            return trees
    return None


def one_row_each(table: pd.DataFrame, trees: np.ndarray, tag: Hashable | None) -> pd.DataFrame:
    """Repeat each row for its number of trees, and tag them apart."""
    table = table.iloc[np.repeat(np.arange(len(table)), trees)]
    if tag is not None:
        number = np.arange(len(table)) - np.repeat(np.cumsum(trees) - trees, trees)
        table[tag] = table[tag].astype("str") + [f"#{n + 1}" for n in number]
    return table


def refuse_copies(table: pd.DataFrame) -> None:
    """Refuse rows that were pasted twice, in a table with no tags to show it."""
    code = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    first = np.unique(code, return_index=True)[1][code]
    again = first < np.arange(len(code))
    follows = again[1:] & again[:-1] & (np.diff(first) == 1)
    runs = np.convolve(follows, np.ones(_RUN - 1), "full") == _RUN - 1
    times = np.bincount(code)
    if runs.any() or (len(times) >= 2 * _RUN and not (times % 2).any()):
        row = int(runs.argmax() - _RUN + 2 if runs.any() else again.argmax())
        oddity(
            "copies",
            f"From {place(table, row)} on, rows repeat those from {place(table, first[row])} on, "
            "as if they were pasted twice. Keep one of each.",
        )
