import io

import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.data.oddities import judging
from popzoo.data.summaries import is_summary
from tests.data.files import notes, xls

pytestmark = pytest.mark.filterwarnings("error")

NAMES = "site,y1,y2,y3\n"
SITES = "A,4,5,5\nB,2,1,3\nC,0,2,1\nD,3,3,3\n"


@pytest.fixture
def read(tmp_path):
    def written(content, **options):
        (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
        return (table := pz.read(tmp_path / "a", **options)), notes(table)

    return written


@pytest.mark.parametrize(
    "rows",
    [
        "Total birds,9,11,12\n",
        "TOTAL (all sites),9,11,\n",
        "All sites,9,11,12\n",
        "Total général,9,11,12\n",
        "Gesamtergebnis,9,11,12\n",
        "Season total,9,11,12\n",
        ",9,11,12\n",
        "Mean,2.25,2.75,3\n",
        'Moyenne,"2,3","2,8",3\n',
        "Total,9,11,12\nMax,4,5,5\nMin,0,1,1\nMedian,2.5,2.5,3\nSD,1.71,1.71,1.63\n",
    ],
)
@pytest.mark.parametrize("where", ["foot", "head"])
def test_summaries_are_left_out_and_named(read, rows, where):
    if where == "head" and rows.startswith(","):
        rows = "Sum" + rows
    table, said = read(NAMES + (SITES + rows if where == "foot" else rows + SITES))
    pd.testing.assert_frame_equal(table, read(NAMES + SITES)[0])
    assert len(said) == 1 and said[0].startswith(f"{len(rows.splitlines())} row(s) of totals")


def test_totals_above_a_note_and_beside_an_empty_cell(read):
    table, said = read("year,n\n2001,2\n2002,3\nTotal,5\nSource: park staff,\n")
    assert table.to_dict("list") == {"year": [2001, 2002], "n": [2, 3]}
    assert len(said) == 2
    table, _ = read("id,site,n\n1,A,2\n2,B,3\n,Mean,2.5\n")
    assert table["site"].tolist() == ["A", "B"]


@pytest.mark.parametrize("label", ["Total", "Total birds", "Average"])
def test_a_total_that_does_not_add_up_is_refused(read, label):
    content = f"{NAMES}{SITES}{label},8,10,11\n"
    with pytest.raises(pz.DataError, match=f'line 6 is labelled {label!r}.*accept="total"'):
        read(content)
    with pytest.raises(pz.DataError, match="row 4 is labelled"):
        pz.data.as_table(pd.read_csv(io.StringIO(content)))
    assert len(pz.data.as_table(read(content, accept="total")[0])) == 5


def scheme():
    names = {
        "region": ["north", "south"],
        "site": ["Max", "Somme", "C"],
        "year": [2001, 2002, 2003],
    }
    table = pd.MultiIndex.from_product(names.values(), names=names).to_frame(index=False)
    return table.assign(count=np.random.default_rng(0).poisson(9, 18), rain=np.arange(18) / 7)


def sums(table, by, how="sum", **labels):
    return table.groupby(by, as_index=False)["count"].agg(how).assign(**labels)


MARGINS = {
    "years": lambda t: [sums(t, "year", site="Total")],
    "one year": lambda t: [sums(t, "year", site="Total")[1:2]],
    "all": lambda t: [sums(t, "year", site="All sites", region="both")],
    "means": lambda t: [sums(t, "year", "mean", site="Mean").round(1)],
    "sites": lambda t: [sums(t, ["region", "site"], year="Total")],
    "named": lambda t: [sums(t, "region").assign(region=["north total", "south total"])],
    "nested": lambda t: [
        sums(t, ["region", "year"], site="Subtotal"),
        sums(t, "year", region="Total"),
        pd.DataFrame({"region": ["Grand total"], "count": t["count"].sum()}),
    ],
}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("margin", MARGINS)
def test_subtotals_are_left_out_wherever_they_stand(read, margin, shuffled):
    table = pd.concat([scheme(), *MARGINS[margin](scheme())], ignore_index=True)
    table = table.sample(frac=1, random_state=1) if shuffled else table
    expected = scheme().loc[table.index[table.index < 18]].reset_index(drop=True)
    found = [pz.data.as_table(table), read(table.to_csv(index=False))[0]]
    if margin != "sites":  # Parquet has no column of numbers and text.
        found.append(read(table.to_parquet())[0])
    for each in found:
        pd.testing.assert_frame_equal(each.reset_index(drop=True), expected, check_dtype=False)
        assert notes(each)[0].startswith(f"{len(table) - 18} row(s)")


def test_subtotals_under_their_blocks(read):
    blocks = "A,4,5,5\nB,2,1,3\n{},6,6,8\nC,0,2,1\nD,3,3,3\n{},3,5,4\n"
    for labels in [("North total", "South total"), ("Sum", "Sum")]:
        assert read(NAMES + blocks.format(*labels))[0]["site"].tolist() == list("ABCD")


def test_one_wrong_subtotal_is_named():
    table = pd.concat([scheme(), sums(scheme(), "year", site="Total")], ignore_index=True)
    table.loc[19, "count"] += 10
    with pytest.raises(pz.DataError, match="row 19 is labelled 'Total'"):
        pz.data.as_table(table)


def test_a_table_that_was_judged_before_loses_nothing():
    table = pd.concat([scheme(), sums(scheme(), "year", site="Total")], ignore_index=True)
    with judging(trusting=True) as reading:
        assert pz.data.as_table(table).equals(table)
    assert (reading.accepted, reading.notes) == ({"total"}, [])


@pytest.mark.parametrize(
    "content",
    [
        NAMES + "All Saints,1,0,0\n" + SITES + "Mean Creek,1,0,7\n",
        NAMES + SITES + "Maxwell,4,5,5\n",
        NAMES + "1,1,0,1\n2,0,1,0\nMax,1,1,1\n",
        NAMES + "North total,6,6,8\nSouth total,3,5,4\n",
        NAMES + "A,1,0,0\nMax,1,1,1\nB,0,1,1\n",
        "observer,site,y\nMax,A,1\nAnn,A,0\nAnn,B,0\nMax,B,1\n",
        "site,observer,y\nA,Ann,1\nB,Bo,0\nC,Max,1\n",
        "site,cut,y\nA,none,1\nB,total,0\nC,none,1\nD,total,1\nE,total,1\n",
        "year,adults,young,total\n2001,2,3,5\n2002,3,3,6\n",
    ],
)
def test_a_name_is_not_a_summary(read, content):
    table, said = read(content)
    assert (len(table), said) == (content.count("\n") - 1, [])


@pytest.mark.parametrize("how", ["sum", "max"])
def test_the_margin_of_a_pivot_table_is_left_out(how):
    long = pd.DataFrame({"site": list("AABBCC"), "visit": [1, 2] * 3, "y": [4, 5, 2, 1, 0, 2]})
    wide = long.pivot_table("y", "site", "visit", how, margins=True)
    assert pz.data.as_table(wide)["site"].tolist() == list("ABC")
    unnamed = wide.rename_axis(index=None).rename(index={"All": how.title()})
    assert pz.data.as_table(unnamed).index.tolist() == list("ABC")
    assert len(pz.data.as_table(wide.iloc[:-1].rename(index={"C": "Max"}))) == 3


def test_the_names_of_summaries():
    assert all(map(is_summary, ["Total", "y_max", "Mean count", "Somme", "Grand Total"]))
    assert not any(map(is_summary, ["Summer", "Totara", "y1", "Mallard", 2019]))


@pytest.mark.parametrize("at", [1, 3])
@pytest.mark.parametrize("note", [["flood", "checked"], [None, "Mean:", 47.8, "by", "eye"]])
@pytest.mark.parametrize("title", [[], [["Counts", "north"], []]])
def test_a_note_beside_a_row_does_not_make_it_the_header(read, at, note, title):
    rows = [["year", "count"], [2001, 30], [2002, 41], [2003, 52], [2004, 55], [2005, 61]]
    rows[at] += note
    table, _ = read(xls(title + rows))
    assert table["count"].tolist() == [30, 41, 52, 55, 61]
