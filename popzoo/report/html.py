"""Tables, figures and templates as HTML. Every piece of text is escaped by the templates."""

import base64
import io
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from popzoo.report.spreadsheet import flat, to_bytes, to_csv
from popzoo.report.words import show_number

MAX_ROWS = 60
_MAX_COLUMNS = 30
# In inches. Laid out again at this width, a figure's text is about 12 pixels high on a phone.
_PHONE_WIDTH = 4.3
_DPI = 180


@dataclass(frozen=True)
class Cells:
    """A table as text. The first `labels` columns name the rows.

    On a phone, the `minor` columns give way so that an estimate's interval stays in view.
    """

    head: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    minor: list[bool]
    labels: int
    note: str


def render(template: str, **values: Any) -> str:
    """Fill one of the templates."""
    return _environment().get_template(template).render(**values)


def card(
    heading: str,
    *,
    table: pd.DataFrame | None = None,
    verdict: str = "",
    findings: Any = (),
    notes: Any = (),
) -> str:
    """Lay a result out for a notebook. The first line of `heading` is its title."""
    title, *details = heading.splitlines() or [""]
    return render(
        "card.html",
        title=title,
        details=[line.strip() for line in details],
        table=None if table is None else cells(table),
        verdict=verdict,
        findings=list(findings),
        notes=list(notes),
    )


def cells(table: pd.DataFrame, most: int = MAX_ROWS, *, exact: bool = False) -> Cells:
    """Format the first rows of a table: to four figures, or if `exact` as they were typed."""
    full = flat(table)
    shown = full.iloc[:most, :_MAX_COLUMNS]
    labels = full.shape[1] - table.shape[1]
    # A year has no thousands separator.
    columns = [
        [_cell(value, exact or i < labels) for value in column]
        for i, (_, column) in enumerate(shown.items())
    ]
    cut = [
        f"{part:,} of {total:,} {name}"
        for part, total, name in zip(shown.shape, full.shape, ("rows", "columns"), strict=True)
        if part < total
    ]
    return Cells(
        head=[str(name) for name in shown.columns],
        rows=[list(row) for row in zip(*columns, strict=True)],
        numeric=[i >= labels and kind.kind in "iuf" for i, kind in enumerate(shown.dtypes)],
        minor=[name == "sd" and not exact for name in shown.columns],
        labels=labels,
        note=f"The first {' and '.join(cut)}." if cut else "",
    )


def csv_link(table: pd.DataFrame) -> str:
    """Return an address that holds the whole table."""
    return _address("text/csv", to_bytes(to_csv(table)))


def pictures(figure: Any) -> tuple[str, str]:
    """Return addresses that hold a figure, as it is and laid out again for a phone."""
    for ax in figure.axes:
        legend = ax.get_legend()
        # Labels can hold a user's column names, in which $ is no mathematics.
        for text in (ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ())):
            text.set_parse_math(False)
    wide = _png(figure)
    width, height = figure.get_size_inches()
    is_map = figure.axes[0].get_aspect() != "auto"
    figure.set_size_inches(_PHONE_WIDTH, height * (_PHONE_WIDTH / width if is_map else 0.9) + 0.2)
    for ax in figure.axes:
        title = ax.get_title("left")
        ax.set_title(title, loc="left", fontsize=10, wrap=not is_map, parse_math=False)
        if ax.get_xscale() == "linear" and hasattr(ax.xaxis.get_major_locator(), "_nbins"):
            ax.locator_params(axis="x", nbins=3 if is_map else 5)
    return wide, _png(figure)


def _png(figure: Any) -> str:
    out = io.BytesIO()
    figure.savefig(out, format="png", dpi=_DPI, facecolor="white", bbox_inches="tight")
    return _address("image/png", out.getvalue())


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _cell(value: Any, exact: bool) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_float(value):
        return f"{value:.10g}" if exact else show_number(value)
    return str(value).removesuffix(" 00:00:00")


@cache
def _environment() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("popzoo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
