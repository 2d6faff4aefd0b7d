"""The densities, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, optimize, stats

import popzoo as pz
from popzoo.inference import nuts
from popzoo.inference.objective import Objective
from popzoo.inference.space import Space
from popzoo.models.viability import counts


@pytest.fixture(scope="module")
def estimates():
    table = pz.data.load("wolves")[["year", "estimate"]].drop(index=[4, 11, 12])
    return table.assign(se=table["estimate"] * np.linspace(0.25, 0.08, len(table)))


def kalman(table, growth, sigma, first):
    """The exact log-likelihood of lognormal estimates of a random walk with drift."""
    mean, variance, total, last = np.log(first), 0.0, 0.0, table["year"].iloc[0]
    for year, value, se in table[["year", "estimate", "se"]].itertuples(index=False):
        mean, variance = mean + (year - last) * np.log(growth), variance + (year - last) * sigma**2
        error = np.log1p((se / value) ** 2)
        total += stats.norm.logpdf(np.log(value), mean, np.sqrt(variance + error)) - np.log(value)
        gain = variance / (variance + error)
        mean, variance, last = mean + gain * (np.log(value) - mean), (1 - gain) * variance, year
    return total


def known_errors(table, **options):
    return pz.PVA(table, count="estimate", observation="lognormal", **(options or {"se": "se"}))


def test_laplace_equals_the_kalman_filter(estimates):
    objective = Objective(known_errors(estimates), priors=False)
    points = np.log([1.1, 0.15, 20]) + np.random.default_rng(0).normal(0, [0.1, 1.5, 0.5], (20, 3))
    expected = [kalman(estimates, *np.exp(point)) for point in points]
    np.testing.assert_allclose(objective.values(points), expected, atol=1e-6)


def test_mle_equals_the_kalman_maximum(estimates):
    fit = pz.fit(known_errors(estimates), "mle")
    best = optimize.minimize(lambda x: -kalman(estimates, *np.exp(x)), np.log([1.1, 0.15, 20]))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fit.aic == pytest.approx(2 * best.fun + 6, abs=1e-5)
    np.testing.assert_allclose(fit.summary()["estimate"], np.exp(best.x), rtol=1e-3)


def test_laplace_posterior_equals_quadrature(estimates):
    spec = known_errors(estimates)
    fit = pz.fit(spec, "laplace", seed=1)
    axes = np.linspace(-0.1, 0.4, 50), np.linspace(-5, -0.3, 50), np.linspace(2, 4.2, 40)
    grid = np.meshgrid(*axes, indexing="ij")
    log_posterior = kalman(estimates, *np.exp(grid))
    for values, prior in zip(grid, spec.priors.values(), strict=True):
        log_posterior += stats.norm.logpdf(values, prior.arguments["mu"], prior.arguments["sigma"])
    weights = np.exp(log_posterior - log_posterior.max())
    effective = 1 / (1 / fit.diagnose().measures["effective draws"] + 1 / 4000)
    for values, (_, row) in zip(np.exp(grid), fit.summary().iterrows(), strict=True):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert abs(row["estimate"] - mean) < 4 * sd / np.sqrt(effective)
        assert row["sd"] == pytest.approx(sd, rel=4 / np.sqrt(effective))


def test_an_interval_gives_the_same_fit_as_its_standard_error(estimates):
    half = stats.norm.ppf(0.975) * np.sqrt(np.log1p((estimates["se"] / estimates["estimate"]) ** 2))
    table = estimates.assign(
        low=estimates["estimate"] / np.exp(half), high=estimates["estimate"] * np.exp(half)
    )
    a, b = (
        pz.fit(known_errors(table, **o), "mle")
        for o in ({"se": "se"}, {"interval": ("low", "high")})
    )
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-7)


@pytest.mark.parametrize("cv", [2.0, 0.2, 0.0317, 0.0316, 0.005])
def test_negative_binomial_equals_scipy(cv):
    values, mean, alpha = (
        np.array([0, 1, 30, 900, 20_000]),
        np.array([2, 0.1, 25, 1000, 21_000.0]),
        cv**-2,
    )
    expected = stats.nbinom.logpmf(values, alpha, alpha / (alpha + mean))
    np.testing.assert_allclose(
        counts.log_density(np, "negbin", values, np.log(mean), cv), expected, atol=1e-7
    )


def test_negative_binomial_tends_to_poisson():
    np.testing.assert_allclose(
        counts.log_density(np, "negbin", 900, np.log(1000), 1e-9),
        stats.poisson.logpmf(900, 1000),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "growth": "theta_logistic",
            "harvest": "harvest",
            "demographic_noise": True,
            "index_factor": pz.Prior("LogNormal", mu=0.5, sigma=0.1),
        },
    ],
    ids=["plain", "everything"],
)
def test_the_sampled_form_has_the_plain_models_density(options):
    spec = pz.PVA(
        pz.data.load("wolves").assign(count=lambda t: t["count"].where(t.index != 7)), **options
    )
    plain, whitened = (
        Space(m, sorted(m.free_RVs, key=lambda v: v.ndim > 0))
        for m in (spec.build(), spec._sampling_model(None))
    )
    named = whitened.function([v.name for v in plain.variables])

    def to_plain(rows):
        return np.column_stack([x if x.ndim > 1 else np.log(x) for x in named(rows)])

    densities = [nuts._density(space, compiled=False) for space in (plain, whitened)]
    for z in whitened.start + np.random.default_rng(0).normal(0, 0.3, (3, whitened.size)):
        steps = 1e-5 * np.eye(z.size)
        jacobian = (to_plain(z + steps) - to_plain(z - steps)) / 2e-5
        expected = densities[0](to_plain(z[None])[0])[0] + np.linalg.slogdet(jacobian)[1]
        assert densities[1](z)[0] == pytest.approx(expected, abs=1e-6)


def test_pointwise_likelihood_integrates_the_state_out():
    table = pd.DataFrame(
        {"year": range(2000, 2005), "count": [5, 0, 9, 14, 11], "taken": [1, 0, 2, 3, 0]}
    )
    spec = pz.PVA(table, harvest="taken")
    states, growth, sigma, cv = np.array([5.5, 4, 8, 12, 12]), 1.3, 0.3, 0.2
    values = {
        "growth_rate": growth,
        "sigma_process": sigma,
        "cv_observation": cv,
        "initial_abundance": states[0],
    }
    draws = xr.Dataset(
        {k: ("draw", [v]) for k, v in values.items()}
        | {"log_abundance": (("draw", "later_year"), [np.log(states[1:])])}
    )
    ours = spec.pointwise(draws)["count"].values[0]

    for t, (count, taken) in enumerate(zip(table["count"], table["taken"], strict=True)):

        def state(n, t=t, taken=taken):
            before = (
                stats.lognorm.pdf(n, sigma, scale=growth * (states[t - 1] - table["taken"][t - 1]))
                if t
                else stats.lognorm.pdf(n, 1.5, scale=5)
            )
            return before * (
                stats.lognorm.pdf(states[t + 1], sigma, scale=growth * (n - taken)) if t < 4 else 1
            )

        n = np.linspace(taken + 1e-6, 80, 20_000)
        seen = stats.nbinom.pmf(count, cv**-2, 1 / (1 + n * cv**2))
        assert ours[t] == pytest.approx(
            np.log(integrate.trapezoid(state(n) * seen) / integrate.trapezoid(state(n))), abs=2e-3
        )
