"""Whether an image of the star lacks its peak, judged from the file's own pixels."""

import math

import numpy as np
from scipy import ndimage

from .._base import Array
from .._base.arrays import distances, filled

FLAT = "a flat top"
# A level, and the share of the pixels above half the top that may pass it. A whole peak has 0.16 and 0.03.
PLATEAUS = ((0.9, 0.45), (0.98, 0.25))
# The flanks, as shares of the top: below any plateau, and above the first Airy ring.
FLANKS = (0.12, 0.85)
# The flanks of a whole star predict its top to within a tenth.
MISSING_PEAK = 1.15


def saturation(image: Array) -> str | None:
    """What the image has in place of a peak, if it looks saturated."""
    known = np.isfinite(image)
    if not known.any() or min(image.shape) < 5:
        return None
    rim = known & ~ndimage.binary_erosion(known, np.ones((3, 3)))
    image = filled(np.where(known, image - np.median(image[rim]), np.nan), 0.0)
    # The top is that of the highest peak which is wider than a hot pixel.
    breadth = 9 * ndimage.uniform_filter(image, 3) - ndimage.maximum_filter(image, 3)
    top = ndimage.maximum_filter(image, 3).flat[np.argmax(breadth)]
    if top <= 5 * np.median(np.abs(np.diff(image))) * (image.size > 100):  # no clear star
        return None
    image /= top
    # The rim of a deep hole is steep, and few of its pixels come near the top.
    if _has_hole(image, known, 0.5) or _has_hole(image, known, 0.25):
        return "dark or NaN pixels in its core"
    radius = _radii(image > 0.5)
    bright = (image > 0.5) & np.isfinite(radius)
    # Up to four pixels of a whole peak are equal, when it lies between them.
    flat = any(np.sum(bright & (image > level)) > max(5, share * bright.sum()) for level, share in PLATEAUS)
    return FLAT if flat or _lacks_peak(image, known, radius, bright) else None


def _has_hole(image: Array, known: Array, level: float) -> bool:
    """Within the pixels above `level`. One pixel alone may be a bad one."""
    radius = _radii(image > level)
    if np.isinf(radius).all():
        return False
    inside = radius < max(np.median(radius[(image > level) & np.isfinite(radius)]) - 0.5, 1.1)
    is_dark = np.sum(inside & (image < 0.8 * level)) > 1 and image.flat[np.argmin(radius)] < 1.2 * level
    return bool(is_dark or np.sum(inside & ~known) > 1)


def _radii(bright: Array) -> Array:
    """Distances from the middle of the bright pixels: infinite far from them, or if they are scattered."""
    y, x = np.nonzero(bright)
    spread = np.hypot(x - np.median(x), y - np.median(y))
    reach = 2 * np.median(spread) + 2
    near = spread < reach
    is_compact = near.mean() >= 0.7 and bright.mean() <= 0.6 and near.sum() >= reach / 2
    radius = distances(bright.shape, (x[near].mean(), y[near].mean()))
    return np.where(is_compact & (radius < reach), radius, np.inf)


def _lacks_peak(image: Array, known: Array, radius: Array, bright: Array) -> bool:
    """Whether the flanks point well above the top.

    The sixth root of an Airy core is a paraboloid. A Gaussian or a halo makes the prediction too low.
    """
    top = bright & (image >= FLANKS[1])
    if not top.any():
        return False
    ring = (radius >= np.median(radius[top])) & (radius < 1.5 * math.sqrt(bright.sum() / math.pi) + 1)
    flank = known & ring & (image > FLANKS[0]) & (image < FLANKS[1])
    if flank.sum() < 10:  # six terms are fitted
        return False
    y, x = (np.argwhere(flank) - np.unravel_index(np.argmin(radius), radius.shape)).T
    terms = np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).T * image[flank, None] ** (5 / 6)
    solver = np.linalg.pinv(terms)
    residual = image[flank] - terms @ (solver @ image[flank])
    error = math.sqrt(residual @ residual / (len(x) - 6)) * np.linalg.norm(solver[0])
    root = solver[0] @ image[flank]
    return bool(root > MISSING_PEAK ** (1 / 6) and root > 1 + 4 * error)
