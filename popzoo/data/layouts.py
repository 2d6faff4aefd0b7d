"""Where each visit stands in a table: wide, long, or a row for each site and season."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from popzoo.data.columns import column_key, find_column, labels, match_column, place
from popzoo.data.errors import DataError

MAX_VISITS = 2_000
MAX_SEASONS = 1_000
MAX_CELLS = 30_000_000

_BY_VISIT = re.compile(r"(.*?)[_. ]?(\d{1,9})")
_BY_SEASON_AND_VISIT = re.compile(r"(.+?)[_. ]?(\d{1,9})[_.](\d{1,9})|(.+)_([^_]+)_(\d{1,9})")
_FIRST = np.zeros((1, 1, 1), dtype=int)

type Slot = tuple[Any, int]  # A season's label, or None, and a visit's number.


@dataclass(frozen=True)
class Source:
    """The columns that hold one variable.

    `row` and `column` broadcast to sites by seasons by visits, and are -1 where the table has no
    such cell. `problem` is the error for whoever uses a variable that cannot be put together.
    """

    names: list[str]
    row: np.ndarray
    column: np.ndarray
    problem: str = ""


@dataclass(frozen=True)
class Layout:
    """The labels of a survey's sites, seasons and visits, and the source of each variable."""

    sites: pd.Index
    seasons: pd.Index
    visits: pd.Index
    response: Source
    sources: dict[str, Source]
    visit_column: str | None = None


def find_layout(
    table: pd.DataFrame, y: str | list[str], site: str, visit: str, season: str, several: bool
) -> Layout:
    """Recognise a table's form. `several` says whether the model has several seasons."""
    if not len(table):
        raise DataError("The table has no rows.")
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"The table has two columns called {twice!r}. Rename one.")
    # A name that the user chose must exist; the default ones are optional.
    site, visit, season = (
        match_column(table, name) if name == default else find_column(table, name, default)
        for name, default in ((site, "site"), (visit, "visit"), (season, "season"))
    )
    if isinstance(y, list | tuple):
        slots = {(None, j + 1): find_column(table, name, "y") for j, name in enumerate(y)}
        if not slots or len(set(slots.values())) < len(slots):
            raise DataError("y= must list each visit's column once.")
        return _wide(table, slots, site, season, several)
    single, slots = match_column(table, y), _response_columns(table, str(y))
    if single is not None and (visit is not None or not slots):
        return _long(table, single, site, visit, season, several)
    if not slots:
        raise DataError(
            f"No results found among the columns {', '.join(map(str, table.columns[:40]))}. A wide "
            f"table has {y}1, {y}2, ... or, over seasons, {y}_2019_1, {y}_2019_2, ...; a long one "
            f"has site, visit and {y}. Give another name or prefix with y=, or list the columns."
        )
    return _wide(table, slots, site, season, several)


def _long(table: pd.DataFrame, y: str, site: Any, visit: Any, season: Any, several: bool) -> Layout:
    site_of, sites = pd.factorize(labels(table, site or find_column(table, "site", "site")))
    season_of, seasons = _season_of_rows(table, season, several)
    if visit is None:
        if not several and season and (table[season].groupby(site_of).nunique() > 1).any():
            raise _several_seasons()
        visit_of = table.groupby([site_of, season_of]).cumcount().to_numpy()
        visits = pd.RangeIndex(1, visit_of.max() + 2)
    else:
        visit_of, visits = _in_order(table, visit)
    row = _rows(table, (site_of, season_of, visit_of), (sites, seasons, visits), season, several)
    own = (y, "site", "visit", "season" if several else None)
    sources = {name: Source([name], row, _FIRST) for name in table.columns if name not in own}
    return Layout(pd.Index(sites), seasons, visits, Source([y], row, _FIRST), sources, visit)


def _wide(
    table: pd.DataFrame, slots: dict[Slot, str], site: Any, season: Any, several: bool
) -> Layout:
    named = list(dict.fromkeys(label for label, _ in slots))
    stacked = several and named == [None]
    if len(named) > 1 and not several:
        raise _several_seasons()
    if site is None and stacked and season is not None:
        find_column(table, "site", "site")
    if site is not None:
        site_of, sites = pd.factorize(labels(table, site))
    else:
        usable = table.index.is_unique and table.index.nlevels == 1 and not table.index.hasnans
        site_of, sites = np.arange(len(table)), table.index if usable else range(len(table))
    season_of, by_row = _season_of_rows(table, season, stacked)
    seasons = by_row if named == [None] else _fill_seasons(pd.Index(named))
    visits = pd.Index(sorted({number for _, number in slots}))
    _check_size(len(sites), len(seasons), len(visits))
    row = _rows(table, (site_of, season_of, 0 * site_of), (sites, by_row, [None]), season, several)

    def source(columns: dict[Slot, str]) -> Source:
        column = np.full((1, 1 if named == [None] else len(seasons), len(visits)), -1)
        for k, (label, number) in enumerate(columns):
            column[0, 0 if label is None else seasons.get_loc(label), visits.get_loc(number)] = k
        return Source(list(columns.values()), row, column)

    others = [name for name in table.columns if name not in slots.values() and name != "site"]
    sources = {}
    for stem, columns in _families(others, named != [None]).items():
        if found := {slot: columns[slot] for slot in slots if slot in columns}:
            absent = [c for s, c in slots.items() if s not in found and table[c].notna().any()]
            problem = f"{stem} has no column to go with {', '.join(absent[:5])}. Add it."
            sources[stem] = replace(source(found), problem=problem if absent else "")
    if len(named) > 1:
        sources = _seasonal_sources(others, row, seasons) | sources
    for name in others:
        if name in sources:
            problem = f"{name} is a column, and also the stem of {sources[name].names[0]}."
            sources[name] = replace(sources[name], problem=f"{problem} Rename one of them.")
        elif not (name == "season" and several):
            sources[name] = Source([name], row, _FIRST)
    return Layout(pd.Index(sites), seasons, visits, source(slots), sources)


def _response_columns(table: pd.DataFrame, y: str) -> dict[Slot, str]:
    for seasonal in (True, False):
        for stem, columns in _families(list(table.columns), seasonal).items():
            if column_key(stem) == column_key(y).rstrip("_."):
                return columns
    return {}


def _families(names: list[Any], seasonal: bool) -> dict[str, dict[Slot, str]]:
    """Group columns such as date1, date2 or date_2019_1, date_2019_2 under their stem."""
    families: dict[str, dict[Slot, str]] = defaultdict(dict)
    spelling: dict[str, str] = {}
    for name in names:
        found = (_BY_SEASON_AND_VISIT if seasonal else _BY_VISIT).fullmatch(str(name).strip())
        if found and (parts := [part for part in found.groups() if part is not None])[0]:
            label = None if not seasonal else int(parts[1]) if parts[1].isdecimal() else parts[1]
            stem = spelling.setdefault(column_key(parts[0]), parts[0])
            if (earlier := families[stem].setdefault((label, int(parts[-1])), name)) != name:
                raise DataError(f"{earlier} and {name} stand for the same visit. Rename one.")
    return families


def _seasonal_sources(names: list[Any], row: np.ndarray, seasons: pd.Index) -> dict[str, Source]:
    """Find covariates with a column for each season, such as rain_2019, rain_2020."""
    positions = {str(label): t for t, label in enumerate(seasons)}
    families: dict[str, dict[int, str]] = defaultdict(dict)
    for name in names:
        stem, _, label = str(name).strip().rpartition("_")
        if label not in positions and (found := _BY_VISIT.fullmatch(str(name).strip())):
            stem, label = found[1], str(int(found[2]))
        if stem and label in positions:
            families[stem][positions[label]] = name
    sources = {}
    for stem, columns in families.items():
        column = np.full((1, len(seasons), 1), -1)
        column[0, list(columns), 0] = range(len(columns))
        sources[stem] = Source(list(columns.values()), row, column)
    return sources


def _season_of_rows(table: pd.DataFrame, season: Any, wanted: bool) -> tuple[np.ndarray, pd.Index]:
    if not wanted:
        return np.zeros(len(table), dtype=int), pd.Index([1])
    if season is None:
        raise DataError(
            "The table has one season. For several, name the results y_2019_1, y_2019_2, ..., or "
            "give a column of seasons with season=. For one season, use pz.Occupancy."
        )
    codes, seen = _in_order(table, season)
    declared = isinstance(table[season].dtype, pd.CategoricalDtype)
    words = {re.sub(r"\d+", "", str(label)) for label in seen if isinstance(label, str)}
    if len(words) > 1 and not declared:
        raise DataError(
            f"The order of the seasons ({', '.join(map(str, seen[:6]))}) is not clear. Number "
            f"them, or make {season} a pandas categorical with its levels in order."
        )
    seasons = _fill_seasons(table[season].cat.categories if declared else seen)
    return seasons.get_indexer(seen)[codes], seasons


def _in_order(table: pd.DataFrame, column: Any) -> tuple[np.ndarray, pd.Index]:
    """Code a column by its sorted values, with "visit 10" after "visit 9"."""
    codes, seen = pd.factorize(labels(table, column))
    seen = pd.Index(seen).infer_objects()
    if seen.dtype.kind == "f" and ((seen % 1 == 0) & (np.abs(seen) < 1e15)).all():
        seen = seen.astype(int)
    if isinstance(table[column].dtype, pd.CategoricalDtype):
        order = np.argsort(table[column].cat.categories.get_indexer(seen))
    elif seen.dtype.kind == "O":
        order = np.argsort([re.sub(r"\d+", lambda m: m[0].zfill(20), str(s)) for s in seen])
    else:
        order = np.argsort(seen)
    return np.argsort(order)[codes], seen[order]


def _fill_seasons(seasons: pd.Index) -> pd.Index:
    """Put back numbered seasons that the table skips, since time passed in them too."""
    if seasons.dtype.kind not in "iu" or len(seasons) < 2:
        return seasons
    values = sorted(map(int, seasons))
    filled = range(values[0], values[-1] + 1, int(np.gcd.reduce(np.diff(values))))
    if len(filled) > max(MAX_SEASONS, len(values)):
        raise DataError(
            f"The seasons run from {values[0]} to {values[-1]} in steps of {filled.step}, past the "
            f"limit of {MAX_SEASONS:,} seasons. Correct them, or number them 1, 2, 3, ..."
        )
    return pd.Index(list(filled))


def _rows(
    table: pd.DataFrame, codes: tuple[np.ndarray, ...], axes: tuple, season: Any, several: bool
) -> np.ndarray:
    """Return each cell's row, and refuse two rows for one cell."""
    shape = tuple(len(axis) for axis in axes)
    _check_size(*shape)
    row = np.full(shape, -1)
    row[codes] = np.arange(len(table))
    if (repeated := row[codes] != np.arange(len(table))).any():
        first = int(repeated.argmax())
        if not several and season is not None and table[season].nunique() > 1:
            raise _several_seasons()
        what = [
            f"{word} {axis[code[first]]}"
            for word, axis, code in zip(("site", "season", "visit"), axes, codes, strict=True)
            if word == "site" or len(axis) > 1
        ]
        raise DataError(
            f"{place(table, first)} and {place(table, row[codes][first])} are both "
            f"{', '.join(what)}. Remove one, or tell them apart."
        )
    return row


def _check_size(sites: int, seasons: int, visits: int) -> None:
    if visits > MAX_VISITS or seasons > MAX_SEASONS or sites * seasons * visits > MAX_CELLS:
        raise DataError(
            f"The table has {sites:,} sites, {seasons:,} seasons and {visits:,} distinct visits. "
            f"The limits are {MAX_SEASONS:,} seasons, {MAX_VISITS:,} visits and {MAX_CELLS:,} for "
            "the product of all three. Number each site's visits from 1 in each season."
        )


def _several_seasons() -> DataError:
    return DataError(
        "The table has several seasons, and this model takes one. Use pz.DynamicOccupancy, select "
        "one season, or give each site and season a row and a site name of its own."
    )
