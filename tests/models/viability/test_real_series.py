"""Default priors and settings, on real counts."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import popzoo as pz
from popzoo.inference.graphs import functions as graphs
from popzoo.inference.running import sampler_of


@pytest.fixture(scope="module")
def wolves():
    return pz.fit(pz.PVA(pz.data.load("wolves")), seed=1)


@pytest.mark.parametrize(
    ("file", "column"),
    [
        (None, "count"),
        ("grizzly", "count"),
        pytest.param("graywhales", "count", marks=pytest.mark.slow),
        pytest.param("isle_royale", "wolves", marks=pytest.mark.slow),
        pytest.param("isle_royale", "moose", marks=pytest.mark.slow),
    ],
)
def test_nuts_passes_and_laplace_agrees(file, column, shared, wolves):
    before = graphs.made["compiled"]
    spec = pz.PVA(shared(f"data/counts/{file}.csv"), count=column) if file else wolves.spec
    nuts, laplace = pz.fit(spec, seed=1) if file else wolves, pz.fit(spec, "laplace", seed=1)
    assert graphs.made["compiled"] == before
    assert nuts.method == "nuts"
    assert nuts.diagnose().ok
    assert laplace.diagnose().ok
    assert nuts.summary()["ess_bulk"].min() > 1000
    exact, quick = (fit.summary().loc["growth_rate"] for fit in (nuts, laplace))
    assert abs(quick["estimate"] - exact["estimate"]) < exact["sd"] / 4
    assert quick["sd"] == pytest.approx(exact["sd"], rel=0.15)


@pytest.mark.filterwarnings("ignore:The data hardly inform")
@pytest.mark.parametrize(
    ("file", "options"),
    [
        pytest.param(
            "isle_royale", {"count": "moose", "growth": "gompertz"}, marks=pytest.mark.slow
        ),
        ("lynx", {"harvest": "harvest", "observation": "lognormal", "index_factor": 6}),
    ],
)
def test_harder_models_sample_cleanly(file, options, shared):
    assert pz.fit(pz.PVA(shared(f"data/counts/{file}.csv"), **options), seed=1).diagnose().ok


@pytest.mark.slow
def test_the_wolves_do_not_tell_their_carrying_capacity():
    spec = pz.PVA(pz.data.load("wolves"), harvest="harvest", growth="theta_logistic")
    with pytest.warns(pz.FitWarning, match="hardly inform .*carrying_capacity"):
        fit = pz.fit(spec, seed=1)
    assert fit.diagnose().ok
    table = fit.sensitivity()
    assert table.loc["carrying_capacity", "prior"] > 0.05
    assert table.loc["initial_abundance", "diagnosis"] == "informed by the data"


@pytest.mark.slow
def test_family_groups_taken_for_individuals_are_caught(shared):
    spec = pz.PVA(shared("data/counts/lynx.csv"), harvest="harvest", observation="lognormal")
    with pytest.warns(pz.FitWarning) as caught:
        fit = pz.fit(spec, "map")
    assert any("index_factor=" in str(warning.message) for warning in caught)
    assert not fit.diagnose().ok


def test_a_seed_fixes_every_draw(wolves):
    again = pz.fit(wolves.spec, seed=1)
    for group in ("posterior", "posterior_predictive", "log_likelihood"):
        xr.testing.assert_identical(again.idata[group], wolves.idata[group])
    xr.testing.assert_identical(again.forecast(seed=3).draws, wolves.forecast(seed=3).draws)
    assert not again.forecast(seed=4).draws.equals(wolves.forecast(seed=3).draws)
    for ask in (
        lambda seed: pz.prior_check(wolves.spec, 100, seed=seed).summary(),
        lambda seed: wolves.posterior_check(seed=seed).summary(),
        lambda seed: wolves.spec.simulate(wolves.summary()["estimate"], seed=seed),
        lambda seed: pz.fit(wolves.spec, "laplace", seed=seed).summary(),
    ):
        first = ask(5)
        pd.testing.assert_frame_equal(ask(5), first, check_exact=True)
        assert not ask(6).equals(first)


def test_draws_do_not_depend_on_the_number_of_threads(wolves):
    from popzoo.inference.methods import nuts

    model = sampler_of(wolves.spec)[0]
    one, two = (nuts.sample(model, nuts.Settings(draws=50, tune=50, cores=n), 1)[0] for n in (1, 2))
    xr.testing.assert_identical(one, two)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_arviz_needs_no_glue(wolves, tmp_path):
    wolves.save(tmp_path / "wolves.nc")
    for idata in (wolves.idata, pz.load(tmp_path / "wolves.nc").idata):
        mean = az.summary(idata, var_names=["growth_rate"], round_to="none")["mean"].item()
        assert mean == pytest.approx(wolves.summary().loc["growth_rate", "estimate"])
        assert az.loo(idata, pointwise=True).pareto_k.max() < 0.7
    theirs, ours = az.loo(wolves.idata, pointwise=True), pz.compare({"wolves": wolves}).iloc[0]
    assert [ours["elpd_loo"], ours["pareto_k"]] == pytest.approx(
        [theirs.elpd, theirs.pareto_k.max().item()], abs=1e-8
    )
    for plot in (az.plot_energy, az.plot_ppc_dist):
        assert plot(wolves.idata).viz["figure"].item().axes


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.slow
def test_pymc_needs_no_glue(wolves):
    model = wolves.spec.build()
    plain = pm.sample(model=model, random_seed=1, progressbar=False, chains=2, draws=2000)
    ours, theirs = (i["posterior"]["growth_rate"].values for i in (wolves.idata, plain))
    assert abs(ours.mean() - theirs.mean()) < 4 * np.hypot(az.mcse(ours), az.mcse(theirs))

    quick = {"model": model, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    prior = pm.sample_prior_predictive(
        200, var_names=["abundance", "growth_rate", "sigma_process"], **quick
    )["prior"]
    shocks = (np.log(prior["abundance"]).diff("year") - np.log(prior["growth_rate"])) / prior[
        "sigma_process"
    ]
    assert float(shocks.std()) == pytest.approx(1, abs=4 / np.sqrt(2 * shocks.size))
    some = wolves.idata.isel(draw=slice(0, 50))
    counts = pm.sample_posterior_predictive(some, progressbar=False, **quick)[
        "posterior_predictive"
    ]["count"]
    assert 700 < counts.sel(counted_year=2022).mean() < 1100


@pytest.mark.parametrize(
    ("years", "growth", "sigma", "first"),
    [(15, 1.8, 0.1, 3), (40, 1.0, 1.2, 5000)],
    ids=["invasion", "outbreaks"],
)
def test_extreme_series_sample_cleanly(years, growth, sigma, first):
    blank = pz.PVA(pd.DataFrame({"year": range(1990, 1990 + years), "count": first}))
    truth = {"growth_rate": growth, "sigma_process": sigma, "cv_observation": 0.2}
    assert pz.fit(blank.replace(blank.simulate(truth, seed=1)), seed=1).diagnose().ok


def test_an_abundance_that_a_few_draws_decide_is_given_by_its_median():
    counts = [0, 0, 120, 0, 3, 0, 0, 450, 2, 0, 0, 0, 80, 0, 1]
    spec = pz.PVA(pd.DataFrame({"year": 2000 + np.arange(15), "count": counts}))
    with pytest.warns(pz.FitWarning) as caught:
        table = pz.fit(spec, "laplace", seed=1).abundance(level=0.001)
    assert any("estimate is the median" in str(one.message) for one in caught)
    assert table["estimate"].between(table["lower"], table["upper"]).all()
    assert table["estimate"].max() < max(counts)
