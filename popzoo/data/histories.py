"""Detection histories in the files of PRESENCE (.pao) and MARK (.inp), as wide tables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popzoo.data.errors import DataError
from popzoo.data.layouts import MAX_CELLS
from popzoo.data.origin import remember
from popzoo.data.text import read_text

_MISSING = ("-", ".", "", "NA")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"\d{1,9}", re.ASCII)


def read_pao(path: str | PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """Read a PRESENCE data file.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
        The text's encoding, if it cannot be told from the file.

    Returns
    -------
    pandas.DataFrame
        A row for each site: ``site``, the site covariates, the results in ``y1, y2, ...`` (over
        several seasons, ``y_1_1, y_1_2, ...``) and each survey covariate in the same manner.
        A history with a frequency is repeated that many times.
    """
    lines = _Lines(Path(path), encoding)
    head = lines.cells("the numbers of sites and surveys")
    if len(head) < 2 or not all(_WHOLE.fullmatch(cell) and int(cell) for cell in head[:2]):
        raise lines.error("a .pao file starts with its numbers of sites and of surveys.")
    sites, surveys = int(head[0]), int(head[1])
    _check_size(lines.name, sites, surveys)

    rows, places = [], []
    for i in range(sites):
        rows.append(lines.numbers(f"history {i + 1} of {sites}", (surveys, surveys + 1)))
        places.append(lines.number)
        if len(rows[-1]) != len(rows[0]):
            raise lines.error(f"{len(rows[-1])} values, but the first history has {len(rows[0])}.")
    results = np.array(rows)
    frequency = results[:, surveys] if results.shape[1] > surveys else np.ones(sites)

    by_site, by_survey = [], []
    for _ in range(lines.count("the number of site covariates")):
        name = lines.label("a site covariate's name")
        by_site.append((name, [lines.value(f"a value of {name}") for _ in range(sites)]))
    for _ in range(lines.count("the number of survey covariates")):
        name = lines.label("a survey covariate's name")
        values = [lines.numbers(f"a row of {name}", (surveys,)) for _ in range(sites)]
        by_survey.append((name, np.array(values)))

    suffixes = _suffixes(lines.seasons(surveys), surveys, lines.name)
    names = lines.rest()[1 : sites + 1]  # After the title. Some files name only a few sites.
    named = len(set(names)) == sites and not any(re.fullmatch(r"\d+-\d+", n) for n in names)
    columns: list[tuple[str, Any]] = list(by_site)
    for name, matrix in [("y", results), *by_survey]:
        # Obs1 and visit 2 give Obs1_2, where Obs12 would be visit 12 of Obs.
        joint = "_" if name[-1].isdigit() and not suffixes[0].startswith("_") else ""
        columns += [(name + joint + end, matrix[:, j]) for j, end in enumerate(suffixes)]
    return _table(lines.name, names if named else None, columns, frequency, np.array(places))


def read_inp(
    path: str | PathLike[str],
    *,
    groups: Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    seasons: Sequence[int] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a MARK input file, whose records are ``history frequency [covariates];``.

    Parameters
    ----------
    path : str or path
    groups : sequence of str, optional
        The groups' names, if a history has one frequency for each. By default it has one.
    covariates : sequence of str, optional
        The covariates' names. By default ``covariate1``, ``covariate2``, ...
    seasons : sequence of int, optional
        The number of visits in each season. By default all are in one season.
    encoding : str, optional
        The text's encoding, if it cannot be told from the file.

    Returns
    -------
    pandas.DataFrame
        A row for each site, so that a history is repeated by its frequency: ``site``, ``group``
        if there are groups, the covariates, and the results in ``y1, y2, ...``.
    """
    name = Path(path).name
    histories, values, places = _records(name, _text(Path(path), encoding))
    width = len(groups) if groups else 1
    extra = values.shape[1] - width
    if extra < 0 or (covariates is not None and len(covariates) != extra):
        raise DataError(
            f"{name} has {values.shape[1]} numbers after each history, which does not fit "
            f"{width} group(s) and {len(covariates or ())} covariate(s)."
        )
    if not groups and covariates is None and extra and (values[:, 0] == 0).any():
        raise DataError(
            f"{name}, line {places[np.argmax(values[:, 0] == 0)]}: a frequency of 0 suggests one "
            "frequency for each group. Name them: pz.data.read_inp(path, groups=['north', "
            "'south']). If the other numbers are covariates, name those with covariates=."
        )
    record = np.repeat(np.arange(len(values)), width)
    columns = [("group", np.tile(list(groups), len(values)))] if groups else []
    titles = covariates or [f"covariate{k + 1}" for k in range(extra)]
    columns += [(title, values[record, width + k]) for k, title in enumerate(titles)]
    suffixes = _suffixes(seasons, histories.shape[1], name)
    columns += [(f"y{end}", histories[record, j]) for j, end in enumerate(suffixes)]
    return _table(name, None, columns, values[:, :width].ravel(), places[record])


def _records(name: str, text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split a MARK file into its histories, the numbers after them, and their lines."""
    kept, position = [], 0
    while (start := text.find("/*", position)) >= 0:
        if (end := text.find("*/", start + 2)) < 0:
            line = text.count("\n", 0, start) + 1
            raise DataError(f"{name}, line {line}: this comment is never closed. Add */.")
        kept.append(text[position:start] + " " + "\n" * text.count("\n", start, end))
        position = end + 2
    *records, tail = "".join([*kept, text[position:]]).split(";")

    histories, values, places, line = [], [], [], 1
    for k, record in enumerate([*records, tail]):
        first = line + record.count("\n", 0, len(record) - len(record.lstrip()))
        line += record.count("\n")
        if not (cells := record.split()):
            continue
        where = f"{name}, line {first}"
        if not re.fullmatch(r"[0-9.-]+", cells[0]) or len(cells) < 2:
            raise DataError(
                f"{where}: expected a history and its frequency, such as '01.10 1;', but found "
                f"{' '.join(cells)[:40]!r}. Put any other text between /* and */."
            )
        later = [row.split()[0] for row in record.strip().split("\n")[1:] if row.split()]
        if k == len(records) or any(re.fullmatch(f"[01.]{{{len(cells[0])}}}", c) for c in later):
            raise DataError(f"{where}: this record does not end with a semicolon. Add one.")
        histories.append([np.nan if mark in ".-" else float(mark) for mark in cells[0]])
        values.append([_number(cell, where) for cell in cells[1:]])
        places.append(first)
        if (len(histories[-1]), len(values[-1])) != (len(histories[0]), len(values[0])):
            raise DataError(
                f"{where}: {len(histories[-1])} visits and {len(values[-1])} numbers, but the "
                f"first record has {len(histories[0])} and {len(values[0])}. Write . for a missed "
                "visit, and end each record with a semicolon."
            )
    if not histories:
        raise DataError(f"{name} holds no history.")
    return np.array(histories), np.array(values), np.array(places)


class _Lines:
    """A .pao file's lines that are not blank, read one at a time."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.name, self.number = path.name, 0
        numbered = enumerate(_text(path, encoding).split("\n"), start=1)
        self._left = [(number, line) for number, line in numbered if line.strip()][::-1]

    def error(self, message: str) -> DataError:
        return DataError(f"{self.name}, line {self.number}: {message}")

    def line(self, what: str) -> str:
        if not self._left:
            raise DataError(f"{self.name} ends before {what}. Is the file complete?")
        self.number, line = self._left.pop()
        return line

    def cells(self, what: str) -> list[str]:
        line = self.line(what)
        return [cell.strip() for cell in line.split("\t")] if "\t" in line.strip() else line.split()

    def numbers(self, what: str, lengths: tuple[int, ...]) -> list[float]:
        cells = self.cells(what)
        while len(cells) > lengths[0] and not cells[-1]:
            cells.pop()
        if len(cells) not in lengths:
            raise self.error(
                f"expected {what}, with {lengths[0]} values, but found {len(cells)}. Check the "
                "numbers on the first line, and write - for a missing value."
            )
        return [_number(cell, f"{self.name}, line {self.number}") for cell in cells]

    def value(self, what: str) -> float | str:
        """Read a site covariate's value, which may be a category's name."""
        cell = self.line(what).strip()
        numeric = cell in _MISSING or _NUMBER.fullmatch(cell)
        return _number(cell, f"{self.name}, line {self.number}") if numeric else cell

    def label(self, what: str) -> str:
        name = self.line(what).strip()
        if _NUMBER.fullmatch(name) or "\t" in name:
            raise self.error(f"expected {what}, but found {name[:40]!r}. Check the lines above.")
        return name

    def count(self, what: str) -> int:
        if not self._left:
            return 0
        if not _WHOLE.fullmatch(cell := self.line(what).strip()):
            raise self.error(f"expected {what}, but found {cell[:40]!r}. Check the lines above.")
        return int(cell)

    def seasons(self, surveys: int) -> list[int] | None:
        """Read the surveys in each season: "3,3,2;1", or one number for them all."""
        if not self._left:
            return None
        line = self.line("the surveys in each season").strip()
        cells = line.partition(";")[0].replace(",", " ").split()
        if not cells or not all(_WHOLE.fullmatch(cell) for cell in cells):
            raise self.error(f"expected the surveys in each season, but found {line[:40]!r}.")
        sizes = [int(cell) for cell in cells]
        if len(sizes) == 1 and sizes[0] and surveys % sizes[0] == 0:
            return sizes * (surveys // sizes[0])
        return sizes

    def rest(self) -> list[str]:
        return [line.strip() for _, line in reversed(self._left)]


def _text(path: Path, encoding: str | None) -> str:
    return read_text(path, encoding).replace("\N{MINUS SIGN}", "-")


def _number(cell: str, where: str) -> float:
    if cell in _MISSING:
        return np.nan
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell):
        raise DataError(f"{where}: {cell} may be a decimal or thousands. Use a point, or no comma.")
    if not _NUMBER.fullmatch(cell) or not np.isfinite(value := float(cell.replace(",", "."))):
        raise DataError(f"{where}: {cell[:40]!r} is not a number.")
    return value


def _suffixes(seasons: Sequence[int] | None, visits: int, name: str) -> list[str]:
    sizes = [visits] if seasons is None else list(seasons)
    if sum(sizes) != visits or min(sizes) < 0:
        raise DataError(f"{name} has {visits} surveys, which does not fit seasons of {sizes}.")
    if len(sizes) == 1:
        return [str(j + 1) for j in range(visits)]
    return [f"_{t + 1}_{j + 1}" for t, size in enumerate(sizes) for j in range(size)]


def _check_size(name: str, sites: float, columns: int) -> None:
    if sites * columns > MAX_CELLS:
        raise DataError(
            f"{name} has {sites:,.0f} sites by {columns:,} columns, past the limit of "
            f"{MAX_CELLS:,} values."
        )


def _table(
    name: str, sites: list[str] | None, columns: list, frequency: np.ndarray, lines: np.ndarray
) -> pd.DataFrame:
    """Assemble the columns, with each history repeated by its frequency."""
    if (bad := ~((frequency >= 0) & (frequency % 1 == 0) & (frequency < 1e9))).any():
        raise DataError(
            f"{name}, line {lines[bad.argmax()]}: the frequency is {frequency[bad.argmax()]:g}. "
            "It must be a whole number of sites."
        )
    if not frequency.any():
        raise DataError(f"{name}: every frequency is 0, so it holds no site.")
    _check_size(name, frequency.sum(), len(columns))
    titles = pd.Index(["site", *(title for title, _ in columns)])
    if not titles.is_unique:
        raise DataError(f"{name} has two variables called {titles[titles.duplicated()][0]}.")
    rows = np.repeat(np.arange(len(frequency)), frequency.astype(int))
    table = {"site": sites if sites and (frequency == 1).all() else np.arange(len(rows)) + 1}
    for title, values in columns:
        column = pd.Series(values)
        if column.dtype == object:
            column = column.astype("str")
        elif column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 1e15)).all():
            column = column.astype(int)
        table[title] = column.array[rows]
    return remember(pd.DataFrame(table), name, lines[rows])
