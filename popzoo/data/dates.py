"""Dates and years as people write them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from popzoo.data.numerals import matches

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"(?i:(?:{'|'.join(_MONTHS)})[a-z]*)"
_TIME = (
    r"(?:[T ](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    r"(?: ?(?P<half>[AaPp])[Mm])?(?:Z| ?[+-][0-9]{2}(?::?[0-9]{2})?)?)?"
)
_YEAR, _DAY = r"(?P<year>[12][0-9]{3})", r"(?P<day>[0-9]{1,2})"
_EITHER_ORDER = rf"{_DAY}[-/.](?P<month>[0-9]{{1,2}})[-/.]{_YEAR}{_TIME}"
_FORMS = (
    rf"{_YEAR}[-/.](?P<month>[0-9]{{1,2}})[-/.]{_DAY}{_TIME}",
    rf"{_DAY}[- ](?P<month>{_NAME})\.?[- ]{_YEAR}{_TIME}",
    rf"(?P<month>{_NAME})\.? {_DAY},? {_YEAR}{_TIME}",
    _EITHER_ORDER,
)


def look_like_dates(cells: pa.Array) -> bool:
    """Tell whether every cell has the form of a date with a four-digit year."""
    return all(
        np.any([matches(part, form) for form in _FORMS], axis=0).all()
        for part in (cells.slice(0, 1), cells)
    )


def to_dates(cells: pa.Array, dayfirst: bool) -> np.ndarray:
    """Read text as dates in local time; NaT where it is none."""
    dates = np.full(len(cells), np.datetime64("NaT", "us"))
    for form in _FORMS:
        if (found := matches(cells, form)).any():
            parts = cells.filter(found).to_pandas().str.extract(f"^{form}$")
            if form is _EITHER_ORDER and not dayfirst:
                parts = parts.rename(columns={"day": "month", "month": "day"})
            dates[found] = _assemble(parts)
    return dates


def _assemble(parts: pd.DataFrame) -> np.ndarray:
    numbers = {name: str(number) for number, name in enumerate(_MONTHS, 1)}
    month = parts["month"].str[:3].str.lower().replace(numbers)
    days = pd.to_datetime(
        parts["year"] + "-" + month + "-" + parts["day"], format="%Y-%m-%d", errors="coerce"
    )
    hour, minute, second = parts[["hour", "minute", "second"]].astype(float).fillna(0).to_numpy().T
    valid = (hour <= 24) & (minute < 60) & (second < 61)
    afternoon = parts["half"].isin(["P", "p"]).to_numpy()
    hour = np.where(parts["half"].notna(), hour % 12 + 12 * afternoon, hour)
    time = np.round(1e6 * (3600 * hour + 60 * minute + second)).astype("timedelta64[us]")
    return days.where(valid).to_numpy("datetime64[us]") + time


def to_years(cells: pa.Array) -> np.ndarray:
    """Read the year of a date, of a month (2015-06) or of a season's start (2015/16), else NaN."""
    first, second = to_dates(cells, True), to_dates(cells, False)
    years = pd.DatetimeIndex(np.where(np.isnat(first), second, first)).year.to_numpy(float).copy()
    pair = r"([0-9]{4}) ?[-/\u2013] ?([0-9]{4}|[0-9]{2})"
    start, end = cells.to_pandas().astype(object).str.extract(f"^{pair}$").to_numpy(float).T
    known = (end == start + 1) | (end == (start + 1) % 100) | ((end >= 1) & (end <= 12))
    years[known] = start[known]
    return years
