"""The parameters that are not estimated: those of terms that a model lacks, and the user's."""

from collections.abc import Mapping

import numpy as np

from popzoo.inference.errors import ModelError, check_choice
from popzoo.models.spatial.record.options import Options
from popzoo.models.spatial.terms.dynamics import LINEAR
from popzoo.models.spatial.terms.supports import within_support
from popzoo.models.spatial.terms.survey import Survey


def absent(options: Options) -> dict[str, float]:
    """Return the values that take the terms that were not asked for out of the full model."""
    held: dict[str, float] = {}
    if not options.gompertz:
        held |= {"rho": 1.0, "phi": 0.0} | ({"theta1": 0.0} if options.family == "negbin" else {})
    if options.year_effect == "free":
        held |= dict.fromkeys(LINEAR, 0.0)
    if options.x is None:
        held |= {"kappa": 1.0, "sigma_u": 0.0, "sigma_k": 0.0}
    return held


def fixed(given: Mapping[str, float], survey: Survey) -> dict[str, float]:
    """Check the user's fixed values against the model's scalar parameters."""
    held, scalars = {}, survey.scalars
    for name, value in given.items():
        check_choice("A fixed parameter", name, [*scalars, *["range"] * ("kappa" in scalars)])
        held[name] = float(within_support(name, value, survey.support(name)))
    if "range" in held:
        if "kappa" in held:
            raise ModelError("fixed has both range and kappa, which are one parameter. Keep one.")
        held["kappa"] = float(np.sqrt(8) / held.pop("range"))
    if held.get("theta2") == 0 and held.get("theta1", "theta1" in scalars) == 0:
        raise ModelError('That leaves no overdispersion at all. Use family="poisson" or "zip".')
    return held
