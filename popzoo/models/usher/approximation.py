"""The normal approximation of the polynomial model, freed of its parameters' curvature.

The map that keeps every survival below 1 is curved: noise in the shapes lowers them all. Normal
draws of the free parameters would thus kill too many trees, by half a standard error or so. Each
draw's ``mortality`` is reset so that the stand's overall death rate is normal on the log scale.
"""

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from popzoo.models.usher.rates import pad
from popzoo.models.usher.spec import Usher

_NUDGE = 1e-4
_REACH = 20.0  # of mortality, on the logit scale


def straighten(spec: Usher, draws: xr.Dataset, point: xr.Dataset) -> xr.Dataset:
    """Return normal draws around an optimum, with the same spread and without the bias."""
    form, constants = spec._form, spec._constants
    shares = spec._counts.fates.sum(axis=(0, 2)) / spec._counts.fates.sum()
    drawn, best = ({name: v[name].values for name in spec.priors} for v in (draws, point))
    for free in (drawn, best):
        free["mortality"] = logit(free["mortality"]).clip(-_REACH, _REACH)

    def log_hazard(free: dict[str, np.ndarray]) -> np.ndarray:
        rates = form.rates(free | {"mortality": expit(free["mortality"])}, constants)
        with np.errstate(all="ignore"):
            return np.log(np.maximum(-np.log(rates.stay + pad(rates.up)) @ shares, 1e-300))

    nudged = {name: best[name] + _NUDGE * (drawn[name] - best[name]) for name in best}
    target = log_hazard(best) + (log_hazard(nudged) - log_hazard(best)) / _NUDGE
    low, high = np.full((2, len(target)), [[-_REACH], [_REACH]])
    for _ in range(30):
        middle = (low + high) / 2
        above = log_hazard(drawn | {"mortality": middle}) > target
        low, high = np.where(above, low, middle), np.where(above, middle, high)

    drawn["mortality"] = expit(high)
    rates = form.rates(drawn, constants)
    values = {name: value for name, (value, _) in form.published(rates, constants).items()}
    values |= {"mortality": drawn["mortality"], "stay": rates.stay, "up": rates.up}
    draws = draws.assign({name: draws[name].copy(data=value) for name, value in values.items()})
    return draws.assign(spec.derive(draws))
