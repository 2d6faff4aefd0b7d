"""Tables in which a row stands for as many sites as its frequency."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from popzoo.data.columns import place
from popzoo.data.errors import DataError
from popzoo.data.layouts.forms import MAX_CELLS
from popzoo.data.names import column_key
from popzoo.data.oddities import is_real, mended, oddity

_SURE = re.compile(r"freqs?|(#|n|nb|no|num|number)([ _.]*of)?[ _.]*(sites|histories)")
# These are frequencies only beside rows that all differ, as counting them leaves them.
_LIKELY = re.compile(r"frequency|fréquence|count|n|sites|weight")


def with_frequencies(
    table: pd.DataFrame, used: Collection[Hashable], site: Hashable
) -> pd.DataFrame:
    """Give each site a row, where a column that the model does not use says how many there are."""
    for name in (name for name in table.columns if name not in used):
        key, cells = column_key(name), table[name]
        if not (_SURE.fullmatch(key) or _LIKELY.fullmatch(key)) or cells.dtype.kind not in "iuf":
            continue
        times, rest = cells.to_numpy(float, na_value=np.nan), table.drop(columns=name)
        if (times == 1).all() or (times % 1 > 0).any():
            continue
        results = rest if site is None else rest.drop(columns=site)
        counted = not results.astype(str).duplicated().any()
        if not (_SURE.fullmatch(key) or counted):
            continue
        # A covariate with a value of its own in each row also makes all the rows differ.
        is_clear = _SURE.fullmatch(key) or (rest.nunique() < len(rest)).sum() >= rest.shape[1] - 1
        unusable = ~(times >= 0)
        if site is not None or unusable.any() or not is_clear:
            row = int(np.argmax(unusable if unusable.any() else times != 1))
            oddity(
                "columns",
                f"{place(table, row)}: {name} is {times[row]:g}, and may be the number of sites "
                "with those results. If so, give each site a row and a name of its own.",
                "If each row is one site",
            )
        elif not is_real("columns"):
            if times.sum() > MAX_CELLS:
                raise DataError(f"{name} adds up to {times.sum():,.0f} sites, past the limit.")
            sites = rest.iloc[np.repeat(np.arange(len(rest)), times.astype(int))]
            message = f"Its frequencies make {len(sites):,} sites of {len(rest):,} rows."
            return mended(sites.reset_index(drop=True), message)
    return table
