"""Whether default forecasts hold the truth, and at what width.

python benchmarks/viability_forecasts.py hunt|colonies [--replicates 100] [--site-growth lasting]
python benchmarks/viability_forecasts.py SITES.csv... [--site-growth lasting]

The simulated populations are made of individuals, and follow none of the models. A file has the
years in its first column and then a column for each site; its last 8 and 15 years are hindcast.
Errors and half-widths are in natural logs.
"""

import argparse
import os
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import popzoo as pz
from popzoo.inference.results.hindcast import crps


def hunt(rng, **options):
    """20 years of counts and bags, and the population 15 years later if the hunt goes on."""
    n, share, rows = int(rng.uniform(1000, 5000)), rng.uniform(0.1, 0.2), []
    for year in range(35):
        bag = rng.binomial(n, share * rng.uniform(0.8, 1.2))
        rows.append((2000 + year, rng.poisson(n * rng.lognormal(0, 0.08)), bag, n))
        n = rng.binomial(n - bag, rng.beta(34, 6)) + rng.poisson((n - bag) * rng.gamma(25, 0.012))
    table = pd.DataFrame(rows, columns=["year", "count", "bag", "truth"])
    return pz.PVA(table.iloc[:20, :3], harvest="bag", **options), 15, rows[-1][-1]


def colonies(rng, **options):
    """15 years of three to five falling colonies and a new one, and their total 20 years later."""
    k = rng.integers(3, 6)
    n, rates = np.r_[rng.integers(2000, 6000, k), 10], rng.normal(-0.05, 0.015, k)
    fastest, room, sizes = rng.uniform(0.2, 0.35), rng.uniform(400, 2000), []
    for _ in range(35):
        sizes.append(n)
        growth = np.r_[rates, fastest * (1 - n[-1] / room)]
        n = rng.poisson(n * np.exp(growth + rng.normal(0, 0.04) + rng.normal(0, 0.06, k + 1)))
    counts = rng.poisson(sizes[:15] * rng.lognormal(0, 0.08, (15, k + 1)))
    table = pd.DataFrame(counts.T, columns=range(2000, 2015))
    return pz.PVA(table, site=True, **options), 20, sizes[-1].sum()


def judge(draws, truth):
    logs = np.log(np.maximum(draws, 0.5))
    lower, median, upper = np.quantile(logs, [0.025, 0.5, 0.975])
    error = median - np.log(truth)
    return {
        "coverage": lower <= np.log(truth) <= upper,
        "bias": error,
        "squared error": error**2,
        "half-width": (upper - lower) / 2,
        "crps": crps(np.log(truth), logs),
    }


def simulated(process, replicates, **options):
    for seed in range(replicates):
        spec, years, truth = process(np.random.default_rng(seed), **options)
        fit = pz.fit(spec, seed=seed, draws=1000, progress=False)
        last = fit.forecast(years).draws.values[:, -1]
        yield judge(last, truth) | {"failed": not fit.diagnose().ok}


def hindcasts(file, **options):
    """Score the sum of each later year's counts, where at least half of the sites have one."""
    table = pd.read_csv(file, index_col=0).rename_axis("year")
    for years in (8, 15):
        past = table.loc[: table.index[-1] - years]
        past = past.loc[:, past.count() >= 3]
        if len(past) < 12 or past.shape[1] < 3:
            continue
        spec = pz.PVA(past.reset_index(), site=True, **options)
        fit = pz.fit(spec, "laplace", seed=1, draws=1000, progress=False)
        each = {name: fit.forecast(years, site=name).counts for name in past}
        later = table.loc[past.index[-1] + 1 :, past.columns].dropna(thresh=-(-len(each) // 2))
        scores = [
            judge(sum(each[name].sel(year=year) for name in row.dropna().index).values, row.sum())
            for year, row in later.iterrows()
        ]
        if scores:
            yield dict(pd.DataFrame(scores).mean()) | {"failed": not fit.diagnose().ok}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--site-growth")
    arguments, found = parser.parse_args(), []
    warnings.simplefilter("ignore", pz.FitWarning)
    processes, given = {"hunt": hunt, "colonies": colonies}, {"site_growth": arguments.site_growth}
    for case in arguments.cases:
        if case in processes:
            scores = list(simulated(processes[case], arguments.replicates, **given))
        else:
            scores = list(hindcasts(case, **given))
        print(case, len(scores), pd.DataFrame(scores).mean().round(3).to_dict(), flush=True)
        found += scores
    means = pd.DataFrame(found).mean()
    print(f"All {len(found)}: root mean square error {means.pop('squared error') ** 0.5:.3f}")
    print(means.round(3).to_string())
