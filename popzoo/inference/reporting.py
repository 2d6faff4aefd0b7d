"""A fit as one HTML page. What is particular to a family comes from ``Fit._story``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from popzoo.inference import recipe
from popzoo.inference.errors import FitWarning, ModelError, warn
from popzoo.inference.findings import Finding
from popzoo.inference.progress import task
from popzoo.inference.storage import atomically
from popzoo.report import html, words
from popzoo.report.story import Figure, Story, Table

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit

FAILED = "This fit failed its checks, so its numbers cannot be trusted yet."

_METHODS = {
    "nuts": "The posterior was sampled by NUTS, a Markov chain Monte Carlo method.",
    "laplace": "The posterior was approximated by Laplace's method.",
    "map": "The estimates are the posterior's mode.",
    "mle": "The estimates maximise the likelihood, so no prior was used.",
}
_CREDIBLE = (
    "Given the model and its priors, each 95% interval holds the true value with probability 0.95."
)
_APPROXIMATE = (
    "The 95% intervals rest on a large-sample approximation, and assume that the model is right. "
    "With few data they tend to be too narrow."
)
# A model that cannot give one table or figure still gets its page, which says what is missing.
_CANNOT = (ValueError, ArithmeticError, NotImplementedError)
_CHECK_DRAWS = 200
_FIRST_ROWS = 8


def write_report(fit: Fit, path: str | os.PathLike[str], title: str | None = None) -> None:
    """Write the page. An old file is replaced only once the new one is complete."""
    if not isinstance(title, str | None):
        raise ModelError(f"title must be text, not {title!r}.")
    with atomically(path) as scratch, task("Writing the report"):
        page = _page(fit, title)
        scratch.write_text(html.render("report.html", **page), encoding="utf-8")
    fit._warn_if_failed()
    for exhibit in (*page["results"], *page["checks"]):
        if exhibit["kind"] == "missing":
            warn(f"The report leaves out: {exhibit['caption']} The reason: {exhibit['reason']}")


def general_story(fit: Fit) -> Story:
    """Tell what can be said of any model."""
    rows = list(fit.summary().iterrows())
    found = [f"{name} is estimated at {words.with_interval(row)}." for name, row in rows[:6]]
    more = [f"The table lists {len(rows) - 6:,} more."] if len(rows) > 6 else []
    figures = [Figure("The estimates.", fit.plot)] if len(rows) <= html.MAX_ROWS else []
    return Story(type(fit.spec).__name__, [" ".join(found + more)], results=figures)


def tell(fit: Fit) -> tuple[Story, list[str]]:
    """Return a fit's story, and the doubts that came up in working it out."""
    with _collecting(fit) as doubts:
        try:
            story = fit._story()
        except _CANNOT as error:
            story = general_story(fit)
            doubts.append(f"The result could not be put into words: {error}")
    return story, [*story.cautions, *doubts]


def _page(fit: Fit, title: str | None) -> dict[str, Any]:
    story, told = tell(fit)
    summary, diagnosis = fit.summary(), fit.diagnose()
    check = cache(lambda: fit.posterior_check(_CHECK_DRAWS))
    general: list[Table | Figure] = [
        Figure("A model that fits can simulate data like the real ones.", lambda: check().plot()),
        Table(
            "The real data beside simulated ones. A p_value near 0 or 1 marks a misfit.",
            lambda: check().summary(),
        ),
    ]
    with _collecting(fit) as doubts:
        results = _exhibits([*story.results, Table("The parameters.", lambda: summary)])
        results[-1]["open"] = True
        checks = _exhibits([*general, *story.checks])
    findings = [*diagnosis, *(check().findings if check.cache_info().currsize else ())]
    findings += [Finding("report", text, "") for text in dict.fromkeys([*told, *doubts])]
    cautions = f" The cautions under Finding ({len(findings)}) still apply." * bool(findings)
    variables = summary.index.str.partition("[").get_level_values(0)
    return {
        "title": title or story.title,
        "ok": diagnosis.ok,
        "verdict": f"No check of the computation failed.{cautions}" if diagnosis.ok else FAILED,
        "finding": [paragraph for paragraph in story.finding if paragraph],
        "findings": findings,
        "intervals": _CREDIBLE if fit._has_posterior else _APPROXIMATE,
        "results": results,
        "meanings": {name: story.meanings[name] for name in variables if name in story.meanings},
        "data": [_data(fit)],
        "model": story.model,
        "description": fit.spec._describe(),
        "method": _method(fit),
        "priors": {} if fit.method == "mle" else fit.spec.priors,
        "measures": {name: words.show_number(v) for name, v in diagnosis.measures.items()},
        "checks": checks,
        "code": recipe.code(fit),
        "provenance": recipe.provenance(fit),
    }


def _method(fit: Fit) -> str:
    text = _METHODS[fit.method]
    if fit.method == "mle":
        return f"{text} The log-likelihood is {fit.log_likelihood:,.2f}, and AIC {fit.aic:,.2f}."
    return text + " These are the priors, in PyMC's notation." * bool(fit.spec.priors)


def _data(fit: Fit) -> dict[str, Any]:
    table = fit.spec.data
    rows = len(table) if len(table) <= html.MAX_ROWS else _FIRST_ROWS
    caption = "The table that was fitted." if table.size else "This model keeps no table."
    return {
        "kind": "table",
        "caption": caption,
        "cells": html.cells(table, rows, exact=True),
        "csv": "",
        "open": False,
    }


def _exhibits(items: Iterable[Table | Figure]) -> list[dict[str, Any]]:
    exhibits = []
    for item in items:
        try:
            made = _figure(item) if isinstance(item, Figure) else _table(item)
        except _CANNOT as error:
            made = {"kind": "missing", "reason": str(error)}
        exhibits.append({"caption": item.caption, "open": False, **made})
    return exhibits


def _table(item: Table) -> dict[str, Any]:
    table = item.make()
    return {"kind": "table", "cells": html.cells(table), "csv": html.csv_link(table)}


def _figure(item: Figure) -> dict[str, Any]:
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        # Whatever the user's style, the page is dark on white; and no window or cell shows this.
        with plt.ioff(), plt.style.context("default"):
            wide, narrow = html.pictures(item.draw())
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    caption = " ".join([item.caption, *item.notes()])
    return {"kind": "figure", "caption": caption, "wide": wide, "narrow": narrow}


@contextmanager
def _collecting(fit: Fit) -> Iterator[list[str]]:
    """Gather the FitWarnings that the diagnosis does not already hold. Others pass through."""
    known = {*map(str, fit.diagnose()), fit._failure_warning()}
    doubts: list[str] = []
    with warnings.catch_warnings(action="always", category=FitWarning):
        show = warnings.showwarning

        def keep(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, FitWarning):
                show(message, category, *place, **more)
            elif str(message) not in (*known, *doubts):
                doubts.append(str(message))

        warnings.showwarning = keep
        yield doubts
