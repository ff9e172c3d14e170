"""Decompositions of symmetric matrices, and medians.

SciPy's wrappers hold the GIL, and NumPy has neither a triangular inverse nor single-precision eigenvectors,
so SciPy's LAPACK is called through ctypes.
"""

import ctypes
import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from .._model.compilation import kernel
from .._types import Array


def leading_eigenvectors(matrix: Array, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their eigenvectors as columns, in the precision of `dtype`."""
    size = len(matrix)
    rows, values = np.array(matrix, dtype, order="C"), np.empty(size, dtype)
    work, whole_work = np.empty(2 * size**2 + 6 * size + 1, dtype), np.empty(5 * size + 3, np.int64)
    name = "ssyevd" if dtype == np.float32 else "dsyevd"
    _call(name, b"V", b"L", size, rows, size, values, work, len(work), whole_work, len(whole_work))
    return values[::-1][:count], np.ascontiguousarray(rows[::-1][:count].T)


def strongest_modes(curves: Array, count: int) -> Array:
    """The leading components (frame, count) of curves (frame, pixel), roughly, by subspace iteration."""
    weights = 1 / np.maximum(np.einsum("fp,fp->p", curves, curves), 1e-24)[:, None]
    basis = curves[:, np.linspace(0, curves.shape[1] - 1, count).astype(int)]
    for _ in range(2):
        basis = curves @ (curves.T @ orthonormalized(basis) * weights)
    return basis


def directions(information: Array) -> tuple[Array, Array]:
    """Independent combinations (rank, n) of one sigma each, from the least known; and their duals.

    With these ``D`` and ``E``, the covariance is ``D' D`` and `information` (n, n) is ``E' E``. Parameters
    without any have zeros in both.
    """
    diagonal = information.diagonal()
    present = diagonal > 1e-9 * diagonal.max()
    norms = np.sqrt(np.where(present, diagonal, 1))
    # The absent ones come last, as if they were known best. The floor is single precision's rounding.
    values, vectors = np.linalg.eigh(information * np.outer(*[present / norms] * 2) + np.diag(1e3 * ~present))
    roots, vectors = np.sqrt(np.maximum(values, 1e-6))[:, None], vectors.T * present
    return vectors / roots / norms, vectors * roots * norms


def inverse_of(information: Array) -> Array:
    """The covariance of the parameters that have `information` (n, n), and zeros for the others."""
    combinations = directions(information)[0]
    return combinations.T @ combinations


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular ``L`` for which ``L @ matrix @ L.T`` is the identity."""
    # What is lower to NumPy is upper to Fortran.
    size, lower = len(matrix), np.multiply(matrix, _lower_ones(len(matrix)), order="C")
    _call("dpotrf", b"U", size, lower, size)
    _call("dtrtri", b"U", b"N", size, lower, size)
    return lower


@lru_cache(8)
def _lower_ones(size: int) -> Array:
    return np.tri(size)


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


def middle(values: Array) -> Array:
    """The median along the last axis. NumPy's vectorized sort is several times faster than its median."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


@kernel
def factorize_packed(packed: Array, size: int, tolerance: float) -> None:
    """Replace each row, a lower triangle packed by rows, with its Cholesky factor."""
    for matrix in packed:
        for i in range(size):
            row = matrix[i * (i + 1) // 2 :]
            for j in range(i + 1):
                other = matrix[j * (j + 1) // 2 :]
                rest = row[j]
                for k in range(j):
                    rest -= row[k] * other[k]
                row[j] = rest / other[j] if j < i else math.sqrt(max(rest, tolerance * row[j], 1e-30))


@kernel
def solve_packed(factors: Array, vectors: Array) -> None:
    """Solve each pixel's normal equations in place, from its packed Cholesky factor."""
    size = vectors.shape[1]
    for pixel in range(len(vectors)):
        vector = vectors[pixel]
        for i in range(size):
            row = factors[pixel, i * (i + 1) // 2 :]
            rest = vector[i]
            for k in range(i):
                rest -= row[k] * vector[k]
            vector[i] = rest / row[i]
        for i in range(size - 1, -1, -1):
            row = factors[pixel, i * (i + 1) // 2 :]
            solved = vector[i] = vector[i] / row[i]
            for k in range(i):
                vector[k] -= row[k] * solved
