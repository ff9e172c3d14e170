"""The posterior of an extended source: of its shape, and of its strength in sigma."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg

from .._base import Array
from .posterior import Posterior
from .priors import half_cauchy
from .student import student_ln_ratio

_REACH_SIGMA = 8.0  # a shape's S/N is known only near the peak
_HIGHEST = 200  # of the quadrature's points, among which the peak is looked for


def shape_posterior(
    names: Sequence[str],
    snr: Callable[[Array], Array],
    limits: Array,
    freedom: float,
    best: Array,
    covariance: Array,
    peak_snr: float = 0.0,
) -> Posterior:
    """The posterior of a shape, as quantiles of its prior, and of its brightness over that shape's error.

    That last parameter, ``strength``, has a planet's prior and hardly correlates with the shape.

    Parameters
    ----------
    names : list of str
        Of the shape's parameters.
    snr : callable
        The calibrated ``b / sqrt(a)`` (n,) of shapes (n, dimension).
    limits : (2, dimension) array
        Of the shapes.
    freedom : float
        Of the scale of the errors.
    best, covariance : (dimension,) and (dimension, dimension) arrays
        A guess of the peak.
    peak_snr : float
        Of a rival model, if that shares the scale of the errors.
    """
    height = float(snr(best[None])[0])
    peak_snr = max(peak_snr, height)
    middle = np.append(best, max(height, 1.0))
    covariance = linalg.block_diag(np.reshape(covariance, (len(best), len(best))), 1.0)
    bounds = np.vstack([limits.T, (0, np.inf)])
    # The first pass finds the peak's height and reach, on which the density depends.
    for _ in range(2):
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        ln_density = partial(_ln_density, snr, bounds, freedom, peak_snr, middle, whitener)
        posterior = Posterior.around((*names, "strength"), ln_density, middle, covariance, bounds)
        highest = np.argsort(-posterior.weights)[: min(_HIGHEST, np.count_nonzero(posterior.weights))]
        peak_snr = max(peak_snr, float(snr(posterior.points[highest, :-1]).max()))
        middle = posterior.middle
        covariance = posterior.root @ posterior.root.T
    return posterior


def ln_strength_density(
    snr: Array, strength: Array, peak_snr: Array | float, freedom: float, count: int
) -> Array:
    """Log of likelihood ratio times prior, for a source of `count` parameters where the data show `snr`."""
    ratio = student_ln_ratio(strength * (snr - strength / 2), peak_snr**2 / 2, freedom, count)
    return ratio + half_cauchy(1.0).logpdf(strength)


def _ln_density(
    snr: Callable[[Array], Array],
    bounds: Array,
    freedom: float,
    peak_snr: float,
    middle: Array,
    whitener: Array,
    points: Array,
) -> Array:
    inside = ((points >= bounds[:, 0]) & (points <= bounds[:, 1])).all(axis=1)
    inside &= np.abs((points - middle) @ whitener.T).max(axis=1) <= _REACH_SIGMA
    density = np.full(len(points), -np.inf)
    if inside.any():
        shapes, strength = points[inside, :-1], points[inside, -1]
        density[inside] = ln_strength_density(snr(shapes), strength, peak_snr, freedom, len(middle))
    return density
