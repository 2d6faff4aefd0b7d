"""Simulation-based calibration of one model of each family, and of one that is wrong on purpose.

python benchmarks/study_calibration.py FOLDER [--replicates N] [--workers N] [--only NAME ...]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import popzoo as pz


def lognormal(median, sigma):
    return pz.Prior("LogNormal", mu=np.log(median), sigma=sigma)


def viability():
    priors = {
        "growth_rate": lognormal(1.05, 0.05),
        "sigma_process": lognormal(0.1, 0.5),
        "cv_observation": lognormal(0.15, 0.4),
        "initial_abundance": lognormal(200, 0.5),
    }
    return pz.PVA(pd.DataFrame({"year": range(2001, 2016), "count": 200}), priors=priors)


def occupancy():
    return pz.Occupancy(pd.DataFrame({f"y{visit}": [0, 1] * 30 for visit in range(1, 5)}))


def usher():
    counts = {"stay": [160, 80, 45], "up": [20, 10, 0], "die": [20, 10, 5], "recruits": [30, 0, 0]}
    return pz.Usher(pd.DataFrame({"plot": "A", "class": [10, 20, 30]} | counts), variation=None)


def spatial():
    priors = {
        "mean_log_k": pz.Prior("Normal", mu=2, sigma=0.5),
        "mean_trend": pz.Prior("Normal", mu=0, sigma=0.1),
        "phi": pz.Prior("Normal", mu=0, sigma=0.5),
        "rho": pz.Prior("Beta", alpha=5, beta=5),
        "kappa": lognormal(4, 0.3),
        "sigma_u": lognormal(0.25, 0.4),
        "sigma_k": lognormal(0.5, 0.4),
    }
    table, nodes = pz.SurveyDesign(160, 8).table(seed=1), np.linspace(0, 1, 4)
    grid = pz.Grid(nodes, nodes)
    return pz.SpatialGompertz(table, grid=grid, trend="constant", lonlat=False, priors=priors)


CASES = {
    "occupancy": (occupancy, {"draws": 1000}),
    "usher": (usher, {"draws": 1000}),
    "viability": (viability, {"draws": 500}),
    "spatial": (spatial, {"draws": 400}),
    # The counts are negative binomial, and are fitted as Poisson.
    "wrong": (viability, {"draws": 500, "fitted": {"observation": "poisson"}}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    for name in given.only:
        make, keywords = CASES[name]
        where = {"folder": given.folder / name, "workers": given.workers}
        results = pz.calibrate(make(), given.replicates, "laplace", seed=1, **where, **keywords)
        print(
            f"{name}, {results.fits['seconds'].median():.2f} CPU s a fit\n{results}\n", flush=True
        )
