import numpy as np
import pytest
import xarray as xr
from scipy import stats

import popzoo as pz

# Only the first class breeds, and strongly: a Ricker map in all but name.
BOOM = {"mu": 0.1, "xi": 0, "nu": 0.1, "kappa": 0, "alpha": 4, "beta": 0.01}


@pytest.fixture(scope="module")
def stands(shared):
    return pz.read(shared("data/trees/simulated_stands.csv"))


def test_mle_reaches_the_reference_maximum(stands, published):
    case = published["simulated_stands"]
    fit = pz.fit(pz.Usher(stands, density="ricker", rates="polynomial", recruits="binomial"), "mle")
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-4)
    for name, row in fit.summary().loc[list(case["estimate"])].iterrows():
        assert row.estimate == pytest.approx(case["estimate"][name], abs=1e-3 * row.sd)
    assert fit.equilibrium().summary().estimate["trees"] == pytest.approx(
        case["equilibrium_total"], abs=0.01
    )


@pytest.mark.slow
def test_nuts_passes_on_the_simulated_stands(stands):
    fits = {
        r: pz.fit(pz.Usher(stands, density="ricker", rates=r, variation=None), seed=1)
        for r in ("polynomial", "by_class")
    }
    assert all(fit.diagnose().ok for fit in fits.values())
    assert pz.compare(fits).index[0] == "polynomial"
    equilibrium = fits["polynomial"].equilibrium()
    total = equilibrium.summary().loc["trees"]
    assert total.lower < 735.2 < total.upper
    assert equilibrium.contains(
        equilibrium.draws.trees, equilibrium.draws.basal_area
    ).mean() == pytest.approx(0.95, abs=1e-3)


def test_paracou_has_two_equilibria(published):
    case = published["paracou_density_dependent"]
    table = pz.UsherRates.paracou("ricker").equilibria()
    assert table.trees.round(1).tolist() == [735.2, case["recomputed"]["second_root_total"]]
    assert table.stable.tolist() == table.valid.tolist() == [True, False]
    classes = table.loc[0, range(10, 65, 5)].to_numpy(float)
    np.testing.assert_allclose(classes, case["recomputed"]["equilibrium"], atol=1e-3)
    np.testing.assert_allclose(classes, case["published"]["equilibrium"], atol=0.1)


@pytest.mark.parametrize("density", ["ricker", "beverton_holt", "logit"])
def test_projection_settles_at_the_equilibrium_at_the_stated_rate(density):
    stay, up = (2.8, 0.5) if density == "logit" else (0.85, 0.1)
    params = {"mu": stay, "xi": 0.001, "nu": up, "kappa": 0.02, "alpha": 0.3, "beta": 0.1}
    rates = pz.UsherRates(params, bounds=[10, 20, 30], density=density, competition="basal_area")
    (root,) = rates.equilibria().itertuples()
    path = rates.forecast(600, start=[50, 20, 5], uncertainty="parameter").draws[0].values
    assert root.stable and path[-1] == pytest.approx(root.trees)
    gap = np.abs(path - root.trees)
    assert (gap[150:200].max() / gap[50:100].max()) ** 0.01 == pytest.approx(
        root.spectral_radius, abs=0.01
    )


def test_the_bifurcation_is_where_stability_is_lost():
    table = pz.UsherRates(BOOM, bounds=[10, 20], density="ricker").bifurcation(
        "alpha", [2, 6, 12, 15]
    )
    cycles = table.groupby("value").trees.agg(np.ptp) > 1e-3
    stable = [
        pz.UsherRates(BOOM | {"alpha": a}, bounds=[10, 20], density="ricker")
        .equilibria()
        .stable.any()
        for a in cycles.index
    ]
    assert stable == (~cycles).tolist() == [True, True, False, False]
    with pytest.raises(pz.ModelError, match="no stable equilibrium"):
        pz.UsherRates(BOOM | {"alpha": 15}, bounds=[10, 20], density="ricker").equilibrium()


def test_draws_without_an_equilibrium_are_counted(ricker):
    fit = type(ricker)(ricker.spec, ricker.idata, ricker._header, [])
    draws = xr.concat([ricker.point] * 10, "draw")
    draws["fecundity"][:3], draws["fecundity_effect"][:3] = 1e-6, 0
    draws["stay_effect"][:3] = draws["up_effect"][:3] = 0
    fit.draws = draws
    with pytest.warns(
        pz.FitWarning, match=r"3 of 10 draws have no stable equilibrium \(3 have none"
    ):
        equilibrium = fit.equilibrium()
    assert equilibrium.draws.trees.isna().tolist() == [True] * 3 + [False] * 7
    assert "3 of 10 draws" in repr(equilibrium)


def test_the_delta_covariance_agrees_with_draws(ricker):
    equilibrium = ricker.equilibrium()
    ours, (low, high) = (
        equilibrium.covariance,
        equilibrium.draws.trees.quantile(stats.norm.cdf([-1, 1])),
    )
    assert ours.iloc[:6, :6].sum(axis=None) == pytest.approx(ours.loc["trees", "trees"], rel=1e-4)
    # The delta method describes the middle of the draws, whose tails are longer than normal.
    assert ours.loc["trees", "trees"] ** 0.5 == pytest.approx(
        (high - low) / 2, rel=4 / np.sqrt(4000)
    )
    shift = equilibrium.draws.trees.median() - equilibrium.summary().estimate["trees"]
    assert abs(shift) < 0.25 * ours.loc["trees", "trees"] ** 0.5
    assert equilibrium.contains(*equilibrium.region(0.9).T.to_numpy()).all()
    assert not equilibrium.contains(*equilibrium.region(0.96).T.to_numpy()).any()
    total = equilibrium.summary().loc["trees"]
    assert total.lower < 300 < total.upper  # where the simulated forest balances


@pytest.mark.parametrize("rates", ["polynomial", "by_class"])
@pytest.mark.slow
def test_likelihood_ratios_agree_with_refitting(forest, rates):
    spec = pz.Usher(forest, density="ricker", rates=rates)
    full = pz.fit(spec, "mle")
    tests = full.density_tests()
    with pytest.warns(pz.FitWarning, match="vary more"):
        simple = {
            "all": pz.fit(spec.replace(density=None), "mle"),
            "kappa": pz.fit(spec.replace(dependent=["stay", "fecundity"]), "mle"),
        }
    for name, fit in simple.items():
        np.testing.assert_allclose(tests.loc[name], pz.likelihood_ratio(fit, full), rtol=1e-3)
    assert ("mu2" if rates == "polynomial" else "xi[20]") in tests.index


def test_fits_must_share_their_recruits(ricker, linear):
    assert pz.compare({"linear": linear, "ricker": ricker}, "bic").index[0] == "ricker"
    with pytest.raises(pz.ModelError, match="recruits"):
        pz.compare({"a": ricker, "b": pz.fit(ricker.spec.replace(recruits="binomial"), "mle")})


def test_density_belongs_to_a_stated_area(forest, ricker):
    per_hectare = pz.fit(ricker.spec.replace(area=1), "mle")
    assert per_hectare.log_likelihood == pytest.approx(ricker.log_likelihood)
    assert per_hectare.equilibria().trees[0] == pytest.approx(
        2 * ricker.equilibria().trees[0], rel=1e-4
    )
    doubled = forest.copy()
    doubled.loc[doubled["plot"] == 1, ["stay", "up", "die", "hectares"]] *= 2
    uneven = pz.Usher(doubled, density="ricker", area=0.5)
    np.testing.assert_allclose(uneven._record.counts.density, ricker.spec._record.counts.density)


def test_a_form_that_misses_the_data_says_so(forest):
    narrow = pz.transitions(pz.data.load("forest"), bounds=range(10, 65, 5))
    with pytest.warns(pz.FitWarning, match="quadratics miss class 60"):
        pz.fit(pz.Usher(narrow, density="ricker", rates="polynomial"), "mle")
    with pytest.warns(pz.FitWarning, match="faster than 1 / density"):
        pz.fit(pz.Usher(forest, density="beverton_holt", rates="polynomial"), "mle")
