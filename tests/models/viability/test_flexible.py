"""Flexible growth: its shocks, its density and its simulator agree with the equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import popzoo as pz
from popzoo.models.viability.fast import flexible
from popzoo.models.viability.terms import shocks
from tests.models.paths import assert_same_density
from tests.models.viability.options import wolves

PARAMS = {
    "typical_abundance": 500,
    "density_dependence": 0.1,
    "delayed_dependence": 0.3,
    "drift_persistence": 0.6,
    "sigma_drift": 0.2,
    "sigma_process": 0.0,
    "cv_observation": 0.1,
    "initial_abundance": 200,
}


def test_shocks_are_drawn_from_their_density_and_have_heavy_tails():
    z = np.linspace(-25, 25, 50_001)
    cdf = integrate.cumulative_trapezoid(np.exp(shocks.log_density(np, z, 0, 1)), z, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-7)
    levels = np.array([1e-5, 0.01, 0.3, 0.5, 0.9])
    drawn = shocks.from_normal(np, stats.norm.ppf(levels))
    np.testing.assert_allclose(np.interp(drawn, z, cdf), levels, rtol=1e-3)
    assert drawn[0] < 1.5 * stats.norm.ppf(1e-5)


@pytest.mark.parametrize("trend", [0, -0.07])
def test_without_shocks_it_is_a_linear_model(trend):
    n, a, phi, params = 15, 0.9, 0.6, PARAMS | {"trend": trend}
    level = np.log(500) + trend * (np.arange(n) - 7)
    spec = pz.PVA(pd.DataFrame({"year": range(2000, 2000 + n), "count": 1.5}), growth="flexible")
    table = spec.simulate(params, seed=1)
    move = np.array([[a, 1], [-0.3 * (1 - a * phi), phi]])
    powers = np.array([np.linalg.matrix_power(move, k)[0] for k in range(n)])
    sds = np.r_[0.2 / np.sqrt(1 - phi**2), np.full(n - 1, 0.2)]
    reach = np.tril(powers[np.subtract.outer(range(n), range(n)), 1]) * sds
    law = stats.multivariate_normal(
        level + powers[:, 0] * (np.log(200) - level[0]),
        reach @ reach.T + np.log1p(0.01) * np.eye(n),
    )
    logs = np.log(table["count"])
    # A shock that the counts cannot see costs the error of Laplace's method on its density.
    height = shocks.log_density(np, np.array([-1e-3, 0, 1e-3]), 0, 1)
    error = height[1] + np.log(2 * np.pi / (-np.diff(height, 2)[0] / 1e-6)) / 2
    assert error == pytest.approx(-0.033, abs=0.001)  # a logistic shock would cost -0.12
    ours = spec.replace(table).log_likelihood(params | {"sigma_process": 1e-3})
    assert ours == pytest.approx(law.logpdf(logs) - logs.sum() + (n - 1) * error, abs=0.01)
    # A posterior is weighed without it, to the accuracy of the quadrature.
    small = {name: np.array([value]) for name, value in (params | {"sigma_process": 1e-3}).items()}
    weight = spec.replace(table).marginal()._posterior_value_of_each(small)
    assert weight == pytest.approx(law.logpdf(logs) - logs.sum(), abs=0.05)
    assert stats.chi2(n).sf(2 * (law.logpdf(law.mean) - law.logpdf(logs))) > 0.001


@pytest.mark.parametrize("rate", [-0.08, 0.25])
def test_a_clear_trend_lasts(rate):
    rng, t = np.random.default_rng(5), np.arange(20)
    counts = rng.poisson(300 * np.exp(rate * (t - 10) + rng.normal(0, 0.1, 20)))
    spec = pz.PVA(pd.DataFrame({"year": 2000 + t, "count": counts}), growth="flexible")
    fit = pz.fit(spec, seed=1, draws=1000)
    last = fit.forecast(15).summary().iloc[-1]
    assert last["lower"] < 300 * np.exp(24 * rate) < last["upper"]
    assert np.log(last["median"] / counts[-1]) / (15 * rate) > 0.5
    # A refit on the past has its typical level in another year.
    assert fit.hindcast(1).table.loc[("model", 2019), "median"] == pytest.approx(
        300 * np.exp(9 * rate), rel=0.3
    )
    assert "trend" not in spec._textbook().priors


@pytest.mark.parametrize("timing", ["before", "after"])
def test_the_marginal_is_the_models(timing):
    options = {"harvest": "harvest", "harvest_timing": timing, "covariates": "~ winter"}
    assert_same_density(wolves().replace(growth="flexible", **options), atol=1e-5, points=2)


def test_the_shocks_variances_are_those_of_the_dense_inverse():
    rng, years = np.random.default_rng(0), 6
    factor = rng.uniform(0.5, 1.5, (4, 1, years, 2))
    factor[3, ..., 1], factor[:, 0, 0, 0] = 0, [1, 0, 0, 0]
    lower = sum(np.diag(row.ravel()[: 2 * years - k], -k) for k, row in enumerate(factor))
    by_x, by_drift = rng.uniform(0.5, 1, (2, 1, years - 1))
    rows = np.zeros((years - 1, 2 * years))
    for t in range(years - 1):
        rows[t, 2 * t : 2 * t + 3] = -by_x[0, t] * (t > 0), -by_drift[0, t], 1
    expected = np.diag(rows @ np.linalg.inv(lower @ lower.T) @ rows.T)
    np.testing.assert_allclose(flexible._shock_variances(factor, by_x, by_drift)[0], expected)
