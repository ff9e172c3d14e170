"""The hypothesis of a bound companion: the evidence of a source's sightings over all Kepler orbits."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .annealing import anneal, mean_and_error, resampled
from .host_star import YEAR_DAYS, HostStar
from .kepler import draw_orbits, follow
from .sightings import ERROR_CHANCES, ERROR_FACTORS, Trail, ln_by_factor, ln_sum, scattered

_POINTS, _MOVES, _REPLICATES = 600, 25, 3
_PRECISION = 0.3  # of ln Z; if the replicates miss it, they are repeated once with more points


@dataclass(frozen=True, eq=False)
class CompanionFit:
    """`ln_z` is the density of all sightings but one, given that one.

    `orbits` (n, 7) are from the posterior, at `mjd`. Each has its factor on the errors.
    """

    star: HostStar
    mjd: float
    ln_z: float
    ln_z_err: float
    chi_squared: float
    orbits: Array
    factors: Array

    def tracks(self, mjd: Array, count: int | None = None) -> Array:
        """Offsets (count, date, 2) of the first orbits."""
        return follow(self.orbits[:count], (mjd - self.mjd) / YEAR_DAYS, self.star)[0]


def fit_companion(trail: Trail, star: HostStar, rng: np.random.Generator) -> CompanionFit:
    anchor = trail.anchor
    years = (trail.mjd - trail.mjd[anchor]) / YEAR_DAYS
    ln_peaks = trail.ln_peaks.sum() - trail.ln_peaks[anchor]

    def start(count: int) -> Array:
        factors = ERROR_FACTORS[resampled(ERROR_CHANCES, count, rng), None]
        errors = scattered(np.zeros((count, 2)), trail.covariances[anchor], rng)
        return draw_orbits(trail.offsets[anchor] + factors * errors, star, rng)

    def densities(orbits: Array) -> tuple[Array, Array]:
        """The anchor's own measurement is the prior of the offset, as it is for a background star."""
        tracks, ln_prior = follow(orbits, years, star)
        misfits = trail.misfits(tracks)
        at_anchor = ln_sum(ln_by_factor(misfits[:, anchor], 1))
        return ln_prior + at_anchor, ln_sum(ln_by_factor(misfits.sum(axis=1), len(trail))) - at_anchor

    if len(trail) == 1:  # Maps alone will weigh these, and may pick out few.
        ln_z, error, orbits = 0.0, 0.0, start(40 * _POINTS)
    else:
        for count in (_POINTS, 4 * _POINTS):
            runs = [anneal(densities, start(count), rng, _MOVES) for _ in range(_REPLICATES)]
            ln_zs, variances, points = map(np.array, zip(*runs, strict=True))
            ln_z, error = mean_and_error(ln_zs)
            # So few replicates often agree by chance.
            error = max(error, float(variances.mean() / _REPLICATES) ** 0.5)
            if error < _PRECISION:
                break
        weights = np.repeat(np.exp(ln_zs - ln_z), count)
        orbits = np.concatenate(points)[resampled(weights, len(weights), rng)]
    chi_squared = trail.misfits(follow(orbits, years, star)[0]).sum(axis=1)
    by_factor = ln_by_factor(chi_squared, len(trail))
    factors = ERROR_FACTORS[np.argmax(by_factor + rng.gumbel(size=by_factor.shape), axis=0)]
    return CompanionFit(star, trail.mjd[anchor], ln_z + ln_peaks, error, chi_squared.min(), orbits, factors)
