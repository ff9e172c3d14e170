"""The size of the speckles. They pass the same pupil as a planet, so their spectrum ends where its does."""

import numpy as np

from .._base.types import Array
from .bright_spot import distances, filled

# Places whose rms, over a few pixels, passes this many typical speckles fade out: a companion, a hot pixel.
# Clipping them would make sharp edges, which look like fine speckles.
BRIGHTEST, SURROUNDINGS_PX = 4.0, 3.0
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


def grain_px(stamps: Array) -> float | None:
    """The FWHM that the speckles imply, or None if they are too faint to tell.

    `stamps` are (frame, n, n), with the star on the middle pixel and NaN where there is no data.
    """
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
    return float(EDGE_CYCLES / edge)


def _evened(stamp: Array) -> Array:
    """Without the halo, with speckles equally strong at every radius, and fading to the middle and rim."""
    half = len(stamp) // 2
    radius, steps = distances(stamp.shape, (half, half)), np.arange(half + 1)
    known = np.isfinite(stamp) & (radius <= half)
    if known.sum() < 900:  # too few speckles to average over
        return np.zeros(stamp.shape)
    order = np.argsort(radius[known])
    radii = radius[known][order]

    def profile(image: Array, reach: float) -> Array:
        values = image[known][order]
        spans = zip(steps, *np.searchsorted(radii, [steps - reach, steps + reach]), strict=True)
        points = [(step, np.median(values[low:high])) for step, low, high in spans if high > low]
        return np.interp(radius, *np.transpose(points))

    speckles = stamp - profile(stamp, 0.5)
    strength = profile(np.abs(speckles), 3)
    even = filled(speckles / np.where(strength > 0, strength, np.inf), 0.0)
    blur = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(stamp))] * 2) / SURROUNDINGS_PX) ** 2)
    blur /= blur[half].sum()
    even /= np.hypot(1, blur @ even**2 @ blur / BRIGHTEST**2)
    return even * np.sin(np.pi * np.minimum(radius / half, 1)) ** 2
