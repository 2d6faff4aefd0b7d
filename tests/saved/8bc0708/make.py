"""How these fits and study folders were made, with release 8bc0708 on the path. Never run it again.

`kinds` has each model with its defaults, and is fitted by every method. `odd` has tables that
later releases refuse or read differently, and options whose defaults they change.
"""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import popzoo as pz

HERE = Path(__file__).parent
ASK = runpy.run_path(str(HERE.parent / "answers.py"))
METHODS = {
    "mle": {},
    "map": {},
    "laplace": {"draws": 60},
    "nuts": {"draws": 20, "tune": 60, "chains": 2},
}
BOUNDS = [10, 20, 30, 40]


def series(counts, **columns):
    return pd.DataFrame({"year": 2000 + np.arange(len(counts)), "count": counts, **columns})


def scheme(rng, sites=16, years=6):
    site, t = np.divmod(np.arange(sites * years), years)
    count = rng.poisson(np.exp(rng.normal(2.5, 0.6, sites)[site] - 0.04 * t))
    return pd.DataFrame({"site": [f"Pond {s}" for s in site], "year": 2010 + t, "count": count})


def placed(rng, table, names=("x", "y"), corner=(0, 0), side=100):
    site = pd.factorize(table["site"])[0]
    points = corner + side * rng.random((site.max() + 1, 2))
    return table.assign(**dict(zip(names, points[site].T.round(3), strict=True)))


def wide(y, **columns):
    results = {f"y{j + 1}": y[:, j] * 1 for j in range(y.shape[1])}
    return pd.DataFrame({"site": range(len(y))} | columns | results)


def ponds(rng, sites=60, **columns):
    return wide((rng.random((sites, 1)) < 0.6) & (rng.random((sites, 4)) < 0.5), **columns)


def seasons(rng, sites=40, labels=(2019, 2020, 2021, 2022)):
    there, rows = rng.random(sites) < 0.6, []
    for label in labels:
        found = there[:, None] & (rng.random((sites, 3)) < 0.6)
        rows += [(s, label, j + 1, int(found[s, j])) for s in range(sites) for j in range(3)]
        there = rng.random(sites) < np.where(there, 0.8, 0.2)
    return pd.DataFrame(rows, columns=["site", "season", "visit", "y"])


def several(rng, names):
    parts = [ponds(rng, 40).assign(species=name) for name in names]
    return pd.concat(parts, ignore_index=True)


def kinds():
    rng = np.random.default_rng(20)
    nodes = np.arange(-50, 151, 50)
    states = rng.choice(3, (60, 1)) * (rng.random((60, 4)) < 0.7)
    states = np.where((states == 2) & (rng.random((60, 4)) < 0.3), 1, states)
    counts = wide(rng.binomial(rng.poisson(3, (40, 1)), 0.5, (40, 3)), depth=rng.random(40))
    owners = [f"Owner {i}" for i in range(60)]
    return {
        "pva": pz.PVA(pz.data.load("wolves"), harvest="harvest"),
        "monitoring": pz.Monitoring(scheme(rng)),
        "spatial": pz.SpatialGompertz(
            placed(rng, scheme(rng)), grid=pz.Grid(nodes, nodes), trend="constant"
        ),
        "usher": pz.Usher(pz.transitions(pz.data.load("forest"), bounds=BOUNDS, area=0.5)),
        "occupancy": pz.Occupancy(ponds(rng, landowner=owners)),
        "dynamic-occupancy": pz.DynamicOccupancy(seasons(rng)),
        "royle-nichols": pz.RoyleNichols(ponds(rng, 40)),
        "n-mixture": pz.NMixture(counts, abundance="~ depth"),
        "multi-state": pz.MultiStateOccupancy(wide(states)),
        "co-occurrence": pz.CoOccurrence(several(rng, ["fox", "hare"]), pair=["fox", "hare"]),
    }


def odd_series():
    rng, t = np.random.default_rng(21), np.arange(16)
    falling = rng.poisson(400 * 0.93**t * rng.lognormal(0, 0.1, 16))
    colonies = pd.concat(
        series(rng.poisson(size * rate**t), colony=name, Units=unit)
        for name, size, rate, unit in [
            ("North", 900, 0.94, "pairs"),
            ("Reef", 500, 0.96, "pairs"),
            ("Cape", 10, 1.2, "adults"),
        ]
    ).reset_index(drop=True)
    index = series(rng.lognormal(1, 0.1, 16), catch=rng.uniform(200, 400, 16))
    factor = pz.Prior("LogNormal", mu=np.log(1000), sigma=1)
    moved = series(falling, harvest=5, releases=2)
    return {
        "pva-code": pz.PVA(series(np.where(t == 13, 9999, falling))),
        "pva-share": pz.PVA(series(falling, harvest=0.2), harvest="harvest"),
        "pva-hours": pz.PVA(series(falling, hours=10 * 1.06**t * rng.lognormal(0, 0.02, 16))),
        "pva-se": pz.PVA(series(falling + 0.5, cv=0.15), se="cv"),
        "pva-sites": pz.PVA(colonies, site="colony"),
        "pva-sites-gompertz": pz.PVA(colonies, site="colony", growth="gompertz"),
        "pva-indices": pz.PVA(colonies.query("colony != 'Cape'"), index="colony"),
        "pva-flexible": pz.PVA(series(falling), growth="flexible"),
        "pva-gompertz": pz.PVA(series(falling), growth="gompertz"),
        "pva-releases": pz.PVA(moved, harvest="harvest", releases="releases"),
        "pva-factor": pz.PVA(index, harvest="catch", index_factor=factor),
        "pva-catch": pz.PVA(index, harvest="catch", growth="ricker"),
    }


def odd_schemes():
    rng = np.random.default_rng(22)
    table = scheme(rng)
    drifting = np.exp(0.08 * (table["year"] - 2010) + rng.normal(0, 0.1, len(table)))
    total = table.groupby("year", as_index=False)["count"].sum().assign(site="Total")
    lower = table["site"].where(table["year"] < 2013, table["site"].str.lower())
    other = scheme(rng).assign(species="crow")
    degrees = placed(rng, table, ("lon", "lat"), (2, 46), 1)
    nodes = np.arange(-50, 151, 50)
    grid = {"grid": pz.Grid(nodes, nodes), "trend": "constant"}
    return {
        "scheme-cases": pz.Monitoring(table.assign(site=lower)),
        "scheme-total": pz.Monitoring(pd.concat([table, total], ignore_index=True)),
        "scheme-zeros": pz.Monitoring(table.assign(count=table["count"] * (table["year"] != 2014))),
        "scheme-copies": pz.Monitoring(pd.concat([table, table], ignore_index=True)),
        "scheme-species": pz.Monitoring(
            pd.concat([table.assign(species="snipe"), other], ignore_index=True)
        ),
        "scheme-effort": pz.Monitoring(table.assign(effort=drifting)),
        "scheme-hours": pz.Monitoring(table.assign(hours=drifting)),
        "scheme-gap": pz.Monitoring(table.query("year != 2013")),
        "scheme-fields": pz.Monitoring(placed(rng, table)),
        "scheme-unused-degrees": pz.Monitoring(degrees),
        "scheme-planar-degrees": pz.Monitoring(degrees, x="lon", y="lat"),
        "scheme-swapped": pz.Monitoring(degrees, x="lat", y="lon", lonlat=True),
        "spatial-effort": pz.SpatialGompertz(placed(rng, table).assign(effort=drifting), **grid),
    }


def odd_visits():
    rng = np.random.default_rng(23)
    histories = ponds(rng, 200).drop(columns="site").astype(str).agg("".join, axis=1)
    habitat = rng.choice(["wood", "Wood", "heath"], 60)
    depth = np.where(np.arange(60) < 3, -999, rng.random(60).round(2))
    effort = {f"effort{j + 1}": rng.uniform(1, 7, 60).round(1) for j in range(4)}
    position = {name: rng.uniform(0, 5000, 60).round() for name in ("easting", "northing")}
    long = seasons(rng)
    long["site"] = np.where(long["season"] < 2021, "S", "s") + long["site"].astype(str)
    return {
        "visits-frequency": pz.Occupancy(
            histories.rename("ch").value_counts().rename("freq").reset_index()
        ),
        "visits-levels": pz.Occupancy(ponds(rng, habitat=habitat), occupancy="~ habitat"),
        "visits-code": pz.Occupancy(ponds(rng, depth=depth), occupancy="~ depth"),
        "visits-effort": pz.Occupancy(ponds(rng, **effort)),
        "visits-coordinates": pz.Occupancy(ponds(rng, **position)),
        "visits-cases": pz.DynamicOccupancy(long),
        "visits-spacing": pz.DynamicOccupancy(seasons(rng, labels=(1990, 1995, 2000, 2005))),
        "visits-no-colonization": pz.DynamicOccupancy(
            seasons(rng), colonization=None, extinction=None
        ),
        "visits-groups": pz.Occupancy(
            ponds(rng, region=rng.choice(list("ABCDE"), 60)), occupancy="~ (1 | region)"
        ),
        "community": pz.Occupancy(several(rng, "ABCD"), species="species"),
    }


def odd_stands():
    rng, forest, rows = np.random.default_rng(24), pz.data.load("forest"), []
    for plot in range(30):
        small, large = rng.poisson([1.2, 0.6])
        rows += [(plot, 10, *rng.multinomial(small, [0.7, 0.15, 0.15]), rng.poisson(0.4))]
        rows += [(plot, 20, *rng.multinomial(large, [0.8, 0, 0.2]), 0)]
    bare = pd.DataFrame(rows, columns=["plot", "class", "stay", "up", "die", "recruits"])
    counts = pz.transitions(forest, bounds=BOUNDS, area=0.5)
    rosewood = pz.transitions(forest, bounds=BOUNDS, area=0.5, where={"species": "rosewood"})
    return {
        "usher-bare": pz.Usher(bare),
        "usher-where": pz.Usher(rosewood),
        "usher-both": pz.Usher(counts, variation="both"),
        "usher-density": pz.Usher(counts, density="logit"),
    }


def store(name, spec, method):
    if (path := HERE / f"{name}.nc").exists():
        return
    fit = pz.fit(spec, method, seed=1, progress=False, **METHODS[method])
    stored = {kind: ASK[kind](fit) for kind in ("facts", "exact", "likelihood", "unmanaged")}
    path.with_suffix(".json").write_text(json.dumps(stored) + "\n")
    fit.save(path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)


def studies():
    rng, run = np.random.default_rng(25), {"seed": 1, "workers": 0, "progress": False}
    designs = {"few": ponds(rng, 40), "many": ponds(rng, 120)}
    study = pz.Study(pz.Occupancy, {"occupancy": 0.5, "detection": 0.2}, designs=designs)
    groups = pd.concat(
        series(counts, species=name, landowner="Owner 7")
        for name, counts in {
            "newt": rng.poisson(80, 12),
            "frog": np.where(np.arange(12) == 9, 9999, rng.poisson(50, 12)),
        }.items()
    )
    folder, spec = HERE / "studies", pz.Occupancy(designs["few"])
    tables = {
        "study": study.run(2, folder=folder / "study", **run).summary(),
        "groups": pz.fit_groups(pz.PVA, groups, "species", "map", folder=folder / "groups", **run),
        "calibration": pz.calibrate(spec, 3, folder=folder / "calibration", **run).summary(),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, spec in (odd_series() | odd_schemes() | odd_visits() | odd_stands()).items():
        store(name, spec, "laplace")
    studies()
    for method in METHODS:
        for name, spec in kinds().items():
            store(f"{name}-{method}", spec, method)
