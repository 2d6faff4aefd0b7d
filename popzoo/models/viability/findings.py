"""The viability model's own checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from popzoo.inference.findings import Finding
from popzoo.models.viability.dynamics import log_growth
from popzoo.models.viability.priors import sizes

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit
    from popzoo.models.viability.spec import PVA

# The two noises trade off in most series with little harm to the forecast, and the index factor
# is outside knowledge by design.
_NOT_EXPECTED_TO_BE_SHARP = ("sigma_process", "cv_observation", "index_factor", "initial_abundance")
_ABSURD = 1e6


def on_fit(spec: PVA, fit: Fit) -> list[Finding]:
    """Check the harvest against the population, and that the data inform the growth model."""
    from popzoo.inference.diagnostics import check_informed

    findings = _harvest_too_large(spec, fit)
    if fit._has_posterior:
        priors = {
            name: p for name, p in spec.priors.items() if name not in _NOT_EXPECTED_TO_BE_SHARP
        }
        findings += check_informed(fit.draws, priors)
    return findings


def on_priors(spec: PVA, draws: xr.Dataset) -> list[Finding]:
    """Say when most of the priors' populations are absurd."""
    size = sizes(spec._series, spec._typical_factor)
    abundance = draws["abundance"].values
    findings = []
    tiny = np.mean(abundance[:, 0] < size.min() / _ABSURD)
    if tiny > 0.5:
        findings.append(
            Finding(
                "absurd_prior",
                f"The priors are absurd: {tiny:.1%} of the first-year populations are under a "
                f"millionth of the smallest count, and {np.mean(abundance[:, 0] == 0):.1%} "
                "underflow to zero.",
                "Give initial_abundance a lognormal prior, as the default does.",
            )
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        change = draws["log_abundance"].values - draws["log_abundance"].values[:, :1]
    wild = np.mean(
        (
            np.abs(np.where(np.isfinite(change), change, 0))
            > np.log(_ABSURD * size.max() / size.min())
        ).any(axis=1)
    )
    if wild > 2 / 3:
        findings.append(
            Finding(
                "absurd_prior",
                f"The priors are absurd: {wild:.0%} of the populations grow or shrink a million "
                "times more than the counts did.",
                "Narrow the priors on the growth rate and on sigma_process.",
            )
        )
    return findings


def _harvest_too_large(spec: PVA, fit: Fit) -> list[Finding]:
    series, form = spec._series, spec._form
    if form.harvest is None:
        return []
    p = {name: fit.point[name].values for name in spec.priors}
    available = fit.point["abundance"].values[0, :-1].copy()
    counted = np.nan_to_num(series.count[:-1], nan=np.inf) * p.get(
        "index_factor", spec._typical_factor
    )
    if form.harvest == "after":
        for t, n in enumerate(available):
            growth = np.exp(log_growth(np, form, p, np.log(n), spec._conditions(p, t))).item()
            available[t], counted[t] = n * growth, counted[t] * growth
    taken = series.harvest[:-1]
    emptied = (taken > 0.95 * available) | ((taken > counted) & (taken > 0.6 * available))
    if not emptied.any():
        return []
    return [
        Finding(
            "harvest",
            f"The harvest takes about the whole counted population in {emptied.sum()} of "
            f"{emptied.size} years (first in {series.year[:-1][emptied][0]}), so it, and not the "
            "counts, sets the estimates.",
            "If the counts are an index, such as family groups, give index_factor=; otherwise "
            "check the harvest's unit and year.",
            failure=bool(emptied.sum() > 1),
        )
    ]
