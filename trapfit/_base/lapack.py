"""Decompositions that let other threads run, and a product that is safe beside them.

SciPy's wrappers hold the GIL, and NumPy has neither a triangular inverse nor single-precision eigenvectors,
so SciPy's LAPACK is called through ctypes.
"""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from .types import Array

_LARGEST_BLOCK = 128  # OpenBLAS inverts a larger triangle at a fraction of the rate of its products


def product(left: Array, right: Array) -> Array:
    """``left @ right``, for single-precision matrices that may both be transposed in memory.

    With AVX-512, OpenBLAS 0.3.31 to 0.3.34 multiplies two such through a table that all threads share. Now
    and then that gives a wrong result, and writes past its end. So the smaller one is copied.
    """
    if left.strides[-1] == left.itemsize or right.strides[-1] == right.itemsize:
        return left @ right
    if left.size < right.size:
        return np.ascontiguousarray(left) @ right
    return left @ np.ascontiguousarray(right)


def leading_eigenvectors(matrix: Array, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their eigenvectors as columns, in the precision of `dtype`."""
    size = len(matrix)
    rows, values = np.array(matrix, dtype, order="C"), np.empty(size, dtype)
    work, whole_work = np.empty(2 * size**2 + 6 * size + 1, dtype), np.empty(5 * size + 3, np.int64)
    name = "ssyevd" if dtype == np.float32 else "dsyevd"
    _call(name, b"V", b"L", size, rows, size, values, work, len(work), whole_work, len(whole_work))
    return values[::-1][:count], np.ascontiguousarray(rows[::-1][:count].T)


def inverse_cholesky(matrix: Array, out: Array | None = None) -> Array:
    """The lower triangular ``L`` for which ``L @ matrix @ L.T`` is the identity.

    `out` is of doubles in C's order, and may be the matrix itself.
    """
    size = len(matrix)
    lower = np.multiply(matrix, _lower_triangle(size), out=out, dtype=float, order="C")
    # What is lower to NumPy is upper to Fortran.
    _call("dpotrf", b"U", size, lower, size)
    _invert(lower, size)
    return lower


def _invert(lower: Array, stride: int) -> None:
    """A triangle, in place. Its rows start `stride` numbers apart."""
    size, half = len(lower), len(lower) // 2
    if size <= _LARGEST_BLOCK:
        _call("dtrtri", b"U", b"N", size, lower, stride)
        return
    first, last, between = lower[:half, :half], lower[half:, half:], lower[half:, :half]
    _invert(first, stride)
    _invert(last, stride)
    np.negative(last @ (between @ first), out=between)


@lru_cache(8)
def _lower_triangle(size: int) -> Array:
    return np.tri(size, dtype=bool)


def eigenvalues(matrix: Array) -> Array:
    """Of a symmetric matrix, rising."""
    size = len(matrix)
    rows, values, work = np.array(matrix, float, order="C"), np.empty(size), np.empty(34 * size)
    _call("dsyev", b"N", b"U", size, rows, size, values, work, len(work))
    return values


def orthonormalized(columns: Array) -> Array:
    """The ``Q`` of ``columns = Q R``, with no more columns than rows."""
    size, count = len(columns), min(columns.shape)
    rows, scales, work = np.array(columns.T[:count], float, order="C"), np.empty(size), np.empty(64 * size)
    _call("dgeqrf", size, count, rows, size, scales, work, len(work))
    _call("dorgqr", size, count, count, rows, size, scales, work, len(work))
    return rows.T.astype(columns.dtype, order="C")


def _call(name: str, *arguments: bytes | int | Array) -> None:
    routine, whole = _routine(name)
    status = whole(0)
    pointers = [
        ctypes.c_void_p(argument.ctypes.data)
        if isinstance(argument, np.ndarray)
        else ctypes.byref(whole(argument))
        if isinstance(argument, int)
        else ctypes.c_char_p(argument)
        for argument in arguments
    ]
    routine(*pointers, ctypes.byref(status))
    if status.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with status {status.value}.")


@cache
def _routine(name: str) -> tuple[Any, Any]:
    """A LAPACK function, and the C type of its integers."""
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer_of(("PyCapsule_GetPointer", api))(capsule, signature)
    arguments = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *arguments)(
        address
    ), ctypes.c_int64 if b"int64" in signature else ctypes.c_int
