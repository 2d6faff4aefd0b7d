"""What a first look at the mode changes, among the terms that were chosen for a scheme."""

from collections.abc import Collection

import numpy as np

from popzoo.inference.protocol import Peak
from popzoo.models.spatial.fast.laplace import Approximation
from popzoo.models.spatial.fast.marginal import SparseLaplace
from popzoo.models.spatial.record import resolution, scheme, sites
from popzoo.models.spatial.record.record import Record
from popzoo.models.spatial.terms.tails import overdispersion_by_moments

# Each standard error of a tilt that is left out moves the trend by about one of its own. Under a
# right model, 1 fit in 80 passes this, at the cost of two needless parameters.
_TILTED = 2.5
_SCATTERED = 2.5  # slopes that are left out make the trend's interval too narrow
_DOMINATED = 4.0  # a few flocks give this test a long tail


def changes(
    record: Record, peak: Peak, chosen: Collection[str], free_tail: bool
) -> dict[str, object]:
    """Return the keywords to refit with. Only the `chosen` ones, and theta2, may change."""
    survey = record.survey
    wanted: dict[str, object] = {}
    if "grid" in chosen:
        scalars = survey.held | {name: peak.variables[name].item() for name in survey.scalars}
        if resolution.is_too_coarse(survey, scalars) and (finer := resolution.finer(survey)):
            wanted["grid"] = finer
    # The Poisson weighs each site by its count, as the index does, so a tilt does it no harm.
    may_tilt = "nugget" in chosen and survey.site_terms == 1 and record.options.family != "poisson"
    if may_tilt and (found := _at(peak)) and _wants_slopes(found):
        wanted["nugget"] = "correlated"
    if free_tail and scheme.rests_on_its_tail(survey) and (found := _at(peak)):
        counts, fitted = survey.observations.response, float(found.params["theta2"])
        if wider := overdispersion_by_moments(counts, np.exp(found.mode.eta), fitted):
            wanted["fixed"] = {**(record.options.fixed or {}), "theta2": wider}
    return wanted


def _at(peak: Peak) -> Approximation | None:
    """Return the approximation at the optimum, from the factor that the climb left."""
    mode, marginal = peak.variables, peak.marginal
    if not isinstance(marginal, SparseLaplace):
        return None
    return marginal._branch().approximation({n: mode[n].values[0] for n in marginal.inputs})


def _wants_slopes(found: Approximation) -> bool:
    return (
        abs(_tilt(found)) > _TILTED
        or _scatter(found) > _SCATTERED
        or abs(_of_largest(found)) > _DOMINATED
    )


def _of_largest(found: Approximation) -> float:
    """Return the evidence that the few sites that hold most of the animals have another trend."""
    survey, site = found.survey, np.asarray(found.survey.site)
    mean = survey.observations.likelihood.expected(found.mode.eta - survey.log_effort, found.params)
    size = mean - sites.departures(site, mean)
    return found.evidence_for(size / size.mean() * sites.departures(site, survey.time))


def _scatter(found: Approximation) -> float:
    """Return the evidence that sites have trends of their own, in standard errors."""
    site, weights = np.asarray(found.survey.site), found.curvature.weights
    centre = np.bincount(site, weights * found.survey.time) / (np.bincount(site, weights) + 1e-12)
    time = found.survey.time - centre[site]
    # With one trend for all, a site's score for a slope has its information for a variance.
    excess = np.bincount(site, time * found.mode.jet[1]) ** 2 - np.bincount(site, weights * time**2)
    return float(excess.sum() / np.sqrt(excess @ excess + 1e-12))


def _tilt(found: Approximation) -> float:
    """Return the evidence that a site's trend goes with its level, in standard errors."""
    survey, site = found.survey, np.asarray(found.survey.site)
    level = found.latent.split(found.mode.v)[1][site, 0]
    # Around its own mean year, a site's trend says nothing of its level.
    return found.evidence_for(level * sites.departures(site, survey.time))
