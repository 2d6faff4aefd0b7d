"""Repeated visits that record several species, from a table with a column of species."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from popzoo.data.columns import find_column, labels
from popzoo.data.detections import Detections, Species
from popzoo.data.errors import DataError
from popzoo.data.oddities import oddity

# Takes a table and the name of its column of sites.
type Reader = Callable[[pd.DataFrame, str], Detections]

_UNIT = "site and species"
_ZEROS = "with 0 where the species was not detected, and empty where nobody looked for it"


def read_community(table: pd.DataFrame, species: str, site: str, read: Reader) -> Detections:
    """Read every species. Each of them at each site is a row of the results, species by species."""
    units, found, grid = _read(table, species, site, read, None)
    if len(found.names) < 3:
        raise DataError(
            f"A community needs at least 3 species, and {found.column} names {len(found.names)}. "
            "Fit each by itself, or two with pz.CoOccurrence."
        )
    own = pd.Index(_named(found.names, found.sites))
    return replace(units.moved(lambda a: a[grid.ravel()], own), species=found)


def read_pair(
    table: pd.DataFrame, species: str, site: str, read: Reader, pair: Sequence[str]
) -> Detections:
    """Read two species, which take the results' second axis."""
    units, found, grid = _read(table, species, site, read, pair)
    return replace(units.moved(lambda a: a[grid.T, 0], found.sites), species=found)


def _read(
    table: pd.DataFrame, species: str, site: str, read: Reader, wanted: Sequence[str] | None
) -> tuple[Detections, Species, np.ndarray]:
    """Take each species at each site as a site of its own, and find them by species and site."""
    column, place = find_column(table, species, "species"), find_column(table, site, "site")
    if column == place:
        raise DataError(f"species= and site= both name {column}.")
    kinds = labels(table, column)
    (kind, names), (where, sites) = pd.factorize(kinds), pd.factorize(labels(table, place))
    names, sites = pd.Index(names).infer_objects(), pd.Index(sites).infer_objects()
    unit, codes = pd.factorize(kind * len(sites) + where)
    table = table.assign(**{str(column): kinds})
    try:
        units = read(table.assign(**{_UNIT: unit}), _UNIT)
    except DataError:  # Again with names, which are slower, for the message.
        read(table.assign(**{_UNIT: _named(names, sites)[codes][unit]}), _UNIT)
        raise

    grid = np.full((len(names), len(sites)), -1)
    grid.flat[codes] = np.arange(len(codes))
    kept = names.argsort() if wanted is None else [_position(names, name) for name in wanted]
    grid, names = grid[kept], names[kept]
    surveyed = (grid >= 0).any(axis=0)
    grid, sites = grid[:, surveyed], sites[surveyed]
    _check_rows(units, grid, names, sites)

    sources = {name: source for name, source in units.layout.sources.items() if name != _UNIT}
    layout = replace(units.layout, sources={"site": sources[place]} | sources, site_column=place)
    units = replace(units, table=units.table.drop(columns=_UNIT), layout=layout)
    return units, Species(column, names, sites), grid


def _named(names: pd.Index, sites: pd.Index) -> np.ndarray:
    places = sites.tolist()
    return np.array([f"{site} ({name})" for name in names for site in places], object)


def _position(names: pd.Index, name: str) -> int:
    if name not in (text := names.astype(str)):
        listed = ", ".join(text[:30]) + (" and more" if len(text) > 30 else "")
        raise DataError(f"pair names {name!r}, and the table's species are {listed}.")
    return int(text.get_loc(name))


def _check_rows(units: Detections, grid: np.ndarray, names: pd.Index, sites: pd.Index) -> None:
    """Refuse a table that lists only what was seen, whose zeros would pass for missed visits."""
    if (lacking := grid < 0).any():
        kind, site = np.argwhere(lacking)[0]
        raise DataError(
            f"{names[kind]} has no row at site {sites[site]}, where another species has one "
            f"({lacking.sum():,} are missing in all). Give every species its rows at every site, "
            f"{_ZEROS}."
        )
    listed = (np.broadcast_to(units.layout.response.row, units.y.shape) >= 0)[grid]
    if (lacking := (~np.isnan(units.y[grid])).any(axis=0) & ~listed).any():
        kind, site, _, visit = np.argwhere(lacking)[0]
        oddity(
            "zeros",
            f"{names[kind]} has no row at site {sites[site]}, visit {units.layout.visits[visit]}, "
            f"where another species has one ({lacking.sum():,} are missing in all). Add the rows, "
            f"{_ZEROS}.",
            "If nobody looked for it at any of those visits",
        )
