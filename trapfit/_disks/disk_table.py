"""``a`` and ``b`` of every shape near the best, at a cost of microseconds."""

import math
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from .._base import Array
from ..inference.extended_source import shape_posterior
from ..inference.posterior import Posterior
from .disk_data import dot
from .settling import Trial

_MOST_TERMS = 165  # of a cubic; with more parameters the polynomial is a quadratic
_DRAWS_A_TERM = 3
_WIDER = 1.5  # than the posterior, for the draws that the polynomial is fitted to
_ATTEMPTS, _CHECKED = 3, 8
_TOLERANCE = 0.5  # rms error of the log likelihood


class DiskTable:
    """The model's image, at unit norm, as a polynomial of its parameters.

    The coefficients are images, so ``b`` is linear in the terms and ``a`` is a quadratic form of them.
    """

    def __init__(self, trial: Trial, points: Array, fwhm_px: float) -> None:
        self.center = points.mean(axis=0)
        offsets = points - self.center
        self.whitener = np.linalg.inv(np.linalg.cholesky(offsets.T @ offsets / len(points)))
        terms = _terms(offsets @ self.whitener.T)
        count = points.shape[1]
        # The middle of the posterior matters most.
        weights = 1 / (1 + np.square(terms[:, 1 : count + 1]).sum(axis=1) / max(count, 1))
        solver = np.linalg.pinv(terms * weights[:, None], 1e-4) * weights
        coefficients, norms = np.zeros((len(solver), *trial.image.shape)), np.zeros(len(points))
        for rows in np.array_split(np.arange(len(points)), math.ceil(len(points) / 32)):
            images = trial.shapes.images(points[rows])
            smooth = ndimage.gaussian_filter(images, fwhm_px / 2.355, axes=(1, 2), truncate=2.5)
            norms[rows] = np.maximum(np.linalg.norm(smooth, axis=(1, 2)), 1e-150)
            coefficients += np.tensordot(solver[:, rows] / norms[rows], images, 1)
        self.gram = trial.data.information(coefficients)
        self.scores = dot(coefficients, trial.data.scores)
        self.ln_norm = solver @ np.log(norms)  # the polynomial of what the image was divided by

    def fit(self, points: Array) -> tuple[Array, Array]:
        """The formal S/N of shapes (n, dimension), and the formal error of their brightness."""
        terms = _terms((points - self.center) @ self.whitener.T)
        root = np.sqrt(np.maximum(np.vecdot(terms @ self.gram, terms), 1e-300))
        return terms @ self.scores / root, np.exp(-terms @ self.ln_norm) / root

    def posterior(self, limits: Array, scale: float, freedom: float, start: Trial) -> Posterior:
        """With formal errors times `scale`, and shapes within `limits` (2, dimension)."""
        covariance = np.linalg.inv(start.precision(scale))
        names = [f"shape_{number}" for number in range(len(covariance))]
        peak = start.point, covariance
        return shape_posterior(names, lambda points: self.fit(points)[0] / scale, limits, freedom, *peak)


def _terms(points: Array) -> Array:
    values = np.concatenate([np.ones((len(points), 1)), points], axis=1)
    first, second, third = _factors(points.shape[1])
    return values[:, first] * values[:, second] * values[:, third]


@cache
def _factors(dimensions: int) -> Array:
    """Which three of 1, x, y and so on make each term, (3, term). The constant and the lines come first."""
    factors = np.array(list(combinations_with_replacement(range(dimensions + 1), 3)))
    return (factors if len(factors) <= _MOST_TERMS else factors[factors[:, 0] == 0]).T


def tabulated(
    trial: Trial, scale: float, freedom: float, fwhm_px: float, rng: np.random.Generator
) -> tuple[DiskTable, Posterior, Array, float]:
    """The table, the posterior under it and its limits, and the table's error over the tolerance."""
    # An angle's prior is one period about the best.
    bounds = trial.shapes.bounds
    limits = np.where(np.isfinite(bounds), bounds, np.add.outer((-0.5, 0.5), trial.point))
    best, covariance = trial.point, np.linalg.inv(trial.precision(scale))
    count = _DRAWS_A_TERM * _factors(len(best)).shape[1]
    points = best + rng.standard_normal((100 * count, len(best))) @ np.linalg.cholesky(covariance).T
    for _ in range(_ATTEMPTS):
        middle = points.mean(axis=0)
        points = middle + _WIDER * (points - middle)
        outside = ((points < limits[0]) | (points > limits[1])).any(axis=1)
        table = DiskTable(trial, points[np.argsort(outside, kind="stable")[:count]].clip(*limits), fwhm_px)
        summed = table.posterior(limits, scale, freedom, trial)
        points = summed.draw(10 * count, rng)[:, :-1]
        strain = _error(trial, table, points[:_CHECKED], scale) / _TOLERANCE
        if strain <= 1 or summed.ln_z < 0:
            break
        factor = summed.root[:-1, :-1]
        points = points + 0.3 * rng.standard_normal(points.shape) @ factor.T
    return table, summed, limits, strain


def _error(trial: Trial, table: DiskTable, points: Array, scale: float) -> float:
    images = trial.shapes.images(points)
    # As differences from the first, since a bright disk's S/N squared is beyond single precision.
    images /= np.maximum(np.abs(images).sum(axis=(1, 2), keepdims=True), 1e-300)
    images[1:] -= images[0]
    mixing = np.eye(len(images))
    mixing[:, 0] = 1
    a = np.vecdot(mixing @ trial.data.information(images), mixing)
    exact = mixing @ dot(images, trial.data.scores) / np.sqrt(np.maximum(a, 1e-300))
    return float(np.std(np.maximum(exact, 0) ** 2 - np.maximum(table.fit(points)[0], 0) ** 2)) / 2 / scale**2
