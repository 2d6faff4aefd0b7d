"""What it takes to make a fit again: its code, its data's fingerprint and its libraries."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from popzoo.inference.priors import Prior
from popzoo.inference.storage import describe

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit


def code(fit: Fit) -> str:
    """Return Python that repeats the fit, with the keywords that differ from their defaults."""
    stored = describe(fit.spec)
    signature = inspect.signature(type(fit.spec).__init__).parameters
    given = {name: _literal(value) for name, value in stored["options"].items()}
    keywords = "".join(
        f"    {name}={value},\n"
        for name, value in given.items()
        if name not in signature or value != _literal(signature[name].default)
    )
    name = stored["family"] if stored["own"] else f"pz.{stored['family']}"
    own = f"  # {name} is defined in the analyst's own code" if stored["own"] else ""
    settings = {"method": fit.method, "seed": fit.seed, **fit._record["given"]}
    return "\n".join(
        [
            "import popzoo as pz\n",
            'data = pz.read("data.csv")  # the table under Data',
            f"spec = {name}(\n    data,\n{keywords}){own}"
            if keywords
            else f"spec = {name}(data){own}",
            f"fit = pz.fit(spec, {', '.join(f'{k}={v!r}' for k, v in settings.items())})",
            'fit.report("report.html")',
        ]
    )


def provenance(fit: Fit) -> dict[str, str]:
    """Return the table's fingerprint, and the versions that the fit was made with."""
    text = fit.spec.data.to_csv(index=False, lineterminator="\n")
    versions = fit._record["versions"]
    return {
        "The table's SHA-256": hashlib.sha256(text.encode()).hexdigest(),
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


def _literal(value: Any) -> str:
    """Write a keyword's value as Python, with every digit."""
    if isinstance(value, Prior):
        arguments = "".join(f", {name}={v!r}" for name, v in value.arguments.items())
        return f"pz.Prior({value.distribution!r}{arguments})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_literal, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)
