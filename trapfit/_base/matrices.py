"""Linear algebra that several layers share."""

from dataclasses import dataclass
from typing import Self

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


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The posterior of coefficients with independent Gaussian priors.

    Attributes
    ----------
    mean : (n,) array
    root : (n, n) array
        ``root @ root.T`` is the covariance.
    prior : (n,) array
        The prior variances.
    ln_evidence : float
        Against all coefficients being zero.
    """

    mean: Array
    root: Array
    prior: Array
    ln_evidence: float

    @classmethod
    def of(cls, fisher: Array, scores: Array, prior: Array) -> Self:
        """From ``X' W X``, ``X' W d`` and the prior variances, for data ``d`` and a design ``X``."""
        sigma = np.sqrt(prior)
        # In units of the prior no eigenvalue is below one, whatever the units of the design.
        system = np.multiply(fisher, sigma, dtype=float, order="C")
        system *= sigma[:, None]
        system.flat[:: len(system) + 1] = system.diagonal() * (1 + 1e-12) + 1
        root = inverse_cholesky(system).T
        ln_narrowing = np.log(root.diagonal()).sum()
        root *= sigma[:, None]
        white = scores @ root
        return cls(root @ white, root, prior, float(white @ white / 2 + ln_narrowing))

    def evidence_on(self, shares: Array) -> tuple[Array, Array]:
        """For terms (term, n) that add up to part of the prior: a sum of squares, and how many it should be.

        Multiplying a term by their ratio is a step towards the size that makes the data most probable.
        """
        shares, measured = shares / self.prior, 1 - np.einsum("ij,ij->i", self.root, self.root) / self.prior
        return shares @ (self.mean**2 / self.prior), shares @ np.maximum(measured, 0)
