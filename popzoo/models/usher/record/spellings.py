"""Plots and trees whose names were typed in more than one way."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from popzoo.data.columns import labels
from popzoo.data.names import near_twins
from popzoo.data.twins import one_spelling
from popzoo.inference.errors import ModelError


def spell_plots(
    table: pd.DataFrame, column: Hashable, census: np.ndarray, tag: pd.Series
) -> pd.DataFrame:
    """Spell each plot's name one way. `census` and `tag` have an entry for each row."""
    if not (twins := _twins(table[column])):
        return table
    table = table.assign(**{str(column): labels(table, column)})
    rows = pd.DataFrame({"name": table[column].array, "census": census, "tag": tag.array})
    occasion = rows.groupby(["census", "tag"]).ngroup().to_numpy(copy=True)
    for group in twins:
        own = rows[rows["name"].isin(group)]
        together, shared = (own.groupby(by)["name"].nunique().max() > 1 for by in ("census", "tag"))
        lasting = own.groupby("name")["census"].nunique().min() >= min(2, own["census"].nunique())
        # Each has trees of its own, from census to census.
        if together and lasting and not shared:
            occasion[own.index] = -1
    return one_spelling(table, [column], occasion)


def spell_trees(
    table: pd.DataFrame, column: Hashable, census: np.ndarray, plot: Hashable | None
) -> pd.DataFrame:
    """Spell each tag one way, unless both ways were met on one visit to a plot."""
    # Where one file's tags are all numbers and another's are not, 12 is "12".
    mixed = table[column].dtype == object and pd.api.types.infer_dtype(table[column]) != "string"
    if not mixed and not _twins(table[column]):
        return table
    on = 0 if plot is None else pd.factorize(table[plot])[0]
    visit = pd.factorize(census + 1e4 * on)[0]
    return one_spelling(table.assign(**{str(column): labels(table, column)}), [column], visit)


def find_plots(names: Iterable[object], wanted: Iterable[object], lacking: str) -> list[int]:
    """Return where each `wanted` plot is among `names`: 7 is "7", and "007" if no plot is "7"."""
    keys = [str(name) for name in names]
    found = []
    exact = {key: i for i, key in enumerate(keys)}
    for plot in wanted:
        if (i := exact.get(str(plot))) is None:
            alike = [k for k, key in enumerate(keys) if near_twins([key, str(plot)])]
            if len(alike) != 1:
                listed = ", ".join(keys[:12]) + ", ..." * (len(keys) > 12)
                raise ModelError(f"{lacking} {plot}. The plots there are {listed}.")
            i = alike[0]
        found.append(i)
    return found


def _twins(cells: pd.Series) -> list[list[str]]:
    if cells.dtype.kind != "O":
        return []
    names = pd.Index(cells.unique()).dropna().astype("str")
    # Pass over the many names that cannot have a twin, at speed.
    rough = names.str.lower().str.replace(r"[^1-9a-z]", "", regex=True)
    return near_twins(names if len(names) < 1000 else names[rough.duplicated(keep=False)])
