"""Where a source may be on another night: a mixture of Gaussians, quick enough for every pair of sources."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from .._base.types import Array
from .annealing import resampled
from .field_stars import FieldStars
from .host_star import YEAR_DAYS
from .nights import FIRM_SNR, Night
from .sightings import Trail, ln_gaussian, ln_sum, scattered

_RECENT = 6  # sightings; those further away in time add little
# A Gaussian process stands in for the orbits. These are its time scales, in radians of a face-on circular
# orbit: from one that is near periastron to one that is far in front of the star.
_TIME_SCALES = (0.8, 1.7, 3.5, 8.0)
_ERROR_FACTORS = {1.0: 0.9, 4.0: 0.1}
_LOST = 0.02  # the chance that a night misses a source that it should show


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each Gaussian's log weight, mean, covariance, factor on the errors, and whether it is of an orbit."""

    ln_weights: Array
    means: Array
    covariances: Array
    factors: Array
    bound: Array

    def ln_terms(self, offsets: Array, errors: Array) -> Array:
        """Weighted log densities (gaussian, n) of offsets (n, 2) with covariances (n, 2, 2)."""
        total = self.covariances[:, None] + self.factors[:, None, None, None] ** 2 * errors
        return self.ln_weights[:, None] + ln_gaussian(offsets - self.means[:, None], total)

    def ln_unseen(self, night: Night, contrast: float, spurious: float, rng: np.random.Generator) -> Array:
        """The log chance (2,) of each hypothesis, background first, and that the night shows no source."""
        chances = []
        for part in (~self.bound, self.bound):
            ln_weight = ln_sum(self.ln_weights[part])
            chosen = np.flatnonzero(part)[resampled(np.exp(self.ln_weights[part] - ln_weight), 64, rng)]
            hidden = 1.0
            if night.search is not None and contrast > 0:
                where = night.in_pixels(scattered(self.means[chosen], self.covariances[chosen], rng))
                sigma = np.pad(night.maps.sigma, 1, constant_values=np.nan)
                sigma = sigma[tuple(np.clip(np.rint(where).astype(int) + 1, 0, len(sigma) - 1))]
                hidden = special.ndtr((FIRM_SNR - np.nan_to_num(contrast / sigma)) / 1.5).mean()
            chances.append(ln_weight + math.log(1 - (1 - hidden) * (1 - _LOST) * (1 - spurious)))
        return np.array(chances)


def predict(trail: Trail, mjd: float, field: FieldStars, ln_odds: float) -> Prediction:
    """`ln_odds` are those on a companion before the trail's own motion is seen."""
    trail = Trail([trail.sightings[k] for k in np.argsort(np.abs(trail.mjd - mjd))[:_RECENT]])
    background = field.fit(trail)
    means, covariances = background.predict(np.array([mjd]))
    parts = [(background.ln_z + background.ln_weights, means[0], covariances[0], background.factors)]
    parts.append(_on_orbits(trail, mjd, field.star.gravity[0]))
    ln_weights, *rest = map(np.concatenate, zip(*parts, strict=True))
    bound = np.arange(len(ln_weights)) >= len(background.factors)
    ln_weights += ln_odds * bound
    return Prediction(ln_weights - ln_sum(ln_weights), rest[0], rest[1], rest[2], bound)


def _on_orbits(trail: Trail, mjd: float, gravity: float) -> tuple[Array, Array, Array, Array]:
    count, size = len(trail), np.linalg.norm(trail.offsets, axis=1).max()
    years = np.append(trail.mjd, mjd) / YEAR_DAYS
    scales, factors = np.array(list(product(_TIME_SCALES, _ERROR_FACTORS))).T
    lag = np.abs(years[:, None] - years) * np.sqrt(5 * gravity / size**3) / scales[:, None, None]
    joint = np.kron(size**2 * (1 + lag + lag**2 / 3) * np.exp(-lag), np.eye(2))  # Matern, twice smooth
    errors = np.einsum("ij,iab->iajb", np.eye(count), trail.covariances).reshape(2 * count, -1)
    seen, values = joint[:, :-2, :-2] + factors[:, None, None] ** 2 * errors, trail.offsets.ravel()
    inverse = np.linalg.inv(seen)
    ln_weights = -(inverse @ values @ values + np.linalg.slogdet(2 * np.pi * seen)[1]) / 2
    ln_weights -= ln_gaussian(trail.offsets[0], seen[:, :2, :2])  # given one sighting, as for a star
    ln_weights += np.log([_ERROR_FACTORS[factor] / len(_TIME_SCALES) for factor in factors])
    gain = joint[:, -2:, :-2] @ inverse
    return ln_weights, gain @ values, joint[:, -2:, -2:] - gain @ joint[:, :-2, -2:], factors
