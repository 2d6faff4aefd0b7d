"""A user's matrix, checked, and split into survivors and recruits."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from popzoo.inference.errors import ModelError
from popzoo.models.usher.terms.stages import Stages


def read_matrix(matrix: ArrayLike, m: int | None, transposed: bool | None) -> np.ndarray:
    """Return a square matrix whose columns are the classes that trees come from."""
    if isinstance(matrix, pd.DataFrame) and matrix.index.is_unique:
        rows, columns = (labels.astype(str) for labels in matrix.axes)
        if sorted(rows) == sorted(columns):  # as after a CSV, where only the columns become text
            order = matrix.index.sort_values() if matrix.index.dtype.kind in "if" else rows
            named = matrix.set_axis(rows).set_axis(columns, axis=1)
            matrix = named.loc[order.astype(str), order.astype(str)]
    a = _numbers(matrix)
    m = len(a) if m is None and a.ndim == 2 and len(a) > 1 else m
    if a.shape != (m, m) or not np.isfinite(a).all():
        shape = "square, of" if m is None else f"{m} by {m}"
        raise ModelError(f"The matrix must be {shape} numbers, a row and a column for each class.")
    if (a < 0).any():
        raise ModelError("No entry of the matrix can be negative. Check it.")
    if not isinstance(transposed, bool | None):
        raise ModelError(f"transposed must be True or False, not {transposed!r}.")
    if transposed is None and not is_usher(a) and _looks_transposed(a):
        raise ModelError(
            "The matrix sends trees the wrong way through the classes. Is it transposed? Entry "
            "(i, j) is what a tree of class j leaves in class i. Give transposed=True if its rows "
            "are the classes that trees come from, or transposed=False if it is right as it is."
        )
    return a.T if transposed else a


def is_usher(a: np.ndarray) -> bool:
    """Tell whether there is only a diagonal, the line below it and a first row."""
    return not (a - np.tril(np.triu(a, -1)))[1:].any()


def split_matrix(a: np.ndarray, stay_first: float | None, fecundity: ArrayLike | None) -> Stages:
    """Return the matrix with its recruits. The keywords are those of `UsherRates.from_matrix`."""
    births, guessed = np.zeros_like(a), False
    births[0] = a[0]
    if fecundity is not None and stay_first is not None:
        raise ModelError("fecundity= already says which part is staying. Leave out stay_first=.")
    if fecundity is not None:
        given = _numbers(fecundity)
        if given.shape not in ((), (len(a),), a.shape):
            raise ModelError(
                f"fecundity must be one number, one for each of the {len(a)} classes, or a matrix."
            )
        births[slice(None) if given.ndim == 2 else 0] = given
    elif stay_first is not None:
        births[0, 0] -= stay_first
    elif np.allclose(a[0, 1:], a[0, 1]) and a[0, 1] <= a[0, 0]:
        births[0, 0] = a[0, 1]
    elif is_usher(a) and not np.allclose(a[0, 1:], a[0, 1]):
        raise ModelError(
            "Fecundity differs by class, so give stay_first=, the part of the first entry that is "
            "staying; or fecundity=, if some of the first row is trees that shrink."
        )
    else:
        births[0, 0], guessed = 0, True
    stages = Stages(a, births, guessed)
    if not stages.is_possible and (fecundity is not None or stay_first is not None):
        raise ModelError(
            "No rate can be negative, nor the survivors of a class add up to more than 1. Check "
            "the matrix, and stay_first= or fecundity=."
        )
    return stages


def _looks_transposed(a: np.ndarray) -> bool:
    # The largest trees leave recruits in the first class, and few recruits leap to the last.
    if a[0, -1] > a[-1, 0] and a[1, 0] > 0:
        return False
    inner = a[1:, 1:]
    overfull, turned = ((b[1:].sum(axis=0) > 1 + 1e-9).any() for b in (a, a.T))
    leaps = a[-1, 0] > a[0, -1] and a[-1, 0] >= a[1, 0]
    return bool(leaps or overfull > turned or np.triu(inner, 1).sum() > np.tril(inner, -1).sum())


def _numbers(values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.empty(0)
