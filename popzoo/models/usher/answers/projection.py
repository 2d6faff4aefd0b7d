"""A stand carried forward for many draws at once, with or without chance and logging."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popzoo.inference.errors import ModelError, check_whole
from popzoo.models.usher.terms.likelihood import fate_probabilities
from popzoo.models.usher.terms.rates import Rates, Setting, are_probabilities, pad
from popzoo.models.usher.terms.sizes import by_class, check_positive
from popzoo.models.usher.terms.stages import Stages

# Exploding stands are held here, where counts are still exact and the generators still work.
CEILING = 1e15


@dataclass(frozen=True)
class Logging:
    """A logging regime. The first cut comes at once, at the last census.

    Parameters
    ----------
    min_diameter : float
        The smallest diameter cut, which must be a class's lower bound. The classes from there up
        are the stock.
    intensity : float, default 1
        The share of the stock that is cut.
    damage : float, sequence or mapping, default 0
        The share of the remaining trees that a cut kills: one number, or one for each class, in
        order or by its lower bound.
    rotation : int, optional
        The years between cuts. By default there is only the first.
    """

    min_diameter: float
    intensity: float = 1.0
    damage: float | Sequence[float] | Mapping[float, float] = 0.0
    rotation: int | None = None

    def __post_init__(self) -> None:
        if self.min_diameter != 0:
            check_positive("min_diameter", self.min_diameter)
        for name, dimensions in (("intensity", 0), ("damage", 1)):
            given = getattr(self, name)
            labelled = isinstance(given, Mapping | pd.Series)
            share = np.asarray([value for _, value in given.items()] if labelled else given)
            if (
                share.dtype.kind not in "iuf"
                or share.ndim > dimensions
                or not ((share >= 0) & (share <= 1)).all()
            ):
                raise ModelError(
                    f"{name} is a share of trees, from 0 to 1 (0.1 for 10%); got "
                    f"{getattr(self, name)!r}."
                )
            if not labelled:
                object.__setattr__(
                    self, name, tuple(share.tolist()) if share.ndim else float(share)
                )
        if self.rotation is not None:
            object.__setattr__(self, "rotation", check_whole("rotation", self.rotation))


@dataclass(frozen=True)
class Projection:
    """Trees by draw, year and class. Year 0 is the starting stand, before any cut."""

    trees: np.ndarray
    harvest: np.ndarray  # (draw, cut, class)
    cuts: np.ndarray  # their years
    left_region: np.ndarray  # for each draw, whether its rates ever stopped being probabilities


def stock_classes(logging: Logging, setting: Setting) -> np.ndarray:
    """Return which classes are cut, or refuse a regime that does not fit them."""
    if not isinstance(logging, Logging):
        raise ModelError(
            f"logging must be a pz.Logging, such as pz.Logging(min_diameter=50); got {logging!r}."
        )
    bounds = setting.bounds
    if not np.isclose(bounds, logging.min_diameter).any():
        raise ModelError(
            f"min_diameter is {logging.min_diameter:g}, but a class is cut whole or not at all. "
            f"Choose one of {', '.join(f'{b:g}' for b in bounds)} {setting.unit}, or tabulate the "
            "census with that bound."
        )
    if (damage := _damage(logging, setting)).ndim and len(damage) != len(bounds):
        raise ModelError(
            f"damage has {len(damage)} values. Give one, or one for each of the "
            f"{len(bounds)} classes."
        )
    return (bounds > logging.min_diameter) | np.isclose(bounds, logging.min_diameter)


def project(
    rates: Rates,
    setting: Setting,
    start: np.ndarray,
    size: float,
    years: int,
    logging: Logging | None = None,
    rng: np.random.Generator | None = None,
    factors: Callable[[float], np.ndarray] | None = None,
) -> Projection:
    """Project a stand that covers `size` plots: its expectation, or with `rng` one realisation.

    Years between two steps are interpolated, and a cut between two ends a shortened step.
    `factors` gives the multipliers of the rates for the step around a given year.
    """
    # With draws contiguous in memory, every operation runs along the long axis.
    rates = rates.each(np.asfortranarray)
    step, weights = setting.step or 1.0, setting.weights / size
    trees = np.empty((years + 1, len(start), len(rates))).transpose(0, 2, 1)
    trees[0] = start
    left = np.zeros(len(rates), bool)
    cuts = np.arange(0, years, (logging and logging.rotation) or years)
    harvest = np.zeros((len(rates), len(cuts) if logging else 0, len(start)))
    vital = None

    for number, first in enumerate(cuts):
        stand, time, year = trees[first], float(first), first + 1
        if logging:
            harvest[:, number] = _thin(
                stand, logging.intensity * stock_classes(logging, setting), rng
            )
            stand = stand - harvest[:, number]
            stand = np.asfortranarray(stand - _thin(stand, _damage(logging, setting), rng))
        last, cut_follows = (cuts[number + 1], True) if first < cuts[-1] else (years, False)
        while year <= last:
            length = min(step, last - time) if cut_follows else step
            if rates.form or vital is None:
                *vital, possible = possible_rates(rates, stand @ weights)
                left |= ~possible
            if rates.stages:
                after = _advance_stages(stand, rates.stages, length / step, rng)
            else:
                now = vital if factors is None else varied(vital, factors(time + length / 2))
                stay, up, fecundity = _shortened(now, length / step)
                after = advance(stand, stay, up, fecundity, rng)
            while year <= min(last, time + length + 1e-9):
                share = (year - time) / length
                trees[year] = after if share > 1 - 1e-9 else stand + share * (after - stand)
                year += 1
            stand, time = after, time + length
    return Projection(trees.transpose(1, 0, 2), harvest, cuts[: harvest.shape[1]], left)


def possible_rates(rates: Rates, density: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return stay, up and fecundity at a density, and whether they were possible as they came.

    Where they were not, negative rates become 0 and a survival above 1 is scaled down to it.
    """
    with np.errstate(all="ignore"):
        stay, up, fecundity = rates.at(density)
        possible = are_probabilities(stay, up, fecundity)
    if not possible.all():
        stay, up, fecundity = (np.fmin(np.fmax(rate, 0), CEILING) for rate in (stay, up, fecundity))
        excess = np.maximum(stay + pad(up), 1)
        stay, up = stay / excess, up / excess[:, :-1]
    return stay, up, fecundity, possible


def advance(
    stand: np.ndarray,
    stay: np.ndarray,
    up: np.ndarray,
    fecundity: np.ndarray,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Return the stand one step later."""
    recruits = (
        fecundity[:, 0] * stand.sum(axis=1)
        if fecundity.shape[1] == 1
        else (fecundity * stand).sum(axis=1)
    )
    recruits = np.minimum(recruits, CEILING)
    if rng is None:
        after, moved = stay * stand, up * stand[:, :-1]
    else:
        after = _thin(np.minimum(stand, CEILING), np.minimum(stay, 1), rng)
        leaving = np.maximum(1 - stay[:, :-1], 1e-300)
        moved = _thin(
            np.minimum(stand, CEILING)[:, :-1] - after[:, :-1], np.minimum(up / leaving, 1), rng
        )
        recruits = rng.poisson(recruits)
    after[:, 1:] += moved
    after[:, 0] += recruits
    return after


def varied(vital: Sequence[np.ndarray], factors: np.ndarray) -> list[np.ndarray]:
    """Return stay, up and fecundity under each draw's factors."""
    stay, up, fecundity = vital
    with np.errstate(divide="ignore", over="ignore"):
        fates = fate_probabilities(stay, up, None, factors=factors)
    return [fates[..., 0], fates[..., :-1, 1], fecundity * factors[..., 2, None]]


def _damage(logging: Logging, setting: Setting) -> np.ndarray:
    return np.asarray(by_class("damage", logging.damage, setting.bounds, absent=0), float)


def _advance_stages(
    stand: np.ndarray, stages: Stages, fraction: float, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the stand after a step of a general matrix, or after a fraction of one."""
    stand = np.minimum(stand, CEILING)
    if rng is None:
        return stand + fraction * (stand @ stages.matrix.T - stand)
    survival, births = stages.split()
    survival = fraction * survival + (1 - fraction) * np.eye(len(survival))
    after = rng.poisson(np.minimum(fraction * stand @ births.T, CEILING)).astype(float)
    for trees, shares in zip(stand.T.astype(np.int64), survival.T, strict=True):
        fates = np.append(shares, max(1 - shares.sum(), 0))
        after += rng.multinomial(trees, fates / fates.sum())[:, :-1]
    return after


def _shortened(vital: list[np.ndarray], fraction: float) -> list[np.ndarray]:
    stay, up, fecundity = vital
    return (
        vital if fraction == 1 else [1 - fraction * (1 - stay), fraction * up, fraction * fecundity]
    )


def _thin(stand: np.ndarray, share: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """Return the trees that meet a fate of this probability."""
    if rng is None:
        return stand * share
    share = np.broadcast_to(share, stand.shape)
    return rng.binomial(stand.T.astype(np.int64), share.T).T.astype(float)
