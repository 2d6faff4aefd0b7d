"""The table of transitions, checked and arranged by period and class."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from popzoo.data import DataError
from popzoo.data.columns import find_column, labels, match_column, numbers, place, refuse, years
from popzoo.inference.errors import ModelError, check_choice
from popzoo.models.usher.record.times import are_numbers
from popzoo.models.usher.terms.rates import Setting
from popzoo.models.usher.terms.sizes import METRES, basal_area, check_bounds, midpoints

FATES = ("stay", "up", "die")
COLUMNS = (
    *("plot", "year", "period", "end_year", "interval", "step", "hectares", "unit", "class"),
    *("start", *FATES, "recruits", "cut", "missing", "dropped", "unmeasured", "rectified", "end"),
    *("basal_area", "basal_area_gain", "basal_area_end"),
)


@dataclass(frozen=True)
class Dates:
    """The calendar years of the censuses."""

    opened: np.ndarray  # by period
    closed: np.ndarray
    previous: np.ndarray  # the plot's period that ended where this one began, or -1
    row_closed: np.ndarray  # for each row of the table


@dataclass(frozen=True)
class Levels:
    """The plots, or the intervals, that the periods belong to."""

    names: tuple[object, ...]
    of_period: np.ndarray


@dataclass(frozen=True)
class Counts:
    """The periods that began with trees. A period is one plot between two censuses."""

    fates: np.ndarray  # (period, class, fate)
    recruits: np.ndarray
    parents: np.ndarray  # (period, class): the trees on the ground where recruits were counted
    steps: np.ndarray  # each period's length, in steps of the model
    density: np.ndarray
    names: list[str]
    row_period: np.ndarray  # for each row of the table; -1 if its period had no trees
    row_class: np.ndarray
    orphans: float  # recruits in periods that began with no tree
    setting: Setting
    start: np.ndarray  # (period, class): all living trees, whatever is known of their fates
    living: np.ndarray  # all those at the period's end
    sizes: np.ndarray  # the plots' areas, as multiples of `setting.hectares`
    dates: Dates | None
    levels: dict[str, Levels]  # by "plot" and "interval"
    unmeasured: np.ndarray  # like `fates`: the survivors among them whose growth is unknown
    rectified: np.ndarray  # (period, class): the survivors that skipped a class or shrank
    gain: np.ndarray | None  # (period, class): the basal area that the survivors put on
    latest_area: np.ndarray | None  # by class: the basal area at the plots' last censuses

    @property
    def uneven_steps(self) -> np.ndarray | None:
        """The periods' lengths in steps, or None if every one is a single step."""
        return None if np.allclose(self.steps, 1) else self.steps

    @property
    def cells(self) -> list[str]:
        """The name of each period's each class that has trees with a known fate."""
        held = np.argwhere(self.fates.any(axis=-1))
        return [f"{self.names[p]}: {self.setting.bounds[c]:g}" for p, c in held]


def at_end(fates: np.ndarray, recruits: np.ndarray) -> np.ndarray:
    """Return the trees by class that fates and recruits leave, over any leading axes."""
    return fates[..., 0] + np.concatenate([recruits[..., None], fates[..., :-1, 1]], axis=-1)


def as_counts(table: pd.DataFrame) -> pd.DataFrame:
    """Turn published rates and sample sizes into the counts that have those estimates.

    Any other table is returned as it is.
    """
    if match_column(table, "die") or not all(
        match_column(table, c) for c in ("trees", "fecundity")
    ):
        return table
    trees, stay, fecundity = (
        numbers(table, c, negative=False) for c in ("trees", "stay", "fecundity")
    )
    up = np.nan_to_num(numbers(table, "up", missing=True, negative=False))
    refuse(
        table, find_column(table, "stay"), stay + up > 1 + 1e-9, "With up, it must not exceed 1."
    )
    refuse(
        table,
        find_column(table, "fecundity"),
        fecundity != fecundity[0],
        "A table of rates takes one fecundity for all classes; for one by class use pz.UsherRates.",
    )
    used = [find_column(table, name) for name in ("trees", "stay", "up", "fecundity")]
    return table.drop(columns=used).assign(
        stay=trees * stay,
        up=trees * up,
        die=trees * np.maximum(1 - stay - up, 0),
        recruits=trees * fecundity,
        end=trees,
    )


def read_counts(
    table: pd.DataFrame,
    *,
    competition: str,
    step: float | None,
    area: float | None,
    unit: str | None,
) -> Counts:
    """Check a table of transitions. The keywords are those of `Usher`."""
    if table.empty:
        raise DataError("The table of transitions has no rows.")
    if absent := [c for c in ("class", *FATES, "recruits") if match_column(table, c) is None]:
        raise DataError(
            f"Usher takes counts by plot and class, and this table has no column {absent[0]!r} "
            f"(it has {', '.join(map(str, table.columns))}). Make one from a list of trees with "
            "pz.transitions."
        )
    lower, row_class = np.unique(numbers(table, "class", negative=False), return_inverse=True)
    if len(lower) < 2:
        raise DataError("The table has one size class, and the Usher model needs two or more.")
    bounds = check_bounds(lower)
    row_period, periods = _periods(table, step)
    cell = row_period * len(bounds) + row_class
    if (twice := pd.Series(cell).duplicated().to_numpy()).any():
        row = int(twice.argmax())
        raise DataError(
            f"{place(table, row)}: class {bounds[row_class[row]]} appears twice for plot "
            f"{periods['plot'].iloc[row_period[row]]}. Keep one row, or tell the plot's intervals "
            "apart with a year column."
        )

    def grid(name: str) -> np.ndarray:
        values = np.zeros(len(table))
        if (column := match_column(table, name)) is not None:
            values = numbers(table, column, negative=False, missing=True)
            # Recruits belong on the first class's row, and the last class has no up.
            blank = {"recruits": row_class > 0, "up": row_class == len(bounds) - 1}.get(name, False)
            refuse(
                table, column, np.isnan(values) & ~np.asarray(blank), "Write 0 if there were none."
            )
        return np.bincount(cell, np.nan_to_num(values), len(periods) * len(bounds)).reshape(
            len(periods), -1
        )

    fates = np.stack([grid(name) for name in FATES], axis=-1)
    outgrown = (row_class == len(bounds) - 1) & (fates[row_period, -1, 1] > 0)
    refuse(
        table,
        find_column(table, "up"),
        outgrown,
        "The last class is open: count those trees under stay.",
    )
    recruits = grid("recruits").sum(axis=1)
    parents = fates.sum(axis=-1) + grid("cut") + grid("dropped")
    start = parents + grid("missing")
    if not fates.any():
        raise DataError("The table holds no tree with a known fate.")

    survivors, unmeasured = fates[..., :2].sum(axis=-1), grid("unmeasured")
    if (unmeasured > survivors + 1e-6).any():
        too_many = (unmeasured > survivors + 1e-6)[row_period, row_class]
        advice = "These trees are counted within stay and up, so they cannot be more than those."
        refuse(table, find_column(table, "unmeasured"), too_many, advice)
    hidden = np.minimum(unmeasured / np.maximum(survivors, 1e-300), 1)

    def recorded(name: str) -> np.ndarray | None:
        """Read a column that only a census gives, and that a simulation leaves empty."""
        if match_column(table, name) is None:
            return None
        values = numbers(table, name, missing=True)
        sums = np.bincount(cell, values, survivors.size).reshape(survivors.shape)
        return None if np.isnan(values).any() else sums

    gain, end_area = recorded("basal_area_gain"), recorded("basal_area_end")
    end = grid("end")
    if match_column(table, "end") is None:
        end = at_end(fates, recruits)
    used = parents.any(axis=1)
    interval, hectares, steps = (
        _by_period(table, c, row_period) for c in ("interval", "hectares", "step")
    )
    step = _step(step, steps, None if interval is None else interval[used])
    if area is None and hectares is not None:
        area = float(hectares[0]) if np.allclose(hectares, hectares[0]) else 1.0
    sizes = np.ones(len(periods)) if hectares is None else hectares / area

    unit = unit or (str(labels(table, "unit")[0]) if match_column(table, "unit") else "cm")
    check_choice("unit", unit, METRES)
    stems, measured = basal_area(midpoints(bounds), unit), grid("basal_area").sum(axis=0)
    np.divide(measured, start.sum(axis=0), out=stems, where=(measured > 0) & start.any(axis=0))

    last = ~periods["plot"].duplicated(keep="last").to_numpy()
    # A plot whose trees all went missing has left the sample; it is not bare ground.
    remaining = last & (used | ~start.any(axis=1))
    last = remaining if remaining.any() else last
    length = (step or 1) if interval is None else interval
    ends = _by_period(table, "end_year", row_period)
    if ends is None and "year" in periods:
        ends = periods["year"].to_numpy() + length
    setting = Setting(
        bounds=bounds,
        unit=unit,
        step=step,
        basal_area=stems,
        competition=competition,
        hectares=area,
        observed=(start / sizes[:, None])[used],
        latest=end[last],
        plots=periods["plot"].to_numpy()[last],
        sizes=sizes[last],
        years=None if ends is None else ends[last],
    )
    return Counts(
        fates=fates[used],
        recruits=recruits[used],
        parents=parents[used],
        steps=np.ones(used.sum()) if interval is None else interval[used] / step,
        density=(start @ setting.weights / sizes)[used],
        names=[", ".join(map(_plain, row)) for row in periods[used].itertuples(index=False)],
        row_period=np.where(used, np.cumsum(used) - 1, -1)[row_period],
        row_class=row_class,
        orphans=float(recruits[~used].sum()),
        setting=setting,
        start=start[used],
        living=end[used].sum(axis=1),
        sizes=sizes[used],
        dates=_dates(periods, ends, used, row_period)
        if step and "year" in periods and ends is not None
        else None,
        levels=_levels(periods, ends, used),
        unmeasured=(fates * hidden[..., None] * [1, 1, 0])[used],
        rectified=grid("rectified")[used],
        gain=None if gain is None else gain[used],
        latest_area=None if end_area is None else end_area[last].sum(axis=0),
    )


def _levels(periods: pd.DataFrame, ends: np.ndarray | None, used: np.ndarray) -> dict[str, Levels]:
    """Group the periods. Plots share an interval if it starts and ends in the same years."""
    plot, plots = pd.factorize(periods["plot"])
    if "year" in periods and ends is not None:
        spans = np.floor(np.column_stack([periods["year"], ends]) + 1e-9)
    else:
        spans = np.asarray(periods.get("period", np.ones(len(periods))), float)[:, None]
    distinct, interval = np.unique(spans[used], axis=0, return_inverse=True)
    names = tuple("-".join(map(_plain, span)) for span in distinct.tolist())
    return {
        "plot": Levels(tuple(plots.tolist()), plot[used]),
        "interval": Levels(names, interval.ravel()),
    }


def _dates(
    periods: pd.DataFrame, ends: np.ndarray, used: np.ndarray, row_period: np.ndarray
) -> Dates:
    begins, plot = periods["year"].to_numpy(float), periods["plot"].to_numpy()[used]
    follows = (plot[1:] == plot[:-1]) & (np.abs(begins[used][1:] - ends[used][:-1]) < 1e-6)
    opened, closed = (np.floor(dates + 1e-9).astype(np.int64) for dates in (begins, ends))
    previous = np.where(np.append(False, follows), np.arange(len(plot)) - 1, -1)
    return Dates(opened[used], closed[used], previous, closed[row_period])


def _periods(table: pd.DataFrame, step: float | None) -> tuple[np.ndarray, pd.DataFrame]:
    """Return each row's period, and the periods sorted by plot and date."""
    keys = pd.DataFrame(
        {"plot": labels(table, "plot") if match_column(table, "plot") else np.ones(len(table), int)}
    )
    for name in ("year", "period"):
        if (column := match_column(table, name)) is not None:
            plain = table[column].dtype.kind == "f" or name == "period"
            keys[name] = numbers(table, name) if plain else years(table, name).astype(float)
    # Censuses 1, 2, 3 are not years, unless a step of one year makes them so.
    unsaid = match_column(table, "interval") is None and "period" not in keys and step != 1
    if "year" in keys and unsaid and are_numbers(keys["year"].to_numpy()):
        keys = keys.rename(columns={"year": "period"})
    groups = keys.groupby(list(keys))
    return groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False)


def _by_period(table: pd.DataFrame, name: str, row_period: np.ndarray) -> np.ndarray | None:
    if (column := match_column(table, name)) is None:
        return None
    values = numbers(table, column)
    refuse(table, column, values <= 0, "It must be above 0.")
    result = values[np.unique(row_period, return_index=True)[1]]
    differs = ~np.isclose(values, result[row_period])
    refuse(table, column, differs, "Other classes of this plot and year have another value.")
    return result


def _step(
    given: float | None, column: np.ndarray | None, interval: np.ndarray | None
) -> float | None:
    if given is not None:
        return given
    lengths = interval if column is None else column
    if lengths is None:
        return None
    if not np.allclose(lengths, lengths[0]):
        raise ModelError(
            f"The censuses are from {lengths.min():g} to {lengths.max():g} years apart, so the "
            f"rates need a common step. Give one in years, such as step={np.median(lengths):g}."
        )
    return round(float(lengths[0]), 9)


def _plain(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
