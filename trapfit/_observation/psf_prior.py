"""What a telescope's PSF may be, before its file is seen. Lengths are in FWHM, and the peak is one."""

from functools import cache

import numpy as np
from scipy import special

from .._base import Array

# Beyond the third Airy ring no fit leans on the PSF.
CORE_FWHM = 3.3
_RADII = np.arange(0, 12, 0.02)
_TELESCOPES = 250
_PROFILE_MODES = 28
# Blobs a little narrower than the PSF, this far apart, span all that its optics can transmit.
_BLOB_FWHM = 0.8
_BLOB_STEP = 0.45


def round_profiles(radii: Array) -> Array:
    """The mean of all round PSFs at the radii, then its patterns of variation at one sigma: (1 + mode, n)."""
    return np.array([np.interp(radii, _RADII, profile, right=0) for profile in _profile_modes()])


def blobs(x: Array, y: Array) -> tuple[Array, Array]:
    """Overlapping blobs (blob, n) at points (n,), which add up to any asymmetry; and their radii (blob,)."""
    count = int(CORE_FWHM / _BLOB_STEP)
    steps = _BLOB_STEP * np.arange(-count, count + 1)
    rows, columns = np.nonzero(np.hypot(steps, steps[:, None]) <= CORE_FWHM)
    along_x, along_y = (0.5 ** np.square(2 * (axis - steps[:, None]) / _BLOB_FWHM) for axis in (x, y))
    return along_x[columns] * along_y[rows], np.hypot(steps[rows], steps[columns])


def aberration_variance(radii: Array, slope: float = 3.0) -> Array:
    """Of a blob, relative to the middle one. Aberrations beat against the Airy rings, and fade as they do."""
    return (1 + radii**2) ** -slope


@cache
def _profile_modes() -> Array:
    profiles = _telescopes(np.random.default_rng(0))
    mean = profiles.mean(axis=0)
    # Without the weights the faint outer rings would get no modes.
    weights = 1 + _RADII**1.5
    weighted = (profiles - mean) * weights
    mixtures = np.linalg.eigh(weighted @ weighted.T)[1][:, : -_PROFILE_MODES - 1 : -1]
    return np.vstack([mean, mixtures.T @ (profiles - mean) / np.sqrt(len(profiles))])


def _telescopes(rng: np.random.Generator) -> Array:
    """Profiles (telescope, radius) over obstructions, apodizers, round aberrations, jitter and halos."""

    def drawn(low: float, high: float, power: float = 1.0) -> Array:
        return low + (high - low) * rng.random((_TELESCOPES, 1)) ** power

    pupil = np.arange(0.5, 60) / 60
    angle = np.arange(0.04, 40, 0.08)
    frequency = np.arange(0.5, 160) / 160
    phase = drawn(-0.7, 0.7) * (2 * pupil**2 - 1) + drawn(-0.5, 0.5) * (6 * pupil**4 - 6 * pupil**2 + 1)
    field = (pupil > drawn(0, 0.4)) * (1 - drawn(0, 0.7, 3) * pupil**2) * np.exp(1j * phase)
    image = np.abs((field * pupil) @ special.j0(np.pi * np.outer(pupil, angle))) ** 2
    hankel = special.j0(2 * np.pi * np.outer(angle, frequency))
    strehl = drawn(1, 0.1, 2)
    blur = np.exp(-np.square(frequency * (0.3 + drawn(0, 5, 4))))
    blur *= strehl + (1 - strehl) * np.exp(-((frequency * drawn(2, 12)) ** (5 / 3)))
    transfer = (image * angle) @ hankel * blur * frequency
    transfer /= transfer.sum(axis=1, keepdims=True)
    fine = 40 * np.linspace(0, 1, 1200) ** 1.5
    profiles = transfer @ special.j0(2 * np.pi * np.outer(frequency, fine))
    widths = 2 * fine[np.argmax(profiles < 0.5, axis=1)] * drawn(0.92, 1.08)[:, 0]
    return np.array([np.interp(_RADII * w, fine, p) for w, p in zip(widths, profiles, strict=True)])
