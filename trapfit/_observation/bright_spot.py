"""The position and width of a bright spot."""

import math

import numpy as np

from .._base.types import Array, Position

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def distances(shape: tuple[int, ...], center: Position) -> Array:
    y, x = np.ogrid[: shape[-2], : shape[-1]]
    return np.hypot(x - center[0], y - center[1])


def neighbourhood(image: Array) -> Array:
    """The 3 x 3 pixels around each pixel, as shape (9, y, x)."""
    padded, (height, width) = np.pad(image, 1, mode="edge"), image.shape
    return np.array([padded[j : j + height, i : i + width] for j in range(3) for i in range(3)])


def filled(image: Array, fallback: float) -> Array:
    """Replace each NaN by the mean of its neighbours, or by `fallback` where most are NaN too. In place."""
    holes = np.isnan(image)
    if holes.any():
        around = neighbourhood(image)[:, holes]
        count = np.isfinite(around).sum(axis=0)
        image[holes] = np.where(count >= 5, np.nansum(around, axis=0) / np.maximum(count, 1), fallback)
    return image


def brightest(image: Array) -> tuple[int, int]:
    """The (x, y) of the highest peak that is wider than a hot pixel."""
    y, x = np.unravel_index(np.argmax(np.sort(neighbourhood(image), axis=0)[:-1].sum(axis=0)), image.shape)
    top, left = max(int(y) - 1, 0), max(int(x) - 1, 0)
    around = image[top : y + 2, left : x + 2]
    j, i = np.unravel_index(np.argmax(around), around.shape)
    return int(left + i), int(top + j)


def rough_fwhm(image: Array, x: int, y: int) -> float:
    """From the length of the runs above half the peak, along its row and its column."""
    rays = (image[y, x:], image[y, x::-1], image[y:, x], image[y::-1, x])
    steps = [np.argmin(np.append(ray > image[y, x] / 2, False)) for ray in rays]
    return max(float(np.sum(steps)) / 2 - 1, 1.0)


def fit_gaussian(image: Array, start: Position, fwhm: float) -> tuple[Position, float] | None:
    """The centre and FWHM of the round Gaussian that fits the core best, or None if none does.

    The weights fall smoothly to zero around the current centre, so a symmetric spot has no bias
    wherever it lies on the pixel grid.
    """
    reach = max(1.5 * fwhm, 3.0)
    y, x = np.nonzero(distances(image.shape, start) < reach + 2)
    data = image[y, x] / np.max(image[y, x])
    height, x0, y0, sigma = 1.0, start[0], start[1], fwhm / FWHM_PER_SIGMA
    for _ in range(100):
        dx, dy = (x - x0) / sigma, (y - y0) / sigma
        square = dx**2 + dy**2
        weight = np.clip(2 * (1 - square * (sigma / reach) ** 2), 0, 1)
        shape = np.exp(-square / 2)
        slopes = shape * np.array([np.ones_like(dx), dx, dy, square]) * weight
        step = np.clip(np.linalg.lstsq(slopes.T, (data / height - shape) * weight)[0], -0.3, 0.3)
        height, x0, y0 = height * (1 + step[0]), x0 + sigma * step[1], y0 + sigma * step[2]
        sigma *= 1 + step[3]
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
