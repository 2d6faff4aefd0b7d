"""The files that this process has read, which no output may replace."""

from os import PathLike
from pathlib import Path

from popzoo.data.errors import DataError

TABLES = ".csv .tsv .xlsx .xls .ods .parquet .pao .inp .gz .bz2 .xz .zip".split()

_inputs: dict[Path, str] = {}


def remember_input(path: str | PathLike[str], kind: str = "data") -> None:
    """Record a file that was read. Only an output of the same `kind` may take its place."""
    _inputs[Path(path).expanduser().resolve()] = kind


def refuse_input(path: Path, kind: str) -> None:
    """Refuse to write a `kind` of file over one that was read, under whatever name or link."""
    if not path.is_file():
        return
    others = (read for read, own in list(_inputs.items()) if own != kind and read.is_file())
    # A table may have been read by pandas, or in another process.
    is_table = kind != "table" and path.suffix.lower() in TABLES and path.stat().st_size > 0
    if is_table or any(path.samefile(read) for read in others):
        raise DataError(
            f"{path.name} holds data that were read or may be, and writing this {kind} would "
            "replace them. Choose another name."
        )
