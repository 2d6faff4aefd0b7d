"""The options that say where a spatial fit's answers are wanted."""

import re

import popzoo as pz
from popzoo.cli import values as v
from popzoo.cli.options import Option


def _region(words: list[str]) -> object:
    if not re.fullmatch(r"[-+\d.,:eE\s]+", words[0]):
        where = v.pairs(words[1:], lambda text: v.names([text]))
        layer = ",".join(where.pop("layer")) if "layer" in where else None
        return pz.data.read_region(words[0], layer=layer, where=where) if words[1:] else words[0]
    corners = v.numbers(words)
    if len(corners) % 2:
        raise v.UsageError("Give x_min x_max y_min y_max, or an x and a y for each corner.")
    return (
        tuple(corners) if len(corners) == 4 else list(zip(corners[::2], corners[1::2], strict=True))
    )


def _covariates(text: str) -> object:
    if "=" not in text:
        return text
    constant: dict[str, object] = {}
    yearly: dict[str, dict[int, object]] = {}
    for name, value in v.pairs(v.names([text]), v.scalar).items():
        if dated := re.fullmatch(r"(.+)\[(\d+)\]", name):
            yearly.setdefault(dated[1], {})[int(dated[2])] = value
        else:
            constant[name] = value
    if twice := constant.keys() & yearly.keys():
        raise v.UsageError(f"{twice.pop()} is given both with and without a year.")
    return constant | yearly


REGION = Option(
    "region",
    "WHERE",
    "sites; area; x_min x_max y_min y_max; a polygon's x,y; a table of cells; or a GIS file, with "
    "any layer=NAME and ATTRIBUTE=VALUE after it",
    _region,
    True,
)
AREA = Option("area", "COLUMN", "the cells' sizes, in the table that --region names")
COVARIATES = Option(
    "covariates",
    "FILE",
    "a raster, a table of cells, or 'elev=dem.tif,forest[2010]=a.tif,forest[2020]=b.tif'",
    _covariates,
)
OUTLINE = Option("outline", "WHERE", "borders or a coast to draw, as for --region", _region, True)
PLACES = (REGION, AREA, COVARIATES)
