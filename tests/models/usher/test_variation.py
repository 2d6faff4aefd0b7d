import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import popzoo as pz
from popzoo.inference import running
from popzoo.inference.graphs.space import Space
from popzoo.models.usher.answers.futures import stochastic_growth_rate
from popzoo.models.usher.terms.variation import Effects
from tests.models.paths import assert_same_density, general
from tests.models.usher.options import small_table

RATES = {"stay": [0.8, 0.82, 0.9], "up": [0.1, 0.08], "fecundity": 0.1}
pytestmark = pytest.mark.filterwarnings("ignore::popzoo.FitWarning")


def grid(plots, intervals, **changes):
    cells = [(p, 2000 + 5 * t) for p in range(plots) for t in range(intervals)]
    tables = [small_table(plot=p, year=y, stay=[150 + 9 * p, 80, 45], **changes) for p, y in cells]
    return pd.concat(tables, ignore_index=True)


def simulated(plots, intervals, plot_sd, interval_sd, seed=1):
    spec = pz.Usher(grid(plots, intervals), variation="both", step=5)
    return spec.simulate(RATES | {"plot_sd": plot_sd, "interval_sd": interval_sd}, seed, truth=True)


@pytest.fixture(scope="module")
def varied():
    table, truth = simulated(12, 8, 0.4, 0.3)
    fit = pz.fit(pz.Usher(table, variation="both", step=5), "mle", seed=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("popzoo.inference.methods.wald._DRAWS", 500)
        assert fit.draws.sizes["draw"] == 500
    return fit, truth


@pytest.mark.parametrize(
    "options",
    [
        {"variation": "both"},
        {
            "variation": "plot",
            "density": "ricker",
            "dependent": ["fecundity"],
            "recruits": "binomial",
        },
    ],
)
def test_every_path_has_the_same_density(options):
    table = simulated(3, 2, 0.3, 0.3)[0].assign(
        interval=lambda t: 4 + t["plot"], end_year=lambda t: t.year + 5, unmeasured=9
    )
    spec, rng = pz.Usher(table, step=5, **options), np.random.default_rng(1)
    assert_same_density(spec, atol=1e-5, points=2)
    objective = running.objective_of(spec, priors=False)
    theta, steps = objective.start + 0.1, 1e-5 * np.eye(objective.size)
    slopes = (objective.values(theta + steps) - objective.values(theta - steps)) / 2e-5
    np.testing.assert_allclose(objective.value_and_gradient(theta)[1], slopes, atol=1e-3)
    draws = objective.expand(theta[None], objective.latent(theta[None], rng))
    xr.testing.assert_allclose(general(spec).pointwise(draws), spec.pointwise(draws))


def in_plain_variables(spec, values):
    """Return the log posterior of build() at the first draw, and the Jacobian to its variables."""
    plain = running.sampler_of(general(spec))[0]
    links = {"mortality": special.logit, "upgrowth": special.logit}
    links |= dict.fromkeys(["fecundity", "plot_sd", "interval_sd"], np.log)
    parts = [links.get(v.name, np.asarray)(np.asarray(values[v.name])) for v in plain.free_RVs]
    y = np.hstack([part.reshape(len(part), -1) for part in parts])
    density = Space(plain, plain.free_RVs).function([], extra=[plain.logp()])(y[:1])[0]
    return density.item() + np.linalg.slogdet((y[1:] - y[0]) / 1e-6)[1]


def test_the_samplers_variables_keep_the_posterior():
    spec = pz.Usher(simulated(3, 2, 0.3, 0.3)[0], recruits="binomial", step=5)
    sampled = running.sampler_of(spec)[0]
    ours, names = Space(sampled, sampled.free_RVs), [*spec.priors, *spec.latent]
    x = ours.start + np.random.default_rng(1).normal(0, 0.3, ours.size)
    values = ours.function(names)(np.vstack([x, x + 1e-6 * np.eye(ours.size)]))
    here = ours.function([], extra=[sampled.logp()])(x[None])[0].item()
    there = in_plain_variables(spec, dict(zip(names, values, strict=True)))
    assert here == pytest.approx(there, abs=1e-4)


@pytest.mark.parametrize("variation", ["both", "interval"])
def test_the_compiled_posterior_is_the_models(variation):
    table = simulated(3, 2, 0.3, 0.3)[0].assign(
        interval=lambda t: 4 + t["plot"], end_year=lambda t: t.year + 5, unmeasured=9
    )
    priors = {"mortality": pz.Prior("Beta", alpha=[1, 2, 3], beta=9)}
    spec = pz.Usher(table, variation=variation, dispersal=0.3, priors=priors)
    target, rng, gaps = running.sampler_of(spec)[0], np.random.default_rng(1), []
    density, steps = target.compile(), 1e-6 * np.eye(target.start.size)
    for x in target.start + rng.normal(0, 0.3, (2, target.start.size)):
        value, gradient = density(x)
        slopes = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(gradient, slopes, atol=1e-4)
        gaps.append(value - in_plain_variables(spec, target.expand(np.vstack([x, x + steps]))))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)  # the kernel leaves out the constants


def test_the_marginal_is_the_integral():
    """By quadrature, on plots whose recruits alone vary."""
    table = grid(3, 1).assign(recruits=[20, 0, 0, 45, 0, 0, 70, 0, 0])
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    trees = table.groupby("plot")[["stay", "up", "die"]].sum().sum(axis=1).to_numpy()[:, None]
    chances = stats.poisson.pmf([[20], [45], [70]], 0.1 * trees * np.exp(0.3 * z))
    gain = np.log(chances @ weights / weights.sum()) - stats.poisson.logpmf(
        [20, 45, 70], 0.1 * trees[:, 0]
    )
    ours = pz.Usher(table, variation="plot").log_likelihood(RATES | {"plot_sd": [0, 0, 0.3]})
    assert ours - pz.Usher(table).log_likelihood(RATES) == pytest.approx(gain.sum(), abs=0.01)


def test_the_effects_are_recovered(varied):
    fit, truth = varied
    summary = fit.summary()
    assert fit.diagnose().ok
    assert fit.spec.log_likelihood(summary["estimate"]) == pytest.approx(fit.log_likelihood)
    for kind, sd in (("plot", 0.4), ("interval", 0.3)):
        rows, effects = summary.filter(like=f"{kind}_sd", axis=0), fit.draws[f"{kind}_effect"]
        assert (abs(rows.estimate - sd) < 4 * rows.sd).all()
        assert (abs(effects.mean("draw") - truth[f"{kind}_effect"]) < 4 * effects.std("draw")).all()


def test_a_forecast_keeps_each_plots_rates_and_draws_intervals(varied, tmp_path):
    fit, _ = varied
    draws, start = fit.draws, fit.spec._record.counts.setting.latest
    n, rng = draws.sizes["draw"], np.random.default_rng(2)
    survival = (draws["stay"].values + np.pad(draws["up"].values, [(0, 0), (0, 1)]))[:, None]
    new = draws["interval_sd"].values[:, None] * rng.standard_normal((n, 1, 3))
    factors = np.exp(draws["plot_effect"].values + new)
    plots = (survival ** factors[..., :1] * start).sum(-1)
    plots += draws["fecundity"].values[:, None] * factors[..., 2] * start.sum(-1)
    for options, expected in (({}, plots.sum(axis=1)), ({"plot": 3}, plots[:, 3])):
        ours = fit.forecast(5, per="stand", uncertainty="parameter", **options).draws.values[:, -1]
        assert ours.mean() == pytest.approx(
            expected.mean(), abs=4 * expected.std() * np.sqrt(2 / n)
        )
        assert ours.std() == pytest.approx(expected.std(), rel=4 * np.sqrt(2 / n))
    assert fit.forecast(20).variance().loc[2060].idxmax() == "intervals"
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pz.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_a_spread_estimated_at_zero_keeps_its_doubt():
    table = pd.concat([small_table(year=year) for year in range(2000, 2025, 5)])
    fit = pz.fit(pz.Usher(table, variation="interval", step=5), "mle", seed=1)
    row = fit.summary().loc["interval_sd[recruitment]"]
    assert row.estimate < 1e-3
    beyond = (fit._sample().effects.sd["interval"][:, 2] > row.upper).mean()
    assert beyond == pytest.approx(0.05, abs=4 * np.sqrt(0.0475 / 4000))
    assert fit.forecast(5).variance().intervals.iloc[-1] > 1


def test_a_hindcast_allows_for_a_new_interval(varied):
    fit, rng = varied[0], np.random.default_rng(1)
    plain = pz.fit(fit.spec.replace(variation=None), "mle", seed=1)
    wide, narrow = (f.spec.predict_figure(f, 2040, rng)[0].std() for f in (fit, plain))
    assert wide > 2 * narrow
    assert np.isfinite(fit.spec.log_predictive(fit, 2040, rng)).all()


def test_the_stochastic_growth_rate_of_one_survival_is_an_integral():
    """Where all classes survive alike, the stand grows by survival plus fecundity."""
    vital = np.array([[0.8, 0.9]]), np.array([[0.1]]), np.array([[0.1]])
    effects = Effects({"interval": np.array([[0.6, 0.3, 0.5]])}, {}, (), 1.0)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    logs = np.log(0.9 ** np.exp(0.6 * z)[:, None] + 0.1 * np.exp(0.5 * z))
    exact = weights @ logs @ weights / weights.sum() ** 2
    error = np.sqrt(weights @ (logs - exact) ** 2 @ weights / weights.sum() ** 2 / 1000)
    assert np.log(stochastic_growth_rate(vital, effects)[0]) == pytest.approx(exact, abs=error)


@pytest.mark.parametrize(
    ("plot_sd", "interval_sd", "option"),
    [(0, 0, None), (0.4, 0, "plot"), (0, 0.4, "interval"), (0.4, 0.4, "both")],
)
def test_the_diagnosis_names_the_variation(plot_sd, interval_sd, option):
    diagnosis = pz.fit(pz.Usher(simulated(6, 4, plot_sd, interval_sd)[0], step=5), "mle").diagnose()
    assert diagnosis.ok == (option is None)
    assert all(f"variation={option!r}" in finding.remedy for finding in diagnosis)


def test_intervals_that_cancel_over_the_classes_draw_a_caution():
    fates = {"stay": [1600] * 3, "up": [200, 200, 0], "recruits": [250, 0, 0]}
    deaths = {2000: [260, 140, 200], 2005: [140, 260, 200]}
    table = pd.concat([small_table(**fates, die=d, year=y) for y, d in deaths.items()])
    (finding,) = pz.fit(pz.Usher(table, step=5), "mle").diagnose()
    assert "bad for others" in finding.message and not finding.failure


def test_variation_needs_levels_and_a_spread_left_out_is_zero():
    with pytest.raises(pz.ModelError, match="has one plot"):
        pz.Usher(grid(1, 3), variation="both", step=5)
    with pytest.raises(pz.ModelError, match="has one interval"):
        pz.fit(pz.Usher(grid(3, 1), variation="both"), "mle")
    truth = pz.Usher(grid(3, 1), variation="plot").simulate(RATES, truth=True)[1]
    assert not truth["plot_effect"].any()
