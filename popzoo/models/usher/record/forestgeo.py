"""ForestGEO's layout: stems within trees, millimetres, exact dates and its own status codes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from popzoo.data.columns import match_column, numbers
from popzoo.data.oddities import oddity
from popzoo.models.usher.record.trees import Layout
from popzoo.models.usher.terms.sizes import METRES

COLUMNS = ("treeID", "stemID", "dbh", "hom", "ExactDate", "DFstatus")
_STATUS = {
    "a": "alive",
    "ad": "alive",  # recorded dead, and found alive later
    "am": "alive",
    "ar": "alive",
    "d": "dead",
    "g": "broken",  # the stem is gone, and its tree lives
    "m": "missing",
    "p": "unrecruited",
    "prior": "unrecruited",
    "gone": "broken",
    "stem dead": "broken",
    "stem_gone": "broken",
    "lost_stem": "broken",
    "broken below": "broken",
}
_SMALLEST_MM = 5  # stems are measured from 10 mm
_EPOCH = "1960-01-01"


class Translated(NamedTuple):
    """A table with added columns, and the keywords that read it."""

    table: pd.DataFrame
    layout: Layout


def is_forestgeo(table: pd.DataFrame, layout: Layout) -> bool:
    """Tell whether the table has ForestGEO's columns, and the user has named no trees of theirs."""
    named = layout.tree != "tree" or match_column(table, "tree") is not None
    return not named and all(match_column(table, name) for name in ("treeID", "dbh"))


def translate(table: pd.DataFrame, layout: Layout, unit: str) -> Translated:
    """Fill in the keywords that the user left out. Millimetres become `unit`."""
    table, given = table.copy(deep=False), layout
    layout = layout._replace(
        tree="treeID",
        stem=given.stem or match_column(table, "stemID"),
        height=given.height or match_column(table, "hom"),
    )
    if given.size == "diameter" and match_column(table, "diameter") is None:
        millimetres = numbers(table, "dbh", missing=True)
        if np.mean((millimetres > 0) & (millimetres < _SMALLEST_MM)) > np.mean(millimetres > 100):
            oddity(
                "units",
                "ForestGEO's dbh is in millimetres, but its median of "
                f"{np.nanmedian(millimetres):g} is too small for that. If it is in centimetres, "
                "give size='dbh', which reads it in unit=.",
            )
        table[size := f"dbh in {unit}"] = millimetres / (METRES[unit] / METRES["mm"])
        layout = layout._replace(size=size)
    if given.year is None and match_column(table, "year") is None:
        date = match_column(table, "ExactDate")
        if (
            date is None
            and (date := match_column(table, "date"))
            and table[date].dtype.kind in "if"
        ):
            table[date] = pd.to_datetime(table[date], unit="D", origin=_EPOCH)
        layout = layout._replace(year=date)
    status = match_column(table, "status") or match_column(table, "DFstatus")
    if given.alive is None and given.codes is None and status is not None:
        words = table[status].astype("string").str.strip().str.lower()
        if (detail := match_column(table, "DFstatus")) is not None:
            lost = table[detail].astype("string").str.lower().isin(["broken below", "stem dead"])
            words = words.mask(lost & (words == "a"), "g")
        table[alive := f"{status}, as read"] = words.replace(_STATUS)
        layout = layout._replace(alive=alive)
    return Translated(table, layout)
