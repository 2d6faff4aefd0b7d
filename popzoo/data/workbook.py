"""Take the cells of a table from an xlsx workbook."""

import io
import re
import warnings
import zipfile
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils import range_boundaries

from popzoo.data.cells import SAMPLE, Cells, find_header, is_numeral, to_columns
from popzoo.data.errors import DataError
from popzoo.data.limits import check_bytes, check_shape
from popzoo.data.names import column_key
from popzoo.data.options import Options

_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_LAST_ROW = 1_048_576

type Values = dict[int, list[Any]]


def split(content: bytes, name: str, options: Options) -> Cells:
    """Find the table in a workbook."""
    try:
        source, values = _load(content, name, options.sheet)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # A damaged archive or its XML can fail in any way.
        raise DataError(
            f"{name} is not a readable xlsx workbook ({type(error).__name__}: {error}). "
            "Open it in a spreadsheet and save it again as xlsx or CSV."
        ) from error
    skip = set(options.skip)
    rows = [(line, [_text(v) for v in row]) for line, row in values.items() if line not in skip]
    top = rows[: SAMPLE + (options.header or 0)]
    longest = max((len(row) for _, row in top), default=0)
    top = [(line, row + [""] * (longest - len(row))) for line, row in top]
    header = find_header(top, source, options.header, "row")
    names = dict(rows)[header]
    body = [(line, row) for line, row in rows if line > header]
    width = max(len(row) for line, row in rows if line >= header)
    columns = to_columns(body, width, source)
    stored = np.full((width, len(body)), np.nan)
    for i, (line, _) in enumerate(body):
        stored[: len(values[line]), i] = [v if type(v) is float else np.nan for v in values[line]]
    lines = np.array([line for line, _ in body], dtype=int)
    names += [""] * (width - len(names))
    return Cells(source, names, columns, lines, unit="row", stored=dict(enumerate(stored)))


def _load(content: bytes, name: str, wanted: str | int | None) -> tuple[str, Values]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
        check_bytes(f"{name}, unpacked,", sum(item.file_size for item in archive.infolist()))
        # These concern styles and drop-down lists that openpyxl could not save again.
        warnings.filterwarnings("ignore", ".*(extension is not supported|no default style)")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = _choose_sheet(book.worksheets, name, wanted)
        source = name if len(book.worksheets) == 1 else f"{name}, sheet {sheet.title!r}"
        values = _values(sheet, source, _LAST_ROW)
        markup = archive.read(sheet._worksheet_path)  # Read-only sheets show neither of these.
    if formula := _UNCOMPUTED.search(markup):
        raise DataError(
            f"{source}, cell {formula[1].decode()}: the formula has never been computed. "
            "Open the workbook in a spreadsheet and save it again."
        )
    for merged in _MERGED.findall(markup):
        _fill_down(values, merged.decode())
    return source, values


def _choose_sheet(sheets: list[Any], name: str, wanted: str | int | None) -> Any:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is not None:
        for sheet in sheets:
            if column_key(sheet.title) == column_key(wanted):
                return sheet
        if isinstance(wanted, int) and 1 <= wanted <= len(sheets):
            return sheets[wanted - 1]
        raise DataError(
            f"{name} has no sheet {wanted!r}. Give sheet= one of {titles}, or a position from 1."
        )
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    tops = {sheet: _values(sheet, name, SAMPLE) for sheet in visible}
    used = [sheet for sheet in visible if tops[sheet]]
    tables = [sheet for sheet in used if _holds_table(tops[sheet])] or used or sheets[:1]
    if len(tables) > 1:
        raise DataError(
            f"{name} has several sheets with data: {', '.join(repr(s.title) for s in tables)}. "
            f"Choose one with pz.read(path, sheet={tables[0].title!r})."
        )
    return tables[0]


def _holds_table(values: Values) -> bool:
    """Tell a table from a sheet of notes, which has one column, or two with no number."""
    rows = [[_text(value) for value in row if value is not None] for row in values.values()]
    wide = [row for row in rows if len(row) > 1]
    return len(wide) > 1 and any(len(row) > 2 or any(map(is_numeral, row)) for row in wide)


def _values(sheet: Any, source: str, last: int) -> Values:
    """Return the rows that hold anything, by their number."""
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut rows off.
    values, width = {}, 0
    for line, cells in enumerate(islice(sheet.iter_rows(), last), 1):
        row = [_value(cell) for cell in cells]
        while row and row[-1] is None:
            row.pop()
        if row:
            values[line], width = row, max(width, len(row))
            check_shape(source, len(values), width)
    return values


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) not in (int, float):
        return value
    if float(value).is_integer() and re.fullmatch("00+", cell.number_format):
        return str(int(value)).zfill(len(cell.number_format))  # Shown as 007.
    return float(value) if abs(value) < 1e15 or type(value) is float else str(value)


def _fill_down(values: Values, merged: str) -> None:
    """Give each row of a merged block the value that the sheet shows beside it."""
    column, top, _, bottom = range_boundaries(merged)
    first = values.get(top, [])
    if len(first) >= column:
        for line in range(top + 1, min(bottom, _LAST_ROW) + 1):
            if line in values:
                values[line] += [None] * (column - len(values[line]))
                values[line][column - 1] = first[column - 1]


def _text(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)
