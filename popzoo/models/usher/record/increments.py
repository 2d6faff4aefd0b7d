"""The sums of diameters in a table of transitions, as the growth of each class and period."""

from collections.abc import Mapping

import numpy as np

from popzoo.models.usher.terms.diameters import Diameters

SUMS = ("diameters", "basal_area_gain", "diameters_end", "basal_area_end")
_POOLED = 3  # a class's increment is drawn to that of all classes, as if by this many trees


def read_diameters(
    sums: Mapping[str, np.ndarray],
    section: float,
    start: np.ndarray,
    survivors: np.ndarray,
    measured: np.ndarray,
    last: np.ndarray,
    steps: np.ndarray,
    density: np.ndarray,
    levels: Mapping[str, np.ndarray],
) -> Diameters | None:
    """Return the diameters, or None if no growth was measured.

    The `sums` and the trees are by period and class. `section` is the basal area of a diameter of
    1, and `last` marks the periods that end with their plot's last census.
    """
    before = _ratio(sums["diameters"], start)
    gain = _ratio(sums["basal_area_gain"], survivors) / section
    # The one increment that gives the survivors their basal area.
    grown = measured * (np.sqrt(np.maximum(before**2 + gain, 0)) - before)
    if not grown.sum() > 0:
        return None
    exposure, trees = measured * steps[:, None], measured.sum(axis=0)
    own = np.maximum(_ratio(grown.sum(axis=0), exposure.sum(axis=0)), 0)
    increment = (trees * own + _POOLED * grown.sum() / exposure.sum()) / (trees + _POOLED)
    # Trees count by their diameter, as their increments do in the basal area.
    usual, known = before * increment, trees > 0
    expected, spread = (exposure * usual).sum(axis=1), (measured * usual**2).sum(axis=1)
    rows = expected > 0
    return Diameters(
        sums=sums["diameters_end"][last],
        squares=sums["basal_area_end"][last] / section,
        mean=_ratio((measured * before).sum(axis=0), trees)[known],
        increment=increment[known],
        measured=trees[known] + _POOLED,
        pace=(before * grown).sum(axis=1)[rows] / expected[rows],
        trees=(expected / steps)[rows] ** 2 / spread[rows],
        density=density[rows],
        levels={kind: own[rows] for kind, own in levels.items()},
    )


def _ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.divide(total, count, out=np.zeros(total.shape), where=count > 0)
