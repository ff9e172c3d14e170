"""The template's products with the data at every position of a ring at once.

The sky's rotation is a shift in azimuth. So each node's scores go through the PSF once, onto a polar grid,
and Fourier transforms along the azimuth add them up along every track, in both senses.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from .._base import Array
from . import kernels
from .forward import Track, spline_gain
from .pixels import Pixels, filter_curves

_STEP_FWHM = 0.3  # a quintic spline then errs by a few parts in a thousand
_EDGE_STEPS = 5  # over which the spline forgets the grid's edge


def correlate_ring(
    tracks: Sequence[Track], spline: Array, pixels: Pixels, scores: Array, positions: Array
) -> Array:
    """`Track.correlate` (track, position, 3) for tracks with the same centres, and one spline (n, n).

    `scores` are (pixel, node), or (pixel, 1) if the nodes share them.
    """
    channel, points = tracks[0].channel, positions @ (1, 1j)
    separations, step = np.abs(points), _STEP_FWHM * channel.fwhm_px / channel.magnification
    edge = _EDGE_STEPS * step
    radii = np.arange(separations.min() - edge, separations.max() + edge + step, step)
    count = fft.next_fast_len(math.ceil(2 * np.pi * radii[-1] / step), real=True)
    grid = np.outer(radii, np.exp(2j * np.pi * np.arange(count) / count)).reshape(-1, 1).view(float)
    grid = grid @ channel.to_grid.T
    centers = tracks[0].centers if scores.shape[1] > 1 else tracks[0].centers.mean(axis=0, keepdims=True)

    polar = _on_grid(spline, pixels, scores, grid, centers).reshape(len(radii), count, -1)
    spectra = fft.rfft(polar, axis=1).transpose(1, 0, 2)
    del polar

    orders, totals = np.arange(len(spectra)), []
    for track in tracks:
        phases = (orders[:, None, None] * track.angles_rad % (2 * np.pi)).astype(scores.dtype)
        turns = (np.cos(phases) - 1j * np.sin(phases)).mean(axis=2)
        turns = turns if scores.shape[1] > 1 else turns.mean(axis=1, keepdims=True)
        total = (spectra @ turns[..., None])[..., 0].T / spline_gain(2 * np.pi * orders / count)
        totals += [total, _slope(total) / step, 1j * total * orders / radii[:, None]]
    splines = ndimage.spline_filter1d(fft.irfft(np.stack(totals, axis=-1), count, axis=1), 5, axis=0)

    # The azimuth is periodic, and the radius is not.
    index = np.arange(len(radii) * count, dtype=np.int32).reshape(-1, count)
    index = np.pad(index, ((0, 0), (kernels.TAPS,) * 2), "wrap")
    azimuths = np.angle(points) % (2 * np.pi) * count / (2 * np.pi) + kernels.TAPS
    places = np.column_stack([azimuths, (separations - radii[0]) / step])
    out = np.zeros((len(points), len(totals)))
    kernels.sample(splines.reshape(-1, len(totals)), index, places, np.zeros((len(totals), 2)), out)
    return out.reshape(len(points), -1, 3).swapaxes(0, 1)


def _on_grid(spline: Array, pixels: Pixels, scores: Array, grid: Array, centers: Array) -> Array:
    """The scores' products (point, node) with a PSF at each point of a grid about the nodes' centres."""
    reached = Pixels.of(_near_ring(pixels.index.shape, centers, grid))
    matched = filter_curves(scores, pixels, reached, spline[::-1, ::-1])
    products = np.zeros((len(grid), scores.shape[1]), scores.dtype)
    kernels.sample(matched, reached.index, grid, centers, products)
    return products


def _near_ring(shape: tuple[int, ...], centers: Array, grid: Array) -> Array:
    """Mask (y, x) of the pixels that a spline needs, for a grid (point, 2) about any of the centres."""
    star, distances = centers.mean(axis=0), np.hypot(*grid.T)
    margin = 4.3 + np.hypot(*(centers - star).T).max()
    squared = np.square(np.arange(shape[1]) - star[0]) + np.square(np.arange(shape[0]) - star[1])[:, None]
    return (squared >= max(distances.min() - margin, 0) ** 2) & (squared <= (distances.max() + margin) ** 2)


def _slope(values: Array) -> Array:
    """Along the first axis, to sixth order."""
    return ndimage.correlate1d(values, np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, axis=0, mode="nearest")
