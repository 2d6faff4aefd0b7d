import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import popzoo as pz
from popzoo.inference.objective import Objective
from popzoo.models.usher.rates import are_probabilities

FORMS = [
    {"density": "ricker"},
    {"density": "ricker", "dependent": ["stay"], "recruits": "binomial"},
    {"density": "beverton_holt", "dependent": ["up", "fecundity"], "fecundity": "by_class"},
    {"density": "beverton_holt", "rates": "polynomial", "competition": "basal_area"},
    {"density": "logit", "dependent": ["up"]},
    {"density": "logit", "rates": "polynomial"},
]
# Only the first class breeds, and strongly: a Ricker map in all but name.
BOOM = {"mu": 0.1, "xi": 0, "nu": 0.1, "kappa": 0, "alpha": 4, "beta": 0.01}


@pytest.fixture(scope="module")
def stands(shared):
    return pz.read(shared("data/trees/simulated_stands.csv"))


def by_hand(table, options, p):
    """The published likelihood, row by row, from the published parameters."""
    i, total = np.arange(1, 7), 0.0
    stems = table.groupby("class").basal_area.sum() / table.groupby("class").start.sum()
    mu, nu = (
        sum(p[f"{n}{k}"] * i**k for k in range(3)) if "mu0" in p else np.resize(p[n], 6)
        for n in ("mu", "nu")
    )
    xi, kappa, beta = (np.resize(p.get(name, 0), 6) for name in ("xi", "kappa", "beta"))
    for _, rows in table.groupby(["plot", "year"]):
        n = rows.start.to_numpy()
        d = n @ stems if "competition" in options else n.sum()
        f = [
            1 / (1 + b * d) if options["density"] == "beverton_holt" else np.exp(-b * d)
            for b in (xi, kappa, beta)
        ]
        stay, up = mu * f[0], nu * f[1] * (i < 6)
        if options["density"] == "logit":
            odds = np.exp(mu) * f[0], np.exp(nu) * f[1] * (i < 6)
            stay, up = (o / (1 + sum(odds)) for o in odds)
        total += (
            rows.stay @ np.log(stay)
            + rows.up[:5] @ np.log(up[:5])
            + rows.die @ np.log(1 - stay - up)
        )
        mean, recruits = (p["alpha"] * f[2]) @ n, rows.recruits.sum()
        share = mean / (mean + n.sum())
        binomial = recruits * np.log(share) + n.sum() * np.log(1 - share)
        total += binomial if "recruits" in options else stats.poisson.logpmf(recruits, mean)
    return total


@pytest.mark.parametrize("options", FORMS)
def test_every_form_is_the_published_likelihood(forest, options):
    spec, rng = pz.Usher(forest, **options), np.random.default_rng(1)
    objective = Objective(spec, priors=False)
    theta = objective.start + rng.normal(0, 0.2, objective.size)
    draws = objective.parameters(theta[None])
    params = {name: draws[name].values[0] for name in spec.parameters}
    assert objective.value(theta) == pytest.approx(by_hand(forest, options, params))
    assert sum(float(v.sum()) for v in spec.pointwise(draws).values()) == pytest.approx(
        objective.value(theta)
    )
    assert spec.simulate(params, seed=1)[["stay", "up", "die"]].sum(axis=1).equals(forest.start)

    wild = objective.model_variables(objective.start + rng.normal(0, 3, (300, objective.size)))
    rates = spec._rates(wild).each(lambda a: a[:, None])
    assert are_probabilities(*rates.at(spec._counts.density)).all()


def test_mle_reaches_the_reference_maximum(stands, published):
    case = published["simulated_stands"]
    fit = pz.fit(pz.Usher(stands, density="ricker", rates="polynomial", recruits="binomial"), "mle")
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-4)
    for name, row in fit.summary().loc[list(case["estimate"])].iterrows():
        assert row.estimate == pytest.approx(case["estimate"][name], abs=1e-3 * row.sd)
    assert fit.equilibrium().summary().estimate["trees"] == pytest.approx(
        case["equilibrium_total"], abs=0.01
    )


def test_nuts_passes_on_the_simulated_stands(stands):
    fits = {
        r: pz.fit(pz.Usher(stands, density="ricker", rates=r), seed=1)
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
    fit = type(ricker)(ricker.spec, ricker.idata, ricker._record, [])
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
    with pytest.warns(pz.FitWarning, match="of 4,000 draws have no stable"):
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
    np.testing.assert_allclose(uneven._counts.density, ricker.spec._counts.density)


def test_simulate_is_seeded_and_refuses_impossible_rates(ricker):
    params = BOOM | {"mu": 0.8, "alpha": 1}
    pd.testing.assert_frame_equal(
        ricker.spec.simulate(params, seed=1), ricker.spec.simulate(params, seed=1)
    )
    with pytest.raises(pz.ModelError, match="above 1 at the density"):
        ricker.spec.simulate(params | {"xi": -0.01})
    with pytest.raises(pz.ModelError, match="lack mu"):
        ricker.spec.simulate({"stay": 0.9})


def test_a_form_that_misses_the_data_says_so(forest):
    narrow = pz.transitions(pz.data.load("forest"), bounds=range(10, 65, 5))
    with pytest.warns(pz.FitWarning, match="quadratics miss class 60"):
        pz.fit(pz.Usher(narrow, density="ricker", rates="polynomial"), "mle")
    with pytest.warns(pz.FitWarning, match="faster than 1 / density"):
        pz.fit(pz.Usher(forest, density="beverton_holt", rates="polynomial"), "mle")
