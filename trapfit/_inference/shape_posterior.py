"""The posterior of an extended source: of its shape, and of its strength in sigma."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.types import Array
from .posterior import Peak, Quadrature
from .priors import HalfCauchy

_WIDTH_SIGMA = 1.3  # of the Cauchy map; in seven dimensions a wider one would waste most of its points
_REACH_SIGMA = 8.0  # a shape's S/N is known only near the peak
_ADAPTATIONS = 12


def ln_student(snr: Array, strength: Array, peak: Array | float, freedom: float, count: int) -> Array:
    """The calibrated log likelihood ratio of a source of some `strength`, where the data show `snr`.

    It is that of a planet with `count` parameters, whose highest S/N is `peak`.
    """
    shortfall = np.maximum(peak**2 - strength * (2 * snr - strength), -freedom / 2)
    return (freedom + count) / 2 * (np.log1p(peak**2 / freedom) - np.log1p(shortfall / freedom))


@dataclass(frozen=True, eq=False)
class ShapePosterior(Peak):
    """A *point* is a shape, as quantiles of its prior, and then the brightness over that shape's error.

    That strength has a planet's half-Cauchy prior, and hardly correlates with the shape. The samplers'
    parameters are whitened: ``point = mean + factor @ parameters``.

    Attributes
    ----------
    snr : callable
        The calibrated ``b / sqrt(a)`` (n,) of shapes (n, dimension).
    limits : (2, dimension) array
        Of the shapes.
    """

    snr: Callable[[Array], Array]
    limits: Array
    peak: float
    freedom: float
    mean: Array
    factor: Array
    middle: Array
    width: Array

    @classmethod
    def summed(
        cls,
        snr: Callable[[Array], Array],
        limits: Array,
        freedom: float,
        best: Array,
        covariance: Array,
        peak: float = 0.0,
    ) -> "Quadrature[ShapePosterior]":
        """The quadrature, whitened by trials that begin at a `best` shape with a rough `covariance`.

        `peak` is the S/N of a rival model, if that shares the scale of the errors.
        """
        count, peak = len(best) + 1, max(height := float(snr(best[None])[0]), peak)
        spread = np.eye(count)
        spread[:-1, :-1] = covariance
        mean, unit = np.append(best, max(height, 1.0)), np.ones(count)
        for attempt in range(_ADAPTATIONS):
            factor = np.linalg.cholesky(spread)
            trial = Quadrature.of(
                cls(snr, limits, peak, freedom, mean, factor, 0 * unit, _WIDTH_SIGMA * unit), 10, attempt
            )
            if not np.isfinite(trial.ln_z):
                spread /= 4
                continue
            points = trial.posterior.points(trial.points)
            peak = max(peak, float(snr(points[np.argsort(trial.weights)[-200:], :-1]).max()))
            # Few effective points say only which way to go.
            trust, found = trial.effective / (trial.effective + count), trial.weights @ points
            mean, offsets = found, points - found
            spread = (1 - trust) * spread + trust * (offsets.T * trial.weights) @ offsets
            if attempt and trial.effective > 12 * count:
                break
        final = replace(trial.posterior, peak=peak, mean=mean, factor=np.linalg.cholesky(spread))
        return Quadrature.of(final, 9 + min(count, 8) // 2)

    @cached_property
    def bounds(self) -> Array:
        return np.tile((-_REACH_SIGMA, _REACH_SIGMA), (len(self.mean), 1))

    @cached_property
    def _ln_volume(self) -> float:
        return math.fsum(np.log(self.factor.diagonal()))

    def points(self, parameters: Array) -> Array:
        """Shapes and strengths (n, dimension + 1)."""
        return self.mean + parameters @ self.factor.T

    def ln_density(self, parameters: Array) -> Array:
        points, out = self.points(parameters), np.full(len(parameters), -np.inf)
        inside = ((points[:, :-1] >= self.limits[0]) & (points[:, :-1] <= self.limits[1])).all(axis=1)
        inside &= (points[:, -1] >= 0) & (np.abs(parameters).max(axis=1) <= _REACH_SIGMA)
        if inside.any():
            shapes, strength = points[inside, :-1], points[inside, -1]
            ratio = ln_student(self.snr(shapes), strength, self.peak, self.freedom, len(self.mean))
            out[inside] = ratio + HalfCauchy(1.0).logpdf(strength) + self._ln_volume
        return out
