"""Decompositions of symmetric matrices."""

import numpy as np

from .._types import Array


def leading_eigenvectors(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular ``L`` for which ``L @ matrix @ L.T`` is the identity."""
    return _invert_lower(np.linalg.cholesky(matrix))


def _invert_lower(lower: Array) -> Array:
    """By halves, which turns most of the work into matrix products. NumPy has no triangular inverse."""
    half = len(lower) // 2
    if half < 24:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = top = _invert_lower(lower[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ lower[half:, :half] @ top
    return inverse
