"""Censuses as they are published: files, stems, dates, breaks and missing sizes."""

import csv
from collections import Counter
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popzoo as pz
from tests.models.usher.record.test_census import BOUNDS, CODES, account, census

pytestmark = pytest.mark.filterwarnings("error::popzoo.FitWarning")
LUQUILLO = [1, 2.5, 5, 10, 20]


@pytest.fixture(scope="module")
def trees():
    return pz.data.load("forest").query("plot > 9")


@pytest.fixture(scope="module")
def luquillo(shared):
    return [shared(f"data/trees/luquillo_stems_{n}.csv") for n in (5, 6)]


def rows_by(paths, key):
    for path in paths:
        groups = {}
        with open(path, encoding="utf-8") as file:
            for row in csv.DictReader(file):
                groups.setdefault(row[key], []).append(row)
        yield groups


@pytest.mark.parametrize(
    ("count", "key", "n"), [("stems", "stemID", 1320), ("trees", "treeID", 1000)]
)
def test_luquillo_agrees_with_a_plain_loop(luquillo, count, key, n):
    def main(rows):
        return max(
            (r for r in rows if r["status"] == "A"), key=lambda r: float(r["dbh"]), default=None
        )

    def class_of(row):
        return max(b for b in LUQUILLO if float(row["dbh"]) >= 10 * b)

    first, second = rows_by(luquillo, key)
    loop, days = Counter(), []
    for name in first:
        old, new = main(first[name]), main(second[name])
        if old and not any(
            r["stemID"] == old["stemID"] and r["status"] == "A" for r in second[name]
        ):
            loop["die", class_of(old)] += 1
            old = None
        if old:
            moved = abs(float(new["hom"]) - float(old["hom"])) > 0.1001
            fate = "unmeasured" if moved else "up" if class_of(new) > class_of(old) else "stay"
            loop[fate, class_of(old)] += 1
            days.append(
                (date.fromisoformat(new["ExactDate"]) - date.fromisoformat(old["ExactDate"])).days
            )
        elif new:
            loop["recruits", 1] += 1

    table = pz.transitions(luquillo, bounds=LUQUILLO, count=count).set_index("class")
    measured = 1 - table.unmeasured / (table.stay + table.up)
    for fate in ("stay", "up", "die", "unmeasured", "recruits"):
        ours = table[fate] * (measured if fate in ("stay", "up") else 1)
        assert ours.tolist() == pytest.approx([loop[fate, b] for b in LUQUILLO])
    assert table.interval.iloc[0] == pytest.approx(np.mean(days) / 365.25, abs=1 / 365)
    total = table.attrs["account"]
    assert total["trees"] == total["never_alive"] + total["followed"] == n


def test_luquillo_goes_to_a_forecast_in_three_calls(luquillo):
    fit = pz.fit(pz.Usher(pz.transitions(luquillo, bounds=LUQUILLO)), "mle", seed=1)
    forecast = fit.forecast(until=2030).summary()
    assert forecast.index.tolist() == list(range(2017, 2031))
    assert forecast["median"].is_monotonic_decreasing  # 200 stems died, and 53 came


def test_files_are_joined_however_their_years_are_given(trees, tmp_path):
    whole, parts = pz.transitions(trees, bounds=BOUNDS), dict(list(trees.groupby("year")))
    paths = {year: tmp_path / f"{year}.csv" for year in parts}
    for year, part in parts.items():
        part = part.drop(columns="year")
        (part.rename(columns=str.upper) if year == 2015 else part).to_csv(paths[year], index=False)
    for data, year in (
        (list(parts.values()), None),
        (paths, None),
        (list(paths.values()), list(paths)),
    ):
        pd.testing.assert_frame_equal(pz.transitions(data, year=year, bounds=BOUNDS), whole)
    with pytest.raises(pz.DataError, match="a year for each file"):
        pz.transitions(list(paths.values()), bounds=BOUNDS)
    with pytest.raises(pz.DataError, match="table 2 has no column 'status'"):
        pz.transitions([parts[2010], parts[2015].drop(columns="status")], bounds=BOUNDS)


def test_dates_are_grouped_by_their_gaps_and_give_true_lengths(trees):
    starts = trees.year.map({2010: "2010-10-01", 2015: "2015-05-01", 2020: "2020-03-01"})
    days = trees.tree % 120 + np.where(trees.year == 2020, 30 * (trees["plot"] - 10), 0)
    dated = trees.assign(date=pd.to_datetime(starts) + pd.to_timedelta(days, "D"))
    table = pz.transitions(dated, year="date", bounds=BOUNDS)
    columns = ["plot", "year", "stay", "up", "die", "recruits"]
    assert table[columns].equals(pz.transitions(trees, bounds=BOUNDS)[columns])
    lengths = table.groupby(["year", "plot"]).interval.first() * 365.25
    np.testing.assert_allclose(lengths, [1673] * 3 + [1766, 1796, 1826], atol=1.5)
    spec = pz.Usher(table, variation="interval")
    assert spec.observed_years() == [2015, 2020]
    assert "censuses in 2010, 2015, 2020, 4.58 to 5 years apart" in repr(spec)


def test_census_numbers_are_not_years(trees):
    numbered = trees.assign(year=(trees.year - 2005) // 5)
    real = pz.Usher(pz.transitions(trees, bounds=BOUNDS))
    params = {"stay": 0.8, "up": 0.1, "fecundity": 0.1}
    counts = real.data.drop(columns="interval").eval("year = (year - 2005) // 5")
    assert "Time:" not in repr(pz.Usher(counts, step=5))
    spec = pz.Usher(pz.transitions(numbered, bounds=BOUNDS, step=5))
    assert spec.log_likelihood(params) == pytest.approx(real.log_likelihood(params))
    assert "interval" not in pz.transitions(numbered, bounds=BOUNDS)
    skipped = numbered.replace({"year": {3: 4}})
    assert set(pz.transitions(skipped, bounds=BOUNDS, step=5).interval) == {5, 10}


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ("A32 A3 A4", {"died": 1, "broken": 1, "excluded_records": 2}),
        ("A32 A3 A11", {"died": 1, "broken": 1, "excluded_records": 1, "recruited": 1}),
        ("A32 A12 A13", {"died": 1, "broken": 1, "recruited": 1, "stayed": 1}),
        ("A32 - A3", {"died": 1, "broken": 1, "excluded_records": 1}),
    ],
)
def test_a_stem_that_loses_half_its_diameter_broke(history, expected):
    assert account(history) == expected


def test_declared_breaks_and_slips_of_the_pen():
    assert account("A32 A3.3 A34") == {"stayed": 2, "interpolated": 1}
    with pytest.raises(pz.DataError, match="diameter is 130 cm, and the same tree has 12"):
        account("A12 A130 A14")
    table = census("A32 B A11", "A25 B18 B19", "A15 B B")
    total = pz.transitions(table, bounds=BOUNDS, codes=CODES | {"B": "broken"}).attrs["account"]
    assert [total[name] for name in ("died", "broken", "recruited", "stayed")] == [3, 3, 2, 19]


def test_survivors_without_a_size_tell_of_survival_and_not_of_growth(trees):
    two = trees.query("year < 2020")
    old = two.tree.isin(two.tree[two.year == 2010])
    blank = two.assign(diameter=two.diameter.mask((two.year == 2015) & old & (two.tree % 5 == 0)))
    table, whole = (pz.transitions(t, bounds=BOUNDS) for t in (blank, two))
    np.testing.assert_allclose(table.stay + table.up, whole.stay + whole.up)
    rows = table[table["class"] < 30]
    measured = 1 - rows.unmeasured / (rows.stay + rows.up)
    recruits = table.groupby("plot")[["recruits", "start"]].sum()
    by_hand = (
        (table.stay + table.up).sum() * np.log(0.9)
        + table.die.sum() * np.log(0.1)
        + measured @ (rows.stay * np.log(7 / 9) + rows.up * np.log(2 / 9))
        + stats.poisson.logpmf(recruits.recruits, 0.1 * recruits.start).sum()
    )
    params = {"stay": [0.7, 0.7, 0.9], "up": 0.2, "fecundity": 0.1}
    assert pz.Usher(table).log_likelihood(params) == pytest.approx(by_hand)
