"""The one form of every likelihood in trapfit."""

import numpy as np

from .._base import Array


def student_ln_ratio(gaussian: Array, peak: Array | float, freedom: Array | float, count: int) -> Array:
    """The log likelihood of a source over that of none, with the scale of the errors marginalized.

    Parameters
    ----------
    gaussian : array
        The same ratio if the scale were known: ``c b - c**2 a / 2``, with calibrated ``a`` and ``b``.
    peak : array or float
        Its maximum over the source's parameters, which is half the square of the S/N.
    freedom : array or float
        The degrees of freedom of the scale, from the null fits.
    count : int
        The number of the source's parameters.

    Returns
    -------
    array
        Of the shape that the arguments broadcast to.
    """
    # A peak that was found numerically may be passed by a little.
    chi_squared = np.maximum(2 * (peak - gaussian), -freedom / 2)
    return (freedom + count) / 2 * (np.log1p(2 * peak / freedom) - np.log1p(chi_squared / freedom))
