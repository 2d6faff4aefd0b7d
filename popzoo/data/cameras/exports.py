"""The files and columns of Camtrap DP, camtrapR and Wildlife Insights."""

import re
import zipfile
from collections.abc import Hashable, Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from popzoo.data.archives import open_file
from popzoo.data.columns import find_column, match_column
from popzoo.data.errors import DataError
from popzoo.data.formats import delimited
from popzoo.data.names import column_key
from popzoo.data.options import Options
from popzoo.data.origin import origin_of
from popzoo.data.reader import as_table, read
from popzoo.data.table import to_table
from popzoo.data.text import to_utf8

type Data = pd.DataFrame | str | PathLike[str]

# What each column may be called, the likeliest first. camtrapR's Time is only the time of day.
NAMES = {
    "site": ("site", "Station", "locationName", "placename", "locationID", "deploymentID"),
    "deployment": ("deploymentID",),
    "start": ("start", "deploymentStart", "Setup_date", "start_date"),
    "end": ("end", "deploymentEnd", "Retrieval_date", "end_date"),
    "time": (
        "DateTimeOriginal",
        "time",
        "eventStart",
        "timestamp",
        "start_time",
        "datetime",
        "date",
    ),
    "session": ("session",),
    "species": ("species", "scientificName", "common_name", "vernacularName"),
    "common": ("common_name", "vernacularName"),
    "genus": ("genus",),
    "type": ("observationType",),
    "blank": ("is_blank",),
    "event": ("eventID", "sequence_id"),
}
_PROBLEM = re.compile(r"problem(\d*)(from|to)")
# A project of sequences also lists their images.
_RECORDS = ("observations", "sequences", "images", "records?(?:table)?")


def column(table: pd.DataFrame, role: str, given: str | None = None) -> Hashable | None:
    """Return the column that plays a role, or None. `given` is the user's keyword for it."""
    if given not in (None, role):
        return find_column(table, given, "species_column" if role == "species" else role)
    found = (match_column(table, name) for name in NAMES[role])
    return next((name for name in found if name is not None), None)


def required(table: pd.DataFrame, role: str, given: str) -> Hashable:
    """Return the column that plays a role, or refuse the table."""
    found = column(table, role, given)
    return find_column(table, given, role) if found is None else found


def problems(cameras: pd.DataFrame) -> list[tuple[Hashable, Hashable]]:
    """Return the pairs of columns in which camtrapR's layout holds a camera's failures."""
    named = {m.groups(): name for name in cameras if (m := _PROBLEM.fullmatch(_bare(name)))}
    for (number, side), name in named.items():
        if (number, other := "to" if side == "from" else "from") not in named:
            raise DataError(
                f"deployments has {name}, but no Problem{number}_{other} to go with it."
            )
    return [(name, named[n, "to"]) for (n, side), name in named.items() if side == "from"]


def read_tables(
    detections: Data, deployments: Data | None, given: Iterable[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the records and the deployments. `given` are the user's names for columns."""
    parts = [detections]
    if deployments is None:
        parts, deployments = _files(detections)
    wanted = [*given, *(name for names in NAMES.values() for name in names)]
    tables = [_read(part, wanted, only=True) for part in parts]
    records = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
    return records, read_periods(deployments, given)


def read_periods(data: Data, given: Iterable[str]) -> pd.DataFrame:
    """Return a table of deployments or of failures."""
    names = [*given, *NAMES["start"], *NAMES["end"], *NAMES["site"][2:]]
    return _read(data, [name for name in names if name not in ("site", "session")], only=False)


def _files(export: Data) -> tuple[list[Data], Data]:
    """Find the records, which may be in several files, and the deployments in an export."""
    names: list[Path] = []
    if isinstance(export, str | PathLike):
        path = Path(export).expanduser()
        path = path.parent if path.name == "datapackage.json" else path
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                names = [path / name for name in archive.namelist()]
        else:
            names = sorted(path.rglob("*"))

    def called(stem: str) -> list[Data]:
        pattern = rf"(?i){stem}(?:_\d+)*\.(?:csv|tsv|xlsx|parquet)(?:\.gz)?"
        return [name for name in names if re.fullmatch(pattern, name.name)]

    records, deployments = next(filter(None, map(called, _RECORDS)), []), called("deployments?")
    if not records or len(deployments) != 1:
        raise DataError(
            "Give the records and then the deployments, or the folder or zip file of one export: "
            "a deployments.csv with its observations.csv, images.csv or sequences.csv."
        )
    return records, deployments[0]


def _read(data: Data, verbatim: Iterable[str], only: bool) -> pd.DataFrame:
    """Read a table with some columns as text, so that times keep their UTC offsets."""
    if not isinstance(data, str | PathLike):
        return _with_offsets(as_table(data))
    keys, file = set(map(_bare, verbatim)), open_file(data)

    def chosen(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(n for n in names if _bare(n) in keys or _PROBLEM.fullmatch(_bare(n)))

    if file.suffix != ".csv" or b"\0" in file.content[:1000]:
        table = as_table(data)
        return table if file.content.startswith(b"PAR1") else read(data, text=chosen(table))
    # Millions of records come as CSV, and most of their columns need no reading.
    cells = delimited.split(to_utf8(file.content, file.name, None), file.name, Options())
    text = chosen(cells.names)
    if only and len(text) > 1 and not cells.short:
        cells.names, cells.columns = text, [cells.columns[cells.names.index(n)] for n in text]
    return to_table(cells, Options(text=text))


def _with_offsets(table: pd.DataFrame) -> pd.DataFrame:
    """Put back the UTC offsets that `read` left out, unless the user has changed the times."""
    if (origin := origin_of(table)) is None:
        return table
    for name in origin.zoned.columns.intersection(table.columns):
        clock, text = origin.table[name], origin.zoned[name].reindex(table.index)
        if not clock.reindex(table.index).equals(table[name]):  # its rows were numbered anew
            text = table[name].map(origin.zoned[name].groupby(clock).first())
        if text.count() == table[name].count():
            table[name] = text
    return table


def _bare(name: object) -> str:
    return re.sub(r"[ _.-]", "", column_key(name))
