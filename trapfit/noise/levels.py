"""Each pixel's own level of noise."""

import numpy as np
from scipy import ndimage

from .._base import Array
from ..templates.pixels import Pixels

# With fewer modes than this, a pixel's own variance is too uncertain to weigh it by.
FEW_MODES = 20
# It is then averaged over enough neighbours to have about this many samples.
_SAMPLES = 75
_MOST_OWN_LEVEL = 2.0  # times the level that the references show, which is known to about that factor


def pixel_precision(residual: Array, pixels: Pixels, freedom: int, shares: Array | float = 1.0) -> Array:
    """One over the variance (pixel,) of light curves (layer, pixel, mode) that are white in time.

    `shares` is how many whole layers each pixel holds.
    """
    variance = np.einsum("lpm,lpm->p", residual, residual) / np.asarray(freedom * shares, residual.dtype)
    freedom *= len(residual)
    if freedom < FEW_MODES:
        ys, xs = pixels.ys - pixels.ys.min(), pixels.xs - pixels.xs.min()
        images = np.zeros((2, ys.max() + 1, xs.max() + 1), residual.dtype)
        images[0, ys, xs], images[1, ys, xs] = variance, 1
        sigma = np.sqrt(_SAMPLES / (4 * np.pi * freedom))
        total, weight = ndimage.gaussian_filter(images, (0, sigma, sigma), mode="constant")[:, ys, xs]
        variance = total / weight
    return 1 / np.maximum(variance, 1e-12)


def keep_sources_visible(precision: Array, pixels: Pixels, in_references: Array) -> Array:
    """With each pixel's level kept near what the references' curves (layer, pixel, mode) show there.

    Among few exposures, a source would otherwise raise its own pixels' levels until it was lost.
    """
    expected = pixel_precision(in_references, pixels, in_references.shape[2])
    return np.maximum(precision, expected * np.median(precision / expected) / _MOST_OWN_LEVEL)
