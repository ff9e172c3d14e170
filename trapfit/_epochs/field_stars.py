"""The hypothesis of a background star. Its track is linear in five numbers, so all is in closed form.

They are its offset at the time of origin (2), its own proper motion (2) and its own parallax.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .annealing import resampled
from .host_star import YEAR_DAYS, HostStar, numbers
from .sightings import ERROR_CHANCES, ERROR_FACTORS, Trail, ln_sum, scattered

# Populations: mean proper motion east and north, its scatter on each axis (mas/yr), and their share. These
# stand for the distant disk, the disk within a kpc or so, and the Sun's neighbours.
USUAL_POPULATIONS = ((0.0, 0.0, 5.0, 0.8), (0.0, 0.0, 15.0, 0.18), (0.0, 0.0, 60.0, 0.02))
_PARALLAX_PER_MOTION = 0.1  # years: stars cross the sky at about 47 km/s


def checked_populations(given: Any) -> Array:
    """The prior as an array (population, 4) whose shares sum to one."""
    usage = "--background-motion RA_MAS_YR DEC_MAS_YR SIGMA SHARE"
    rows = USUAL_POPULATIONS if given is None else given
    rows = list(rows) if isinstance(rows, Iterable) else [rows]
    rows = rows if rows and np.iterable(rows[0]) else [rows]
    table = np.array([numbers(row, 4, "mas/yr", usage) for row in rows])
    if (table[:, 2] < 0).any() or (table[:, 3] <= 0).any():
        raise InputError(f"In {usage}, give a SIGMA of 0 or more and a SHARE above 0.")
    return table / (1, 1, 1, table[:, 3].sum())


@dataclass(frozen=True, eq=False)
class FieldStars:
    """How background stars move relative to the star."""

    star: HostStar
    populations: Array
    origin_mjd: float
    _factors: dict[float, Array] = field(default_factory=dict)

    def design(self, mjd: Array) -> Array:
        """From the five numbers, less the star's, to offsets: (date, 2, 5)."""
        if new := [date for date in mjd.tolist() if date not in self._factors]:
            self._factors.update(zip(new, self.star.parallax_factors(np.array(new)), strict=True))
        factors = np.array([self._factors[date] for date in mjd.tolist()]).reshape(-1, 2, 1)
        years = (mjd[:, None, None] - self.origin_mjd) / YEAR_DAYS
        return np.concatenate([np.eye(2) + 0 * years, np.eye(2) * years, factors], axis=2)

    def tracks(self, draws: Array, mjd: Array) -> Array:
        """Offsets (n, date, 2) of stars (n, 5)."""
        return np.einsum("dij,nj->ndi", self.design(mjd), draws)

    @property
    def fixed(self) -> Array:
        """The five numbers of a star that is infinitely far, and has no offset at the time of origin."""
        return -np.array([0, 0, *self.star.proper_motion, self.star.parallax])

    def priors(self) -> tuple[Array, Array]:
        """Means and widths (population, 5). The offsets' are only units: their prior is flat."""
        east, north, sigma, _ = self.populations.T
        parallax, one = _PARALLAX_PER_MOTION * sigma, np.ones_like(sigma)
        means = np.column_stack([0 * one, 0 * one, east, north, parallax]) + self.fixed
        return means, np.column_stack([one, one, sigma, sigma, parallax])

    def fit(self, trail: Trail) -> "FieldStarFit":
        """The posterior: one Gaussian for each population and each factor on the errors."""
        factors = np.tile(ERROR_FACTORS, len(self.populations))
        means, widths = (np.repeat(each, len(ERROR_FACTORS), axis=0) for each in self.priors())
        design = self.design(trail.mjd)
        means[:, :2] = trail.offsets[trail.anchor] - means @ design[trail.anchor].T  # for precision
        white = (trail.whitening @ design).reshape(-1, 5)
        misses = ((trail.whitening @ trail.offsets[..., None]).ravel() - means @ white.T) / factors[:, None]
        scaled = white * widths[:, None] / factors[:, None, None]
        precision = scaled.mT @ scaled + np.diag([0, 0, 1, 1, 1])
        covariances = np.linalg.inv(precision)
        best = (covariances @ scaled.mT @ misses[..., None])[..., 0]
        left = misses - (scaled @ best[..., None])[..., 0]
        chi_squared = np.square(left).sum(axis=1) + np.square(best[:, 2:]).sum(axis=1)
        ln_terms = np.log(np.outer(self.populations[:, 3], ERROR_CHANCES).ravel()) + math.log(2 * math.pi)
        ln_terms += trail.ln_peaks.sum() - 2 * len(trail) * np.log(factors)
        ln_terms -= (chi_squared + np.linalg.slogdet(precision)[1]) / 2
        ln_z = float(ln_sum(ln_terms))
        return FieldStarFit(
            self,
            ln_z,
            float(chi_squared[factors == 1].min()),
            ln_terms - ln_z,
            factors,
            means + widths * best,
            covariances * widths[:, None] * widths[..., None],
        )


@dataclass(frozen=True, eq=False)
class FieldStarFit:
    """`ln_z` is the density of all sightings but one, given that one. The arrays run over the Gaussians."""

    model: FieldStars
    ln_z: float
    chi_squared: float
    ln_weights: Array
    factors: Array
    means: Array
    covariances: Array

    @property
    def own_motion(self) -> tuple[Array, Array]:
        """The mean (2,) and the error (2,) of its proper motion on the sky."""
        weights, motions = np.exp(self.ln_weights), (self.means - self.model.fixed)[:, 2:4]
        mean = weights @ motions
        within = np.diagonal(self.covariances, axis1=1, axis2=2)[:, 2:4]
        return mean, np.sqrt(weights @ (within + np.square(motions - mean)))

    def predict(self, mjd: Array) -> tuple[Array, Array]:
        """Each Gaussian's offsets (date, gaussian, 2), and their covariances."""
        design = self.model.design(mjd)[:, None]
        return (design @ self.means[..., None])[..., 0], design @ self.covariances @ design.mT

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """The five numbers (count, 5), from the posterior."""
        chosen = resampled(np.exp(self.ln_weights), count, rng)
        draws = np.empty((count, 5))
        for k in np.unique(chosen):
            draws[chosen == k] = scattered(self.means[chosen[chosen == k]], self.covariances[k], rng)
        return draws
