"""Matrices in which trees shrink and skip classes, and de Liocourt's law."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import popzoo as pz

MOVES = np.array(
    [[0.6, 0.05, 0, 0], [0.2, 0.6, 0.1, 0.02], [0.05, 0.2, 0.7, 0.05], [0, 0.03, 0.1, 0.9]]
)
BIRTHS = np.outer([1, 0.2, 0, 0], [0, 0.1, 0.3, 0.6])
A, BOUNDS, START = MOVES + BIRTHS, [10, 20, 30, 40], np.array([80, 40, 20, 10])


@pytest.fixture(scope="module")
def model():
    return pz.UsherRates.from_matrix(A, bounds=BOUNDS, fecundity=BIRTHS, step=1)


def test_the_answers_are_the_eigendecompositions(model):
    values, left, right = linalg.eig(A, left=True)
    first, second = np.argsort(-abs(values))[:2]
    rate, v, w = values[first].real, left[:, first].real, right[:, first].real
    nudges = 1e-6 * np.eye(16).reshape(16, 4, 4)
    slopes = np.subtract(*(abs(np.linalg.eigvals(A + s * nudges)).max(1) for s in (1, -1))) / 2e-6
    r0 = model.net_reproductive_rate().estimate
    for ours, theirs in (
        (model.growth_rate(), rate),
        (model.damping_ratio(), rate / abs(values[second])),
        (model.stable_distribution(), w / w.sum()),
        (model.reproductive_values(), v / v[0]),
        (model.sensitivities(), slopes),
        (model.elasticities(), slopes * A.ravel() / rate),
        (model.generation_time(), np.log(r0) / np.log(rate)),
    ):
        np.testing.assert_allclose(ours.estimate, theirs, rtol=1e-6)
    # Dividing the births by R0 makes the population steady.
    assert abs(np.linalg.eigvals(MOVES + BIRTHS / r0)).max() == pytest.approx(1)


def test_forecasts_have_the_moments_of_the_branching_process(model):
    mean, covariance = START * 1.0, np.zeros((4, 4))
    for _ in range(5):
        covariance = A @ covariance @ A.T + np.diag(A @ mean) - MOVES * mean @ MOVES.T
        mean = A @ mean
    trees, sd = model.forecast(5, start=START).trees.values[:, -1], np.sqrt(np.diag(covariance))
    assert (abs(trees.mean(0) - mean) < 4 * sd / np.sqrt(4000)).all()
    assert (abs(np.cov(trees.T) - covariance) < 4 * np.sqrt(2 / 4000) * np.outer(sd, sd)).all()
    back = model.recovery(pz.Logging(40), 2, start=START, uncertainty="parameter")["mean"][2]
    assert back == pytest.approx((A @ A @ (START * [1, 1, 1, 0]))[-1] / 10)


def test_a_transposed_matrix_waits_for_the_user(model):
    with pytest.raises(pz.ModelError, match="transposed=True"):
        pz.UsherRates.from_matrix(A.T)
    np.testing.assert_allclose(pz.UsherRates.from_matrix(A.T, transposed=True).matrix(), A)
    np.testing.assert_allclose(pz.UsherRates.from_matrix(A.T, transposed=False).matrix(), A.T)


def test_an_answer_that_needs_the_recruits_says_so():
    with pytest.raises(pz.ModelError, match="fecundity="):
        pz.UsherRates.from_matrix(MOVES + BIRTHS * [[1], [0], [0], [0]]).net_reproductive_rate()
    stages = pz.UsherRates.from_matrix(A)
    with pytest.raises(pz.ModelError, match="tell recruits from survivors"):
        stages.generation_time()
    with pytest.raises(pz.ModelError, match="no basal area"):
        stages.forecast(2, start=START, uncertainty="parameter").summary(of="basal_area")


def test_de_liocourts_law_at_paracou():
    test = pz.UsherRates.paracou().exponential_test()
    # Her rates are published to three decimals.
    assert test.rate == pytest.approx(0.072, abs=0.001)
    assert test.trees_to_reject == pytest.approx(846, rel=0.05)
    assert np.isnan(test.p_value)


def test_an_exponential_stand_is_not_rejected_and_another_is():
    """Equal classes with equal rates, and a steady stand, halve from one class to the next."""
    table = {"class": [10, 20, 30, 40], "trees": 5000, "stay": [0.8, 0.8, 0.8, 0.9]}
    tests = [
        pz.fit(
            pz.Usher(pd.DataFrame(table | {"up": up, "fecundity": 0.1})), "mle", seed=1
        ).exponential_test()
        for up in ([0.1, 0.1, 0.1, 0], [0.16, 0.04, 0.1, 0])
    ]
    assert tests[0].rate == pytest.approx(np.log(2) / 10, rel=1e-4)
    assert tests[0].p_value > 0.99 and tests[1].p_value < 1e-6
