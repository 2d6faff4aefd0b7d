"""Time and memory at a usual size and at ten times it: python benchmarks/growth.py

Each job runs once at its usual size to fill the caches, once at each size for its CPU time, and
once more under tracemalloc for the peak of what Python and NumPy allocate.
"""

import sys
import time
import tracemalloc
import warnings
from functools import cache

import numpy as np
import pandas as pd

import popzoo as pz


def mle(spec):
    return pz.fit(spec, "mle", seed=1, progress=False)


def series(years):
    rng = np.random.default_rng(1)
    counts = 500 * np.exp(rng.normal(0, 0.08, years).cumsum() + rng.normal(0, 0.1, years))
    table = pd.DataFrame({"year": 1700 + np.arange(years), "count": rng.poisson(counts)})
    return lambda: mle(pz.PVA(table))


@cache
def wolves():
    return pz.fit(pz.PVA(pz.data.load("wolves")), "laplace", seed=1, progress=False)


def forecast(years):
    return lambda: wolves().forecast(years).summary()


def spatial(rows=2500, nodes=100):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(0, 1000, (rows, 2)), columns=["x", "y"])
    table = table.assign(year=2001 + np.arange(rows) % 5, count=1)
    axis = np.linspace(0, 1000, round(nodes**0.5))
    spec = pz.SpatialGompertz(table, grid=pz.Grid(axis, axis), trend="constant")
    truth = dict(mean_log_k=2, mean_trend=0.02, phi=0.5, rho=0.5, range=400, sigma_u=0.3, sigma_k=1)
    table = spec.simulate(truth, seed=1)
    return lambda: mle(spec.replace(table))


def census(rows):
    forest = pz.data.load("forest")
    copies = range(round(rows / len(forest)))
    table = pd.concat([forest.assign(plot=forest["plot"] + 100 * i) for i in copies])
    return lambda: mle(pz.Usher(pz.transitions(table, bounds=range(10, 61, 10), area=0.5)))


def stand(years):
    fit = mle(pz.Usher(pz.data.load("paracou")))
    return lambda: fit.forecast(years).summary()


def survey(sites=500, visits=4, seasons=0, mean=None):
    rng = np.random.default_rng(1)
    depth = rng.normal(size=sites)
    shape = (sites, max(seasons, 1), 1)
    present = rng.random(shape) < 1 / (1 + np.exp(-depth[:, None, None]))
    n = present if mean is None else rng.poisson(mean, shape)
    y = rng.binomial(n.astype(int), 0.4, (*shape[:2], visits)).reshape(sites, -1)
    prefixes = [f"y_{season + 1}_" for season in range(seasons)] or ["y"]
    names = [f"{prefix}{visit + 1}" for prefix in prefixes for visit in range(visits)]
    return pd.concat([pd.DataFrame(y, columns=names), pd.Series(depth, name="depth")], axis=1)


def occupancy(**size):
    table = survey(**size)
    family = pz.DynamicOccupancy if "seasons" in size else pz.Occupancy
    return lambda: mle(family(table, occupancy="~ depth"))


def abundance(max_n):
    table = survey(mean=5)
    return lambda: mle(pz.NMixture(table, abundance="~ depth", max_n=max_n))


JOBS = {
    "Viability fit: years": (30, series),
    "Viability forecast: years": (50, forecast),
    "Spatial fit: observations": (2500, lambda n: spatial(rows=n)),
    "Spatial fit: grid nodes": (100, lambda n: spatial(nodes=n)),
    "Usher fit from a census: rows": (10_000, census),
    "Usher forecast: years": (30, stand),
    "Occupancy fit: sites": (500, lambda n: occupancy(sites=n)),
    "Occupancy fit: visits": (4, lambda n: occupancy(visits=n)),
    "Dynamic occupancy fit: seasons": (4, lambda n: occupancy(seasons=n)),
    "N-mixture fit: max_n": (50, abundance),
}


def measure(job):
    start = time.process_time()
    job()
    seconds = time.process_time() - start
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore", pz.FitWarning)  # the coarse grids draw cautions
    print("| Job: what grows | Usual | CPU s | At ten times | Ratio | MB | At ten times | Ratio |")
    print("|---" * 8 + "|")
    for name, (size, make) in JOBS.items():
        if all(word in name for word in sys.argv[1:]):
            usual = make(size)
            usual()
            (t, m), (big_t, big_m) = measure(usual), measure(make(10 * size))
            times = f"{t:.2f} | {big_t:.2f} | {big_t / t:.1f}"
            memory = f"{m:.1f} | {big_m:.1f} | {big_m / m:.1f}"
            print(
                f"| {name} | {size:,} | {times} | {memory} |",
                flush=True,
            )
