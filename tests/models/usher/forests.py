"""Censuses simulated tree by tree, with no size classes behind them.

`python -m tests.models.usher.forests` rewrites the bundled forest.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SPECIES = np.array(["ironwood", "kapok", "rosewood"])
VIGOUR = np.array([0.8, 1.3, 1.0])


def grow_forest(stocking, years, seed):
    """Follow plots of half a hectare, where crowding slows growth and recruitment."""
    rng = np.random.default_rng(seed)
    plot = np.repeat(np.arange(1, len(stocking) + 1), stocking)
    diameter = 10 + rng.exponential(12.5, len(plot))
    species = rng.integers(3, size=len(plot))
    tree, tags, censuses = np.arange(1, len(plot) + 1), len(plot), []
    alive = np.ones(len(plot), bool)
    for year in range(years[0], years[-1] + 1):
        if year in years:
            measured = np.maximum(diameter + rng.normal(0, 0.1, len(plot)), 10).round(1)
            columns = {"plot": plot, "tree": tree, "species": SPECIES[species], "year": year}
            columns |= {"diameter": np.where(alive, measured, np.nan)}
            censuses.append(pd.DataFrame(columns | {"status": np.where(alive, "alive", "dead")}))
            plot, tree, species, diameter, alive = (
                v[alive] for v in (plot, tree, species, diameter, alive)
            )
        trees = np.bincount(plot[alive], minlength=len(stocking) + 1)
        crowding = trees / 300 - 1
        pace = (
            (0.2 + 0.004 * np.minimum(diameter, 50))
            * VIGOUR[species]
            * np.exp(-0.7 * crowding[plot])
        )
        diameter = diameter + rng.gamma(2, pace / 2)
        alive &= rng.random(len(plot)) > 0.02 * np.exp(0.3 * crowding[plot])
        new = np.repeat(np.arange(len(trees)), rng.poisson(trees * 0.02 * np.exp(-1.5 * crowding)))
        plot, tree = np.append(plot, new), np.append(tree, tags + 1 + np.arange(len(new)))
        species = np.append(species, rng.integers(3, size=len(new)))
        diameter, alive = (
            np.append(diameter, np.full(len(new), 10.0)),
            np.append(alive, np.ones(len(new), bool)),
        )
        tags += len(new)
    census = pd.concat(censuses).sort_values(["plot", "tree", "year"], ignore_index=True)
    # No one lists a tree that came and went between two censuses.
    return census[(census.status == "alive").groupby(census.tree).transform("any")].reset_index(
        drop=True
    )


if __name__ == "__main__":
    forest = grow_forest(np.linspace(170, 380, 12).astype(int), [2010, 2015, 2020], seed=1)
    forest.to_csv(Path(__file__).parents[3] / "popzoo/data/bundled/forest.csv", index=False)
