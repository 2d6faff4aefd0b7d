"""Each check fires on a model that deserves it."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats

import popzoo as pz
from popzoo.inference.checks import diagnostics
from popzoo.inference.methods import importance
from popzoo.inference.summary import convergence
from popzoo.inference.traits import Traits


class Uncompiled(Traits):
    def sampler_settings(self):
        return {"compiled": False}


def spec_of(define, latent=()):
    class Custom(pz.Specification):
        def build(self):
            with pm.Model() as model:
                define()
            return model

        _traits = Uncompiled()

    Custom.latent = latent
    return Custom()


def checks(fit):
    return {finding.check: finding for finding in fit.diagnose()}


def test_a_funnel_fails_and_warns():
    def funnel():
        pm.Normal("x", 0, pt.exp(pm.Normal("log_sd", 0, 3)), shape=5)

    with pytest.warns(pz.FitWarning) as caught:
        fit = pz.fit(spec_of(funnel), seed=1, draws=100, tune=100, chains=2, target_accept=0.6)
    assert not fit.diagnose().ok
    assert {"divergences", "ess"} <= set(checks(fit))
    assert {str(w.message) for w in caught} == {str(f) for f in fit.diagnose()}
    assert all(finding.remedy for finding in fit.diagnose())
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        theirs = az.diagnose(fit.idata, show_diagnostics=False, return_diagnostics=True)[1]
    assert {"divergent", "treedepth", "bfmi"} <= set(theirs)
    assert theirs["divergent"]["n_divergent"] == fit.diagnose().measures["divergences"]


def sampler_findings(values, energy):
    table = convergence(xr.Dataset({"x": ("draw", values.ravel())}), len(values))
    quiet = (("chain", "draw"), np.zeros(values.shape, bool))
    statistics = xr.Dataset(
        {"energy": (("chain", "draw"), energy), "diverging": quiet, "maxdepth_reached": quiet}
    )
    return {finding.check for finding in diagnostics.check_sampler(table, statistics, 0.8)[0]}


def test_r_hat_and_energy():
    noise = np.random.default_rng(0).standard_normal((4, 1000))
    assert sampler_findings(noise, noise) == set()
    assert "r_hat" in sampler_findings(noise + np.array([[0], [0], [0], [1]]), noise)
    assert sampler_findings(noise, noise.cumsum(axis=1)) == {"energy"}


def test_a_boundary_gets_the_exact_profile_interval():
    def no_successes():
        pm.Binomial("y", 20, pm.Beta("p", 1, 1), observed=0)
        pm.Normal("z", pm.Normal("mu", 0, 1), 1, observed=[1.0, 2.0, 3.0, 2.0])

    with pytest.warns(pz.FitWarning, match="p .* boundary"):
        fit = pz.fit(spec_of(no_successes), "mle")
    summary = fit.summary()
    assert fit.diagnose().ok
    assert np.isnan(summary.loc["p", "sd"])
    upper = 1 - np.exp(-stats.chi2.ppf(0.95, 1) / 40)
    np.testing.assert_allclose(summary.loc["p", ["lower", "upper"]], [0, upper], atol=1e-4)
    np.testing.assert_allclose(summary.loc["mu", ["estimate", "sd"]], [2, 0.5], rtol=1e-4)


def test_profile_of_a_skewed_likelihood_and_c_hat():
    fit = pz.fit(spec_of(lambda: pm.Poisson("y", pm.Exponential("rate", 1), observed=3)), "mle")

    def excess(rate):
        return (
            stats.poisson.logpmf(3, rate) - stats.poisson.logpmf(3, 3) + stats.chi2.ppf(0.95, 1) / 2
        )

    expected = [optimize.brentq(excess, 0.01, 3), optimize.brentq(excess, 3, 20)]
    np.testing.assert_allclose(
        fit.summary(interval="profile").loc["rate", ["lower", "upper"]], expected, rtol=1e-3
    )
    assert fit.summary().loc["rate", "lower"] == pytest.approx(
        3 * np.exp(-1.959964 / np.sqrt(3)), rel=1e-3
    )
    assert fit.summary(c_hat=4)["sd"].item() == pytest.approx(2 * np.sqrt(3), rel=1e-3)
    assert fit.summary(c_hat=0.5)["sd"].item() == pytest.approx(np.sqrt(3), rel=1e-3)


def test_map_is_the_mode_on_the_unconstrained_scale():
    fit = pz.fit(spec_of(lambda: pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=3)), "map")
    assert fit.summary()["estimate"].item() == pytest.approx(
        5 / 2, rel=1e-4
    )  # 4 / 2 without the Jacobian
    assert not hasattr(fit, "aic")


def test_a_ridge_is_named():
    def only_the_sum():
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), 1, observed=[1.0, 2.0])

    with pytest.warns(pz.FitWarning, match="do not identify a and b"):
        fit = pz.fit(spec_of(only_the_sum), "mle")
    total = fit.estimate(lambda draws: draws["a"] + draws["b"])
    np.testing.assert_allclose([total["estimate"], total["sd"]], [1.5, 0.5**0.5], rtol=1e-4)
    assert list(fit.summary().loc["a", ["lower", "upper"]]) == [-np.inf, np.inf]


def test_large_units_are_not_a_ridge():
    fit = pz.fit(
        spec_of(lambda: pm.Normal("y", pm.Normal("mu", 0, 1e4), 300, observed=[4000.0, 6000.0])),
        "mle",
    )
    assert not checks(fit)
    np.testing.assert_allclose(
        fit.summary().loc["mu", ["estimate", "sd"]], [5000, 300 / 2**0.5], rtol=1e-3
    )


def test_a_likelihood_without_a_maximum_fails():
    with pytest.warns(pz.FitWarning):
        fit = pz.fit(
            spec_of(lambda: pm.Normal("y", 0, pm.HalfNormal("sd"), observed=[0.0, 0.0])), "mle"
        )
    assert not fit.diagnose().ok


def test_importance_resampling_corrects_a_skewed_posterior():
    fit = pz.fit(
        spec_of(lambda: pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=0)), "laplace", seed=1
    )
    error = 0.5 / np.sqrt(min(4000, fit.diagnose().measures["effective draws"]) / 2)
    assert fit.summary()["estimate"].item() == pytest.approx(0.5, abs=4 * error)


def test_pareto_k_tells_heavy_weights_from_light():
    rng = np.random.default_rng(0)
    assert importance.smooth(rng.normal(0, 0.3, 4000))[1] < 0.5
    assert importance.smooth(rng.exponential(1.2, 4000))[1] > 0.7


def test_auto_says_when_it_falls_back():
    spec = spec_of(lambda: pm.Normal("y", pm.Normal("mu"), 1, observed=[1.0]))
    type(spec)._traits = type(
        "Large",
        (Uncompiled,),
        {"too_large_for_nuts": lambda self: "The model is past its size limit"},
    )()
    with pytest.warns(pz.FitWarning, match="size limit, so this fit uses the Laplace"):
        fit = pz.fit(spec, seed=1)
    assert fit.method == "laplace"
    assert fit.diagnose().ok


def test_auto_falls_back_when_nuts_cannot_start():
    def kink():  # the gradient of sqrt(x^2) is NaN at zero, where the model starts
        mu = pm.Normal("mu")
        pm.Normal("y", mu + 1e-9 * pt.sqrt(mu**2), 1, observed=[1.0])

    class Closed(pz.Marginal):
        inputs = ("mu",)

        def value_and_gradient(self, params):
            return stats.norm.logpdf(1, params["mu"]), {"mu": 1 - params["mu"]}

    spec = spec_of(kink)
    type(spec).marginal = lambda self: Closed()
    with pytest.raises(pz.ModelError, match="cannot start"):
        pz.fit(spec, "nuts")
    with pytest.warns(pz.FitWarning, match="NUTS cannot start"):
        fit = pz.fit(spec, seed=1)
    assert fit.summary()["estimate"].item() == pytest.approx(0.5, abs=4 * 0.71 / np.sqrt(1000))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "mcmc"}, "Choose from 'auto', 'nuts'"),
        ({"method": "mle", "draws": 100}, "no meaning"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"target_accept": 95}, "between 0 and 1"),
    ],
)
def test_bad_settings(keywords, message):
    with pytest.raises(pz.ModelError, match=message):
        pz.fit(spec_of(lambda: pm.Normal("x")), **keywords)


def test_a_lopsided_likelihood_is_a_caution():
    def weak_variance():
        pm.Normal("y", 0, pt.sqrt(1 + pm.HalfNormal("extra") ** 2), observed=[1.3, -1.3, 1.3])

    with pytest.warns(pz.FitWarning, match="extra is far from normal"):
        assert pz.fit(spec_of(weak_variance), "mle").diagnose().ok
