"""Forecasts of stands grown tree by tree: python -m benchmarks.usher_stands [part] [replicates]

The parts are coverage, widths and alarms.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import popzoo as pz
from tests.models.usher.stands import grow_stand

BOUNDS = range(10, 65, 10)


def tabulate(census, bounds=BOUNDS):
    return pz.transitions(census, bounds=bounds, area="ha", vanished="dead")


def score(fit, truth, **options):
    last = fit.forecast(20, per="stand", **options).summary(of="basal_area").iloc[-1]
    return {
        "covered": last.lower <= truth <= last.upper,
        "error": last["median"] / truth - 1,
        "absolute error": abs(last["median"] / truth - 1),
        "half-width": (last.upper - last.lower) / 2 / truth,
    }


def coverage(runs=100):
    """The default model, by one short chain for each stand: its noise can only lower coverage."""
    print(f"{runs} stands a row; a coverage of 95% has an error of {np.sqrt(0.0475 / runs):.1%}")
    for name, options in (
        ("varying, 5 intervals", {}),
        ("not varying, 5 intervals", {"spread": 0}),
        ("varying, 1 interval", {"censuses": 2}),
    ):
        own = []
        for seed in range(runs):
            census, truth = grow_stand(seed, **options)
            short = {"chains": 1, "tune": 200, "draws": 500, "progress": False}
            own.append(score(pz.fit(pz.Usher(tabulate(census)), seed=seed, **short), truth))
        print(name, pd.DataFrame(own).mean().round(3).to_dict(), flush=True)


def widths(runs=20):
    """Alike plots and intervals, fitted by mle, so that only the classes can mislead."""
    rows = {}
    for name, options, bounds in (
        ("steady, 10 cm", {}, BOUNDS),
        ("young, 10 cm", {"mean_size": 5}, [10, 20, 30]),
        ("old, open from 30 cm", {"mean_size": 25}, [10, 20, 30]),
        ("even-aged, 6 cm", {"even_aged": True}, [10, 16, 22]),
    ):
        for seed in range(runs):
            census, truth = grow_stand(seed, censuses=3, trees=1000, spread=0, **options)
            fit = pz.fit(pz.Usher(tabulate(census, bounds)), "mle", seed=seed, progress=False)
            for growth in ("measured", "matrix"):
                rows[name, growth, seed] = score(fit, truth, growth=growth)
    print(pd.DataFrame(rows).T.astype(float).groupby(level=[0, 1], sort=False).mean().round(3))


def alarms(runs=200):
    """Count the failures for misfit on data from the model itself, at the pooled estimates."""
    from popzoo.models.usher.answers.structure import structure_findings
    from popzoo.models.usher.record.params import read_rates

    for name, options in (
        ("8 plots of 250 trees", {}),
        ("100 plots of 20 trees", {"plots": 100, "trees": 20, "censuses": 3}),
        ("2 plots of 40 trees", {"plots": 2, "trees": 40}),
    ):
        design = tabulate(grow_stand(0, **options)[0], [10, 20, 30])
        spec, failed = pz.Usher(design, variation=None), 0
        for seed in range(runs):
            table = spec.simulate({"stay": 0.8, "up": 0.1, "fecundity": 0.1}, seed=seed)
            record = spec.replace(table)._record
            fates = record.counts.fates.sum(axis=0)
            stay, up, _ = (fates / fates.sum(axis=1, keepdims=True)).T
            best = {"stay": stay, "up": up, "fecundity": table.recruits.sum() / fates.sum()}
            found = structure_findings(record, read_rates(record, best), "mle")
            failed += any(finding.failure for finding in found)
        print(f"{name}: {failed} of {runs} fail")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pz.FitWarning)  # they are counted instead
    parts = {part.__name__: part for part in (coverage, widths, alarms)}
    for part in sys.argv[1:2] or parts:
        parts[part](*map(int, sys.argv[2:]))
