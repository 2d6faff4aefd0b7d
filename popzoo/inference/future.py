"""Leave-future-out comparison: refit on the past, and score what came next."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from popzoo.inference import progress
from popzoo.inference.comparison import check_same_data, rank_by_score
from popzoo.inference.errors import ModelError, check_whole, warn
from popzoo.inference.fit import Fit
from popzoo.inference.methods import fit_quietly
from popzoo.inference.seeds import generator

_LEAST_PAST = 5


def leave_future_out(
    fits: Mapping[str, Fit], years: int = 10, horizon: int = 1, *, seed: int | None = None
) -> pd.DataFrame:
    """Rank models by how well they would have forecast the last years of the data.

    Each model is refitted, by its fit's own method, on the data before each of those years.

    Parameters
    ----------
    fits : mapping of str to Fit
        Fits to the same data.
    years : int, default 10
        How many of the last observed years to predict.
    horizon : int, default 1
        How many years ahead each is predicted.
    seed : int, optional
        By default each fit's own.

    Returns
    -------
    pandas.DataFrame
        Best first: the summed log predictive density ``elpd_lfo`` (higher is better) and its
        ``se``, the shortfall ``delta`` with its ``se_delta``, the stacking ``weight``, and the
        number of ``failed_refits``.
    """
    check_same_data(fits)
    rows, scores = {}, []
    for name, fit in fits.items():
        score, failed = [], 0
        for year, past, rng in refit_on_past(fit, years, horizon, seed):
            score.append(log_mean_exp(fit.spec.log_predictive(past, year, rng)))
            failed += not past.diagnose().ok
        rows[name] = {"elpd_lfo": np.sum(score), "failed_refits": failed}
        scores.append(score)
    table = rank_by_score(np.array(scores), pd.DataFrame.from_dict(rows, orient="index"))
    return table[[*table.columns.drop("failed_refits"), "failed_refits"]].rename_axis("model")


def refit_on_past(
    fit: Fit, years: int, horizon: int, seed: int | None
) -> Iterator[tuple[int, Fit, np.random.Generator]]:
    """Yield each of the last years, a fit that ends `horizon` years earlier, and a stream."""
    years, horizon = check_whole("years", years), check_whole("horizon", horizon)
    observed = np.array(fit.spec.observed_years())
    possible = [int(year) for year in observed if np.sum(observed <= year - horizon) >= _LEAST_PAST]
    if years > len(possible):
        raise ModelError(
            f"years={years} is too many: each refit needs {_LEAST_PAST} observed years, which "
            f"leaves {len(possible)} to predict {horizon} ahead."
        )
    settings: dict[str, Any] = fit._record["given"]
    failed = []
    for year in progress.track(possible[-years:], "Refitting on the past"):
        rng = generator(fit.seed if seed is None else seed, f"until {year - horizon}")
        past = fit_quietly(
            fit.spec.until(year - horizon), fit.method, int(rng.integers(2**32)), **settings
        )
        if not past.diagnose().ok:
            failed.append(f"{year - horizon} ({next(iter(past.diagnose())).check})")
        yield year, past, rng
    if failed:
        warn(
            f"The refits ending in {', '.join(failed)} failed their checks; they are scored all "
            "the same. Start from a fit with more draws or a higher target_accept."
        )


def log_mean_exp(values: np.ndarray) -> float:
    """Return the log of the mean of densities that are given as logs."""
    return float(special.logsumexp(values) - np.log(values.size))
