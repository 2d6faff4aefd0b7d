"""Time pz.read against pandas.read_csv: python benchmarks/reading.py"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import popzoo as pz


def census(rows):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "plot": rng.integers(1, 50, rows),
            "tree": np.arange(rows) // 10,
            "species": rng.choice([f"Species {i}" for i in range(300)], rows),
            "year": 2000 + np.arange(rows) % 10,
            "alive": rng.integers(0, 2, rows),
            "size": np.where(rng.random(rows) < 0.05, np.nan, rng.gamma(4, 8, rows).round(1)),
        }
    )


def seconds(read, path, **options):
    """Return the CPU time and the elapsed time of one call."""
    cpu, elapsed = time.process_time(), time.perf_counter()
    read(path, **options)
    return time.process_time() - cpu, time.perf_counter() - elapsed


def main():
    french = {"sep": ";", "decimal": ",", "encoding": "cp1252"}
    cases = [("clean", 100_000, {}), ("clean", 1_000_000, {}), ("French", 1_000_000, french)]
    print("| File | Rows | pz.read, CPU s | pandas, CPU s | CPU ratio | Elapsed ratio |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "census.csv"
        for name, rows, options in cases:
            census(rows).to_csv(path, index=False, **options)
            pd.testing.assert_frame_equal(pz.read(path), pd.read_csv(path, **options))
            # The two take turns, so that other work on the machine weighs on both alike.
            runs = [
                (seconds(pz.read, path), seconds(pd.read_csv, path, **options)) for _ in range(9)
            ]
            ours, theirs = np.median(runs, axis=0)
            figures = " | ".join(f"{x:.2f}" for x in (ours[0], theirs[0], *ours / theirs))
            print(f"| {name} | {rows:,} | {figures} |")


if __name__ == "__main__":
    main()
