import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import popzoo as pz
from popzoo.data import limits
from popzoo.data.columns import find_column, place
from popzoo.data.inputs import refuse_input
from tests.data.files import ods, rows_of, write_table, xls, zipped

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame(
    {
        "site": ["007", "Le Marais, nord", 'Étang "bas"', "007"],
        "year": [2015, 2016, 2016, 2017],
        "count": [1234, 5, np.nan, 0],
        "size": [12.5, -0.25, 1e-7, np.nan],
        "day": pd.to_datetime(["2015-04-03", "2016-05-01", None, "2017-12-31"]).as_unit("us"),
    }
)
CSV = TABLE.to_csv(index=False).encode()
DATED = TABLE.assign(day=TABLE["day"].dt.strftime("%Y-%m-%d"))


@pytest.fixture
def file(tmp_path):
    def write(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def xlsx(rows, merges=(), edit=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    edit(book.active)
    book.save(content := io.BytesIO())
    return content.getvalue()


def ods_of(*rows):
    """A sheet under the names site, a and b, from the markup of its rows."""
    with zipfile.ZipFile(io.BytesIO(ods(pd.DataFrame(columns=["site", "a", "b"])))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    more = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows).encode()
    parts["content.xml"] = parts["content.xml"].replace(b"</table:table>", more + b"</table:table>")
    return zipped(parts)


def cell(value, attributes="", shown=None):
    return (
        f'<table:table-cell office:value-type="float" office:value="{value}" {attributes}>'
        f"<text:p>{shown or value}</text:p></table:table-cell>"
    )


FORMATS = {
    "a.csv.gz": lambda: gzip.compress(CSV),
    "a.csv.bz2": lambda: bz2.compress(CSV),
    "a.csv.xz": lambda: lzma.compress(CSV),
    "a.zip": lambda: zipped({"in/a.csv": CSV, "__MACOSX/in/._a.csv": "x", "README.txt": "x"}),
    "book.zip": lambda: zipped({"a.xlsx": xlsx(rows_of(TABLE))}),
    "a.parquet.gz": lambda: gzip.compress(TABLE.to_parquet()),
    "a.xlsx": lambda: xlsx(rows_of(TABLE)),
    "a.xls": lambda: xls(rows_of(TABLE)),
    "a.ods": lambda: ods(TABLE),
    "spaces.txt": lambda: write_table(DATED),
    "tabs.txt": lambda: write_table(DATED, "\t"),
    "commas.txt": lambda: write_table(DATED, ","),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_table(file, name):
    pd.testing.assert_frame_equal(pz.read(file(FORMATS[name](), name)), TABLE, check_exact=True)


def test_one_file_among_several_in_an_archive(file):
    path = file(zipped({"out/a.csv": CSV, "out/b.inp": "01 2;"}), "all.zip")
    with pytest.raises(pz.DataError, match="'out/a.csv', 'out/b.inp'.*'all.zip/out/a.csv'"):
        pz.read(path)
    assert place(pz.read(path / "out/a.csv"), 1) == "a.csv, line 3"
    assert pz.read(path / "b.inp")["y2"].tolist() == [1, 1]
    with pytest.raises(pz.DataError, match="no single 'c.csv'"):
        pz.read(path / "c.csv")
    with pytest.raises(pz.DataError, match="no file"):
        pz.read(file(CSV) / "c.csv")


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda text: zipped({"a.csv": text})]
)
def test_the_limit_is_on_the_unpacked_size(file, monkeypatch, pack):
    with pytest.raises(pz.DataError, match="cannot be unpacked|not a readable"):
        pz.read(file(pack(CSV)[:-30]))
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(pz.DataError, match="unpacked, holds"):
        pz.read(file(pack(b"a,b\n" + b"1,2\n" * 5000)))


def test_a_table_too_large_for_memory_is_refused_with_its_size(file, monkeypatch):
    far = xlsx([["a", "b"], [1, 2]], edit=lambda sheet: sheet.cell(100_000, 20, 1))
    monkeypatch.setattr(limits, "machine_memory", lambda: 2e8)
    with pytest.raises(pz.DataError, match="100,000 rows and 20 columns.*0.2 GB of memory"):
        pz.read(file(far))
    with pytest.raises(pz.DataError, match="stray cells"):
        pz.read(file(xlsx([["a"]], edit=lambda sheet: sheet.cell(10**6, 10**4, 1))))


def test_row_names(file):
    named = pz.read(file('"a" "b"\n"fen" 1,5 2\n"bog" 2,5 3\n'))
    assert named.to_dict("list") == {"column 1": ["fen", "bog"], "a": [1.5, 2.5], "b": [2, 3]}
    assert pz.read(file("a b\n1 7 8\n2 9 10\n")).to_dict("list") == {"a": [7, 9], "b": [8, 10]}
    with pytest.raises(pz.DataError, match="site could be the first cell or the second"):
        pz.read(path := file("site b\n1 7 8\n2 9 10\n"))
    assert pz.read(path, accept="columns")["site"].tolist() == [7, 9]
    with pytest.raises(pz.DataError, match="3 cells under 2"):  # decimal commas
        pz.read(file("id,size\n1,1,5\n2,2,5\n"))


@pytest.mark.parametrize("end", ["", "\n\n5\tFen\n"])  # An empty line takes the slower way.
def test_quotes_that_are_only_text(file, end):
    path = file('id\tplace\n1\t"Le Marais\n2\tFen\n3\tMare" nord\n4\t"Fen"' + end)
    with pytest.raises(pz.DataError, match="quotes=False"):
        pz.read(path)
    places = pz.read(path, quotes=False)["place"].tolist()
    assert places[:4] == ['"Le Marais', "Fen", 'Mare" nord', '"Fen"']


@pytest.mark.parametrize(
    "content",
    [
        "0,,-,1\n1,,0,0\n",
        "\n0;;NA;1;\n1;;0;0;\n",
        xlsx([[], [None, 0, None, None, 1], [None, 1, None, 0, 0]]),
    ],
    ids=["csv", "padded", "xlsx"],
)
def test_no_header(file, content):
    with pytest.raises(pz.DataError, match="header=False"):
        pz.read(file(content))
    table = pz.read(file(content), header=False)
    assert list(table) == [1, 2, 3, 4]
    np.testing.assert_equal(table.to_numpy(), [[0, np.nan, np.nan, 1], [1, np.nan, 0, 0]])
    assert list(pz.read(file(content), header=False, columns=[4, "1"])) == [4, 1]


def test_names_on_two_rows(file):
    rows = [[None, 2019, None, 2020], ["site", 1, 2, 1, 2, 3, "area"], ["A", 0, 1, 1, 0, 0, 2.5]]
    names = ["site", "y_2019_1", "y_2019_2", "y_2020_1", "y_2020_2", "y_2020_3", "area"]
    assert list(pz.read(file(xlsx(rows, ["B1:C1", "D1:F1"])))) == names
    text = ",Fox,,Hare,\nsite,1,2,1,2\nA,0,1,1,0\n"
    assert list(pz.read(file(text))) == ["site", "Fox_1", "Fox_2", "Hare_1", "Hare_2"]


@pytest.mark.parametrize(
    ("name", "cells", "is_text"),
    [
        ("ch", ["1101", "1011"], True),
        ("ch", ["11.0", "10.0"], True),
        ("seen", ["1.10", "1100", ".101", "...."], True),
        ("seen", ["0101", "1100"], True),
        ("ch", ["12.5", "9.50"], False),
        ("share", ["0.10", "1.00"], False),
    ],
)
def test_a_history_keeps_its_zeros_and_dots(file, name, cells, is_text):
    table = pz.read(file(f"n,{name}\n" + "".join(f"1,{text}\n" for text in cells)))
    assert table[name].tolist() == (cells if is_text else list(map(float, cells)))


def xlsx_shown():
    def edit(sheet):
        sheet["A2"].number_format = "000"

    return xlsx([["site", "a", "b"], [7, 1, "#REF!"], [None, 2, 3]], ["A2:A3"], edit)


def xls_shown():
    def edit(sheet):
        sheet.write_merge(1, 2, 0, 0, 7, xlwt.easyxf(num_format_str="000"))
        sheet.row(1).set_cell_error(2, "#REF!")

    return xls([["site", "a", "b"], [None, 1], [None, 2, 3]], edit)


def ods_shown():
    error = (
        '<table:table-cell table:formula="of:=#REF!" office:value-type="string" '
        'office:string-value=""><text:p>#REF!</text:p></table:table-cell>'
    )
    return ods_of(
        cell(7, 'table:number-rows-spanned="2"', "007") + cell(1) + error,
        "<table:covered-table-cell/>" + cell(2) + cell(3),
    )


@pytest.mark.parametrize("make", [xlsx_shown, xls_shown, ods_shown])
def test_every_workbook_reads_as_it_looks(file, make):
    expected = {"site": ["007", "007"], "a": [1, 2], "b": ["#REF!", "3"]}
    assert pz.read(file(make())).to_dict("list") == expected


@pytest.mark.parametrize(
    "make",
    [
        lambda: xls([["site", "a", "b"], [1, 2, xlwt.Formula("B2*2")]]),
        lambda: ods_of(cell(1) + cell(2) + '<table:table-cell table:formula="of:=[.B2]*2"/>'),
    ],
)
def test_a_formula_without_a_value_is_refused(file, make):
    with pytest.raises(pz.DataError, match="cell C2: the formula has never been computed"):
        pz.read(file(make()))
    table = pz.data.as_table(file(make()))
    assert table[find_column(table, "a")].tolist() == [2]


def test_a_placeholder_is_not_a_count_of_zero(file):
    def book(*values):
        with xlsxwriter.Workbook(content := io.BytesIO()) as written:
            sheet = written.add_worksheet()
            sheet.write_column("A1", ["year", 2001, 2002, 2003])
            sheet.write_column("B1", ["count", 0])
            for row, value in enumerate(values, 2):
                sheet.write_formula(row, 1, f"=A{row + 1}-2002", value=value)
        return file(content.getvalue())

    with pytest.raises(pz.DataError, match='cell B3: the formula has never.*accept="rows"'):
        pz.read(book(0, 0))
    assert pz.read(book(0, 0), accept="rows")["count"].tolist() == [0, 0, 0]
    assert pz.read(book(0, 1))["count"].tolist() == [0, 0, 1]
    assert pz.read(book(2, 1))["count"].tolist() == [0, 2, 1]


def test_a_merged_number_is_named_unless_it_must_repeat(file):
    rows = [["year", "site", "area", "a", "b"], [2001, "A", 5, 1, 2], [None, None, None, 3, 4]]
    table = pz.read(file(xlsx(rows, ["A2:A3", "B2:B3", "C2:C3"])))
    assert table[find_column(table, "area")].tolist() == [5, 5]
    table = pz.data.as_table(file(xlsx(rows, ["A2:A3", "C2:C3", "D3:E3"])))
    assert find_column(table, "year") == "year"
    assert find_column(pz.data.as_table(table, accept="rows"), "area") == "area"
    with pytest.raises(pz.DataError, match="C2:C3 are merged.*area of each row"):
        find_column(table, "area")
    with pytest.raises(pz.DataError, match="D3:E3 are merged.*first column's alone"):
        find_column(table, "b")


def test_a_databases_decimals_are_numbers(file):
    table = pd.DataFrame({"depth": [Decimal("1.5"), None], "year": [Decimal(2001), Decimal(2002)]})
    expected = pd.DataFrame({"depth": [1.5, np.nan], "year": [2001, 2002]})
    path = file(table.to_parquet())
    for source in (table, path, pd.read_parquet(path, dtype_backend="pyarrow")):
        pd.testing.assert_frame_equal(pz.data.as_table(source), expected)


@pytest.mark.parametrize("before", [0, 3000])
@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Mélèze Ariège Lozère"),
        ("cp1252", "Røst Bodø Værøy"),
        ("cp1252", "Cefalù m³"),
        ("cp1250", "Plzeň Křivoklát Šumava"),
        ("cp1250", "Łódź Białowieża"),
        ("cp1251", "Москва Тверь"),
        ("cp1253", "Πρέσπες Κερκίνη"),
        ("cp1252", "Tromsø"),
    ],
)
def test_a_few_accents_tell_the_encoding(file, encoding, names, before):
    sites = [*(f"plot{i}" for i in range(before)), *names.split()]
    text = "site,count\n" + "".join(f"{site},3\n" for site in sites)
    assert pz.read(file(text.encode(encoding)))["site"].tolist() == sites


def test_a_workbooks_other_values(file):
    rows = [
        ["tag", "large", "seen", "at"],
        [1234567890123450, 1e11, True, datetime(2020, 4, 3, 5, 6)],
    ]
    assert pz.read(file(xlsx(rows))).iloc[0].tolist() == [
        "1234567890123450",
        1e11,
        "True",
        rows[1][3],
    ]


@pytest.mark.parametrize("end", ["  \n", "\n   \n"])
def test_stray_spaces_in_what_r_wrote(end, tmp_path):
    path = tmp_path / "counts.txt"
    path.write_text(end.join(['"year" "note"', '"1" 1970 "a b"', '"2" 1971 "c"', ""]))
    assert pz.read(path).to_dict("list") == {"year": [1970, 1971], "note": ["a b", "c"]}


def test_no_output_replaces_an_archive_whose_member_was_read(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "export.dat", "w") as archive:
        archive.writestr("a.csv", "year,n\n2001,2\n")
    refuse_input(path, "table")
    pz.read(path / "a.csv")
    with pytest.raises(pz.DataError, match="export.dat holds data"):
        refuse_input(path, "table")
