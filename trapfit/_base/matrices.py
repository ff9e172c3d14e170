"""A whitener, and a product that is safe in threads."""

import numpy as np
from scipy.linalg import lapack

from .types import Array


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


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular ``L`` for which ``L @ matrix @ L.T`` is the identity."""
    # What is lower to NumPy is upper to Fortran.
    upper, failure = lapack.dpotrf(matrix.T)
    if failure:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(upper, overwrite_c=True)[0].T
