"""Checked columns of a table, with errors that name the cell and the way out."""

from typing import Any

import numpy as np
import pandas as pd

from popzoo.data.errors import DataError
from popzoo.data.origin import origin_of
from popzoo.data.origin import place as place

MAX_YEARS = 1000


def column_key(name: Any) -> str:
    """Reduce a column's name to what identifies it: no case, no stray spaces."""
    return " ".join(str(name).split()).casefold()


def match_column(table: pd.DataFrame, name: Any) -> Any:
    """Return the column that `name` means, or None. An exact match wins."""
    found = [c for c in table.columns if c == name] or [
        c for c in table.columns if column_key(c) == column_key(name)
    ]
    if len(found) > 1:
        raise DataError(f"{name!r} could be any of the columns {found}. Rename all but one.")
    return found[0] if found else None


def find_column(table: pd.DataFrame, name: Any, argument: str | None = None) -> Any:
    """Return the column that `name` means. `argument` is the keyword that chooses another."""
    found = match_column(table, name)
    if found is None:
        way = f" Name the right one with {argument}=." if argument else ""
        raise DataError(
            f"{origin_of(table) or 'The table'} has no column {name!r}. "
            f"Its columns are {', '.join(map(repr, table.columns))}.{way}"
        )
    return found


def refuse(table: pd.DataFrame, column: Any, bad: np.ndarray, advice: str) -> None:
    """Raise a DataError for the first row where `bad` is true, if there is one."""
    if np.any(bad):
        row = int(np.argmax(bad))
        raise DataError(f"{place(table, row)}: {column} is {table[column].iloc[row]}. {advice}")


def numbers(
    table: pd.DataFrame,
    column: Any,
    *,
    missing: bool = False,
    negative: bool = True,
    whole: bool = False,
) -> np.ndarray:
    """Return a column as floats. `missing` and `negative` allow those; `whole` demands it."""
    column = find_column(table, column)
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(
        float, na_value=np.nan, copy=True
    )
    refuse(table, column, ~np.isfinite(values) & table[column].notna(), "It must be a number.")
    if not missing:
        refuse(table, column, np.isnan(values), "Fill it in, or remove the row.")
    if not negative:
        refuse(table, column, values < 0, "It cannot be negative.")
    if whole:
        refuse(table, column, values % 1 > 0, "It must be a whole number.")
    return values


def years(table: pd.DataFrame, column: Any) -> np.ndarray:
    """Return a column as whole years."""
    values = numbers(table, column, whole=True)
    refuse(table, column, values > values.min() + MAX_YEARS, "Correct the year.")
    return values.astype(np.int64)


def labels(table: pd.DataFrame, column: Any) -> np.ndarray:
    """Return a column of names or codes, none of them missing."""
    column = find_column(table, column)
    refuse(table, column, table[column].isna(), "Fill it in, or remove the row.")
    return table[column].to_numpy()


def flags(table: pd.DataFrame, column: Any) -> np.ndarray:
    """Return a yes-or-no column as 1, 0 and NaN."""
    column = find_column(table, column)
    values = numbers(
        table.assign(**{column: table[column].replace({"yes": 1, "no": 0})}), column, missing=True
    )
    refuse(table, column, (values != 0) & (values != 1) & ~np.isnan(values), "It must be 0 or 1.")
    return values
