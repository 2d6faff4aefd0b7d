"""The BLAS and LAPACK routines of the factorisation, called so that other threads run meanwhile.

SciPy's Python wrappers keep the interpreter's lock. These are the same routines, through the
pointers that it exports for compiled code. Matrices are doubles in Fortran order, only their lower
triangles are read where they are symmetric or triangular, and results overwrite the last one.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# SciPy can be built with 64-bit integers, and its signatures then say so.
_WHOLE = ctypes.c_int if b" int *" in _capsule_name(cython_blas.__pyx_capi__["dsyrk"]) else None
_ZERO, _ONE, _MINUS_ONE = (ctypes.byref(ctypes.c_double(x)) for x in (0, 1, -1))


def invert_factor(matrix: np.ndarray) -> float:
    """Turn a matrix into the inverse of its Cholesky factor, and return its log determinant."""
    size, failed = _whole(len(matrix)), ctypes.c_int64(0)
    _routine("dpotrf")(b"L", size, *_matrix(matrix), ctypes.byref(failed))
    if failed.value:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    log_determinant = 2 * np.log(matrix.diagonal()).sum()
    _routine("dtrtri")(b"L", b"N", size, *_matrix(matrix), ctypes.byref(failed))
    return log_determinant


def gram(triangle: np.ndarray) -> None:
    """Turn L into L' L."""
    _routine("dlauum")(
        b"L", _whole(len(triangle)), *_matrix(triangle), ctypes.byref(ctypes.c_int64())
    )


def times_triangle(triangle: np.ndarray, matrix: np.ndarray, transposed: bool) -> None:
    """Turn B into B L, or B L'."""
    flags = b"R", b"L", b"T" if transposed else b"N", b"N"
    _routine("dtrmm")(
        *flags, *map(_whole, matrix.shape), _ONE, *_matrix(triangle), *_matrix(matrix)
    )


def minus_square(matrix: np.ndarray, result: np.ndarray) -> None:
    """Write -A A'."""
    sizes = map(_whole, matrix.shape)
    _routine("dsyrk")(b"L", b"N", *sizes, _MINUS_ONE, *_matrix(matrix), _ZERO, *_matrix(result))


def minus_product(symmetric: np.ndarray, matrix: np.ndarray, result: np.ndarray) -> None:
    """Write -S B."""
    given = *_matrix(symmetric), *_matrix(matrix), _ZERO, *_matrix(result)
    _routine("dsymm")(b"L", b"L", *map(_whole, matrix.shape), _MINUS_ONE, *given)


def subtract_inner(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    """Turn C into C - A' B."""
    sizes = map(_whole, (*result.shape, len(left)))
    given = *_matrix(left), *_matrix(right), _ONE, *_matrix(result)
    _routine("dgemm")(b"T", b"N", *sizes, _MINUS_ONE, *given)


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))


@cache
def _whole(number: int) -> object:
    return ctypes.byref((_WHOLE or ctypes.c_int64)(number))


def _matrix(array: np.ndarray) -> tuple[object, object]:
    """Return a matrix's address and its leading dimension."""
    assert array.dtype == np.float64 and array.flags.f_contiguous
    return ctypes.byref(ctypes.c_char.from_buffer(array.T)), _whole(len(array))
