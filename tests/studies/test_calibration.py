import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import popzoo as pz
from popzoo.studies import calibration, uniformity


class Mean(pz.Specification):
    """A normal mean, which has no simulator of tables and whose posterior is known."""

    def __init__(self, data, *, sigma=1.0):
        super().__init__(data, sigma=sigma)

    def build(self):
        with pm.Model() as model:
            mean = pm.Normal("mean", 0, 1)
            pm.Normal("y", mean, self.options["sigma"], observed=pm.Data("values", self.data["y"]))
        return model


def test_the_test_has_its_stated_size_and_matches_its_band():
    samples = np.random.default_rng(1).integers(100, size=(2000, 80))
    rejected = np.array([uniformity.p_value(ranks) < 0.05 for ranks in samples])
    assert abs(rejected.mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 2000)
    low, high = uniformity.band(80, 0.05)
    counts = np.array([uniformity.cumulative(ranks) for ranks in samples])
    assert np.mean(((counts < low) | (counts > high)).any(axis=1) != rejected) < 0.005


@pytest.mark.parametrize(("shift", "scale"), [(0.5, 1), (0, 0.6), (0, 2)])
def test_shifted_narrow_and_wide_posteriors_fail(shift, scale):
    rng = np.random.default_rng(1)
    ranks = uniformity.rank(rng.normal(size=300), rng.normal(shift, scale, (200, 300)), rng)
    assert uniformity.p_value(ranks.astype(int)) < 1e-3


def test_a_constant_has_uniform_ranks():
    ranks = uniformity.rank(np.ones(500), np.ones((100, 500)), np.random.default_rng(1))
    assert stats.chisquare(np.bincount(ranks.astype(int) // 10)).pvalue > 1e-3


def test_a_right_model_passes_and_a_wrong_one_fails(tmp_path):
    spec = Mean(pd.DataFrame({"y": np.zeros(8)}))
    right = pz.calibrate(spec, 25, "map", seed=1, workers=0, folder=tmp_path)
    assert right.ok
    np.testing.assert_allclose(right.estimates["sd"], 1 / 3, rtol=1e-4)
    assert right.estimates["estimate"].nunique() == 25
    assert repr(pz.open_study(tmp_path)) == repr(right)

    wrong = pz.calibrate(spec, 25, "map", fitted={"sigma": 0.1}, seed=1, workers=0)
    assert not wrong.ok
    assert wrong.plot().axes[0].get_title() == "mean: fails"


def test_priors_that_adapt_to_the_data_are_held_still():
    spec = pz.PVA(pz.data.load("wolves"))
    other = spec.data.assign(count=100 * spec.data["count"])
    assert spec.replace(other).priors != spec.priors
    assert calibration._specify(spec, pz.Analysis(), other).priors == spec.priors
    simpler = calibration._specify(
        spec.replace(priors=spec.priors), pz.Analysis(observation="poisson"), other
    )
    assert simpler.priors == {k: v for k, v in spec.priors.items() if k != "cv_observation"}


def test_a_family_is_calibrated_through_its_simulator():
    counts = {"stay": [160, 90], "up": [20, 0], "die": [20, 10], "recruits": [30, 0]}
    spec = pz.Usher(pd.DataFrame({"plot": "A", "class": [10, 20]} | counts), variation=None)
    rows = pz.calibrate(spec, 2, seed=1, workers=0).estimates
    assert {"stay[10]", "growth_rate"} <= set(rows["parameter"])
    assert (abs(rows["estimate"] - rows["truth"]) < 5 * rows["sd"]).all()
