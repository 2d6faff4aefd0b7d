"""Tables and options as plain arrays and JSON, so that storing them needs no pickle."""

import datetime
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference.errors import ModelError
from popzoo.inference.priors import Prior


def to_json(value: Any) -> str:
    """Write options as JSON, with priors, dates and non-text keys tagged."""
    return json.dumps(_encode(value))


def from_json(text: str) -> Any:
    """Undo `to_json`. Tuples and arrays come back as lists."""
    return json.loads(text, object_hook=_decode)


def is_plain(value: Any) -> bool:
    """Tell whether `to_json` can write a value."""
    try:
        _encode(value)
    except ModelError:
        return False
    return True


def table_to_dataset(table: pd.DataFrame) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Return a table's index and columns as numeric arrays, and how to read them back."""
    arrays, columns = {}, []
    series = [
        table.index.to_flat_index().to_series(),
        *(table.iloc[:, i] for i in range(table.shape[1])),
    ]
    for i, column in enumerate(series):
        entry: dict[str, Any] = {
            "name": table.columns[i - 1] if i else table.index.name,
            "dtype": str(column.dtype),
        }
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            values = column.to_numpy()
        elif isinstance(column.dtype, pd.CategoricalDtype):
            values = column.cat.codes.to_numpy()
            entry |= {"levels": list(column.cat.categories), "ordered": bool(column.cat.ordered)}
        else:
            values, levels = pd.factorize(column)
            entry["levels"] = [v if is_plain(v) else str(v) for v in levels]
        arrays[f"column_{i}"] = ("row", values)
        columns.append(entry)
    attrs = {key: value for key, value in table.attrs.items() if is_plain(value)}
    return xr.Dataset(arrays, attrs={"attrs": to_json(attrs)}), columns


def dataset_to_table(dataset: xr.Dataset, columns: list[dict[str, Any]]) -> pd.DataFrame:
    """Undo `table_to_dataset`."""
    series = []
    for i, entry in enumerate(columns):
        values: Any = dataset[f"column_{i}"].values
        if entry["dtype"] == "category":
            values = pd.Categorical.from_codes(values, entry["levels"], entry["ordered"])
        elif "levels" in entry:
            levels = pd.Series(
                [*(tuple(v) if isinstance(v, list) else v for v in entry["levels"]), None],
                dtype=object,
            )
            values = levels.to_numpy()[values]  # a missing value has the code -1
        series.append(pd.Series(values, dtype=entry["dtype"], name=entry["name"]))
    index, *rest = series
    table = pd.concat(rest, axis=1) if rest else pd.DataFrame(index=index.index)
    table.columns = pd.Index([entry["name"] for entry in columns[1:]])
    table.index = pd.Index(index)
    table.attrs = from_json(dataset.attrs["attrs"])
    return table


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Prior):
        return {"$prior": value.distribution, "arguments": value.arguments}
    if isinstance(value, datetime.date):
        return {"$date": value.isoformat()}
    if isinstance(value, list | tuple | range):
        return [_encode(item) for item in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item) for key, item in value.items()}
        return {"$pairs": [[_encode(key), _encode(item)] for key, item in value.items()]}
    raise ModelError(
        f"A {type(value).__name__} cannot be stored in a fit. Give that option as numbers or text."
    )


def _decode(entry: dict[str, Any]) -> Any:
    if "$prior" in entry:
        return Prior(entry["$prior"], **entry["arguments"])
    if "$date" in entry:
        return pd.Timestamp(entry["$date"])
    if "$pairs" in entry:
        return {tuple(key) if isinstance(key, list) else key: item for key, item in entry["$pairs"]}
    return entry
