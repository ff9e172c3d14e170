"""Modes and inverses of symmetric matrices, and many small systems at once."""

import math

import numpy as np

from .._base import Array
from ..templates.compilation import kernel


def strongest_modes(curves: Array, count: int) -> Array:
    """The leading components (frame, count) of curves (frame, pixel), roughly, by subspace iteration."""
    weights = 1 / np.maximum(np.einsum("fp,fp->p", curves, curves), 1e-24)[:, None]
    basis = curves[:, np.linspace(0, curves.shape[1] - 1, count).astype(int)]
    for _ in range(2):
        basis = curves @ (curves.T @ np.linalg.qr(basis)[0] * weights)
    return basis


def orthonormal(columns: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the columns' span, whatever their units."""
    norms = np.linalg.norm(columns, axis=0)
    basis, values, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return basis[:, values > tolerance * values.max(initial=0)]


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


@kernel
def eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh`. NumPy's own has no single precision, and SciPy's holds the GIL."""
    return np.linalg.eigh(matrix)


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
