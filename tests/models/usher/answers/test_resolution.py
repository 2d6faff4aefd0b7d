import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from tests.models.usher.options import small_table

pytestmark = pytest.mark.filterwarnings("ignore::popzoo.FitWarning")


def said(fit):
    return {finding.check: finding for finding in fit.diagnose()}


def test_a_short_step_fails_and_its_remedy_is_right():
    rng = np.random.default_rng(0)
    size, lives = 10 + 50 * rng.random(9000), rng.random(9000) < 0.99**10
    table = pd.DataFrame({"a": size, "b": np.where(lives, size + 5, np.nan)})
    table = pd.concat([table, pd.DataFrame({"b": np.full(900, 12.0)})])
    counts = pz.transitions(table, size=("a", "b"), year=(2000, 2010), bounds=range(10, 60, 10))
    finding = said(pz.fit(pz.Usher(counts, step=1), "mle"))["step"]
    assert finding.failure and "step=10," in finding.remedy
    fit = pz.fit(pz.Usher(counts), "mle", seed=1)
    assert "step" not in said(fit)
    # Tree by tree, those from 40 to 50 cm are in the stock 20 years later, if they live.
    now = table.b.dropna()
    truth = now.between(40, 50).sum() * 0.99**20 / (now >= 50).sum()
    row = fit.recovery(pz.Logging(50), 20).loc[20]
    assert row.lower < truth < row.upper


@pytest.mark.parametrize(
    ("trees", "failure"), [([170, 260], True), ([170, 220, 270], False), (range(170, 176), True)]
)
def test_few_or_close_densities_are_named(trees, failure):
    table = pd.concat([small_table(plot=n, stay=[n, 80, 45]) for n in trees])
    fit = pz.fit(pz.Usher(table, density="ricker", dependent=["fecundity"]), "mle")
    assert said(fit)["densities"].failure == failure


def test_a_projection_far_beyond_the_densities_warns(ricker):
    assert "densities" not in said(ricker)
    with pytest.warns(pz.FitWarning, match="beyond the densities.*compare forms"):
        ricker.recovery(pz.Logging(20, damage=0.5), 10)
