"""A site's whole history in one cell, such as 01.1."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from popzoo.data.columns import refuse
from popzoo.data.names import column_key

NAMES = ("ch", "eh", "history", "encounter history", "detection history")
_MISSED = ".-*?xX"


def read_histories(table: pd.DataFrame, column: Hashable, counts: bool) -> np.ndarray | None:
    """Return a column of histories as rows by visits, or None if it has one result a row."""
    cells = table[column].infer_objects()
    if cells.dtype.kind not in "iufO":
        return None
    named = column_key(column).replace("_", " ") in NAMES
    if cells.dtype.kind != "O":
        if not _lost_their_type(cells.dropna(), counts, named):
            return None
        text = cells.map(lambda v: "" if pd.isna(v) else f"{v:.15g}" if v % 1 else str(int(v)))
        width = text.str.len()
        advice = (
            "If this is a history, it has lost its leading zeros. Read the column as text, with "
            f"pz.read(path, text=[{column!r}])."
        )
        refuse(table, column, ((width > 0) & (width < width.max())).to_numpy(), advice)
    else:
        text = cells.astype(object).where(cells.notna(), "").astype(str).str.strip()
        distinct = pd.Series(text.unique())
        # As a count, 12 is twelve; 012, 1.12.3 and "1 12 3" are not numbers.
        sign = (
            r"0\d[\d.].*|.*\d +[\d.].*|.*\d[-*?xX].*|.*\..*\..*" if counts else r"[01.\-*?xX ]{2,}"
        )
        telling = distinct.str.fullmatch(sign) & ~distinct.str.fullmatch(r"\d\.0+|\D*")
        if not (named or telling.mean() > (0 if counts else 0.3)):
            return None
    rows, histories = pd.factorize(text)
    spaced = counts and any(" " in history for history in histories)
    parts = [h.split() if spaced else list(h.replace(" ", "")) for h in histories]
    good = np.array([all(_is_result(part, counts) for part in each) for each in parts])
    kind = "a count" if counts else "1 or 0"
    refuse(table, column, ~good[rows], f"A history has {kind} for each visit, or . if none.")
    lengths = np.array([len(each) for each in parts])[rows]
    width = int(np.bincount(lengths[lengths > 0], minlength=1).argmax())
    advice = f"The other histories have {width} visits. Write . for a visit that was not made."
    refuse(table, column, (lengths > 0) & (lengths != width), advice)
    values = [[np.nan if p in _MISSED else float(p) for p in each or "." * width] for each in parts]
    return np.array(values, float).reshape(len(parts), width)[rows] if width else None


def write_histories(values: np.ndarray) -> list[str]:
    """Spell rows of results as histories, with spaces if any count needs two digits."""
    gap = " " * bool((values > 9).any())
    return [gap.join("." if np.isnan(v) else f"{v:.0f}" for v in row) for row in values]


def _lost_their_type(values: pd.Series, counts: bool, named: bool) -> bool:
    """Tell whether numbers such as 101 and 1100 were histories."""
    if not len(values) or not ((values >= 0) & (values < np.inf)).all():
        return False
    if named or counts:
        return named
    digits = pd.Series([f"{value:.0f}" for value in values.unique()])
    return bool(
        (values % 1 == 0).all()
        and (values >= 10).mean() > 0.3
        and digits.str.fullmatch("[01]+").all()
    )


def _is_result(part: str, counts: bool) -> bool:
    return part in _MISSED or (part.isdecimal() if counts else part in "01")
