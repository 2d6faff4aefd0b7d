"""Open a saved fit."""

import inspect
import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from popzoo import legacy
from popzoo.data import DataError
from popzoo.data.released import reading_as_released
from popzoo.inference.errors import ModelError, muted, warn
from popzoo.inference.findings import Finding
from popzoo.inference.protocol import Specification
from popzoo.inference.results import encoding
from popzoo.inference.results.fit import RELEASED_READING, Fit, fit_class, released_reading
from popzoo.inference.results.storage import (
    FORMAT_VERSION,
    TABLE,
    Described,
    Saved,
    describe,
    family_named,
)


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
        It does all that the fresh one did. If an earlier popzoo read its table differently, it
        keeps that reading, and says so.
    """
    if not isinstance(spec, Specification | None):
        raise ModelError(f"spec= takes the specification, made with its data, not {spec!r}.")
    groups = _read(Path(path).expanduser())
    try:
        attrs = groups["/"].attrs
        version = int(attrs.pop("popzoo_format"))
        header = encoding.from_json(attrs.pop("popzoo_fit"))
        table = encoding.dataset_to_table(groups.pop(f"/{TABLE}"), header.pop("columns"))
        stored = header.pop("specification")
        findings = [Finding(**finding) for finding in header.pop("findings")]
        observed = groups["/observed_data"]
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise DataError(
            f"{path} is a damaged popzoo fit ({error!r}). Restore it from a copy."
        ) from error
    if version < FORMAT_VERSION:
        saved = Saved(version, stored, table, header, findings, groups)
        legacy.upgrade(saved)
        table, findings = saved.table, saved.findings
    released = version == 1 or any(finding.check == RELEASED_READING for finding in findings)
    if spec is None:
        # What was said of the table is among the findings.
        with reading_as_released(released), muted():
            spec = _rebuild(path, stored, table)
        again = partial(type(spec), table, **spec.options)
        today = _quietly(again, False) if released else spec
    else:
        today = spec
        if released and spec._family_class is not Specification:
            earlier = _quietly(spec.replace, True)
            if isinstance(earlier, Specification) and _change(earlier, today):
                spec = earlier
        _check_match(path, spec, stored, observed)
    if change := _change(spec, today):
        vars(spec)["_as_released"] = True
        findings = [finding for finding in findings if finding.check != RELEASED_READING]
        findings.append(released_reading(spec, change))
        warn(str(findings[-1]))
    elif not any(finding.check == RELEASED_READING for finding in findings):
        vars(spec).pop("_as_released", None)
    return fit_class(spec)(spec, xr.DataTree.from_dict(groups), header, findings)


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


def _rebuild(path: str | os.PathLike[str], stored: Described, table: pd.DataFrame) -> Specification:
    family = None if stored["own"] else family_named(stored["family"])
    if family is None:
        raise ModelError(
            f"{path} holds a fit of {stored['family']}, which is not one of popzoo's own models. "
            "Make that specification again and call pz.load(path, spec=...)."
        )
    spec = family(table, **stored["options"])
    # The fit keeps the priors that it was made with, should the defaults have changed since.
    return spec if spec.priors == stored["priors"] else spec.replace(priors=stored["priors"])


def _quietly(make: Callable[[], Specification], released: bool) -> Specification | Exception:
    """Make a specification under one reading, only to compare it."""
    with muted(), reading_as_released(released):
        try:
            return make()
        except (DataError, ModelError, TypeError) as error:  # a subclass has its own arguments
            return error


def _change(fitted: Specification, today: Specification | Exception) -> str:
    """Say how today's reading differs, as the end of a sentence; nothing if it does not."""
    if today is fitted:
        return ""
    if isinstance(today, Exception):
        return f". {today}"
    before, now = _as_read(fitted), _as_read(today)
    changed = [
        name
        for name, values in before.items()
        if name not in now or not pd.Series(values.ravel()).equals(pd.Series(now[name].ravel()))
    ]
    return f", in its {' and '.join(changed)}." if changed else ""


def _as_read(spec: Specification) -> dict[str, np.ndarray]:
    """Return what a specification made of its table, under names that users know."""
    observed = [values.values.astype(float).ravel() for values in spec.observed().values()]
    found = {"observations": np.concatenate(observed)}
    with suppress(ModelError):
        found["years"] = np.array(spec.observed_years(), float)
    # A family adds what else the likelihood reads, such as its covariates.
    return found | getattr(spec, "_as_read", dict)()


def _without_new_defaults(spec: Specification, options: object, stored: Described) -> object:
    """Leave out the keywords that the file predates, where they are at their defaults."""
    if not isinstance(options, dict):
        return options
    defaults = {
        name: encoding.from_json(encoding.to_json(parameter.default))
        for cls in (spec._family_class, type(spec))
        for name, parameter in inspect.signature(cls.__init__).parameters.items()
        if parameter.default is not parameter.empty and encoding.is_plain(parameter.default)
    }
    return {
        name: value
        for name, value in options.items()
        if name in stored["options"] or name not in defaults or value != defaults[name]
    }


def _check_match(
    path: str | os.PathLike[str], spec: Specification, stored: Described, observed: xr.Dataset
) -> None:
    given = encoding.from_json(encoding.to_json(describe(spec)))
    given["options"] = _without_new_defaults(spec, given["options"], stored)
    differences = [key for key in ("family", "options", "priors") if given[key] != stored.get(key)]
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
