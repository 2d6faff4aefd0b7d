"""How often an honest table is refused.

python benchmarks/refusals.py [tables of each kind]
"""

import re
import sys
from collections import Counter

import numpy as np
import pandas as pd

import popzoo as pz


def abundance(rng, sites, years):
    """Sites that differ, follow their own trends, and share good and bad years."""
    level = rng.normal(rng.uniform(-2, 5), rng.uniform(0.3, 2), (sites, 1))
    trend = rng.normal(rng.normal(0, 0.06), 0.04, (sites, 1)) * np.arange(years)
    shared = rng.standard_t(5, years) * rng.uniform(0.02, 0.5)
    noise = rng.normal(0, rng.uniform(0, 1), (sites, years))
    return rng.poisson(np.exp(np.minimum(level + trend + shared + noise, 14)))


def visited(rng, sites, years, visits):
    """Each visit finds a share of the animals, at times nearly all of them."""
    there = abundance(rng, sites, years)[..., None].repeat(visits, axis=2)
    site, year, visit = np.indices(there.shape).reshape(3, -1)
    found = rng.binomial(there, rng.uniform(0.1, 0.9)).ravel()
    table = pd.DataFrame({"site": site, "year": 2000 + year, "visit": visit + 1, "count": found})
    return table[rng.random(len(table)) < rng.uniform(0.5, 1)]


def series(rng):
    return pz.PVA, visited(rng, 1, rng.integers(10, 50), 1).drop(columns=["site", "visit"])


def scheme(rng):
    table = visited(rng, rng.integers(5, 100), rng.integers(4, 20), rng.integers(1, 4))
    return pz.Monitoring, table.drop(columns="visit")


def seasons(rng):
    table = visited(rng, rng.integers(15, 100), rng.integers(2, 8), rng.integers(2, 5))
    table["y"] = table.pop("count").clip(upper=1)
    return pz.DynamicOccupancy, table.rename(columns={"year": "season"})


def counts(rng):
    table = visited(rng, rng.integers(15, 100), 1, rng.integers(2, 5)).query("count < 300")
    return pz.NMixture, table.drop(columns="year").rename(columns={"count": "y"})


def histories(rng):
    """Sites have no names, and are listed along a gradient."""
    sites, visits = rng.integers(20, 2000), rng.integers(2, 7)
    there = rng.random(sites) < np.linspace(*rng.random(2), sites)
    found = there[:, None] & (rng.random((sites, visits)) < rng.uniform(0.1, 0.95))
    return pz.Occupancy, pd.DataFrame(1 * found).add_prefix("y")


if __name__ == "__main__":
    n = int(sys.argv[1]) if sys.argv[1:] else 1000
    for kind in (series, scheme, seasons, counts, histories):
        refused = Counter()
        for seed in range(n):
            family, table = kind(np.random.default_rng(seed))
            try:
                family(table)
            except (pz.DataError, pz.ModelError) as error:  # others are too few, or all zeros
                refused.update(re.findall(r'accept="(\w+)"', str(error)))
        print(f"{kind.__name__}: {refused.total()} of {n}", dict(refused))
