"""Forecasts that grow trees through their classes, against stands grown tree by tree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.models.usher.answers.growth import draw_growth
from popzoo.models.usher.terms.diameters import Diameters
from popzoo.models.usher.terms.rates import Rates
from tests.models.usher.options import small_table
from tests.models.usher.stands import grow_stand

pytestmark = pytest.mark.filterwarnings("ignore::popzoo.FitWarning")


@pytest.mark.parametrize(
    ("options", "bounds"), [({"mean_size": 5}, [10, 20, 30]), ({"even_aged": True}, [10, 16])]
)
def test_wide_classes_bias_only_the_matrix(options, bounds):
    census, truth = grow_stand(1, censuses=3, trees=1000, spread=0, **options)
    fit = pz.fit(pz.Usher(pz.transitions(census, bounds=bounds)), "mle", seed=1)
    for growth in (None, "matrix"):
        area = fit.forecast(20, per="stand", growth=growth).basal_area[:, -1].sum(axis=1)
        assert (abs(area.mean() - truth) > 3 * area.std()) == (growth == "matrix")


@pytest.fixture(scope="module")
def cohort():
    """Trees of about 14 cm, which all grow 2 cm in five years. One in ten dies."""
    rng = np.random.default_rng(2)
    size = np.append(rng.normal(14, 0.8, 4000), rng.uniform(25, 60, 400))
    after = np.where(np.arange(len(size)) % 10 > 0, size + 2, np.nan)
    table = pd.DataFrame({"d2000": size, "d2005": after})
    counts = pz.transitions(table, size=list(table), bounds=[10, 25])
    return pz.fit(pz.Usher(counts), "mle", seed=1), after[np.isfinite(after)]


def test_a_cohort_reaches_the_stock_when_its_trees_do(cohort):
    """None has yet left its class, so by the matrix none ever would."""
    fit, now = cohort
    recovery = fit.recovery(pz.Logging(25), 40)
    assert recovery["median"][10] < 0.01
    truth = (now < 25).sum() * 0.9**8 / (now >= 25).sum()
    assert recovery.lower[40] < truth < recovery.upper[40]


def test_a_cut_takes_the_measured_basal_area(cohort):
    fit, now = cohort
    harvest = fit.forecast(1, logging=pz.Logging(25)).harvest
    np.testing.assert_allclose(harvest["basal_area"], np.pi / 4e4 * (now[now >= 25] ** 2).sum())


def test_measured_growth_needs_diameters():
    fit = pz.fit(pz.Usher(small_table()), "mle")
    with pytest.raises(pz.ModelError, match="needs the trees' increments"):
        fit.forecast(growth="measured")
    with pytest.raises(pz.ModelError, match="step="):
        fit.recovery(pz.Logging(30))


def test_the_pace_has_the_posterior_of_its_normal_model():
    """Against least squares on the whole covariance, for each pair of standard deviations."""
    rng, n = np.random.default_rng(1), 1000
    plot, interval = np.divmod(np.arange(15), 3)
    trees, density = rng.uniform(20, 200, 15), rng.uniform(0, 1, 15)
    pace = 1 + rng.normal(0, 0.2, 5)[plot] - 0.3 * density + rng.normal(size=15) / np.sqrt(trees)
    grid, one = np.array([0.02, 0.1, 0.3]), np.ones(1)
    levels = {"plot": plot, "interval": interval}
    data = Diameters(one, one, one, one, one, pace, trees, density, levels)
    rates = Rates("ricker", 0.0, *np.ones((6, n, 1)))
    draws = draw_growth(replace(data, spreads=dict.fromkeys(levels, grid)), rates, rng)

    design = np.column_stack([np.ones(15), density / np.ptp(density)])
    weights, means = [], []
    for a, b in ((a, b) for a in grid for b in grid):
        covariance = design @ design.T + np.diag(1 / trees)
        covariance += a**2 * (plot == plot[:, None]) + b**2 * (interval == interval[:, None])
        solved = np.linalg.solve(covariance, pace - 1)
        weights.append(np.exp(-((pace - 1) @ solved + np.linalg.slogdet(covariance)[1]) / 2))
        means.append([a, b, design[:, 1] @ solved / np.ptp(density), a**2 * solved[:3].sum()])
    ours = np.array([draws.plot_sd, draws.interval_sd, draws.slope, draws.plots[:, 0]])
    error = ours.reshape(4, 20, -1).mean(axis=2).std(axis=1, ddof=1) / np.sqrt(20)
    assert (abs(ours.mean(axis=1) - np.average(means, 0, weights)) < 4 * error + 1e-3).all()
