import pickle
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.data import as_table
from popzoo.data.columns import find_column, flags, labels, match_column, numbers, place, years


def column(*values, dtype=None):
    return pd.DataFrame({"a": pd.Series(values, dtype=dtype)})


@pytest.fixture
def counts(tmp_path):
    (tmp_path / "counts.csv").write_text("Year,Count\n2006,9\n2007,5\n\n2008,-3\n2009,1\n")
    return pz.read(tmp_path / "counts.csv")


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.iloc[1:],
        lambda t: t.sort_values("Count").reset_index(drop=True),
        lambda t: t[t["Year"] > 2006].reset_index(drop=True),
        lambda t: t.set_index("Year"),
        lambda t: t.assign(more=1).set_axis(list("wxyz")),
        lambda t: pd.concat([t.iloc[2:], t.iloc[:2]], ignore_index=True),
    ],
)
def test_the_line_survives_changes_to_the_table(counts, change):
    message = r"^counts.csv, line 5: Count is -3 in 2008. It cannot be negative. Leave the cell"
    with pytest.raises(pz.DataError, match=message):
        numbers(as_table(change(counts)), "count", negative=False, missing=True)


def test_the_file_is_not_blamed_for_a_later_edit(counts):
    counts.loc[1, "Count"] = -8
    assert place(counts, 1) == "row 1"
    assert place(pickle.loads(pickle.dumps(counts)), 0) == "row 0"


def test_identical_rows_and_labels(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,1\n2,2\n2,2\n")
    table = pz.read(tmp_path / "a.csv")
    assert place(table, 2) == "a.csv, line 4"
    assert place(table.iloc[1:].reset_index(drop=True), 1) == "row 1"
    assert place(column(1, 2).set_axis([7, 7]), 1) == "row 7 (position 1)"


def test_finding_columns():
    table = pd.DataFrame(columns=[" Year", "Trees per acre", "N", "n", "y1_11"])
    assert find_column(table, "year") == " Year"
    assert find_column(table, "trees_per_acre") == "Trees per acre"
    assert find_column(table, "n") == "n"
    assert match_column(table, "y11_1") is None
    with pytest.raises(pz.DataError, match="Did you mean ' Year'.*year="):
        find_column(table, "years", "year")
    with pytest.raises(pz.DataError, match="any of the columns"):
        find_column(pd.DataFrame(columns=["Count", "COUNT"]), "count")


@pytest.mark.parametrize(
    ("check", "table", "expected"),
    [
        (numbers, column(" 12", "1.234", 3, Decimal("0.5")), [12, 1.234, 3, 0.5]),
        (numbers, column("2,5", "1.200", 1.234), [2.5, 1200, 1.234]),
        (numbers, column("1", "2", dtype="category"), [1, 2]),
        (flags, column("Yes", "nein", True, 0, "-", None), [1, 0, 1, 0, np.nan, np.nan]),
        (flags, column(True, None, dtype="boolean"), [1, np.nan]),
        (years, column(2015.0, "1999/00", date(2017, 1, 2)), [2015, 1999, 2017]),
        (years, column("2015", dtype="period[Y]"), [2015]),
        (labels, column("007", " NA ", 3), ["007", "NA", "3"]),
    ],
)
def test_cells_of_any_type(check, table, expected):
    np.testing.assert_equal(check(table, "A").tolist(), expected)


@pytest.mark.parametrize(
    ("check", "table", "message"),
    [
        (numbers, column("1", "12a"), "row 1: a is '12a'. It must be a number"),
        (numbers, column("1", "1,234"), "row 1: a is '1,234'.*thousands="),
        (numbers, column("1.5", "2,5"), "row 1.*mixes"),
        (numbers, column(1, np.inf), "row 1: a is inf"),
        (numbers, column(1, None, dtype="Int64"), "row 1: a is missing"),
        (numbers, column(1, [2]), "row 1"),
        (lambda *a: numbers(*a, whole=True), column(1, -2.5), "row 1: a is -2.5.*whole"),
        (flags, column(1, 2), "row 1: a is 2. It must be 1 or 0"),
        (years, column(2021, 20222), "row 1: a is 20222.*1,000 years"),
        (years, column(2021, 202, 2023), "row 1: a is 202.*1,000 years"),
        (years, column(42156, 42521), "format them as dates"),
        (years, column("2015/16", "2015/19"), "row 1"),
        (years, column(2015, 2015.5), "row 1"),
        (labels, column("A", " "), "row 1"),
    ],
)
def test_bad_cells_are_named(check, table, message):
    with pytest.raises(pz.DataError, match=message):
        check(table, "a")


def test_the_users_table_is_left_alone():
    table = column(1.0)
    numbers(table, "a")[0] = 5
    copy = as_table(table)
    copy.loc[0, "a"] = 6
    assert table["a"][0] == 1
    with pytest.raises(pz.DataError, match="not list"):
        as_table([1, 2])
