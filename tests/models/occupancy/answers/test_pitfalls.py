"""Where users of other occupancy software get hurt."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import popzoo as pz
from popzoo.inference.graphs import functions as graphs

FORMULAS = {"occupancy": "~ scale(elev)", "detection": "~ scale(wind)"}
Y = ["y1", "y2", "y3", "y4"]


def mle(data, model=None, **options):
    return pz.fit((model or pz.Occupancy)(data, **options), "mle", seed=1)


def checks(fit):
    return [finding.check for finding in fit.diagnose()]


def test_one_row_is_predicted_with_the_training_design_after_saving(survey, tmp_path):
    fit = mle(survey, occupancy="~ poly(elev, 2) + habitat", detection="~ scale(wind)")
    fit.save(tmp_path / "fit.nc")
    loaded = pz.load(tmp_path / "fit.nc")
    row = loaded.predict("occupancy", survey.iloc[[7]])
    np.testing.assert_allclose(row, fit.predict("occupancy").iloc[[7]], rtol=1e-6)
    pd.testing.assert_frame_equal(loaded.occupied_sites(), fit.occupied_sites())
    assert loaded.goodness_of_fit(20).p_value == fit.goodness_of_fit(20).p_value
    with pytest.raises(pz.DataError, match="'dune'"):
        loaded.predict("occupancy", {"elev": 500, "habitat": "dune"})


def test_a_gap_in_an_unused_column_has_no_effect(survey):
    fit = mle(survey.assign(habitat=None, wind2=np.nan), occupancy="~ elev")
    assert fit.log_likelihood == mle(survey, occupancy="~ elev").log_likelihood
    assert checks(fit) == []


def test_metres_and_years_give_the_same_maximum_and_the_same_prior(survey):
    table = survey.assign(year=2010 + np.arange(150) % 9)
    raw = mle(table, occupancy="~ elev + year + I(year**2)")
    scaled = mle(table, occupancy="~ scale(elev) + poly(year, 2)")
    assert raw.log_likelihood == pytest.approx(scaled.log_likelihood, abs=1e-6)
    assert checks(raw) == []
    np.testing.assert_allclose(raw.predict("occupancy"), scaled.predict("occupancy"), atol=1e-4)

    formulas = ("~ elev + year", "~ scale(elev) + scale(year)")
    modes = [pz.fit(pz.Occupancy(table, occupancy=f), "map").predict("occupancy") for f in formulas]
    np.testing.assert_allclose(*modes, atol=1e-3)


def test_collinear_terms_and_a_level_without_data_are_named(survey):
    with pytest.raises(pz.ModelError, match="km is collinear with elev"):
        pz.Occupancy(survey.assign(km=survey.elev / 1000), occupancy="~ elev + km")
    table = survey.copy()
    table.loc[table.habitat == "fen", Y] = np.nan
    with pytest.raises(pz.DataError, match="habitat has the level 'fen'.*no data"):
        pz.Occupancy(table, occupancy="~ habitat")


def test_a_site_never_visited_is_predicted_but_has_no_weight(survey):
    extra = pd.concat([survey, pd.DataFrame({"site": ["new"], "elev": [1500.0]})])
    fits = {"with": mle(extra, **FORMULAS), "without": mle(survey, **FORMULAS)}
    assert pz.compare(fits, "aicc")["delta"].max() < 1e-8
    predicted = fits["without"].predict("occupancy", {"elev": 1500.0}).to_numpy()[0]
    np.testing.assert_allclose(fits["with"].predict("occupancy").loc["new"], predicted, rtol=1e-4)
    given = fits["with"].occurrence().drop(columns="detected").loc["new"]
    np.testing.assert_allclose(given, predicted, rtol=1e-4)


def test_time_passes_in_a_season_without_visits(seasons):
    gap = seasons.season == 2017
    absent = mle(seasons[~gap], pz.DynamicOccupancy, detection="~ C(season)")
    empty = mle(seasons.assign(y=seasons.y.mask(gap)), pz.DynamicOccupancy, detection="~ C(season)")
    assert absent.log_likelihood == pytest.approx(empty.log_likelihood, abs=1e-9)
    smoothed = absent.smoothed().loc[2017]
    assert np.isnan(smoothed.naive)
    assert 0 < smoothed.lower < smoothed.estimate < smoothed.upper < 1
    assert np.isnan(absent.goodness_of_fit(10).seasons.c_hat).tolist() == [0, 0, 1, 0, 0]


def test_visits_and_sites_without_a_covariate_are_dropped_and_counted(survey):
    table, blanked = survey.copy(), survey.copy()
    table.loc[:2, "wind2"], table.loc[[5, 6], "elev"] = np.nan, np.nan
    fit = mle(table, **FORMULAS)
    assert "3 visits were dropped, without wind (first: site s0, visit 2)" in repr(fit.spec)
    assert "2 sites were dropped, without elev" in repr(fit.spec)
    blanked = blanked.assign(y2=blanked.y2.where(blanked.index > 2)).drop([5, 6])
    assert fit.log_likelihood == pytest.approx(mle(blanked, **FORMULAS).log_likelihood, abs=1e-8)
    assert fit.predict("occupancy").loc["s5"].isna().all()
    with pytest.raises(pz.ModelError, match="different data"):
        pz.compare({"all": mle(survey), "fewer": fit})


def test_a_probability_of_one_gets_a_profile_interval():
    table = pd.DataFrame(np.eye(4)[np.arange(40) % 4] * (np.arange(40) < 22)[:, None], columns=Y)
    with pytest.warns(pz.FitWarning, match="boundary"):
        fit = mle(table)

    def drop(psi):
        def loss(p):
            return -22 * np.log(psi * p * (1 - p) ** 3) - 18 * np.log(psi * (1 - p) ** 4 + 1 - psi)

        best = optimize.minimize_scalar(loss, bounds=(0.01, 0.9), method="bounded")
        return fit.log_likelihood + best.fun - 1.920729

    row = fit.predict("occupancy").iloc[0]
    assert [row.lower, row.upper] == pytest.approx([optimize.brentq(drop, 0.3, 0.999), 1], abs=1e-3)
    assert np.isnan(row.sd)
    assert expit(fit.summary().lower.iloc[0]) == pytest.approx(row.lower, abs=1e-3)
    sites = fit.occupied_sites().iloc[0]
    assert 22 <= sites.lower < 35
    assert sites.upper == pytest.approx(40, abs=0.01)


def test_separation_by_a_level_gets_a_profile_interval(survey):
    table = survey.copy()
    table.loc[table.habitat == "wood", Y] = 0
    with pytest.warns(pz.FitWarning, match=r"habitat\[T.wood\].*boundary"):
        fit = mle(table, occupancy="~ habitat")
    row = fit.summary().loc["occupancy[habitat[T.wood]]"]
    assert np.isnan(row.sd)
    assert row.lower == -np.inf
    assert -6 < row.upper < 0
    wood, bog = fit.predict("occupancy", {"habitat": ["wood", "bog"]}).itertuples()
    # No detection at n sites bounds occupancy near 1.92 / (n P(at least one detection)).
    chance = pz.detection_chance(fit.predict("detection").estimate.iloc[0], 4)
    assert wood.upper == pytest.approx(1.92 / (table.habitat == "wood").sum() / chance, rel=0.05)
    assert 0 < bog.sd < 0.2


def test_separation_by_a_number_is_a_boundary(survey):
    table = survey.copy()
    table.loc[table.elev > 1000, Y] = 0
    table.loc[table.elev <= 1000, "y1"] = 1
    with pytest.warns(pz.FitWarning):
        fit = mle(table, occupancy="~ elev")
    assert "boundary" in checks(fit)
    row = fit.summary().loc["occupancy[elev]"]
    assert np.isnan(row.sd)
    assert row.lower == -np.inf
    assert row.upper < 0


def test_a_separated_maximum_does_not_hide_ordinary_values_that_fit():
    hits = [0] * 8 + [0, 1, 0, 2, 0, 1, 1, 0, 1, 2, 0, 1]
    table = pd.DataFrame(np.arange(3) < np.array(hits)[:, None], columns=Y[:3]).assign(x=range(20))
    with pytest.warns(pz.FitWarning) as caught:
        fit = mle(table, occupancy="~ x")
    assert any("boundary" in str(warning.message) for warning in caught)

    a, b, p = np.meshgrid(
        np.linspace(-8, 25, 90), np.geomspace(0.05, 30, 60), np.linspace(0.1, 0.6, 26)
    )
    psi = expit(a[..., None] + b[..., None] * (np.arange(20) - 10))
    p, hits = p[..., None], np.array(hits)
    with np.errstate(divide="ignore"):
        grid = np.log(psi * p**hits * (1 - p) ** (3 - hits) + (1 - psi) * (hits == 0)).sum(-1)
    fitting = psi.mean(axis=-1)[grid > fit.log_likelihood - 1.92]
    row = fit.occupancy().iloc[0]
    assert [row.lower, row.upper] == pytest.approx([fitting.min(), fitting.max()], abs=0.02)


def test_counts_given_to_a_detection_model(ponds):
    with pytest.raises(pz.DataError, match=r"y3 is 4.*clip\(upper=1\).*NMixture"):
        pz.Occupancy(ponds.assign(y3=4 * ponds.y3))


def test_the_bound_on_abundance_is_raised_or_reported():
    blank = pd.DataFrame(0, index=range(120), columns=Y)
    table = pz.NMixture(blank).simulate({"abundance": np.log(40), "detection": -1.5}, seed=1)
    most = int(table.to_numpy().max())
    chosen, generous = mle(table, pz.NMixture), mle(table, pz.NMixture, max_n=800)
    assert chosen.spec.max_n > 2 * most + 25
    assert chosen.log_likelihood == pytest.approx(generous.log_likelihood, abs=1e-4)
    assert chosen.diagnose().ok
    with pytest.warns(pz.FitWarning, match="depends on max_n"):
        assert not mle(table, pz.NMixture, max_n=most + 5).diagnose().ok
    with pytest.raises(pz.ModelError, match="at least"):
        pz.NMixture(table, max_n=most - 1)
    with pytest.raises(pz.ModelError, match="20,000"):
        pz.NMixture(table, max_n=10**9)


@pytest.mark.parametrize("model", [pz.NMixture, pz.RoyleNichols])
@pytest.mark.parametrize("found", [1, 3, 6])
def test_a_few_single_sightings_do_not_identify_abundance(model, found):
    counts = np.zeros((400, 3), int)
    counts[np.arange(found), np.arange(found) % 3] = 1
    with warnings.catch_warnings(action="ignore"):
        fit = mle(pd.DataFrame(counts, columns=Y[:3]), model)
    assert "max_n" in [finding.check for finding in fit.diagnose() if finding.failure]


def test_counts_that_do_not_identify_abundance():
    # Counts that do not covary between visits put the maximum at infinity (Dennis et al. 2015).
    table = pd.DataFrame([[0, 3], [3, 0], [1, 2], [2, 1], [1, 1], [4, 1]] * 4, columns=Y[:2])
    with pytest.warns(pz.FitWarning) as caught:
        fit = mle(table, pz.NMixture)
    assert any("Abundance is not identified" in str(w.message) for w in caught)
    assert not fit.diagnose().ok


@pytest.mark.parametrize("model", ["Occupancy", "RoyleNichols", "NMixture"])
@pytest.mark.parametrize("columns", [{"y1": 0, "y2": 0}, {"y1": [0, 1] * 10}])
def test_data_that_cannot_tell_absence_from_a_miss(model, columns):
    with pytest.warns(pz.FitWarning):
        fit = mle(pd.DataFrame(columns, index=range(20)), getattr(pz, model))
    assert "identifiability" in checks(fit)


def test_new_formulas_and_bootstrap_samples_compile_nothing(survey, ponds):
    mle(ponds).summary()
    before = graphs.made.total()
    fit = mle(survey, occupancy="~ habitat + elev", detection="~ C(visit)")
    fit.summary()
    fit.goodness_of_fit(20)
    assert graphs.made.total() == before
