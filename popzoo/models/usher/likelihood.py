"""The distribution of the counts given the rates, for NumPy and for PyTensor (``xp``).

A period of k steps has the probabilities stay**k of staying and (stay + up)**k of surviving. With
s and f the mean survival and fecundity of its N trees, it expects N ((s + f)**k - s**k) recruits.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from popzoo.models.usher.counts import Counts
from popzoo.models.usher.rates import Rates, pad


def fate_probabilities(stay: Any, up: Any, steps: Any, xp: Any = np) -> Any:
    """Return the probabilities of staying, moving up and dying. `steps` is None if all are 1."""
    survive = stay + pad(up, xp)
    if steps is not None:
        # Unlike a power, this form reuses its value in the gradient.
        stay, survive = (xp.exp(steps[:, None] * xp.log(p)) for p in (stay, survive))
    return xp.stack([stay, survive - stay, 1 - survive], axis=-1)


def expected_recruits(
    stay: Any, up: Any, fecundity: Any, parents: Any, steps: Any, xp: Any = np
) -> Any:
    """Return the mean number of recruits that are alive at the end of each period."""
    born = (fecundity * parents).sum(axis=-1)
    if steps is None:
        return born
    trees, survivors = parents.sum(axis=-1), ((stay + pad(up, xp)) * parents).sum(axis=-1)
    return trees * (survivors / trees) ** steps * xp.expm1(steps * xp.log1p(born / survivors))


def fates_logp(fates: Any, probabilities: Any, xp: Any = np) -> Any:
    """Return the log-likelihood summed over trees, with no multinomial coefficient."""
    return _xlogy(fates, probabilities, xp).sum(axis=-1)


def recruits_logp(kind: str, recruits: Any, mean: Any, trees: Any, xp: Any = np) -> Any:
    """Return the log-likelihood of each period's recruits."""
    if kind == "binomial":
        return _xlogy(recruits, mean / trees, xp) - (recruits + trees) * xp.log1p(mean / trees)
    return _xlogy(recruits, mean, xp) - mean - (gammaln if xp is np else xp.gammaln)(recruits + 1)


def draw_fates(
    rng: np.random.Generator, trees: np.ndarray, probabilities: np.ndarray, size: Any = None
) -> np.ndarray:
    """Simulate the fates of each class's trees."""
    probabilities = np.maximum(probabilities, 0)
    probabilities /= probabilities.sum(axis=-1, keepdims=True)
    return rng.multinomial(np.rint(trees).astype(np.int64), probabilities, size=size)


def draw_recruits(
    rng: np.random.Generator, kind: str, mean: np.ndarray, trees: np.ndarray, size: Any = None
) -> np.ndarray:
    """Simulate recruits. Given the other trees, the binomial form makes them negative binomial."""
    if kind == "binomial":
        mean = rng.gamma(trees, mean / trees, size=size)
    return rng.poisson(np.minimum(mean, 1e15), size=size)


def steps_of(counts: Counts) -> np.ndarray | None:
    """Return the periods' lengths in steps, or None if every one is a single step."""
    return None if np.allclose(counts.steps, 1) else counts.steps


def predict(rates: Rates, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Return the fates' probabilities and the mean recruits, by draw and period."""
    stay, up, fecundity = rates.each(lambda array: array[:, None]).at(counts.density)
    steps = steps_of(counts)
    with np.errstate(divide="ignore"):
        probabilities = fate_probabilities(stay, up, steps)
    return (
        np.broadcast_to(probabilities, (len(rates), *counts.fates.shape)),
        expected_recruits(stay, up, fecundity, counts.parents, steps),
    )


def _xlogy(count: Any, value: Any, xp: Any) -> Any:
    # Switching inside the logarithm keeps the gradient finite where the count is zero.
    return count * xp.log(xp.where(count > 0, value, 1.0))
