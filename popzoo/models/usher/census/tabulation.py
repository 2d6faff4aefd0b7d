"""Tree histories sorted into size classes: the counts, their account and the estimates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from popzoo.models.usher import algebra
from popzoo.models.usher.census.estimators import Estimate, estimate
from popzoo.models.usher.census.histories import UNMEASURED, VANISHED, Histories
from popzoo.models.usher.census.records import ALIVE, CUT, DEAD, MISSING
from popzoo.models.usher.sizes import basal_area, class_of

ACCOUNT = {
    "trees": "distinct trees in the table, which the next six rows share out",
    "filtered_out": "trees that where= left out",
    "never_alive": "trees with no live record",
    "outside_censuses": "trees alive only at censuses that are not used, or not repeated",
    "never_measured": "live trees that never have a size",
    "excluded": "trees that never reach the first class",
    "followed": "trees in the classes",
    "start": "trees at the start of each interval, summed, which the next six rows share out",
    "stayed": "stayed in their class",
    "grew": "moved up",
    "died": "died",
    "cut": "were cut, and do not count as deaths",
    "missing": "went missing or left the sample, fate unknown",
    "dropped": "survived, but were not measured or were trimmed",
    "recruited": "entered the classes",
    "recruited_above": "recruits first seen above the first class",
    "measured_late": "stood there without a size, so are followed only from their first measure",
    "rectified": "survivors that shrank out of their class or skipped one, and were kept",
    "vanished": "stopped appearing, with no record of death",
    "interpolated": "survivors whose size at a skipped census was interpolated",
    "excluded_records": "live records below the first class",
}


@dataclass(frozen=True)
class Tabulation:
    """A census's histories under one choice of classes."""

    histories: Histories
    bounds: np.ndarray
    plots: np.ndarray
    hectares: np.ndarray | None
    unit: str
    dated: bool
    step: float | None
    vanished_died: bool

    @cached_property
    def origin(self) -> np.ndarray:
        """Each tree's class at the start."""
        return np.maximum(class_of(self.histories.before, self.bounds), 0)

    @cached_property
    def jump(self) -> np.ndarray:
        """The number of classes that each survivor moved; 0 for the other trees."""
        after = class_of(self.histories.after, self.bounds)
        return np.where(self.histories.fate == ALIVE, after - self.origin, 0)

    def fates(self, estimator: str) -> dict[str, np.ndarray]:
        """Return which trees each column of counts takes."""
        fate = self.histories.fate
        violates = (self.jump < 0) | (self.jump > 1)
        trimmed = violates & (estimator == "trimmed")
        kept, vanished = (fate == ALIVE) & ~trimmed, fate == VANISHED
        return {
            "stay": kept & (self.jump <= 0),
            "up": kept & (self.jump > 0),
            "die": (fate == DEAD) | (vanished & self.vanished_died),
            "cut": fate == CUT,
            "missing": (fate == MISSING) | (vanished & (not self.vanished_died)),
            "dropped": (fate == UNMEASURED) | trimmed,
            "rectified": violates & (estimator == "rectified"),
            "vanished": vanished,
            "interpolated": self.histories.interpolated,
        }

    def table(self, estimator: str, trim: float) -> pd.DataFrame:
        """Count by period and class."""
        h, m = self.histories, len(self.bounds)
        cell = h.period * m + self.origin

        def count(cells: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
            return np.bincount(cells, weights, minlength=len(h.plot) * m)

        counts = {name: count(cell[which]) for name, which in self.fates(estimator).items()}
        if estimator.startswith("increment"):
            survivors = counts["stay"] + counts["up"]
            grown = count(cell, np.where(h.fate == ALIVE, h.after - h.before, 0))
            counts["up"] = self._share_out(estimator, trim, survivors, grown)
            counts["stay"] = survivors - counts["up"]
        arrivals = h.entry_period * m + np.maximum(class_of(h.entry_size, self.bounds), 0)
        standing = (h.period * m + np.maximum(self.origin + self.jump, 0))[np.isfinite(h.after)]
        columns = {
            "plot": self.plots[h.plot].repeat(m),
            "year": h.year.repeat(m),
            "class": np.tile(self.bounds, len(h.plot)),
            "start": count(cell),
            **{name: counts.pop(name) for name in ("stay", "up", "die")},
            "recruits": count(h.entry_period[h.entry_recruit] * m),
            **counts,
            "excluded": np.outer(h.excluded, np.arange(m) == 0).ravel(),
            "end": count(standing) + count(arrivals),
            "basal_area": count(cell, basal_area(h.before, self.unit)),
            "unit": self.unit,
            "interval": h.interval.repeat(m) if self.dated else None,
            "step": self.step,
            "hectares": None if self.hectares is None else self.hectares[h.plot].repeat(m),
        }
        if not self.dated:
            columns["period"] = columns.pop("year") + 1
        return pd.DataFrame({name: v for name, v in columns.items() if v is not None})

    def account(self, estimator: str) -> dict[str, int]:
        """Return the totals that `ACCOUNT` describes."""
        h = self.histories
        renamed = {"stay": "stayed", "up": "grew", "die": "died"}
        counts = {renamed.get(k, k): which.sum() for k, which in self.fates(estimator).items()}
        counts |= h.tally | {
            "start": len(h.fate),
            "recruited": h.entry_recruit.sum(),
            "measured_late": (~h.entry_recruit).sum(),
            "recruited_above": (class_of(h.entry_size[h.entry_recruit], self.bounds) > 0).sum(),
        }
        return {name: int(counts[name]) for name in ACCOUNT}

    def doubts(self, declared: bool, all_years: bool) -> list[str]:
        """Say what looks like a mistake in the census or in how it was declared."""
        n, doubts = self.account("rectified"), []
        if n["vanished"] and not declared:
            doubts.append(
                f"{n['vanished']:,} trees vanish from the census with no record of their death, "
                f"and count among the {n['died']:,} that died. Confirm this with vanished='dead', "
                "or leave them out with vanished='dropped'."
            )
        if n["outside_censuses"] and all_years:
            doubts.append(
                f"{n['outside_censuses']:,} trees are on plots that were measured only once, and "
                "are left out. If those plots were remeasured, check their names."
            )
        if unmeasured := n["dropped"] + n["never_measured"] + n["measured_late"]:
            doubts.append(
                f"{unmeasured:,} live trees have no size at their first or last census, so they "
                "are dropped from that interval's rates. Fill in their sizes if you have them."
            )
        if n["interpolated"] > 0.25 * n["start"]:
            doubts.append(
                f"{n['interpolated']:,} of {n['start']:,} trees skip a census of their plot, and "
                "their sizes were interpolated. Give all the rows of one census the same year, or "
                "choose the complete censuses with years=."
            )
        if n["rectified"] > 0.1 * n["start"]:
            doubts.append(
                f"{n['rectified']:,} of {n['start']:,} trees shrink out of their class or skip "
                "one, which the Usher model rules out. Use wider classes or censuses closer in "
                "time."
            )
        if n["recruited_above"] > max(0.25 * n["recruited"], 10):
            doubts.append(
                f"{n['recruited_above']:,} of {n['recruited']:,} recruits are first seen above the "
                "first class, where the model puts them all. If they were overlooked or renamed, "
                "or the plots were enlarged, fecundity is overestimated: check them."
            )
        shares = np.bincount(self.origin, minlength=len(self.bounds)) / n["start"]
        crowded = None
        if n["excluded"] > n["followed"]:
            crowded = f"{n['excluded']:,} trees below the first class, more than they hold"
        elif shares.max() > 0.75 or shares[-1] > 0.5:
            bound = self.bounds[shares.argmax()]
            crowded = f"{shares.max():.0%} of the trees in one class, from {bound:g}"
        elif shares[0] == 0:
            crowded = "the first class, which recruits enter, empty"
        if crowded:
            sizes = self.histories.before
            doubts.append(
                f"The bounds leave {crowded}. The diameters in the classes run from "
                f"{sizes.min():.4g} to {sizes.max():.4g} {self.unit}: check bounds=, unit= and "
                "measure=."
            )
        return doubts

    def growth(self, estimator: str, trim: float) -> pd.DataFrame:
        """Return each class's estimate of growth, with its precision and robustness."""
        rows = []
        for trees, result in self._estimates(estimator, trim):
            variance = np.mean(result.influence**2) if trees.size else np.nan
            rows.append(
                {
                    "survivors": len(trees),
                    "violations": int(((self.jump[trees] < 0) | (self.jump[trees] > 1)).sum()),
                    "estimate": result.value,
                    "se": np.sqrt(variance / max(len(trees), 1)),
                    "variance": variance,
                    "sensitivity": result.sensitivity,
                }
            )
        return pd.DataFrame(rows, index=pd.Index(self.bounds[:-1], name="class"))

    def influence(self, estimator: str, trim: float) -> pd.DataFrame:
        """Return a row for each survivor below the last class."""
        h, results = self.histories, self._estimates(estimator, trim)
        trees = np.concatenate([trees for trees, _ in results])
        return pd.DataFrame(
            {
                "plot": self.plots[h.plot[h.period[trees]]],
                "row": h.row[trees],
                "year" if self.dated else "period": h.year[h.period[trees]] + (not self.dated),
                "class": self.bounds[self.origin[trees]],
                "diameter": h.before[trees],
                "increment": (h.after - h.before)[trees],
                "influence": np.concatenate([result.influence for _, result in results]),
            }
        )

    def overview(self, estimator: str, trim: float) -> dict[str, float]:
        """Return a row of the table of class widths."""
        growth = self.growth(estimator, trim)
        total = (
            self.table(estimator, trim)
            .groupby("class")[["stay", "up", "die", "recruits", "start", "missing"]]
            .sum()
        )
        known = total.stay + total.up + total.die
        rate = np.nan
        if (known > 0).all():
            fecundity = np.full(
                len(total), total.recruits.sum() / (total.start - total.missing).sum()
            )
            stay, up = (total.stay / known).to_numpy(), (total.up / known).to_numpy()[:-1]
            rate = float(algebra.growth_rate(algebra.matrix(stay, up, fecundity)))
        moving = growth.estimate.where(growth.estimate > 0)
        return {
            "classes": len(self.bounds),
            "violations": growth.violations.sum() / max(growth.survivors.sum(), 1),
            "sensitivity": growth.sensitivity.max(),
            "relative_error": (growth.se / moving).mean(),
            "passage_years": (self._mean_interval / moving).sum(skipna=False),
            "growth_rate": rate,
        }

    @cached_property
    def _mean_interval(self) -> float:
        if not self.dated:
            return self.step or 1.0
        return float(self.histories.interval[self.histories.period].mean())

    def _estimates(self, estimator: str, trim: float) -> list[tuple[np.ndarray, Estimate]]:
        """Return the survivors of each class but the last, and the estimate from them."""
        h = self.histories
        increment = (h.after - h.before) * (h.interval[h.period].mean() / h.interval[h.period])
        results = []
        for i, width in enumerate(np.diff(self.bounds)):
            trees = np.flatnonzero((self.origin == i) & (h.fate == ALIVE))
            results.append(
                (trees, estimate(estimator, self.jump[trees], increment[trees] / width, trim))
            )
        return results

    def _share_out(
        self, estimator: str, trim: float, survivors: np.ndarray, grown: np.ndarray
    ) -> np.ndarray:
        """Split each class's movers among the periods, in proportion to their trees' growth.

        A median or a trimmed mean of the few trees on one plot would not add up to the class's.
        """
        h = self.histories
        survivors, grown = (v.reshape(len(h.plot), -1) for v in (survivors, grown))
        exposure = survivors * h.interval[:, None] / h.interval[h.period].mean()
        up = np.zeros(survivors.shape)
        for i, (_, result) in enumerate(self._estimates(estimator, trim)):
            weight = np.maximum(grown[:, i], 0) + 1e-9 * survivors[:, i]
            left = np.nan_to_num(result.value) * exposure[:, i].sum()
            # No plot can send up more than its survivors; what it cannot take goes to the others.
            while left > 1e-9 and weight.any():
                offered = up[:, i] + left * weight / weight.sum()
                up[:, i] = np.minimum(offered, survivors[:, i])
                left = (offered - up[:, i]).sum()
                weight[offered >= survivors[:, i]] = 0
        return up.ravel()
