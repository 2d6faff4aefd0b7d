"""A fit as one netCDF file. docs/saved-fits.md describes the format."""

from __future__ import annotations

import dataclasses
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from popzoo.data import DataError
from popzoo.inference import encoding
from popzoo.inference.errors import ModelError
from popzoo.inference.findings import Finding
from popzoo.inference.specification import Specification

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit

FORMAT_VERSION = 1
_TABLE = "popzoo_table"
_LIBRARIES = (
    "popzoo",
    "pymc",
    "pytensor",
    "nutpie",
    "arviz",
    "numpy",
    "scipy",
    "pandas",
    "xarray",
    "formulaic",
)


@cache
def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that determine a fit's numbers."""
    versions = {}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # run from a checkout, without installing
            versions[name] = import_module(name).__version__
    return versions


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is complete."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    table, columns = encoding.table_to_dataset(fit.spec.data)
    header = fit._record | {
        "specification": describe(fit.spec),
        "columns": columns,
        "findings": [dataclasses.asdict(finding) for finding in fit._findings],
    }
    groups = {node.path: _storable(node.to_dataset(inherit=False)) for node in fit.idata.subtree}
    tree = xr.DataTree.from_dict(groups | {_TABLE: table})
    tree.attrs |= {"popzoo_format": str(FORMAT_VERSION), "popzoo_fit": encoding.to_json(header)}
    with atomically(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def describe(spec: Specification) -> dict[str, Any]:
    """Return all of a specification but its table, as plain data."""
    name = type(spec).__name__
    own = _family(name) is not type(spec)
    options = spec.options
    if own:
        # The user brings this specification back, so what cannot be stored need not be.
        options = {key: value for key, value in options.items() if encoding.is_plain(value)}
    return {"family": name, "own": own, "options": options, "priors": spec.priors}


def load(path: str | os.PathLike[str], spec: Specification | None = None) -> Fit:
    """Open a fit written by ``fit.save``. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file. The data are inside it, so the original table is not needed.
    spec : Specification, optional
        For a fit of your own model: the specification that it was fitted with.

    Returns
    -------
    Fit
        It does all that the fresh one did.
    """
    groups = _read(Path(path).expanduser())
    try:
        attrs = groups["/"].attrs
        del attrs["popzoo_format"]
        header = encoding.from_json(attrs.pop("popzoo_fit"))
        table = encoding.dataset_to_table(groups.pop(f"/{_TABLE}"), header.pop("columns"))
        stored = header.pop("specification")
        findings = [Finding(**finding) for finding in header.pop("findings")]
        observed = groups["/observed_data"]
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise DataError(
            f"{path} is a damaged popzoo fit ({error!r}). Restore it from a copy."
        ) from error
    if spec is None:
        spec = _rebuild(path, stored, table)
    else:
        _check_match(path, spec, stored, observed)
    return spec._fit_class()(spec, xr.DataTree.from_dict(groups), header, findings)


def _read(path: Path) -> dict[str, xr.Dataset]:
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    try:
        # Read eagerly, or the file would stay locked.
        with xr.open_datatree(
            path, engine="h5netcdf", decode_timedelta=False, phony_dims="sort"
        ) as tree:
            groups = {
                n.path: n.to_dataset(inherit=False).load().drop_encoding() for n in tree.subtree
            }
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{path} cannot be read as a saved fit: it is truncated, damaged or not a netCDF file. "
            "Restore it from a copy, or fit and save again."
        ) from error
    version = str(groups["/"].attrs.get("popzoo_format", ""))
    if not version.isdigit():
        raise DataError(
            f"{path} is a netCDF file, but not one written by fit.save(). Open it with xarray."
        )
    if int(version) > FORMAT_VERSION:
        raise DataError(
            f"{path} is in format {version}, from a newer popzoo; this one reads formats up to "
            f"{FORMAT_VERSION}. Upgrade popzoo."
        )
    return groups


def _family(name: str) -> type[Specification] | None:
    """Look a name up among the package's public specifications, and nowhere else."""
    package = import_module("popzoo")
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Specification) else None


def _rebuild(path: Any, stored: dict[str, Any], table: Any) -> Specification:
    family = None if stored["own"] else _family(stored["family"])
    if family is None:
        raise ModelError(
            f"{path} holds a fit of {stored['family']}, which is not one of popzoo's own models. "
            "Make that specification again and call pz.load(path, spec=...)."
        )
    spec = family(table, **stored["options"])
    # The fit keeps the priors that it was made with, should the defaults have changed since.
    return spec if spec.priors == stored["priors"] else spec.replace(priors=stored["priors"])


def _check_match(
    path: Any, spec: Specification, stored: dict[str, Any], observed: xr.Dataset
) -> None:
    given = encoding.from_json(encoding.to_json(describe(spec)))
    differences = [key for key in ("family", "options", "priors") if given[key] != stored[key]]
    now = spec.observed()
    if set(now) != set(observed) or not all(
        np.array_equal(now[n].values, observed[n].values, equal_nan=True) for n in now
    ):
        differences.append("data")
    if differences:
        raise ModelError(
            f"spec= is not the specification that {path} was fitted with: they differ in "
            f"{' and '.join(differences)}. The file holds a {stored['family']} with "
            f"{stored['options']}."
        )


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Make a group fit for netCDF, which has no objects and only simple attributes."""
    group = group.drop_encoding()
    mixed = {
        n: (c.dims, c.values.astype(str)) for n, c in group.coords.items() if c.dtype.kind in "OT"
    }
    group = group.assign_coords(mixed)
    group.attrs = {
        k: v if isinstance(v, str) else json.dumps(v, default=str) for k, v in group.attrs.items()
    }
    return group
