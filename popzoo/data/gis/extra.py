"""The optional libraries."""

import importlib
from types import ModuleType


class MissingExtra(ImportError):
    """An optional library is not installed."""


def require(library: str, task: str) -> ModuleType:
    """Import one of the extra's libraries, or say how to get it."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise MissingExtra(
            f"{task} needs {library.partition('.')[0]}, which cannot be imported ({error}). "
            'Install the GIS libraries with: pip install "popzoo[gis]"'
        ) from error
