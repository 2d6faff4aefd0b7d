"""Read a user's file into a table."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from popzoo.data import delimited
from popzoo.data.cells import caution
from popzoo.data.errors import DataError
from popzoo.data.options import Options, several
from popzoo.data.origin import origin_of
from popzoo.data.table import to_table
from popzoo.data.text import read_bytes, to_utf8

_FOR_CELLS = ("decimal", "thousands", "dayfirst", "header", "skip", "missing", "text", "columns")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 or netCDF file (pz.load opens a saved fit)",
    b"SQLite format": "a database",
    b"<?xml": "an XML document",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
}


def read(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: int | Iterable[int] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    text: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    r"""Read a table from a CSV, TSV, xlsx, Parquet, PRESENCE (.pao) or MARK (.inp) file.

    Every option is worked out from the file by default. Where the file allows two readings, as
    with 1,234 or 03/04/2020, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
        The file, of at most 1 GB.
    encoding : str, optional
        Needed for text that is not UTF-8, UTF-16 or Windows-1252, such as ``"cp1250"``.
    separator : str, optional
        The character between cells, such as ``";"`` or ``"\t"``.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'", ""}, optional
        The thousands separator; ``""`` for none.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April (True) or 4 March (False).
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1. Needed if several hold data.
    header : int, optional
        The line of the column names, from 1, as an editor or a spreadsheet numbers it.
    skip : int or list of int, optional
        Lines to leave out, numbered likewise, such as a row of units.
    missing : str, number or list, optional
        Codes that mean "missing" in every column, such as -999. An empty cell always does, and
        so do NA, "-" and "." among numbers.
    text : str or list of str, optional
        Columns to keep as they are written.
    columns : str or list of str, optional
        The only columns to return. An ambiguity in any other then does not matter.

    Returns
    -------
    pandas.DataFrame
        Columns of numbers, dates or text. Errors about its rows name the file and the line, also
        after it has been filtered or sorted.

    Raises
    ------
    DataError
        If the file cannot be read, or can be read in more than one way.
    """
    options = Options(
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        thousands=thousands,
        dayfirst=dayfirst,
        sheet=sheet,
        header=header,
        skip=several(skip),
        missing=tuple(str(code).strip() for code in several(missing)),
        text=several(text),
        columns=several(columns),
    )
    table = _read(path, options)
    if origin := origin_of(table):
        if origin.doubts:
            raise DataError(next(iter(origin.doubts.values())))
        while origin.notes:
            caution(origin.notes.pop(next(iter(origin.notes))))
    return table


def as_table(data: pd.DataFrame | str | PathLike[str]) -> pd.DataFrame:
    """Return a copy of a DataFrame, or the table in a file.

    Unlike `read`, this lets a file have ambiguous columns. They stay text, and raise their error
    when a model looks them up, so that one which it never uses does not stop a fit.

    Parameters
    ----------
    data : pandas.DataFrame, str or path
        Named levels of a DataFrame's index, such as ``year``, become columns.
    """
    if isinstance(data, str | PathLike):
        return _read(data, Options())
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a pandas DataFrame or the path of a file, not {type(data).__name__}."
            " Convert them with pandas.DataFrame(...)."
        )
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(named) if named else data.copy()


def _read(path: str | PathLike[str], options: Options) -> pd.DataFrame:
    if not isinstance(path, str | PathLike):
        raise DataError(f"pz.read takes the path of a file, not {type(path).__name__}.")
    name, suffix = Path(path).name, Path(path).suffix.lower()
    if suffix in (".pao", ".inp"):
        from popzoo.data.histories import read_inp, read_pao

        options.refuse_all_but(name, "encoding")
        reader = read_pao if suffix == ".pao" else read_inp
        return reader(path, encoding=options.encoding)

    # The content tells the format, since exports often carry the wrong extension.
    content = read_bytes(path)
    if content.startswith(b"PAR1") and (suffix == ".parquet" or b"\0" in content):
        from popzoo.data.parquet import read_parquet

        options.refuse_all_but(name, "columns")
        return read_parquet(content, name, options)
    if content.startswith(b"PK\x03\x04"):
        from popzoo.data import workbook

        options.refuse_all_but(name, "sheet", *_FOR_CELLS)
        return to_table(workbook.split(content, name, options), options)
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise DataError(f"{name} is {kind}. Save the table as CSV, xlsx or Parquet.")
    options.refuse_all_but(name, "encoding", "separator", *_FOR_CELLS)
    content = to_utf8(content, name, options.encoding)
    return to_table(delimited.split(content, name, options), options)
