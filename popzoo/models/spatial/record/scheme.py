"""The terms that a monitoring scheme's table calls for, where the user has not chosen them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from popzoo.core.likelihoods.negbin import NegativeBinomial
from popzoo.data.columns import column_key
from popzoo.data.oddities import note
from popzoo.inference.errors import ModelError, muted
from popzoo.models.spatial.record import columns, sites
from popzoo.models.spatial.record.options import Options
from popzoo.models.spatial.terms.survey import Survey

_COORDINATES = (
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("longitude", "latitude"),
    ("decimallongitude", "decimallatitude"),
    ("easting", "northing"),
)


def with_coordinates(table: pd.DataFrame, options: Options, has_grid: bool) -> Options:
    """Drop the fields if the table has no coordinates and no keyword asks for any."""
    asked = has_grid or bool(options.lonlat)
    if options.x is None or options.y is None:
        if asked:
            raise ModelError(
                "grid= and lonlat= need coordinates. Name their columns with x= and y=."
            )
    elif (
        asked
        or (options.x, options.y) != ("x", "y")
        or all(columns.has(options, table, axis) for axis in "xy")
    ):
        return options
    else:
        names = {column_key(name) for name in table}
        if any(east in names and north in names for east, north in _COORDINATES):
            note("For spatial fields and maps, name the table's coordinates with x= and y=.")
    return replace(options, x=None, y=None, trend="constant")


def family(table: pd.DataFrame, options: Options) -> str:
    """Take a column of both noes and yeses, and nothing else, for presences."""
    column = table[columns.find(options, table, "response")]
    numbers = pd.to_numeric(column.dropna(), errors="coerce").astype(float)
    are_words = len(numbers) and numbers.isna().all()
    return "bernoulli" if are_words or set(numbers) == {0, 1} else "negbin"


def is_revisited(table: pd.DataFrame, options: Options) -> bool:
    """Say whether the surveys return to their sites."""
    with muted():  # the table is judged when it is read
        table = table[~np.isnan(columns.response(options, table))]
        if columns.has(options, table, "site"):  # names decide, wherever the rows put them
            table = table[table[columns.find(options, table, "site")].notna()]
            options = replace(options, x=None, y=None)
        points = columns.points(options, table, None)
        return len(table) > 0 and sites.identify(options, table, points).revisited


def rests_on_its_tail(survey: Survey) -> bool:
    """Say whether the negative binomial alone must hold all the differences between sites."""
    is_free = (
        isinstance(survey.observations.likelihood, NegativeBinomial)
        and "theta2" in survey.estimated
    )
    return is_free and not survey.sites and survey.grid is None
