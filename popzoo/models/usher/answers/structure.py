"""Whether plots and intervals differ by more than the model allows, and in which way."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from popzoo.inference.findings import Finding
from popzoo.models.usher.record.record import Record, predict
from popzoo.models.usher.terms.rates import Rates

# Pearson's statistic needs about this many expected events in a term.
_FEW = 1.0
# Up to nine tests are made, and together they must seldom fail a right model.
_LEVEL = 5e-4
_NOTICEABLE, _GROSS = 1.5, 2.0  # ratios of variances
_FEW_LEVELS = 5
_SLIGHT = 0.1  # a standard deviation of log rates that no number of trees makes important

type _Residuals = dict[str, tuple[np.ndarray, np.ndarray]]


class _Test(NamedTuple):
    squares: float
    df: int

    @property
    def ratio(self) -> float:
        return self.squares / self.df if self.df > 0 else 0.0

    @property
    def excessive(self) -> bool:
        return self.ratio > _NOTICEABLE and chdtrc(self.df, self.squares) < _LEVEL

    def matters(self, variance: np.ndarray) -> bool:
        """Tell whether the excess is also large, beside rates whose events have this variance."""
        return self.excessive and self.squares - self.df > _SLIGHT**2 * variance.sum()

    def exceeds(self, rest: "_Test") -> bool:
        """Tell whether this is more than the scatter that is left within groups would cause."""
        if rest.df < 1 or chdtrc(rest.df, rest.squares) > 0.05:
            return True
        return bool(fdtrc(self.df, rest.df, self.ratio / rest.ratio) < _LEVEL)


def structure_findings(record: Record, rates: Rates, method: str) -> list[Finding]:
    """Test the residuals of each process for what `variation` would take up."""
    counts, has = record.counts, set(record.variation)
    plot, interval = (counts.levels[kind].of_period for kind in ("plot", "interval"))
    spent = 1 + (rates.form is not None)
    ratios: dict[str, dict[str, float]] = {"plot": {}, "interval": {}, "rest": {}}
    residuals = _residuals(record, rates)
    for name, by_class in residuals.items():
        gap, variance = (values.sum(axis=1) for values in by_class)
        by_plot = _between(gap, variance, plot, interval, spent)
        by_interval = _between(gap, variance, interval, plot, spent)
        rest = _within(gap, variance, plot, interval)
        if "plot" not in has and by_plot.excessive:
            ratios["plot"][name] = by_plot.ratio
        # In a rolling inventory an interval is a few plots, whose own accidents set it apart.
        if "interval" not in has and by_interval.excessive and by_interval.exceeds(rest):
            ratios["interval"][name] = by_interval.ratio
        if rest.matters(variance):
            ratios["rest"][name] = rest.ratio
    found = _few_levels(record, method)
    if not any(ratios.values()):
        # Trees that cross a class together move its `up`, but not a forecast by their diameters.
        names = ["growth"] * (counts.setting.diameters is None) + ["deaths"]
        return found + _by_class({name: residuals[name] for name in names}, interval)
    lacking = {kind for kind in ("plot", "interval") if ratios[kind]}
    if not lacking and not has:
        lacking = {"plot", "interval"}
    words = {"plot": "among plots", "interval": "among intervals", "rest": "within both"}
    listed = "; ".join(
        f"{words[kind]}, " + ", ".join(f"{name} {ratio:.1f} times" for name, ratio in own.items())
        for kind, own in ratios.items()
        if own
    )
    largest = max(
        r
        for kind, own in ratios.items()
        for r in own.values()
        if kind != "rest" or not has or not lacking
    )
    remedy = (
        "Single plots had good or bad intervals of their own. Answers for many plots together "
        "are little affected, but the intervals for one plot are too narrow."
    )
    if lacking:
        option = "both" if len(lacking | has) == 2 else next(iter(lacking))
        remedy = (
            f"Intervals and tests are then too narrow, by up to {np.sqrt(largest):.1f} times. "
            f"Refit with variation={option!r}"
            + (", or with density= if crowding is the cause." if rates.form is None else ".")
        )
    message = f"Plots and intervals vary more than the model allows (in variance: {listed})."
    return [*found, Finding("overdispersion", message, remedy, bool(lacking) and largest > _GROSS)]


def _by_class(residuals: _Residuals, interval: np.ndarray) -> list[Finding]:
    """Find intervals that were good for some classes and bad for others, which cancel in totals."""
    ratios, size = {}, interval.max() + 1
    for name in residuals:
        gap, variance = tables = np.zeros((2, size, residuals[name][0].shape[1]))
        for table, values in zip(tables, residuals[name], strict=True):
            np.add.at(table, interval, values)
        when, group = np.indices(gap.shape).reshape(2, -1)
        test = _within(gap.ravel(), variance.ravel(), group, when)
        if test.matters(variance) and test.ratio > _GROSS**2:
            ratios[name] = test.ratio
    if not ratios:
        return []
    listed = ", ".join(f"{name} {ratio:.1f} times" for name, ratio in ratios.items())
    message = (
        "An interval that was good for some size classes was bad for others, by more than the "
        f"model allows (in variance: {listed})."
    )
    remedy = (
        f"The intervals of a class's rates and forecasts are too narrow, by up to "
        f"{np.sqrt(max(ratios.values())):.1f} times. To see how much that matters, fit each "
        "interval alone, with years= in pz.transitions, and compare the forecasts."
    )
    return [Finding("overdispersion", message, remedy)]


def _few_levels(record: Record, method: str) -> list[Finding]:
    return [
        Finding(
            "few_levels",
            f"The variation among {kind}s rests on {n} of them. An optimum tends to put it too "
            "low, so intervals and forecasts are too sure.",
            "Fit by method='nuts', which carries its uncertainty.",
        )
        for kind in record.variation
        if method == "mle" and (n := len(record.counts.levels[kind].names)) < _FEW_LEVELS
    ]


def _residuals(record: Record, rates: Rates) -> _Residuals:
    """Return the observed less the expected events, and their variance, by period and class."""
    counts = record.counts
    probabilities, mean = (values[0] for values in predict(rates, counts))
    measured = (counts.fates - counts.unmeasured)[..., :2]
    moving = probabilities[..., 1] / np.maximum(probabilities[..., :2].sum(axis=-1), 1e-300)
    result = {}
    for name, events, trees, chance in (
        ("growth", measured[..., 1], measured.sum(axis=-1), moving),
        ("deaths", counts.fates[..., 2], counts.fates.sum(axis=-1), probabilities[..., 2]),
    ):
        result[name] = events - trees * chance, trees * chance * (1 - chance)
    extra = mean**2 / counts.parents.sum(axis=1) * (record.recruits == "binomial")
    return result | {"recruits": ((counts.recruits - mean)[:, None], (mean + extra)[:, None])}


def _between(
    gap: np.ndarray, variance: np.ndarray, group: np.ndarray, other: np.ndarray, spent: int
) -> _Test:
    """Test the groups' totals, allowing for the `other` grouping where the two are crossed."""
    table = np.zeros((group.max() + 1, other.max() + 1))
    np.add.at(table, (group, other), variance)
    totals, others = np.bincount(group, gap), np.bincount(other, gap)
    share = table / np.maximum(table.sum(axis=0), 1e-300)
    totals, weights = totals - share @ others, table.sum(axis=1)
    usable = (table * (1 - share)).sum(axis=1) >= _FEW
    if not usable.any():
        return _Test(0.0, 0)
    totals, table, share, weights = (v[usable] for v in (totals, table, share, weights))
    # The covariance is diagonal less a low rank: work in the smaller of the two dimensions.
    root = np.sqrt(table * share / weights[:, None])
    vectors, values, _ = np.linalg.svd(root, full_matrices=False)
    z = totals / np.sqrt(weights)
    along, left = vectors.T @ z, 1 - values**2
    free = left > 1e-8
    squares = z @ z - along @ along + (along[free] ** 2 / left[free]).sum()
    return _Test(float(squares), max(len(z) - int((~free).sum()) - (spent - 1), int(len(z) > 1)))


def _within(gap: np.ndarray, variance: np.ndarray, plot: np.ndarray, interval: np.ndarray) -> _Test:
    """Test what is left of each period once its plot and its interval are allowed for."""
    usable = variance >= _FEW
    if not usable.any():
        return _Test(0.0, 0)
    gap, variance = gap[usable], variance[usable]
    plot, interval = (np.unique(v[usable], return_inverse=True)[1] for v in (plot, interval))
    by_plot = np.bincount(plot, gap) ** 2 / np.bincount(plot, variance)
    by_interval = _between(gap, variance, interval, plot, 1)
    squares = (gap**2 / variance).sum() - by_plot.sum() - by_interval.squares
    return _Test(float(squares), len(gap) - len(by_plot) - by_interval.df)
