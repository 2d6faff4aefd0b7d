"""Find each count's cell, in a long table or a wide one."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popzoo.data import DataError, calendar, columns
from popzoo.data.columns import Years
from popzoo.data.layouts.years import dated_columns, refuse_lost_years, row_names
from popzoo.data.names import near_twins
from popzoo.data.oddities import oddity
from popzoo.inference.errors import ModelError
from popzoo.models.viability.record.options import Options
from popzoo.models.viability.record.series import MIN_COUNTS

_OTHER_COLUMNS = ("harvest", "releases", "se", "cv", "interval", "covariates")


@dataclass(frozen=True)
class Layout:
    """For each cell that may hold a count: its year, series, row and column, as arrays.

    `names` are those of the series, and empty for a single one.
    """

    year: np.ndarray
    part: np.ndarray
    row: np.ndarray
    column: np.ndarray
    names: list[str]
    reading: Years

    def first(self, part: int) -> Layout:
        """Return the same cells with one series moved to the front."""
        order = np.r_[part, np.delete(np.arange(len(self.names)), part)]
        names = [self.names[i] for i in order]
        return replace(self, part=np.argsort(order)[self.part], names=names)


def read_layout(table: pd.DataFrame, options: Options) -> Layout:
    """Tell the table's shape from its columns and the keywords."""
    given = options.site if options.index is None else options.index
    if columns.match_column(table, options.year) is None and (given or len(table) == 1):
        dated = dated_columns(table)
        if len(dated) >= MIN_COUNTS and not isinstance(given, list):
            return _years_as_columns(table, options, given, dated)
    if isinstance(given, list | bool):
        return _series_as_columns(table, options, given)
    return _long(table, options, given)


def _long(table: pd.DataFrame, options: Options, given: str | None) -> Layout:
    year = columns.find_column(table, options.year, "year")
    try:
        count = columns.find_column(table, options.count, "count")
    except DataError as error:
        if table.select_dtypes("number").shape[1] < 3 or options.count != "count":
            raise
        keyword = options.parts or "site"
        hint = f"If each {keyword} has a column of its own, give {keyword}=True, or list them."
        raise DataError(f"{error} {hint}") from None
    reading = columns.read_years(table, year)
    part, names = _names(table, options, given)
    advice = (
        f"That year is listed twice for one {options.parts}. Keep one row for each."
        if given
        else "That year is listed twice. Keep one row for each year, or sum the rows; or if they "
        "are of several sites or indices, give site= or index=."
    )
    repeated = pd.DataFrame({"year": reading.year, "part": part}).duplicated().to_numpy()
    columns.refuse(table, year, repeated, advice)
    column = np.full(len(table), table.columns.get_loc(count))
    return Layout(reading.year, part, np.arange(len(table)), column, names, reading)


def _series_as_columns(
    table: pd.DataFrame, options: Options, given: list[str | int] | bool
) -> Layout:
    yearly = ("covariates",) if options.parts == "site" else ("harvest", "releases", "covariates")
    _refuse_others(options, yearly)
    year = columns.find_column(table, options.year, "year")
    reading = columns.read_years(table, year)
    repeated = pd.Series(reading.year).duplicated().to_numpy()
    columns.refuse(table, year, repeated, "That year is listed twice. Keep one row for each year.")
    if isinstance(given, list):
        wanted = list(dict.fromkeys(columns.find_column(table, c, options.parts) for c in given))
    else:
        used = [year, *filter(None, (options.harvest, options.releases))]
        if options.covariates is not None:
            from popzoo.models.formula import formula_variables

            used += formula_variables(options.covariates, table)
        taken = [columns.find_column(table, name) for name in used]
        wanted = [column for column in table.columns if column not in taken]
    if year in wanted:
        raise ModelError(f"{options.parts}= lists {year!r}, which holds the years. Leave it out.")
    names = [str(column) for column in wanted]
    for twins in near_twins(names):
        if table[wanted].notna().iloc[:, [*map(names.index, twins)]].sum(axis=1).max() < 2:
            message = f"The columns {twins[0]!r} and {twins[1]!r} seem to be one. Join them."
            oddity("names", message, "If they are two")
    row, part = np.indices((len(table), len(wanted))).reshape(2, -1)
    column = table.columns.get_indexer(pd.Index(wanted, dtype=object))[part]
    return Layout(reading.year[row], part, row, column, names, reading)


def _years_as_columns(
    table: pd.DataFrame, options: Options, given: str | bool | None, dated: list[Hashable]
) -> Layout:
    _refuse_others(options, ())
    if calendar.read_times(dated) is None:
        raise DataError(
            f"The columns {', '.join(map(repr, dated[:4]))} and so on cannot all be read as "
            "years. Spell them alike, and remove any that hold no counts."
        )
    refuse_lost_years(table, dated)
    header = "The header"
    reading = columns.read_years(pd.DataFrame({header: dated}), header)
    if (twice := pd.Series(reading.year).duplicated(keep=False).to_numpy()).any():
        first, second = [name for name, bad in zip(dated, twice, strict=True) if bad][:2]
        raise DataError(f"The columns {first!r} and {second!r} share a year. Keep one a year.")
    if isinstance(given, bool):  # each row is a series
        part, names = _names(row_names(table, dated).to_frame("name"), options, "name")
    else:
        part, names = _names(table, options, given)
    if isinstance(given, str):
        advice = f"That {options.parts} is listed twice. Keep one row for each."
        repeated = pd.Series(part).duplicated().to_numpy()
        columns.refuse(table, columns.find_column(table, given), repeated, advice)
    row, which = np.indices((len(table), len(dated))).reshape(2, -1)
    column = table.columns.get_indexer(pd.Index(dated, dtype=object))[which]
    return Layout(reading.year[which], part[row], row, column, names, reading)


def _names(
    table: pd.DataFrame, options: Options, given: str | None
) -> tuple[np.ndarray, list[str]]:
    """Return each row's series, and the series' names in sorted order."""
    if given is None:
        return np.zeros(len(table), int), []
    labels = columns.labels(table, columns.find_column(table, given, options.parts))
    part, names = pd.factorize(labels, sort=True)
    return part, [str(name) for name in names]


def _refuse_others(options: Options, allowed: tuple[str, ...]) -> None:
    for keyword in _OTHER_COLUMNS:
        if keyword not in allowed and getattr(options, keyword) is not None:
            raise ModelError(
                f"This wide table has no place for {keyword}=. Use a long one, with a row for "
                "each count, as pandas.melt makes."
            )
