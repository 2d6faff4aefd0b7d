"""Split CSV and TSV text into cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from popzoo.data.cells import SAMPLE, Cells, Row, column_names, find_header, is_numeral, to_columns
from popzoo.data.errors import DataError
from popzoo.data.kinds import is_identifier
from popzoo.data.limits import check_memory, check_shape
from popzoo.data.oddities import oddity
from popzoo.data.options import Options

_DECLARATION = re.compile(rb'"?sep=([,;|\t])"?[,;\t]*\n')  # Excel's own first line
_WRITE_TABLE = re.compile(r'"[^"]*"( "[^"]*")+')  # the names, as R writes them
# R puts a backslash before a quote in a cell, except in write.csv, whose first name is empty.
_BACKSLASHES = re.compile(rb'"[^"\n]+"( "|([,;\t])"[^\n]*\n"1"\2)')
# Bytes of memory for a byte of text, where Python has to split it.
_SLOW_COST = 30


class _Dialect(NamedTuple):
    separator: str
    quotes: bool


def split(content: bytes, source: str, options: Options) -> Cells:
    """Find the table in UTF-8 text with Unix line ends."""
    check_memory(f"Reading {source}", 6 * len(content), "Split the file.")
    declared = _DECLARATION.match(content)
    skip = {*options.skip, 1} if declared else set(options.skip)
    if _BACKSLASHES.match(content) and options.quotes:
        content = content.replace(b'\\"', b'""')
    top = list(islice(io.BytesIO(content), min(SAMPLE + (options.header or 0), len(content))))
    start = options.header or 1
    lines = ["\n" if i in skip or i < start else text.decode() for i, text in enumerate(top, 1)]
    separator = options.separator or (declared and declared[1].decode())
    dialect = _Dialect(separator or _find_separator(lines, options.quotes), options.quotes)
    sample = [(line, row) for line, _, row in _records(lines, dialect, source)]

    # Between spaces, an empty last cell is only a space at the line's end.
    filled = [
        (n, row[:-1] if dialect.separator == " " and row[-1:] == [""] else row) for n, row in sample
    ]
    row_names = options.header is not False and _has_row_names(filled, lines, dialect, source)
    if options.header is False:
        header, names = 0, [""] * max((len(row) for _, row in sample), default=0)
    elif row_names:
        header, names = next((line, ["", *row]) for line, row in filled if row)
    else:
        header = find_header(sample, source, options.header)
        names = column_names(sample, header)
    check_shape(source, 1, len(names))

    end = next((line - 1 for line, _ in sample if line > header), len(top))
    if end > header:
        _check_quotes(lines[header - 1 : end], dialect.separator, source, header, len(names))
    offset = sum(map(len, top[:end]))
    columns, short = None, {}
    if names and dialect.separator != " " and all(line <= end for line in skip):
        # Some programs end each row, but not the names, with a separator.
        width = max(len(names), len(sample[-1][1]))
        columns = _split_regular(content, offset, dialect, width)
    if columns is None or any(c.null_count < len(c) for c in columns[len(names) :]):
        check_memory(f"Reading {source}", _SLOW_COST * len(content), "Split the file.")
        rows = _split_any(content[offset:], end, dialect, source, len(names), skip)
        columns = to_columns(rows, len(names), source)
        numbers = np.array([line for line, _ in rows], dtype=int)
        short = {line: len(row) for line, row in rows if len(row) < len(names)}
    else:
        columns, numbers = columns[: len(names)], np.arange(end + 1, end + 1 + len(columns[0]))
    if row_names and columns[0].to_pylist() == [str(i + 1) for i in range(len(numbers))]:
        names, columns = names[1:], columns[1:]  # R's own numbering says nothing.
    point = dialect.separator == "," or (dialect.separator == " " and bool(row_names))
    return Cells(source, names, columns, numbers, usual_decimal="." if point else None, short=short)


def _has_row_names(sample: Sequence[Row], lines: list[str], dialect: _Dialect, source: str) -> bool:
    """Recognise R's write.table, which starts each row with its name but the header with none."""
    rows = [(line, row) for line, row in sample if row]
    if len(rows) < 2:
        return False
    (header, names), *body = rows
    if (
        not all(names)
        or any(len(row) != len(names) + 1 for _, row in body)
        or not all(row[-1] for _, row in body)
        or len({row[0] for _, row in body}) < len(body)
    ):
        return False
    quoted = dialect.quotes and all(lines[line - 1].startswith('"') for line, _ in rows)
    # Under a title of as many cells less one, the first row would be names.
    if not (body[0][1][0].isdigit() or any(map(is_numeral, body[0][1]))):
        return False
    if quoted:
        return True
    if dialect.separator == "," or [row[0] for _, row in body[:2]] != ["1", "2"][: len(body)]:
        return False  # A decimal comma adds a cell too.
    if is_identifier(names[0]) and body[0][1][1].isdigit() and body[0][1][1] != "1":
        oddity(
            "columns",
            f"{source}, line {header}: there is one name fewer than there are cells in a row, so "
            f"{names[0]} could be the first cell or the second. Name every column.",
            "If the first is the row number that R writes",
        )
    return True


def _find_separator(lines: Sequence[str], quotes: bool) -> str:
    """Choose what splits the longest run of lines. Commas lose ties, as they occur in numbers."""
    text = "".join(lines)
    if quotes and _WRITE_TABLE.fullmatch(text.strip().partition("\n")[0].rstrip()):
        return " "
    unquoted = (re.sub(r'"[^"]*"', "q", text) if quotes else text).split("\n")
    unquoted = [line for line in unquoted if line.strip(" ")]

    def run(separator: str) -> int:
        runs = groupby(separator in line for line in unquoted)
        return max((len(list(group)) for splits, group in runs if splits), default=0)

    best = max("\t;,|", key=run)
    if run(best) >= min(2, len(unquoted)):
        return best
    words = [line.split() for line in unquoted]
    if len(words) > 1 and words[1][:1] == ["1"] and len(words[1]) == len(words[0]) + 1:
        words = words[1:]  # R's row numbers have no heading.
    aligned = len({len(row) for row in words}) == 1 and len(words[0]) > 1
    return " " if aligned and any(map(is_numeral, words[-1])) else best if run(best) else ","


def _records(
    lines: Sequence[str], dialect: _Dialect, source: str, before: int = 0
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each record with its first and last line. `before` lines precede `lines`."""
    quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if dialect.quotes else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=dialect.separator, skipinitialspace=True, quoting=quoting)
    first = before + 1
    try:
        for row in reader:
            yield first, before + reader.line_num, row
            first = before + reader.line_num + 1
    except csv.Error:
        raise _open_quote(source, first) from None


def _split_regular(content: bytes, offset: int, dialect: _Dialect, width: int) -> list | None:
    """Split at speed if each line is one row of the header's width, or return None."""
    separator = dialect.separator
    quoted = dialect.quotes and content.find(b'"', offset) >= 0
    if quoted and (
        content.find(f'{separator} "'.encode(), offset) >= 0
        or content[content.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2
    ):
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content).slice(offset),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                quote_char='"' if dialect.quotes else False,
                ignore_empty_lines=False,
                newlines_in_values=quoted,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if quoted and len(table) != content.count(b"\n", offset) + (not content.endswith(b"\n")):
        return None
    return table.columns


def _split_any(
    content: bytes, before: int, dialect: _Dialect, source: str, width: int, skip: set[int]
) -> list[Row]:
    """Split text whose rows may be ragged or span lines, and say where it goes wrong."""
    lines = [
        "\n" if line in skip else text.decode().removesuffix("\n") + "\n"
        for line, text in enumerate(io.BytesIO(content), before + 1)
    ]
    rows: list[Row] = []
    separator = dialect.separator
    for first, last, row in _records(lines, dialect, source, before):
        if last > first or (row and row[-1].endswith("\n")):
            _check_quotes(
                lines[first - before - 1 : last - before], separator, source, first, width
            )
        if any(cell.strip() for cell in row[width:]):
            raise DataError(
                f"{source}, line {first}: there are {len(row)} cells under {width} column names. "
                f"Put quotes around a value that contains {separator!r}, or name every column. If "
                "the layout was misread, give pz.read separator= or header=."
            )
        if any(cell.strip() for cell in row):
            rows.append((first, row))
    return rows


def _check_quotes(lines: Sequence[str], separator: str, source: str, line: int, width: int) -> None:
    """Make sure that a record spans lines on purpose: a stray quote swallows the rows below."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise _open_quote(source, line) from None
    if width > 1 and all(text.count(separator) == width - 1 for text in lines):
        oddity(
            "rows",
            f"{source}, line {line}: quotes join this line and the next {len(lines) - 1} into one "
            "row, though each looks like a row. If they are separate rows, use quotes=False.",
            "If they are one",
        )


def _open_quote(source: str, line: int) -> DataError:
    return DataError(
        f'{source}, line {line}: a cell does not end, as when a quote (") is never closed. '
        "Close it; or, if quotes in this file are only text, use pz.read(path, quotes=False)."
    )
