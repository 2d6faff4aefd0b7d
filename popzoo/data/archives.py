"""A file's bytes, unpacked if need be, and within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from popzoo.data import limits
from popzoo.data.errors import DataError
from popzoo.data.inputs import remember_input

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_NO_TABLE = re.compile(r"(?i)(.*/)?(__MACOSX/.*|\..*|(readme|licen[cs]e)[^/]*|.*\.(pdf|xml|md))")


class File(NamedTuple):
    """A file's name for messages, its extension once unpacked, and its content."""

    name: str
    suffix: str
    content: bytes


def on_disk(path: str | PathLike[str], inside: bool = False) -> Path:
    """Return the full path of a user's file, or if `path` may lead `inside` one, of that."""
    if not isinstance(path, str | PathLike):
        raise DataError(f"pz.read takes the path of a file, not {type(path).__name__}.")
    whole = Path(path).expanduser().absolute()
    if whole.is_dir():
        raise DataError(f"{path} is a folder. Name a file in it.")
    for file in (whole, *whole.parents) if inside else (whole,):
        if file.is_file():
            remember_input(file)
            return file
    raise DataError(f"There is no file {path}. Check its name and its folder.")


def open_file(path: str | PathLike[str]) -> File:
    """Return a file's content. ``"export.zip/trees.csv"`` is one file of an archive."""
    try:
        file = on_disk(path, inside=True)
        limits.check_bytes(file.name, file.stat().st_size)
        content = file.read_bytes()
    except (OSError, RuntimeError) as error:
        raise DataError(
            f"{path} cannot be opened ({error}). If a spreadsheet has it open, close it there."
        ) from None
    name = inner = Path(path).name
    member = "/".join(Path(path).expanduser().absolute().parts[len(file.parts) :])
    try:
        for _ in range(3):
            if module := next((m for mark, m in _STREAMS.items() if re.match(mark, content)), None):
                content = module.open(io.BytesIO(content)).read(limits.MAX_BYTES + 1)
                limits.check_bytes(f"{name}, unpacked,", len(content), whole=False)
            elif content.startswith(ZIP) and (found := _unzip(content, file.name, member)):
                (inner, content), member = found, ""
            else:
                break
    except DataError:
        raise
    except (
        *(OSError, EOFError, ValueError, RuntimeError),
        *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    ) as error:
        raise DataError(
            f"{name} is not a readable xlsx or ods workbook, or archive ({error}). Copy or save it "
            "again."
        ) from error
    if member:
        raise DataError(f"There is no file {path}. Check its name and its folder.")
    return File(name, Path(re.sub(r"(\.(gz|bz2|xz|zip))+$", "", inner.lower())).suffix, content)


def _unzip(content: bytes, name: str, wanted: str) -> tuple[str, bytes] | None:
    """Return the name and content of an archive's table, or None if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist() if not item.is_dir()}
        if _WORKBOOK_PARTS & sizes.keys():
            limits.check_bytes(f"{name}, unpacked,", sum(sizes.values()))
            return None
        tables = [item for item in sizes if not _NO_TABLE.fullmatch(item)] or list(sizes)
        found = [t for t in tables if not wanted or f"/{t}".lower().endswith(f"/{wanted}".lower())]
        if len(found := [wanted] if wanted in sizes else found) != 1:
            raise DataError(
                f"{name} {f'has no single {wanted!r}. It ' * bool(wanted)}holds "
                f"{', '.join(map(repr, tables[:20])) or 'no file'}. Name one after the archive, as "
                f"in '{name}/{next(iter(tables), 'counts.csv')}'."
            )
        limits.check_bytes(f"{name}, unpacked,", sizes[found[0]])
        with archive.open(found[0]) as stream:
            return found[0], stream.read(sizes[found[0]] + 1)
