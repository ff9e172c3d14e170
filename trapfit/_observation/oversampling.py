"""PSFs on a finer grid than the detector's."""

import math
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats import values
from .._formats.images import Images, in_memory
from .._formats.remarks import Remarks


def on_detector_grid(images: Images, factor: Any, remarks: Remarks) -> Images:
    """The same light, gathered into pixels that are `factor` times as wide."""
    if factor is None:
        return images
    factor = values.numbers(factor, "--psf-oversampling").squeeze()
    if factor.ndim or not 0.1 <= factor <= min(images.shape[-2:]) / 3:
        raise InputError(
            f"The PSF's oversampling is {factor}, and its image is {values.shape_text(images.shape[-2:])}. "
            "Give --psf-oversampling one number: how many of its pixels span one of the cube's."
        )
    if factor == 1:
        return images
    remarks.note(f"The PSF was resampled by a factor {factor:.4g} to the cube's pixels, keeping its flux.")
    planes = range(images.n_planes)
    star = _star(images.read([0], dtype=float)[0])
    down, across = (_gathering(*axis, float(factor)) for axis in zip(images.shape[-2:], star, strict=True))
    coarse = np.array([_gathered(images.read([plane], dtype=float)[0], down, across) for plane in planes])
    return in_memory(coarse.reshape(*images.shape[:-2], *coarse.shape[1:]))


def _star(image: Array) -> Array:
    """The (y, x) of the core. A pixel is centred on it, since an undersampled image shifts badly."""
    image = np.where(np.isfinite(image), image, 0)
    core = np.maximum(image - image.max() / 2, 0)
    if not core.any():
        return np.array(image.shape) // 2
    return np.tensordot(np.indices(image.shape), core) / core.sum()


def _gathering(size: int, star: float, factor: float) -> Array:
    """The (coarse, fine) shares of light, from a spline through its running sum. Each column sums to 1."""
    from scipy.interpolate import CubicSpline

    star = round(2 * star) / 2 + 0.5  # from the first pixel's edge; on whole pixels where it can be
    first, last = math.floor(0.5 - star / factor), math.ceil((size - star) / factor + 0.5)
    edges = np.clip(star + factor * (np.arange(first, last + 1) - 0.5), 0, size)
    return np.diff(CubicSpline(np.arange(size + 1), np.tri(size + 1, size, -1))(edges), axis=0)


def _gathered(image: Array, down: Array, across: Array) -> Array:
    """Missing pixels take the mean of the rest of their coarse pixel, unless they are most of it."""
    known = np.isfinite(image)
    light, area, full = (down @ term @ across.T for term in (np.where(known, image, 0), known, known | True))
    return np.divide(light * full, area, out=np.full_like(light, np.nan), where=area > full / 2)
