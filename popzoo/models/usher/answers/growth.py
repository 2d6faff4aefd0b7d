"""How fast diameters will grow, from the increments that were measured.

The number of trees that leave a wide class tells mostly where in it they stood. So a forecast takes
growth from the increments, by a normal model of each period's pace (its growth, over the usual):

    pace = level + slope * density + plot + interval + error
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from popzoo.models.usher.terms.diameters import Diameters
from popzoo.models.usher.terms.rates import Rates

_SWEEPS, _SETTLING = 1000, 20


@dataclass(frozen=True)
class Growth:
    """Draws of that model. One tree's increment is taken to vary by as much as its mean."""

    increment: np.ndarray  # (draw, class), in one step
    level: np.ndarray  # at a density of zero
    slope: np.ndarray
    plots: np.ndarray  # (draw, level)
    plot_sd: np.ndarray
    interval_sd: np.ndarray

    def take(self, draws: np.ndarray | slice) -> Self:
        """Return the chosen draws."""
        return type(self)(**{name: values[draws] for name, values in vars(self).items()})

    def centre(self) -> Self:
        """Return as many draws, all at the mean."""
        means = {name: v.mean(axis=0) + 0 * v for name, v in vars(self).items()}
        return replace(self, **means)

    def pace(self, plots: np.ndarray, density: np.ndarray, interval: np.ndarray) -> np.ndarray:
        """Return the pace by draw and plot. `interval` is a standard normal for each draw."""
        usual = self.level[:, None] + plots + self.slope[:, None] * density
        good = np.exp(self.interval_sd * interval - self.interval_sd**2 / 2)
        return np.maximum(usual, 0) * good[:, None]


def draw_growth(data: Diameters, rates: Rates, rng: np.random.Generator) -> Growth:
    """Sample the posterior by Gibbs's method, once for each draw of the rates."""
    n, crowded = len(rates), rates.form is not None and np.any(rates.up_slope)
    span = np.ptp(data.density) or 1.0
    gap = (data.density - rates.origin) / span * crowded
    design = np.column_stack([np.ones(len(gap)), gap])
    spreads = data.spreads or {"plot": np.zeros(1)}
    plots = len(rates.effects.plots) if rates.effects else 0
    effects = {kind: np.zeros(max(own.max() + 1, plots)) for kind, own in data.levels.items()}
    sd, kept = dict.fromkeys(effects, 0.0), []
    for _ in range(_SETTLING + min(n, _SWEEPS)):
        for kind, prior in spreads.items():
            other = "plot" if kind == "interval" else "interval"
            rest = data.pace - 1 - effects[other][data.levels[other]]
            columns, size = np.column_stack([design, rest]), len(effects[kind])
            (level, slope), sd[kind], effects[kind] = _one_way(
                columns, data.trees, data.levels[kind], size, prior, rng
            )
        level, slope = 1 + level, slope / span * crowded
        kept.append((level - slope * rates.origin, slope, effects["plot"], *sd.values()))
    chosen = _SETTLING + np.arange(n) % (len(kept) - _SETTLING)
    errors = rng.gamma(data.measured, 1 / data.measured, (n, len(data.measured)))
    errors /= np.average(errors, axis=1, weights=data.measured)[:, None]  # the level has that part
    return Growth(data.increment * errors, *(np.array(v)[chosen] for v in zip(*kept, strict=True)))


def _one_way(
    columns: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    size: int,
    prior: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Regress the last column on the others and on `size` groups, and draw from the posterior.

    Returns the coefficients, whose priors are standard normal; the groups' standard deviation,
    which is one of `prior`; and their effects.
    """
    weighted = weights[:, None] * columns
    sums = np.column_stack([np.bincount(group, column, size) for column in weighted.T])
    totals = np.bincount(group, weights, size)
    variance = prior[:, None] ** 2 / (1 + prior[:, None] ** 2 * totals)
    # The cross-products once the effects are integrated out, for each standard deviation.
    products = columns.T @ weighted - (variance[:, None] * sums.T) @ sums
    root = np.linalg.cholesky(products + np.eye(columns.shape[1]))
    diagonal = np.diagonal(root, axis1=1, axis2=2)
    fit = np.log1p(prior[:, None] ** 2 * totals).sum(axis=1) + diagonal[:, -1] ** 2
    k = np.argmax(rng.gumbel(size=len(prior)) - fit / 2 - np.log(diagonal[:, :-1]).sum(axis=1))
    noise = rng.standard_normal(columns.shape[1] - 1)
    coefficients = np.linalg.solve(root[k, :-1, :-1].T, root[k, -1, :-1] + noise)
    left = sums[:, -1] - sums[:, :-1] @ coefficients
    return coefficients, prior[k], rng.normal(variance[k] * left, np.sqrt(variance[k]))
