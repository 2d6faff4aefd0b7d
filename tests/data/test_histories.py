import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popzoo as pz
from tests.data.files import notes

PAO = """3\t4
0\t1\t-\t0
0\t0\t0\t0
1\t-\t1\t1
2
area
1.5
-
30
cover
bog
fen
bog
1
Obs1
1\t0\t-\t1
0\t0\t1\t1
1\t-\t0\t0
{seasons}
A title
north
east
west
1-1
1-2
"""
INP = """/* two lines
   of comment; */
01.0 2 1.5;  /* pond A */ 0000 1 -2;
1101
   1 3e1;
"""
seeded = settings(max_examples=250, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("histories")

    def written(name, content):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return written


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-16", "\t\r\n")])
def test_pao(write, encoding, ending):
    text = PAO.format(seasons="4").replace("\n", ending)
    table = pz.read(write("a.pao", text.encode(encoding)))
    assert list(table)[:5] == ["site", "area", "cover", "y1", "y2"]
    assert list(table.site) == ["north", "east", "west"]
    assert list(table.cover) == ["bog", "fen", "bog"]
    np.testing.assert_array_equal(table.area, [1.5, np.nan, 30])
    np.testing.assert_array_equal(table.filter(regex="^y").iloc[0], [0, 1, np.nan, 0])
    np.testing.assert_array_equal(table["Obs1_2"], [0, 0, np.nan])


@pytest.mark.parametrize(
    ("seasons", "columns"),
    [("3,1;1", ["y_1_1", "y_1_2", "y_1_3", "y_2_1"]), ("2", ["y_1_1", "y_1_2", "y_2_1", "y_2_2"])],
)
def test_pao_seasons(write, seasons, columns):
    assert list(pz.read(write("a.pao", PAO.format(seasons=seasons))).filter(regex="^y")) == columns


def test_pao_frequencies_repeat_the_histories(write):
    table = pz.read(write("a.pao", "2\t2\n0\t1\t3\n0\t0\t2\n0\n0\n2\ntitle\n"))
    assert table.to_dict("list") == {"site": [1, 2, 3, 4, 5], "y1": [0] * 5, "y2": [1, 1, 1, 0, 0]}


def test_inp(write):
    table = pz.read(write("a.inp", INP))
    assert list(table.covariate1) == [1.5, 1.5, -2, 30]
    np.testing.assert_array_equal(table.y3, [np.nan, np.nan, 0, 0])
    named = pz.data.read_inp(write("a.inp", INP), covariates=["depth"], seasons=[2, 2])
    assert list(named) == ["site", "depth", "y_1_1", "y_1_2", "y_2_1", "y_2_2"]


def test_inp_groups_take_their_names(write):
    path = write("a.inp", "01 2 0;\n11 0 1;\n")
    table = pz.data.read_inp(path, groups=["wet", "dry"])
    assert list(zip(table.group, table.y1, strict=True)) == [("wet", 0), ("wet", 0), ("dry", 1)]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pao", "sites\n", "line 1.*numbers of sites"),
        ("a.pao", "2\t2\n0\t1\n", "ends before history 2"),
        ("a.pao", "2\t2\n0\t1\n0\tx\n", "line 3: 'x' is not a number"),
        ("a.pao", "1\t2\n0\t1\n0\t1\n0\n0\n", "line 3: expected the number of site covariates"),
        ("a.pao", "1\t2\n0\t1\t0.5\n", "line 2: the frequency is 0.5"),
        ("a.pao", "1\t2\n0\t1\n0\n0\n3,3\n", "does not fit seasons"),
        ("a.pao", "999999999\t9\n", "limit"),
        ("a.inp", "01 1;\n011 1;", "line 2: 3 visits"),
        ("a.inp", "01 1\n11 1;", "line 1.*semicolon"),
        ("a.inp", "01 1;\n11 1", "line 2.*semicolon"),
        ("a.inp", "01 1;\n/* open", "line 2.*never closed"),
        ("a.inp", "00 -1;", "frequency is -1"),
        ("a.inp", "01 900000000;", "limit"),
        ("a.inp", "/* nothing */", "no history"),
    ],
)
def test_errors_name_the_line(write, name, text, message):
    with pytest.raises(pz.DataError, match=message):
        pz.read(write(name, text))


def test_a_later_error_names_the_files_line(write):
    with pytest.raises(pz.DataError, match="a.inp, line 2: y2 is 2"):
        pz.Occupancy(write("a.inp", "01 1;\n12 1;"))


def test_real_files_equal_their_tables(shared):
    for name in ("weta.pao", "salamander.inp"):
        path = shared(f"data/occupancy/{name}")
        ours, table = (pz.read(p).filter(regex=r"^y\d") for p in (path, path.with_suffix(".csv")))
        np.testing.assert_array_equal(ours, table)


@st.composite
def damaged(draw):
    name, text = draw(st.sampled_from([("a.pao", PAO.format(seasons="2,2")), ("a.inp", INP)]))
    content = text.encode()
    scraps = st.sampled_from([b"", b"\n", b"\t", b";", b"-", b"0", b"99", b"/*", b"y", b"1e999"])
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = start + draw(st.sampled_from([0, 1, 3, 1000]))
        content = content[:start] + draw(scraps | st.binary(max_size=4)) + content[end:]
    return name, content


@seeded
@given(damaged() | st.tuples(st.sampled_from(["a.pao", "a.inp"]), st.binary(max_size=40)))
def test_any_file_gives_a_table_or_a_data_error(write, file):
    try:
        table = pz.read(write(*file))
    except pz.DataError:
        return
    assert isinstance(table, pd.DataFrame)
    assert len(table)
    assert table.site.is_unique


@pytest.mark.parametrize(
    ("text", "sizes", "covariates"),
    [
        ("000 20 6; 100 3 9;", [23, 15], 0),
        ("000 20 6 9; 100 3 9 0; 110 0 2 4;", [23, 17, 13], 0),
        ("000 20 0; 100 3 0; 000 0 6; 100 0 9;", [23, 15], 0),
        ("000 1 0 12; 100 0 1 15; 100 1 0 3;", [2, 1], 1),
        ("000 1 0 0 1.5; 100 0 0 1 2; 100 0 1 0 3;", [1, 1, 1], 1),
        ("000 4 2 1.5; 100 0 3 2.5; 100 1 1 3.5;", [5, 6], 1),
        ("000 20 6; 110 3 9; 110 -2 0;", [25, 15], 0),
        ("000 1 6; 100 1 9;", [2], 1),
        ("000 1 0 1; 100 1 1 0;", [2], 2),
        ("000 20 -3; 100 3 9;", [23], 1),
        ("000 20 0; 100 3 0; 000 12 1; 100 8 1;", [43], 1),
        ("/* groups=1 */ 000 20 6; 100 3 9;", [23], 1),
    ],
)
def test_inp_groups_are_told_from_covariates(write, text, sizes, covariates):
    table = pz.read(write("a.inp", text))
    found = table.groupby("group").size().tolist() if "group" in table else [len(table)]
    assert (found, table.filter(like="covariate").shape[1]) == (sizes, covariates)


@pytest.mark.parametrize(
    "text",
    [
        "000 20 6 1.5; 100 3 9 2.5;",
        "000 20 6 0; 100 3 9 0; 000 11 4 1; 100 5 2 1;",
        "000 20 2019; 100 3 2019;",
        "000 0 350; 100 1 420; 010 1 380;",
        "000 20 6; 100 3 9; 010 4 2; 000 7 5;",
    ],
)
def test_inp_numbers_that_could_be_either_are_refused(write, text):
    with pytest.raises(pz.DataError, match="groups="):
        pz.read(write("a.inp", text))
    assert "covariate1" in pz.read(write("a.inp", text), groups=1)
    assert "group 2" in pz.read(write("a.inp", text), groups=2)["group"].tolist()


def test_inp_sites_that_were_lost_are_not_absent_afterwards(write):
    table = pz.read(write("a.inp", "0100 -2; 0100 1;"))
    lost = [0, 1, np.nan, np.nan]
    np.testing.assert_equal(table.iloc[:, 1:].to_numpy(), [lost, lost, [0, 1, 0, 0]])
    assert "2 site(s) have a negative frequency" in notes(table)[0]


@pytest.mark.parametrize(("mean", "is_clear"), [(0.7, True), (6, True), (55, False)])
def test_inp_counts_have_two_digits(write, mean, is_clear):
    counts = np.random.default_rng(1).poisson(mean, (30, 3)).astype(float)
    counts[3, 1] = np.nan
    cells = [[".." if np.isnan(n) else f"{n:02.0f}" for n in row] for row in counts]
    path = write("a.inp", "".join("".join(row) + " 1;\n" for row in cells))
    if is_clear:
        np.testing.assert_equal(pz.read(path).iloc[:, 1:].to_numpy(), counts)
    else:
        with pytest.raises(pz.DataError, match="digits=2"):
            pz.read(path)
    np.testing.assert_equal(pz.read(path, digits=2).iloc[:, 1:].to_numpy(), counts)
    assert pz.read(path, digits=1).shape[1] == 7
    with pytest.raises(pz.DataError, match="line 2: with digits=2"):
        pz.read(write("a.inp", "0101 1;\n0.01 1;"), digits=2)


def test_pao_methods_alternate_within_a_survey(write):
    table = pz.read(write("a.pao", PAO.format(seasons="4;2")))
    pz.Occupancy(table, detection="~ method", accept="columns")
    with pytest.raises(pz.DataError, match='2 methods in each survey.*accept="columns"'):
        pz.Occupancy(table)
    assert table.filter(like="method").iloc[0].tolist() == ["method 1", "method 2"] * 2
    with pytest.raises(pz.DataError, match="3 methods do not divide"):
        pz.read(write("a.pao", PAO.format(seasons="4;3")))
