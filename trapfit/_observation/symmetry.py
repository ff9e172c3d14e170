"""The point about which an image is most symmetric."""

import numpy as np

from .._base import Array, Position
from .._base.arrays import distances, neighbourhood


def point_symmetry(image: Array, guess: Position, radius_px: float) -> tuple[Array, float]:
    """The centre (2,), within half of `radius_px` of `guess`, about which the image is most symmetric.

    Also its asymmetry, which is 0 for an image that equals its own half turn, and 1 for noise.
    """
    usable = np.isfinite(image) & (distances(image.shape, guess) <= radius_px)
    if usable.sum() < 100 or np.ptp(image[usable]) == 0:
        return np.array(guess), 1.0
    asymmetry = _asymmetry_map(_flattened(image, usable), usable)
    asymmetry[distances(asymmetry.shape, (2 * guess[0], 2 * guess[1])) > radius_px] = np.inf
    j, i = np.unravel_index(np.argmin(asymmetry), asymmetry.shape)
    around = asymmetry[max(int(j) - 1, 0) : j + 2, max(int(i) - 1, 0) : i + 2]
    if around.shape != (3, 3) or not np.isfinite(around).all():
        return np.array(guess), 1.0
    return np.array([i + _vertex(around[1]), j + _vertex(around[:, 1])]) / 2, float(around[1, 1])


def _flattened(image: Array, usable: Array) -> Array:
    """Without hot pixels, and on a square-root scale so that a few bright speckles do not decide."""
    floor = np.percentile(image[usable], 5)
    smooth = np.sort(neighbourhood(np.where(usable, image - floor, 0.0)), axis=0)
    clipped = np.clip(np.where(usable, image - floor, 0.0), smooth[1], smooth[-2])
    return np.sqrt(np.maximum(clipped, 0)) * usable


def _asymmetry_map(image: Array, usable: Array) -> Array:
    """One less the correlation with the half turn about (x, y), at index (2 y, 2 x)."""
    shape = tuple(-(-2 * length // 32) * 32 for length in image.shape)
    mask, values, squares = (np.fft.rfft2(term, shape) for term in (usable, image, image**2))
    count, total, power, product = (
        np.fft.irfft2(term, shape) for term in (mask * mask, values * mask, squares * mask, values * values)
    )
    spread = power - total**2 / np.maximum(count, 1)
    known = (count > usable.sum() / 3) & (spread > 1e-9 * power.max())
    return np.where(known, (power - product) / np.where(known, spread, 1), np.inf)


def _vertex(three: Array) -> float:
    curvature = three[0] - 2 * three[1] + three[2]
    return float((three[0] - three[2]) / (2 * curvature)) if curvature > 0 else 0.0


def brightest_region(frames: Array, block: int) -> Position:
    """The middle of the block of pixels that stays brightest in all `frames`, as no companion does."""
    height, width = (length // block for length in frames.shape[1:])
    lasting = np.nan_to_num(frames[:, : height * block, : width * block]).min(axis=0)
    blocks = lasting.reshape(height, block, width, block).swapaxes(1, 2).reshape(height, width, -1)
    level = np.partition(blocks, block**2 // 2, axis=-1)[..., block**2 // 2]
    j, i = np.unravel_index(np.argmax(neighbourhood(level).sum(axis=0)), level.shape)
    return float(i * block + block // 2), float(j * block + block // 2)
