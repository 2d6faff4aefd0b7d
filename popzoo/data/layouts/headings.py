"""The season and the visit that each column of a wide table stands for."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popzoo.data import calendar
from popzoo.data.errors import DataError
from popzoo.data.names import column_key
from popzoo.data.oddities import note, oddity
from popzoo.data.summaries import is_summary

_BY_VISIT = re.compile(r"(.*?)[_. ]?(\d{1,9})")
_BY_SEASON_AND_VISIT = re.compile(r"(.+?)[_. ]?(\d{1,9})[_.](\d{1,9})|(.+)_([^_]+)_(\d{1,9})")
_REMARK = re.compile(r"(?<=\d)[_ ]*(\([^()]*\)|\[[^\[\]]*\]|[*?!\u2020]+)$")
_PIECE = re.compile(r"\d+|[^\W\d_]+")

type Slot = tuple[Hashable, Hashable]  # A season's label, or None, and a visit's.
type Columns = dict[Slot, Hashable]


@dataclass(frozen=True)
class Headings:
    """The columns of results.

    Attributes
    ----------
    results : dict
        Each slot's column.
    endings : dict
        The slot that each ending stands for, such as "2019_1", by which covariates are found.
    listed : bool
        Whether the user listed them, so that covariates may be numbered in the same order.
    """

    results: Columns
    endings: dict[tuple[str, ...], Slot]
    listed: bool = False

    @property
    def seasonal(self) -> bool:
        """Whether the names tell the seasons."""
        return next(iter(self.results))[0] is not None

    def moved(self, slots: Sequence[Slot]) -> Headings:
        """Return the same columns, in other slots."""
        to = dict(zip(self.results, slots, strict=True))
        results = {to[slot]: name for slot, name in self.results.items()}
        return replace(self, results=results, endings={e: to[s] for e, s in self.endings.items()})


def listed_columns(names: Sequence[Hashable]) -> Headings:
    """Take columns as visits 1, 2, 3, ..., each with the covariates that end as it does."""
    results: Columns = {(None, j + 1): name for j, name in enumerate(names)}
    pieces = [_pieces(_plain(name)) for name in names]
    endings = [each[1:] if each and not each[0].isdecimal() else each for each in pieces]
    # A name such as frog_count_2 has a stem of several words.
    while all(len(e) > 1 and not e[0].isdecimal() and e[0] == endings[0][0] for e in endings):
        endings = [each[1:] for each in endings]
    if not all(endings):
        endings = pieces
    own = dict(zip(endings, results, strict=True))
    return Headings(results, own if len(own) == len(names) and all(own) else {}, listed=True)


def prefixed_columns(table: pd.DataFrame, y: str, several: bool) -> Headings | None:
    """Find the results by their prefix: y1, y_2019_1, y_1_2019, y_may or y_2019-05-31."""
    names, prefix = list(table.columns), column_key(y).rstrip("_.")

    def family(seasonal: bool) -> Columns:
        found = families(names, seasonal).items()
        return next((columns for stem, columns in found if column_key(stem) == prefix), {})

    columns = family(True)
    flat = [_slot(str(name).strip(), False) for name in names]
    visits = sum(column_key(slot[0]) == prefix for slot in flat if slot)
    # A stray y3.1, as pandas renames a second y3, must not displace y1, y2 and y3.
    if not columns or len(columns) < visits:
        columns = family(False)
    if not columns:
        return _any_ending(names, prefix, several)
    found = Headings(columns, {_pieces(*slot): slot for slot in columns})
    return _year_last(_with_remarks(table, found, prefix))


def by_own_names(found: Headings) -> Headings:
    """Find seasons in the names of one run of columns, such as y_2019_1 or y991, if they all do."""
    names = list(found.results.values())
    runs = list(families(names, True).values())
    if len(runs) == 1 and len(runs[0]) == len(names):
        return _year_last(Headings(runs[0], {_pieces(*slot): slot for slot in runs[0]}))
    glued = [re.fullmatch(r"\D*(\d{2}|\d{4}|\d{6})(\d)", str(name)) for name in names]
    slots: list[Slot] = [(int(m[1]), int(m[2])) for m in glued if m]
    starts = {label for label, visit in slots if visit == 1}
    if len(set(slots)) == len(names) and len(starts) == len({label for label, _ in slots}) > 1:
        return found.moved(slots)
    stem = re.match(r"[^\W\d]*?(?=[_. ]|\d)", str(names[0]))
    dated = _any_ending(names, stem[0] if stem else "", True)
    return dated if dated and dated.seasonal and len(dated.results) == len(names) else found


def covariates(found: Headings, names: Sequence[Hashable]) -> dict[str, Columns]:
    """Group columns such as date1, date2 or date_2019_1, date_2019_2 under their stem."""
    groups: dict[str, Columns] = defaultdict(dict)
    spelling: dict[str, str] = {}
    lengths = sorted({len(ending) for ending in found.endings}, reverse=True)
    # A name with a remark takes only a place that is left.
    for name in sorted(names, key=lambda name: _plain(name) != str(name).strip()):
        text = _plain(name)
        starts, pieces = [piece.start() for piece in _PIECE.finditer(text)], _pieces(text)
        n = next((n for n in lengths if pieces[-n:] in found.endings), 0)
        if not n or not text[-1].isalnum() or len(starts) != len(pieces):
            continue
        if stem := re.sub(r"[_. ]$", "", text[: starts[-n]]):
            stem = spelling.setdefault(column_key(stem), stem)
            earlier = groups[stem].setdefault(found.endings[pieces[-n:]], name)
            if earlier != name and text == str(name).strip():
                raise DataError(f"{earlier} and {name} stand for the same visit. Rename one.")
    return {stem: {s: c[s] for s in found.results if s in c} for stem, c in groups.items()}


def numbered_like_the_list(found: Headings, names: Sequence[Hashable]) -> dict[str, Columns]:
    """Find covariates numbered 1, 2, 3, ... with exactly one column for each listed visit."""
    wanted = [(None, j + 1) for j in range(len(found.results))]
    return {
        stem: {slot: columns[key] for slot, key in zip(found.results, wanted, strict=True)}
        for stem, columns in families(names, False).items()
        if set(columns) == set(wanted)
    }


def has_unlisted_siblings(found: Headings, names: Sequence[Hashable]) -> bool:
    """Tell whether the listed columns were chosen from a longer run, as y2, y3 from y1, y2, y3."""
    stems = {column_key(stem) for stem in families(list(found.results.values()), False)}
    return any(column_key(stem) in stems for stem in families(names, False))


def seasonal_covariates(
    names: Sequence[Hashable], positions: dict[Hashable, int]
) -> dict[str, dict[int, Hashable]]:
    """Find covariates with a column for each season, such as rain_2019, rain_2020."""
    steps = {str(label): t for label, t in positions.items()}
    endings = {_pieces(label): t for label, t in positions.items()}
    runs: dict[str, dict[int, Hashable]] = defaultdict(dict)
    for name in names:
        text = str(name).strip()
        stem, _, label = text.rpartition("_")
        if label not in steps and (found := _BY_VISIT.fullmatch(text)):
            stem, label = found[1], str(int(found[2]))
        if stem and label in steps:
            runs[stem][steps[label]] = name
            continue
        for cut in re.finditer(r"[_. ]|(?<=[^\W\d_])(?=\d)", text):
            if cut.start() and (ending := _pieces(text[cut.end() :])) in endings:
                runs[text[: cut.start()]][endings[ending]] = name
                break
    return runs


def _plain(name: Hashable) -> str:
    """Return a name without a closing remark, as in "y5 (night)"."""
    return _REMARK.sub("", str(name).strip())


def _pieces(*parts: Hashable) -> tuple[str, ...]:
    """Split a name into words and numbers, whatever its separators and leading zeros."""
    found = _PIECE.findall(column_key("_".join(str(part) for part in parts if part is not None)))
    return tuple(piece.lstrip("0") or "0" if piece.isdecimal() else piece for piece in found)


def _slot(name: str, seasonal: bool) -> tuple[str, Slot] | None:
    found = (_BY_SEASON_AND_VISIT if seasonal else _BY_VISIT).fullmatch(name)
    if not found or not (parts := [part for part in found.groups() if part is not None])[0]:
        return None
    return parts[0], (_label(parts[1]) if seasonal else None, int(parts[-1]))


def _label(text: str) -> Hashable:
    return int(text) if text.isdecimal() and len(text) < 16 else text


def families(names: Sequence[Hashable], seasonal: bool) -> dict[str, Columns]:
    """Group numbered columns, such as date1 and date2, under their stem."""
    runs: dict[str, Columns] = defaultdict(dict)
    spelling: dict[str, str] = {}
    for name in names:
        if found := _slot(str(name).strip(), seasonal):
            stem = spelling.setdefault(column_key(found[0]), found[0])
            if (earlier := runs[stem].setdefault(found[1], name)) != name:
                raise DataError(f"{earlier} and {name} stand for the same visit. Rename one.")
    return runs


def _with_remarks(table: pd.DataFrame, found: Headings, prefix: str) -> Headings:
    """Take "y5 (night)" as a visit, and refuse a column such as y5b that may be one."""
    results, unsure = dict(found.results), []
    start = re.compile(rf"{re.escape(prefix)}[_. ]?\d")
    for name in table.columns.difference(list(results.values()), sort=False):
        text = str(name).strip()
        if not start.match(column_key(text)):
            continue
        values = pd.to_numeric(table[name], errors="coerce").dropna()
        if not len(values) or not ((values >= 0) & (values % 1 == 0)).all():
            continue
        tail = re.split(r"\d", text)[-1]
        slot = _slot(text.removesuffix(tail), found.seasonal)
        is_own = slot is not None and column_key(slot[0]) == prefix
        if slot and is_own and slot[1] not in results and _plain(name) != text:
            results[slot[1]] = name
            note(f"The column {name!r} is read as a visit.")
        # y1_date describes a visit, and y2019 or y2019_total sums up a season.
        elif not (
            (slot and is_own and slot[1] in results and re.fullmatch(r"[_. ]?\w{2,}", tail))
            or (found.seasonal and len(re.findall(r"\d+", text[len(prefix) :])) == 1)
        ):
            unsure.append(repr(name))
    if unsure:
        oddity(
            "columns",
            f"{', '.join(unsure[:8])} may hold results, but cannot be placed among the visits. "
            "Name each like the others, or list the columns with y=.",
            "To leave them out",
        )
    return Headings(results, {_pieces(*slot): slot for slot in results})


def _year_last(found: Headings) -> Headings:
    """Read y_1_2019 as visit 1 of 2019."""
    if not found.seasonal:
        return found
    firsts, seconds = (list(dict.fromkeys(part)) for part in zip(*found.results, strict=True))
    first, second = calendar.read_times(firsts), calendar.read_times(seconds)
    if (first and first.in_years) or second is None:
        return found
    turned = found.moved([(b, a) for a, b in found.results])
    if second.in_years:
        return turned
    years = np.sort(second.time)
    whole = len(found.results) == len(firsts) * len(seconds) and 1 in firsts
    if not (whole and len(years) > 1 and years[0] > 5 and years[-1] < 100):
        return found
    name, (a, b) = next(iter(found.results.values())), next(iter(found.results))
    if (np.diff(years) == 1).all():
        note(f"{name} is read as visit {a} of season {b}.")
        return turned
    oddity(
        "order",
        f"{name} may be visit {a} of season {b}, or visit {b} of season {a}. Write it as y_2019_1.",
        "For the second",
    )
    return found


def _any_ending(names: Sequence[Hashable], prefix: str, several: bool) -> Headings | None:
    """Read endings of any spelling: a season and a visit, a date, or the name of a visit."""
    start = re.compile(rf"{re.escape(prefix)}(?:[_. -]+|(?=\d))(.+)", re.IGNORECASE)
    tails = {name: m[1] for name in names if (m := start.fullmatch(str(name).strip()))}
    tails = {name: tail for name, tail in tails.items() if not is_summary(tail)}
    endings = [_pieces(tail) for tail in tails.values()]
    if len(tails) < 2 or len(set(endings)) < len(tails) or not all(endings):
        return None
    slots = _season_and_visit(list(tails.values()))
    times = calendar.read_times(tails.values())
    if slots is None and (times is None or times.doubt):
        return None
    if slots is None:
        slots = [(None, tail) for tail in tails.values()]
        if times and times.kind in ("date", "month") and (several or np.ptp(times.time) > 0.9):
            slots = _by_gaps(list(tails.values()), times.time)
    return Headings(dict(zip(slots, tails, strict=True)), dict(zip(endings, slots, strict=True)))


def _season_and_visit(tails: list[str]) -> list[Slot] | None:
    """Split each ending at its first or last separator, where one side counts visits from 1."""
    visit = (
        r"(?P<visit>(?:v|visit|r|rep)?[_ ]?(?:\d{1,3}|[a-z])|first|second|third|fourth|fifth|sixth)"
    )
    forms = (rf"(?P<season>.+?)_{visit}", rf"{visit}_(?P<season>.+)")
    others = (rf"(?P<season>.+?)[. -]{visit}", rf"{visit}[. -](?P<season>.+)")
    for form in (*forms, *others, r"(?P<season>.*\d)(?P<visit>[a-z]|[vr]\d+)"):
        found = [re.fullmatch(form, tail, re.IGNORECASE) for tail in tails]
        slots = [(_label(m["season"]), _label(m["visit"])) for m in found if m]
        visits = list(dict.fromkeys(visit for _, visit in slots))
        times = calendar.read_times(visits)
        if len(set(slots)) < len(tails) or times is None or len(visits) == len(slots):
            continue
        if np.array_equal(np.sort(times.time), np.arange(len(visits)) + 1):
            return list(slots)
    return None


def _by_gaps(tails: list[str], time: np.ndarray) -> list[Slot]:
    """Gather dated columns into seasons, each named by its first."""
    census, order = calendar.group_dates(time)[0], np.argsort(time)
    first = order[np.searchsorted(census[order], census)]
    rank = np.argsort(order)
    return [(tails[k], int(rank[j] - rank[k]) + 1) for j, k in enumerate(first)]
