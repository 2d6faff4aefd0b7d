"""CSV in which text stays text when a spreadsheet opens it."""

import csv
import io
import re
from typing import Any

import pandas as pd

# A French or German spreadsheet splits at semicolons, so a cell can also start after one.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def to_csv(table: pd.DataFrame) -> str:
    """Write a table with every digit. Text that could run as a formula gets an apostrophe."""
    table = flat(table)
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_cell, table.columns))
    writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))
    return out.getvalue()


def to_bytes(text: str) -> bytes:
    """Encode CSV as UTF-8, with the mark that Excel needs if there are accents to get right."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index into columns, unless it only counts the rows."""
    counts = table.index.names == [None] and table.index.dtype.kind in "iu"
    return table if counts else table.reset_index(allow_duplicates=True)


def _cell(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_number(value):
        return str(value).replace("inf", "Inf")
    text = str(value)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
