import numpy as np
import pymc as pm
import pytest

import popzoo as pz
from tests.models.usher.options import small_table


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"die": [10, -1, 5]}, {}, "die is -1"),
        ({"die": [10, np.nan, 5]}, {}, "Write 0"),
        ({"up": [20, 12, 3]}, {}, "last class is open"),
        ({"class": [10, 20, 20]}, {}, "class 20 appears twice"),
        ({}, {"density": "ricker"}, "different density"),
        ({}, {"density": "riker"}, "Did you mean 'ricker'"),
        ({}, {"rates": "polynomial"}, "three classes besides the last"),
        ({}, {"dependent": ["up"]}, "and a density="),
        ({}, {"step": 0}, "above 0"),
        ({}, {"priors": {"mortality": pz.Prior("Beta", alpha=[1, 1], beta=9)}}, "one number, or 3"),
        ({}, {"priors": {"mortalty": pz.Prior("Beta", alpha=1, beta=9)}}, "'mortality'"),
    ],
)
def test_bad_tables_and_options_are_explained(changes, options, message):
    with pytest.raises((pz.DataError, pz.ModelError), match=message):
        pz.Usher(small_table(**changes), **options)


def test_parameters_of_a_wider_model_are_not_scored():
    params = {"stay": 0.8, "up": 0.1, "fecundity": [0.1, 0.2, 0.3]}
    with pytest.raises(pz.ModelError, match="fecundity='by_class'"):
        pz.Usher(small_table()).log_likelihood(params)


@pytest.mark.filterwarnings("ignore::popzoo.FitWarning")
def test_a_fixed_slope_reaches_the_likelihood_and_the_answers(forest):
    class Steady(pz.Usher):
        def build(self):
            return pm.do(super().build(), {"beta": 0.0})

    options = {"density": "ricker", "dependent": ["fecundity"], "variation": None}
    fit = pz.fit(Steady(forest, **options), "map")
    plain = pz.fit(pz.Usher(forest, variation=None), "map")
    assert float(fit.point["fecundity"][0]) == pytest.approx(
        float(plain.point["fecundity"][0]), rel=1e-4
    )
    ours, theirs = (
        f.forecast(50, uncertainty="demographic", growth="matrix").draws.mean()
        for f in (fit, plain)
    )
    assert float(ours) == pytest.approx(float(theirs), rel=1e-3)
    with pytest.raises(pz.ModelError, match="fixes beta"):
        fit.density_tests()


@pytest.mark.filterwarnings("ignore::popzoo.FitWarning")
def test_an_outside_estimate_reaches_the_tests(forest):
    class Informed(pz.Usher):
        def build(self):
            with super().build() as model:
                pm.Normal("births", model["fecundity"], 0.002, observed=0.12)
                pm.Normal("height", pm.Normal("level", 90, 50), 1, observed=100.0)
            return model

    spec = Informed(forest, density="ricker", dependent=["fecundity"], variation=None)
    fit = pz.fit(spec, "mle")
    ratio = pz.likelihood_ratio(pz.fit(spec.replace(density=None, dependent=None), "mle"), fit)
    np.testing.assert_allclose(fit.density_tests().loc["beta"], ratio, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::popzoo.FitWarning")
def test_an_outside_estimate_of_mortality_holds_in_the_draws(forest):
    class Informed(pz.Usher):
        def build(self):
            with super().build() as model:
                pm.Normal("deaths", model["mortality"], 1e-4, observed=0.1)
            return model

    fit = pz.fit(Informed(forest, rates="polynomial"), "mle", seed=1)
    assert float(fit.draws["mortality"].std()) == pytest.approx(1e-4, rel=4 / np.sqrt(8000))
    assert fit.spec.log_likelihood(fit.summary()["estimate"]) == pytest.approx(fit.log_likelihood)


def test_a_subclass_gets_the_same_straightened_draws(ricker):
    class Percent(pz.Usher):
        def build(self):
            with super().build() as model:
                pm.Deterministic("percent", 100 * model["mortality"])
            return model

    spec = Percent(ricker.spec.data, **ricker.spec.options)
    draws = type(ricker)(spec, ricker.idata, ricker._header, []).draws
    np.testing.assert_allclose(draws["stay"], ricker.draws["stay"], rtol=1e-6)
    np.testing.assert_allclose(draws["percent"], 100 * draws["mortality"])


def test_models_that_are_not_nested_are_told_apart(forest):
    full = pz.Usher(forest, density="logit", variation=None)._traits
    for options, nested in (
        ({}, True),
        ({"density": "ricker", "dependent": ["fecundity"]}, True),
        ({"density": "ricker"}, False),
        ({"density": "logit", "competition": "basal_area"}, False),
        ({"variation": "plot"}, False),
    ):
        simple = pz.Usher(forest, **{"variation": None} | options)
        assert (simple._traits.why_not_nested(full) is None) == nested
