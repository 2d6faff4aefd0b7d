"""Seasons, visits and names, as their authors meant them."""

import numpy as np
import pandas as pd
import pytest

import popzoo as pz

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATES = {"occupancy": [0.3], "colonization": [-1], "extinction": [-1.5], "detection": [0.4]}


def survey(sites=30, seasons=4, each=3):
    rng = np.random.default_rng(1)
    there, rows = rng.random(sites) < 0.6, []
    for t in range(seasons):
        found = there[:, None] & (rng.random((sites, each)) < 0.6)
        rows += [(s, t, j + 1, int(found[s, j])) for s in range(sites) for j in range(each)]
        there = rng.random(sites) < np.where(there, 0.8, 0.2)
    return pd.DataFrame(rows, columns=["site", "t", "visit", "y"])


LONG = survey()
Y = LONG.pivot(index="site", columns=["t", "visit"], values="y").to_numpy().reshape(30, 4, 3)
FLAT = pd.DataFrame(Y.reshape(30, 12), columns=[f"y{j}" for j in range(1, 13)])


def labelled(labels, table=LONG):
    return table.assign(season=table.t.map(dict(enumerate(labels)))).drop(columns="t")


def results(spec):
    return spec.observed()["y"].values


def mle(spec):
    return pz.fit(spec, "mle", seed=1, progress=False)


def design(spec, name="detection"):
    return spec._record.survey.designs[name].matrix


def test_seasons_and_visits_give_the_order_and_are_saved(tmp_path):
    names, passes = ["thaw", "flood", "ebb", "drought"], ["net", "call", "trap"]
    table = labelled(names).assign(visit=LONG.visit.map(dict(enumerate(passes, 1))))
    with pytest.raises(pz.DataError, match=r"order of the seasons.*seasons=\["):
        pz.DynamicOccupancy(table)
    with pytest.raises(pz.DataError, match="seasons= lacks ebb"):
        pz.DynamicOccupancy(table, seasons=["thaw", "flood", "drought"])
    with pytest.raises(pz.ModelError, match="use season="):
        pz.DynamicOccupancy(table, seasons="season")
    with pytest.raises(pz.DataError, match=r"order of the visits.*visits=\["):
        pz.NMixture(table.query("season == 'thaw'"), removal=True)
    mle(pz.DynamicOccupancy(table, seasons=np.array(names), visits=passes)).save(tmp_path / "a.nc")
    spec = pz.load(tmp_path / "a.nc").spec
    np.testing.assert_array_equal(results(spec), Y)
    assert "seasons read as given: thaw to drought" in repr(spec)
    longer = spec.replace(seasons=["thaw", "flood", "storm", "ebb", "drought"])
    assert np.isnan(results(longer)[:, 2]).all()


@pytest.mark.parametrize("dated", ["by season", "by visit"])
def test_dates_are_grouped_by_their_gaps(dated):
    start = pd.to_datetime((2010 + LONG.t.replace({3: 4})).astype(str) + "-12-10")
    days = LONG.site + (12 * LONG.visit if dated == "by visit" else 0)
    table = LONG.assign(season=start + pd.to_timedelta(days, "D")).sample(frac=1, random_state=1)
    table = table.sort_values("site", kind="stable")
    for form in (table, table.drop(columns="visit"))[: 1 + (dated == "by visit")]:
        np.testing.assert_array_equal(results(pz.DynamicOccupancy(form))[:, [0, 1, 2, 4]], Y)


def test_doubtful_seasons_are_named():
    with pytest.raises(pz.DataError, match="2103 is far from"):
        pz.DynamicOccupancy(labelled([2010, 2011, 2012, 2103]))
    with pytest.raises(pz.DataError, match="unequally spaced: 2019-05 to 2019-06"):
        pz.DynamicOccupancy(labelled(["2019-05", "2019-06", "2020-05", "2020-06"]))


def test_many_seasons_without_visits_may_be_months():
    with pytest.raises(pz.DataError, match="read as years, with 18 more"):
        pz.DynamicOccupancy(table := labelled([1905, 1910, 2005, 2010]))
    spec = pz.DynamicOccupancy(table, accept="time")
    np.testing.assert_array_equal(results(spec)[:, [0, 1, 20, 21]], Y)


@pytest.mark.parametrize("form", ["det{:02}{}", "det_{:02}_{}", "det{:02}v{}"])
def test_two_digit_years_in_names(form):
    names = [form.format(year, visit) for year in (98, 99, 0, 1) for visit in (1, 2, 3)]
    table = FLAT.set_axis(names, axis=1)[sorted(names)]
    for y in ("det", sorted(names)):
        np.testing.assert_array_equal(results(pz.DynamicOccupancy(table, y=y)), Y)


def test_a_trend_runs_through_the_century():
    specs = [
        pz.DynamicOccupancy(
            labelled(years).rename(columns={"season": "year"}), season="year", detection="~ year"
        )
        for years in ([98, 99, 0, 2], [1998, 1999, 2000, 2002])
    ]
    np.testing.assert_array_equal(*map(design, specs))


@pytest.mark.parametrize(
    ("labels", "until", "years", "index"),
    [
        ([2005, 2010, 2015, 2020], 2028, 10, [2025, 2030]),
        (["2015/16", "2016/17", "2017/18", "2018/19"], 2020, 2, [2019, 2020]),
        ([201905, 201910, 202005, 202010], 2021, 1, [2021.38, 2021.79]),
    ],
)
def test_a_forecast_runs_to_a_calendar_year(labels, until, years, index):
    fit = mle(pz.DynamicOccupancy(labelled(labels)))
    table = fit.forecast(until=until).summary()
    assert list(table.index) == index
    pd.testing.assert_frame_equal(fit.forecast(seasons=2).summary(), table)
    pd.testing.assert_frame_equal(fit.forecast(years).summary(), table)
    for keywords in ({"until": 2017}, {"years": 15, "until": 2030}):
        with pytest.raises(pz.ModelError, match="until="):
            fit.forecast(**keywords)


def test_any_fit_finds_its_step_from_its_own_projection():
    fit = mle(pz.DynamicOccupancy(labelled([2005, 2010, 2015, 2020])))
    assert list(pz.Fit.forecast(fit, until=2028).summary().index) == [2025, 2030]
    with pytest.raises(pz.ModelError, match="calendar year after the data, which end in 2020"):
        pz.Fit.forecast(fit, until=10)


def test_numbered_seasons_have_no_calendar():
    with pytest.raises(pz.ModelError, match="not on the calendar. Give seasons="):
        mle(pz.DynamicOccupancy(LONG, season="t")).forecast(until=2030)


@pytest.mark.parametrize("name", ["site", "visit", "season", "Season"])
def test_a_formula_means_the_users_column(name):
    table = LONG.rename(columns={"site": "unit", "visit": "round"})
    table[name] = table["other"] = np.random.default_rng(2).normal(size=len(table))
    keys = {"site": "unit", "visit": "round", "season": "t"}
    own, other = (
        pz.DynamicOccupancy(table, detection=f"~ {n}", **keys) for n in (name.lower(), "other")
    )
    np.testing.assert_array_equal(design(own), design(other))


def test_a_forecast_holds_the_users_own_season():
    table = LONG.assign(season=np.where(LONG.site % 2, "wet", "dry")).eval("other = season")
    own, other = (
        mle(pz.DynamicOccupancy(table, season="t", extinction=f"~ {name}")).forecast(
            3, **{name: "wet"}
        )
        for name in ("season", "other")
    )
    pd.testing.assert_frame_equal(own.summary(), other.summary())


@pytest.mark.parametrize("endings", [["1", "2", "3", "4"], ["_may", "_june", "_july", "_august"]])
@pytest.mark.parametrize("chosen", [[1, 2, 3], [3, 0], [2, 1, 0]])
def test_chosen_visits_keep_their_own_covariates(endings, chosen):
    wind = np.random.default_rng(3).normal(size=(30, 4))
    names = [stem + ending for stem in ("y", "wind") for ending in endings]
    table = pd.DataFrame(np.c_[Y[:, :, 0], wind], columns=names)
    spec = pz.Occupancy(table, y=[names[j] for j in chosen], detection="~ wind")
    np.testing.assert_array_equal(design(spec)[:, 0, :, 1], wind[:, chosen])


def test_covariates_may_be_numbered_like_the_list():
    wind = np.random.default_rng(3).normal(size=(30, 2))
    table = pd.DataFrame(np.c_[Y[:, 0, :2], wind], columns=["may", "june", "wind1", "wind2"])
    spec = pz.Occupancy(table, y=["may", "june"], detection="~ wind")
    np.testing.assert_array_equal(design(spec)[:, 0, :, 1], wind)


def test_columns_that_may_be_visits_are_named():
    spec = pz.Occupancy(FLAT.rename(columns={"y12": "y12 (night)"}))
    assert "'y12 (night)' is read as a visit" in repr(spec)
    np.testing.assert_array_equal(results(spec), FLAT)
    for name in ("y11b", "y11.1"):
        with pytest.raises(pz.DataError, match=f"'{name}'"):
            pz.Occupancy(table := FLAT.rename(columns={"y12": name}))
        spec = pz.Occupancy(table, accept="columns")
        np.testing.assert_array_equal(results(spec), FLAT.iloc[:, :11])
    pz.Occupancy(FLAT.assign(y1_day=120))


def test_visits_per_season_divides_a_run_of_visits():
    rng = np.random.default_rng(4)
    wind, rain = rng.normal(size=(30, 12)), rng.normal(size=(30, 4))
    table = FLAT.assign(**{f"wind{j + 1}": wind[:, j] for j in range(12)})
    table = table.assign(**{f"rain{t + 1}": rain[:, t] for t in range(4)})
    spec = pz.DynamicOccupancy(table, visits_per_season=3, detection="~ wind", extinction="~ rain")
    np.testing.assert_array_equal(results(spec), Y)
    np.testing.assert_array_equal(design(spec)[..., 1].reshape(30, 12), wind)
    np.testing.assert_array_equal(design(spec, "extinction")[..., 1], rain[:, :3])

    long = LONG.eval("visit = visit + 3 * t").drop(columns="t")
    for form in (FLAT, FLAT.set_axis(range(1, 13), axis=1), long):
        named = pz.DynamicOccupancy(
            form, visits_per_season=[3] * 4, seasons=[2001, 2002, 2004, 2005]
        )
        np.testing.assert_array_equal(results(named)[:, [0, 1, 3, 4]], Y)
    with pytest.raises(pz.DataError, match="12 visits, which visits_per_season=5"):
        pz.DynamicOccupancy(FLAT, visits_per_season=5)


def test_a_first_column_of_names_is_not_a_visit():
    table = pd.DataFrame(np.c_[1:31, Y[:, 0]], columns=range(1, 5))
    assert "Column 1 is read as the sites' names" in repr(pz.NMixture(table))
    np.testing.assert_array_equal(results(pz.NMixture(table)), Y[:, 0])
    np.testing.assert_array_equal(results(pz.NMixture(table, site=1)), Y[:, 0])


def test_a_history_in_one_column(tmp_path):
    wide = FLAT.astype(float).mask(np.eye(30, 12, dtype=bool))
    text = ["".join("." if np.isnan(v) else f"{v:.0f}" for v in row) for row in wide.to_numpy()]
    spec, same = (
        pz.DynamicOccupancy(t, visits_per_season=3) for t in (pd.DataFrame({"ch": text}), wide)
    )
    assert spec.log_likelihood(RATES) == same.log_likelihood(RATES)
    np.testing.assert_array_equal(*(results(s.replace(s.simulate(RATES, 1))) for s in (spec, same)))
    np.testing.assert_array_equal(results(spec.until(2)), results(same.until(2)))
    counts = pz.NMixture(pd.DataFrame({"n": ["3 12 .", "0 1 2"]}), y="n")
    np.testing.assert_array_equal(results(counts), [[3, 12, np.nan], [0, 1, 2]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([101, 1100, 0], "row 0: ch is 101.*leading zeros"),
        (["0101", "011", "0000"], "row 1.*other histories have 4 visits"),
        (["0101", "0121"], "row 1.*1 or 0 for each visit"),
    ],
)
def test_a_bad_history_is_named(cells, message):
    with pytest.raises(pz.DataError, match=message):
        pz.Occupancy(pd.DataFrame({"ch": cells}))


@pytest.mark.parametrize("formula", ["~ observer", "~ (1 | observer)"])
def test_twin_levels_are_one(formula):
    def observed_by(*names):
        table = LONG.assign(observer=np.array(names)[LONG.visit - 1])
        return pz.DynamicOccupancy(table, season="t", detection=formula)

    typed, clean = observed_by("Ann Lee", "ann  lee", "Bo"), observed_by("Ann Lee", "Ann Lee", "Bo")
    assert "'ann  lee' is read as 'Ann Lee'" in repr(typed)
    pd.testing.assert_frame_equal(typed.data, clean.data)


def test_names_stay_text_in_figures(tmp_path):
    names = ["$a^{$", "$b^{$", "$c^{$", "$d^{$"]
    table = labelled(names).assign(e=LONG.site, habitat=np.where(LONG.site % 3, "$x^{$", "fen"))
    fit = mle(pz.DynamicOccupancy(table, seasons=names, occupancy="~ habitat + e"))
    for figure in (fit.plot(), fit.plot_effect("occupancy", "e")):
        figure.savefig(tmp_path / "a.svg")
        assert "^{" in (tmp_path / "a.svg").read_text()
