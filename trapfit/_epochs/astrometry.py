"""Measured positions, and the likelihood of a track through them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._base import Array
from .annealing import ln_sum, resampled

# Quoted errors are often too small, and a Gaussian would turn that into certainty. So all the
# errors of a source may be multiplied by one of these factors, with these chances.
ERROR_FACTORS = np.array([1.0, 2.0, 4.0, 8.0])
ERROR_CHANCES = np.array([0.9, 0.07, 0.02, 0.01])
FIRM_SNR = 6.0  # about where one night detects a source, whatever its checks say


@dataclass(frozen=True, eq=False)
class Astrometry:
    """One offset (2,) with its covariance (2, 2)."""

    mjd: float
    offset: Array
    covariance: Array
    origin: str
    night: int | None = None  # None if it was published
    contrast: float = math.nan
    snr: float = math.nan
    spurious: float = 0.0  # the chance that it is no source at all
    firm: bool = True  # whether its night alone shows it
    field_star: float = math.nan  # the chance that one as bright lies as near to the star

    def repeats(self, other: "Astrometry") -> bool:
        """Whether the two agree so well, in date, place and error, that they are one."""
        error = math.sqrt(np.trace(self.covariance))
        apart = math.dist(self.offset, other.offset) + abs(error - math.sqrt(np.trace(other.covariance)))
        return abs(self.mjd - other.mjd) < 0.01 and apart < 0.1 * error


class MovingSource:
    """The measurements of one source in the order of time, and its number if a table gave it one."""

    def __init__(self, measurements: Iterable[Astrometry], number: int | None = None) -> None:
        self.number = number
        self.measurements = sorted(measurements, key=lambda each: each.mjd)
        self.mjd = np.array([each.mjd for each in self.measurements])
        self.offsets = np.array([each.offset for each in self.measurements])
        self.covariances = np.array([each.covariance for each in self.measurements])
        self.spurious = math.prod(each.spurious for each in self.measurements)
        self.whitening = np.linalg.inv(np.linalg.cholesky(self.covariances))
        self.ln_peaks = ln_gaussian(np.zeros(2), self.covariances)
        # At the weighted middle of time, place and velocity are independent.
        self.anchor = np.argmin(np.abs(self.mjd - np.average(self.mjd, weights=np.exp(self.ln_peaks))))
        # By each gap in time: the log odds that it is a star, or bound, but paired otherwise there.
        self.ln_rivals = {-1.0: np.full(2, -np.inf)}

    def chi_squared(self, tracks: Array) -> Array:
        """Of tracks (m, n, 2) at each of the n measurements."""
        east, north = np.moveaxis(tracks - self.offsets, -1, 0)
        w = self.whitening
        return np.square(w[:, 0, 0] * east) + np.square(w[:, 1, 0] * east + w[:, 1, 1] * north)

    def misfit(self, chi_squared: Array, of_prior: Array) -> float:
        """Of the best of some tracks, in sigma. Many good positions do not excuse an absurd track."""
        freedom = max(2 * len(self.mjd) - 2, 2)
        return math.sqrt(np.maximum(chi_squared / freedom, of_prior / 2).min())


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians with means (..., gaussian, d). Each has its own factor on a source's errors."""

    ln_weights: Array
    factors: Array
    means: Array
    covariances: Array

    def spreads(self, errors: Array) -> Array:
        """The covariances (..., gaussian, 2, 2) of measurements with errors (..., 2, 2)."""
        return self.covariances + self.factors[:, None, None] ** 2 * errors[..., None, :, :]

    def ln_terms(self, offsets: Array, errors: Array) -> Array:
        """The weighted log densities (..., gaussian) of measured offsets (..., 2)."""
        return self.ln_weights + ln_gaussian(offsets[..., None, :] - self.means, self.spreads(errors))

    def ln_density(self, offsets: Array, errors: Array) -> Array:
        return ln_sum(self.ln_terms(offsets, errors), axis=-1)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Samples (count, d), and their factors."""
        chosen = resampled(self.ln_weights, count, rng)
        variances, axes = np.linalg.eigh(self.covariances)  # They may be singular.
        steps = np.sqrt(np.abs(variances[chosen])) * rng.standard_normal(self.means[chosen].shape)
        return self.means[chosen] + np.einsum("nij,nj->ni", axes[chosen], steps), self.factors[chosen]


def ln_by_factor(chi_squared: Array, count: int) -> Array:
    """The log likelihood (factor, m) of so many measurements, less their peaks, times each chance."""
    constant = np.log(ERROR_CHANCES) - 2 * count * np.log(ERROR_FACTORS)
    return constant[:, None] - chi_squared / (2 * ERROR_FACTORS[:, None] ** 2)


def ln_gaussian(misses: Array, covariances: Array) -> Array:
    """The log density of misses (..., 2) under covariances (..., 2, 2)."""
    east, north = np.moveaxis(misses, -1, 0)
    (a, b), (_, c) = np.moveaxis(covariances, (-2, -1), (0, 1))
    determinant = a * c - b * b
    chi_squared = (c * east**2 - 2 * b * east * north + a * north**2) / determinant
    return -(chi_squared + np.log(determinant)) / 2 - math.log(2 * math.pi)


def turned(offsets: Array) -> Array:
    """How offsets (..., 2) change for each radian of position angle."""
    return offsets[..., ::-1] * (1, -1)


def polar(offset: Array, covariance: Array) -> tuple[float, float, float, float, float]:
    """Separation and its error, position angle and its error, and their correlation."""
    separation = math.hypot(*offset)
    slopes = np.array([offset / separation, np.degrees(turned(offset)) / separation**2])
    (along, both), (_, around) = (slopes @ covariance @ slopes.T).tolist()
    angle = math.degrees(math.atan2(*offset)) % 360
    return separation, math.sqrt(along), angle, math.sqrt(around), both / math.sqrt(along * around)
