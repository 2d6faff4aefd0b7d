"""A rough path of log abundance, and the counts as normal observations around it."""

import numpy as np
from scipy import linalg

from popzoo.models.viability.dynamics import Form
from popzoo.models.viability.series import Series


def rough_path(
    form: Form, series: Series, factor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a smoothed log count for every year, and each count's normal stand-in.

    The stand-in is a value and its Poisson or known variance, in the counted years.
    """
    counts, seen = series.count[series.seen], series.seen
    n = series.year.size
    value = np.log(np.where(counts > 0, counts, 0.5))
    variance = series.log_error[seen] ** 2 if form.observation == "lognormal" else np.exp(-value)
    path = np.interp(np.arange(n), seen, value)
    changes = np.diff(value) / np.sqrt(np.diff(seen))
    # A stiff path would be far from the states of a series that booms and crashes.
    stiffness = 1 / max(0.2**2, changes.var() - 2 * variance.mean())
    for _ in range(12):
        if form.observation != "lognormal":
            # The log of a small count says little, so those are linearised around the path.
            mean = np.where(counts < 10, np.exp(path[seen]), counts)
            value, variance = np.log(mean) + np.minimum(counts / mean - 1, 2), 1 / mean
        band = stiffness * np.array([np.r_[1, np.full(n - 2, 2), 1], np.full(n, -1)], float)
        pull = np.zeros(n)
        band[0, seen] += 1 / (variance + 0.01)
        pull[seen] = value / (variance + 0.01)
        # Steps are pulled toward their mean, not toward zero.
        drift = (path[-1] - path[0]) / (n - 1)
        pull[[0, -1]] += stiffness * drift * np.array([-1, 1])
        path = linalg.solveh_banded(band, pull, lower=True)
    if series.harvest.any():
        path = np.maximum(path, np.log(np.maximum(1.15 * series.harvest / factor, 1e-300)))
    return path, value, variance
