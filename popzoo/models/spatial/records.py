"""From a user's table to checked arrays, for the survey itself and for new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from popzoo.data.columns import find_column, flags, labels, match_column, numbers, refuse, years
from popzoo.data.errors import DataError
from popzoo.data.origin import place
from popzoo.inference.errors import ModelError, warn
from popzoo.models.formula import Formula, formula_variables
from popzoo.models.spatial.dynamics import Dynamics
from popzoo.models.spatial.grid import Grid, clearance, cover
from popzoo.models.spatial.memory import check_size
from popzoo.models.spatial.observation import Observations
from popzoo.models.spatial.projection import Projection, looks_like_degrees
from popzoo.models.spatial.survey import Survey

FORMULAS = ("capacity", "slope", "detection")


class Records:
    """A survey, and what is needed to read further rows as it was read.

    Attributes
    ----------
    rows : numpy.ndarray
        The positions in the user's table of the rows that were observed.
    table : pandas.DataFrame
        Those rows.
    formulas : dict
        The formulas that have covariates.
    """

    def __init__(self, table: pd.DataFrame, options: Mapping[str, Any], grid: Grid | None) -> None:
        self.options = options
        self.response_column = find_column(table, options["response"], "response")
        response = self._response(table)
        self.rows = self._usable(table, ~np.isnan(response))
        self.table = table = table.iloc[self.rows]

        year = years(table, self.column(table, "year"))
        self.years = np.arange(year.min(), year.max() + 1)
        if len(np.unique(year)) < 3:
            raise DataError(
                f"The observations cover only {' and '.join(map(str, np.unique(year)))}. "
                "Telling a trend from the yearly noise takes at least three years."
            )
        axes = self.column(table, "x"), self.column(table, "y")
        self.projection = Projection(table, *axes) if options["lonlat"] else None
        points = self.points(table)
        if options["lonlat"] is None and looks_like_degrees(points, *axes):
            warn(
                f"{axes[0]} and {axes[1]} look like longitude and latitude, whose degrees differ "
                "in length. Pass lonlat=True to project them, or lonlat=False if they are planar."
            )
        default = cover(points, None, None, len(self.years))
        self.grid = grid or default
        self.check_inside(table, points)
        check_size(self.grid, points, len(self.years))

        formulas = {name: _formula(options[name], table, name) for name in FORMULAS}
        self.formulas = {name: one for name, one in formulas.items() if len(one.columns) > 1}
        self._check_distinct()
        self.sites, site = self._sites(points) if options["nugget"] else (pd.Index([]), None)
        day = self.days(table) if options["season"] else np.zeros(len(table), int)
        if options["season"] and len(np.unique(day)) < 6:
            raise DataError(
                f"A seasonal curve needs at least 6 different days, and {options['day']} has "
                f"{len(np.unique(day))}. Leave season= out, or put the day in detection=."
            )
        self.survey = Survey(
            self.grid,
            Dynamics(len(self.years), options["trend"], options["initial_noise"]),
            Observations(response[self.rows], options["family"], options["season"], day),
            points,
            year - self.years[0],
            site,
            {name: formula.matrix[:, 1:] for name, formula in self.formulas.items()},
            np.zeros(len(table)) if options["effort"] is None else self.log_effort(table),
        )

    def column(self, table: pd.DataFrame, keyword: str) -> Any:
        """Return the column that a keyword names."""
        return find_column(table, self.options[keyword], keyword)

    def has(self, table: pd.DataFrame, keyword: str) -> bool:
        """Say whether a table has the column that a keyword names."""
        name = self.options[keyword]
        return name is not None and match_column(table, name) is not None

    def points(self, table: pd.DataFrame) -> np.ndarray:
        """Return the rows' places, in the grid's coordinates."""
        axes = self.column(table, "x"), self.column(table, "y")
        if self.projection:
            return self.projection.forward(table, *axes)
        return np.column_stack([numbers(table, axis) for axis in axes])

    def check_inside(self, table: pd.DataFrame, points: np.ndarray) -> None:
        """Refuse a row that lies outside the grid."""
        rounding = 1e-9 * np.ptp(self.grid.x)
        outside = ~(clearance(self.grid, points) >= -rounding)
        if outside.any():
            row = int(outside.argmax())
            unit = " (in projected km)" if self.projection else ""
            raise DataError(
                f"{place(table, row)}: the point ({points[row, 0]:g}, {points[row, 1]:g}){unit} is "
                f"outside the {self.grid}; {outside.sum():,} of {len(table):,} rows are. Check the "
                "coordinates and their unit, or cover every point with grid=pz.Grid.around(...)."
            )

    def days(self, table: pd.DataFrame) -> np.ndarray:
        """Return the day of the year, counted from 0, from numbers or dates."""
        column = self.column(table, "day")
        if pd.api.types.is_datetime64_any_dtype(table[column]):
            refuse(table, column, table[column].isna(), "Fill it in, or remove the row.")
            return table[column].dt.day_of_year.to_numpy(int) - 1
        day = numbers(table, column)
        refuse(table, column, (day < 1) | (day >= 367), "A day of the year runs from 1 to 366.")
        return day.astype(int) - 1

    def log_effort(self, table: pd.DataFrame) -> np.ndarray:
        """Return the offset."""
        column = self.column(table, "effort")
        effort = numbers(table, column)
        advice = (
            "Effort must be positive, and not a logarithm. "
            "Where there was no survey, leave the response empty."
        )
        refuse(table, column, effort <= 0, advice)
        return np.log(effort)

    def _response(self, table: pd.DataFrame) -> np.ndarray:
        column = self.response_column
        if self.options["family"] != "bernoulli":
            return numbers(table, column, missing=True, negative=False, whole=True)
        if pd.api.types.is_numeric_dtype(table[column]):
            advice = (
                'family="bernoulli" takes 0 and 1. Reduce counts to presences with '
                f'(data[{column!r}] > 0), or use family="poisson".'
            )
            refuse(table, column, numbers(table, column, missing=True) > 1, advice)
        return flags(table, column)

    def _usable(self, table: pd.DataFrame, observed: np.ndarray) -> np.ndarray:
        """Return the observed rows that have their covariates, and count those that do not."""
        needed = [
            c for name in FORMULAS for c in formula_variables(self.options[name], table, name)
        ]
        needed += [] if self.options["effort"] is None else [self.column(table, "effort")]
        needed += [self.column(table, "day")] if self.options["season"] else []
        empty = table[list(dict.fromkeys(needed))].isna()
        lost = observed & empty.to_numpy(bool).any(axis=1)
        if not (observed & ~lost).any():
            raise DataError(
                f"No row has {' and '.join(map(str, [self.response_column, *empty.columns]))} "
                "filled in. To simulate from a design, give it a response of zeros."
            )
        if lost.any():
            names = " or ".join(map(str, empty.columns[empty[lost].any()]))
            warn(
                f"{lost.sum():,} of {observed.sum():,} observations lack {names}, and are left out "
                f"(first at {place(table, int(lost.argmax()))}). Fill those cells in to use them."
            )
        return np.flatnonzero(observed & ~lost)

    def _sites(self, points: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        column = self.column(self.table, "site")
        names = pd.Index(labels(self.table, column)).infer_objects()
        if not pd.api.types.is_numeric_dtype(names):
            names = names.astype(str)
        site, sites = pd.factorize(names, sort=True)
        first = np.unique(site, return_index=True)[1]
        moved = (
            np.abs(points - points[first][site]).max(axis=1) > 1e-9 * np.ptp(points, axis=0).max()
        )
        advice = (
            "An earlier row puts that site somewhere else. With nugget=True a site has one "
            "place: use its mean coordinates, or give each place its own name."
        )
        refuse(self.table, column, moved, advice)
        return sites, site

    def _check_distinct(self) -> None:
        """Refuse a term of detection that capacity's terms already explain."""
        if not {"capacity", "detection"} <= set(self.formulas):
            return
        both = self.formulas["capacity"], self.formulas["detection"]
        design = np.hstack([((f.matrix - f.centre) / f.scale)[:, 1:] for f in both])
        null = np.linalg.eigh(design.T @ design / len(design))
        if null.eigenvalues[0] < 1e-12:
            terms = [f"{n}[{c}]" for n in ("capacity", "detection") for c in self.terms(n)]
            tied = np.array(terms)[np.abs(null.eigenvectors[:, 0]) > 1e-4]
            raise ModelError(
                f"{', '.join(tied)} are collinear, and the data cannot tell abundance from "
                "detection along them. Keep the term in one of the two formulas."
            )

    def terms(self, name: str) -> list[str]:
        """Return the labels of a formula's coefficients."""
        return self.formulas[name].columns[1:]


def _formula(text: str, table: pd.DataFrame, name: str) -> Formula:
    formula = Formula(text, table, name)
    if not formula.has_intercept:
        intercept = "mean_trend" if name == "slope" else "mean_log_k"
        raise ModelError(
            f"{name}={text!r} has no intercept, but the model always has one, {intercept}. "
            "Remove the 0 or the -1; each level is then given as a difference from the first."
        )
    return formula
