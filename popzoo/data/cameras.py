"""From camera traps' timed records and deployments to detection histories."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable
from datetime import datetime, tzinfo
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from popzoo.data.cautions import caution, keeps_warnings
from popzoo.data.columns import find_column, labels, match_column, place, refuse
from popzoo.data.dates import to_dates
from popzoo.data.errors import DataError
from popzoo.data.reader import as_table

type Data = pd.DataFrame | str | PathLike[str]

MAX_OCCASIONS, MAX_ROWS = 2_000, 30_000_000
_DAY = 86_400_000_000  # All times are whole microseconds, so that no boundary is rounded.


class _Periods(NamedTuple):
    """When a camera worked, or did not. A site is a position among the sites."""

    site: np.ndarray
    start: np.ndarray
    end: np.ndarray


@keeps_warnings
def camera_histories(
    detections: Data,
    deployments: Data,
    *,
    days: float = 7,
    species: str | None = None,
    failures: Data | None = None,
    first: str | datetime | None = None,
    hour: float = 0,
    min_effort: float = 0,
    site: str = "site",
    time: str = "time",
    start: str = "start",
    end: str = "end",
    species_column: str = "species",
) -> pd.DataFrame:
    """Turn camera-trap records into detection histories, with each occasion's effort.

    An occasion includes its first instant and not its last. A date alone means its midnight, 00:00.

    Parameters
    ----------
    detections : pandas.DataFrame or path
        A row for each record, with its `site`, its `time` and perhaps its species.
    deployments : pandas.DataFrame or path
        A row for each period in which a camera worked: `site`, `start` and `end`. A site may have
        several, and the effort of cameras that overlap adds up. camtrapR's columns
        ``Problem1_from``, ``Problem1_to`` and so on are failures of that row's camera.
    days : float, default 7
        The length of an occasion.
    species : str, optional
        The species to keep. By default each one of the records gets its own rows.
    failures : pandas.DataFrame or path, optional
        Periods in which no camera worked at a site: `site`, `start` and `end`.
    first : str or datetime, optional
        The day on which the first occasion starts; by default that of the earliest deployment.
        ``"site"`` starts each site on its own first day.
    hour : float, default 0
        The hour of that day at which it starts. 12 keeps each night in one occasion.
    min_effort : float, default 0
        An occasion with fewer camera-days than this counts as not made.
    site, time, start, end, species_column : str
        The columns, if they are called something else.

    Returns
    -------
    pandas.DataFrame
        A row for each ``site`` and ``visit`` (the occasion), as `Occupancy` takes it: its
        ``start``, the ``effort`` in camera-days, the number of ``records``, and ``y``, which is
        empty without effort. The deployments' other columns follow, if each site has one value.
    """
    _check_number("days", days, 1 / 1440, 10_000)
    _check_number("hour", hour, 0, 24)
    _check_number("min_effort", min_effort, 0, np.inf)
    records, cameras = as_table(detections), as_table(deployments)
    if not len(cameras):
        raise DataError("deployments has no rows.")
    keywords = {"site": site, "start": start, "end": end}
    own = [find_column(cameras, name, keyword) for keyword, name in keywords.items()]
    sites, zone = pd.Index(pd.unique(labels(cameras, own[0]))), _zone(cameras[own[1]])
    refuse(cameras, own[0], cameras.duplicated().to_numpy(), "That row repeats an earlier one.")
    deployed = _periods(cameras, keywords, sites, zone)
    # A problem stops its own camera alone, so rows stand in for sites while it is cut out.
    working = deployed._replace(site=np.arange(len(cameras)))
    for begun, ended in _problems(cameras):
        own += [begun, ended]
        filled = cameras[[begun, ended]].map(lambda cell: pd.notna(cell) and cell != "")
        if len(rows := np.flatnonzero(filled.any(axis=1))):
            problem = keywords | {"start": begun, "end": ended}
            stops = _periods(cameras.iloc[rows], problem, sites, zone)
            working = _without(working, stops._replace(site=rows))
    working = working._replace(site=deployed.site[working.site])
    if failures is not None and len(broken := as_table(failures)):
        working = _without(working, _periods(broken, keywords, sites, zone))

    length = round(days * _DAY)
    origin = _origins(deployed, len(sites), first, round(hour * _DAY / 24), zone)
    count = int(-((origin[deployed.site] - deployed.end).min() // length))
    names, kinds = _species(records, species_column, species)
    _check_size(count, len(sites) * len(names))
    edges = origin[:, None] + length * np.arange(count + 1)
    effort = _effort(working, edges)
    made = (effort > 0) & (effort >= min_effort)

    records, kinds = records[kinds >= 0], kinds[kinds >= 0]
    where = _positions(records, find_column(records, site, "site"), sites)
    when = _times(records, find_column(records, time, "time"), zone)
    occasion = (when - origin[where]) // length
    inside = (occasion >= 0) & (occasion < count) & _covered(working, where, when)
    inside[inside] = effort[where[inside], occasion[inside]] > 0
    advice = " A date alone means 00:00, so an end may need its time of day."
    _left_out(records, ~inside, "outside the occasions or their cameras' working periods", advice)
    kept = inside.copy()
    kept[inside] = made[where[inside], occasion[inside]]
    _left_out(records, inside & ~kept, f"in occasions with less than min_effort={min_effort:g}")
    counts = np.zeros((len(names), *effort.shape), int)
    np.add.at(counts, (kinds[kept], where[kept], occasion[kept]), 1)

    kind, row, visit = np.indices(counts.shape).reshape(3, -1)
    columns = {"species": names[kind]} if len(names) > 1 else {}
    table = pd.DataFrame(columns | {"site": sites[row], "visit": visit + 1}).assign(
        start=edges[row, visit].astype("datetime64[us]"),
        effort=effort[row, visit],
        records=counts.ravel(),
        y=np.where(made, counts > 0, np.nan).ravel(),
    )
    covariates = _covariates(cameras.drop(columns=own), deployed.site, table)
    return table.join(covariates.iloc[row].reset_index(drop=True))


def _check_number(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low <= float(value) < high:
        most = f", and below {high:,}" if np.isfinite(high) else ""
        raise DataError(f"{name} must be a number of at least {low:.3g}{most}, not {value!r}.")


def _check_size(occasions: int, histories: int) -> None:
    if occasions < 1:
        raise DataError("Every deployment ends before the first occasion starts. Check first=.")
    if occasions > MAX_OCCASIONS or occasions * histories > MAX_ROWS:
        raise DataError(
            f"That makes {occasions:,} occasions for each of {histories:,} histories; the limits "
            f"are {MAX_OCCASIONS:,} occasions and {MAX_ROWS:,} rows. Look for a mistyped year, or "
            "use more days=, or first='site'."
        )


def _zone(cells: pd.Series) -> tzinfo | None:
    return cells.dtype.tz if isinstance(cells.dtype, pd.DatetimeTZDtype) else None


def _times(table: pd.DataFrame, column: Hashable, zone: tzinfo | None) -> np.ndarray:
    """Return a column as times on the clock of the deployments' zone."""
    cells = table[column]
    if len(cells) and (_zone(cells) is None) != (zone is None):
        raise DataError(
            f"Only one of {column} and the deployments' start has a time zone. Give one to both, "
            "with .dt.tz_localize, or to neither."
        )
    if _zone(cells) is not None:
        cells = cells.dt.tz_convert(zone).dt.tz_localize(None)
    if cells.dtype.kind == "M":
        times = cells.to_numpy("datetime64[us]")
    else:
        text = pa.array([str(cell).strip() for cell in cells], pa.string())
        times, other = to_dates(text, True), to_dates(text, False)
        if np.isnat(other).sum() < np.isnat(times).sum():
            times = other
        elif not np.isnat(other).any():
            advice = "Its day and month cannot be told apart: use pz.read(path, dayfirst=...)."
            refuse(table, column, times != other, advice)
    refuse(table, column, np.isnat(times), "It must be a date and time, such as 2021-05-03 22:15.")
    return times.astype(np.int64)


def _positions(table: pd.DataFrame, column: Hashable, sites: pd.Index) -> np.ndarray:
    # By text, as one file's sites may all be numbers and the other's not.
    found = sites.astype(str).get_indexer(pd.Index(labels(table, column)).astype(str))
    refuse(table, column, found < 0, "No deployment is at that site.")
    return found


def _periods(
    table: pd.DataFrame, keywords: dict[str, str], sites: pd.Index, zone: tzinfo | None
) -> _Periods:
    site, start, end = (find_column(table, name, keyword) for keyword, name in keywords.items())
    found = _Periods(
        _positions(table, site, sites), *(_times(table, c, zone) for c in (start, end))
    )
    refuse(table, end, found.end < found.start, f"That is before its {start}.")
    return found


def _problems(cameras: pd.DataFrame) -> list[tuple[str, str]]:
    """Return the pairs of columns in which camtrapR's layout holds a camera's failures."""
    begun = [name for name in cameras if re.fullmatch(r"Problem\d+_from", str(name))]
    pairs = [(str(name), str(name).removesuffix("from") + "to") for name in begun]
    for first, last in pairs:
        if last not in cameras:
            raise DataError(f"deployments has {first}, but no {last} to say when that ended.")
    return pairs


def _without(working: _Periods, failures: _Periods) -> _Periods:
    """Cut each failure out of its site's periods."""
    for site, start, end in zip(*failures, strict=True):
        hit = (working.site == site) & (working.start < end) & (working.end > start)
        before, after = hit & (working.start < start), hit & (working.end > end)
        working = _Periods(
            np.r_[working.site[~hit], working.site[before], working.site[after]],
            np.r_[working.start[~hit], working.start[before], np.full(after.sum(), end)],
            np.r_[working.end[~hit], np.full(before.sum(), start), working.end[after]],
        )
    return working


def _origins(
    deployed: _Periods, sites: int, first: str | datetime | None, hour: int, zone: tzinfo | None
) -> np.ndarray:
    """Return the start of each site's first occasion."""
    if first is None or first == "site":
        earliest = pd.Series(deployed.start).groupby(deployed.site).min().to_numpy()
        earliest = earliest if first else np.full(sites, earliest.min())
        return (earliest - hour) // _DAY * _DAY + hour
    given = pd.DataFrame({"first": [first]})
    try:
        moment = _times(given, "first", zone if _zone(given["first"]) else None)[0]
    except DataError:
        raise DataError(
            f"first must be 'site' or a date such as '2021-05-03', not {first!r}."
        ) from None
    if hour and moment % _DAY:
        raise DataError("first has a time of day, so leave hour= out.")
    return np.full(sites, moment + hour)


def _effort(working: _Periods, edges: np.ndarray) -> np.ndarray:
    """Return the camera-days by site and occasion."""
    effort = np.zeros((len(edges), edges.shape[1] - 1), np.int64)
    reached = edges[working.site].clip(working.start[:, None], working.end[:, None])
    np.add.at(effort, working.site, np.diff(reached))
    return effort / _DAY


def _covered(working: _Periods, site: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Mark the records within a period. Its end counts: it is often a dead camera's last image."""
    order, covered = np.lexsort((time, site)), np.zeros(len(time), bool)
    site, time = site[order], time[order]
    for here, start, end in zip(*working, strict=True):
        low, high = np.searchsorted(site, [here, here + 1])
        own = time[low:high]
        covered[order[low + own.searchsorted(start) : low + own.searchsorted(end, "right")]] = True
    return covered


def _species(records: pd.DataFrame, name: str, wanted: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the species that get rows, and each record's position among them, or -1."""
    if wanted is None and name == "species" and match_column(records, name) is None:
        return np.array([""]), np.zeros(len(records), int)
    column = find_column(records, name, "species_column")
    cells = records[column].astype("string").str.strip().replace("", None)
    codes, names = pd.factorize(cells, sort=True)
    if wanted is None:
        _left_out(records, codes < 0, f"without {column}")
        return np.array(list(names) or [""], object), codes
    if str(wanted) not in names:
        listed = ", ".join(names[:30]) + (" and more" if len(names) > 30 else "")
        raise DataError(f"No record has the {column} {wanted!r}. They have: {listed}.")
    return np.array([wanted], object), np.where(codes == names.get_loc(str(wanted)), 0, -1)


def _left_out(records: pd.DataFrame, rows: np.ndarray, reason: str, advice: str = "") -> None:
    if rows.any():
        first = place(records, int(rows.argmax()))
        caution(f"{rows.sum():,} record(s) were left out, {reason} (first: {first}).{advice}")


def _covariates(others: pd.DataFrame, site: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Return, by site, the deployments' columns that describe the site and not one camera."""
    by_site = others.reset_index(drop=True).groupby(site)
    steady = [name for name in others if by_site[name].nunique().max() <= 1]
    if taken := [name for name in steady if match_column(table, name) is not None]:
        caution(f"The deployments' {taken[0]} is left out, as the histories have their own.")
    covariates = by_site.first()[[name for name in steady if name not in taken]]
    covariates.attrs = {}
    return covariates
