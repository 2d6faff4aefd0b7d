"""Revisit plans: which years each panel of plots is surveyed in, and how many plots it has."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from popzoo.inference.errors import ModelError

type Schedule = tuple[int, ...]  # years, counted from 0
type Panels = dict[Schedule, int]

_PART = re.compile(r"(\()?(\d+(?:-\d+)*-(?:\d+|n))(?(1)\))(?:\^(\d+))?")


def mixed(observations: int, years: int, temporary: float, visits: int, staggered: bool) -> Panels:
    """Share a budget between permanent plots and temporary ones, a share `temporary` of all."""
    plots = observations / ((1 - temporary) * visits + temporary)
    permanent = min(round(plots * (1 - temporary)), observations // visits)
    if staggered:
        # Over all of these shifts, every year is visited equally often.
        schedules = [
            tuple((k * years + shift) // visits for k in range(visits)) for shift in range(years)
        ]
    else:
        schedules = [tuple(int(year + 0.5) for year in np.linspace(0, years - 1, visits))]
    once = observations - permanent * visits if temporary else 0
    return _spread(schedules, permanent) | _spread([(year,) for year in range(years)], once)


def from_notation(
    notation: str, observations: int, years: int, shares: Sequence[float] | None
) -> Panels:
    """Share a budget between the panels of a plan in McDonald's (2003) notation."""
    text = re.sub(r"\s", "", str(notation)).removeprefix("[").removesuffix("]")
    parts = [_schedules(part, years) for part in text.split(",")]
    costs = np.array([sum(map(len, schedules)) for schedules in parts], float)
    weights = costs if shares is None else _checked_shares(shares, len(parts))
    panels: Counter[Schedule] = Counter()
    for schedules, budget in zip(parts, observations * weights / weights.sum(), strict=True):
        each, left = divmod(int(budget + 1e-9), sum(map(len, schedules)))
        if not each:
            needed = int(np.ceil(np.max(costs * weights.sum() / weights)))
            raise ModelError(
                f"{observations:,} observations leave some panels of {notation} without a plot. "
                f"It takes at least {needed:,}."
            )
        for schedule in schedules:
            extra = len(schedule) <= left
            panels[schedule] += each + extra
            left -= extra * len(schedule)
    return dict(panels)


def _spread(schedules: list[Schedule], plots: int) -> Panels:
    which = ((np.arange(plots) + 0.5) * len(schedules) / max(plots, 1)).astype(int)
    return dict(Counter(schedules[i] for i in which))


def _schedules(part: str, years: int) -> list[Schedule]:
    """Return the panels of one term, each a year later than the last."""
    match = _PART.fullmatch(part)
    runs = match[2].split("-") if match else []
    if not match or len(runs) % 2 or not int(runs[0]) or int(match[3] or 1) == 0:
        raise ModelError(
            f"{part!r} is not in panel notation. Write years surveyed, then years of rest: 1-0 is "
            "every year, 1-4 every fifth, 2-n twice and never again, and [1-0, 1-n] mixes two."
        )
    rotating = runs[-1] == "n"
    lengths = [int(run) for run in runs if run != "n"]
    if sum(lengths) > years:
        raise ModelError(f"{part} takes {sum(lengths)} years, and the survey has only {years}.")
    pattern = np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)
    if rotating:
        # The first panels began before the survey, so that effort is even from its first year.
        visits = [start + np.flatnonzero(pattern) for start in range(1 - len(pattern), years)]
    else:
        period = len(pattern) if not pattern.all() else 1
        visits = [np.flatnonzero(np.resize(np.roll(pattern, k), years)) for k in range(period)]
    schedules = [tuple(int(year) for year in some if 0 <= year < years) for some in visits]
    if int(match[3] or 0) > len(schedules):
        raise ModelError(f"{match[2]} has at most {len(schedules)} panels, not {match[3]}.")
    return [schedule for schedule in schedules if schedule][: int(match[3] or len(schedules))]


def _checked_shares(shares: Sequence[float], parts: int) -> np.ndarray:
    try:
        weights = np.asarray(shares, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (parts,) or not np.all(np.isfinite(weights) & (weights > 0)):
        raise ModelError(f"shares must be {parts} positive numbers, one a term; got {shares!r}.")
    return weights
