"""The cubic routines of LAPACK that we use, called as in SciPy, but so as to let other threads run meanwhile.

SciPy's wrappers hold the interpreter lock. On a large matrix that keeps Ctrl-C waiting for many seconds, so there
the same routines are called through ctypes, which lets go of it.
"""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from posdsl.compiler.forms.packing import Array

_LARGE = 1_000  # rows; below this a call is over in a few hundredths of a second, and SciPy's wrapper costs less


def dpotrf(a: Array, lower: bool = False, clean: bool = True, overwrite_a: bool = False) -> tuple[Array, int]:
    """The Cholesky factor, and LAPACK's status, which is 0 for success. `clean` zeroes the other triangle."""
    if len(a) < _LARGE:
        return lapack.dpotrf(a, lower=lower, clean=clean, overwrite_a=overwrite_a)
    factor, status = _on_triangle("dpotrf", a, lower, overwrite_a)
    if clean:
        for j, column in enumerate(factor.T):
            column[slice(j) if lower else slice(j + 1, None)] = 0
    return factor, status


def dpotri(c: Array, lower: bool = False, overwrite_c: bool = False) -> tuple[Array, int]:
    """One triangle of the inverse of the matrix whose Cholesky factor is c, and LAPACK's status."""
    if len(c) < _LARGE:
        return lapack.dpotri(c, lower=lower, overwrite_c=overwrite_c)
    return _on_triangle("dpotri", c, lower, overwrite_c)


def dposv(a: Array, b: Array) -> tuple[Array, Array, int]:
    """The upper factor of a, the solution of a x = b for a vector b, and LAPACK's status."""
    if len(a) < _LARGE:
        return lapack.dposv(a, b)
    factor, status = dpotrf(a, clean=False)
    return factor, b if status else lapack.dpotrs(factor, b)[0], status


def solve_triangular(a: Array, b: Array, lower: bool = False) -> Array:
    """X with a X = b, for a matrix b."""
    if len(a) < _LARGE or a.shape != (len(b), len(b)) or not a.diagonal().all():
        return linalg.solve_triangular(a, b, lower=lower)
    a, X = np.asfortranarray(a, dtype=np.float64), np.array(b, dtype=np.float64, order="F")
    _call("dtrtrs", b"L" if lower else b"U", b"N", b"N", len(a), X.shape[1], a, len(a), X, len(a))
    return X


def _on_triangle(name: str, matrix: Array, lower: bool, overwrite: bool) -> tuple[Array, int]:
    if matrix.shape != (len(matrix), len(matrix)):
        raise ValueError(f"{name} needs a square matrix")
    in_place = overwrite and matrix.flags.writeable and matrix.flags.aligned
    matrix = np.array(matrix, dtype=np.float64, order="F", copy=None if in_place else True)
    return matrix, _call(name, b"L" if lower else b"U", len(matrix), matrix, len(matrix))


def _call(name: str, *arguments: bytes | int | Array) -> int:
    """Fortran takes every argument by reference, and last of all a place for the status, which is returned."""
    status = np.zeros(1, np.intc)
    held = [np.array(each, np.intc) if isinstance(each, int) else np.asarray(each) for each in (*arguments, status)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))(_address(name))(*(each.ctypes.data for each in held))
    return int(status[0])


@cache
def _address(name: str) -> int:
    """From the table of routines that SciPy exports for Cython."""
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return pointer_of(capsule, name_of(capsule))
