"""Vital rates as functions of density, and the stand that they apply to.

Functions that take ``xp`` run on NumPy arrays and on PyTensor variables alike, so that the model
and the answers share one definition. Classes are the last axis.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from popzoo.inference.errors import ModelError

FORMS = (None, "ricker", "beverton_holt", "logit")
COMPETITIONS = ("trees", "basal_area")
_ARRAYS = ("stay", "up", "fecundity", "stay_slope", "up_slope", "fecundity_slope")


@dataclass(frozen=True)
class Setting:
    """What an answer needs to know besides the rates."""

    bounds: np.ndarray
    unit: str
    step: float | None  # in years; None if unknown
    basal_area: np.ndarray  # of one tree of each class, in square metres
    competition: str
    hectares: float | None  # of the plot that densities belong to
    observed: np.ndarray | None = None  # (period, class): trees per plot at each period's start
    latest: np.ndarray | None = None  # (plot, class): trees at each plot's last census
    plots: np.ndarray | None = None  # their names
    sizes: np.ndarray | None = None  # their areas, as multiples of `hectares`
    years: np.ndarray | None = None  # their last censuses

    @property
    def weights(self) -> np.ndarray:
        """What one tree of each class adds to the competition index."""
        return self.basal_area if self.competition == "basal_area" else np.ones(len(self.bounds))

    @property
    def index_label(self) -> str:
        """The competition index, in words."""
        return "trees per plot" if self.competition == "trees" else "m² of basal area per plot"


@dataclass(frozen=True)
class Rates:
    """The rates at the density `origin`, and their slopes in density.

    Under the logit form, `stay` and `up` are odds against dying. Anchoring the curves among the
    observed densities, and not at zero as published, keeps them from overflowing.
    """

    form: str | None
    origin: Any
    stay: Any
    up: Any  # one class fewer
    fecundity: Any
    stay_slope: Any = None
    up_slope: Any = None
    fecundity_slope: Any = None

    def __len__(self) -> int:
        return len(self.stay)

    def at(self, density: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """Return stay, up and fecundity. `density` broadcasts against all but the classes."""
        if self.form is None:
            return self.stay, self.up, self.fecundity
        gap = (density - self.origin)[..., None]
        stay = self.stay * response(self.form, self.stay_slope, gap, xp)
        up = self.up * response(self.form, self.up_slope, gap, xp)
        if self.form == "logit":
            total = 1 + stay + pad(up, xp)
            stay, up = stay / total, up / total[..., :-1]
        return stay, up, self.fecundity * response(self.form, self.fecundity_slope, gap, xp)

    def each(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return these rates with a function applied to every array."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        changed: dict[str, Any] = {name: change(a) for name, a in arrays.items() if a is not None}
        return replace(self, **changed)

    def take(self, draws: np.ndarray) -> Self:
        """Return the chosen draws."""
        return self.each(lambda array: array[draws])


def response(form: str, slope: Any, gap: Any, xp: Any = np) -> Any:
    """Return the factor on a rate when the density is `gap` above its origin."""
    return 1 / (1 + slope * gap) if form == "beverton_holt" else xp.exp(-slope * gap)


def pad(up: Any, xp: Any = np) -> Any:
    """Give the last class, which no tree outgrows, its rate of zero."""
    return xp.concatenate([up, xp.zeros_like(up[..., 0, None])], axis=-1)


def at_zero(form: str, rate: Any, slope: Any, origin: Any, xp: Any = np) -> tuple[Any, Any]:
    """Return a curve's value and slope at zero density, which are its published coefficients."""
    factor = response(form, slope, -origin, xp)
    return rate * factor, slope * factor if form == "beverton_holt" else slope


def are_probabilities(stay: np.ndarray, up: np.ndarray, fecundity: np.ndarray) -> np.ndarray:
    """Return whether the rates are possible ones, for each draw."""
    possible = (stay >= 0) & (pad(up) >= 0) & (stay + pad(up) <= 1 + 1e-12)
    return possible.all(axis=-1) & ((fecundity >= 0) & np.isfinite(fecundity)).all(axis=-1)


def published_names(form: str | None, polynomial: bool) -> tuple[str, ...]:
    """Return the names of a model's parameters, as they are published."""
    stay, up = (("mu0", "mu1", "mu2"), ("nu0", "nu1", "nu2")) if polynomial else (("mu",), ("nu",))
    if form is None:
        return (*stay, *up, "fecundity") if polynomial else ("stay", "up", "fecundity")
    return (*stay, "xi", *up, "kappa", "alpha", "beta")


def check_published(params: Any, form: str | None, m: int) -> dict[str, np.ndarray]:
    """Return published parameters as arrays of one draw, or say what is wrong with them."""
    if not hasattr(params, "keys"):
        raise ModelError(
            "The parameters must be a mapping, such as {'stay': [...], 'up': [...], ...}."
        )
    polynomial = "mu0" in params and ("stay" if form is None else "mu") not in params
    names = published_names(form, polynomial)
    lengths = {"stay": m, "mu": m, "xi": m, "fecundity": m, "alpha": m}
    lengths |= dict.fromkeys(["up", "nu", "kappa"], m - 1)
    values = {}
    for name in names:
        if name not in params:
            other = ", ".join(published_names(form, not polynomial))
            raise ModelError(
                f"The parameters lack {name}. With density={form!r}, give {', '.join(names)} (or "
                f"{other})."
            )
        try:
            value = np.asarray(params[name], float).ravel()
        except (TypeError, ValueError):
            value = np.array([np.nan])
        n = lengths.get(name, 1)
        if name in ("up", "nu") and len(value) == m and np.nan_to_num(value[-1]) == 0:
            value = value[:-1]
        if len(value) not in (1, n) or not np.isfinite(value).all():
            many = f", or {n} (one for each class{' but the last' * (n < m)})" if n > 1 else ""
            raise ModelError(f"{name} must be one finite number{many}; got {params[name]!r}.")
        values[name] = value[None]
    return values


def from_published(values: Mapping[str, np.ndarray], form: str | None, m: int) -> Rates:
    """Return the rates of parameters whose axes are the draw and the class."""
    i = np.arange(1, m + 1)
    if "mu0" in values:
        stay = sum(values[f"mu{power}"] * i**power for power in range(3))
        up = sum(values[f"nu{power}"] * i[:-1] ** power for power in range(3))
    else:
        stay, up = (values[name] for name in (("mu", "nu") if form else ("stay", "up")))
    if form == "logit":
        stay, up = np.exp(stay), np.exp(up)
    rest = ("alpha", "xi", "kappa", "beta") if form else ("fecundity",)
    n = max(map(len, values.values()))
    rates = Rates(
        form, 0.0, stay * np.ones(m), up * np.ones(m - 1), *(values[name] for name in rest)
    )
    return rates.each(lambda array: np.broadcast_to(array, (n, array.shape[-1])))
