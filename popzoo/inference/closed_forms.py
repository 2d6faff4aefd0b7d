"""The commonest priors' densities in NumPy, so that checking a fit need not wait for PyMC."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def closed_form(
    distribution: str, arguments: Mapping[str, ArrayLike], kind: str
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a prior's ``"logp"`` or ``"logcdf"``, or None if it is not written here."""
    known = _FORMS.get((distribution, *sorted(arguments)))
    if known is None:
        return None
    given = {name: np.asarray(value) for name, value in arguments.items()}

    def function(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = known(x, kind == "logcdf", **given)
        return np.where(np.isnan(values) & ~np.isnan(x), -np.inf, values)  # outside the support

    return function


def _normal(x: np.ndarray, cumulative: bool, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    z = (x - mu) / sigma
    return special.log_ndtr(z) if cumulative else -(z**2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))


def _lognormal(x: np.ndarray, cumulative: bool, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    log = np.log(x)
    return _normal(log, cumulative, mu, sigma) - (0 if cumulative else log)


def _uniform(x: np.ndarray, cumulative: bool, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    height = np.clip(x, lower, upper) - lower if cumulative else (lower <= x) & (x <= upper)
    return np.log(height / (upper - lower))


def _gamma(x: np.ndarray, cumulative: bool, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    if cumulative:
        return np.log(special.gammainc(alpha, beta * x))
    return special.xlogy(alpha - 1, beta * x) - beta * x + np.log(beta) - special.gammaln(alpha)


_FORMS: dict[tuple[str, ...], Callable[..., np.ndarray]] = {
    ("Normal", "mu", "sigma"): _normal,
    ("LogNormal", "mu", "sigma"): _lognormal,
    ("Uniform", "lower", "upper"): _uniform,
    ("Gamma", "alpha", "beta"): _gamma,
}
