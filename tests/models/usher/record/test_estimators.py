import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popzoo as pz
from popzoo.models.usher.record.estimators import ESTIMATORS, estimate

BOUNDS = [10, 12, 14, 16]


def sample(rng, n):
    """Survivors of the class from 10 to 12, some of which shrink out of it or skip the next."""
    before, increment = rng.uniform(10, 12, n), rng.lognormal(0.1, 0.45, n) - 0.7
    return before, increment, np.floor((before + increment - 10) / 2)


@pytest.fixture(scope="module")
def trees():
    before, increment, jump = sample(np.random.default_rng(1), 3000)
    table = pd.DataFrame({"a": before, "b": before + increment, "plot": np.arange(3000) % 300})
    return pz.Census(table, size=("a", "b"), year=(2000, 2002), bounds=BOUNDS), increment, jump


def test_proportions_follow_the_thesis(trees):
    census, _, jump = trees
    t, skip, shrink = np.mean(jump > 0), np.mean(jump > 1), np.mean(jump < 0)
    kept, columns = 1 - skip - shrink, ["estimate", "variance", "sensitivity"]
    assert skip > 0 and shrink > 0
    assert census.growth().loc[10, columns].tolist() == pytest.approx(
        [t, t * (1 - t), max(t, 1 - t)]
    )
    low, high = t - skip, 1 - shrink - t
    trimmed = [low / kept, low * high / kept**3, max(low, high) / kept**2]
    assert census.growth("trimmed").loc[10, columns].tolist() == pytest.approx(trimmed)
    assert census.transitions("trimmed").dropped.sum() == round(3000 * (skip + shrink))


@pytest.mark.parametrize(
    ("estimator", "centre"),
    [
        ("increment", np.mean),
        ("increment_trimmed", lambda x: stats.trim_mean(x, 0.1)),
        ("increment_median", np.median),
    ],
)
def test_increment_estimates_reach_the_table(trees, estimator, centre):
    census, increment, _ = trees
    table = census.transitions(estimator)
    assert census.growth(estimator).estimate[10] == pytest.approx(centre(increment) / 2)
    assert table.up.sum() / 3000 == pytest.approx(centre(increment) / 2)
    assert (table[["stay", "up"]] >= 0).all(axis=None)


@pytest.mark.parametrize("estimator", ESTIMATORS[:5])
def test_variance_agrees_with_simulation(estimator):
    rng, runs, n = np.random.default_rng(2), 1500, 1000
    results = [
        estimate(estimator, jump, step / 2, 0.1)
        for _, step, jump in (sample(rng, n) for _ in range(runs))
    ]
    claimed = np.mean([np.mean(r.influence**2) for r in results])
    assert n * np.var([r.value for r in results]) == pytest.approx(
        claimed, rel=4 * np.sqrt(2 / runs)
    )


@pytest.mark.parametrize("estimator", ESTIMATORS[:3])
def test_influence_is_the_effect_of_leaving_a_tree_out(trees, estimator):
    census, increment, jump = trees
    influence = census.influence(estimator).set_index("tree").influence
    whole = estimate(estimator, jump, increment / 2, 0.1).value
    for i in (jump.argmin(), jump.argmax(), *range(5)):
        rest = estimate(estimator, np.delete(jump, i), np.delete(increment, i) / 2, 0.1).value
        assert influence[i + 1] == pytest.approx(3000 * (whole - rest), rel=1e-3, abs=1e-9)


def test_narrow_classes_break_ushers_rule_more_often(linear):
    table = pz.Census(pz.data.load("forest"), bounds=range(10, 70, 10)).class_widths([1, 2, 10])
    rectified, trimmed = (table.xs(name, level="estimator") for name in ("rectified", "trimmed"))
    assert rectified.classes.tolist() == [51, 26, 6]
    assert rectified.violations.is_monotonic_decreasing
    assert (trimmed.sensitivity >= rectified.sensitivity).all()
    assert rectified.growth_rate[10] == pytest.approx(linear.growth_rate().estimate, rel=1e-6)


def test_the_new_variances_agree_with_the_paracou_model():
    runs, names = 150, ("growth_curve", "truncated_increment", "truncated_edges")
    censuses = [pz.Census.paracou(4000, bounds=[10, 13, 16, 20], seed=seed) for seed in range(runs)]
    for name in names:
        tables = np.array([c.growth(name, trim=0.05)[["estimate", "se"]] for c in censuses])
        claimed = np.mean(tables[..., 1] ** 2, axis=0)
        np.testing.assert_allclose(tables[..., 0].var(axis=0), claimed, rtol=4 * np.sqrt(2 / runs))


def test_the_paracou_model_breaks_ushers_rule_as_the_forest_did():
    growth = pz.Census.paracou(seed=1).growth()
    assert growth.survivors[10] / 45_732 == pytest.approx(1 - np.exp(-5 * 0.0855), abs=0.01)
    assert growth.violations.sum() < 0.02 * growth.survivors.sum()


def test_a_linear_growth_curve_has_a_closed_form():
    before = np.linspace(10, 40, 300)
    table = pd.DataFrame({"a": before, "b": 1.05 * before})
    census = pz.Census(table, size=("a", "b"), bounds=[10, 20, 30])
    expected = np.array([20, 30]) * (1 - np.exp(-0.05)) / 10
    np.testing.assert_allclose(census.growth("growth_curve").estimate, expected, rtol=1e-4)


def test_truncations_drop_the_fastest_or_those_near_a_bound(trees):
    census, increment, jump = trees
    regular = (jump == 0) | (jump == 1)
    before = census.influence().diameter.to_numpy()
    sizes = np.column_stack([before, before + increment])[regular]
    margin = abs(sizes[..., None] - [10, 12, 14]).min(axis=(1, 2))
    for name, score in (("truncated_increment", increment[regular]), ("truncated_edges", -margin)):
        kept = np.argsort(score)[: int(np.ceil(0.9 * regular.sum()))]
        assert census.growth(name).estimate[10] == pytest.approx(np.mean(jump[regular][kept]))
    table = census.transitions("truncated_edges")
    assert (table.stay + table.up).sum() == pytest.approx(3000)
