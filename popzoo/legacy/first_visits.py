"""Repeated visits as format 1 laid them out, in a long table that can be read in no other way.

It sorted labels as text, paired covariates with visits by their numbers alone, and gave the names
``site``, ``season`` and ``visit`` in a formula to the survey's own labels.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.data.columns import column_key, labels, match_column
from popzoo.data.layouts.axes import as_index, in_natural_order
from popzoo.data.layouts.headings import Columns, families, seasonal_covariates

_AXES = ["site", "season", "visit"]


def as_long(
    table: pd.DataFrame, options: Mapping[str, object], family: str, fitted: xr.DataArray | None
) -> tuple[pd.DataFrame, dict[str, object]]:
    """Return a row for every site, season and visit, and the keywords that read it.

    `fitted` names the sites that entered the likelihood.
    """
    site, season, visit = (match_column(table, options[axis]) for axis in _AXES)
    season = season if family == "DynamicOccupancy" else None
    y, slots = _results(table, options["y"], visit)
    usable = table.index.is_unique and not table.index.hasnans
    rows = table.rename(columns={axis: f"given_{axis}" for axis in _AXES}).assign(
        site=labels(table, site) if site else table.index if usable else range(len(table)),
        season=as_index(labels(table, season)) if season else 1,
    )
    seasons = _in_order(table, season) if season else pd.Index([1])
    if slots:
        named = pd.Index(list(dict.fromkeys(label for label, _ in slots)))
        seasons = seasons if named[0] is None else named
        long = _lengthened(table, rows, slots)
        visits = pd.Index(np.unique(long["visit"]))
    else:
        counted = rows.groupby(["site", "season"]).cumcount() + 1
        long = rows.assign(visit=as_index(labels(table, visit)) if visit else counted)
        long["fitted_y"] = table[y]
        visits = _in_order(table, visit) if visit else pd.Index(np.unique(counted))
    if seasons.dtype.kind in "iu" and len(seasons) > 1:
        step = np.gcd.reduce(np.diff(np.sort(seasons)))
        seasons = pd.Index(np.arange(seasons.min(), seasons.max() + 1, step))

    grid = pd.MultiIndex.from_product([rows["site"].unique(), seasons, visits], names=_AXES)
    long = long.set_index(_AXES).reindex(grid).reset_index()
    long["fitted_season"] = seasons.get_indexer(long["season"]) + 1
    long["fitted_visit"] = visits.get_indexer(long["visit"]) + 1
    if slots and len(named) > 1:
        steps = {label: t for t, label in enumerate(seasons)}
        row = pd.Index(rows["site"]).get_indexer(long["site"])
        for stem, own in seasonal_covariates(list(table.columns), steps).items():
            parts = [
                table[name].iloc[row].set_axis(long.index)[long["fitted_season"] == t + 1]
                for t, name in own.items()
            ]
            long[stem] = long[stem] if stem in long else pd.concat(parts)
    if fitted is not None:  # a site without its covariate in some season was left out
        used = long["site"].astype(str).isin(fitted.values.astype(str))
        long["given_y"], long["fitted_y"] = long["fitted_y"], long["fitted_y"].where(used)
    keywords = {"y": "fitted_y", "site": "site", "season": "fitted_season", "visit": "fitted_visit"}
    return long, dict(keywords)


def _results(table: pd.DataFrame, y: object, visit: Hashable) -> tuple[Hashable, Columns]:
    """Return the column of a long table's results, or those of a wide one's."""
    if isinstance(y, list):
        return None, {(None, j + 1): match_column(table, name) for j, name in enumerate(y)}
    single, prefix = match_column(table, y), column_key(y).rstrip("_.")
    for seasonal in () if single is not None and visit is not None else (True, False):
        for stem, slots in families(list(table.columns), seasonal).items():
            if column_key(stem) == prefix:
                return None, slots
    return single, {}


def _lengthened(table: pd.DataFrame, rows: pd.DataFrame, slots: Columns) -> pd.DataFrame:
    others = [name for name in table.columns if name not in slots.values()]
    stems = families(others, seasonal=next(iter(slots))[0] is not None)
    parts = []
    for slot, name in slots.items():
        own = {stem: table[c[slot]] for stem, c in stems.items() if slot in c and stem not in rows}
        part = rows.assign(**own, visit=slot[1], fitted_y=table[name])
        parts.append(part if slot[0] is None else part.assign(season=slot[0]))
    return pd.concat(parts, ignore_index=True)


def _in_order(table: pd.DataFrame, column: Hashable) -> pd.Index:
    if isinstance(table[column].dtype, pd.CategoricalDtype):
        return table[column].cat.categories
    return in_natural_order(as_index(pd.unique(labels(table, column))))
