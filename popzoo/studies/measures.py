"""A simulation study's measures and their Monte Carlo errors (Morris, White and Crowther 2019)."""

import numpy as np
import pandas as pd

MEASURES = ("bias", "rmse", "empirical_se", "se", "coverage", "type_i_error", "power")

type Estimate = tuple[float, float]  # a value, and its Monte Carlo standard error
_UNKNOWN = (np.nan, np.nan)


def performance(rows: pd.DataFrame, null: float | None) -> dict[str, float]:
    """Summarise one parameter's estimates in one cell of a study."""
    error = (rows["estimate"] - rows["truth"]).dropna().to_numpy()
    bounded = rows.dropna(subset=["lower", "upper"])
    known = bounded.dropna(subset="truth")
    covered = known["truth"].between(known["lower"], known["upper"])
    rejected = [] if null is None else (bounded["lower"] > null) | (bounded["upper"] < null)
    found = {
        "bias": mean(error),
        "rmse": root_mean(error**2),
        "empirical_se": spread(error),
        "se": root_mean(rows["sd"].dropna().to_numpy() ** 2),
        "coverage": share(np.asarray(covered)),
        "type_i_error": share(np.asarray(~covered)),
        "power": share(np.asarray(rejected)),
    }
    columns = {"intervals": float(len(bounded))}
    for name, (value, monte_carlo) in found.items():
        columns |= {name: value, f"{name}_mcse": monte_carlo}
    return columns


def mean(values: np.ndarray) -> Estimate:
    """Return the mean."""
    if len(values) < 2:
        return (float(values[0]), np.nan) if len(values) else _UNKNOWN
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def root_mean(squares: np.ndarray) -> Estimate:
    """Return the root of the mean, with its error by the delta method."""
    value, error = mean(squares)
    return float(np.sqrt(value)), float(error / (2 * np.sqrt(value))) if value else 0.0


def spread(values: np.ndarray) -> Estimate:
    """Return the standard deviation. Its error allows for heavy tails."""
    if len(values) < 2:
        return _UNKNOWN
    return root_mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1))


def share(events: np.ndarray) -> Estimate:
    """Return a proportion. Seeing none, or all, counts half an event: the error is never 0."""
    if not (n := len(events)):
        return _UNKNOWN
    shrunk = np.clip(events.sum(), 0.5, n - 0.5) / n
    return float(events.mean()), float(np.sqrt(shrunk * (1 - shrunk) / n))
