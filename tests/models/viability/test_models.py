"""Every form steps as its formula says, recovers its parameters and reduces to its simpler case."""

import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.inference.objective import Objective

YEARS = np.arange(1901, 2001)
WEATHER = np.random.default_rng(0).normal(800, 200, YEARS.size)
TABLE = pd.DataFrame(
    {"year": YEARS, "count": 100, "taken": np.tile([0, 5, 12, 2], 25), "rain": WEATHER}
)
NOISES = {"sigma_process": 0.08, "cv_observation": 0.06, "initial_abundance": 60}
CAPPED = {"intrinsic_rate": 0.3, "carrying_capacity": 2000}
FORMS = {
    "theta_logistic": ({"growth": "theta_logistic", "harvest": "taken"}, CAPPED | {"theta": 1.5}),
    "ricker": ({"growth": "ricker", "harvest": "taken", "harvest_timing": "after"}, CAPPED),
    "gompertz": (
        {"growth": "gompertz", "harvest": "taken"},
        {"density_dependence": 0.15, "carrying_capacity": 2000},
    ),
    "year": (
        {"growth": "threshold"},
        {"growth_rate": 1.15, "braking_effect": -0.18, "braking_start": 1940},
    ),
    "abundance": (
        {"growth": "threshold", "threshold": "abundance"},
        {"growth_rate": 1.2, "braking_effect": -0.19, "braking_abundance": 3000},
    ),
    "covariates": ({"covariates": "~ rain"}, {"growth_rate": 1.03, "growth_effect": [0.0005]}),
    "demographic": ({"demographic_noise": True}, {"growth_rate": 1.08, "sigma_demographic": 1.2}),
    "index": (
        {
            "harvest": "taken",
            "observation": "lognormal",
            "index_factor": pz.Prior("LogNormal", mu=1.8, sigma=0.1),
        },
        {"growth_rate": 1.12, "index_factor": 6},
    ),
}
BY_HAND = {
    "theta_logistic": lambda n, h, t: (n - h) * np.exp(0.3 * (1 - ((n - h) / 2000) ** 1.5)),
    "ricker": lambda n, h, t: n * np.exp(0.3 * (1 - n / 2000)) - h,
    "gompertz": lambda n, h, t: (
        (n - h) * np.exp(0.15 * np.log(2000) * (1 - np.log(n - h) / np.log(2000)))
    ),
    "year": lambda n, h, t: n * (1.15 - 0.18 / (1 + np.exp(-2 * (YEARS[t] + 0.5 - 1940)))),
    "abundance": lambda n, h, t: n * (1.2 - 0.19 / (1 + (3000 / n) ** 10)),
    "covariates": lambda n, h, t: n * 1.03 * np.exp(0.0005 * (WEATHER[t] - WEATHER[:-1].mean())),
    "index": lambda n, h, t: 1.12 * (n - h),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_without_noise_the_path_follows_the_formula(name):
    options, truth = FORMS[name]
    path = pz.PVA(TABLE, **options).simulate(
        NOISES | truth | {"sigma_process": 0}, seed=1, latent=True
    )["abundance"]
    expected = [60.0]
    for t in range(99):
        expected.append(BY_HAND[name](expected[-1], TABLE["taken"][t], t))
    np.testing.assert_allclose(path, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The data hardly inform")
@pytest.mark.parametrize("name", FORMS)
def test_recovery(name):
    options, truth = FORMS[name]
    truth = NOISES | truth
    fit = pz.fit(
        pz.PVA(pz.PVA(TABLE, **options).simulate(truth, seed=1), **options), "laplace", seed=1
    )
    assert fit.diagnose().ok
    for parameter, value in truth.items():
        draws = fit.draws[parameter].values.ravel()
        # About 45 such comparisons in all, so 3.5 sd leaves a 2% chance that one fails by luck.
        assert abs(draws.mean() - np.ravel(value)[0]) < 3.5 * draws.std(), parameter
    assert fit.draws["sigma_process"].std() < 0.03
    assert np.isfinite(fit.forecast(5).draws).all()


def log_likelihood(table, params, **options):
    objective = Objective(pz.PVA(table, **options), priors=False)
    theta = []
    for variable in objective.space.variables:
        value = (NOISES | {"initial_abundance": 20} | params)[variable.name]
        theta.append(
            value if variable.name in ("braking_effect", "growth_effect") else np.log(value)
        )
    return objective.value(np.array(theta, float))


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"growth": "ricker"}, {"intrinsic_rate": np.log(1.1), "carrying_capacity": 1e15}),
        (
            {"growth": "gompertz"},
            {"density_dependence": np.log(1.1) / 700, "carrying_capacity": np.exp(705)},
        ),
        ({"braking": [2010, 2011]}, {"braking_effect": 0}),
        (
            {"growth": "threshold", "threshold": "abundance"},
            {"braking_effect": 0, "braking_abundance": 200},
        ),
        ({"covariates": "~ harvest"}, {"growth_effect": 0}),
        ({"demographic_noise": True}, {"sigma_demographic": 1e-9}),
        ({"harvest": "nothing"}, {}),
        ({"harvest": "nothing", "harvest_timing": "after"}, {}),
        ({"index_factor": 6}, {"initial_abundance": 120}),
    ],
    ids=str,
)
def test_reduces_to_exponential_growth(options, params):
    table = pz.data.load("wolves").assign(nothing=0)
    # Gompertz gets there only as log K grows: its rate is within 0.3% of 1.1 here.
    tolerance = 0.02 if options.get("growth") == "gompertz" else 1e-6
    ours = log_likelihood(table, {"growth_rate": 1.1} | params, **options)
    assert ours == pytest.approx(log_likelihood(table, {"growth_rate": 1.1}), abs=tolerance)


def test_theta_of_one_is_ricker():
    table = pz.data.load("wolves")
    theta = log_likelihood(table, CAPPED | {"theta": 1}, growth="theta_logistic", harvest="harvest")
    assert theta == pytest.approx(
        log_likelihood(table, CAPPED, growth="ricker", harvest="harvest"), abs=1e-7
    )


def test_the_unit_of_a_density_does_not_matter():
    wolves = pz.data.load("wolves")
    fits = [
        pz.fit(
            pz.PVA(
                wolves.assign(count=wolves["estimate"] * unit, harvest=wolves["harvest"] * unit),
                harvest="harvest",
                observation="lognormal",
            ),
            "map",
            seed=1,
        )
        for unit in (1, 1e-4)
    ]
    np.testing.assert_allclose(*(fit.summary()["estimate"][:3] for fit in fits), rtol=1e-3)


def test_covariates_in_any_unit_and_in_forecasts():
    options, truth = FORMS["covariates"]
    table = pz.PVA(TABLE, **options).simulate(NOISES | truth, seed=2)
    raw, scaled = (
        pz.fit(pz.PVA(table, covariates=text), "mle", seed=1)
        for text in ("~ rain", "~ scale(rain)")
    )
    assert raw.log_likelihood == pytest.approx(scaled.log_likelihood, abs=1e-5)
    wet, dry = (
        scaled.forecast(3, covariates=pd.DataFrame({"year": [2001, 2002], "rain": rain})).draws
        for rain in (1000, 600)
    )
    slope = scaled.draws["growth_effect"].values[:, 0] / table["rain"][:-1].std()
    np.testing.assert_allclose(np.log(wet / dry), np.outer(400 * slope, [0, 1, 2]), atol=1e-9)
    with pytest.raises(pz.DataError, match="no row for 2002"):
        raw.forecast(3, covariates=pd.DataFrame({"year": [2001], "rain": [1]}))
