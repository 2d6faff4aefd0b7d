"""Rows that are not data: empty ones, units under the header, and notes at the foot."""

import re

import numpy as np
import pyarrow.compute as pc

from popzoo.data.cells import NUMERAL, SAMPLE, Cells, is_numeral
from popzoo.data.errors import DataError
from popzoo.data.numerals import MISSING
from popzoo.data.oddities import note, oddity

_UNIT = re.compile(r"[(\[]\D.*[)\]]|-")
_NUMBER = rf"^\s*{NUMERAL.pattern}\s*$"
_BARE_UNIT = re.compile(r"%|[mck]?m[2²]?|ha|k?g|s|min|h|°C|yr|years?|days?|ind\.?|individuals")


def trim(cells: Cells) -> None:
    """Remove the rows that are not data."""
    _drop_empty(cells)
    _drop_units(cells)
    drop_footnotes(cells)


def check_short_rows(cells: Cells) -> None:
    """Refuse a row that ends early, since its cells may have slid. It may just lack a remark."""
    if not cells.short:
        return
    numeric = [pc.any(pc.match_substring_regex(c, _NUMBER)).as_py() for c in cells.columns]
    for row in np.flatnonzero(np.isin(cells.lines, list(cells.short))).tolist():
        line = cells.lines[row]
        count = cells.short[line]
        last = cells.row(row)[count - 1]
        slid = numeric[count - 1] and not (is_numeral(last) or last.lower() in MISSING)
        if slid or any(numeric[count:]):
            return oddity(
                "rows",
                f"{cells.source}, line {line}: the row ends early, after {count} of "
                f"{len(numeric)} cells. Add those that it lacks, or if it is not data, use "
                f"pz.read(path, skip=[{line}]).",
                "If only the last cells of such rows are missing",
            )


def _drop_empty(cells: Cells) -> None:
    empty = np.ones(len(cells.lines), dtype=bool)
    for column in cells.columns:
        empty &= pc.utf8_is_space(column).fill_null(True).to_numpy(zero_copy_only=False)
        if not empty.any():
            break
    if empty.all() and not any(cells.names):
        raise DataError(f"{cells.source} is empty.")
    if empty.all():
        raise DataError(f"{cells.source} has column names but no rows of data under them.")
    if empty.any():
        cells.keep(~empty)


def _drop_units(cells: Cells) -> None:
    """Recognise a first row such as "(year), (cm)"."""
    if len(cells.lines) < 2:
        return
    pairs = [pair for pair in zip(cells.row(0), cells.row(1), strict=True) if pair[0]]
    # A bare "m" above text is more likely a name.
    if pairs and all(
        _UNIT.fullmatch(cell) or (_BARE_UNIT.fullmatch(cell) and is_numeral(below))
        for cell, below in pairs
    ):
        note(f"{cells.source}, {cells.unit} {cells.lines[0]} holds units, and is left out.")
        cells.keep(cells.lines > cells.lines[0])


def drop_footnotes(cells: Cells) -> None:
    """Recognise last rows with nothing but text under a first column of numbers."""
    count, top = 0, ""
    while count < min(len(cells.lines) - 1, SAMPLE):
        first, *rest = cells.row(-1 - count)
        if not rest or any(rest) or is_numeral(first):
            break
        # One short word could be the name of a site that was never visited.
        if not any(mark in first for mark in ":#*`") and len(first.split()) < 3:
            break
        count, top = count + 1, first
    above = cells.columns[0][: len(cells.lines) - count][-SAMPLE:].drop_null().to_pylist()
    if count and (top == "```" or (above and all(map(is_numeral, above)))):
        start = cells.lines[-count]
        note(f"{cells.source}: {count} {cells.unit}(s) of notes are left out, from {start} on.")
        cells.keep(cells.lines < start)
