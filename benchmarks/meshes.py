"""Meshes and biomass on real surveys, beside sdmTMB.

    python benchmarks/meshes.py sdmtmb      # the cod's fit and index: CPU time, one thread each
    python benchmarks/meshes.py doubling    # what twice the default mesh's nodes would change
    python benchmarks/meshes.py cores       # elapsed time on one idle core, and on two

Each of our fits runs in a process of its own. Imports are not timed, in R or here. Needs ../shared,
and for the first part R with sdmTMB and fmesher.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

SHARED = Path(__file__).parents[2] / "shared"
SCHEMES = {
    "pacific_cod": {"response": "density", "family": "tweedie"},
    "yelloweye": {"effort": "hooks"},
    "french_forest_trees": {"response": "beech"},
}


def run(*command):
    single = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    done = subprocess.run(command, env=os.environ | single, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def ours(job, *arguments):
    return run(sys.executable, __file__, "--job", json.dumps([job.__name__, *arguments]))


def verdict(text, passed):
    print(f"  {'ok  ' if passed else 'MISS'} {text}", flush=True)
    return passed


def scheme(pz, name):
    return pz.Monitoring(SHARED / f"data/spatial/{name}.csv", **SCHEMES[name])


def cod_job(pz):
    case = json.loads((SHARED / "reference/surveys.json").read_text())["cases"]["cod"]
    tows, cells = (pd.read_csv(SHARED / case[name]) for name in ("data", "region"))
    began = time.process_time()
    spec = pz.SpatialGompertz(
        tows,
        response="density",
        family="tweedie",
        grid=pz.Mesh(vertices=case["vertices"], triangles=case["triangles"]),
        trend="constant",
        initial_noise=True,
        year_effect="free",
        fixed={"rho": 1},
    )
    fit = pz.fit(spec, "mle", seed=1, progress=False)
    fitted, index = time.process_time(), fit.index(cells)
    return {
        "cpu_seconds": fitted - began,
        "index_cpu_seconds": time.process_time() - fitted,
        "log_likelihood": fit.log_likelihood,
        "index": {"estimate": index["estimate"].tolist()},
    }


def sdmtmb():
    both = {"sdmTMB": run("Rscript", SHARED / "peers/sdmtmb.R", "cod"), "popzoo": ours(cod_job)}
    for name, one in both.items():
        print(f"{name}: fit {one['cpu_seconds']:.2f} s, index {one['index_cpu_seconds']:.2f} s")
    peer, own = both.values()
    slow, fast = (one["cpu_seconds"] + one["index_cpu_seconds"] for one in both.values())
    gap = own["log_likelihood"] - peer["log_likelihood"]
    ratio = np.divide(own["index"]["estimate"], peer["index"]["estimate"])
    return [
        verdict(f"{slow / fast:.1f} times as fast (target 5, goal 20)", slow >= 5 * fast),
        verdict(f"log-likelihoods {gap:.1g} apart", abs(gap) < 1e-3),
        verdict(f"index {ratio.min():.2f} to {ratio.max():.2f} of its", abs(ratio - 1).max() < 0.2),
    ]


def doubling_job(pz, name):
    from popzoo.core.space.mesh import cover

    fit = pz.fit(scheme(pz, name), seed=1, progress=False)
    points = fit.spec.data[["x", "y"]].to_numpy()
    for share in np.arange(2, 3, 0.05):  # a mesh has at most the nodes that were asked for
        mesh = cover(
            points, None, 0.6 * np.ptp(points, axis=0).max(), share * fit.spec.grid.shape[0]
        )
        if mesh.shape[0] >= 2 * fit.spec.grid.shape[0]:
            break
    finer = pz.fit(fit.spec.replace(grid=mesh), "laplace", seed=1, progress=False)
    one, other = (each.index(relative_to=fit.spec.observed_years()[0])[1:] for each in (fit, finer))
    return {
        "nodes": [each.spec.grid.shape[0] for each in (fit, finer)],
        "moved": ((other["estimate"] - one["estimate"]).abs() / one["sd"]).max(),
        "ok": fit.diagnose().ok,
    }


def doubling():
    passed = []
    for name in ("yelloweye", "pacific_cod"):
        found = ours(doubling_job, name)
        print(f"{name}: {found['nodes'][0]:,} nodes, then {found['nodes'][1]:,}")
        passed += [
            verdict("the default fit passes diagnose()", found["ok"]),
            verdict(
                f"moves by {found['moved']:.2f} sd at most (target 0.5)", found["moved"] <= 0.5
            ),
        ]
    return passed


def cores_job(pz, method, count):
    if method == "nuts":
        case = json.loads((SHARED / "reference/spatial.json").read_text())["cases"]["counts"]
        grid = pz.Grid(x=case["grid_x"], y=case["grid_y"])
        spec, settings = pz.SpatialGompertz(SHARED / case["data"], grid=grid), {"chains": 2}
    else:
        spec, settings = scheme(pz, "french_forest_trees"), {}
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    fit = pz.fit(spec, method, seed=1, cores=count, progress=False, **settings)
    return {
        "wall": time.perf_counter() - wall,
        "cpu": sum(os.times()[:4]) - cpu,
        "draws": hashlib.sha256(fit.draws["log_abundance"].values.tobytes()).hexdigest(),
    }


def cores():
    passed = []
    for method, name in (("laplace", "French forest plots"), ("nuts", "two chains on the counts")):
        one, two = (ours(cores_job, method, count) for count in (1, 2))
        for count, found in enumerate((one, two), start=1):
            print(f"{name}, {count} core(s): {found['wall']:.1f} s, {found['cpu']:.1f} CPU s")
        ratio = two["wall"] / one["wall"]
        passed += [
            verdict(f"{ratio:.2f} of the time (target 0.6)", ratio < 0.6),
            verdict("the same draws, to the last digit", one["draws"] == two["draws"]),
        ]
    return passed


def main():
    parts = {part.__name__: part for part in (sdmtmb, doubling, cores)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=parts, default="sdmtmb")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.job:
        sys.exit(0 if all(parts[arguments.part]()) else 1)
    import pymc  # noqa: F401 - these two are imported before the clock starts

    import popzoo as pz
    import popzoo.models.spatial.answers.fit

    warnings.simplefilter("ignore", pz.FitWarning)
    job, *given = json.loads(arguments.job)
    print(json.dumps(globals()[job](pz, *given)))


if __name__ == "__main__":
    main()
