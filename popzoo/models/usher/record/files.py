"""Censuses that come as several files, joined into one long table."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from popzoo.data import DataError, as_table
from popzoo.data.columns import column_key, match_column
from popzoo.data.origin import origin_of
from popzoo.inference.errors import ModelError

type Table = pd.DataFrame | str | PathLike[str]
type Tables = Table | Sequence[Table] | Mapping[float, Table]


def join_files(
    data: Tables, years: Sequence[object] | None, used: Iterable[object]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return one table, and if it came in several parts, which of them each row is from.

    `years`, or a mapping's keys, fill a ``year`` column. `used` names the columns to be read.
    """
    if isinstance(data, Mapping) and all(map(_is_table, data.values())):
        data, years = list(data.values()), list(data)
    if not isinstance(data, list | tuple) or not all(map(_is_table, data)):
        return as_table(data), None  # type: ignore[arg-type]  # it refuses anything else
    if not data:
        raise DataError("The list of census files is empty. Check the folder and the pattern.")
    if years is not None and len(years) != len(data):
        raise ModelError(f"There are {len(data)} census files, so year= needs as many years.")
    names = [
        f"table {i}" if isinstance(part, pd.DataFrame) else Path(part).name
        for i, part in enumerate(data, 1)
    ]
    parts, spellings = [], dict[str, object]()
    for i, part in enumerate(map(as_table, data)):
        part = part.rename(columns=lambda c: spellings.setdefault(column_key(c), c))
        if years is not None:
            part[spellings.setdefault("year", "year")] = years[i]
        parts.append(part)
    for name in used:
        # Looking a column up raises its file's doubts, which the joined table no longer holds.
        found = [match_column(part, name) is not None for part in parts]
        if any(found) and not all(found):
            raise DataError(
                f"{names[found.index(False)]} has no column {name!r}, and "
                f"{names[found.index(True)]} has. Name the columns alike in every file."
            )
    for part, given in zip(parts, data, strict=True):
        if not isinstance(given, pd.DataFrame) and (origin := origin_of(part)):
            part.index = pd.Index(origin.lines)  # so that a refusal names the file and its line
        part.attrs = {}
    table = pd.concat(parts, keys=names, names=[None, None])
    return table, np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def _is_table(part: object) -> bool:
    return isinstance(part, pd.DataFrame | str | PathLike)
