"""Results as a table, CSV or JSON; and files that are whole or absent."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from popzoo.cli.values import UsageError

FORMATS = ("table", "csv", "json")
_FIGURES = (".png", ".pdf", ".svg")


def check_paths(sources: Iterable[str | None], targets: Iterable[str | None]) -> None:
    """Refuse now a file that could not be written, or should not be, rather than after the fit."""
    taken = {_resolved(source) for source in sources if source}
    for name in (target for target in targets if target is not None):
        path = _resolved(name)
        if any(_is_or_holds(path, other) for other in taken):
            raise UsageError(f"{name} would be overwritten, but is in use. Choose another name.")
        if path.exists() and not path.is_file():
            raise UsageError(f"Cannot write {name!r}: it is a folder or a device. Name a file.")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise UsageError(f"Cannot write {name}: its folder is missing or read-only.")
        if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet"):
            raise UsageError(f"Cannot write {name}. Write a .csv file, which spreadsheets open.")
        taken.add(path)


def check_figure(name: str | None) -> None:
    """Refuse a figure's name that does not say its format."""
    if name is not None and Path(name).suffix.lower() not in _FIGURES:
        raise UsageError(f"A figure's name ends in {', '.join(_FIGURES)}, and {name!r} does not.")


def save_figure(figure: Any, name: str) -> None:
    """Write a figure."""
    from popzoo.inference.results.storage import atomically

    with atomically(name) as scratch:
        figure.savefig(scratch, format=Path(name).suffix[1:].lower(), dpi=150)


def chosen_format(arguments: Namespace) -> str:
    """Return the format that was asked for, or that the output's name implies."""
    suffix = Path(arguments.output or "").suffix[1:].lower()
    return arguments.format or (suffix if suffix in FORMATS else "table")


def write(arguments: Namespace, table: Any, facts: Mapping[str, Any], heading: str = "") -> None:
    """Write the result. `heading` goes above a table, and `facts` beside the rows in JSON."""
    from popzoo.report import spreadsheet
    from popzoo.report.words import show_number

    kind = chosen_format(arguments)
    if kind == "csv":
        text = spreadsheet.to_csv(table)
    elif kind == "json":
        rows = spreadsheet.flat(table).to_dict("records")
        text = json.dumps(_plain({**facts, "rows": rows}), indent=2, allow_nan=False) + "\n"
    else:
        shown = table.to_string(float_format=show_number, na_rep="")
        text = printable(f"{heading}\n\n{shown}\n".lstrip("\n"))
    if arguments.output is None:
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    from popzoo.inference.results.storage import atomically

    with atomically(arguments.output, "table") as scratch:
        scratch.write_bytes(spreadsheet.to_bytes(text) if kind == "csv" else text.encode())


def printable(text: str) -> str:
    """Spell out the control characters in a user's text, which a terminal would obey."""
    return "".join(
        c if c in "\n\t" or " " <= c < "\x7f" or c > "\x9f" else ascii(c)[1:-1] for c in text
    )


def _is_or_holds(path: Path, other: Path) -> bool:
    """Tell whether a file is another, even where case is ignored, or the archive that holds it."""
    return path == other or (
        path.is_file() and any(p.is_file() and p.samefile(path) for p in (other, *other.parents))
    )


def _resolved(name: str) -> Path:
    return Path(name).expanduser().resolve()


def _plain(value: Any) -> Any:
    """Keep to strict JSON, which has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "-Infinity" if value < 0 else "Infinity"
    return value if isinstance(value, str | int | float | None) else str(value)
