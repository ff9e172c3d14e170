"""The host star, and the background stars that it passes.

A background star is five numbers, less the host's: its offset at the time of origin (2), its
proper motion (2) and its parallax. Its track is linear in them, so all is in closed form.
"""

import math
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from .._base import Array, InputError, silenced, warn
from .astrometry import ERROR_CHANCES, ERROR_FACTORS, Mixture, MovingSource

YEAR_DAYS = 365.25
_SUN_GM = 1.3271244e20 * (YEAR_DAYS * 86400) ** 2 / erfa.DAU**3  # au^3 / yr^2, from IAU 2015 B3
_KM_S = 4.74047  # one au a year
# Mean proper motion east and north, its scatter on each axis (mas/yr), and the share of stars:
# in the distant disk, in the disk within a kpc or so, and among the Sun's neighbours.
_POPULATIONS = ((0.0, 0.0, 5.0, 0.8), (0.0, 0.0, 15.0, 0.18), (0.0, 0.0, 60.0, 0.02))
_PARALLAX_PER_MOTION = 0.1  # years: stars cross the sky at about 47 km/s


@dataclass(frozen=True)
class HostStar:
    """In degrees, mas, mas/yr and suns."""

    position: tuple[float, float]
    parallax: float
    proper_motion: tuple[float, float]
    mass: float
    mass_err: float
    # Telescopes that were away from the Earth: the date, and their x, y and z from it in au.
    observers: tuple[tuple[float, float, float, float], ...] = ()

    @property
    def gravity(self) -> tuple[float, float]:
        """GM in mas^3 / yr^2, and the error of its logarithm."""
        return _SUN_GM * self.mass * self.parallax**3, self.mass_err / self.mass

    def parallax_factors(self, mjd: Array) -> Array:
        """Where a star of unit parallax is seen from the telescope, (date, 2)."""
        # The dates are taken for TDB: a minute moves the Earth by 1e-5 au.
        with silenced(".*epv00"):  # Its accuracy after 2100 is still ample.
            earth = erfa.epv00(erfa.DJM0, mjd)[1]["p"]
        for date, *offset in self.observers:
            earth[np.equal(mjd, date)] += offset
        ra, dec = np.radians(self.position)
        east = [-np.sin(ra), np.cos(ra), 0]
        north = [-np.cos(ra) * np.sin(dec), -np.sin(ra) * np.sin(dec), np.cos(dec)]
        return -earth @ np.transpose([east, north])


@dataclass(frozen=True, eq=False)
class BackgroundStars:
    """How they move relative to the host."""

    star: HostStar
    populations: Array
    origin_mjd: float

    def design(self, mjd: Array) -> Array:
        """From the five numbers to offsets: (date, 2, 5)."""
        years = (mjd[:, None, None] - self.origin_mjd) / YEAR_DAYS
        return np.dstack([np.eye(2) + 0 * years, np.eye(2) * years, self.star.parallax_factors(mjd)])

    def tracks(self, draws: Array, mjd: Array) -> Array:
        """Offsets (n, date, 2) of stars (n, 5)."""
        return np.einsum("dij,nj->ndi", self.design(mjd), draws)

    @property
    def fixed(self) -> Array:
        """A star that is infinitely far, and has no offset at the time of origin."""
        return -np.array([0, 0, *self.star.proper_motion, self.star.parallax])

    def priors(self) -> tuple[Array, Array]:
        """Means and widths (population, 5). The offsets' are only units: their prior is flat."""
        east, north, sigma, _ = self.populations.T
        parallax = _PARALLAX_PER_MOTION * sigma
        means = np.broadcast_arrays(0, 0, east, north, parallax)
        widths = np.broadcast_arrays(1, 1, sigma, sigma, parallax)
        return np.transpose(means) + self.fixed, np.transpose(widths)

    def fit(self, source: MovingSource) -> tuple[Mixture, float]:
        """The posterior, with a Gaussian for each population and factor on the errors; and its misfit.

        The weights sum to the density of all measurements but one, given that one.
        """
        factors = np.tile(ERROR_FACTORS, len(self.populations))
        means, widths = np.repeat(self.priors(), len(ERROR_FACTORS), axis=1)
        design = self.design(source.mjd)
        means[:, :2] = source.offsets[source.anchor] - means @ design[source.anchor].T  # for precision
        white = (source.whitening @ design).reshape(-1, 5)
        misses = ((source.whitening @ source.offsets[..., None]).ravel() - means @ white.T) / factors[:, None]
        scaled = white * widths[:, None] / factors[:, None, None]
        covariances = np.linalg.inv(scaled.mT @ scaled + np.diag([0, 0, 1, 1, 1]))
        best = (covariances @ scaled.mT @ misses[..., None])[..., 0]
        of_prior = np.square(best[:, 2:]).sum(axis=1)
        chi_squared = np.square(misses - (scaled @ best[..., None])[..., 0]).sum(axis=1) + of_prior
        ln_weights = np.log(2 * math.pi * np.outer(self.populations[:, 3], ERROR_CHANCES).ravel())
        ln_weights += source.ln_peaks.sum() - 2 * len(source.mjd) * np.log(factors)
        ln_weights += (np.linalg.slogdet(covariances)[1] - chi_squared) / 2
        covariances *= widths[:, None] * widths[..., None]
        misfit = source.misfit(chi_squared[factors == 1], of_prior[factors == 1])
        return Mixture(ln_weights, factors, means + widths * best, covariances), misfit


def projected(stars: Mixture, design: Array) -> Mixture:
    """From a mixture of the five numbers to one of offsets, by a design (..., 2, 5)."""
    covariances = design[..., None, :, :] @ stars.covariances @ design[..., None, :, :].mT
    return Mixture(stars.ln_weights, stars.factors, stars.means @ design.mT, covariances)


def host_star(position: Any, parallax: Any, proper_motion: Any, mass: Any, mass_err: Any) -> HostStar:
    """The star from what a user gave, which must make sense in our units."""
    ra, dec = numbers(position, 2, "deg", "--star-position RA_DEG DEC_DEG")
    if not (0 <= ra <= 360 and abs(dec) <= 90):
        raise InputError(
            f"The star's position is {ra:g}, {dec:g}. Give --star-position in degrees: "
            "RA from 0 to 360, then Dec from -90 to 90."
        )
    east, north = numbers(proper_motion, 2, "mas/yr", "--proper-motion RA_MAS_YR DEC_MAS_YR")
    parallax = _within(parallax, 0.2, 800, "mas", "--parallax")
    mass = _within(mass, 0.001, 200, "solMass", "--star-mass")
    mass_err = _within(0.1 * mass if mass_err is None else mass_err, 0, mass, "solMass", "--star-mass-err")
    speed = _KM_S * math.hypot(east, north) / parallax
    if speed > 1000 or 0 < speed < 0.1:
        raise InputError(
            f"With this parallax and proper motion, the star moves at {speed:.3g} km/s. "
            "Give --parallax in mas and --proper-motion in mas/yr, not in arcsec."
        )
    if parallax < 1:
        warn(f"A parallax of {parallax:g} mas puts the star beyond 1 kpc. Is it in arcsec?")
    return HostStar((ra, dec), parallax, (east, north), mass, mass_err)


def checked_populations(given: Any) -> Array:
    """The background's prior as an array (population, 4) whose shares sum to one."""
    usage = "--background-motion RA_MAS_YR DEC_MAS_YR SIGMA SHARE"
    rows = _POPULATIONS if given is None else list(given) if np.iterable(given) else [given]
    rows = rows if rows and np.iterable(rows[0]) else [rows]
    table = np.array([numbers(row, 4, "mas/yr", usage) for row in rows])
    if (table[:, 2] < 0).any() or (table[:, 3] <= 0).any():
        raise InputError(f"In {usage}, give a SIGMA of 0 or more and a SHARE above 0.")
    return table / (1, 1, 1, table[:, 3].sum())


def _within(given: Any, least: float, most: float, unit: str, flag: str) -> float:
    (value,) = numbers(given, 1, unit, flag)
    if not least <= value <= most:
        unit = unit.replace("solMass", "suns")
        raise InputError(f"{flag} is {value:g}. Give it in {unit}, from {least:g} to {most:g}.")
    return value


def numbers(given: Any, count: int, unit: str, usage: str) -> tuple[float, ...]:
    """So many finite numbers, from plain ones in `unit` or from astropy quantities."""
    if given is None:
        raise InputError(f"Give {usage}: the star's motion and the orbits around it depend on it.")
    try:
        parts = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        values = tuple(float(part.to_value(unit) if hasattr(part, "unit") else part) for part in parts)
    except (TypeError, ValueError):
        values = ()
    if len(values) != count or not np.isfinite(values).all():
        raise InputError(f"{given!r} does not suit {usage}. Give {count} finite, in {unit}.")
    return values
