"""Read a user's file into a table."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from popzoo.data.errors import DataError
from popzoo.data.origin import remember


def read(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a table from a file."""
    file = Path(path)
    if not file.is_file():
        raise DataError(f"There is no file {file}. Check the name and the folder.")
    if file.suffix.lower() in (".pao", ".inp"):
        from popzoo.data import histories

        return getattr(histories, f"read_{file.suffix.lower()[1:]}")(file)
    table = pd.read_csv(file)
    return remember(table, file.name, np.arange(len(table)) + 2)


def as_table(data: pd.DataFrame | str | PathLike[str]) -> pd.DataFrame:
    """Return a copy of a DataFrame, or the table in a file."""
    if isinstance(data, pd.DataFrame):
        return data.copy()
    if isinstance(data, str | PathLike):
        return read(data)
    raise DataError(f"The data must be a pandas DataFrame or a path, not {type(data).__name__}.")
