"""Tables with a column for each year, as a spreadsheet's cross-table or R's matrix has."""

import numpy as np
import pandas as pd
import pytest

import popzoo as pz

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

YEARS = list(range(1997, 2003))
WIDE = pd.DataFrame(
    np.random.default_rng(1).poisson(30, (5, 6)), ["Ash", "Bog", "Cove", "Dune", "Elm"], YEARS
).mask(np.eye(5, 6) > 0)
LONG = WIDE.rename_axis(index="site", columns="year").stack().rename("count").reset_index()


def observations(spec):
    rows = spec.data.dropna(subset="count")
    years = spec.observed_years()
    return sorted(zip(rows["site"], rows["count"], strict=True)), years


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "ods"])
def test_a_cross_table_with_an_empty_corner(tmp_path, suffix):
    path = tmp_path / f"counts.{suffix}"
    WIDE.to_csv(path) if suffix == "csv" else WIDE.to_excel(path)
    assert list(pz.read(path).columns[1:]) == list(map(str, YEARS))
    assert observations(pz.Monitoring(path)) == observations(pz.Monitoring(LONG))
    by_file, by_rows = pz.PVA(path, site=True), pz.PVA(LONG, site="site")
    assert by_file.observed().identical(by_rows.observed())


def test_a_pivot_whose_index_names_the_sites():
    assert observations(pz.Monitoring(WIDE)) == observations(pz.Monitoring(LONG))
    assert pz.PVA(WIDE, site=True).observed().identical(pz.PVA(LONG, site="site").observed())


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("2001,2002,2003\n5,6,7\n", ["2001", "2002", "2003"]),
        (",1,2,3\na,0,1,0\nb,1,1,0\n", ["column 1", "1", "2", "3"]),
        (",2005,1999,1990\na,0,1,0\nb,1,1,0\n", ["column 1", "2005", "1999", "1990"]),
        ("1990,1995,2050\n1991,1890,2010\n", None),  # a year and two counts
        (",1,2,3\n0,0,1,0\n0,1,1,0\n", None),  # counts, the first of them missing
    ],
)
def test_numbers_are_names_only_when_they_are_times_in_order(tmp_path, text, names):
    (path := tmp_path / "table.csv").write_text(text)
    if names:
        assert list(pz.read(path).columns) == names
    else:
        with pytest.raises(pz.DataError, match="numbers where the column names"):
            pz.read(path)


@pytest.mark.parametrize(
    "heading",
    [
        lambda y: f"X{y}",
        lambda y: f"{y} pairs",
        lambda y: f"{y}/{(y + 1) % 100:02}",
        lambda y: f"{y % 100:02}",
        lambda y: f"{('May', 'June')[y % 2]} {y}",
        lambda y: pd.Timestamp(y, 5, 13),
    ],
)
def test_any_spelling_of_the_years(heading):
    wide = WIDE.rename(columns=heading).assign(forest_2000=0.5).rename_axis("plot").reset_index()
    if heading(1999) == "99" or "May" in str(heading(1998)):
        wide = wide.drop(columns="forest_2000")
    assert observations(pz.Monitoring(wide)) == observations(pz.Monitoring(LONG))


def test_several_runs_need_the_response_named():
    both = WIDE.add_prefix("males").join(2 * WIDE.add_prefix("females"))
    with pytest.raises(pz.DataError, match=r"'males', 'females'.*response="):
        pz.Monitoring(both)
    assert pz.Monitoring(both, response="females").data["females"].sum() == 2 * LONG["count"].sum()


def test_a_year_that_is_spelled_apart_is_named():
    with pytest.raises(pz.DataError, match=r"'2002 \(partial\)' may hold a year's counts"):
        pz.Monitoring(table := WIDE.rename(columns={2002: "2002 (partial)"}))
    without = pz.Monitoring(WIDE.drop(columns=2002))
    assert observations(pz.Monitoring(table, accept="columns")) == observations(without)


@pytest.mark.parametrize("slip", [{1999: "l999"}, {2002: "202"}, {2000: "Unnamed: 3"}])
@pytest.mark.parametrize("make", [pz.Monitoring, lambda table: pz.PVA(table, site=True)])
def test_a_mistyped_year_is_named(make, slip):
    make(WIDE.assign(area=3.5))
    with pytest.raises(pz.DataError, match="may hold a year's counts"):
        make(WIDE.rename(columns=slip))


def test_an_error_names_the_line_and_the_year(tmp_path):
    wrong = WIDE.rename_axis("site").copy()
    wrong.loc["Cove", 2001] = -3
    wrong.to_csv(path := tmp_path / "counts.csv")
    with pytest.raises(pz.DataError, match=r"counts\.csv, line 4: count is -3 in 2001"):
        pz.Monitoring(path)


def test_a_wide_scheme_is_saved_and_opened(tmp_path):
    fit = pz.fit(pz.Monitoring(WIDE, family="poisson", nugget=False, year_effect=None), "mle")
    fit.save(tmp_path / "fit.nc")
    assert pz.load(tmp_path / "fit.nc").index().equals(fit.index())
