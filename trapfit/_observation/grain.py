"""The size of the speckles. They pass the same pupil as a planet, so their spectrum ends where its does."""

import numpy as np
from scipy import ndimage

from .._base import Array
from .._base.arrays import distances, filled, ring_medians
from .samples import Frames

# The PSF's width over the speckles' is 0.9 on JWST, 1.0 to 1.1 in simulations and 1.15 on NACO.
USUAL_RATIO, RATIO_LIMITS = 1.05, (0.78, 1.33)
# Times the frequency cubed, speckles' power peaks below the cut-off, whatever the halo adds at low ones.
# It has fallen to this share of that peak at EDGE_CYCLES a FWHM, in simulations and on NACO and JWST.
EDGE_SHARE, EDGE_CYCLES = 0.3, 0.9
# Speckles must stand this far above the white noise at that peak, for their edge to show.
LEAST_POWER = 3.0
# Resampled noise and a bright companion's rings have a grain too, but under 0.3 of their power lasts from
# frame to frame. Of speckles', 0.5 or more does.
LASTING_SHARE = 0.35
# A detector's odd and even columns, as MIRI's, make a lasting pattern at half a cycle a pixel.
FINEST_CYCLES = 0.47


def width_by_speckles(cube: Frames, library: Frames | None, fwhm: float) -> float | None:
    """The middle channel's FWHM as its speckles show it, if they rule out `fwhm`."""
    grain = grain_px(cube, library)
    return None if grain is None or RATIO_LIMITS[0] < fwhm / grain < RATIO_LIMITS[1] else USUAL_RATIO * grain


def grain_px(cube: Frames, library: Frames | None, radius: int = 32) -> float | None:
    """The FWHM that the middle channel's speckles imply, or None if they are too faint to tell."""
    k = len(cube.channels) // 2
    stamps = cube.around(k, np.unique(np.linspace(0, len(cube.frames) - 1, 3).astype(int)), radius)[0]
    if len(stamps) == 1:  # speckles are what lasts, so a second frame is needed
        if library is None:
            return None
        stamps = np.vstack([stamps, library.around(k, np.array([0]), radius)[0]])
    size = stamps.shape[-1]
    waves = np.fft.fft2([_evened(stamp) for stamp in stamps])
    rings = np.round(np.fft.ifftshift(distances(stamps.shape, (size // 2, size // 2)))).astype(int).ravel()
    spectrum, shared = (
        (np.bincount(rings, power.mean(axis=0).ravel()) / np.bincount(rings))[: round(0.65 * size)]
        for power in (np.abs(waves) ** 2, np.real(waves[1:] * waves[:-1].conj()))
    )
    cycles = np.arange(len(spectrum)) / size
    floor = np.median(spectrum[cycles > 0.5])
    excess = np.convolve(np.maximum(spectrum - floor, 0) * cycles**3, [0.25, 0.5, 0.25], "same")
    clear = (spectrum > 2 * floor) & (cycles < FINEST_CYCLES)
    peak = int(np.argmax(excess * clear))
    # The lowest rings hold what is left of the halo.
    if peak < 3 or spectrum[peak] <= (1 + LEAST_POWER) * floor:
        return None
    level = EDGE_SHARE * excess[peak]
    last = np.flatnonzero(clear & (excess > level))[-1]
    if np.any(shared[[peak, last]] < LASTING_SHARE * spectrum[[peak, last]]):
        return None
    beyond = last + int(np.argmax(excess[last:] <= level))
    if beyond == last or beyond > 1.25 * last + 1:  # the spectrum fades into the noise, with no edge
        return None
    edge = np.interp(level, excess[[beyond, beyond - 1]], cycles[[beyond, beyond - 1]])
    grain = float(EDGE_CYCLES / edge)
    # Speckles are brightest near the star, but too few fit there if they are wide.
    return grain_px(cube, library, 64) if 5 * grain > radius == 32 else grain


def _evened(stamp: Array) -> Array:
    """Without the halo, with speckles equally strong at every radius, and fading to the middle and rim."""
    half = len(stamp) // 2
    radius = distances(stamp.shape, (half, half))
    stamp = np.where(radius <= half, stamp, np.nan)
    if np.isfinite(stamp).sum() < 900:  # too few speckles to average over
        return np.zeros(stamp.shape)
    speckles = stamp - ring_medians(stamp, radius, 1.0)
    strength = ring_medians(np.abs(speckles), radius, 4.0)
    even = filled(speckles / np.where(strength > 0, strength, np.inf), 0.0)
    # A companion or a hot pixel fades out. Clipping it would make sharp edges, like fine speckles.
    even /= np.hypot(1, ndimage.gaussian_filter(even**2, 3, mode="constant") / 4**2)
    return even * np.sin(np.pi * np.minimum(radius / half, 1)) ** 2
