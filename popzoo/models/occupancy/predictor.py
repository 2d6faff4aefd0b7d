"""One formula of a model: its rows, coefficients, random intercepts and fixed values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from popzoo.data.columns import find_column, match_column, place
from popzoo.data.detections import Detections
from popzoo.data.errors import DataError
from popzoo.inference.errors import ModelError, check_choice
from popzoo.models.formula import Formula, formula_variables, split_random
from popzoo.models.occupancy.fixed import Fixed, matching

# A value fixed at 0 or 1 stands here on the link scale: exact to rounding, and still finite.
CERTAIN = 40.0


@dataclass(frozen=True)
class Role:
    """What a formula describes: a value at each site, season, step between seasons or visit."""

    name: str
    text: str
    level: Literal["site", "season", "step", "visit"]
    link: Literal["logit", "log"] = "logit"


@dataclass(frozen=True)
class Design:
    """Rows of a linear predictor, in any shape. `offset` is NaN where a row is unknown.

    `groups` gives each random intercept's level in each row, or -1 for a typical one.
    """

    name: str
    matrix: np.ndarray
    offset: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, rows: np.ndarray | slice) -> Design:
        groups = {name: codes[rows] for name, codes in self.groups.items()}
        return Design(self.name, self.matrix[rows], self.offset[rows], groups)

    @property
    def known(self) -> np.ndarray:
        """Which rows have every covariate."""
        return ~np.isnan(self.offset)

    def reshape(self, *shape: int) -> Design:
        """Return the same rows in another shape."""
        offset = self.offset.reshape(shape)
        groups = {name: codes.reshape(shape) for name, codes in self.groups.items()}
        matrix = self.matrix.reshape(*offset.shape, self.matrix.shape[-1])
        return Design(self.name, matrix, offset, groups)

    def filled(self) -> Design:
        """Put 0 in the unknown rows, for a sum in which they carry no weight."""
        return Design(self.name, self.matrix, np.where(self.known, self.offset, 0.0), self.groups)

    def linear(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the predictor for each of a batch of parameters."""
        batch, width = len(next(iter(params.values()))), self.matrix.shape[-1]
        coefficients = params[self.name] if width else np.zeros((batch, 0))
        eta = coefficients @ self.matrix.reshape(self.offset.size, width).T
        eta = eta.reshape(batch, *self.offset.shape) + self.offset
        for name, codes in self.groups.items():
            if (codes >= 0).any():
                eta += np.where(codes >= 0, params[name][:, codes], 0.0)
        return eta


class Rows:
    """A formula's covariates at every site, season, step or visit, before anything is fitted."""

    def __init__(self, role: Role, fixed: Fixed, detections: Detections) -> None:
        self.role, self.fixed, self._detections = role, fixed, detections
        self.text, groups = split_random(role.text, role.name)
        header = pd.DataFrame(columns=detections.covariates)
        header.attrs = detections.table.attrs
        self.variables = formula_variables(self.text, header, role.name)
        self.groups = [find_column(header, group) for group in groups]
        ruled = [find_column(header, name) for name in fixed.names]
        names = list(dict.fromkeys([*self.variables, *self.groups, *ruled]))

        level = "season" if role.level == "step" else role.level
        self.table, self.shape = detections.at(level, names), detections.shape(level)
        if role.level == "step":
            sites, seasons = self.shape
            self.table = self.table[np.tile(np.arange(seasons) < seasons - 1, sites)]
            self.shape = (sites, seasons - 1)
        self.values = fixed.values(self.table)
        self.gaps = self.table[list(dict.fromkeys(self.variables + self.groups))].isna()

    @property
    def complete(self) -> np.ndarray:
        """Which rows have all that the formula needs."""
        complete = ~self.gaps.to_numpy(dtype=bool).any(axis=1) | ~np.isnan(self.values)
        return complete.reshape(self.shape)

    def lacking(self, rows: np.ndarray) -> list[str]:
        """Name the covariates that are empty in some of the marked rows."""
        return [name for name in self.gaps if self.gaps[name].to_numpy()[rows.ravel()].any()]

    def name(self, positions: np.ndarray, k: int) -> str:
        """Name the row at ``positions[k]``."""
        return self._detections.name(*map(int, np.unravel_index(positions[k], self.shape)))

    def site_covariates(self, sites: np.ndarray) -> pd.DataFrame | None:
        """Return the formula's site covariates at some sites, if its rows repeat them."""
        names = [name for name in self.variables if self._detections.is_site_covariate(name)]
        if self.role.level == "site" or not names:
            return None
        return self._detections.at("site", names)[sites].dropna()


class Predictor:
    """A formula fitted to the rows marked in `training`.

    Attributes
    ----------
    columns : list of str
        The coefficients that are estimated.
    levels : dict
        Each random intercept's levels, under the name of its variable in the model.
    design : Design
        The training rows in their place among all rows, the others being unknown.
    """

    def __init__(self, rows: Rows, training: np.ndarray) -> None:
        self.rows, self.name, self.link = rows, rows.role.name, rows.role.link
        for conditions, _ in rows.fixed.rules:
            if not matching(rows.table, conditions).any():
                shown = ", ".join(f"{name}={value}" for name, value in conditions.items())
                raise ModelError(f"fixed names {self.name}[{shown}], which matches no row.")
        self.training = np.flatnonzero(training.ravel() & np.isnan(rows.values))
        self.formula = self._formula(training.reshape(len(training), -1).any(axis=1))

        labels = self.formula.columns if self.formula else []
        self._set = np.full(len(labels), np.nan)
        for label, value in rows.fixed.coefficients.items():
            spelt = {column.replace(" ", ""): column for column in labels}
            label = spelt.get(label.replace(" ", ""), label)
            check_choice(f"A fixed coefficient of {self.name}", label, labels)
            self._set[labels.index(label)] = value
        free = np.isnan(self._set)
        self.columns = [label for label, kept in zip(labels, free, strict=True) if kept]
        self.has_intercept = bool(self.formula and self.formula.has_intercept and free[0])
        self.centre, self.scale = np.zeros(0), np.zeros(0)
        if self.formula:
            self.centre = self.formula.centre[free] * self.has_intercept
            self.scale = self.formula.scale[free]

        self.group_of = {f"{self.name}_{group}": group for group in rows.groups}
        self.levels = {name: self._levels(group) for name, group in self.group_of.items()}
        matrix = self.formula.matrix if self.formula else np.zeros((0, 0))
        self.design = self._assemble(rows.table, rows.values, self.training, matrix)
        self.design = self.design.reshape(*rows.shape)

    @cached_property
    def everywhere(self) -> Design:
        """Every row whose covariates are known, whether or not it has data."""
        return self.where_known(self.rows.table).reshape(*self.rows.shape)

    def where_known(self, table: pd.DataFrame) -> Design:
        """Return the design for rows like the training ones, unknown where it cannot be had."""
        values = self.rows.fixed.values(table)
        free = np.flatnonzero(np.isnan(values))
        matrix = np.full((len(free), len(self._set)), np.nan)
        if self.formula:
            matrix = self.formula.design_where_known(table.iloc[free])
        known = ~np.isnan(matrix).any(axis=1) & bool(self.formula)
        return self._assemble(table, values, free[known], matrix[known])

    def for_new(self, table: pd.DataFrame, where: Callable[[int], str] | None = None) -> Design:
        """Return the design for a user's rows. Without a group's column, it is a typical one."""
        where = where or partial(place, table)
        values = self.rows.fixed.values(table)
        free = np.flatnonzero(np.isnan(values))
        if self.formula is None and len(free):
            raise DataError(f"{where(free[0])}: {self.name} is neither fixed nor estimated there.")
        matrix = np.zeros((0, 0))
        if self.formula:
            matrix = self.formula.design(table.iloc[free], lambda k: where(free[k]))
        design = self._assemble(table, values, free, matrix)
        for name, group in self.group_of.items():
            if (column := match_column(table, group)) is not None:
                new = (design.groups[name] < 0) & table[column].notna().to_numpy()
                if (new := new & np.isnan(values)).any():
                    raise DataError(
                        f"{where(int(new.argmax()))}: {group} has the new level "
                        f"{table[column].iloc[new.argmax()]!r}. Leave it empty for a typical one."
                    )
        return design

    def to_coefficients(self, scale: np.ndarray | None = None) -> np.ndarray:
        """Return the matrix from centred and scaled columns' coefficients to the formula's own."""
        scale = self.scale if scale is None else scale
        matrix = np.diag(1 / scale)
        matrix[:1] -= self.centre / scale
        return matrix

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        """Return a predictor on its natural scale."""
        return expit(eta) if self.link == "logit" else np.exp(np.minimum(eta, 700))

    def _formula(self, sites: np.ndarray) -> Formula | None:
        rows = self.rows
        if not len(self.training) and rows.fixed.rules:
            if rows.variables or rows.groups:
                raise ModelError(f"{self.name} is fixed throughout, so its formula must be '~ 1'.")
            return None
        return Formula(
            rows.text,
            rows.table.iloc[self.training],
            self.name,
            coarse=rows.site_covariates(sites),
            where=partial(rows.name, self.training),
        )

    def _levels(self, group: str) -> pd.Index:
        seen = pd.unique(self.rows.table[group].to_numpy()[self.training])
        levels = pd.Index(sorted(seen, key=lambda level: (isinstance(level, str), level)))
        if len(levels) < 2:
            raise ModelError(f"(1 | {group}) in {self.name} needs at least two levels with data.")
        whole = levels.dtype.kind == "f" and (levels % 1 == 0).all()
        return levels.astype(int) if whole else levels

    def _assemble(
        self, table: pd.DataFrame, values: np.ndarray, rows: np.ndarray, matrix: np.ndarray
    ) -> Design:
        """Place the formula's `matrix` at `rows`, and the fixed `values` where there are any."""
        free, ruled = np.isnan(self._set), ~np.isnan(values)
        full, offset = np.zeros((len(table), len(self.columns))), np.full(len(table), np.nan)
        full[rows] = matrix if free.all() else matrix[:, free]
        offset[rows] = matrix[:, ~free] @ self._set[~free]
        with np.errstate(divide="ignore"):
            link = logit(values[ruled]) if self.link == "logit" else np.log(values[ruled])
        offset[ruled] = link.clip(-CERTAIN, CERTAIN)
        groups = {}
        for name, group in self.group_of.items():
            column = match_column(table, group)
            codes = -1 if column is None else self.levels[name].get_indexer(table[column])
            groups[name] = np.where(ruled, -1, codes)
        return Design(self.name, full, offset, groups)
