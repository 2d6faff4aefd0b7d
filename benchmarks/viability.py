"""The wolves beside JAGS, and the cost of decisions. Needs R with rjags and jsonlite.

python benchmarks/viability.py [--peer PATH/wolves.R]
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import arviz as az
import numpy as np

import popzoo as pz
from popzoo.inference import graphs, nuts

WATCHED = ["growth_rate", "sigma_process", "cv_observation"]
WHOLE_FIT = """
import popzoo as pz
fit = pz.fit(pz.PVA(pz.data.load("wolves")), seed=1, progress=False)
print(fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None))
"""


def run(command):
    """Return a process's output and its CPU seconds."""

    def spent():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return output, spent() - before


def timed(function):
    began = time.process_time()
    return function(), time.process_time() - began


def sampling_rate(spec):
    """The worst parameter's effective draws per CPU second, warm-up included."""
    settings = nuts.Settings(**spec._sampler_defaults())
    nuts.sample(spec._sampling_model(None), nuts.Settings(draws=10, tune=10), seed=0)
    rates = []
    for seed in (1, 2, 3):
        model = spec._sampling_model(None)
        (draws, _), seconds = timed(lambda m=model, s=seed: nuts.sample(m, settings, s))
        sizes = [az.ess(draws[name].values.reshape(settings.chains, -1)) for name in WATCHED]
        rates.append(min(sizes) / seconds)
    return np.median(rates)


def against_jags(peer):
    result = json.loads(run(["Rscript", str(peer)])[0])
    seconds = result["cpu_seconds"]
    rate = min(az.ess(np.array(result["draws"][name])) for name in WATCHED) / seconds
    print(f"JAGS: {seconds:.1f} s, {rate:.0f} effective draws/s of its worst parameter")
    wolves = pz.data.load("wolves")
    for priors in ("default", "published"):
        ours = sampling_rate(pz.PVA(wolves, priors=priors))
        print(f"popzoo, {priors} priors: {ours:.0f}/s, {ours / rate:.1f} times JAGS (target 10)")
    runs = [run([sys.executable, "-c", WHOLE_FIT]) for _ in range(3)]
    whole = np.median([cpu for _, cpu in runs])
    print(
        f"Whole process with a warm disk cache: {whole:.1f} s, {whole / seconds:.2f} of JAGS's "
        f"time (target 0.5), {float(runs[0][0]):.0f} effective draws at least (target 1,000)"
    )


def decisions():
    before = graphs.made["compiled"]
    spec = pz.PVA(pz.data.load("wolves"), harvest="harvest")
    fit, fitting = timed(lambda: pz.fit(spec, seed=1, draws=1000, progress=False))
    _, table = timed(lambda: fit.harvest_table(range(0, 500, 10), (500, 2500), years=100))
    print(
        f"50 quotas x {fit.draws.sizes['draw']:,} draws x 100 years: {table:.2f} s, "
        f"{table / fitting:.2f} of the fit's {fitting:.1f} s (target: under 1)"
    )
    _, seconds = timed(lambda: fit.hindcast(years=15))
    compiled = graphs.made["compiled"] - before
    print(f"15-year hindcast: {seconds:.0f} s; with the fit, {compiled} compilation (target 1)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parents[2] / "shared/peers/wolves.R"
    parser.add_argument("--peer", type=Path, default=default)
    peer = parser.parse_args().peer
    if not peer.exists():
        sys.exit(f"The JAGS script {peer} is absent. Give it with --peer.")
    against_jags(peer)
    decisions()
