"""Time camera_histories on a million records: python benchmarks/cameras.py [another checkout]

With the folder of another checkout, such as a release's, that one is timed on the same files too.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

RECORDS, SITES, SPECIES, REPEATS = 1_000_000, 1_000, 30, 9
FORMATS = {"CSV, ISO times": "%Y-%m-%d %H:%M:%S", "CSV, day first": "%d/%m/%Y %H:%M:%S"}


def survey():
    rng = np.random.default_rng(1)
    start = pd.Timestamp("2024-05-01") + pd.to_timedelta(rng.integers(20 * 86_400, size=SITES), "s")
    sites = np.array([f"Station {k}" for k in range(SITES)])
    cameras = pd.DataFrame({"site": sites, "start": start, "end": start + pd.Timedelta(days=90)})
    site = rng.integers(SITES, size=RECORDS)
    records = {
        "site": sites[site],
        "time": start[site] + pd.to_timedelta(rng.integers(90 * 86_400, size=RECORDS), "s"),
        "species": rng.choice([f"Species {k}" for k in range(SPECIES)], RECORDS),
    }
    return pd.DataFrame(records), cameras


def measure(folder, case):
    """Print the least CPU time of a few calls, and a digest of the histories."""
    from popzoo.data import camera_histories

    tables = survey() if case == "DataFrames" else [f"{folder}/{case} {k}.csv" for k in (0, 1)]
    seconds = []
    for _ in range(REPEATS if case == "DataFrames" else 1):
        began = time.process_time()
        with warnings.catch_warnings(action="error"):
            table = camera_histories(*tables)
        seconds.append(time.process_time() - began)
    print(min(seconds), table["records"] @ np.arange(len(table)), round(table["effort"].sum(), 3))


def run(checkout, folder, case):
    command = [sys.executable, __file__, folder, case]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    seconds, *digest = subprocess.check_output(command, env=environment, text=True).split()
    return float(seconds), digest


def main(other=None):
    with tempfile.TemporaryDirectory() as folder:
        for case, form in FORMATS.items():
            for k, table in enumerate(survey()):
                table.to_csv(f"{folder}/{case} {k}.csv", index=False, date_format=form)
        print("| From | CPU seconds | The other checkout's | Ratio |\n|---|---|---|---|")
        for case in ("DataFrames", *FORMATS):
            ours, digest = run(Path(__file__).parents[1], folder, case)
            theirs, same = run(other, folder, case) if other else (np.nan, digest)
            assert same == digest
            print(f"| {case} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |")


if __name__ == "__main__":
    (measure if len(sys.argv) == 3 else main)(*sys.argv[1:])
