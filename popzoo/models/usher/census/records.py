"""A census table, long or wide, as checked arrays with one entry for each record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from popzoo.data import DataError
from popzoo.data.columns import (
    column_key,
    find_column,
    flags,
    match_column,
    numbers,
    place,
    refuse,
    years,
)
from popzoo.inference.errors import ModelError, check_choice

# In order of precedence, where a tree's last records disagree.
UNRECRUITED, MISSING, DEAD, CUT, ALIVE = range(5)
MEANINGS = {
    "alive": ALIVE,
    "dead": DEAD,
    "cut": CUT,
    "missing": MISSING,
    "unrecruited": UNRECRUITED,
}
_EMPTY = -1


@dataclass(frozen=True)
class Records:
    """Every record of a census. A visit is one plot in one year."""

    row: np.ndarray  # position in the user's table
    tree: np.ndarray
    visit: np.ndarray
    size: np.ndarray  # NaN where not measured
    status: np.ndarray
    visit_plot: np.ndarray  # visits are sorted by plot, then year
    visit_year: np.ndarray
    row_plot: np.ndarray
    row_tree: np.ndarray
    plots: np.ndarray
    tags: pd.Series  # the tree's name on each row of the table
    dated: bool


def read_records(
    table: pd.DataFrame, *, tree: Any, year: Any, size: Any, alive: Any, plot: Any, codes: Any
) -> Records:
    """Check a census, and return its records sorted by tree and visit."""
    if table.empty:
        raise DataError("The census has no rows.")
    wide = isinstance(size, list | tuple)
    row_plot, plots = _plots(table, plot)
    if wide and tree == "tree" and match_column(table, tree) is None:
        tags = pd.Series(np.arange(1, len(table) + 1))
        names = np.arange(len(table))
    else:
        column = find_column(table, tree, "tree")
        tags, names = table[column], _factorize(table, column)[0]
    home = np.empty(names.max() + 1, row_plot.dtype)
    home[names] = row_plot
    # Tags often start again from 1 on each plot.
    unique = np.array_equal(home[names], row_plot)
    row_tree = names if unique else _codes(row_plot * len(home) + names)[0]

    if alive is None:
        alive = match_column(table, "alive") or match_column(table, "status")
    if wide:
        when, sizes, status = _wide(table, year, size, alive, codes)
    else:
        when = _years(table, year)
        sizes, status = _measures(table, size, alive, codes)
    censuses = len(sizes) // len(table)

    year_code, calendar = _codes(when, sort=True)
    visit, visits = _codes(np.tile(row_plot, censuses) * len(calendar) + year_code, sort=True)
    key = np.tile(row_tree, censuses) * len(calendar) + year_code
    order = _order(key)
    key, row = key[order], order % len(table) if wide else order
    repeated = np.flatnonzero(key[1:] == key[:-1])
    dated = not wide or year is not None
    if repeated.size:
        first, second = sorted(row[repeated[0] : repeated[0] + 2])
        where = f" of plot {plots[row_plot[first]]}" if len(plots) > 1 else ""
        census = f"the census of {when[order[repeated[0]]]:g}" if dated else "the census"
        raise DataError(
            f"{place(table, second)}: tree {tags.iloc[first]}{where} is listed twice in "
            f"{census} (see also {place(table, first)}). Keep one row for each tree and "
            "census. Give each stem its own name, and if names repeat between plots, give plot=."
        )
    return Records(
        row=row,
        tree=key // len(calendar),
        visit=visit[order],
        size=sizes[order],
        status=status[order],
        visit_plot=visits // len(calendar),
        visit_year=calendar[visits % len(calendar)],
        row_plot=row_plot,
        row_tree=row_tree,
        plots=plots,
        tags=tags,
        dated=dated,
    )


def select_trees(table: pd.DataFrame, records: Records, where: Any) -> np.ndarray:
    """Return which trees pass the filter. A tree that was renamed goes by its latest label."""
    keep = np.ones(records.row_tree.max() + 1, bool)
    if where is None:
        return keep
    if not isinstance(where, Mapping):
        raise ModelError("where must map columns to values, as in {'species': 'Acer rubrum'}.")
    for name, wanted in where.items():
        cells = table[find_column(table, name, "where")]
        wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        code, values = pd.factorize(cells)
        if len(values) > 1 and np.array_equal(
            pd.factorize(code[records.row])[0], pd.factorize(records.visit_year[records.visit])[0]
        ):
            raise ModelError(f"where chooses trees, but {name} dates the censuses. Use years=.")
        known = [_key(value) for value in values]
        for value in wanted:
            if _key(value) not in known:
                common = ", ".join(map(str, cells.value_counts().index[:8]))
                hint = f"The commonest are {common}." if common else "That column is empty."
                raise DataError(f"No tree has {name} = {value!r}. {hint}")
        chosen = np.isin(known, [_key(value) for value in wanted])
        labelled = code[records.row] >= 0
        tree, label = records.tree[labelled], code[records.row][labelled]
        latest = np.append(np.diff(tree) != 0, True)
        passes = np.zeros_like(keep)
        passes[tree[latest]] = chosen[label[latest]]
        keep &= passes
    if not keep.any():
        raise DataError(f"No tree meets all of where={dict(where)}. Relax the filter.")
    return keep


def _codes(values: Any, sort: bool = False) -> tuple[np.ndarray, Any]:
    """Do what pandas.factorize does, but by a look-up table for whole numbers, which is faster."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            shifted = np.asarray(values, np.int64) - low
            present = np.zeros(high - low + 1, bool)
            present[shifted] = True
            return (np.cumsum(present) - 1)[shifted], np.flatnonzero(present) + low
    return pd.factorize(values, sort=sort)


def _order(key: np.ndarray) -> np.ndarray:
    """Return the order that sorts whole numbers. Sorting values is much faster than argsort."""
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 62:
        return np.argsort(key)
    return np.sort(key << bits | np.arange(len(key))) & ((1 << bits) - 1)


def _factorize(table: pd.DataFrame, column: Any, sort: bool = False) -> tuple[np.ndarray, Any]:
    code, values = _codes(table[column], sort)
    refuse(table, column, code < 0, "Fill it in, or remove the row.")
    return code, values


def _plots(table: pd.DataFrame, plot: Any) -> tuple[np.ndarray, np.ndarray]:
    column = match_column(table, "plot") if plot is None else find_column(table, plot, "plot")
    if column is None:
        return np.zeros(len(table), np.int64), np.array([1])
    code, values = _factorize(table, column, sort=True)
    return code, np.asarray(values)


def _years(table: pd.DataFrame, year: Any) -> np.ndarray:
    """Read the censuses' years, keeping the fractions of decimal years."""
    if isinstance(year, list | tuple):
        raise ModelError("Several years need as many size columns, as in size=('d93', 'd03').")
    column = find_column(table, "year" if year is None else year, "year")
    if pd.api.types.is_float_dtype(table[column]) and (table[column] % 1 > 0).any():
        return numbers(table, column)
    return years(table, column)


def _wide(
    table: pd.DataFrame, year: Any, size: Sequence[Any], alive: Any, codes: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stack one size column for each census into the long form."""
    n = len(size)
    year = range(n) if year is None else year
    alive = alive if isinstance(alive, list | tuple) else [None] * (n - 1) + [alive]
    if n < 2 or not pd.api.types.is_list_like(year) or len(year) != n or len(alive) != n:
        raise ModelError(
            "With a size column for each census, give at least two, and as many years (numbers or "
            "columns), as in size=('d93', 'd03'), year=(1993, 2003). alive= names the status at "
            "the last census, or one column for each."
        )
    when = [_years(table, y) if isinstance(y, str) else np.full(len(table), y) for y in year]
    if (late := (np.diff(when, axis=0) <= 0).any(axis=0)).any():
        raise DataError(
            f"{place(table, int(late.argmax()))}: the censuses' years do not increase. "
            "List the size columns and their years from first to last."
        )
    measures = [_measures(table, s, a, codes) for s, a in zip(size, alive, strict=True)]
    sizes, status = (np.concatenate(part) for part in zip(*measures, strict=True))
    return np.concatenate(when), sizes, status


def _measures(
    table: pd.DataFrame, size: Any, alive: Any, codes: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Read one census's sizes and statuses. A size of zero is no measurement."""
    column = find_column(table, size, "size")
    sizes = numbers(table, column, missing=True)
    measured = sizes > 0
    if alive is None:
        status = np.where(measured, ALIVE, UNRECRUITED)
    else:
        alive = find_column(table, alive, "alive")
        status = _status(table, alive, codes)
        advice = "The tree has a size, so give its status, or declare codes={None: 'alive', ...}."
        refuse(table, alive, (status == _EMPTY) & measured, advice)
        status[status == _EMPTY] = UNRECRUITED
    negative = (sizes < 0) & ((status == ALIVE) | (alive is None))
    refuse(table, column, negative, "Leave the cell empty if the tree was not measured.")
    return np.where(measured, sizes, np.nan), status


def _status(table: pd.DataFrame, column: Any, codes: Any) -> np.ndarray:
    code, values = _codes(table[column])
    if codes is not None and not isinstance(codes, Mapping):
        raise ModelError(
            "codes must map each status to its meaning, as in {1: 'alive', 2: 'dead'}."
        )
    meanings = {} if codes is not None else dict(MEANINGS)
    for value, meaning in (codes or {}).items():
        check_choice(f"The meaning of status {value!r}", meaning, MEANINGS)
        meanings[_key(value)] = MEANINGS[meaning]
    found = [
        meanings.get(_key(value), _plain(value) if codes is None else None) for value in values
    ]
    if None in found:
        refuse(
            table,
            column,
            code == found.index(None),
            f"Say what each of the statuses {', '.join(map(str, values[:12]))} means, as in "
            f"codes={{1: 'alive', 2: 'dead'}}. The meanings are {', '.join(map(repr, MEANINGS))}.",
        )
    # An empty cell has code -1, which picks the last entry.
    return np.array([*found, meanings.get("", _EMPTY)], np.int8)[code]


def _plain(value: Any) -> int | None:
    """Read an undeclared status, which must be a yes or a no."""
    try:
        flag = flags(pd.DataFrame({"status": [value]}), "status")[0]
    except DataError:
        return None
    return _EMPTY if np.isnan(flag) else ALIVE if flag else DEAD


def _key(value: Any) -> str:
    """Make 1, 1.0 and "1" the same code, and likewise "A" and "a "."""
    if value is None or pd.isna(value):
        return ""
    if isinstance(value, float | bool | np.floating | np.bool_) and value % 1 == 0:
        value = int(value)
    return column_key(value)
