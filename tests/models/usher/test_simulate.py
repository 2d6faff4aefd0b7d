import numpy as np
import pandas as pd
import pytest

import popzoo as pz

BOOM = {"mu": 0.1, "xi": 0, "nu": 0.1, "kappa": 0, "alpha": 4, "beta": 0.01}


def test_simulate_is_seeded_and_refuses_impossible_rates(ricker):
    params = BOOM | {"mu": 0.8, "alpha": 1}
    pd.testing.assert_frame_equal(
        ricker.spec.simulate(params, seed=1), ricker.spec.simulate(params, seed=1)
    )
    with pytest.raises(pz.ModelError, match="above 1 at the density"):
        ricker.spec.simulate(params | {"xi": -0.01})
    with pytest.raises(pz.ModelError, match="lack mu"):
        ricker.spec.simulate({"stay": 0.9})


def test_the_truth_is_the_published_curve(ricker, forest):
    table, truth = ricker.spec.simulate(BOOM | {"mu": 0.8}, seed=1, truth=True)
    trees = forest.groupby(["plot", "year"]).start.sum().to_numpy()
    mean = 4 * np.exp(-0.01 * trees) * trees
    np.testing.assert_allclose(truth["expected_recruits"], mean)
    np.testing.assert_allclose(truth["probabilities"][0, 0], [0.8, 0.1, 0.1])
    assert table.recruits.sum() == pytest.approx(mean.sum(), abs=4 * np.sqrt(mean.sum()))


def test_an_edited_estimate_is_simulated(ricker):
    estimates = ricker.summary()["estimate"].copy()
    estimates["alpha"] *= 2
    truth = ricker.spec.simulate(estimates, truth=True)[1]
    assert float(truth["fecundity"]) == pytest.approx(2 * estimates["fecundity"])


@pytest.mark.parametrize("density", ["ricker", "beverton_holt", "logit"])
def test_a_posteriors_means_keep_its_rates(forest, density):
    spec = pz.Usher(forest.query("plot < 4"), density=density, variation=None)
    means = pz.fit(spec, "laplace", draws=200, seed=1).draws.mean("draw")
    params = {name: means[name].values for name in spec.parameters}
    truth = spec.simulate(params, truth=True)[1]
    for rate in ["fecundity"] if density == "logit" else ["stay", "up", "fecundity"]:
        np.testing.assert_allclose(truth[rate], params[rate])
    assert np.isfinite(spec.log_likelihood(params))


def test_a_table_of_rates_serves_as_parameters():
    rates = pz.data.load("paracou")
    spec = pz.Usher(rates)
    np.testing.assert_allclose(spec.simulate(rates, truth=True)[1]["stay"], rates.stay)
    assert spec.log_likelihood(rates) == pytest.approx(pz.fit(spec, "mle").log_likelihood)


@pytest.mark.parametrize(
    ("level", "rate"), [("alpha", "fecundity"), ("mu0", "stay"), ("nu0", "up")]
)
def test_an_edited_level_among_a_posteriors_means_is_refused(ricker, level, rate):
    means = ricker.draws.mean("draw")
    params = {name: means[name].values for name in ricker.spec.parameters}
    ricker.spec.simulate(params)
    with pytest.raises(pz.ModelError, match=f"change {rate} instead"):
        ricker.spec.simulate(params | {level: 0.8 * params[level]})
