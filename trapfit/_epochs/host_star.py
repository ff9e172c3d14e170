"""The star: its gravity, and its motion on the sky.

Throughout this package an offset is (east, north) in mas, and a time is in Julian years or is a date in MJD.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError, TrapfitWarning
from .._base.silence import silenced
from .._base.types import Array

YEAR_DAYS = 365.25
_SUN_GM = 1.3271244e20 * (YEAR_DAYS * 86400) ** 2 / 1.495978707e11**3  # au^3 / yr^2, from IAU 2015 B3
_KM_S = 4.74047  # one au a year


@dataclass(frozen=True)
class HostStar:
    """`position` is in degrees, `parallax` in mas, `proper_motion` in mas/yr, and masses are in suns."""

    position: tuple[float, float]
    parallax: float
    proper_motion: tuple[float, float]
    mass: float
    mass_err: float

    @property
    def gravity(self) -> tuple[float, float]:
        """GM in mas^3 / yr^2, and the error of its logarithm."""
        return _SUN_GM * self.mass * self.parallax**3, self.mass_err / self.mass

    def parallax_factors(self, mjd: Array) -> Array:
        """Where a star of unit parallax is seen from the Earth, (date, 2)."""
        from astropy.coordinates import get_body_barycentric
        from astropy.time import Time

        # TDB needs no table of leap seconds, and a minute moves the Earth by 1e-5 au.
        with silenced(".*epv00"):  # its accuracy after 2100 is still ample
            earth = get_body_barycentric("earth", Time(mjd, format="mjd", scale="tdb"), ephemeris="builtin")
        ra, dec = np.radians(self.position)
        east = [-np.sin(ra), np.cos(ra), 0]
        north = [-np.cos(ra) * np.sin(dec), -np.sin(ra) * np.sin(dec), np.cos(dec)]
        return -earth.xyz.to_value("au").T @ np.array([east, north]).T


def host_star(position: Any, parallax: Any, proper_motion: Any, mass: Any, mass_err: Any) -> HostStar:
    """The star from what a user gave, which must make sense in our units."""
    ra, dec = numbers(position, 2, "deg", "--star-position RA_DEG DEC_DEG")
    (parallax,) = numbers(parallax, 1, "mas", "--parallax MAS")
    east, north = numbers(proper_motion, 2, "mas/yr", "--proper-motion RA_MAS_YR DEC_MAS_YR")
    (mass,) = numbers(mass, 1, "solMass", "--star-mass MSUN")
    (mass_err,) = (
        (0.1 * mass,) if mass_err is None else numbers(mass_err, 1, "solMass", "--star-mass-err MSUN")
    )
    if not (0 <= ra <= 360 and abs(dec) <= 90):
        raise InputError(
            f"The star's position is {ra:g}, {dec:g}. Give --star-position in degrees: "
            "RA from 0 to 360, then Dec from -90 to 90."
        )
    if not 0.2 <= parallax <= 800:
        raise InputError(
            f"The parallax is {parallax:g}. Give --parallax in mas, from 0.2 to 800: a star at 20 pc has 50."
        )
    if not 0.001 <= mass <= 200:
        raise InputError(f"The star's mass is {mass:g}. Give --star-mass in suns, from 0.001 to 200.")
    if not 0 <= mass_err <= mass:
        raise InputError(f"The error of the mass is {mass_err:g}. Give it in suns, from 0 to the mass.")
    speed = _KM_S * math.hypot(east, north) / parallax
    moves = f"With this parallax and proper motion, the star moves at {speed:.3g} km/s"
    if speed > 1000 or 0 < speed < 0.1:
        raise InputError(f"{moves}. Give --parallax in mas and --proper-motion in mas/yr, not in arcsec.")
    if parallax < 1:
        message = (
            f"A parallax of {parallax:g} mas puts the star beyond 1 kpc. Check that it is not in arcsec."
        )
        warnings.warn(message, TrapfitWarning, stacklevel=3)
    return HostStar((ra, dec), parallax, (east, north), mass, mass_err)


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
