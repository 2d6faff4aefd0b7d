import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.data import calendar, columns
from popzoo.data.names import near_twins
from popzoo.data.oddities import judging


@pytest.mark.parametrize(
    ("labels", "position", "words"),
    [
        ([1976, 1981, 1991], [0, 1, 3], "years: 1976 to 1991, 5 years apart, with 1 skipped"),
        ([98, 99, 0, 2], [0, 1, 2, 4], "two-digit years"),
        ([1516, 1617, 1819], [0, 1, 3], "winters.*1 year apart"),
        ([2005, 2010, 2105, 2110], [0, 1, 2, 3], "months.*6 months apart"),
        ([5.2019, 10.2019, 5.202], [0, 1, 2], "months"),
        ([1900, 1905, 2005], [0, 1, 21], "years: 1900 to 2005, 5 years apart"),
        (["1999-2003", "2004-2008", "2014-2018"], [0, 1, 3], "periods"),
        (["2019-W05", "2019-W06", "2019-W09"], [0, 1, 4], "6.9 days apart"),
        ([1, 2, 3, 99], [0, 1, 2, 98], "numbers"),
        (["2010-11", "2011-12", "2013-14"], [0, 1, 3], "winters"),
        (["98/9", "99/0", "01/2"], [0, 1, 3], "winters"),
        (["2018/9", "2019/0", "2020/1"], [0, 1, 2], "winters"),
        (["2010-11", "2010-12", "2011-02"], [0, 1, 3], "months.*1 month apart"),
        (["Oct 2019", "May 2020", "Oct 2020", "June 2021"], [0, 1, 2, 3], "6 months apart"),
        (["2019-06-03", "2019-06-10", "2019-06-24"], [0, 1, 3], "7 days apart"),
        (["2018 Q4", "2019 Q1", "2019 Q2", "2019 Q3"], [0, 1, 2, 3], "3 months apart"),
        (["autumn", "winter", "spring"], [0, 1, 2], "seasons of the year"),
        (["first", "second", "fourth"], [0, 1, 3], "ordinals"),
    ],
)
def test_order_and_distance(labels, position, words):
    found = calendar.read_calendar(labels[::-1])
    assert (list(found.labels), list(found.position)) == (labels, position)
    assert pd.Series([found.sentence()]).str.contains(words).item()


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["wet", "dry"], "not clear"),
        (["S", "W"], "not clear"),
        (["wet 2019", "dry 2019"], "names give no order"),
        (["summer 2019", "winter 2019"], "open or close"),
        (["01/02/2019", "02/01/2019"], "day or the month"),
        (["2015/16", "2015-2016"], "same time"),
    ],
)
def test_what_has_no_order_is_refused_unless_it_is_given(labels, message):
    with pytest.raises(pz.DataError, match=f"{message}.*seasons="):
        calendar.read_calendar(labels)
    assert list(calendar.read_calendar(labels, labels[::-1]).labels) == labels[::-1]


def test_censuses_are_told_by_their_gaps():
    rng = np.random.default_rng(1)
    # Each campaign takes two summers, with a longer pause than from one season to the next.
    tree, census = np.tile(np.arange(200), 3), np.repeat(range(3), 200)
    time = 1990.4 + 5 * census + tree % 2 + rng.uniform(0, 0.2, 600)
    found, when = calendar.group_dates(time, tree)
    np.testing.assert_array_equal(found, census)
    np.testing.assert_allclose(np.diff(when), 5, atol=0.02)
    seasons = 1990.9 + census / 2 + rng.uniform(0, 0.2, 600)
    np.testing.assert_array_equal(calendar.group_dates(seasons)[0], census)


def test_a_field_season_that_runs_over_new_year_is_one_year():
    table = pd.DataFrame({"day": pd.to_datetime(["2019-12-20", "2020-01-05", "2020-12-28"])})
    read = columns.read_years(table, "day")
    assert list(read.year) == [2019, 2019, 2020]
    assert list(columns.read_years(table[1:2], "day", like=read).year) == [2019]
    summers = pd.DataFrame({"day": ["2019-03-20", "2019-10-05", "2020-03-28"]})
    assert list(columns.years(summers, "day")) == [2019, 2019, 2020]


@pytest.mark.parametrize(
    ("years", "stray"),
    [
        ([*range(2000, 2013), 2103], 2103),
        ([*range(1990, 2003), 1903, *range(2004, 2020)], 1903),
        ([*range(2010, 2020)] * 10 + [1991], 1991),
        ([1938, *range(1967, 2000)], None),
        ([1900, 1925, 1950, *range(1990, 2000)], None),
        ([1, 2, 3, 10], None),
    ],
)
def test_a_stray_year_is_named_and_an_honest_gap_is_not(years, stray):
    table = pd.DataFrame({"year": years})
    if stray:
        with pytest.raises(pz.DataError, match=f"year is {stray}, far"):
            columns.years(table, "year")
    with judging("time" if stray else None):
        assert list(columns.years(table, "year")) == years


def test_a_stray_place_is_named_and_a_second_cluster_is_not():
    points = np.random.default_rng(2).uniform(0, 100, (40, 2))
    assert not calendar.stray_points(np.r_[points, points[:8] + 1000]).any()
    points[5, 0] = 1800
    table = pd.DataFrame(points, columns=["x", "y"])
    with pytest.raises(pz.DataError, match="row 5: x is 1800 and y is"):
        columns.refuse_stray_place(table, ("x", "y"), points)


def test_names_that_differ_by_a_dash_an_accent_or_a_zero():
    same = [["S-01", "S_1", "s1"], ["Étang", "Etang"], ["3", "3.0"], ["0104", "104"]]
    assert near_twins([name for group in same for name in group]) == same
    different = ["1-11", "11-1", "1.05", "1.5", "-1", "1", "10", "A", "A-", "Å", "S10", "S100"]
    assert near_twins(different) == []


def test_names_that_differ_only_in_case_or_spaces():
    names = ["Pond 1", "pond1", "Étang", "étang", "1 11", "11 1", "fen", 3]
    assert near_twins(names) == [["Pond 1", "pond1"], ["Étang", "étang"]]
