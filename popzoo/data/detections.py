"""Repeated visits to sites, from a wide or a long table, as sites by seasons by visits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from popzoo.data.columns import flags, numbers, refuse
from popzoo.data.errors import DataError
from popzoo.data.layouts import Layout, Source, find_layout

type Level = Literal["site", "season", "visit"]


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
    """

    table: pd.DataFrame
    layout: Layout
    y: np.ndarray

    @property
    def covariates(self) -> list[str]:
        """The names that a formula can use."""
        return list(dict.fromkeys(["site", *self.layout.sources, "visit", "season"]))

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
            return name not in ("season", "visit")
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

    def write(self, y: np.ndarray) -> pd.DataFrame:
        """Return the table with other results in it, in the same form."""
        table, source = self.table.copy(), self.layout.response
        table.attrs = {}
        row, column = (np.broadcast_to(a, y.shape) for a in (source.row, source.column))
        has_cell = (row >= 0) & (column >= 0)
        values = np.full((len(table), len(source.names)), np.nan)
        values[row[has_cell], column[has_cell]] = y[has_cell]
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
    y: str | list[str] = "y",
    site: str = "site",
    visit: str = "visit",
    season: str = "season",
    several_seasons: bool = False,
    counts: bool = False,
) -> Detections:
    """Check a table of detections, or of `counts`, and arrange it by site, season and visit."""
    layout = find_layout(table, y, site, visit, season, several_seasons)
    results = [_results(table, column, counts) for column in layout.response.names]
    values = np.concatenate([*results, [np.nan]])[_positions(layout.response, len(table))]
    if np.isnan(values).all():
        raise DataError(f"No visit has a result: {layout.response.names[0]} is empty throughout.")
    return Detections(table, layout, values)


def _results(table: pd.DataFrame, column: str, counts: bool) -> np.ndarray:
    try:
        values = numbers(table, column, missing=True)
    except DataError:
        if counts:
            raise
        return flags(table, column)  # yes and no
    refuse(table, column, values < 0, "It cannot be negative; leave a missed visit's cell empty.")
    refuse(table, column, values % 1 > 0, "It must be a whole number.")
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
