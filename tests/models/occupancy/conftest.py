import numpy as np
import pandas as pd
import pytest

import popzoo as pz


@pytest.fixture
def ponds():
    return pz.data.load("ponds")


@pytest.fixture(scope="session")
def survey():
    """Simulate 150 sites by 4 visits, with an effect of elevation and one of wind."""
    rng, n = np.random.default_rng(1), 150
    table = pd.DataFrame({"site": [f"s{i}" for i in range(n)], "elev": rng.uniform(200, 1800, n)})
    table["habitat"] = rng.choice(["bog", "fen", "wood"], n)
    for j in range(1, 5):
        table[f"y{j}"], table[f"wind{j}"] = 0, rng.uniform(0, 6, n)
    spec = pz.Occupancy(table, occupancy="~ scale(elev)", detection="~ scale(wind)")
    return spec.simulate({"occupancy": [0.2, -1.0], "detection": [-0.2, -0.6]}, seed=1)


@pytest.fixture(scope="session")
def seasons():
    """Simulate 200 sites by 5 seasons of 3 visits, in long form."""
    site, season, visit = np.indices((200, 5, 3)).reshape(3, -1)
    table = pd.DataFrame({"site": site, "season": 2015 + season, "visit": 1 + visit, "y": 0})
    table["forest"] = np.random.default_rng(2).uniform(0, 100, 200)[site]
    rates = {"occupancy": 0.4, "colonization": [-1.3, 0.8], "extinction": -0.8, "detection": 0.2}
    return pz.DynamicOccupancy(table, colonization="~ scale(forest)").simulate(rates, seed=2)
