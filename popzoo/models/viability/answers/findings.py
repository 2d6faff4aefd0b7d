"""The viability model's own checks."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from popzoo.inference.estimates import Estimates
from popzoo.inference.findings import Finding
from popzoo.inference.priors import Prior
from popzoo.models.viability.answers.jumps import check_jumps
from popzoo.models.viability.answers.misfit import check_misfit
from popzoo.models.viability.priors import following_factor, values_of
from popzoo.models.viability.record.record import Record
from popzoo.models.viability.simulate import fitted_paths
from popzoo.models.viability.terms.dynamics import log_growth

# The two noises trade off in most series with little harm to the forecast, and the index factor
# is outside knowledge by design. So are the priors of flexible growth and of fading.
_NOT_EXPECTED_TO_BE_SHARP = (
    "sigma_process cv_observation index_factor initial_abundance sigma_shared sigma_sites "
    "site_fading"
).split()
_ABSURD = 1e6


def on_fit(record: Record, priors: Mapping[str, Prior], fit: Estimates) -> list[Finding]:
    """Check the harvest, the model's fit, and that the data inform the growth model."""
    from popzoo.inference.checks.diagnostics import check_informed

    findings = _harvest_too_large(record, priors, fit.point)
    findings += check_misfit(record, priors, fit.point) + _unlinked(record) + check_jumps(record)
    if fit.has_posterior:
        sharp = {name: p for name, p in priors.items() if name not in _NOT_EXPECTED_TO_BE_SHARP}
        if record.form.growth == "flexible":
            sharp = {name: p for name, p in sharp.items() if name == "growth_effect"}
        scale = fit.draws.get("index_factor", record.typical_factor) / record.typical_factor
        sizes = {name: fit.draws[name] / scale for name in following_factor(record, priors)}
        findings += check_informed(fit.draws.assign(sizes), sharp)
    return findings


def on_priors(record: Record, draws: xr.Dataset) -> list[Finding]:
    """Say when most of the priors' populations are absurd."""
    size = record.sizes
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
        )
        .reshape(len(change), -1)
        .any(axis=1)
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


def _unlinked(record: Record) -> list[Finding]:
    """Name an index whose years overlap no other's, so that its scale rests on the trend."""
    if record.form.parts != "index":
        return []
    series, reached = record.series, 0
    spans = [(series.at[series.part == j], series.names[j]) for j in np.unique(series.part)]
    for i, (at, name) in enumerate(sorted(spans, key=lambda span: span[0][0])):
        if i and at[0] > reached:
            message = (
                f"The index {name!r} starts after the earlier ones end, so a change of scale "
                "cannot be told from a change in the population at that time."
            )
            remedy = "Give index_scale a prior from a calibration, if there is one."
            return [Finding("identifiability", message, remedy)]
        reached = max(reached, at[-1])
    return []


def _harvest_too_large(
    record: Record, priors: Mapping[str, Prior], point: xr.Dataset
) -> list[Finding]:
    series, form = record.series, record.form
    if form.harvest is None:
        return []
    p = values_of(priors, point)
    available = fitted_paths(record, point)[:-1, :, 0].copy()
    count = series.count[:-1, : available.shape[1]]
    counted = np.nan_to_num(count * record.factor(p), nan=np.inf)
    if form.harvest == "after":
        for t, n in enumerate(available):
            growth = np.exp(log_growth(np, form, p, np.log(n), record.conditions(p, t)))
            available[t], counted[t] = n * growth, counted[t] * growth
    taken = series.removed[:-1].reshape(available.shape)
    emptied = (taken > 0.95 * available) | ((taken > counted) & (taken > 0.6 * available))
    emptied = emptied.any(axis=1)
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
