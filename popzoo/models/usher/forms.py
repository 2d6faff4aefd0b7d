"""The free parameters of each model, and the rates that they stand for.

The published forms do not keep stay + up below 1, and a sampler diverges where it meets that edge.
So the free parameters are others, which map smoothly onto the region where the rates are
probabilities. The sum is convex in density: it is enough that it holds at the lowest and the
highest density observed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popzoo.inference.priors import POSITIVE, REAL, UNIT, Prior, Support
from popzoo.models.usher.counts import Counts
from popzoo.models.usher.rates import Rates, at_zero, pad, response

RATES = ("stay", "up", "fecundity")
CLASSES, GROWING = ("size_class",), ("growing_class",)
TERMS = {"shape_term": ["tilt", "bend"], "anchor": ["first", "middle", "last"]}


class Free(NamedTuple):
    """One free parameter."""

    prior: Prior
    support: Support
    dims: tuple[str, ...]
    start: Any


@dataclass(frozen=True)
class Form:
    """Which of the models this is."""

    density: str | None
    polynomial: bool
    fecundity_by_class: bool
    dependent: tuple[str, ...]

    def free(self, counts: Counts) -> dict[str, Free]:
        """Return the free parameters, starting from the pooled rates."""
        stay, up, die = counts.fates.sum(axis=0).T + 0.5
        up[-1] = 0
        per_step = 1 / counts.steps.mean()
        mortality = np.clip(1 - (1 - die / (stay + up + die)) ** per_step, 1e-6, 0.99)
        upgrowth = np.clip(1 - (stay / (stay + up))[:-1] ** per_step, 1e-6, 0.99)
        typical = np.average(mortality, weights=stay), np.average(upgrowth, weights=stay[:-1])
        if self.density == "logit":
            free = self._free_logit(*(typical if self.polynomial else (mortality, upgrowth)))
        elif self.polynomial:
            free = {
                # Small values all lie near the edge, where a flat prior would pile its weight.
                "mortality": Free(Prior("Beta", alpha=3, beta=4), UNIT, (), typical[0]),
                "stay_shape": Free(_normal(0.5), REAL, ("shape_term",), np.zeros(2)),
                "up_odds": Free(_normal(2.5, -2), REAL, (), np.log(typical[1] / (1 - typical[1]))),
                "up_shape": Free(_normal(1.5), REAL, ("shape_term",), np.zeros(2)),
            }
            for rate, sigma in (("stay", 0.5), ("up", 2)):
                if rate in self.dependent:
                    free[f"{rate}_effect"] = Free(_normal(sigma), REAL, (), 0.0)
        else:
            free = self._free_by_class(mortality, upgrowth)
        fecundity = (counts.recruits.sum() + 0.5) / (counts.parents.sum(axis=1) @ counts.steps)
        dims, shape = (CLASSES, len(stay)) if self.fecundity_by_class else ((), ())
        free["fecundity"] = Free(
            Prior("Exponential", lam=1), POSITIVE, dims, np.full(shape, fecundity)
        )
        if "fecundity" in self.dependent:
            free["fecundity_effect"] = Free(_normal(3), REAL, (), 0.0)
        return free

    def rates(self, free: Mapping[str, Any], constants: Mapping[str, Any], xp: Any = np) -> Rates:
        """Return the rates that the free parameters stand for."""
        fecundity = free["fecundity"] if self.fecundity_by_class else free["fecundity"][..., None]
        ends = constants.get("density_ends")
        if self.polynomial and self.density != "logit":
            stay, up, *slopes = self._polynomial(free, constants, xp)
        elif self.density == "logit":
            stay, up, *slopes = self._logit(free, constants, xp)
        else:
            stay, up, *slopes = self._by_class(free, ends, xp)
        if self.density is None:
            return Rates(None, 0.0, stay, up, fecundity)
        effect = (
            free["fecundity_effect"][..., None]
            if "fecundity" in self.dependent
            else xp.zeros_like(stay[..., 0, None])
        )
        slopes.append(self._slope(effect, ends, xp))
        return Rates(self.density, constants["density_mean"], stay, up, fecundity, *slopes)

    def constants(self, counts: Counts) -> dict[str, np.ndarray]:
        """Return the arrays that `rates` and `published` need from the data."""
        constants = {}
        if self.density:
            mean = np.average(counts.density, weights=counts.parents.sum(axis=1))
            constants["density_mean"] = np.asarray(mean)
            constants["density_ends"] = (
                np.array([counts.density.min(), counts.density.max()]) - mean
            )
        if self.polynomial:
            m = counts.fates.shape[1]
            for rate, n in (("stay", m), ("up", m - 1)):
                x = np.linspace(0, 1, n)
                constants[f"{rate}_basis"] = np.array([(1 - x) ** 2, 2 * x * (1 - x), x**2])
                constants[f"{rate}_powers"] = np.linalg.pinv(
                    np.vander(np.arange(1.0, n + 1), 3, increasing=True)
                )
        return constants

    def published(
        self, rates: Rates, constants: Mapping[str, Any], xp: Any = np
    ) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """Return the published coefficients that the model estimates, with their dimensions."""
        named: dict[str, tuple[Any, tuple[str, ...]]] = {}
        for rate, name, slope_name, dims in (
            ("stay", "mu", "xi", CLASSES),
            ("up", "nu", "kappa", GROWING),
            ("fecundity", "alpha", "beta", CLASSES),
        ):
            value, slope = getattr(rates, rate), getattr(rates, f"{rate}_slope")
            if self.density == "logit" and rate != "fecundity":
                value = xp.log(value) + slope * rates.origin
            elif self.density:
                value, slope = at_zero(self.density, value, slope, rates.origin, xp)
            if self.polynomial and rate != "fecundity":
                for power in range(3):
                    weights = constants[f"{rate}_powers"][power]
                    named[f"{name}{power}"] = ((value * weights).sum(axis=-1), ())
            elif self.density:
                by_class = rate != "fecundity" or self.fecundity_by_class
                named[name] = (value, dims) if by_class else (value[..., 0], ())
            if rate in self.dependent:
                by_class = rate != "fecundity" and not self.polynomial
                named[slope_name] = (slope, dims) if by_class else (slope[..., 0], ())
        return named

    def _slope(self, effect: Any, ends: Any, xp: Any) -> Any:
        """Return the slope that multiplies a rate by exp(effect) across the observed densities."""
        if self.density == "beverton_holt":
            return xp.expm1(-effect) / (ends[1] - xp.exp(-effect) * ends[0])
        return -effect / (ends[1] - ends[0])

    def _free_by_class(self, mortality: np.ndarray, upgrowth: np.ndarray) -> dict[str, Free]:
        # Together these are Jeffreys's prior on the three fates.
        dying = Free(Prior("Beta", alpha=0.5, beta=1), UNIT, CLASSES, mortality)
        growing = Free(Prior("Beta", alpha=0.5, beta=0.5), UNIT, GROWING, upgrowth)
        varying = [rate for rate in ("stay", "up") if rate in self.dependent]
        if not varying:
            return {"mortality": dying, "upgrowth": growing}
        # Jeffreys's long tails would become absurd slopes between the two ends.
        dying = dying._replace(prior=Prior("Beta", alpha=1, beta=2))
        growing = growing._replace(prior=Prior("Beta", alpha=1, beta=1))
        free = {"mortality_low": dying, "upgrowth_low": growing}
        if varying == ["up"]:
            up = (1 - mortality[:-1]) * upgrowth
            return free | {"up_share_high": growing._replace(start=up / (up + mortality[:-1]))}
        return (
            free
            | {"mortality_high": dying}
            | ({"upgrowth_high": growing} if "up" in varying else {})
        )

    def _by_class(self, free: Mapping[str, Any], ends: Any, xp: Any) -> tuple[Any, ...]:
        """Draw each class's curve through its fates at the lowest and the highest density."""

        def split(mortality: Any, upgrowth: Any) -> tuple[Any, Any]:
            return (1 - mortality) * (1 - pad(upgrowth, xp)), (1 - mortality[..., :-1]) * upgrowth

        if "mortality" in free:
            stay, up = split(free["mortality"], free["upgrowth"])
            return stay, up, xp.zeros_like(stay), xp.zeros_like(up)
        stay, up = split(free["mortality_low"], free["upgrowth_low"])
        if "upgrowth_high" in free:
            high = split(free["mortality_high"], free["upgrowth_high"])
        elif "mortality_high" in free:
            high = (1 - pad(up, xp)) * (1 - free["mortality_high"]), up
        else:
            high = stay, (1 - stay[..., :-1]) * free["up_share_high"]
        form = str(self.density)
        stay_slope = self._slope(xp.log(high[0] / stay), ends, xp)
        up_slope = self._slope(xp.log(high[1] / up), ends, xp)
        stay = stay / response(form, stay_slope, ends[0], xp)
        return stay, up / response(form, up_slope, ends[0], xp), stay_slope, up_slope

    def _polynomial(
        self, free: Mapping[str, Any], constants: Mapping[str, Any], xp: Any
    ) -> tuple[Any, ...]:
        """Shape both rates, then scale them together so that every survival is below 1."""
        stay = _positive_quadratic(free["stay_shape"], constants["stay_basis"], xp)
        up = xp.exp(free["up_odds"])[..., None] * _positive_quadratic(
            free["up_shape"], constants["up_basis"], xp
        )
        survival, slopes = stay + pad(up, xp), []
        if self.density:
            ends = constants["density_ends"]
            effects = (
                free.get(f"{rate}_effect", xp.zeros_like(free["up_odds"])) for rate in RATES[:2]
            )
            slopes = [self._slope(effect[..., None], ends, xp) for effect in effects]
            factors = [[response(self.density, s, ends[e], xp) for s in slopes] for e in (0, 1)]
            survival = xp.concatenate([stay * a + pad(up, xp) * b for a, b in factors], axis=-1)
        # Divide by a norm of the survivals. As mortality goes to 0 the norm becomes their maximum,
        # so the whole region is reached; if they are all equal, each ends as 1 - mortality.
        logs = xp.log(survival)
        softness = -xp.log1p(-free["mortality"])[..., None] / xp.log(
            xp.ones_like(logs).sum(axis=-1, keepdims=True)
        )
        largest = logs.max(axis=-1, keepdims=True)
        norm = (
            xp.exp(largest)
            * xp.exp((logs - largest) / softness).sum(axis=-1, keepdims=True) ** softness
        )
        return stay / norm, up / norm, *slopes

    def _free_logit(self, mortality: Any, upgrowth: Any) -> dict[str, Free]:
        odds = (1 - mortality) / mortality
        if self.polynomial:
            starts = np.full(3, odds * (1 - upgrowth)), np.full(3, odds * upgrowth)
        else:
            starts = odds * (1 - pad(upgrowth)), odds[:-1] * upgrowth
        free = {}
        for rate, dims, start, centre in zip(
            RATES, (CLASSES, GROWING), starts, (2, 0), strict=False
        ):
            free[f"{rate}_odds"] = Free(
                _normal(2.5, centre), REAL, ("anchor",) if self.polynomial else dims, np.log(start)
            )
            if rate in self.dependent:
                layout = ((), 0.0) if self.polynomial else (dims, np.zeros(start.shape))
                free[f"{rate}_effect"] = Free(_normal(2), REAL, *layout)
        return free

    def _logit(
        self, free: Mapping[str, Any], constants: Mapping[str, Any], xp: Any
    ) -> tuple[Any, ...]:
        odds, slopes = [], []
        for rate in RATES[:2]:
            value, effect = free[f"{rate}_odds"], free.get(f"{rate}_effect")
            if self.polynomial:
                first, middle, last = (value[..., i, None] for i in range(3))
                value = _quadratic(
                    first, 2 * middle - (first + last) / 2, last, constants[f"{rate}_basis"]
                )
                effect = None if effect is None else effect[..., None]
            odds.append(xp.exp(value))
            slopes.append(
                self._slope(
                    xp.zeros_like(value) if effect is None else effect,
                    constants["density_ends"],
                    xp,
                )
            )
        return *odds, *slopes


def _quadratic(first: Any, control: Any, last: Any, basis: Any) -> Any:
    return first * basis[0] + control * basis[1] + last * basis[2]


def _positive_quadratic(shape: Any, basis: Any, xp: Any) -> Any:
    """Return a quadratic that stays positive from the first class to the last.

    In Bernstein's basis that is exactly when the middle coefficient exceeds minus the geometric
    mean of the other two, which is 1 here.
    """
    tilt, bend = shape[..., 0, None], shape[..., 1, None]
    return _quadratic(xp.exp(-tilt / 2), 2 * xp.exp(bend) - 1, xp.exp(tilt / 2), basis)


def _normal(sigma: float, mu: float = 0) -> Prior:
    return Prior("Normal", mu=mu, sigma=sigma)
