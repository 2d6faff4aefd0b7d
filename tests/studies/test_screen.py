import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import popzoo as pz
from popzoo.studies import screen

PARAMS = {"rho": 0.4, "kappa": 4.0, "sigma_u": 0.3, "sigma_k": 0.8, "sigma_trend": 0.03}
PARAMS |= {"sigma_site": 0.2, "sigma_site_trend": 0.01, "sigma_observation": 0.3}


def brute_force(table, correlation, trend):
    """Run the Gompertz recursion on every plot's loadings, and solve the dense GLS."""
    plots, p, years = table.drop_duplicates("site"), PARAMS, table["year"].max()
    n, d = len(plots), p["kappa"] * cdist(plots[["x", "y"]], plots[["x", "y"]]) + 1e-14
    root = np.linalg.cholesky(d * special.kv(1, d) if correlation == "matern" else np.exp(-d))

    def source(k, matrix):
        return np.kron(np.eye(years + 4)[k], matrix)

    capacity = source(0, p["sigma_k"] * root)
    slope = source(
        1, p["sigma_trend"] * {"field": root, "iid": np.eye(n), "constant": 0 * root}[trend]
    )
    level, tilt = (
        source(2, p["sigma_site"] * np.eye(n)),
        source(3, p["sigma_site_trend"] * np.eye(n)),
    )
    states, means = [capacity], [np.array([1.0, 0, 1])]
    for t in range(1, years):
        pulled = (1 - p["rho"]) * states[-1] + p["rho"] * (capacity + t * slope)
        states.append(pulled + source(3 + t, p["sigma_u"] * root))
        means.append((1 - p["rho"]) * means[-1] + p["rho"] * np.array([1, t, 0]))
    site, time = table["site"] - 1, table["year"] - 1
    rows = np.array(states)[time, site] + level[site] + time.to_numpy()[:, None] * tilt[site]
    v, x = rows @ rows.T + p["sigma_observation"] ** 2 * np.eye(len(rows)), np.array(means)[time]
    return np.sqrt(np.linalg.inv(x.T @ np.linalg.solve(v, x))[1, 1])


@pytest.mark.parametrize("correlation", ["matern", "exponential"])
@pytest.mark.parametrize("trend", ["field", "iid", "constant"])
def test_against_brute_force(correlation, trend):
    table = pz.SurveyDesign(100, 8, temporary=0.5).table(seed=1)
    found = pz.screen_designs(table, PARAMS, correlation=correlation, trend=trend)
    assert found["se"].item() == pytest.approx(brute_force(table, correlation, trend), rel=1e-6)


@pytest.mark.parametrize("correlation", ["matern", "exponential"])
def test_blocks_and_knots_are_within_1_percent_of_exact(correlation, monkeypatch):
    design = pz.SurveyDesign(1200, 10, temporary=0.5)
    exact = pz.screen_designs(design, PARAMS, correlation=correlation)["se"].item()
    for name, value in {"_EXACT_ROWS": 100, "_BLOCK_ROWS": 150, "_KNOT_YEARS": 1100}.items():
        monkeypatch.setattr(screen, name, value)
    found = pz.screen_designs(design, PARAMS, correlation=correlation)["se"].item()
    assert found == pytest.approx(exact, rel=0.01)


def test_without_variation_it_is_a_regression_slope():
    flat = {"rho": 1, "range": 1, "sigma_u": 0, "sigma_k": 0, "mean_log_k": [0, np.log(4)]}
    found = pz.screen_designs(pz.SurveyDesign(110, 11, temporary=1), flat)
    # The first year has its own offset; ten Poisson counts fall in each of the others.
    se = (10 * np.sum((np.arange(10) - 4.5) ** 2)) ** -0.5
    assert found["se"].tolist() == pytest.approx([se, se / 2])
    assert found["detectable"][0] == pytest.approx(2.8016 * se, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "words"), [({"rho": 0}, "rho cannot be"), ({"sigma_U": 1}, "Did you mean")]
)
def test_bad_parameters(change, words):
    with pytest.raises(pz.ModelError, match=words):
        pz.screen_designs(pz.SurveyDesign(100, 8), PARAMS | change)
