import csv
import io
import warnings
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import popzoo as pz
from popzoo.data import as_table, limits
from popzoo.data.columns import find_column, flags, labels, numbers, place, years
from tests.data.files import notes

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def file(tmp_path):
    def write(content, name="counts.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def workbook(sheets, edit=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book)
    book.save(content := io.BytesIO())
    return content.getvalue()


def delimited(table, sep=",", decimal=".", thousands="", gap="", **options):
    def spell(value):
        if isinstance(value, str):
            return value
        if pd.isna(value):
            return gap
        return f"{value:,}".translate({ord(","): thousands, ord("."): decimal})

    rows = [table.columns, *(map(spell, row) for row in table.itertuples(index=False))]
    csv.writer(text := io.StringIO(), delimiter=sep, lineterminator="\n", **options).writerows(rows)
    return text.getvalue()


def excel(table, **options):
    table.to_excel(content := io.BytesIO(), index=False, **options)
    return content.getvalue()


def padded(table):
    edge = ";" * (table.shape[1] + 1)
    rows = [f";{row};" for row in delimited(table, ";", ",").splitlines()]
    return "\n".join(["Relevés, 2020" + edge, edge, *rows[:3], edge, *rows[3:], edge, edge])


FORMS = {
    "utf-8": delimited,
    "mark": lambda t: delimited(t).encode("utf-8-sig"),
    "utf-16": lambda t: delimited(t, "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda t: delimited(t).encode("utf-16-be"),
    "old mac": lambda t: delimited(t).replace("\n", "\r"),
    "french": lambda t: delimited(t, ";", ",", "\xa0", "-").encode("cp1252"),
    "german": lambda t: delimited(t, ";", ",", "."),
    "swiss": lambda t: delimited(t, ";", ".", "'"),
    "english": lambda t: delimited(t, thousands=",", gap="."),
    "quoted commas": lambda t: delimited(t, decimal=",", quoting=csv.QUOTE_ALL),
    "r": lambda t: delimited(t, gap="NA"),
    "spaces": lambda t: delimited(t).replace(",", " , "),
    "capitals": lambda t: delimited(t.rename(columns=lambda name: f" {name.upper()} ")),
    "title": lambda t: "Survey, France, 1996\n\n" + delimited(t),
    "details": lambda t: "Exported:,2024-01-05\nRows:,30\n" + delimited(t),
    "comments": lambda t: "# one, two, three, four, five, six, seven\n#\n" + delimited(t),
    "declared": lambda t: "sep=;\n" + delimited(t, ";"),
    "padded": padded,
    "xlsx": excel,
    "xlsx offset": lambda t: excel(t, startrow=3, startcol=2),
    "parquet": lambda t: t.to_parquet(),
}


def sample(name):
    if name != "census":
        return pd.read_csv(f"{pz.data.__path__[0]}/bundled/{name}.csv")
    return pd.DataFrame(
        {
            "site": ["007", "NA", "Étang", "007"],
            "year": [2015, 2016, 2016, 2017],
            "count": [1234, 5, np.nan, 0],
            "size": [12.5, -0.25, 1500.75, np.nan],
            "alive": ["yes", "no", None, "yes"],
        }
    )


@pytest.mark.parametrize("name", ["wolves", "ponds", "census"])
@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_same_table(file, name, form):
    table = sample(name)
    found = pz.read(file(FORMS[form](table)))
    pd.testing.assert_frame_equal(found.rename(columns=str.lower), table, check_exact=True)


@pytest.mark.parametrize(
    "name",
    ["counts/graywhales", "occupancy/mallard", "trees/fia_rhode_island", "spatial/crested_tit"],
)
def test_real_files_agree_with_pandas_in_each_form(shared, file, name):
    path = shared(f"data/{name}.csv")
    table = pd.read_csv(path)
    pd.testing.assert_frame_equal(pz.read(path), table, check_exact=True)
    table = table.head(40)
    for form in ("utf-16", "french", "padded", "xlsx"):
        pd.testing.assert_frame_equal(pz.read(file(FORMS[form](table))), table, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ('a,b\n1,"1,234"\n2,5\n', {"thousands": ","}, [1234, 5]),
        ('a,b\n1,"1,234"\n2,5\n', {"decimal": ","}, [1.234, 5]),
        ("a;b\n1;1.234\n2;5\n", {"thousands": "."}, [1234, 5]),
        ("a\tb\n1\t1.234\n2\t5\n", {"decimal": "."}, [1.234, 5]),
        ("a;b\n1.5;1,234\n2;5000\n", {"decimal": ",", "text": "a"}, [1.234, 5000]),
        ("a,b\n1,03/04/2020\n", {"dayfirst": True}, [datetime(2020, 4, 3)]),
        ("a,b\n1,03/04/2020\n", {"dayfirst": False}, [datetime(2020, 3, 4)]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(file, content, option, expected):
    with pytest.raises(pz.DataError, match=rf"counts.csv, line 2: b is .*{next(iter(option))}="):
        pz.read(file(content))
    assert pz.read(file(content), **option)["b"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1,1.234\n", [1.234]),
        ("a;b\n1;1,234\n2;0,125\n", [1.234, 0.125]),
        ("a;b\n0,5;1,234\n", [1.234]),
        ("a;b\n1;1.234\n2;1.234.567\n", [1234, 1234567]),
        ("a,b\n13/04/2020,03/04/2020\n", [datetime(2020, 4, 3)]),
        ("a,b\n1,4/13/2020 12:05 AM\n", [datetime(2020, 4, 13, 0, 5)]),
        ("a,b\n1,2020-04-03T23:30:00-05:00\n", [datetime(2020, 4, 3, 23, 30)]),
        ('a,b\n1,3 Apr 2020\n2,"April 4, 2020"\n', [datetime(2020, 4, 3), datetime(2020, 4, 4)]),
        ("a,b\n1,\u22125\n2,+1e2\n", [-5, 100]),
        ("a,b\n1,0x1F\n2,12345678901234567\n", ["0x1F", "12345678901234567"]),
        ("a,b\n1,\uff11\n2,1\n", [1, 1]),
        ("a b\n1   2\n", [2]),
        ("b\n1\n2\n", [1, 2]),
        ("site,1,2,b\nA,0,1,7\n", [7]),
        ("#,b\n1,2\n", [2]),
    ],
)
def test_what_the_file_itself_settles(file, content, expected):
    assert pz.read(file(content))["b"].tolist() == expected


def test_an_unused_ambiguous_column_stops_only_those_who_use_it(file):
    path = file("year;count;date\n2001;5;03/04/2020\n")
    table = as_table(path)
    assert numbers(table, "count").tolist() == [5]
    with pytest.raises(pz.DataError, match="dayfirst="):
        find_column(table, "Date")
    assert list(pz.read(path, columns=["Year", "count"])) == ["year", "count"]


@pytest.mark.parametrize(
    ("name", "values"),
    [("site", ["1", "NA"]), ("tree", ["1.1", "1.10"]), ("plot", ["1E5", "2"]), ("h", ["01", "10"])],
)
def test_names_keep_their_spelling(file, name, values):
    table = pz.read(file(f"{name},count\n{values[0]},NA\n{values[1]},3\n"))
    assert table[name].tolist() == values
    np.testing.assert_equal(table["count"].to_numpy(), [np.nan, 3])


@pytest.mark.parametrize(("late", "expected"), [("007", "007"), ("2.5", 2.5), ("x", "x")])
def test_a_cell_far_down_still_decides_its_column(file, late, expected):
    assert pz.read(file("a,b\n" + "1,7\n" * 500 + f"1,{late}\n"))["b"].iloc[-1] == expected


def test_na_among_categories(file):
    assert pz.read(file("y,soil\n1,wet\n1,NA\n"))["soil"].isna().tolist() == [False, True]
    rows = "y,observer\n1,JB\n0,JB\n"
    assert pz.read(file(rows + "NA,NA\n"))["observer"].isna().tolist() == [False, False, True]
    assert pz.read(file(rows + "1,NA\n"))["observer"].iloc[-1] == "NA"
    assert pz.read(file(rows + "NA,NA\n"), text="observer")["observer"].iloc[-1] == "NA"
    path = file(rows + "1,NA\nNA,JB\n")
    with pytest.raises(pz.DataError, match="line 4: observer is 'NA'.*missing='NA'"):
        pz.read(path)
    assert labels(pz.read(path, accept="rows"), "observer")[2] == "NA"
    assert pz.read(path, missing="NA")["observer"].isna().sum() == 1


def test_missing_codes_of_ones_own(file):
    table = pz.read(file("a,b\n-999,?\n-999.0,2\n1,3\n"), missing=[-999, "?"])
    np.testing.assert_equal(table.to_numpy(), [[np.nan, np.nan], [np.nan, 2], [1, 3]])


@pytest.mark.parametrize("spelling", ["{}.0", "{}-06-30", "30/06/{}", "{0}/{1}", "{0}-20{1}"])
def test_years_and_answers_in_a_file(file, spelling):
    rows = [f"{spelling.format(y, y % 100 + 1)};{a}" for y, a in [(2015, "Oui"), (2016, "no")]]
    table = pz.read(file("\n".join(["Year;Y1", *rows])))
    assert years(table, "year").tolist() == [2015, 2016]
    assert flags(table, "y1").tolist() == [1, 0]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("year,n\n(AD),(adults)\n2001,2\n", "counts.csv, line 2 holds units, and is left out."),
        ("year,n\n2001,2\n,\nBy: Ann\n", "counts.csv: 1 line(s) of notes are left out, from 4 on."),
    ],
)
def test_units_and_footnotes_are_counted_and_not_quoted(file, content, note):
    table = pz.read(file(content))
    assert (table.to_dict("list"), notes(table)) == ({"year": [2001], "n": [2]}, [note])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,n\n2001,2\n2002\n", "line 3: the row ends early"),
        ("year,n,rain,by\n2001,2,30,Ann\n2002,40,Bo\n", "line 3: the row ends early"),
        ('year,note\n2001,"\n2002,"\n2003,x\n', "line 2: quotes join"),
    ],
)
def test_a_doubtful_row_is_refused_unless_it_is_accepted(file, content, message):
    with pytest.raises(pz.DataError, match=f'{message}.*accept="rows"'):
        pz.read(file(content))
    assert len(pz.read(file(content), accept="rows")) == 2


def test_a_row_may_lack_its_remark(file):
    assert pz.read(file("year,n,remark\n2001,2\n2002,3,fog\n"))["n"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("year,count\n", {}, "no rows"),
        ("2001,5\n2002,6\n", {}, "line 1: there are numbers where the column names"),
        ("a,b\n1,2\n3,4,5\n", {}, "line 3: there are 3 cells under 2"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "line 2: a cell does not end"),
        ('a,b\n1,"x\n2,"y\n3,z\n', {}, "line 2: a cell does not end"),
        ("a,b\n1,2\n\na,b\n3,4\n", {}, "line 1 or on line 4.*header="),
        ("a,a\n1,2\n", {}, "columns 1 and 2 are both called 'a'"),
        ("a,b\n1,Forêt\n".encode() + b"2,For\xeat\n", {}, "line 3.*encoding="),
        ("a,b\n1,Höhe Müritz\n".encode("mac_roman"), {}, "line 2.*encoding="),
        (b"a,b\n1,\xe9\n", {"encoding": "utf-8"}, "line 2: the text is not valid utf-8"),
        ("a,b\n1,2\n", {"encoding": "elvish"}, "is not known"),
        ("a,b\n1,2.5\n", {"decimal": ","}, "line 2: b is '2.5'.*decimal="),
        ("a,b\n1,13/04/2020\n", {"dayfirst": False}, "line 2.*no date"),
        ("a,b\n1,2\n", {"decimal": ",", "thousands": ","}, "must differ"),
        ("a,b\n1,2\n", {"header": 0}, "from 1"),
        ("a,b\n1,2\n", {"header": 9}, "nothing on line 9"),
        ("a,b\n1,2\n", {"sheet": "x"}, "does not apply"),
        ("a,b\n1,2\n", {"text": "c"}, "no column 'c'"),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        (b"PK\x03\x04 cut", {}, "not a readable xlsx"),
        (b"PAR1\0 cut", {}, "not a readable Parquet"),
    ],
)
def test_refusals(file, content, options, message):
    with pytest.raises(pz.DataError, match=message):
        pz.read(file(content), **options)


def test_lines_are_counted_as_an_editor_does(file):
    table = pz.read(file('Title\n\na,b\nm,kg\n1,"two\nlines"\n\n2,x\n'), header=3, skip=4)
    assert [place(table, i) for i in (0, 1)] == ["counts.csv, line 5", "counts.csv, line 8"]


def test_a_header_that_was_missed_is_pointed_out(file):
    with pytest.raises(pz.DataError, match="header=2"):
        find_column(pz.read(file("When,What\nyear,count\n2001,5\n")), "year")


def test_sheets(file):
    data = [["year", "count"], [2001, -3]]
    path = file(workbook({"Notes": [["Counted by"], ["us"]], "Data": data}), "a.xlsx")
    assert place(pz.read(path), 0) == "a.xlsx, sheet 'Data', row 2"
    path = file(workbook({"North": data, "South": [data[0], [2002, 4]]}), "a.xlsx")
    with pytest.raises(pz.DataError, match="'North', 'South'.*sheet="):
        pz.read(path)
    assert pz.read(path, sheet="south")["year"][0] == pz.read(path, sheet=2)["year"][0] == 2002


def test_a_workbook_reads_as_it_looks(file):
    def edit(book):
        book.active["A2"].number_format = "000"
        book.active.merge_cells("A2:A3")

    rows = [["site", "mass", "day"], [7, 1.234, datetime(2020, 4, 3)], [None, "2,5", "#N/A"]]
    table = pz.read(file(workbook({"A": rows}, edit), "a.xlsx"))
    assert table["site"].tolist() == ["007", "007"]
    assert table["mass"].tolist() == [1.234, 2.5]
    assert table["day"].tolist() == [datetime(2020, 4, 3), pd.NaT]


def test_a_formula_without_a_value_is_not_taken_for_a_gap(file):
    with pytest.raises(pz.DataError, match="cell B2: the formula"):
        pz.read(file(workbook({"A": [["a", "b"], [1, "=A2*2"]]}), "a.xlsx"))


def test_limits(file, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(pz.DataError, match="limit is 1,000 MB"):
        pz.read(tmp_path / "huge.csv")
    with pytest.raises(pz.DataError, match="20,000 columns"):
        pz.read(file("a," * 30_000 + "\n1"))
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 20_000)
    with pytest.raises(pz.DataError, match="unpacked"):
        pz.read(tmp_path / "a.xlsx")


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(pz.DataError, match="no file"):
        pz.read(tmp_path / "absent.csv")
    with pytest.raises(pz.DataError, match="is a folder"):
        pz.read(tmp_path)


def test_presence_and_mark_files_are_recognised(shared):
    assert len(pz.read(shared("data/occupancy/weta.pao"))) == 72
    assert len(pz.read(shared("data/occupancy/salamander.inp"))) == 39


def test_a_table_behaves_like_any_other(file):
    table = pz.data.load("wolves")
    assert "capture-recapture" in table.attrs["source"]
    with warnings.catch_warnings(action="error"):
        assert pz.read(file(table.set_index("year").to_parquet())).equals(table)
    table.loc[0, "count"] = 1
    assert pz.data.load("wolves")["count"][0] == 17
    with pytest.raises(pz.DataError, match="'ponds'.*'wolves'"):
        pz.data.load("wolf")


@pytest.mark.parametrize(
    ("content", "sites"),
    [
        ("site,y\nA,\nB,0\nC,\nD,\nE,\n", list("ABCDE")),
        ("site,soil,y,note\nA,wet,,\nB,dry,1,\nC,dry,0,\n", list("ABC")),
        ("site,y\nm,\nn,1\n", ["m", "n"]),
    ],
)
def test_a_first_site_without_visits_is_neither_a_header_nor_units(file, content, sites):
    assert pz.read(file(content))["site"].tolist() == sites


def test_a_typeset_apostrophe_makes_no_second_site(file):
    path = file("site,y\nLac d'Or,1\nLac d\u2019Or,0\nLac d'Or,1\nBog,0\nBog,1\nBog,0\n")
    table = pz.read(path).assign(visit=[1, 2, 3] * 2)
    assert pz.Occupancy(table).data["site"].nunique() == 2
