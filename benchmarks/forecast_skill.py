"""Five-year forecasts of real series, against "same as last year".

python benchmarks/forecast_skill.py SERIES.csv [--growth flexible] [--every 1]

The file has the columns series, source, year and count. Skill is the geometric mean, over the
series, of the ratio of the two forecasts' CRPS on log counts: lower is better. The priors of
flexible growth were tuned on every other source, in sorted order from the first. The series are
also split by the steepness of their past trend.
"""

import argparse
import os
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import popzoo as pz
from popzoo.inference.results.hindcast import crps

AHEAD = 5


def score(rows, growth, rng):
    began, counts = time.process_time(), rows["count"].to_numpy()
    shift, real = float(np.all(counts % 1 == 0)), counts[-AHEAD:]
    logs, past = np.log(counts + shift), rows[["year", "count"]][:-AHEAD]
    sd = np.sqrt(np.mean(np.diff(logs[:-AHEAD]) ** 2 / np.diff(past["year"])))
    walk = logs[-AHEAD - 1] + rng.normal(0, sd, (AHEAD, 4000)).cumsum(axis=0)
    spec = pz.PVA(past, growth=growth, observation=None if shift else "lognormal")
    fit = pz.fit(spec, "laplace", seed=1, progress=False)
    draws = fit.forecast(AHEAD).counts.values.T
    ours = np.log(np.maximum(draws + shift, 1e-12))
    model, naive = (sum(map(crps, logs[-AHEAD:], each)) for each in (ours, walk))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    return {
        "slope": abs(np.polyfit(past["year"], logs[:-AHEAD], 1)[0]),
        "ratio": model / naive,
        "coverage": np.mean((lower <= real) & (real <= upper)),
        "failed": " ".join(f.check for f in fit.diagnose() if f.failure),
        "seconds": time.process_time() - began,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--growth", default="flexible")
    parser.add_argument("--every", type=int, default=1, help="score one series in so many")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pz.FitWarning)
    table, rng, found = pd.read_csv(arguments.file), np.random.default_rng(1), []
    tuned = np.unique(table["source"])[::2]
    for name, rows in list(table.groupby("series"))[:: arguments.every]:
        half = "tuned" if rows["source"].iloc[0] in tuned else "held out"
        found.append({"series": name, "half": half} | score(rows, arguments.growth, rng))
        print(*found[-1].values(), sep=",", flush=True)
    scores = pd.DataFrame(found)
    steep = np.where(
        scores["slope"] > scores["slope"].quantile(2 / 3), "steepest third", "the rest"
    )
    for half, own in [*scores.groupby("half"), *scores.groupby(steep), ("all", scores)]:
        print(
            f"{half}: {len(own)} series, skill {np.exp(np.log(own['ratio']).mean()):.3f}, coverage "
            f"{own['coverage'].mean():.3f}, {(own['failed'] != '').sum()} failed, "
            f"{own['seconds'].mean():.1f} s each"
        )
