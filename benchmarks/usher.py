"""Speed and coverage: python benchmarks/usher.py [census] [fit] [projection] [coverage]"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import popzoo as pz
from popzoo.models.usher.answers.forecast import starting_stand
from popzoo.models.usher.answers.futures import Future, carry
from popzoo.models.usher.terms import algebra

BOUNDS = range(10, 65, 5)


def seconds(*calls, runs=5):
    """Return each call's median CPU time. They take turns, so other work weighs on all alike."""

    def once(call):
        start = time.process_time()
        call()
        return time.process_time() - start

    return np.median([[once(call) for call in calls] for _ in range(runs)], axis=0)


def census():
    forest = pz.data.load("forest")
    copies = [
        forest.assign(plot=forest["plot"] + 12 * i, tree=forest.tree + 10_000 * i)
        for i in range(95)
    ]
    trees = pd.concat(copies, ignore_index=True)
    cases = {
        "Sorted, numbered trees": trees,
        "Shuffled, named trees": trees.assign(tree="T" + trees.tree.astype(str)).sample(
            frac=1, random_state=1
        ),
    }
    print(
        f"| {len(trees):,} rows | pandas.read_csv, s | From a DataFrame | From the file "
        "|\n|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "census.csv"
        for name, table in cases.items():
            table.to_csv(path, index=False)
            read, ours, whole = seconds(
                lambda: pd.read_csv(path),
                lambda table=table: pz.transitions(table, bounds=BOUNDS),
                lambda: pz.transitions(path, bounds=BOUNDS),
            )
            print(f"| {name} | {read:.2f} | {ours / read:.1f} times | {whole / read:.1f} times |")


def fit():
    print(
        "| Trees | Linear, mle, s | Linear, NUTS, s | Polynomial Ricker, mle, s "
        "|\n|---|---|---|---|"
    )
    rates = pz.data.load("paracou")
    stands = paracou_stands()
    for factor in (1, 100, 10_000):
        linear = pz.Usher(rates.assign(trees=rates.trees * factor))
        table = stands.data.assign(hectares=factor)
        table[["stay", "up", "die"]] *= factor
        dense = stands.replace(table, area=1)
        dense = dense.replace(dense.simulate(paracou_parameters(), seed=1))
        times = seconds(
            lambda spec=linear: pz.fit(spec, "mle", progress=False),
            lambda spec=linear: pz.fit(spec, seed=1, progress=False),
            lambda spec=dense: pz.fit(spec, "mle", progress=False),
            runs=3,
        )
        print(f"| {rates.trees.sum() * factor:,} | {' | '.join(f'{t:.2f}' for t in times)} |")


def projection():
    model = pz.fit(pz.Usher(pz.data.load("paracou").assign(step=1)), "mle", seed=1)
    rates, setting = model._sample(), model._setting
    start, rng = np.rint(setting.latest[0] / 48), np.random.default_rng(1)

    def loop_expected():
        paths = np.empty((len(rates), 100, len(start)))
        for path, a in zip(paths, algebra.matrix(*rates.at(None)), strict=True):
            stand = start
            for step in range(100):
                stand = path[step] = a @ stand
        return paths

    def loop_by_chance():
        paths = np.empty((len(rates), 100, len(start)))
        for path, stay, up, fecundity in zip(paths, *rates.at(None), strict=True):
            stand, moving = start.astype(int), up / (1 - stay[:-1])
            for step in range(100):
                after = rng.binomial(stand, stay)
                after[1:] += rng.binomial(stand[:-1] - after[:-1], moving)
                after[0] += rng.poisson(fecundity[0] * stand.sum())
                stand = path[step] = after

    future = Future.of(rates, setting, starting_stand(setting, start, None, None), 100, rng)
    np.testing.assert_allclose(carry(future, None, whole=False).stock[:, 1:, 0], loop_expected())
    print(
        f"| {len(rates):,} draws, 100 steps, 11 classes | popzoo, s | Loop over draws, s | Ratio "
        "|\n|---|---|---|---|"
    )
    for name, chance, loop in (
        ("Expected paths", None, loop_expected),
        ("With chance", rng, loop_by_chance),
    ):
        ours, theirs = seconds(
            lambda chance=chance: carry(future, None, whole=True, rng=chance), loop, runs=3
        )
        print(f"| {name} | {ours:.3f} | {theirs:.2f} | {theirs / ours:.0f} |")


def coverage(runs=200):
    """Refit simulated counts, and see how often the 95% delta-method intervals hold the truth."""
    truth, rates = pz.UsherRates.paracou(), pz.data.load("paracou")
    spec, held = pz.Usher(rates), {}
    names = [
        "growth_rate",
        "damping_ratio",
        "net_reproductive_rate",
        "generation_time",
        "stable_distribution",
        "reproductive_values",
    ]
    for seed in range(runs):
        model = pz.fit(spec.replace(spec.simulate(rates, seed=seed)), "mle", progress=False)
        for name in names:
            answer, value = getattr(model, name)(), getattr(truth, name)().estimate
            inside = np.asarray((answer.lower <= value) & (value <= answer.upper))
            held.setdefault(name, []).append(
                inside[1:].mean() if name == names[-1] else inside.mean()
            )
    spec, root = paracou_stands(), pz.UsherRates.paracou("ricker").equilibria().iloc[0]
    for seed in range(runs):
        model = pz.fit(
            spec.replace(spec.simulate(paracou_parameters(), seed=seed)), "mle", progress=False
        )
        equilibrium = model.equilibrium()
        total = equilibrium.summary().loc["trees"]
        held.setdefault("equilibrium, trees", []).append(total.lower < root.trees < total.upper)
        held.setdefault("equilibrium, region", []).append(
            equilibrium.contains(root.trees, root.basal_area)
        )
    print(
        f"| Quantity | Coverage in {runs} fits (se {np.sqrt(0.95 * 0.05 / runs):.1%}) |\n|---|---|"
    )
    for name, inside in held.items():
        print(f"| {name} | {np.mean(inside):.1%} |")


def paracou_parameters():
    return pz.data.load("paracou_density").set_index("parameter")["value"]


def paracou_stands():
    """Return 60 plots of 700 to 900 trees with Paracou's structure, whose fates are yet to draw."""
    rates = pz.data.load("paracou")
    plots = [
        pd.DataFrame(
            {
                "plot": n,
                "class": rates["class"],
                "stay": (n * rates.trees / rates.trees.sum()).round(),
            }
        )
        for n in np.linspace(700, 900, 60)
    ]
    return pz.Usher(
        pd.concat(plots).assign(up=0, die=0, recruits=0), density="ricker", rates="polynomial"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pz.FitWarning)  # chance findings on simulated data
    parts = {part.__name__: part for part in (census, fit, projection, coverage)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
