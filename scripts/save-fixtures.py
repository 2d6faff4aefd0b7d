"""Save a small fit of each family, with its answers, for later releases to open.

    python scripts/save-fixtures.py

Files that exist are left alone: their point is that an earlier release wrote them.
"""

import json
import runpy
from pathlib import Path

import numpy as np

import popzoo as pz
from popzoo.inference.storage import FORMAT_VERSION

TESTS = Path(__file__).parents[1] / "tests"
FOLDER = TESTS / f"saved/format-{FORMAT_VERSION}"
ASK = runpy.run_path(str(TESTS / "saved/answers.py"))


def sample(name):
    return pz.read(TESTS / f"samples/{name}.csv")


def pva():
    return pz.fit(pz.PVA(pz.data.load("wolves"), harvest="harvest"), "laplace", seed=1, draws=300)


def spatial():
    nodes = np.arange(-25, 126, 25)
    spec = pz.SpatialGompertz(sample("squares"), grid=pz.Grid(nodes, nodes), trend="constant")
    return pz.fit(spec, "laplace", seed=1, draws=60)


def usher():
    counts = pz.transitions(pz.data.load("forest"), bounds=[10, 20, 30, 40, 50], area=0.5)
    return pz.fit(pz.Usher(counts, density="logit", rates="polynomial"), "mle", seed=1)


def occupancy():
    prior = {"detection": pz.Prior("Normal", mu=0, sigma=1)}
    spec = pz.Occupancy(sample("visits"), occupancy="~ scale(depth) + habitat", priors=prior)
    return pz.fit(spec, "map", seed=1)


def dynamic_occupancy():
    return pz.fit(pz.DynamicOccupancy(sample("seasons")), "mle", seed=1)


def royle_nichols():
    # Short chains keep the file small, and their failed checks are part of what it must keep.
    spec = pz.RoyleNichols(sample("visits").head(40))
    return pz.fit(spec, "nuts", seed=1, draws=40, tune=100, chains=2)


def n_mixture():
    return pz.fit(pz.NMixture(sample("tallies"), abundance="~ depth"), "mle", seed=1)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for make in (pva, spatial, usher, occupancy, dynamic_occupancy, royle_nichols, n_mixture):
        path = FOLDER / f"{make.__name__.replace('_', '-')}.nc"
        if not path.exists():
            fit = make()
            stored = {kind: ASK[kind](fit) for kind in ("facts", "exact", "forecast")}
            text = json.dumps(stored, indent=1, ensure_ascii=False)
            path.with_suffix(".json").write_text(text + "\n", encoding="utf-8")
            fit.save(path)
            print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
