"""Hindcast coverage on real series, with default priors.

python benchmarks/hindcasts.py [--data FOLDER] [--method laplace]
"""

import argparse
from pathlib import Path

import pandas as pd

import popzoo as pz

SERIES = {
    "French wolves": ("wolves", {}),
    "Grizzlies": ("grizzly", {}),
    "Gray whales": ("graywhales", {}),
    "Isle Royale wolves": ("isle_royale", {"count": "wolves"}),
    "Isle Royale moose": ("isle_royale", {"count": "moose"}),
    "Lynx": ("lynx", {"harvest": "harvest", "observation": "lognormal", "index_factor": 6}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parents[2] / "shared/data/counts"
    parser.add_argument("--data", type=Path, default=default)
    parser.add_argument("--method", default="nuts")
    arguments = parser.parse_args()
    tables = {}
    for name, (file, options) in SERIES.items():
        fit = pz.fit(pz.PVA(arguments.data / f"{file}.csv", **options), arguments.method, seed=1)
        for horizon in (1, 5):
            hindcast = fit.hindcast(years=10, horizon=horizon)
            failed = (~hindcast.table["ok"]).sum()
            tables[name, horizon] = hindcast.summary().assign(failed_refits=failed)
    print(pd.concat(tables, names=["series", "horizon"]).round(2).to_string())
