"""The chance that a planet of some mass and semi-major axis would have been `detected`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._base import Array
from ..inference.field import FieldLikelihood
from .evolution import MASSES
from .host import Host

MAP_MASSES = np.geomspace(0.1, 100, 37)  # Jupiter masses
MAP_AXES = np.geomspace(1, 1000, 37)  # au
_ORBITS_LOG2, _AGES = 9, 32
_DAYS_A_YEAR = 365.25
# A fit finds the highest place near a planet, which adds this much to its S/N. The checks then pass so many.
_GAIN_SNR, _VETTED = 0.15, 0.98


@dataclass(frozen=True, eq=False)
class View:
    """One search of a star."""

    host: Host
    likelihood: FieldLikelihood
    fwhm_px: float
    pixel_scale_mas: float
    mjd: float | None = None

    @property
    def px_per_au(self) -> float:
        """On the sky."""
        assert self.host.star.parsecs
        return 1000 / self.host.star.parsecs[0] / self.pixel_scale_mas


def unit_orbits(periods: Array | float = 0.0, count_log2: int = _ORBITS_LOG2) -> Array:
    """Sky offsets x + iy (..., orbit) in units of the semi-major axis, some `periods` (..., 1) on.

    Eccentricity, orientation and phase are uniform, as in `epochs`.
    """
    eccentricity, phase, cos_tilt, periastron, node = _draws(count_log2).T[:5]
    mean = 2 * np.pi * ((phase + periods) % 1)
    anomaly = np.full_like(mean, np.pi)  # From here Newton's method always converges.
    for _ in range(12):
        anomaly -= (anomaly - eccentricity * np.sin(anomaly) - mean) / (1 - eccentricity * np.cos(anomaly))
    in_plane = np.cos(anomaly) - eccentricity + 1j * np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    in_plane *= np.exp(2j * np.pi * periastron)
    return (in_plane.real + 1j * (2 * cos_tilt - 1) * in_plane.imag) * np.exp(2j * np.pi * node)


@cache
def _draws(count_log2: int) -> Array:
    """Six numbers from 0 to 1 for each orbit, spread evenly by the powers of an irrational one."""
    steps = 1.1127756842787055 ** -np.arange(1.0, 7)  # the root of x**7 = x + 1
    return (0.5 + np.outer(np.arange(1, 2**count_log2 + 1), steps)) % 1


def completeness(views: Sequence[View], masses: Array = MAP_MASSES, axes_au: Array = MAP_AXES) -> Array:
    """The chance (mass, axis) of a detection in any of one star's views, whose planets move between them."""
    star, first = views[0].host.star, views[0].mjd or 0.0
    period_days = _DAYS_A_YEAR * np.sqrt(axes_au**3 / (star.mass or (1.0,))[0])[:, None]
    missed = np.ones((len(masses), len(axes_au), 2**_ORBITS_LOG2), np.float32)
    for view in views:
        elapsed = (view.mjd or first) - first
        places = view.px_per_au * axes_au[:, None] * unit_orbits(elapsed / period_days if elapsed else 0.0)
        _, sigma, freedom = view.likelihood.at(places.real, places.imag)
        needed = view.likelihood.detection_snr(freedom, view.fwhm_px) - _GAIN_SNR
        # Each orbit has its own age, which is the same in every view.
        ages = view.host.ages(_AGES)
        by_age = np.array([np.interp(masses, MASSES, each) for each in view.host.contrasts(ages)])
        contrasts = by_age[(_draws(_ORBITS_LOG2)[:, 5] * len(ages)).astype(int)].T
        missed *= 1 - _VETTED * special.ndtr((contrasts[:, None] / sigma - needed).astype(np.float32))
    return 1 - missed.mean(axis=-1, dtype=float)
