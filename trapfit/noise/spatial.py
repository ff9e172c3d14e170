"""The stationary filter that whitens the noise between pixels."""

import math

import numpy as np
from scipy import fft

from .._base import Array
from .._base.arrays import radii
from ..templates.pixels import Pixels

_PREDICTOR_REACH_FWHM = 0.8  # farther neighbours lie in another speckle
_LEAST_PREDICTED = 0.002  # of the variance; with less, the noise is white as it is
_MOST_SAMPLES = 30_000  # a thousand for each tap


def filter_reach_px(fwhm_px: float) -> int:
    """The half size of a whitening filter."""
    return int(max(_PREDICTOR_REACH_FWHM * fwhm_px, 2)) + 2


def whitening_filter(white: Array, pixels: Pixels, inside: Array, fwhm_px: float, ridge: float) -> Array:
    """Fit the filter to light curves (pixel, mode) that are already white in time.

    Each pixel that is `inside` (a mask over them) is predicted from the neighbours that precede it
    in raster order. What the prediction leaves is white, and so is the output of the symmetric filter with
    the same power spectrum, which is returned. Unlike a periodogram, this does not leak the halo's power
    into the high frequencies.
    """
    reach = max(_PREDICTOR_REACH_FWHM * fwhm_px, 2)
    half = int(reach)
    dy, dx = np.nonzero(radii(2 * half + 1) <= reach)
    dy, dx = dy[len(dy) // 2 :] - half, dx[len(dx) // 2 :] - half
    ys, xs = pixels.ys[inside], pixels.xs[inside]
    index = np.pad(pixels.index, half, constant_values=-1)
    neighbours = index[ys + half + dy[:, None], xs + half + dx[:, None]]
    neighbours = neighbours[:, (neighbours >= 0).all(axis=0)]
    if neighbours.shape[1] * white.shape[1] < 20 * len(dx):
        return np.ones((1, 1))
    # Many pixels with a few modes each show more than the reverse: speckle power differs between pixels.
    modes = white[:, :: math.ceil(neighbours.shape[1] * white.shape[1] / _MOST_SAMPLES)]
    level = np.sqrt(np.einsum("pm,pm->p", white, white)[neighbours].mean(axis=0))
    samples = np.take(np.ascontiguousarray(modes), neighbours, axis=0) / np.maximum(level, 1e-12)[:, None]
    samples = samples.reshape(len(dx), -1)
    moments = np.dot(samples, samples.T).astype(float)  # `@` keeps the GIL for so small a result
    system = moments[1:, 1:] + ridge * moments[0, 0] * np.eye(len(dx) - 1)
    size = 16 * half
    causal = np.zeros((size, size))
    prediction = np.linalg.solve(system, moments[1:, 0])
    if prediction @ moments[1:, 0] < _LEAST_PREDICTED * moments[0, 0]:
        return np.ones((1, 1))
    causal[dy, dx] = [1, *-prediction]
    symmetric = np.fft.fftshift(np.fft.irfft2(np.abs(np.fft.rfft2(causal)), causal.shape))
    return disc(symmetric, filter_reach_px(fwhm_px) + 0.5)


def gaussian_taps(sigma: float) -> Array:
    """A Gaussian of unit peak, out to two sigma."""
    return np.exp(-0.5 * (radii(2 * int(2 * sigma) + 1) / sigma) ** 2)


def disc(square: Array, radius_px: float) -> Array:
    """The part of a square within a radius of its pixel ``size // 2``, in a square that just holds it."""
    half = min(int(radius_px), (len(square) - 1) // 2)
    kept = slice(len(square) // 2 - half, len(square) // 2 + half + 1)
    return square[kept, kept] * (radii(2 * half + 1) <= radius_px)


def filter_images(images: Array, taps: Array) -> Array:
    """Convolve squares (..., n, n) with the taps, keeping all of the result."""
    size = images.shape[-1] + len(taps) - 1
    shape = (fft.next_fast_len(size, real=True),) * 2
    return fft.irfft2(fft.rfft2(images, shape) * fft.rfft2(taps, shape), shape)[..., :size, :size]
