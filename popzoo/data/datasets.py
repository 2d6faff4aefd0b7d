"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

from popzoo.data.errors import DataError
from popzoo.data.reader import read

_FOLDER = Path(__file__).parent / "bundled"


def load(name: str) -> pd.DataFrame:
    """Return a bundled data set.

    Parameters
    ----------
    name : str
        Such as ``"wolves"`` or ``"ponds"``. A wrong name gets the whole list.

    Returns
    -------
    pandas.DataFrame
        ``table.attrs["source"]`` says what the columns hold and whom to cite.
    """
    names = sorted(path.stem for path in _FOLDER.glob("*.csv"))
    if name not in names:
        raise DataError(
            f"No bundled data set is called {name!r}. Choose from {', '.join(map(repr, names))}, "
            "or open a file of your own with pz.read(path)."
        )
    table = read(_FOLDER / f"{name}.csv")
    source = _FOLDER / f"{name}.txt"
    table.attrs["source"] = source.read_text(encoding="utf-8").strip() if source.exists() else ""
    return table
