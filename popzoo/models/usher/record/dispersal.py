"""Recruits whose parents stand on other plots."""

import numpy as np
from scipy.special import kl_div

_SHARES = np.array([0, 0.001, 0.002, 0.005, *np.arange(1, 101) / 100])
_EVIDENCE = 6.63  # the 99% point of chi-squared


def neighbours(
    parents: np.ndarray, sizes: np.ndarray, plot: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """Return the trees by class that each period's plot would have at the whole stand's density.

    In the stand, every plot counts as it was at its census nearest in time.
    """
    result = np.zeros(parents.shape)
    for now in np.unique(time):
        order = np.argsort(np.abs(time - now), kind="stable")
        nearest = order[np.unique(plot[order], return_index=True)[1]]
        result[time == now] = parents[nearest].sum(axis=0) / sizes[nearest].sum()
    return result * sizes[:, None]


def choose_dispersal(
    recruits: np.ndarray, own: np.ndarray, others: np.ndarray, needed_only: bool
) -> float:
    """Return the likeliest share of recruits that follow the `others`' trees and not their `own`.

    It is 0 without clear evidence. With `needed_only`, the only evidence is recruits on bare plots.
    """
    possible = others > 0
    recruits, own, others = recruits[possible], own[possible], others[possible]
    if not recruits.any() or (needed_only and not recruits[own == 0].any()):
        return 0.0
    sources = own + _SHARES[:, None] * (others - own)
    means = sources * recruits.sum() / sources.sum(axis=1, keepdims=True)
    deviance = 2 * kl_div(recruits, means).sum(axis=1)
    best = deviance.argmin()
    scatter = ((recruits - means[best]) ** 2 / np.maximum(means[best], 1e-9)).sum()
    dispersion = max(scatter / max(len(recruits) - 2, 1), 1)
    return float(_SHARES[best]) if deviance[0] - deviance[best] > _EVIDENCE * dispersion else 0.0
