"""Take the cells of a table from an xlsx, xls or ods workbook."""

import io
import re
from datetime import datetime
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    CellError,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from popzoo.data.cells import SAMPLE, Cells, column_names, find_header, is_numeral
from popzoo.data.errors import DataError
from popzoo.data.formats.markup import Markup, Place, cell_name, is_ods, read_markup
from popzoo.data.kinds import is_identifier
from popzoo.data.limits import check_shape
from popzoo.data.names import column_key
from popzoo.data.oddities import Oddity
from popzoo.data.options import Options

type _Block = tuple[Place, Place]

_BYTES_A_CELL = 120
# A number in such a column says which rows belong together, so merging it means repeating it.
_GROUPING = re.compile(
    r"(year|yr|ann[ée]e|jahr|season|saison|month|day|date|visit|survey|session|census|period|tree"
    r"|block|group|x|y|lat|lon|long|latitude|longitude)([ _.]?(no|nr|number))?\.?"
)


def split(content: bytes, name: str, options: Options) -> Cells:
    """Find the table in a workbook."""
    source, grid, markup = _open(content, name, options.sheet)
    for (i, j), error in markup.errors.items():
        grid[i : i + 1, j : j + 1] = error
    for (i, j), width in markup.digits.items():
        if i < len(grid) and j < grid.shape[1] and _is_number(grid[i, j]) and grid[i, j] % 1 == 0:
            grid[i, j] = str(int(grid[i, j])).zfill(width)
    keep = (grid != "").any(axis=1)
    merged = [block for block in markup.merged if np.less(block[0], grid.shape).all()]
    for (top, j), (bottom, _) in merged:
        grid[top : bottom + 1, j] = grid[top, j]
    lines = np.arange(len(grid)) + 1
    keep &= ~np.isin(lines, options.skip)

    names, header = [""] * grid.shape[1], 0
    if options.header is not False:
        first = lines[keep][: SAMPLE + (options.header or 0)]
        rows = [(int(line), list(map(_text, grid[line - 1]))) for line in first]
        header = find_header(rows, source, options.header, "row")
        names = column_names(rows, header)
    keep &= lines > header
    cells = Cells(source, names, [], lines[keep], unit="row")
    for j, values in enumerate(grid[keep].T):
        text, cells.stored[j] = _column(values)
        cells.columns.append(text)
    numbers = [block for block in merged if keep[block[0][0]] and _is_number(grid[block[0]])]
    _doubt_merged(cells, numbers, merged)
    below = (at for at in markup.formulas if at[0] >= header and at[0] + 1 not in options.skip)
    _doubt_formulas(cells, {at: markup.formulas[at] for at in below})
    if cells.doubts and not keep.any():  # Formulas are all that it holds.
        raise DataError(cells.doubts[min(cells.doubts)])
    return cells


def _open(content: bytes, name: str, wanted: str | int | None) -> tuple[str, np.ndarray, Markup]:
    """Return a sheet's name for messages, its values from A1 ("" where empty) and its markup."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheet = _choose_sheet(book, name, wanted, merges=not is_ods(content))
        source = name if len(book.sheet_names) == 1 else f"{name}, sheet {sheet.name!r}"
        bottom, right = sheet.end or (0, 0)
        check_shape(source, bottom + 1, right + 1, _BYTES_A_CELL)
        markup = read_markup(content, sheet.name)
        markup.merged += [] if is_ods(content) else sheet.merged_cell_ranges
        rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        return source, np.array(rows or [[""]], dtype=object), markup
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except PasswordError:
        raise DataError(f"{name} has a password. Save a copy without one.") from None
    except BaseException as error:  # Damage fails in any way, and Rust's panics are no Exception.
        if "Cell limit exceeded" in str(error):
            raise DataError(
                f"{name} spans too many cells: {error}. Remove stray cells far from the table."
            ) from None
        raise DataError(
            f"{name} is not a readable xlsx, xls or ods workbook ({type(error).__name__}: "
            f"{error}). Open it in a spreadsheet and save it again as xlsx or CSV."
        ) from error


def _choose_sheet(
    book: CalamineWorkbook, name: str, wanted: str | int | None, merges: bool
) -> CalamineSheet:
    load = partial(book.get_sheet_by_name, load_merged_cells=merges)
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in listed]
    if wanted is not None:
        found = [title for title in titles if column_key(title) == column_key(wanted)]
        if found := found or [title for k, title in enumerate(titles, 1) if k == wanted]:
            return load(found[0])
        raise DataError(
            f"{name} has no sheet {wanted!r}. Give sheet= one of {', '.join(map(repr, titles))}, "
            "or a position from 1."
        )
    visible = [load(sheet.name) for sheet in listed if sheet.visible == SheetVisibleEnum.Visible]
    tables = list(filter(_holds_table, visible)) or [sheet for sheet in visible if sheet.height]
    if len(tables) > 1:
        raise DataError(
            f"{name} has several sheets with data: {', '.join(repr(s.name) for s in tables)}. "
            f"Choose one with pz.read(path, sheet={tables[0].name!r})."
        )
    return tables[0] if tables else load(titles[0])


def _holds_table(sheet: CalamineSheet) -> bool:
    """Tell a table from a sheet of notes, which has one column, or two with no number."""
    rows = [[_text(value) for value in row if value != ""] for row in sheet.to_python(nrows=SAMPLE)]
    wide = [row for row in rows if len(row) > 1]
    return len(wide) > 1 and any(len(row) > 2 or any(map(is_numeral, row)) for row in wide)


def _doubt_formulas(cells: Cells, formulas: dict[Place, bytes | None]) -> None:
    """Doubt formulas without a value, and a column's that all have the 0 which stands for none."""
    computed = {j for (_, j), value in formulas.items() if value not in (None, b"0")}
    for at, value in reversed(formulas.items()):
        if value is None or at[1] not in computed:
            doubt = (
                f"{cells.source}, cell {cell_name(at)}: the formula has never been computed"
                f"{', and 0 stands in for its value' if value else ''}. Open the workbook in a "
                "spreadsheet, have it recalculate, and save it again."
            )
            cells.doubts[at[1]] = Oddity("rows", doubt) if value else doubt


def _doubt_merged(cells: Cells, numbers: list[_Block], merged: list[_Block]) -> None:
    """Doubt numbers that could hold for each of their cells, or for all of them together."""
    named = {j for j, name in enumerate(cells.names) if is_identifier(name)}
    # What is merged along with a site describes that site.
    sites = {(first[0], last[0]) for first, last in merged if first[1] in named}
    for first, last in reversed(numbers):
        name, across = cells.names[first[1]], last[1] > first[1]
        if across or not ((first[0], last[0]) in sites or _GROUPING.fullmatch(column_key(name))):
            meant = "the first column's alone" if across else f"the {name or 'value'} of each row"
            doubt = Oddity(
                "rows",
                f"{cells.source}, cells {cell_name(first)}:{cell_name(last)} are merged, and their "
                "number could be their sum. Unmerge them, and give each cell its own value.",
                f"If it is {meant}",
            )
            cells.doubts |= dict.fromkeys(range(first[1], last[1] + 1), doubt)


def _column(values: np.ndarray) -> tuple[pa.ChunkedArray, np.ndarray]:
    """Return a column as text, and the numbers that it stores as such."""
    kinds = np.fromiter(map(type, values), object, len(values))
    numeric = (kinds == float) | (kinds == int)  # noqa: E721 (element by element)
    stored = np.full(len(values), np.nan)
    stored[numeric] = values[numeric]
    whole = (stored == np.floor(stored)) & (np.abs(stored) < 1e18)
    words = np.where(numeric, "", values)
    other = ~numeric & (kinds != str)  # noqa: E721
    words[other] = [_text(value) for value in values[other]]
    text = pa.array(words, pa.string(), mask=words == "")
    if numeric.any():
        integers = pa.array(np.where(whole, stored, 0).astype(np.int64)).cast(pa.string())
        text = pc.if_else(whole, integers, text)
        text = pc.if_else(numeric & ~whole, pa.array(stored).cast(pa.string()), text)
    stored[whole & (np.abs(stored) >= 1e15)] = np.nan  # So many digits make a code.
    return pa.chunked_array([text]), stored


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value.value if isinstance(value, CellError) else str(value)
