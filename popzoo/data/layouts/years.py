"""Tables with a column for each year."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from popzoo.data import calendar
from popzoo.data.columns import find_column, match_column
from popzoo.data.errors import DataError
from popzoo.data.names import column_key, match_name
from popzoo.data.oddities import oddity

_YEAR = re.compile(r"(?<!\d)(?:1[5-9]|20)\d\d")
_STEM = re.compile(r"(.*?)((?<!\d)(?:1[5-9]|20)\d\d(?:[-/\u2013_.]?\d+)*)(.*)")
_FEWEST = 3

type _Run = dict[Hashable, Hashable]  # a variable's column, by the label of its time


def dated_columns(table: pd.DataFrame) -> list[Hashable]:
    """Return the columns whose names hold a year or, failing that, end in a number."""
    dated: list[Hashable] = [c for c in table.columns if _YEAR.search(str(c))]
    return dated or [c for c in table.columns if re.fullmatch(r"\D{0,5}\d+", str(c))]


def row_names(table: pd.DataFrame, dated: Sequence[Hashable]) -> pd.Series:
    """Return a wide table's first column if that names the rows, or else its index."""
    first = table.iloc[:, 0]
    is_named = table.columns[0] not in dated and first.dtype.kind != "f"
    if is_named and first.is_unique and not first.hasnans:
        return first
    usable = table.index.is_unique and table.index.nlevels == 1 and not table.index.hasnans
    return pd.Series(table.index if usable else range(len(table)), table.index)


def lengthened(table: pd.DataFrame, response: str, site: str, year: str) -> pd.DataFrame:
    """Give a row to each site and year, if the table has a row a site and a column a year.

    A run of columns such as ``effort_2019, effort_2020, ...`` becomes one column, ``effort``.
    """
    if not table.columns.is_unique or match_column(table, year) is not None:
        return table
    runs = _runs(dated_columns(table))
    if not runs or (match_column(table, response) is not None and not match_name(runs, response)):
        return table
    counts = runs.pop(_stem_of_response(runs, response))
    runs = {response: counts} | runs
    dated = [column for run in runs.values() for column in run.values()]
    rest = table.drop(columns=dated)
    refuse_lost_years(table, list(counts.values()), dated)
    for stem in runs:
        if (twin := match_name(rest.columns, stem)) is not None:
            example = next(iter(runs[stem].values()))
            raise DataError(f"{twin} is a column, and also what {example} holds. Rename {twin}.")
    if site == "site" and match_column(table, site) is None:
        rest.insert(0, site, row_names(table, dated).to_numpy())

    long = rest.iloc[np.tile(np.arange(len(table)), len(counts))].reset_index(drop=True)
    long[year] = pd.Index(list(counts)).repeat(len(table))
    empty = pd.Series(np.nan, table.index)
    for stem, run in runs.items():
        parts = [table[find_column(table, run[t])] if t in run else empty for t in counts]
        long[stem] = pd.concat(parts, ignore_index=True).infer_objects()
    return long


def _runs(dated: Sequence[Hashable]) -> dict[str, _Run]:
    """Group columns by what their names hold besides the time."""
    runs: dict[str, _Run] = defaultdict(dict)
    spelling: dict[str, str] = {}
    for name in dated:
        if found := _STEM.fullmatch(str(name).strip()):
            stem = "_".join(filter(None, (found[k].strip(" _.-") for k in (1, 3))))
            time = int(found[2]) if found[2].isdecimal() else found[2]
            earlier = runs[spelling.setdefault(column_key(stem), stem)].setdefault(time, name)
            if earlier != name:
                raise DataError(f"The columns {earlier!r} and {name!r} share a year. Rename one.")
    long = {stem: run for stem, run in runs.items() if len(run) >= _FEWEST}
    # In "May 2019" and "2019b" the word is part of the time, and "98" has only its neighbours.
    whole = calendar.read_times(dated) if len(dated) >= _FEWEST and len(runs) != 1 else None
    if whole is None or whole.doubt or len(set(whole.time)) < len(dated):
        return long
    is_one = whole.kind in ("month", "date", "part") or (whole.in_years and not runs)
    return {"": {str(name): name for name in dated}} if is_one else long


def _stem_of_response(runs: dict[str, _Run], response: str) -> str:
    if (named := match_name(runs, response)) is not None:
        return str(named)
    if len(runs) == 1 or "" in runs:
        return min(runs, key=len)
    raise DataError(
        f"The table has a column for each year of {', '.join(map(repr, list(runs)[:8]))}. Name "
        "the one that holds the counts with response=."
    )


def refuse_lost_years(
    table: pd.DataFrame, counts: Sequence[Hashable], used: Collection[Hashable] = ()
) -> None:
    """Refuse a column that may be a year's counts, such as "2021 (partial)" or "2O19"."""
    have = {year for name in counts for year in _YEAR.findall(str(name))}
    at = table.columns.get_indexer(pd.Index(counts, dtype=object))
    for position, name in enumerate(table.columns):
        if name in counts or name in used or table[name].dtype.kind not in "iuf":
            continue
        years, figures = _YEAR.findall(str(name)), len(re.findall(r"\d", str(name)))
        if years:
            lost = len(years) == 1 and years[0] not in have
        else:  # Among or beside the years, with a name that is nearly one's, or with none.
            unnamed = position > 0 and re.fullmatch(r"(column|Unnamed:) \d+", str(name))
            lost = at.min() - 1 <= position <= at.max() + 1 and bool(figures > 2 or unnamed)
        if lost:
            oddity(
                "columns",
                f"The column {name!r} may hold a year's counts. If so, name it like {counts[0]!r}.",
                "To leave it out",
            )
