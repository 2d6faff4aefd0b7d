"""A likelihood is written once, in PyMC, and everything else follows from it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import popzoo as pz
from popzoo.core.likelihoods import BUILT_IN, Likelihood
from popzoo.core.likelihoods.responses import Responses
from popzoo.models.spatial.terms.observation import Observations
from tests.core.schemes import FAMILIES, POSITIVE, Beta, Hurdle, Normal, QuasiPoisson, scheme

pytestmark = pytest.mark.filterwarnings("error::popzoo.FitWarning")
QUICK = ("zip", "gamma", "lognormal", "beta", "betabinomial", "gaussian")
OWN = {"theta1": 0.7, "theta2": 0.2, "dispersion": 1.5, "power": 1.4, "zero_share": 0.2, "cv": 0.6}


def values(**more):
    return {name: np.array(value) for name, value in (OWN | more).items()}


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in FAMILIES]
)
def test_the_maximum_is_glmmtmbs(name, reference):
    spec = pz.Monitoring(
        scheme(), year_effect="free", nugget="level", joining=False, **FAMILIES[name]
    )
    fit, expected = pz.fit(spec, "mle", seed=1, progress=False), reference("likelihoods")[name]
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    found = fit.summary()["estimate"][list(expected["estimates"])].to_dict()
    assert found == pytest.approx(expected["estimates"], abs=2e-4)


@pytest.mark.parametrize("name", ["poisson", "negbin", "binomial", "bernoulli", "tweedie"])
def test_what_is_restated_by_hand_is_what_the_distribution_gives(name):
    rng, likelihood, params = np.random.default_rng(1), BUILT_IN[name], values()
    eta, trials = rng.normal(0.5, 1.5, 40), np.full(40, 7.0 if name == "binomial" else 1)
    rows = Responses(1.0 * likelihood.draw(Responses(0 * eta, trials), eta, params, rng), trials)
    given = rows, eta, params
    for method in ("log_density", "derivatives"):
        by_hand, derived = (
            getattr(likelihood, method)(*given),
            getattr(Likelihood, method)(likelihood, *given),
        )
        np.testing.assert_allclose(by_hand, derived, rtol=1e-7, atol=1e-8)
    by_hand, derived = likelihood.score(*given), Likelihood.score(likelihood, *given)
    np.testing.assert_allclose(np.r_[by_hand[:2]], np.r_[derived[:2]], rtol=1e-7, atol=1e-8)
    for own in likelihood.priors:
        assert by_hand[2][own] == pytest.approx(float(derived[2][own]))
    np.testing.assert_allclose(
        likelihood.expected(eta, params), Likelihood.expected(likelihood, eta, params)
    )


@pytest.mark.parametrize("likelihood", [BUILT_IN["gamma"], Beta()], ids=repr)
def test_derivatives_through_a_season_are_those_of_the_density(likelihood):
    season = {"season_start": 100, "season_length": 90, "season_rise": 0.06}
    rng, params, step = np.random.default_rng(2), values(precision=5.0, **season), 1e-5
    eta, day = rng.normal(0, 1, 30), rng.integers(60, 240, 30)
    rows = Observations(rng.uniform(0.1, 0.9, 30), np.ones(30), likelihood, "huisman", day)

    def difference(up, down):
        return (np.array(rows.jet(*up)) - np.array(rows.jet(*down)))[:3] / (2 * step)

    jet, (_, by_eta, slopes) = rows.jet(eta, params), rows.score(eta, params)
    np.testing.assert_allclose(jet[0], rows.log_density(eta, params))
    np.testing.assert_allclose(jet[1], by_eta)
    np.testing.assert_allclose(
        jet[1:], difference((eta + step, params), (eta - step, params)), 1e-5, 1e-7
    )
    for name, found in rows.sensitivities(eta, params, ()).items():
        up, down = ((eta, params | {name: params[name] + h}) for h in (step, -step))
        np.testing.assert_allclose(found, difference(up, down), 1e-5, 1e-6)
        assert slopes[name] == pytest.approx(found[0].sum())
    assert set(slopes) == set(rows.parameters)


def test_draws_and_residuals_of_zero_inflated_counts():
    n, rng, likelihood = 5000, np.random.default_rng(3), BUILT_IN["zip"]
    eta, real = np.full(n, np.log(4)), rng.poisson(4, n) * (rng.random(n) > 0.2)
    rows = Responses(1.0 * real, np.ones(n))
    drawn = likelihood.draw(rows, eta, values(), rng)
    assert abs(drawn.mean() - 3.2) < 4 * real.std() / np.sqrt(n)
    assert abs(np.mean(drawn == 0) - (0.2 + 0.8 * np.exp(-4))) < 4 * np.sqrt(0.17 / n)
    less, same, _ = likelihood.tails(rows, eta, values(), rng)
    np.testing.assert_allclose(less + same, 0.2 + 0.8 * stats.poisson.cdf(real, 4))


def test_residuals_by_rank_are_uniform():
    rng = np.random.default_rng(4)
    eta = rng.normal(0, 1, 3000)
    rows = Responses(rng.gamma(0.6**-2, np.exp(eta) * 0.6**2), np.ones(3000))
    less, same, _ = BUILT_IN["gamma"].tails(rows, eta, values(), rng)
    assert stats.kstest(less + rng.random(3000) * same, "uniform").pvalue > 1e-3


def test_the_link_is_read_from_the_mean():
    links = {"log": QuasiPoisson(), "logit": Beta(), "identity": Normal(), "other": Hurdle()}
    assert [one.link for one in links.values()] == list(links)


@pytest.fixture(scope="module")
def fit():
    return pz.fit(pz.Monitoring(scheme(), family=QuasiPoisson()), seed=1, progress=False)


def test_a_fit_with_ones_own_likelihood_is_whole(fit, tmp_path):
    trend = fit.trend().loc["realised"]
    assert abs(trend["estimate"] - 100 * np.expm1(-0.1)) < 3 * trend["sd"]
    assert len(fit.forecast(3).summary()) == 3
    assert len(fit.spec.simulate(fit.summary()["estimate"], seed=1)) == 300
    fit.report(tmp_path / "a.html")
    assert "family=QuasiPoisson()," in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_it_is_loaded_with_its_likelihood(fit, tmp_path):
    fit.save(path := tmp_path / "a.nc")
    pd.testing.assert_frame_equal(pz.load(path, family=QuasiPoisson()).index(), fit.index())
    pd.testing.assert_frame_equal(pz.load(path, spec=fit.spec).summary(), fit.summary())
    for given in ({}, {"family": Beta()}):
        with pytest.raises(pz.ModelError, match=r"fitted with family=QuasiPoisson\(\)"):
            pz.load(path, **given)


def test_the_index_is_of_the_mean_and_not_of_the_predictor():
    table = scheme()
    index = pz.fit(pz.Monitoring(table, family="zip"), seed=1, progress=False).index()["estimate"]
    # Without its 30% of extra zeros the index would be 40% too high.
    error = table["count"].std() / np.sqrt(len(table))
    assert abs(index.mean() - table["count"].mean()) < 2 * error < 0.2 * index.mean()


def test_what_cannot_be_right_is_refused():
    class Forgetful(pz.Likelihood):
        def dist(self, eta, params):
            return pm.Poisson.dist(0.8 * pt.exp(eta))

    class Clashing(pz.Likelihood):
        priors = {"rho": POSITIVE}

        def dist(self, eta, params):
            return pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=params["rho"])

    for family, words in [
        (Forgetful(), r"not exp\(eta\)"),
        (Clashing(), "called rho"),
        (Beta, r"Beta\(\)"),
    ]:
        with pytest.raises(pz.ModelError, match=words):
            pz.Monitoring(scheme(), family=family)
    with pytest.raises(pz.DataError, match=r"count is 0.*impossible under family='gamma'.*tweedie"):
        pz.Monitoring(scheme(), family="gamma")
    signed = pz.fit(pz.Monitoring(scheme(), **FAMILIES["gaussian"]), "map", progress=False)
    with pytest.raises(pz.ModelError, match="no change in percent"):
        signed.trend()


@pytest.mark.slow
def test_nuts_agrees_with_laplace():
    spec = pz.Monitoring(scheme(), response="mass", family="gamma", year_effect=None)
    nuts, laplace = (pz.fit(spec, m, seed=1, progress=False).summary() for m in ("nuts", "laplace"))
    rows = ["mean_trend", "cv"]
    errors = nuts["sd"] * np.sqrt(1 / nuts["ess_bulk"] + 1 / 1000)
    assert ((nuts["estimate"] - laplace["estimate"]).abs() < 4 * errors)[rows].all()
