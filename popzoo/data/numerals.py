"""Numbers as people write them, with either decimal mark and any thousands separator."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = frozenset(
    ["", "-", "--", ".", "\u2013", "\u2014", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "null"]
)
YES = frozenset(["yes", "y", "true", "t", "oui", "vrai", "ja", "wahr"])
NO = frozenset(["no", "n", "false", "f", "non", "faux", "nein", "falsch"])

_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'\u2019"


@dataclass(frozen=True)
class Readings:
    """Cells read with a decimal point and with a decimal comma; NaN where that gives no number."""

    point: np.ndarray
    comma: np.ndarray

    def under(self, mark: str) -> np.ndarray:
        """Return the reading in which `mark` is the decimal mark."""
        return self.point if mark == "." else self.comma

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell is a number."""
        return [mark for mark in ".," if not np.isnan(self.under(mark)).any()]

    @property
    def ambiguous(self) -> np.ndarray:
        """Where the two readings are different numbers, as for 1,234."""
        return (self.point < self.comma) | (self.point > self.comma)


def readings(cells: pa.Array, thousands: str | None = None) -> Readings:
    """Read trimmed text under both conventions. `thousands` allows that separator alone."""
    cells = pc.replace_substring(cells, "\u2212", "-")
    return Readings(_parse(cells, ".", thousands), _parse(cells, ",", thousands))


def _parse(cells: pa.Array, mark: str, thousands: str | None) -> np.ndarray:
    other = "," if mark == "." else "."
    separators = {None: other + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}
    group = separators.get(thousands, other if thousands == other else "")
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+" if group else r"\d+"
    valid = matches(cells, rf"[+-]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?")
    plain = pc.replace_substring_regex(cells.filter(valid), f"[+{group}]", "")
    values = np.full(len(cells), np.nan)
    values[valid] = pc.cast(pc.replace_substring(plain, ",", "."), pa.float64()).to_numpy()
    return values


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Tell which cells match `pattern` from end to end."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def among(cells: pa.Array, words: frozenset[str]) -> np.ndarray:
    """Tell which cells are one of `words`, in any case."""
    found = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(words), cells.type))
    return found.to_numpy(zero_copy_only=False)


def two_readings(cell: str) -> str:
    """Explain an ambiguous number, and name the options that settle it."""
    mark = "," if "," in cell else "."
    return (
        f"That could be {cell.replace(mark, '')} or the fraction {cell.replace(mark, '.')}. Read "
        f'the file with pz.read(path, thousands="{mark}") for the first, or decimal="{mark}" for '
        "the second."
    )


def plain_numbers(cells: pa.ChunkedArray) -> np.ndarray | None:
    """Convert a column at speed if it is written as programs write numbers, or return None."""
    # A cast that fails is slow, so the top of the column chooses which to try.
    top = cells[:200].drop_null().to_pylist()
    if not top or not all(map(_PLAIN.fullmatch, top)):
        return None
    whole = not cells.null_count and "".join(top).replace("-", "").isdigit()
    for kind in ["int64", "float64"] if whole else ["float64"]:
        with suppress(pa.ArrowInvalid):
            return _cast(cells, kind)
    return None


def _cast(cells: pa.ChunkedArray, kind: str) -> np.ndarray | None:
    """Convert chunk by chunk, so that the checks find their data in the processor's cache."""
    values = np.empty(len(cells), kind)
    start = 0
    for chunk in cells.chunks:
        part = values[start : start + len(chunk)]
        part[:] = chunk.cast(kind).to_numpy(zero_copy_only=False)
        ordinary = np.count_nonzero((part > -(10**15)) & (part < 10**15))
        if ordinary + chunk.null_count < len(chunk) or _has_leading_zero(chunk):
            return None
        start += len(chunk)
    return values


def _has_leading_zero(cells: pa.Array) -> bool:
    """Look for codes such as 007 or 0x1F in the bytes, which is far quicker than a pattern."""
    if cells.null_count == len(cells):
        return False
    _, offsets, content = cells.buffers()
    edges = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    characters = np.frombuffer(content, np.uint8)
    long = np.diff(edges) > 1
    if not long.any():
        return False
    zero = characters.take(edges[:-1], mode="clip") == ord("0")
    return bool((characters[edges[:-1][zero & long] + 1] != ord(".")).any())
