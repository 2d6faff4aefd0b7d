"""Turn a file's cells into a typed table. What one column proves settles doubts in the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from popzoo.data import margins, numerals
from popzoo.data.cells import Cells, is_numeral
from popzoo.data.dates import to_dates
from popzoo.data.errors import DataError
from popzoo.data.kinds import Spellings, is_history, is_identifier
from popzoo.data.names import column_key, match_name, no_such_column, tidy
from popzoo.data.oddities import Oddity
from popzoo.data.options import Options
from popzoo.data.origin import remember
from popzoo.data.summaries import find_summaries

_GROUPED = r"-?[1-9]\d{0,2}(\.\d{3})?"


def select(names: Sequence[Any], wanted: Sequence[str], source: str, option: str) -> list[Any]:
    """Return the columns that an option lists."""
    found = [match_name(names, name) for name in wanted]
    if None in found:
        absent = wanted[found.index(None)]
        raise DataError(f"{no_such_column(source, names, absent)} Correct {option}=.")
    return list(dict.fromkeys(found))


def to_table(cells: Cells, options: Options) -> pd.DataFrame:
    """Give each column its type. Ambiguous ones stay text, and the table's origin says why."""
    margins.trim(cells)
    if options.header is False:
        _number_columns(cells)
    table = _Builder(cells, options).table()
    if (summaries := find_summaries(table)).any():
        cells.keep(~summaries)  # Without its "Total", a column may be one of years.
        margins.drop_footnotes(cells)
        table = _Builder(cells, options).table()
    margins.check_short_rows(cells)
    return table


def _number_columns(cells: Cells) -> None:
    """Name the columns 1, 2, 3. An empty one among them is a visit that was never made."""
    used = [i for i, column in enumerate(cells.columns) if column.null_count < len(column)]
    numbered = range(used[0], used[-1] + 1)
    cells.names = [str(i - used[0] + 1) if i in numbered else "" for i in range(len(cells.names))]


def _is_zoned(column: Spellings) -> bool:
    return bool(numerals.matches(column.words[:200], r".*\d:\d\d.*(Z|[+-]\d\d:?\d*)").any())


class _Builder:
    """Converts the columns of one file, and collects the doubts about them."""

    def __init__(self, cells: Cells, options: Options) -> None:
        self.cells, self.options = cells, options
        self.doubts: dict[str, str] = {}
        self.positions = self._name_columns()
        self.verbatim = select(list(self.positions), options.text, cells.source, "text")
        self.verbatim += [n for n, i in self.positions.items() if is_history(n, cells.columns[i])]
        self.doubts |= {n: cells.doubts[i] for n, i in self.positions.items() if i in cells.doubts}
        self.plain: dict[str, np.ndarray] = {}
        self.spelt: dict[str, Spellings] = {}
        for name, i in self.positions.items():
            if (values := self._plain(name)) is not None:
                self.plain[name] = values
            else:
                self.spelt[name] = Spellings(name, cells.columns[i], options, cells.stored.get(i))
        self.free = [column for name, column in self.spelt.items() if name not in self.verbatim]
        self.decimal = options.decimal_mark or self._proven_decimal()

    def table(self) -> pd.DataFrame:
        """Return all the columns, with their origin."""
        cells, label = self.cells, int if self.options.header is False else str
        table = pd.DataFrame({label(n): self._convert(n) for n in self.positions}, copy=False)
        doubts = {label(name): doubt for name, doubt in self.doubts.items()}
        zoned = pd.DataFrame({label(c.name): c.text(c.empty) for c in self.free if _is_zoned(c)})
        return remember(table, cells.source, cells.lines, cells.unit, doubts, self.decimal, zoned)

    def _name_columns(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for i, (cell, column) in enumerate(zip(self.cells.names, self.cells.columns, strict=True)):
            if not tidy(cell) and pc.all(pc.utf8_is_space(column), min_count=0).as_py():
                continue
            name = tidy(cell) or f"column {i + 1}"
            if name in positions:
                self.doubts[name] = (
                    f"{self.cells.source}: columns {positions[name] + 1} and {i + 1} are both "
                    f"called {name!r}. Rename one of them."
                )
                if is_numeral(name) or name.lower() in numerals.MISSING:
                    self.doubts[name] += " If that row is data, use pz.read(path, header=False)."
            while name in positions:
                name += f" (column {i + 1})"
            positions[name] = i
        return positions

    def _plain(self, name: str) -> np.ndarray | None:
        """Convert a column at speed, where nothing about it can be in doubt."""
        options, column = self.options, self.cells.columns[self.positions[name]]
        if name in self.verbatim or options.missing or self.cells.stored:
            return None
        values = numerals.plain_numbers(column)
        if values is None or values.dtype.kind == "i":
            return values
        # Decimals need a closer look in names, and where the point may be grouping thousands.
        grouped = all(
            numerals.matches(part.drop_null(), _GROUPED).all() for part in (column[:200], column)
        )
        named = is_identifier(name) or column_key(name) in ("tree", "year")
        return None if grouped or named or options.decimal_mark == "," else values

    def _proven_decimal(self) -> str | None:
        """Return the decimal mark that the file's unambiguous numbers agree on."""
        marks = {
            column.readings.marks[0]
            for column in self.free
            if column.readings
            and len(column.readings.marks) == 1
            and not is_identifier(column.name)
        }
        floats = [values for values in self.plain.values() if values.dtype.kind == "f"]
        if any((part > np.floor(part)).any() for v in floats for part in (v[:200], v)):
            marks.add(".")
        return marks.pop() if len(marks) == 1 else None

    def _convert(self, name: str) -> Any:
        if name in self.plain:
            return self.plain[name]
        column = self.spelt[name]
        if name in self.verbatim:
            return column.text(column.empty)
        if column.readings is not None:
            return self._numbers(column, column.readings)
        if column.calendars:
            return self._dates(column)
        self._check_marks(column)
        return column.text(column.empty | self._missing_words(column))

    def _cell(self, column: Spellings, spellings: np.ndarray) -> str:
        row, text = column.first(spellings)
        cells = self.cells
        return f"{cells.source}, {cells.unit} {cells.lines[row]}: {column.name} is {text!r}."

    def _doubt(self, column: Spellings, spellings: np.ndarray, advice: str) -> Any:
        self.doubts[column.name] = f"{self._cell(column, spellings)} {advice}"
        return column.text(column.empty)

    def _numbers(self, column: Spellings, found: numerals.Readings) -> Any:
        if len(found.marks) == 1 or not found.ambiguous.any():
            return column.numbers(self.options.decimal_mark or found.marks[0])
        unclear = column.spread(found.ambiguous)
        _, example = column.first(unclear)
        mark = self.decimal
        if mark is None and "." in example:
            mark = self.cells.usual_decimal
        # A column that groups its thousands would not also hold a bare 1500.
        bare = numerals.matches(column.words.filter(column.typed), r"\d{4,}").any()
        if mark and mark not in example and bare and not self.options.decimal_mark:
            mark = None
        if mark is not None:
            return column.numbers(mark)
        if is_identifier(column.name):
            return column.text(column.empty)
        return self._doubt(column, unclear, numerals.two_readings(example))

    def _check_marks(self, column: Spellings) -> None:
        """Doubt a column that is all numbers, but not under the marks that the user gave."""
        given = self.options.decimal_mark
        if given is None or is_identifier(column.name):
            return
        words = column.words.filter(column.typed)
        if numerals.readings(words).marks:
            wrong = np.isnan(numerals.readings(words, self.options.thousands).under(given))
            if wrong.any():
                self._doubt(
                    column,
                    column.spread(wrong),
                    f"That is not a number when the decimal mark is {given!r}. Correct decimal= "
                    f"or thousands=, or keep the column as it is with text=[{column.name!r}].",
                )

    def _dates(self, column: Spellings) -> Any:
        calendars, dayfirst = column.calendars, self.options.dayfirst
        if dayfirst is None:
            proven = {next(iter(c.calendars)) for c in self.free if len(c.calendars) == 1}
            if len(calendars) == 1:
                dayfirst = next(iter(calendars))
            elif not (unclear := column.filled & (calendars[True] != calendars[False])).any():
                dayfirst = True
            elif len(proven) == 1:
                dayfirst = proven.pop()
            else:
                return self._doubt(
                    column,
                    unclear,
                    "Either the day or the month could come first. Read the file with "
                    "pz.read(path, dayfirst=True) or dayfirst=False.",
                )
        if dayfirst not in calendars:
            wrong = column.filled & np.isnat(to_dates(column.words, dayfirst))
            return self._doubt(column, wrong, f"That is no date with dayfirst={dayfirst}.")
        return calendars[dayfirst][column.rows]

    def _missing_words(self, column: Spellings) -> np.ndarray:
        """Choose which missing codes count as such in a column of text, where NA may be a name."""
        names = column.codes & numerals.matches(column.words, "[A-Za-z]+")
        if not names.any() or is_identifier(column.name):
            return column.codes & ~names
        others = column.words.filter(column.filled)
        is_code = numerals.matches(others, "[A-Z]{2}") & ~numerals.among(others, numerals.NO)
        if not is_code.any():
            return column.codes & ~numerals.matches(column.words, "Nan?|Null")
        # Beside EU or JB, it is missing where the numbers of its rows are NA too.
        gaps = np.zeros(len(column.rows), dtype=bool)
        for other in self.free:
            if other.readings is not None:
                gaps |= numerals.among(other.words, frozenset(["na"]))[other.rows]
        names = numerals.matches(column.words, "NA")
        if gaps[names[column.rows]].all():
            return column.codes
        if gaps.any():
            self.doubts[column.name] = Oddity(
                "rows",
                f"{self._cell(column, names)} Among numbers that means missing, but here it could "
                "be a name. If it is missing, use pz.read(path, missing='NA').",
                "If it is a name",
            )
        return column.codes & ~names
