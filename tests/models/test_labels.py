"""New rows meet a fit by their labels, and with the fit's own transforms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import popzoo as pz
from popzoo.data.matching import AMBIGUOUS, UNKNOWN, positions

pytestmark = pytest.mark.filterwarnings("ignore::popzoo.FitWarning")  # the samples are small


def fitted(spec, method="mle", **settings):
    return pz.fit(spec, method, seed=1, progress=False, **settings)


@pytest.mark.parametrize(
    ("labels", "known", "found"),
    [
        ([7, 12, 3], ["012", "007"], [1, 0, UNKNOWN]),
        (["7", " 12", "7.0", None], [12, 7], [1, 0, 1, UNKNOWN]),
        (["FEN", "fen", "Bog "], ["Fen", "fen", "bog"], [AMBIGUOUS, 1, 2]),
        ([1.1, 2.0], ["2.00", "1.10"], [1, 0]),
        (["1.10"], ["1.1"], [UNKNOWN]),
        ([1, 0], [False, True], [1, 0]),
        (["2021-05-03"], pd.to_datetime(["2021-05-02", "2021-05-03"]), [1]),
    ],
)
def test_positions(labels, known, found):
    assert positions(labels, known).tolist() == found


# Occupancy


@pytest.fixture(scope="module")
def woods():
    """Return sites in order of height. The highest lack the reference level, ash."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"height": np.sort(rng.uniform(5, 40, 240))})
    table["tree"] = np.r_[rng.choice(["ash", "oak", "yew"], 180), rng.choice(["oak", "yew"], 60)]
    table["block"], table["grazed"] = rng.integers(1, 5, 240), rng.random(240) < 0.5
    table["code"] = "0" + table["block"].astype(str)
    there = rng.random(240) < expit((table["height"] - 22) / 9 + table["block"] - 2.5)
    return table.assign(**{f"y{j}": 1 * (there & (rng.random(240) < 0.6)) for j in (1, 2, 3)})


@pytest.mark.parametrize(
    ("formula", "clean", "typed"),
    [
        ("~ I(block == 4)", {"block": [4, 1]}, {"Block": ["4", " 1"]}),
        ("~ I(code == '04')", {"code": ["04", "01"]}, {"code": [4, 1]}),
        ("~ (1 | code)", {"code": ["04", "01"]}, {"code": [4.0, 1.0]}),
        ("~ tree + I(tree == 'oak'):height", {"tree": "oak"}, {"tree": "Oak "}),
        ("~ grazed", {"grazed": [True, False]}, {"grazed": ["TRUE", "no"]}),
    ],
)
def test_predictions_do_not_depend_on_how_labels_are_typed(woods, formula, clean, typed):
    fit = fitted(pz.Occupancy(woods, occupancy=formula))
    right, got = (fit.predict("occupancy", rows | {"height": [9, 30]}) for rows in (clean, typed))
    assert abs(right.estimate.diff().iloc[1]) > 0.01
    pd.testing.assert_frame_equal(got, right)


@pytest.mark.parametrize("term", ["scale(height)", "poly(height, 2)", "cr(height, 3)"])
def test_held_out_sites_are_scored_by_the_fits_predictions(woods, term):
    fit, rest = fitted(pz.Occupancy(woods[:180], occupancy=f"~ {term} + tree")), woods[180:]
    psi, p = fit.predict("occupancy", rest).estimate, fit.predict("detection").estimate.iloc[0]
    seen = rest[["y1", "y2", "y3"]].sum(axis=1)
    right = np.log(psi * p**seen * (1 - p) ** (3 - seen) + (1 - psi) * (seen == 0)).sum()
    estimates, other = fit.summary()["estimate"], fit.spec.replace(rest)
    assert other.log_likelihood(estimates) == pytest.approx(right)
    with pytest.raises(pz.ModelError, match="could go with either"):
        other.log_likelihood(estimates.to_dict())
    refit = fitted(other)  # which learns its own
    assert other.log_likelihood(refit.summary()["estimate"]) == pytest.approx(refit.log_likelihood)


def test_a_loaded_fit_simulates_other_sites_on_its_own_scale(woods, tmp_path):
    fitted(pz.Occupancy(woods, occupancy="~ scale(height)")).save(tmp_path / "fit.nc")
    fit, tall = pz.load(tmp_path / "fit.nc"), woods.assign(height=woods.height + 500)
    _, truth = fit.spec.replace(tall).simulate(fit.summary()["estimate"], seed=1, truth=True)
    assert truth["occupied_sites"] == len(tall)
    for answer in (
        lambda: fit.occupied_sites("tree"),
        lambda: fit.spec.replace(occupancy="~ tree"),
    ):
        with pytest.raises((pz.DataError, pz.ModelError), match="keep="):
            answer()


def test_a_count_series_keeps_its_covariates_centre():
    rng = np.random.default_rng(2)
    rain = np.r_[rng.normal(0, 1, 20), rng.normal(3, 1, 10)]
    count = 500 * np.exp(np.r_[0, np.cumsum(0.05 * rain + rng.normal(0, 0.03, 30))[:-1]])
    table = pd.DataFrame({"year": 1990 + np.arange(30), "count": count.round(), "rain": rain})
    fit = fitted(pz.PVA(table[:20], covariates="~ rain"))
    estimates, other = fit.summary()["estimate"], fit.spec.replace(table)
    slope = estimates.filter(like="rain").item()
    shift = slope * (rain[:29].mean() - rain[:19].mean())
    by_hand = estimates.to_dict() | {"growth_rate": estimates["growth_rate"] * np.exp(shift)}
    assert other.log_likelihood(estimates) == pytest.approx(other.log_likelihood(by_hand))


@pytest.fixture(scope="module")
def seasons():
    rng, there, parts = np.random.default_rng(4), np.ones(80, bool), []
    for year in range(2001, 2005):
        rows = pd.DataFrame({"site": range(80), "season": year, "frost": rng.uniform(0, 4, 80)})
        parts += [rows.assign(visit=j, y=1 * (there & (rng.random(80) < 0.7))) for j in (1, 2)]
        there = rng.random(80) < np.where(there, expit(3 - rows["frost"]), 0.4)
    return fitted(pz.DynamicOccupancy(pd.concat(parts), extinction="~ frost"))


def test_a_scenario_is_read_by_its_seasons(seasons):
    def draws(frost):
        return seasons.forecast(seasons=3, frost=frost).draws

    plan = pd.Series({2006: 9, 2004: 0, 2009: 5, 2005: 1})
    for labelled in (plan, plan.rename(str).to_dict(), plan.to_xarray(), pd.Series([0, 1, 9])):
        assert draws(labelled).equals(draws([0, 1, 9]))
    later = draws(plan.drop(2004))
    assert later[:, 0].equals(seasons.forecast(seasons=3).draws[:, 0])
    for wrong in (plan.drop(2005), plan.iloc[[0, 1, 3, 3]], pd.Series([0, 1, 9], list("abc"))):
        with pytest.raises(pz.ModelError, match="2004 to 2006"):
            draws(wrong)


@pytest.mark.parametrize("label", [lambda y: f"{y}/{y - 1999:02}", lambda y: pd.Timestamp(y, 6, 1)])
def test_a_scenario_may_spell_its_seasons_as_the_data_do(seasons, label):
    table = seasons.spec.data
    fit = fitted(seasons.spec.replace(table.assign(season=table["season"].map(label))))
    plans = {label(2006): 9, label(2004): 0, label(2005): 1}, [0, 1, 9]
    by_label, in_order = (fit.forecast(seasons=3, frost=plan).draws for plan in plans)
    assert by_label.equals(in_order)


def test_a_season_as_text(seasons):
    right = seasons.predict("occupancy", {"season": [2001]})
    pd.testing.assert_frame_equal(seasons.predict("occupancy", {"season": ["2001"]}), right)


# Monitoring


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(5)
    site, t = np.divmod(np.arange(60), 4)
    table = pd.DataFrame({"site": [f"P{s:02}" for s in site], "year": 2001 + t})
    table["observer"] = rng.choice(["01", "02", "03"], 60)
    table["count"] = rng.poisson(np.exp(1 + site / 6 + 0.4 * table["observer"].astype(int)))
    options = {"family": "poisson", "year_effect": None, "nugget": "level"}
    return fitted(
        pz.Monitoring(table, detection="~ (1 | observer)", **options), "laplace", draws=50
    )


def test_sites_and_observers_by_label(plots):
    rows = pd.DataFrame({"site": ["P01", "P14"], "year": 2002, "observer": ["03", "01"]})
    typed = pd.DataFrame({"site": ["p1", "P 14"], "year": "2002", "observer": [3, 1]})
    pd.testing.assert_frame_equal(plots.predict(typed), plots.predict(rows))


def test_each_place_of_a_region_counts_once(plots):
    places = pd.DataFrame({"site": ["P01", "P14"], "ha": [2.0, 3.0]})
    yearly = places.merge(pd.DataFrame({"year": [2001, 2002]}), how="cross")
    right = plots.index(places, area="ha", total=True)
    visits = yearly.iloc[[0, 0, 1, 2]].assign(count=1)
    for same in (yearly, visits):
        pd.testing.assert_frame_equal(plots.index(same, area="ha", total=True), right)
    pd.testing.assert_frame_equal(plots.index(places.iloc[[0, 0, 1]]), plots.index(places))
    for wrong, cause in (
        (yearly[:3], "not listed for 2002"),
        (yearly.rename(columns={"year": "when"}), "by when"),
        (places.iloc[[0, 1, 1]], "count twice"),
    ):
        with pytest.raises(pz.DataError, match=cause):
            plots.index(wrong, area="ha", total=True)
