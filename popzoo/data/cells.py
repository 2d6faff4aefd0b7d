"""Find the table among a file's rows: its header, its names and the rows that hold data."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from popzoo.data.errors import DataError
from popzoo.data.limits import check_shape
from popzoo.data.numerals import MISSING, NO, YES

SAMPLE = 200  # The separator and the header are found within this many rows.
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'/: -]*([eE][-+]?\d+)?")
_VALUES = (MISSING | YES | NO) - {"y", "n", "t", "f"}  # Single letters are common names too.

type Row = tuple[int, Sequence[str]]


@dataclass
class Cells:
    """A table before its columns have types.

    `columns` hold text, null where empty. `stored` has, by column position, the numbers that a
    workbook stores as such (NaN elsewhere), which no regional setting can change. `usual_decimal`
    is the mark that the format itself implies.
    """

    source: str
    names: Sequence[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    unit: str = "line"
    usual_decimal: str | None = None
    stored: dict[int, np.ndarray] = field(default_factory=dict)


def is_numeral(cell: str) -> bool:
    """Tell whether a cell is some number or date."""
    return _NUMERAL.fullmatch(cell.strip()) is not None


def find_header(rows: Sequence[Row], source: str, header: int | None, unit: str = "line") -> int:
    """Return the line that holds the column names, given the first rows and their lines."""
    filled = [(line, [cell.strip() for cell in row if cell.strip()]) for line, row in rows]
    filled = [(line, row) for line, row in filled if row]
    if header is not None:
        if header not in dict(filled):
            raise DataError(f"{source} has nothing on {unit} {header}. Check header={header}.")
        return header
    if not filled:
        raise DataError(f"{source} is empty. It needs a row of column names, then the data.")
    filled = _without_comments(filled[:SAMPLE])
    # The table's width is that of its fullest row. A title with commas in it has another shape.
    shape = {line: len(row) for line, row in rows}
    shapes = {shape[line] for line, _ in filled[len(filled) // 2 :]}
    width = max(len(row) for line, row in filled if shape[line] in shapes)
    first = next(i for i, (_, row) in enumerate(filled) if len(row) > width / 2)
    chosen = next(
        (i for i in range(first + 1, min(len(filled) - 1, 40)) if _is_header(filled, i, width)),
        first,
    )
    line, names = filled[chosen]
    for above, row in filled[first:chosen]:
        is_detail = row[0].endswith(":") or above == filled[0][0]
        if len(row) >= len(names) and any(map(is_numeral, row)) and not is_detail:
            raise DataError(
                f"{source}: the column names could be on {unit} {filled[first][0]} or on {unit} "
                f"{line}. Say which with pz.read(path, header={line}), and keep one table a file."
            )
    if all(map(is_numeral, names)):
        raise DataError(
            f"{source}, {unit} {line}: there are numbers where the column names should be. Add a "
            f"row of names, or give the {unit} they are on with pz.read(path, header=...)."
        )
    return line


def _without_comments(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    start = next((i for i, (_, row) in enumerate(rows) if not row[0].startswith("#")), 0)
    return rows[start:] if _all_words(rows[start][1]) else rows  # Else "#" names a column.


def _is_header(rows: Sequence[Row], i: int, width: int) -> bool:
    """Tell whether row `i` is a row of names under something else, such as export details."""
    line, row = rows[i]
    if len(row) < width or not _all_words(row) or _all_words(rows[i + 1][1]):
        return False
    after_gap = line > rows[i - 1][0] + 1 and not all(cell[0] in "([" for cell in row)
    above = [cells for _, cells in rows[:i]]
    return (
        after_gap
        or all(len(cells) < len(row) or cells[0].endswith(":") for cells in above)
        or (i == 1 and len(above[0]) > width)
    )


def _all_words(row: Sequence[str]) -> bool:
    return not any(is_numeral(cell) or cell.lower() in _VALUES for cell in row)


def to_columns(rows: Sequence[Row], width: int, source: str) -> list[pa.ChunkedArray]:
    """Turn rows of text into `width` columns, null where a cell is empty or absent."""
    check_shape(source, len(rows), width)
    return [
        pa.chunked_array([[row[i] or None if i < len(row) else None for _, row in rows]], "string")
        for i in range(width)
    ]


def caution(message: str) -> None:
    """Warn about a file, pointing at the user's own line of code."""
    warnings.warn(message, skip_file_prefixes=(__file__.rpartition("data")[0],), stacklevel=2)
