"""The shared verbs, and subclasses that change the model."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import popzoo as pz
from popzoo.inference.methods import optimise
from popzoo.inference.summary import flatten
from tests.models.viability.options import OPTIONS, wolves

PARAMS = {"growth_rate": 1.15, "sigma_process": 0.1, "cv_observation": 0.1}


class Known(pz.PVA):
    def build(self):
        return pm.do(super().build(), {"growth_rate": 1.2, "sigma_process": 0.05})


@pytest.mark.filterwarnings("ignore::popzoo.FitWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_the_estimates_are_parameters(name):
    spec = wolves(name, gap=False)
    # Without its prior an index factor runs off to millions, so that fit keeps the priors.
    fit = pz.fit(spec, "map" if "index_factor" in spec.priors else "mle")
    # The rows of a summary, without the cost of its profile intervals.
    rows, values = flatten(fit.point[list(spec.parameters)])
    estimates = pd.Series(values[0], rows)
    found = fit._wald.objective.log_likelihood(fit._wald.optimum.theta)
    assert spec.log_likelihood(estimates) == pytest.approx(found, abs=1e-6)
    assert spec.simulate(estimates, seed=1)["count"].count() == spec.data["count"].count()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"growth_rate": 0}, "growth_rate cannot be 0"),
        ({"growth_rate": np.nan}, "must be finite"),
        ({"growth_effect": [0.1]}, "growth_effect must be 2 number"),
        ({"theta": 1}, "cannot be 'theta'"),
        ({}, "log_likelihood needs a value for growth_effect"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(pz.ModelError, match=message):
        wolves().replace(covariates="~ winter").log_likelihood(PARAMS | change)


def test_fixed_values_reach_the_answers(tmp_path):
    fit = pz.fit(wolves(cls=Known), "laplace", seed=1, draws=1000)
    growth = np.log(fit.forecast(2).draws).diff("year")
    assert float(growth.mean()) == pytest.approx(np.log(1.2), abs=4 * 0.05 / np.sqrt(1000))
    assert float(growth.std()) == pytest.approx(0.05, rel=4 / np.sqrt(2000))
    assert type(fit.spec.until(2015)) is Known
    assert np.isfinite(fit.hindcast(1).summary()).all(axis=None)


@pytest.mark.parametrize("name", ["published", "known errors"])
def test_the_past_keeps_terms_that_it_cannot_inform(name):
    spec = wolves(name)
    past = spec.until(2012)  # before any braking, and before the only wet winter
    for one in (past, past.replace(priors="default")):
        assert one.parameters == spec.parameters
        assert one.observed_years()[-1] == 2012
    effect = {"braking_effect": -0.1} if name == "published" else {"growth_effect": [0, 0]}
    params = {k: v for k, v in (PARAMS | effect).items() if k in spec.priors}
    plain = past.replace(past.data, braking=None, covariates=None)
    expected = plain.log_likelihood({k: v for k, v in PARAMS.items() if k in plain.priors})
    assert past.log_likelihood(params) == pytest.approx(expected, abs=1e-6)


def test_a_notebook_shows_the_forecasts_keywords():
    keywords = inspect.signature(wolves()._fit_class().forecast).parameters
    assert {"harvest", "braking", "covariates"} <= set(keywords)


def test_an_optimiser_that_runs_out_of_work_fails_its_check(monkeypatch):
    monkeypatch.setattr(optimise, "_NESTED_WORK", (3, 0))
    with pytest.warns(pz.FitWarning, match="still creeping after 3 evaluations"):
        assert not pz.fit(wolves("threshold abundance"), "mle").diagnose().ok


def test_forms_of_growth_that_are_not_nested():
    ricker, gompertz, theta = (
        wolves().replace(growth=growth)._traits
        for growth in ("ricker", "gompertz", "theta_logistic")
    )
    assert ricker.why_not_nested(gompertz) == ["ricker growth is no case of gompertz growth"]
    assert ricker.why_not_nested(theta) is None
