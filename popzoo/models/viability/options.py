"""Checks on the keywords of a viability model."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popzoo.inference.errors import ModelError, check_choice, check_whole
from popzoo.inference.priors import POSITIVE, Prior, resolve_priors
from popzoo.models.viability.counts import OBSERVATIONS
from popzoo.models.viability.dynamics import GROWTH, Form


def braking_years(braking: Any) -> list[int] | None:
    """Return the braked years as a sorted list."""
    if braking is None:
        return None
    if isinstance(braking, str) or not isinstance(braking, Iterable):
        raise ModelError(
            f"braking= lists the braked years, as range(2015, 2022) does; got {braking!r}."
        )
    return sorted({check_whole("A braking year", year, -9999, 9999) for year in braking})


def check_factor(factor: Any) -> float | Prior:
    """Return a known index factor as a number, or an uncertain one as its prior."""
    if isinstance(factor, Prior):
        presets_of_one = {"default": {"index_factor": Prior("HalfFlat")}}
        return resolve_priors({"index_factor": factor}, presets_of_one, {"index_factor": POSITIVE})[
            "index_factor"
        ]
    if not isinstance(factor, numbers.Real) or not 0 < float(factor) < np.inf:
        raise ModelError(
            "index_factor must be a positive number, or a pz.Prior if it is uncertain; got "
            f"{factor!r}."
        )
    return float(factor)


def form_of(options: Mapping[str, Any]) -> Form:
    """Check that the options go together, and return the model's terms."""
    growth, interval = options["growth"], options["interval"]
    check_choice("growth", growth, GROWTH)
    check_choice("observation", options["observation"], OBSERVATIONS)
    check_choice("threshold", options["threshold"], (None, "year", "abundance"))
    check_choice("harvest_timing", options["harvest_timing"], ("before", "after"))
    check_choice("demographic_noise", options["demographic_noise"], (False, True))
    known_error = options["se"] is not None or interval is not None
    conflicts = {
        "Known errors (se= or interval=) go with observation='lognormal'.": known_error
        and options["observation"] != "lognormal",
        "Give se= or interval=, not both.": options["se"] is not None and interval is not None,
        "interval= names two columns, as in ('lower', 'upper').": interval is not None
        and not (isinstance(interval, list) and len(interval) == 2),
        (
            "braking= goes with growth='exponential'. To estimate when braking starts, use "
            "growth='threshold' alone."
        ): options["braking"] is not None and growth != "exponential",
        "threshold= goes with growth='threshold'.": options["threshold"] is not None
        and growth != "threshold",
        "harvest_timing= needs a harvest= column.": options["harvest_timing"] != "before"
        and options["harvest"] is None,
    }
    for message, applies in conflicts.items():
        if applies:
            raise ModelError(message)
    braking = (options["threshold"] or "year") if growth == "threshold" else None
    return Form(
        growth,
        options["observation"],
        known_error,
        harvest=None if options["harvest"] is None else options["harvest_timing"],
        braking="years" if options["braking"] is not None else braking,
        demographic_noise=bool(options["demographic_noise"]),
    )
