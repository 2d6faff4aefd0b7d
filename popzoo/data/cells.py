"""Find the table among a file's rows: its header, its names and the rows that hold data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
import pyarrow as pa

from popzoo.data import calendar
from popzoo.data.errors import DataError
from popzoo.data.limits import check_shape
from popzoo.data.numerals import MISSING, NO, YES

SAMPLE = 200  # The separator and the header are found within this many rows.
NUMERAL = re.compile("[-+\u2212]?[.,]?[0-9][0-9.,'/: -]*([eE][-+]?[0-9]+)?")
_VALUES = (MISSING | YES | NO) - {"y", "n", "t", "f"}  # Single letters are common names too.

type Row = tuple[int, Sequence[str]]


@dataclass
class Cells:
    """A table before its columns have types.

    `columns` hold text, null where empty. `stored` has, by column position, the numbers that a
    workbook stores as such (NaN elsewhere), which no regional setting can change. `usual_decimal`
    is the mark that the format itself implies, and `doubts` are errors for whoever uses a column.
    `short` has the number of cells on each line that ends early.
    """

    source: str
    names: Sequence[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    unit: str = "line"
    usual_decimal: str | None = None
    stored: dict[int, np.ndarray] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)
    short: dict[int, int] = field(default_factory=dict)

    def row(self, row: int) -> list[str]:
        """Return one row's cells, trimmed."""
        return [(column[row].as_py() or "").strip() for column in self.columns]

    def keep(self, rows: np.ndarray) -> None:
        """Leave out the rows that are not marked."""
        self.columns = [column.filter(rows) for column in self.columns]
        self.stored = {i: values[rows] for i, values in self.stored.items()}
        self.lines = self.lines[rows]


def is_numeral(cell: str) -> bool:
    """Tell whether a cell is some number or date."""
    return NUMERAL.fullmatch(cell.strip()) is not None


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
    first = _above_remarks(rows, [line for line, _ in filled], first)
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
    numbers = all(is_numeral(n) or n.lower() in MISSING for n in names)
    if numbers and any(map(is_numeral, names)) and not _heads_a_crosstab(rows, line, names):
        raise DataError(
            f"{source}, {unit} {line}: there are numbers where the column names should be. If it "
            f"has no names, use pz.read(path, header=False); otherwise give the {unit} they are "
            "on, as in header=1."
        )
    return line


def _heads_a_crosstab(rows: Sequence[Row], line: int, names: list[str]) -> bool:
    """Tell whether numbers are years in a row, or times in order beside an empty corner."""
    times = calendar.read_times(names) if len(names) > 2 else None
    steps = np.zeros(1) if times is None else np.diff(times.time)
    if times is None or not ((steps > 0).all() or (steps < 0).all()):
        return False
    in_turn = bool((np.abs(steps) == 1).all())
    dated = times.in_years and 1500 < times.time.min() < times.time.max() < 2100
    corner, *labels = [row[0].strip() for n, row in rows if n >= line and any(map(str.strip, row))]
    is_labelled = not corner and all(labels) and len(set(labels)) == len(labels)
    return (dated and in_turn) or (is_labelled and (dated or in_turn))


def _above_remarks(rows: Sequence[Row], lines: list[int], first: int) -> int:
    """Go back up to the names, if row `first` is data that only remarks beside it made so wide."""
    by_line = dict(rows)
    filled = [{j: c.strip() for j, c in enumerate(by_line[line]) if c.strip()} for line in lines]
    uses = Counter(j for row in filled[first + 1 :] for j in row)
    regular = {j for j, count in uses.items() if 2 * count > len(filled) - first - 1}
    for i, names in enumerate(filled[:first]):
        words = list(names.values())
        if len(words) < 2 or words[0].endswith(":") or is_numeral(words[0]):
            continue
        under = [cell for j, cell in filled[first].items() if j in names]
        beside = [cell for j, cell in filled[first].items() if j not in names]
        next_row = [cell for j, cell in filled[i + 1].items() if j in names]
        if (
            regular <= names.keys()
            and not _all_words(under)
            and not _all_words(next_row)
            and 2 * sum(map(is_numeral, beside)) <= len(beside)
        ):
            return i
    return first


def column_names(rows: Sequence[Row], header: int) -> list[str]:
    """Return the names on line `header`. Those that repeat take the heading of their block.

    So visits 1, 2 under 2019 and again under 2020 become y_2019_1 to y_2020_2.
    """
    by_line = dict(rows)
    names, above = list(by_line[header]), by_line.get(header - 1, ())
    repeated = {name for name, n in Counter(map(str.strip, names)).items() if name and n > 1}
    joined, block = [], ""
    for name, heading in zip_longest(map(str.strip, names), above[: len(names)], fillvalue=""):
        block = heading.strip() or (block if name else "")
        if name in repeated and not block:
            return names
        if name in repeated or (repeated and block and name.isdecimal()):
            season = re.fullmatch(r"(\d[\d/-]*) *(\D*)", block)
            name = (
                f"{season[2] or 'y'}_{season[1]}_{name}"
                if season and name.isdecimal()
                else f"{block}_{name}"
            )
        joined.append(name)
    named = [name for name in joined if name]
    return joined if len(set(named)) == len(named) else names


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
