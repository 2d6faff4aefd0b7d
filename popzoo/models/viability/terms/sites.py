"""Each site's own growth over the years of the data, where it fades.

A site that has gained on the others grows more slowly, by `site_fading` times its lead. Measured
from the site's first count, the lead is its log abundance less a level that has moved by the growth
that all sites share, and by its own harvest. So the states remain a chain, as `step` takes them.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popzoo.core.densities import Array
from popzoo.models.viability.terms.dynamics import Conditions, Form, State, remove_guarded, step

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Anchors(NamedTuple):
    """What the counts say of the sites, by year and site.

    `path` is the smoothed log abundance, and `unseen` is 1 in the steps before a site's first
    count. By the `weights`, the mean of the sites' changes is the total's change.
    """

    path: np.ndarray | TensorVariable
    unseen: Array
    weights: Array


def anchors(path: np.ndarray, count: np.ndarray) -> Anchors:
    """Weigh each site by the logarithmic mean of its first and its last share of the total."""
    first, last = path[[0, -1]] - np.logaddexp.reduce(path[[0, -1]], axis=1, keepdims=True)
    half = np.maximum(np.abs(last - first) / 2, 1e-8)
    weights = np.exp((first + last) / 2) * np.sinh(half) / half
    unseen = np.cumsum(~np.isnan(count), axis=0)[:-1] == 0
    return Anchors(path, unseen.astype(float), weights / weights.sum())


def drifts(
    xp: ModuleType,
    form: Form,
    p: Mapping[str, Array],
    now: Conditions,
    at: Anchors,
    site_effect: Array,
    year_effect: Array,
) -> np.ndarray | TensorVariable:
    """Return the drift of `State` by year and site."""
    path, start, fading = at.path, at.path[:-1], p["site_fading"]
    gain = step(xp, form, p, State(start, fading * start), now, remove_guarded).mean
    gain = gain - start + year_effect
    before_first_count = xp.sum(at.unseen * (path[1:] - start - gain), axis=0)
    level = path[0] + before_first_count + xp.cumsum(xp.concatenate([0 * gain[:1], gain]), axis=0)
    return site_effect - xp.sum(at.weights * site_effect, axis=0) + fading * level
