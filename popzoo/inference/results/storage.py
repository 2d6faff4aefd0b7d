"""A fit as one netCDF file. docs/saved-fits.md describes the format."""

from __future__ import annotations

import dataclasses
import io
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.data.inputs import refuse_input
from popzoo.data.limits import check_memory
from popzoo.inference.errors import ModelError
from popzoo.inference.estimates import Header
from popzoo.inference.findings import Finding
from popzoo.inference.priors import Prior
from popzoo.inference.protocol import Specification
from popzoo.inference.results import encoding

FORMAT_VERSION = 3
TABLE = "popzoo_table"


@contextmanager
def atomically(path: str | os.PathLike[str], kind: str = "file") -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is complete.

    It has the permissions of the file that it replaces, which must not be an input.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    refuse_input(target, kind)
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        scratch.touch(0o600 if target.exists() else 0o666)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            with suppress(AttributeError, PermissionError):  # on Windows, or for another's group
                os.chown(scratch, -1, target.stat().st_gid)
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch), scratch):
            raise
        # Windows will not replace a file that another program has open.
        hint = " Close it, if another program has it open." * isinstance(error, PermissionError)
        kept = " The file that was there is unchanged." * target.exists()
        message = f"Cannot write {path}: {error.strerror}.{kept}{hint}"
        raise OSError(error.errno, message) from error
    finally:
        scratch.unlink(missing_ok=True)


def save(
    spec: Specification,
    data: pd.DataFrame,
    idata: xr.DataTree,
    made: Header,
    findings: Sequence[Finding],
    path: str | os.PathLike[str],
) -> None:
    """Write a fit, with `data` as its table."""
    table, columns = encoding.table_to_dataset(data)
    header = {
        **made,
        "specification": describe(spec),
        "columns": columns,
        "findings": [dataclasses.asdict(finding) for finding in findings],
    }
    groups = {node.path: _storable(node.to_dataset(inherit=False)) for node in idata.subtree}
    tree = xr.DataTree.from_dict(groups | {TABLE: table})
    tree.attrs |= {"popzoo_format": str(FORMAT_VERSION), "popzoo_fit": encoding.to_json(header)}
    check_memory("Saving this fit", 2 * tree.nbytes, "Fit with fewer draws.", ModelError)
    with atomically(path, "fit") as scratch:
        # HDF5 ends the process when a write fails, so it is kept away from the disk.
        tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
        scratch.write_bytes(content.getvalue())


class Described(TypedDict):
    """All of a specification but its table. `own` marks a class that is not popzoo's."""

    family: str
    own: bool
    options: dict[str, object]
    priors: dict[str, Prior]


@dataclasses.dataclass
class Saved:
    """A file's content. `groups` are the fit's arrays, by paths such as ``"/posterior"``."""

    version: int
    specification: Described
    table: pd.DataFrame
    header: Header
    findings: list[Finding]
    groups: dict[str, xr.Dataset]


def describe(spec: Specification) -> Described:
    """Return all of a specification but its table, as plain data."""
    name = type(spec).__name__
    own = family_named(name) is not type(spec)
    options = spec._resolved_options()
    if own:
        # The user brings this specification back, so what cannot be stored need not be.
        options = {key: value for key, value in options.items() if encoding.is_plain(value)}
    return {"family": name, "own": own, "options": options, "priors": spec.priors}


def family_named(name: str) -> type[Specification] | None:
    """Look a name up among the package's public specifications, and nowhere else."""
    package = import_module("popzoo")
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Specification) else None


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Make a group fit for netCDF, which has no objects and only simple attributes."""
    group = group.drop_encoding()
    mixed = {
        n: (c.dims, np.asarray(c.values, dtype=object).astype(str))
        for n, c in group.coords.items()
        if c.dtype.kind in "OT"
    }
    group = group.assign_coords(mixed)
    group.attrs = {
        k: v if isinstance(v, str) else json.dumps(v, default=str) for k, v in group.attrs.items()
    }
    return group
