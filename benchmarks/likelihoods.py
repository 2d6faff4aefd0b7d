"""Time a user's negative binomial against the built-in one: python benchmarks/likelihoods.py"""

import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import popzoo as pz


class NegativeBinomial(pz.Likelihood):
    priors = {"excess": pz.Prior("Exponential", lam=1.5)}

    def dist(self, eta, params):
        return pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=1 / params["excess"])


def scheme(sites, years):
    rng = np.random.default_rng(1)
    site, year = np.divmod(np.arange(sites * years), years)
    x, y = rng.uniform(0, 100, (2, sites))
    level = rng.normal(1, 0.8, sites) + np.sin(x / 20)
    mean = np.exp(level[site] - 0.02 * year + rng.normal(0, 0.15, years)[year])
    count = rng.poisson(rng.gamma(4, mean / 4))
    return pd.DataFrame(
        {"site": site, "year": 2000 + year, "x": x[site], "y": y[site], "count": count}
    )


def seconds(table, family, **options):
    began = time.process_time()
    pz.fit(pz.Monitoring(table, family=family, **options), "laplace", seed=1, progress=False)
    return time.process_time() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore", pz.FitWarning)
    seconds(scheme(30, 5), "negbin", x=None)  # imports
    small = [seconds(scheme(30, 5), NegativeBinomial(), x=None) for _ in range(2)]
    print(f"Deriving its graphs, once in a process: {small[0] - small[1]:.1f} s")
    for name, table, x in [
        ("1,000 sites by 25 years", scheme(1000, 25), None),
        ("300 by 10, with fields", scheme(300, 10), "x"),
    ]:
        own, built_in = (seconds(table, family, x=x) for family in (NegativeBinomial(), "negbin"))
        print(f"{name}: {own:.1f} s against {built_in:.1f} s, {own / built_in:.1f} times")
