"""Repeated visits to sites, from a wide or a long table, as sites by seasons by visits."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from popzoo.data.columns import column_key, flags, numbers, place, refuse
from popzoo.data.errors import DataError
from popzoo.data.layouts import Layout, Names, Source, find_layout
from popzoo.data.layouts.strings import write_histories
from popzoo.data.oddities import is_real, mended
from popzoo.data.slips import (
    refuse_code,
    refuse_copies,
    refuse_empty_year,
    refuse_pasted_block,
    total_site,
)

type Level = Literal["site", "season", "visit"]


class Species(NamedTuple):
    """A table's column of species, those of them that are read, and the sites that they share."""

    column: Hashable
    names: pd.Index
    sites: pd.Index


@dataclass(frozen=True)
class Detections:
    """A survey's results and covariates, whatever the shape of its table.

    Attributes
    ----------
    table : pandas.DataFrame
        The table as given.
    layout : Layout
        The labels of the sites, seasons and visits, and where each value stands in the table.
    y : numpy.ndarray
        Detections or counts, sites by seasons by visits; NaN where there was no visit.
    species : Species or None
        For a table of several species.
    """

    table: pd.DataFrame
    layout: Layout
    y: np.ndarray
    species: Species | None = None

    @property
    def covariates(self) -> list[str]:
        """The names that a formula can use."""
        # The user's own Season comes before the survey's season.
        taken = {column_key(name) for name in self.layout.sources}
        if column_key(self.layout.season_column) == "season":
            taken.discard("season")
        site, visit, season = ([n] * (n not in taken) for n in ("site", "visit", "season"))
        return list(
            dict.fromkeys([*site, *cast("dict[str, Source]", self.layout.sources), *visit, *season])
        )

    @property
    def clock(self) -> set[str]:
        """The covariates that stand for the season."""
        own = {"season"} & set(self.covariates) - set(self.layout.sources)
        column = self.layout.season_column
        return own if column is None else own | {cast("str", column)}

    @property
    def identifiers(self) -> set[str]:
        """The covariates that are labels of the sites, seasons or visits."""
        own = {"site", "visit"} - set(self.layout.sources)
        return own | self.clock | {cast("str", self.layout.visit_column)}

    def columns_of(self, names: Iterable[str]) -> list[Hashable]:
        """Return the table's columns that hold some covariates."""
        sources = self.layout.sources
        return [column for name in names if name in sources for column in sources[name].names]

    def shape(self, level: Level) -> tuple[int, ...]:
        """Return the shape of an array with one value for each site, season or visit."""
        return self.y.shape[: ("site", "season", "visit").index(level) + 1]

    def at(self, level: Level, names: list[str]) -> pd.DataFrame:
        """Return covariates with a row for each site, each of its seasons or each of its visits.

        At the level of sites, a covariate that changes between seasons takes its first season's
        value. One that changes between visits is an error, except at the level of visits.
        """
        columns = {}
        for name in names:
            values, index = self._pool(name)
            if level != "visit":
                index = self._by_season(name, values, index)[..., 0]
            if level == "site":
                index = index[:, 0]
            columns[name] = values.array.take(
                np.broadcast_to(index, self.shape(level)).ravel(), allow_fill=True
            )
        return pd.DataFrame(columns, index=range(int(np.prod(self.shape(level)))))

    def is_site_covariate(self, name: str) -> bool:
        """Whether a covariate has one value at each site."""
        values, index = self._pool(name)
        if index.shape[1:] == (1, 1):
            return name in self.layout.sources or name == "site"
        # In a large table, the first few sites nearly always settle it.
        for some in (index[:100], index):
            cells = values.array.take(some.ravel(), allow_fill=True)
            if _collapse(pd.factorize(cells)[0].reshape(some.shape), some, (1, 2))[1].any():
                return False
        return True

    def name(self, site: int, season: int | None = None, visit: int | None = None) -> str:
        """Name a site, a season there or a visit, from their positions."""
        parts = [f"site {self.layout.sites[site]}"]
        if season is not None and len(self.layout.seasons) > 1:
            parts.append(f"season {self.layout.seasons[season]}")
        if visit is not None:
            parts.append(f"visit {self.layout.visits[visit]}")
        return ", ".join(parts)

    def moved(self, move: Callable[[np.ndarray], np.ndarray], sites: pd.Index) -> Detections:
        """Rearrange the first two axes of the results and of every covariate alike."""
        response = replace(self.layout.response, row=move(self.layout.response.row))
        sources = {name: replace(s, row=move(s.row)) for name, s in self.layout.sources.items()}
        layout = replace(self.layout, sites=sites, response=response, sources=sources)
        return replace(self, layout=layout, y=move(self.y))

    def write(self, y: np.ndarray) -> pd.DataFrame:
        """Return the table with other results in it, in the same form."""
        table, source = self.table.copy(), self.layout.response
        table.attrs = {}
        row, column = (np.broadcast_to(a, y.shape) for a in (source.row, source.column))
        has_cell = (row >= 0) & (column >= 0)
        values = np.full((len(table), source.column.max() + 1), np.nan)
        values[row[has_cell], column[has_cell]] = y[has_cell]
        if self.layout.histories is not None:
            table[source.names[0]] = write_histories(values)
            return table
        table[source.names] = values
        # In a removal design a simulated site may need visits that the real one did not.
        if self.layout.visit_column is not None and (extra := (row < 0) & ~np.isnan(y)).any():
            last = np.take_along_axis(row, (has_cell.cumsum(-1)).argmax(-1)[..., None], -1)
            more = table.iloc[np.broadcast_to(last, y.shape)[extra]].copy()
            more[self.layout.visit_column] = self.layout.visits[np.nonzero(extra)[2]]
            more[source.names[0]] = y[extra]
            table = pd.concat([table, more], ignore_index=True)
        return table.astype({name: int for name in source.names if table[name].notna().all()})

    def _pool(self, name: str) -> tuple[pd.Series, np.ndarray]:
        """Return a covariate's values, and each cell's position among them or -1."""
        time = self.layout.time
        if name in self.clock and self._season_needs_its_axis(name):
            # A number such as 201905 is a name, like 05/2019, and no trend can be laid through it.
            labels = time.labels.astype(str) if time.coded else time.labels
            return pd.Series(labels), np.arange(len(labels)).reshape(1, -1, 1)
        if name in self.layout.sources:
            source = self.layout.sources[name]
            if source.problem:
                raise DataError(source.problem)
            values = pd.concat([self.table[column] for column in source.names], ignore_index=True)
            return values, _positions(source, len(self.table))
        axis = ("site", "season", "visit").index(name)
        labels = (self.layout.sites, self.layout.seasons, self.layout.visits)[axis]
        shape = [len(labels) if k == axis else 1 for k in range(3)]
        return pd.Series(labels), np.arange(len(labels)).reshape(shape)

    def _season_needs_its_axis(self, name: str) -> bool:
        """Tell whether the column of seasons lacks some, or holds codes such as 98 for 1998."""
        if name not in self.layout.sources:
            return True
        cells, time = self.table[name], self.layout.time
        if cells.dtype.kind not in "iuf":
            return False
        return time.coded or not time.labels.isin(cells).all()

    def _by_season(self, name: str, values: pd.Series, index: np.ndarray) -> np.ndarray:
        if index.shape[1:] == (1, 1):
            return index
        codes = _codes(values, index)
        seasonal, varies = _collapse(codes, index, (2,))
        if varies.any():
            site, season, _ = np.argwhere(varies)[0]
            raise DataError(
                f"{name} changes between the visits to {self.name(site, season)}, so only the "
                "formula for detection can use it. For the others, give its mean in a new column."
            )
        # A long table has no row for a season without visits, but a covariate of the site
        # alone, or of the season alone, is known there all the same.
        for axes in ((1, 2), (0, 2)):
            common, varies = _collapse(codes, index, axes)
            if not varies.any():
                return np.where(seasonal >= 0, seasonal, common) if axes[0] == 0 else common
        return seasonal


def read_detections(
    table: pd.DataFrame,
    *,
    y: Hashable | Sequence[Hashable] = "y",
    site: Hashable = "site",
    visit: Hashable = "visit",
    season: Hashable = "season",
    seasons: Sequence[object] | None = None,
    visits: Sequence[object] | None = None,
    visits_per_season: int | Sequence[int] | None = None,
    several_seasons: bool = False,
    counts: bool = False,
    removal: bool = False,
) -> Detections:
    """Check a table of detections, or of `counts`, and arrange it by site, season and visit."""
    order = (seasons, visits, visits_per_season)
    return _read(table, Names(y, site, visit, season, *order, several_seasons, counts, removal))


def _read(table: pd.DataFrame, names: Names) -> Detections:
    counts = names.counts
    layout = find_layout(table, names)
    if layout.histories is None:
        results = [_results(table, column, counts) for column in layout.response.names]
    else:
        results = list(layout.histories.T)
    values = np.concatenate([*results, [np.nan]])[_positions(layout.response, len(table))]
    if np.isnan(values).all():
        raise DataError(f"No visit has a result: {layout.response.names[0]} is empty throughout.")
    site, season, visit = made = np.nonzero(~np.isnan(values))
    row, found = np.broadcast_to(layout.response.row, values.shape)[made], values[made]
    total = total_site(site, season * values.shape[2] + visit, found) if counts else None
    if total is not None and not is_real("total"):
        rest = table[~np.isin(np.arange(len(table)), layout.response.row[total])]
        return _read(mended(rest, f"The total {layout.sites[total]} is left out."), names)
    if layout.site_column is None and np.ptp(found) > 0:
        refuse_pasted_block(table)
    if layout.visit_column is None and layout.response.row.shape[2] > 1:  # each row is a visit
        refuse_copies(table.iloc[row], site, season, found)
    if names.several:
        # Visits to one site are not so many chances to find something.
        surveyed = ~np.isnan(values).all(axis=2)
        rows = np.broadcast_to(layout.response.row.max(axis=2), surveyed.shape)[surveyed]
        seen, when = (values > 0).any(axis=2)[surveyed], np.nonzero(surveyed)[1]
        refuse_empty_year(when, 1 * seen, lambda k: place(table, rows[k]), layout.seasons)
    return Detections(table, layout, values)


def _results(table: pd.DataFrame, column: Hashable, counts: bool) -> np.ndarray:
    try:
        values = numbers(table, column, missing=True)
    except DataError:
        if counts:
            raise
        return flags(table, column)  # yes and no
    refuse(table, column, values < 0, "It cannot be negative; leave a missed visit's cell empty.")
    refuse(table, column, values % 1 > 0, "It must be a whole number.")
    if counts:
        refuse_code(column, values, partial(place, table), counts=True)
    if not counts:
        refuse(
            table,
            column,
            values > 1,
            "This model takes detections, 1 or 0. Reduce counts to detections with "
            f"table[{column!r}] = table[{column!r}].clip(upper=1), likewise for any other column "
            "of results, or model the counts with pz.NMixture.",
        )
    return values


def _positions(source: Source, rows: int) -> np.ndarray:
    """Locate each cell in the source's columns, laid end to end."""
    return np.where((source.row < 0) | (source.column < 0), -1, source.column * rows + source.row)


def _codes(values: pd.Series, index: np.ndarray) -> np.ndarray:
    return np.append(pd.factorize(values)[0], -1)[index]


def _collapse(
    codes: np.ndarray, index: np.ndarray, axes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Pick one filled cell along some axes, and say where the filled cells disagree."""
    known = codes >= 0
    highest = codes.max(axes, keepdims=True)
    varies = (known & (codes != highest)).any(axes, keepdims=True)
    return np.where(known, index, -1).max(axes, keepdims=True), varies
