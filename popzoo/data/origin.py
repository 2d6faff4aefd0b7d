"""Remember which line of which file a row came from, whatever is done to the table later."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from popzoo.data.oddities import Oddity, is_real


class Origin(str):
    """A file's name that also holds the table as it was read.

    It lives in ``DataFrame.attrs``, which pandas deep-copies at every step and writes to Parquet
    as JSON. As a string that copies by reference, it costs nothing there and is saved as a name.
    """

    table: pd.DataFrame
    lines: np.ndarray
    unit: str
    doubts: Mapping[Any, str]
    decimal: str | None
    zoned: pd.DataFrame

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def remember(
    table: pd.DataFrame,
    name: str,
    lines: np.ndarray,
    unit: str = "line",
    doubts: Mapping[Any, str] | None = None,
    decimal: str | None = None,
    zoned: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Mark `table` as read from the file `name`, where its rows stand on `lines`.

    `doubts` holds, for each column that could be read in two ways, the error for whoever uses it.
    `decimal` is the file's decimal mark, if that is known. `zoned` has the text of any times
    whose UTC offsets the table leaves out.
    """
    origin = Origin(name)
    origin.table = table.copy(deep=False)  # Copy-on-write keeps the user's edits out of it.
    origin.lines, origin.unit, origin.decimal = np.asarray(lines), unit, decimal
    origin.doubts, origin.zoned = doubts or {}, pd.DataFrame() if zoned is None else zoned
    table.attrs["file"] = origin
    return settle(table)


def settle(table: pd.DataFrame) -> pd.DataFrame:
    """Free a table, and no other from the same file, of the doubts that have been accepted."""
    if (origin := origin_of(table)) and origin.doubts:
        table.attrs["file"] = settled = Origin(origin)
        vars(settled).update(vars(origin))
        settled.doubts = {
            column: doubt
            for column, doubt in origin.doubts.items()
            if not (isinstance(doubt, Oddity) and is_real(doubt.name))
        }
    return table


def origin_of(table: pd.DataFrame) -> Origin | None:
    """Return where `table` was read from, if that is still known."""
    origin = table.attrs.get("file")
    return origin if isinstance(origin, Origin) else None


def place(table: pd.DataFrame, position: int) -> str:
    """Name the row at `position`: "counts.csv, line 14", or by its index label, "row 12"."""
    position = int(position)
    origin = origin_of(table)
    if origin is not None and (found := _find_row(origin.table, table, position)) is not None:
        return f"{origin}, {origin.unit} {origin.lines[found]}"
    label = table.index[position]
    if isinstance(label, tuple):
        label = f"({', '.join(map(str, label))})"
    return f"row {label}" if table.index.is_unique else f"row {label} (position {position})"


def _find_row(original: pd.DataFrame, table: pd.DataFrame, position: int) -> int | None:
    """Find a row in the table as it was read. An index can be reset, so go by the values."""
    if not (table.columns.is_unique and original.columns.is_unique):
        return None
    shared = [name for name in table.columns if name in original.columns]
    if not shared:
        return None
    same = np.ones(len(original), dtype=bool)
    for name in shared:
        value = table[name].iloc[position]
        if not pd.api.types.is_scalar(value):
            return None
        equal = original[name].isna() if pd.isna(value) else original[name] == value
        same &= equal.to_numpy(dtype=bool, na_value=False)
    matches = np.flatnonzero(same)
    if len(matches) == 1:
        return int(matches[0])
    # Among identical rows only the label can tell, and only if the labels are still the file's.
    label = table.index[position]
    if len(matches) and table.index.dtype.kind == "i" and table.index.isin(original.index).all():
        before = original.loc[table.index, shared]
        if before.equals(table[shared]):
            return int(label)
    return None
