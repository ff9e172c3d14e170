"""The position and width of a bright spot."""

import math
from typing import Any

import numpy as np

from .._base import Array, Position
from .._base.arrays import distances

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def fit_gaussian(
    image: Array, start: Position, fwhm: float, shape: Any = ((1, 0), (0, 1))
) -> tuple[Position, float] | None:
    """The centre and FWHM of the round Gaussian that fits the core best, or None if none does.

    The weights fall smoothly to zero around the current centre, so a symmetric spot has no bias
    wherever it lies on the pixel grid. It is round once offsets are multiplied by `shape` (2, 2).
    """
    reach = max(1.5 * fwhm, 3.0)
    y, x = np.nonzero((distances(image.shape, start) < reach + 2) & np.isfinite(image))
    if not np.any(image[y, x] > 0):
        return None
    data = image[y, x] / np.max(image[y, x])
    x0, y0 = start
    sigma = fwhm / FWHM_PER_SIGMA
    for _ in range(100):
        dx, dy = np.dot(shape, [x - x0, y - y0]) / sigma
        square = dx**2 + dy**2
        weight = np.clip(2 * (1 - square * (sigma / reach) ** 2), 0, 1)
        slopes = np.exp(-square / 2) * weight * np.array([np.ones_like(dx), dx, dy, square])
        height, *changes = np.linalg.lstsq(slopes.T, data * weight)[0]
        step = np.clip(np.divide(changes, max(height, 1e-3)), -0.3, 0.3)
        x0, y0 = (x0, y0) + sigma * np.linalg.solve(shape, step[:2])
        sigma *= 1 + step[2]
        if np.abs(step).max() < 1e-6:
            break
    if np.abs(step).max() > 1e-2 or math.dist((x0, y0), start) > reach or sigma > 2 * reach:
        return None
    return (float(x0), float(y0)), float(sigma * FWHM_PER_SIGMA)
