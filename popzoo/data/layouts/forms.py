"""The forms of a table, each turned into the same `Layout`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popzoo.data.columns import find_column, labels, match_column, place
from popzoo.data.errors import DataError
from popzoo.data.layouts import axes, headings, strings
from popzoo.data.layouts.axes import MAX_SEASONS, Axis, Order
from popzoo.data.layouts.headings import Columns, Headings
from popzoo.data.oddities import note, oddity

MAX_VISITS = 2_000
MAX_CELLS = 30_000_000
_FIRST = np.zeros((1, 1, 1), dtype=int)


@dataclass(frozen=True)
class Names:
    """What the user and the model say of a table.

    Attributes
    ----------
    y, site, visit, season
        The columns. Once found, the last three are None where the table has none.
    seasons, visits : sequence, optional
        The labels from first to last.
    visits_per_season : int or sequence of int, optional
        How one run of visits divides into seasons.
    several, counts, removal : bool
        Whether the model has several seasons, takes counts, and depends on the visits' order.
    """

    y: Hashable | Sequence[Hashable] = "y"
    site: Hashable = "site"
    visit: Hashable = "visit"
    season: Hashable = "season"
    seasons: Order = None
    visits: Order = None
    visits_per_season: int | Sequence[int] | None = None
    several: bool = False
    counts: bool = False
    removal: bool = False


@dataclass(frozen=True)
class Source:
    """The columns that hold one variable.

    `row` and `column` broadcast to sites by seasons by visits, and are -1 where the table has no
    such cell. `problem` is the error for whoever uses a variable that cannot be put together, and
    `doubt` the oddity of one that is paired with the visits on a guess.
    """

    names: list[Hashable]
    row: np.ndarray
    column: np.ndarray
    problem: str = ""
    doubt: str = ""


@dataclass(frozen=True)
class Layout:
    """The labels of a survey's sites, seasons and visits, and the source of each variable.

    With a history in one column, `histories` has its results, by row and visit.
    """

    sites: pd.Index
    time: Axis
    visits: pd.Index
    response: Source
    sources: dict[Hashable, Source]
    visit_column: Hashable = None
    season_column: Hashable = None
    site_column: Hashable = None
    histories: np.ndarray | None = None

    @property
    def seasons(self) -> pd.Index:
        """The seasons' labels, skipped ones included."""
        return self.time.labels


def find_layout(table: pd.DataFrame, names: Names) -> Layout:
    """Recognise a table's form."""
    if not len(table):
        raise DataError("The table has no rows.")
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"The table has two columns called {twice!r}. Rename one.")
    # A name that the user chose must exist; the default ones are optional.
    site, visit, season = (
        match_column(table, name) if name == default else find_column(table, name, default)
        for name, default in (
            (names.site, "site"),
            (names.visit, "visit"),
            (names.season, "season"),
        )
    )
    names, y = replace(names, site=site, visit=visit, season=season), names.y
    if isinstance(y, list | tuple):
        listed = [find_column(table, name, "y") for name in y]
        if not listed or len(set(listed)) < len(listed):
            raise DataError("y= must list each visit's column once.")
        return _wide(table, headings.listed_columns(listed), names)
    single, prefixed = (
        match_column(table, y),
        headings.prefixed_columns(table, str(y), names.several),
    )
    if single is not None and (visit is not None or not prefixed):
        if visit is None and (layout := _strings(table, single, names)):
            return layout
        is_coordinate = y == "y" and site is None and match_column(table, "x") is not None
        if visit is not None or not is_coordinate:
            return _long(table, single, names)
    if prefixed:
        return _wide(table, prefixed, names)
    if y == "y" and (layout := _unnamed(table, names)):
        return layout
    raise DataError(
        f"No results found among the columns {', '.join(map(str, table.columns[:40]))}. A wide "
        f"table has {y}1, {y}2, ... or, over seasons, {y}_2019_1, {y}_2019_2, ...; a long one "
        f"has site, visit and {y}. Give another name or prefix with y=, or list the columns"
        + (", with visits_per_season=." if names.several else ".")
    )


def _unnamed(table: pd.DataFrame, names: Names) -> Layout | None:
    """Read a column with a history's usual name, or a table whose columns have only numbers."""
    for name in strings.NAMES:
        if (column := match_column(table, name)) is not None:
            return _strings(table, column, names)
    numbers = [str(name) for name in table.columns]
    if numbers not in ([str(k + start) for k in range(len(numbers))] for start in (0, 1)):
        return None
    columns = [c for c in table.columns if c not in (names.site, names.season)]
    first = table[columns[0]] if columns else None
    if names.site is None and first is not None and len(columns) > 1 and first.is_unique:
        values = pd.to_numeric(first, errors="coerce")
        if len(first) > 3 and (values.isna().all() or (values.diff()[1:] > 0).all()):
            names = replace(names, site=columns.pop(0))
            note(f"Column {names.site} is read as the sites' names.")
    if len(columns) == 1 and (layout := _strings(table, columns[0], names)):
        return layout
    results: Columns = {(None, j + 1): name for j, name in enumerate(columns)}
    return _wide(table, Headings(results, {}), names) if results else None


def _strings(table: pd.DataFrame, column: Hashable, names: Names) -> Layout | None:
    """Read a history in one column as if each visit had its own."""
    values = strings.read_histories(table, column, names.counts)
    if values is None:
        return None
    visits = range(1, values.shape[1] + 1)
    found = Headings({(None, j): column for j in visits}, {(str(j),): (None, j) for j in visits})
    layout = _wide(table, found, names)
    sums = np.nansum(values, axis=0)
    if names.counts and len(sums) % 2 == 0 and sums[1::2].min() > 3 * sums[::2].max():
        oddity(
            "columns",
            f"{column} seems to have two digits for each visit. Put spaces between the counts.",
            "If it has one",
        )
    response = replace(layout.response, names=[column])
    return replace(layout, response=response, histories=values)


def _long(table: pd.DataFrame, y: Hashable, names: Names) -> Layout:
    site = find_column(table, "site", "site") if names.site is None else names.site
    site_of, sites = pd.factorize(labels(table, site))
    visit, season = names.visit, names.season
    if visit is not None:
        rows, seen, declared = _distinct(table, visit)
        order = axes.visit_axis(seen, names.visits, declared, names.removal)
        visit_of, visits = order.position[rows], order.labels
    elif names.visits is not None or names.visits_per_season is not None:
        find_column(table, "visit", "visit")
    if names.visits_per_season is not None:
        seasons, within = _divide(visits, names)
        time = axes.season_axis(pd.Index(np.unique(seasons)), names.seasons, None)
        season_of, season = time.position[seasons - 1][visit_of], None
        visit_of, visits, visit = within[visit_of] - 1, pd.RangeIndex(1, within.max() + 1), None
    else:
        units = None if visit is None else site_of * len(visits) + visit_of
        season_of, time = _season_of_rows(table, names, names.several, site_of, units)
    if names.visit is None:
        if not names.several and season and (table[season].groupby(site_of).nunique() > 1).any():
            raise _several_seasons()
        visit_of = table.groupby([site_of, season_of]).cumcount().to_numpy()
        if time.calendar and time.calendar.times.how.startswith("dates"):
            rows, seen, _ = _distinct(table, season)
            when = pd.Series(axes.visit_axis(seen, None, None, False).position[rows])
            visit_of = when.groupby([site_of, season_of]).rank("first").to_numpy(int) - 1
        visits = pd.RangeIndex(1, visit_of.max() + 2)
    row = _rows(table, (site_of, season_of, visit_of), (sites, time.labels, visits), names)
    keys = {"site": site, "visit": names.visit} | ({"season": season} if names.several else {})
    own = [y, *(name for name, column in keys.items() if column == name)]
    sources = {name: Source([name], row, _FIRST) for name in table.columns if name not in own}
    response, season = Source([y], row, _FIRST), season if names.several else None
    return Layout(pd.Index(sites), time, visits, response, sources, visit, season, site)


def _wide(table: pd.DataFrame, found: Headings, names: Names) -> Layout:
    if names.visits_per_season is not None:
        if found.seasonal:
            raise DataError("The columns' names tell the seasons. Leave visits_per_season= out.")
        run = _visits(found, names)
        seasons, within = _divide(run.labels, names)
        found = found.moved([(int(seasons[k]), int(within[k])) for k in run.position])
        names = replace(names, visits=None)
    elif names.several and names.season is None and not found.seasonal:
        found = headings.by_own_names(found)
    named = list(dict.fromkeys(label for label, _ in found.results))
    stacked = names.several and not found.seasonal
    if len(named) > 1 and not names.several:
        raise _several_seasons()
    if names.site is None and stacked and names.season is not None:
        find_column(table, "site", "site")
    if names.site is not None:
        site_of, sites = pd.factorize(labels(table, names.site))
    else:
        usable = table.index.is_unique and table.index.nlevels == 1 and not table.index.hasnans
        site_of, sites = np.arange(len(table)), table.index if usable else range(len(table))
    season_of, by_row = _season_of_rows(table, names, stacked, site_of, site_of)
    time = by_row
    if len(named) > 1:
        time = axes.season_axis(pd.Index(named), names.seasons, None, columns=True)
    elif found.seasonal:
        time = Axis(pd.Index(named), by_row.position)
    visits = _visits(found, names)
    _check_size(len(sites), len(time.labels), len(visits.labels))
    row = _rows(table, (site_of, season_of, 0 * site_of), (sites, by_row.labels, [None]), names)
    step = dict(zip(named, time.position if found.seasonal else [0], strict=True))

    def source(columns: Columns) -> Source:
        column = np.full((1, len(time.labels) if found.seasonal else 1, len(visits.labels)), -1)
        for k, (label, visit) in enumerate(columns):
            column[0, step[label], visits.labels.get_loc(visit)] = k
        return Source(list(columns.values()), row, column)

    own = {*found.results.values(), *["site"] * (names.site == "site")}
    others = [name for name in table.columns if name not in own]
    sources: dict[Hashable, Source] = {}
    for stem, (columns, doubt) in _by_visit(found, others).items():
        absent = [
            str(c) if len(set(found.results.values())) > 1 else f"visit {s[1]}"
            for s, c in found.results.items()
            if s not in columns and table[c].notna().any()
        ]
        problem = f"{stem} has no column to go with {', '.join(absent[:5])}. Add it."
        sources[stem] = replace(source(columns), problem=problem if absent else "", doubt=doubt)
    if len(named) > 1:
        steps = {label: t for t, label in enumerate(time.labels)} | step
        for stem, by_season in headings.seasonal_covariates(others, steps).items():
            # Under visits_per_season=, rain1 to rain4 may be the four seasons'.
            better = names.visits_per_season and stem in sources and sources[stem].problem
            if stem not in sources or (better and len(sources[stem].names) <= len(by_season)):
                column = np.full((1, len(time.labels), 1), -1)
                column[0, list(by_season), 0] = range(len(by_season))
                sources[stem] = Source(list(by_season.values()), row, column)
    season = names.season if stacked else None
    for name in others:
        if name in sources:
            problem = f"{name} is a column, and also the stem of {sources[name].names[0]}."
            sources[name] = replace(sources[name], problem=f"{problem} Rename one of them.")
        elif not (name == "season" and names.several and season == name):
            sources[name] = Source([name], row, _FIRST)
    response = source(found.results)
    return Layout(pd.Index(sites), time, visits.labels, response, sources, None, season, names.site)


def _by_visit(found: Headings, others: list[Hashable]) -> dict[str, tuple[Columns, str]]:
    """Return each covariate that has a column for each visit, with any doubt about the pairing."""
    paired = {stem: (c, "") for stem, c in headings.covariates(found, others).items() if c}
    if found.listed and not headings.has_unlisted_siblings(found, others):
        for stem, columns in headings.numbered_like_the_list(found, others).items():
            own = paired.get(stem, ({}, ""))[0]
            if len(own) < len(columns):
                slot = next(iter(columns))
                doubt = (
                    f"{stem} may go with the visits by their numbers, or in the order of y=, so "
                    f"{columns[slot]} with {found.results[slot]}. Number them alike."
                )
                paired[stem] = columns, doubt if own else ""
    return paired


def _visits(found: Headings, names: Names) -> Axis:
    seen = pd.Index(list(dict.fromkeys(visit for _, visit in found.results)))
    return axes.visit_axis(seen, names.visits, None, names.removal)


def _divide(visits: pd.Index, names: Names) -> tuple[np.ndarray, np.ndarray]:
    """Return the season of each of a run of visits, and its number there, both from 1."""
    given, total = names.visits_per_season, len(visits)
    if visits.dtype.kind in "iu" and (np.abs(np.diff(visits)) > 1).any():
        after = visits[int(np.argmax(np.abs(np.diff(visits)) > 1))]
        raise DataError(
            f"visits_per_season= needs every visit, and the table skips some after {after}. Add "
            "them, with empty results."
        )
    sizes = [given] * max(1, total // given) if isinstance(given, int) else list(given or ())
    if sum(sizes) != total:
        raise DataError(
            f"The table has {total:,} visits, which visits_per_season={given} does not divide into "
            "whole seasons. Give a number for each season, and list the results with y= if other "
            "columns are among them."
        )
    seasons = np.repeat(np.arange(len(sizes)), sizes)
    return seasons + 1, np.arange(total) - np.searchsorted(seasons, seasons) + 1


def _distinct(table: pd.DataFrame, column: Hashable) -> tuple[np.ndarray, pd.Index, Order]:
    """Return each row's label, the distinct labels, and the order of a pandas categorical."""
    rows, seen = pd.factorize(labels(table, column))
    declared = None
    if isinstance(table[column].dtype, pd.CategoricalDtype):
        declared = [c.strip() if isinstance(c, str) else c for c in table[column].cat.categories]
        declared = list(dict.fromkeys(declared))
    return rows, axes.as_index(seen), declared


def _season_of_rows(
    table: pd.DataFrame, names: Names, wanted: bool, site_of: np.ndarray, units: np.ndarray | None
) -> tuple[np.ndarray, Axis]:
    """Read the column of seasons. `units` tell apart the rows that one season may have."""
    if not wanted:
        return np.zeros(len(table), dtype=int), axes.one_season()
    if names.season is None:
        raise DataError(
            "The table has one season. For several, name the results y_2019_1, y_2019_2, ..., "
            "give a column of seasons with season=, or give visits_per_season=. For one season, "
            "use pz.Occupancy."
        )
    rows, seen, declared = _distinct(table, names.season)
    time = None
    if names.seasons is None and declared is None:
        if units is None:
            # Where a site's visits share one date, it is the season's label and not the visit's.
            repeat = table.groupby([site_of, rows]).cumcount().to_numpy()
            units = site_of * len(table) + repeat if np.mean(repeat > 0) > 0.3 else None
        time = axes.seasons_of_dates(seen, rows, units)
    time = time or axes.season_axis(seen, names.seasons, declared)
    return time.position[rows], time


def _rows(
    table: pd.DataFrame, codes: tuple[np.ndarray, ...], labelled: tuple, names: Names
) -> np.ndarray:
    """Return each cell's row, and refuse two rows for one cell."""
    shape = tuple(len(axis) for axis in labelled)
    _check_size(*shape)
    row = np.full(shape, -1)
    row[codes] = np.arange(len(table))
    if (repeated := row[codes] != np.arange(len(table))).any():
        first = int(repeated.argmax())
        if not names.several and names.season is not None and table[names.season].nunique() > 1:
            raise _several_seasons()
        what = [
            f"{word} {axis[code[first]]}"
            for word, axis, code in zip(("site", "season", "visit"), labelled, codes, strict=True)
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
