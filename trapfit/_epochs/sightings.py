"""Measured positions, and the likelihood of a track through them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.types import Array

# Quoted errors are often too small, and a Gaussian would turn that into certainty. So both hypotheses may
# multiply all the errors of a source by one of these factors, with these chances.
ERROR_FACTORS = np.array([1.0, 2.0, 4.0, 8.0])
ERROR_CHANCES = np.array([0.9, 0.07, 0.02, 0.01])


@dataclass(frozen=True, eq=False)
class Sighting:
    """One measured offset (2,) with its covariance (2, 2).

    `night` is the number of the run that saw it, or None if it was published. `spurious` is the chance that
    it is no source at all.
    """

    mjd: float
    offset: Array
    covariance: Array
    origin: str
    night: int | None = None
    contrast: float = math.nan
    snr: float = math.nan
    spurious: float = 0.0
    detected: bool = True


class Trail:
    """The sightings of one source, in the order of time."""

    def __init__(self, sightings: Sequence[Sighting]) -> None:
        self.sightings = sorted(sightings, key=lambda sighting: sighting.mjd)
        self.mjd = np.array([sighting.mjd for sighting in self.sightings])
        self.offsets = np.array([sighting.offset for sighting in self.sightings])
        self.covariances = np.array([sighting.covariance for sighting in self.sightings])

    def __len__(self) -> int:
        return len(self.mjd)

    @cached_property
    def whitening(self) -> Array:
        """What turns each sighting's error into two independent ones of unit variance, (n, 2, 2)."""
        return np.linalg.inv(np.linalg.cholesky(self.covariances))

    @cached_property
    def ln_peaks(self) -> Array:
        """Each sighting's log density at its own offset, (n,)."""
        return np.linalg.slogdet(self.whitening)[1] - math.log(2 * math.pi)

    @cached_property
    def anchor(self) -> int:
        """The sighting nearest the weighted middle of time, where place and velocity are independent."""
        return int(np.argmin(np.abs(self.mjd - np.average(self.mjd, weights=np.exp(self.ln_peaks)))))

    def misfits(self, tracks: Array) -> Array:
        """The chi-squared (m, n) of tracks (m, n, 2) at each sighting."""
        east, north = np.moveaxis(tracks - self.offsets, -1, 0)
        w = self.whitening
        return np.square(w[:, 0, 0] * east) + np.square(w[:, 1, 0] * east + w[:, 1, 1] * north)


def ln_by_factor(chi_squared: Array, count: int) -> Array:
    """The log likelihood (factor, m) of `count` sightings, less their peaks, with each factor's chance."""
    constant = np.log(ERROR_CHANCES) - 2 * count * np.log(ERROR_FACTORS)
    return constant[:, None] - chi_squared / (2 * ERROR_FACTORS[:, None] ** 2)


def ln_sum(ln_terms: Array) -> Array:
    """Over the first axis."""
    top = ln_terms.max(axis=0)
    return top + np.log(np.exp(ln_terms - top).sum(axis=0))


def ln_gaussian(misses: Array, covariances: Array) -> Array:
    """The log density of misses (..., 2) under covariances (..., 2, 2)."""
    east, north = misses[..., 0], misses[..., 1]
    a, b, c = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    determinant = a * c - b * b
    chi_squared = (c * east**2 - 2 * b * east * north + a * north**2) / determinant
    return -(chi_squared + np.log(determinant)) / 2 - math.log(2 * math.pi)


def scattered(means: Array, covariances: Array, rng: np.random.Generator) -> Array:
    """One Gaussian draw about each of means (..., d), with covariances (..., d, d) that may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    steps = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(means.shape)
    return means + (vectors @ steps[..., None])[..., 0]
