"""Split CSV and TSV text into cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from popzoo.data.cells import SAMPLE, Cells, Row, caution, find_header, is_numeral, to_columns
from popzoo.data.errors import DataError
from popzoo.data.limits import check_shape
from popzoo.data.options import Options

_DECLARATION = re.compile(rb'"?sep=([,;|\t])"?[,;\t]*\n')  # Excel's own first line


def split(content: bytes, source: str, options: Options) -> Cells:
    """Find the table in UTF-8 text with Unix line ends."""
    declared = _DECLARATION.match(content)
    skip = {*options.skip, 1} if declared else set(options.skip)
    top = list(islice(io.BytesIO(content), min(SAMPLE + (options.header or 0), len(content))))
    start = options.header or 1
    lines = ["\n" if i in skip or i < start else text.decode() for i, text in enumerate(top, 1)]
    separator = options.separator or (declared[1].decode() if declared else _find_separator(lines))
    sample = [(line, row) for line, _, row in _records(lines, separator, source)]
    header = find_header(sample, source, options.header)
    names = dict(sample)[header]
    check_shape(source, 1, len(names))

    end = next((line - 1 for line, _ in sample if line > header), len(top))
    if end > header:
        _check_quotes(lines[header - 1 : end], separator, source, header, len(names))
    offset = sum(map(len, top[:end]))
    columns = None
    if separator != " " and all(line <= end for line in skip):
        columns = _split_regular(content, offset, separator, len(names))
    if columns is None:
        rows = _split_any(content[offset:], end, separator, source, len(names), skip)
        columns = to_columns(rows, len(names), source)
        numbers = np.array([line for line, _ in rows], dtype=int)
    else:
        numbers = np.arange(end + 1, end + 1 + len(columns[0]))
    return Cells(source, names, columns, numbers, usual_decimal="." if separator == "," else None)


def _find_separator(lines: Sequence[str]) -> str:
    """Choose what splits the longest run of lines. Commas lose ties, as they occur in numbers."""
    unquoted = re.sub(r'"[^"]*"', "q", "".join(lines)).split("\n")
    unquoted = [line for line in unquoted if line.strip(" ")]

    def run(separator: str) -> int:
        runs = groupby(separator in line for line in unquoted)
        return max((len(list(group)) for splits, group in runs if splits), default=0)

    best = max("\t;,|", key=run)
    if run(best) >= min(2, len(unquoted)):
        return best
    words = [line.split() for line in unquoted]
    aligned = len({len(row) for row in words}) == 1 and len(words[0]) > 1
    return " " if aligned and any(map(is_numeral, words[-1])) else best if run(best) else ","


def _records(
    lines: Sequence[str], separator: str, source: str, before: int = 0
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each record with its first and last line. `before` lines precede `lines`."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first = before + 1
    try:
        for row in reader:
            yield first, before + reader.line_num, row
            first = before + reader.line_num + 1
    except csv.Error:
        raise _open_quote(source, first) from None


def _split_regular(content: bytes, offset: int, separator: str, width: int) -> list | None:
    """Split at speed if each line is one row of the header's width, or return None."""
    quoted = content.find(b'"', offset) >= 0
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
                delimiter=separator, ignore_empty_lines=False, newlines_in_values=quoted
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
    content: bytes, before: int, separator: str, source: str, width: int, skip: set[int]
) -> list[Row]:
    """Split text whose rows may be ragged or span lines, and say where it goes wrong."""
    lines = [
        "\n" if line in skip else text.decode().removesuffix("\n") + "\n"
        for line, text in enumerate(io.BytesIO(content), before + 1)
    ]
    rows: list[Row] = []
    for first, last, row in _records(lines, separator, source, before):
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
    used = max((len(row) for _, row in rows), default=0)
    if short := [line for line, row in rows if len(row) < min(width, used)]:
        caution(
            f"{source}, line {short[0]}: the row ends early ({len(short)} such in all). The absent "
            f"cells are read as missing. If it is not data, use pz.read(path, skip=[{short[0]}])."
        )
    return rows


def _check_quotes(lines: Sequence[str], separator: str, source: str, line: int, width: int) -> None:
    """Make sure that a record spans lines on purpose: a stray quote swallows the rows below."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise _open_quote(source, line) from None
    if width > 1 and all(text.count(separator) == width - 1 for text in lines):
        caution(
            f"{source}, line {line}: quotes join this line and the next {len(lines) - 1} into one "
            "row, though each looks like a row. If they are separate rows, remove the quotes."
        )


def _open_quote(source: str, line: int) -> DataError:
    return DataError(
        f'{source}, line {line}: a cell does not end, as when a quote (") is never closed. '
        "Close or remove the quote."
    )
