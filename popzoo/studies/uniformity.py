"""Ranks of the truth among a posterior's draws, and a test that they are uniform."""

from functools import lru_cache

import numpy as np
from scipy.special import bdtr, bdtrc

from popzoo.inference.errors import ModelError

RANKS = 100
_NULL_SAMPLES = 50_000
_STEPS = np.arange(1, RANKS) / RANKS


def rank(truth: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Count how many of 99 draws lie below each true value. Ties are broken at random.

    The draws are picked at random from all, which also thins a Markov chain.
    """
    if len(draws) < RANKS - 1:
        raise ModelError(f"Ranks need at least {RANKS} draws, and the fit has {len(draws)}.")
    some = draws[rng.choice(len(draws), RANKS - 1, replace=False)]
    ranks = np.sum(some < truth, axis=0) + rng.integers(np.sum(some == truth, axis=0) + 1)
    return np.where(np.isnan(truth) | np.isnan(some).any(axis=0), np.nan, ranks)


def cumulative(ranks: np.ndarray) -> np.ndarray:
    """Return the number of ranks below 1, below 2, and so on up to 99."""
    return np.cumsum(np.bincount(ranks, minlength=RANKS))[:-1]


def p_value(ranks: np.ndarray) -> float:
    """Test the whole distribution function at once (Säilynoja, Bürkner and Vehtari 2022).

    The statistic is the smallest binomial tail probability along it, which sees both a shift and
    crowded ends.
    """
    tails = _tails(len(ranks))
    smallest = tails[np.arange(RANKS - 1), cumulative(ranks)].min()
    simulated = np.searchsorted(_null(len(ranks)), smallest, side="right")
    # Beyond the simulation's reach, Bonferroni's bound over the steps still holds.
    return float(min((simulated + 1) / (_NULL_SAMPLES + 1), 2 * (RANKS - 1) * smallest))


def band(n: int, false_alarm: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits that `cumulative` leaves, anywhere, with this probability."""
    inside = _tails(n) >= np.quantile(_null(n), false_alarm)
    return inside.argmax(axis=1), n - inside[:, ::-1].argmax(axis=1)


@lru_cache(maxsize=4)
def _tails(n: int) -> np.ndarray:
    counts, chance = np.arange(n + 1), _STEPS[:, None]
    return np.minimum(bdtr(counts, n, chance), bdtrc(counts - 1, n, chance))


@lru_cache(maxsize=4)
def _null(n: int) -> np.ndarray:
    counts = np.random.default_rng(0).multinomial(n, np.full(RANKS, 1 / RANKS), _NULL_SAMPLES)
    return np.sort(_tails(n)[np.arange(RANKS - 1), counts.cumsum(axis=1)[:, :-1]].min(axis=1))
