"""What a sheet shows that calamine does not tell: formulas without a value, and 007 for 7."""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from io import BytesIO, StringIO
from itertools import product
from xml.etree import ElementTree

type Place = tuple[int, int]  # a row and a column, from 0

_PADDED = re.compile("00+")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NO_VALUE = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^>]*/>)(?!\s*<(?:\w+:)?v[^>/]*>[^<])")
_CELL = re.compile(
    rb'(?s)<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>'
)


@dataclass
class Markup:
    """The cells of one sheet that need more than their value.

    `digits` is the width to which a number is padded with zeros. `formulas` lists those without a
    value, and the values of those that the file's writer may not have computed.
    """

    digits: dict[Place, int] = field(default_factory=dict)
    errors: dict[Place, str] = field(default_factory=dict)
    formulas: dict[Place, bytes | None] = field(default_factory=dict)
    merged: list[tuple[Place, Place]] = field(default_factory=list)


def read_markup(content: bytes, sheet: str) -> Markup:
    """Look through one sheet of an xlsx, ods or xls file."""
    if not content.startswith(b"PK"):
        return _xls(content, sheet)
    with zipfile.ZipFile(BytesIO(content)) as archive:
        if is_ods(content):
            return _ods(archive.read("content.xml"), sheet)
        return _xlsx(archive, sheet) if "xl/workbook.xml" in archive.namelist() else Markup()


def is_ods(content: bytes) -> bool:
    """Tell whether a workbook is OpenDocument's."""
    return (
        content.startswith(b"PK") and "content.xml" in zipfile.ZipFile(BytesIO(content)).namelist()
    )


def cell_name(place: Place) -> str:
    """Name a cell as a spreadsheet does, such as AB12."""
    from xlrd import cellname

    return cellname(*place)


def _xlsx(archive: zipfile.ZipFile, sheet: str) -> Markup:
    book, links, styles = (
        ElementTree.fromstring(archive.read(part) if part in archive.namelist() else "<none/>")
        for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels", "xl/styles.xml")
    )
    link = next(_local(s)["id"] for s in book.iterfind(".//{*}sheet") if s.get("name") == sheet)
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    text = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    codes = {f.get("numFmtId"): f.get("formatCode") for f in styles.iterfind("{*}numFmts/*")}
    used = [codes.get(style.get("numFmtId")) or "" for style in styles.iterfind("{*}cellXfs/*")]
    widths = {b's="%d"' % i: len(code) for i, code in enumerate(used) if _PADDED.fullmatch(code)}
    # Programs that cannot compute write 0, and ask the spreadsheet to compute when it opens.
    asks = any(c.get("fullCalcOnLoad") in ("1", "true") for c in book.iterfind("{*}calcPr"))
    markup = Markup()
    if not widths and not (_FORMULA.search(text) and (asks or _NO_VALUE.search(text))):
        return markup
    # This searches the bytes, since parsing the XML would take longer than reading the sheet.
    for letters, row, tag, inside in _CELL.findall(text):
        width = next((widths[style] for style in widths if style in tag), 0)
        formula = _FORMULA.search(inside) and b't="str"' not in tag
        if width or formula:
            place = int(row) - 1, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])) - 1
            value = re.search(rb"<(?:\w+:)?v[^>/]*>([^<]+)", inside)
            if width:
                markup.digits[place] = width
            if formula and (asks or not value):
                markup.formulas[place] = value[1] if value else None
    return markup


def _ods(text: bytes, sheet: str) -> Markup:
    markup, row = Markup(), 0
    if not re.search(rb'-spanned=|:formula=|value-type="error"|<text:p>0\d', text):
        return markup
    tables = ElementTree.fromstring(text).iterfind("{*}body/*/{*}table")
    for cells in next(t for t in tables if _local(t)["name"] == sheet).iterfind(".//{*}table-row"):
        # Equal neighbours are written once, with a count.
        rows, column = range(row, row := row + int(_local(cells).get("number-rows-repeated", 1))), 0
        for cell in cells:
            said, shown = _local(cell), "".join(cell.itertext()).strip()
            columns = range(column, column := column + int(said.get("number-columns-repeated", 1)))
            down, across = (int(said.get(f"number-{n}-spanned", 1)) for n in ("rows", "columns"))
            for i, j in product(rows, columns) if shown or "formula" in said else ():
                if down * across > 1:
                    markup.merged.append(((i, j), (i + down - 1, j + across - 1)))
                if "error" in cell.attrib.values() or ("formula" in said and shown[:1] == "#"):
                    markup.errors[i, j] = shown
                elif "formula" in said and "value-type" not in said and not len(cell):
                    markup.formulas[i, j] = None
                elif re.fullmatch(r"0\d+", shown):
                    markup.digits[i, j] = len(shown)
    return markup


def _xls(content: bytes, sheet: str) -> Markup:
    import xlrd

    book = xlrd.open_workbook(
        None, StringIO(), file_contents=content, formatting_info=True, on_demand=True,
        ragged_rows=True, ignore_workbook_corruption=True,
    )  # fmt: skip
    codes = [getattr(book.format_map.get(s.format_key), "format_str", "") for s in book.xf_list]
    widths = {i: len(code) for i, code in enumerate(codes) if _PADDED.fullmatch(code or "")}
    # xlwt computes nothing. It signs the file "None", and gives a formula empty text.
    markup, computes = Markup(), b"\x5c\x00\x70\x00None" not in content
    for i, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for j, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not computes:
                markup.formulas[i, j] = None
            elif cell.xf_index in widths:
                markup.digits[i, j] = widths[cell.xf_index]
    return markup


def _local(element: ElementTree.Element) -> dict[str, str]:
    """Return an element's attributes without their namespaces."""
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
