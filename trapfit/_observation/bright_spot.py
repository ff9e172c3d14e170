"""The position and width of a bright spot."""

import math

import numpy as np
from scipy import ndimage

from .._base.types import Array, Position

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def distances(shape: tuple[int, ...], center: Position) -> Array:
    y, x = np.ogrid[: shape[-2], : shape[-1]]
    return np.hypot(x - center[0], y - center[1])


def neighbourhood(image: Array) -> Array:
    """The 3 x 3 pixels around each pixel, as shape (9, y, x)."""
    height, width = image.shape
    padded = np.pad(image, 1, mode="edge")
    return np.array([padded[j : j + height, i : i + width] for j in range(3) for i in range(3)])


def filled(image: Array, fallback: float) -> Array:
    """Replace each NaN by the mean of its neighbours, or by `fallback` where most are NaN too. In place."""
    holes = np.isnan(image)
    if holes.any():
        around = neighbourhood(image)[:, holes]
        count = np.isfinite(around).sum(axis=0)
        image[holes] = np.where(count >= 5, np.nansum(around, axis=0) / np.maximum(count, 1), fallback)
    return image


def scatter(values: Array) -> float:
    """The standard deviation of values around zero, if a minority of them are wild."""
    return float(1.48 * np.nanmedian(np.abs(values)))


def ring_medians(image: Array, radius: Array, width: float) -> Array:
    """The image's round part: the medians of the known pixels in rings of that `width`, interpolated."""
    known = np.isfinite(image)
    # About a centred star, whole circles of pixels lie on the edges of rings. Rounding must not part them.
    ring = (radius / width + 0.499).astype(int)
    present = np.unique(ring[known])
    return np.interp(radius / width, present, ndimage.median(image[known], ring[known], present))


def fit_gaussian(image: Array, start: Position, fwhm: float) -> tuple[Position, float] | None:
    """The centre and FWHM of the round Gaussian that fits the core best, or None if none does.

    The weights fall smoothly to zero around the current centre, so a symmetric spot has no bias
    wherever it lies on the pixel grid.
    """
    reach = max(1.5 * fwhm, 3.0)
    y, x = np.nonzero((distances(image.shape, start) < reach + 2) & np.isfinite(image))
    if not np.any(image[y, x] > 0):
        return None
    data = image[y, x] / np.max(image[y, x])
    x0, y0 = start
    sigma = fwhm / FWHM_PER_SIGMA
    for _ in range(100):
        dx = (x - x0) / sigma
        dy = (y - y0) / sigma
        square = dx**2 + dy**2
        weight = np.clip(2 * (1 - square * (sigma / reach) ** 2), 0, 1)
        shape = np.exp(-square / 2)
        slopes = shape * weight * np.array([np.ones_like(dx), dx, dy, square])
        height, *changes = np.linalg.lstsq(slopes.T, data * weight)[0]
        step = np.clip(np.divide(changes, max(height, 1e-3)), -0.3, 0.3)
        x0 += sigma * step[0]
        y0 += sigma * step[1]
        sigma *= 1 + step[2]
        if np.abs(step).max() < 1e-6:
            break
    if np.abs(step).max() > 1e-2 or math.dist((x0, y0), start) > reach or sigma > 2 * reach:
        return None
    return (float(x0), float(y0)), float(sigma * FWHM_PER_SIGMA)


def fourier_shift(images: Array, dx: float, dy: float) -> Array:
    """Move images (..., y, x) by a fraction of a pixel, without blur."""
    margin = 8
    padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(margin, margin)] * 2, mode="linear_ramp")
    height, width = padded.shape[-2:]
    phase = np.fft.fftfreq(height)[:, None] * dy + np.fft.rfftfreq(width) * dx
    moved = np.fft.irfft2(np.fft.rfft2(padded) * np.exp(-2j * np.pi * phase), (height, width))
    return moved[..., margin:-margin, margin:-margin]


def middle(values: Array) -> Array:
    """The median along the first axis of the known values. Where there are none it is NaN, in silence."""
    count = np.isfinite(values).sum(axis=0)
    ordered = np.sort(values, axis=0)  # NaN sorts last
    return np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)
