"""The options of the spatial family."""

from __future__ import annotations

from typing import TYPE_CHECKING

import popzoo as pz
from popzoo.cli import values as v
from popzoo.cli.families.places import PLACES
from popzoo.cli.options import (
    Family,
    Keywords,
    Option,
    choice,
    column,
    formula,
    switch,
)

if TYPE_CHECKING:
    import pandas as pd


def _nugget(text: str) -> bool | str:
    return text if text in ("level", "correlated") else v.truth(text)


def _or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _grid(table: pd.DataFrame, keywords: Keywords) -> pz.Grid:
    grid = keywords["grid"]
    if set(grid) == {"x", "y"}:
        return pz.Grid(**grid)
    if not set(grid) <= {"step", "buffer"}:
        raise v.UsageError("--grid takes step= and buffer=, or both x= and y=.")
    place = {name: keywords[name] for name in ("x", "y", "lonlat") if name in keywords}
    return pz.Grid.around(table, **grid, **place)


def _mesh(table: pd.DataFrame, keywords: Keywords) -> pz.Mesh:
    mesh = keywords.pop("mesh")
    if set(mesh) == {"vertices", "triangles"}:
        return pz.Mesh(**{name: pz.read(path) for name, path in mesh.items()})
    if not set(mesh) <= {"step", "buffer", "region", "refine"}:
        raise v.UsageError(
            "--mesh takes step=, buffer=, region= and refine=, or both vertices= and triangles=."
        )
    given: Keywords = {
        name: text if name == "region" else v.number(text) for name, text in mesh.items()
    }
    place = {name: keywords[name] for name in ("x", "y", "lonlat", "crs") if name in keywords}
    return pz.Mesh.around(table, **given, **place)


def _prepare(table: pd.DataFrame, keywords: Keywords, _: Keywords) -> pd.DataFrame:
    if "grid" in keywords and "mesh" in keywords:
        raise v.UsageError("Give --grid or --mesh, and not both.")
    if "grid" in keywords:
        keywords["grid"] = _grid(table, keywords)
    if "mesh" in keywords:
        keywords["grid"] = _mesh(table, keywords)
    return table


_SHARED = (
    column("response", "the counts, presences or densities", "count"),
    column("year", "the years", "year"),
    column("site", "the sites", "site"),
    switch("lonlat", "whether x and y are longitude and latitude"),
    Option("crs", "SYSTEM", "the reference system of planar x and y, as 'EPSG:32609 km'"),
    Option(
        "grid",
        "NAME=VALUE",
        "'step=4 buffer=50', or the nodes, as 'x=0:100:10 y=0:80:10'",
        lambda words: v.pairs(words, lambda text: v.one_or_more(v.numbers)([text])),
        True,
    ),
    Option(
        "mesh",
        "NAME=VALUE",
        "triangles in place of a grid: 'auto', 'step=4 buffer=50 region=FILE refine=1', or two "
        "tables, as 'vertices=FILE triangles=FILE'",
        lambda words: {} if words == ["auto"] else v.pairs(words),
        True,
    ),
    Option("trials", "COLUMN", "the binomial's trials, or one number for all rows", v.scalar),
    Option(
        "nugget",
        "true|false",
        "give each site a level and a slope, which may be 'correlated', or just a 'level'",
        _nugget,
    ),
    switch("joining", "let a site's level depend on when it was surveyed"),
    formula("capacity", "the log capacity, or log abundance"),
    formula("slope", "its yearly trend"),
    formula("detection", "the observation, with any (1 | observer)"),
    Option(
        "effort",
        "COLUMN",
        "each survey's effort, or false (default for counts: a column called effort)",
        v.name_or_false,
    ),
    Option(
        "fixed",
        "NAME=VALUE",
        "parameters to hold, as 'range=50'",
        lambda words: v.pairs(words, v.number),
        True,
    ),
)
_SPATIAL = (
    column("x", "the first coordinate", "x"),
    column("y", "the second coordinate", "y"),
    *_SHARED,
    choice(
        "family",
        "poisson* negbin zip zinb bernoulli binomial tweedie gamma lognormal",
        "the response's distribution",
    ),
    choice("trend", "field* iid constant", "how the trend varies in space"),
    Option("year_effect", "NAME", "years' shared effects: none (default), random, free", _or_none),
    switch("initial_noise", "let the first year have process noise"),
    choice("season", "double_tanh double_logistic huisman", "a curve of the day of the year"),
    column("day", "the dates or days, for --season", "day"),
)
_MONITORING = (
    Option("x", "COLUMN", "the first coordinate, or 'none' (default: x, if it is there)", _or_none),
    Option("y", "COLUMN", "the second coordinate (default: y, if it is there)", _or_none),
    *_SHARED,
    choice(
        "family",
        "negbin poisson zip zinb bernoulli binomial tweedie gamma lognormal",
        "the distribution (default: from the response)",
    ),
    Option("year_effect", "NAME", "years' shared effects: random (default), free, none", _or_none),
)

FAMILIES = {
    "monitoring": Family(
        "Monitoring",
        "a scheme's index and trend, from counts or presences at many sites",
        _MONITORING,
        ("trend", "index", "trend_class", "change", "imputed"),
        PLACES,
        prepare=_prepare,
    ),
    "spatial": Family(
        "SpatialGompertz",
        "trends and maps, from counts or presences in space",
        _SPATIAL,
        ("trend", "index", "season", "trend_class", "change", "imputed"),
        PLACES,
        prepare=_prepare,
    ),
}
