"""A camera survey's tables, checked against each other and brought to one clock."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from popzoo.data.cameras import exports
from popzoo.data.cameras.periods import Periods
from popzoo.data.cameras.times import DAY, Times, readings, settle
from popzoo.data.columns import labels, match_column, place, refuse
from popzoo.data.matching import positions
from popzoo.data.numerals import MISSING
from popzoo.data.oddities import is_real, note, oddity
from popzoo.data.twins import one_spelling

_ONE_PLACE = 0.02  # degrees, or about 2 km


class Columns(NamedTuple):
    """The user's names for the columns."""

    site: str
    time: str
    start: str
    end: str


class Survey:
    """The deployments and the records, with times on the clock of each deployment's start.

    Attributes
    ----------
    sites : pandas.Index
    site, where : numpy.ndarray
        The position among them of each deployment, and of each record. -1 is a site that has none.
    when : numpy.ndarray
        Each record's time.
    deployed : Periods
        From each deployment's earliest possible start to its latest possible end.
    possible, certain : Periods
        When each deployment may have worked, and when it surely did. They differ by the days on
        which it was set up and collected, if their hours are not given.
    used : list
        The columns of the deployments that were read.
    """

    def __init__(
        self,
        records: pd.DataFrame,
        cameras: pd.DataFrame,
        failures: pd.DataFrame | None,
        names: Columns,
    ) -> None:
        cameras = _without_copies(cameras)
        self.records, self.cameras, self._names = records, cameras, names
        self.used = [_site_column(cameras, names.site), *self._ends(cameras)]
        self.site, self.sites = _sites(cameras, self.used[0])
        self.where = self._find_sites(records)

        timed = _timed(records, names.time)
        found, orders = readings(*timed), _orders(cameras, *self.used[1:])
        self._proven = [orders, set(found)]
        times = settle(timed[0], {timed[1]: found}, self._proven)[timed[1]]
        start, end = self._read(cameras, *self.used[1:])
        _check_offsets(*timed, times, start)
        self._offset = _local_offsets(start, times)
        rows, self._set_up = np.arange(len(cameras)), start.utc
        self._dated = bool(times.dated.all())  # among times, a date is a true midnight
        self.when = self._local(times, self.where) + self._dated  # just within its day

        bare = Periods(rows, self._on_clock(start, rows), self._on_clock(end, rows))
        begun, ended = self._only_dates(bare, start, end)
        self.deployed = bare._replace(end=bare.end + DAY * ended)
        sure = bare._replace(start=np.minimum(bare.start + DAY * begun, bare.end))
        stops = self._stops(failures)
        self.possible, self.certain = self.deployed.without(stops), sure.without(stops)
        self._check_lengths()

    def covering(self, periods: Periods, rows: np.ndarray | slice) -> np.ndarray:
        """Return the period that holds each of some records, or -1. `periods` are by site."""
        where, when = self.where[rows], self.when[rows]
        found = periods.covering(where, when)
        late = self._dated & (found < 0)
        found[late] = periods.covering(where[late], when[late] + DAY - 2)
        return found

    def check_strays(self, rows: np.ndarray) -> None:
        """Refuse a site whose records disagree with its dates, as they do under a wrong clock."""
        wide = self.deployed.by(self.site)
        wide = wide._replace(start=wide.start - DAY, end=wide.end + DAY)
        rows = rows[self.covering(wide, rows) < 0]
        if not len(rows):
            return
        stray = np.bincount(self.where[rows], minlength=len(self.sites))
        total = np.bincount(self.where + 1, minlength=len(self.sites) + 1)[1:]
        for row in rows[(3 * stray > total)[self.where[rows]]][:1]:
            site = self.where[row]
            oddity(
                "time",
                f"{place(self.records, row)}: {_day(self.when[row])} is in no deployment at site "
                f"{self.sites[site]}, like {stray[site]:,} of its {total[site]:,} records. Correct "
                "the camera's clock or the deployment's dates, or the site will seem empty.",
                "To leave such records out",
            )

    def _ends(self, table: pd.DataFrame) -> list[Hashable]:
        return [exports.required(table, r, getattr(self._names, r)) for r in ("start", "end")]

    def _find_sites(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's site, by its name or else by its deployment's."""
        key = match_column(table, self.used[0])
        key = match_column(table, self._names.site) if key is None else key
        link = exports.column(self.cameras, "deployment")
        known, sites = self.sites, np.arange(len(self.sites))
        if key is None and link is not None and (key := match_column(table, link)) is not None:
            pairs = pd.DataFrame({"id": labels(self.cameras, link), "site": self.site})
            twice = pairs["id"].duplicated() & ~pairs.duplicated()
            refuse(self.cameras, link, twice.to_numpy(), "Another site's deployment has that name.")
            known, sites = pairs.drop_duplicates().to_numpy().T
        key = exports.required(table, "site", self._names.site) if key is None else key
        found = positions(table[key], known)
        if (found < 0).any():
            row = int(np.argmax(found < 0))
            oddity(
                "rows",
                f"{place(table, row)}: {key} is {str(table[key].iloc[row])!r}. No deployment is "
                "at that site, or has that name. Add the deployment, or correct the name.",
                "To leave such rows out",
            )
            note(f"{np.count_nonzero(found < 0):,} row(s) without a deployment were left out.")
        return np.r_[sites, -1, -1].astype(int)[found]

    def _read(self, table: pd.DataFrame, start: Hashable, end: Hashable) -> tuple[Times, Times]:
        found = {name: readings(table, name) for name in (start, end)}
        chosen = settle(table, found, [_orders(table, start, end), *self._proven])
        refuse(table, end, _backwards(chosen[start], chosen[end]), f"That is before its {start}.")
        return chosen[start], chosen[end]

    def _on_clock(self, times: Times, rows: np.ndarray) -> np.ndarray:
        """Return times on some deployments' clocks. One without an offset is there already."""
        return times.clock + np.nan_to_num(self._offset[rows] - times.offset).astype(np.int64)

    def _local(self, times: Times, sites: np.ndarray) -> np.ndarray:
        """Return times on the clock of the deployment that was last set up at their site."""
        if np.isnan(times.offset).all():
            return times.clock
        order = np.lexsort((self._set_up, self.site))
        row, start = self.site[order], self._set_up[order]
        first, forever = np.r_[True, np.diff(row) > 0], 1 << 36
        until = np.where(np.roll(first, -1), forever, np.roll(start, -1))
        reigns = Periods(row, np.where(first, -forever, start), until)
        return self._on_clock(times, order[reigns.covering(sites, times.utc)])

    def _only_dates(self, bare: Periods, start: Times, end: Times) -> tuple[np.ndarray, np.ndarray]:
        """Mark the dates. Exports write them as midnights, which a last day's record gives away."""
        begun, ended = (~t.dated & (t.clock % DAY == 0) for t in (start, end))
        if ended.any():
            last = Periods(self.site, bare.end + 1, bare.end + DAY - 1).take(ended)
            rows = np.flatnonzero(last.covering(self.where, self.when) >= 0)
            if (self.covering(bare.by(self.site), rows) < 0).any():
                return start.dated | begun, end.dated | ended
        return start.dated, end.dated

    def _stops(self, failures: pd.DataFrame | None) -> Periods:
        """Return the failures, by deployment."""
        stops = [Periods(*np.zeros((3, 0), np.int64))]
        for pair in exports.problems(self.cameras):
            self.used += pair
            cells = self.cameras[list(pair)]
            empty = cells.map(lambda cell: pd.isna(cell) or str(cell).strip().lower() in MISSING)
            if len(rows := np.flatnonzero(~empty.all(axis=1))):
                stops.append(self._stop(rows, *self._read(self.cameras.iloc[rows], *pair)))
        if failures is not None and len(failures):
            start, end = self._read(failures, *self._ends(failures))
            failure, rows = np.nonzero(self._find_sites(failures)[:, None] == self.site)
            stops.append(self._stop(rows, start.take(failure), end.take(failure)))
        return Periods(*map(np.concatenate, zip(*stops, strict=True)))

    def _stop(self, rows: np.ndarray, start: Times, end: Times) -> Periods:
        """Let a failure's dates stand for whole days, less the hours up to the last image."""
        begins = self._on_clock(start, rows)
        if len(dated := np.flatnonzero(start.dated)):
            days = Periods(self.site[rows], begins, begins + DAY - 1).take(dated)
            day = days.covering(self.where, self.when)
            np.maximum.at(begins, dated[day[day >= 0]], self.when[day >= 0])
        return Periods(rows, begins, self._on_clock(end, rows) + DAY * end.dated)

    def _check_lengths(self) -> None:
        """Refuse a deployment that runs far beyond all the others, and has no record there."""
        _, start, end = self.deployed
        long = end - start > 1.5 * np.quantile(end - start, 0.5, method="lower") + 270 * DAY
        if not long.any():
            return
        low, high = start[~long].min() - 180 * DAY, end[~long].max() + 180 * DAY
        for name, beyond, seen in (
            (self.used[1], start < low, self.when < low),
            (self.used[2], end > high, self.when > high),
        ):
            for row in np.flatnonzero(beyond & ~np.isin(self.site, self.where[seen]))[:1]:
                oddity(
                    "time",
                    f"{place(self.cameras, row)}: the deployment runs from {_day(start[row])} to "
                    f"{_day(end[row] - 1)}, far beyond the others, and has no record in that time. "
                    f"Correct its {name} if the year is mistyped.",
                )


def _site_column(cameras: pd.DataFrame, given: str) -> Hashable:
    """Return the column of sites. An export may leave its locations' names empty."""
    if given == "site" and match_column(cameras, given) is None:
        for name in exports.NAMES["site"]:
            if (column := match_column(cameras, name)) is not None and not cameras[column].hasnans:
                return column
    return exports.required(cameras, "site", given)


def _without_copies(cameras: pd.DataFrame) -> pd.DataFrame:
    """Count a deployment once. Like rows without a deployment's name may be two cameras."""
    if not (copies := cameras.duplicated().to_numpy()).any():
        return cameras
    if exports.column(cameras, "deployment") is None or is_real("copies"):
        message = f"{place(cameras, copies.argmax())}: that row repeats an earlier one. Remove it."
        oddity("copies", message, "If they are two cameras")
        return cameras
    note(f"{copies.sum():,} deployment(s) that are listed twice were counted once.")
    return cameras[~copies]


def _sites(cameras: pd.DataFrame, column: Hashable) -> tuple[np.ndarray, pd.Index]:
    site, sites = pd.factorize(labels(one_spelling(cameras, [column]), column))
    for axis in filter(None, (match_column(cameras, n) for n in ("latitude", "longitude"))):
        degrees = pd.to_numeric(cameras[axis], errors="coerce")
        moved = (degrees - degrees.groupby(site).transform("first")).abs() > _ONE_PLACE
        for row in np.flatnonzero(moved & (degrees.abs() <= 180))[:1]:
            oddity(
                "place",
                f"{place(cameras, row)}: {column} is {str(sites[site[row]])!r}, like that of an "
                f"earlier deployment at another {axis}. Give each place its own name, or choose "
                "another column with site=.",
                "If they are one site",
            )
    return site, pd.Index(sites)


def _timed(records: pd.DataFrame, given: str) -> tuple[pd.DataFrame, Hashable]:
    """Return the records' column of times, with the date put in if that has its own column."""
    time, date = exports.required(records, "time", given), match_column(records, "date")
    if date is None or not records[time].head(1).astype("str").str.match(r" *\d\d?:\d\d").any():
        return records, time
    joined = records.copy(deep=False)
    day = records[date].astype("str").str.removesuffix(" 00:00:00")
    joined[both := f"{date} and {time}"] = day + " " + records[time].astype("str").str.strip()
    return joined, both


def _orders(table: pd.DataFrame, start: Hashable, end: Hashable) -> set[bool]:
    """Return the values of ``dayfirst`` under which every period ends after it starts."""
    starts, ends = readings(table, start), readings(table, end)
    return {k for k in starts.keys() & ends.keys() if not _backwards(starts[k], ends[k]).any()}


def _backwards(start: Times, end: Times) -> np.ndarray:
    shift = np.nan_to_num(end.offset - start.offset)
    return end.clock + (DAY - 1) * end.dated - shift < start.clock


def _check_offsets(records: pd.DataFrame, column: Hashable, times: Times, start: Times) -> None:
    """Refuse times whose clock cannot be told. One with a local offset is on the local clock."""
    if exports.column(records, "blank") is not None:
        return  # Wildlife Insights knows only the cameras' clocks, so a Z was added later.
    for own, other in ((times, start), (start, times)):
        if (own.offset == 0).any() and np.isnan(other.offset).any():
            oddity(
                "time",
                f"Of the records' {column} and the deployments' start, one is in UTC and the other "
                "has no time zone. Give the other its UTC offset, as in 2024-05-01T09:00+02:00.",
                "If both show the same clock",
            )


def _local_offsets(start: Times, records: Times) -> np.ndarray:
    """Return each deployment's UTC offset: the records' where only they tell the local time."""
    local = records.offset[np.abs(records.offset) > 0]
    if len(local) and (start.offset == 0).all():
        return np.full(len(start.offset), np.quantile(local, 0.5, method="lower"))
    return start.offset


def _day(time: int) -> str:
    return str(np.datetime64(int(time), "s").astype("datetime64[D]"))
