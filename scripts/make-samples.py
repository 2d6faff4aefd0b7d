"""Simulate the small files in tests/samples/: python scripts/make-samples.py"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import popzoo as pz

FOLDER = Path(__file__).parents[1] / "tests/samples"


def squares(rng, sites=50, years=5, step=25):
    """Counts that fall by about 10% a year, on a square of side 100."""
    places = pd.DataFrame({"site": np.arange(1, sites + 1)})
    places[["x", "y"]] = rng.uniform(0, 100, (sites, 2)).round(1)
    table = places.merge(pd.DataFrame({"year": 2016 + np.arange(years), "count": 1}), how="cross")
    nodes = np.arange(-step, 101 + step, step)
    spec = pz.SpatialGompertz(table, grid=pz.Grid(nodes, nodes), trend="constant")
    truth = dict(
        mean_log_k=3, mean_trend=-0.2, phi=0.3, rho=0.6, range=90, sigma_u=0.2, sigma_k=0.8
    )
    return spec.simulate(truth, seed=int(rng.integers(2**31)))


def _sites(rng, n):
    return pd.DataFrame(
        {
            "site": [f"{i:03}" for i in range(1, n + 1)],
            "depth": rng.uniform(0.2, 3, n).round(2),
            "habitat": rng.choice(["forêt", "pré"], n),
        }
    )


def _results(values, names):
    return pd.DataFrame(values.reshape(len(values), -1).astype(int), columns=names).astype("Int64")


def visits(rng, sites=120):
    """Detections of Poisson individuals, which are more numerous in deep ponds."""
    table = _sites(rng, sites)
    n = rng.poisson(np.exp(-1.3 + 0.8 * table["depth"]))
    y = _results(rng.binomial(n[:, None], 0.35, (sites, 4)) > 0, ["y1", "y2", "y3", "y4"])
    return table.join(y.mask(rng.random(y.shape) < 0.04))


def tallies(rng, sites=60):
    """Repeated counts."""
    table = _sites(rng, sites)
    n = rng.poisson(np.exp(0.3 + 0.5 * table["depth"]))
    return table.join(_results(rng.binomial(n[:, None], 0.55, (sites, 3)), ["y1", "y2", "y3"]))


def seasons(rng, sites=80):
    """Detections over four seasons of decline."""
    table = _sites(rng, sites)
    z = [rng.random(sites) < expit(0.8 * table["depth"])]
    for _ in range(3):
        z.append(rng.random(sites) < np.where(z[-1], 0.7, 0.15))
    y = np.array(z).T[..., None] & (rng.random((sites, 4, 3)) < 0.55)
    return table.join(_results(y, [f"y_{s}_{v}" for s in range(2019, 2023) for v in (1, 2, 3)]))


if __name__ == "__main__":
    for make in (squares, visits, tallies, seasons):
        table = make(np.random.default_rng(1))
        table.to_csv(FOLDER / f"{make.__name__}.csv", index=False, lineterminator="\n")
