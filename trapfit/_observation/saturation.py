"""Whether an image of the star lacks its peak, judged from the file's own pixels."""

import math

import numpy as np

from .._base.types import Array
from .._formats.images import Images
from .._formats.values import listed
from .bright_spot import brightest, distances, filled

# Of a long stack, evenly spread images are looked at: up to so many, or so many pixels.
MOST_IMAGES, MOST_PIXELS = 64, 1_000_000
# A level, and the share of the pixels above half the top that may pass it. A whole peak has 0.16 and 0.03.
PLATEAUS = ((0.9, 0.45), (0.98, 0.25))
# The flanks, as shares of the top: below any plateau, and above the first Airy ring.
FLANKS = (0.12, 0.85)
# The flanks of a whole star predict its top to within a tenth.
MISSING_PEAK = 1.15
NAN_CORE = "NaN pixels in its core"


def saturation(images: Images) -> str | None:
    """What to tell the user, if the PSF looks saturated."""
    count = min(images.n_planes, MOST_IMAGES, 1 + MOST_PIXELS // max(math.prod(images.shape[-2:]), 1))
    planes = np.linspace(0, images.n_planes - 1, count if min(images.shape[-2:]) > 4 else 0).astype(int)
    faults = {plane: fault for plane in planes if (fault := _fault(images.read([plane], dtype=float)[0]))}
    if not faults:
        return None
    where = f" in image {listed(faults)}" if images.n_planes > 1 else ""
    return (
        f"The PSF looks saturated{where}: it has {next(iter(faults.values()))}. Contrasts would be wrong. "
        "Give --psf an unsaturated, unocculted star, or use --psf airy with --fwhm."
    )


def _fault(image: Array) -> str | None:
    known = np.isfinite(image)
    rim = np.concatenate([image[[0, -1]].ravel(), image[:, [0, -1]].ravel()])
    if not known.any():
        return None
    level = np.median(rim[np.isfinite(rim)] if np.isfinite(rim).any() else image[known])
    image = filled(np.where(known, image - level, np.nan), 0.0)
    x, y = brightest(image)
    if image[y, x] <= 5 * np.median(np.abs(np.diff(image))) * (image.size > 100):  # no clear star
        return None
    image = image / image[y, x]
    # The rim of a deep hole is steep, and few of its pixels come near the top.
    if hole := _hole(image, known, 0.5) or _hole(image, known, 0.25):
        return hole
    radius = _radii(image > 0.5)
    if radius is None:
        return None
    bright = (image > 0.5) & np.isfinite(radius)
    # Up to four pixels of a whole peak are equal, when it lies between them.
    flat = any(np.sum(bright & (image > level)) > max(5, share * bright.sum()) for level, share in PLATEAUS)
    if flat or _lacks_peak(image, known, radius, bright):
        return "a flat top" if known.flat[np.argmin(radius)] else NAN_CORE
    return None


def _hole(image: Array, known: Array, level: float) -> str | None:
    """What lies within the pixels above `level`, if not light. One pixel alone may be a bad one."""
    radius = _radii(image > level)
    if radius is None:
        return None
    inside = radius < max(np.median(radius[(image > level) & np.isfinite(radius)]) - 0.5, 1.1)
    if np.sum(inside & ~known) > 1:
        return NAN_CORE
    hollow = np.sum(inside & (image < 0.8 * level)) > 1 and image.flat[np.argmin(radius)] < 1.2 * level
    return "a hollow core" if hollow else None


def _radii(bright: Array) -> Array | None:
    """Distances from the middle of the bright pixels, infinite far from them; None if they are scattered."""
    y, x = np.nonzero(bright)
    spread = np.hypot(x - np.median(x), y - np.median(y))
    reach = 2 * np.median(spread) + 2
    near = spread < reach
    if near.mean() < 0.7 or bright.mean() > 0.6 or near.sum() < reach / 2:
        return None
    radius = distances(bright.shape, (x[near].mean(), y[near].mean()))
    return np.where(radius < reach, radius, np.inf)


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
    peak = np.array(np.unravel_index(np.argmin(radius), radius.shape))
    y, x = (np.argwhere(flank) - peak).T
    weight = image[flank] ** (5 / 6)
    terms = np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).T * weight[:, None]
    solver = np.linalg.pinv(terms)
    residual = image[flank] - terms @ (solver @ image[flank])
    error = math.sqrt(residual @ residual / (len(x) - 6)) * np.linalg.norm(solver[0])
    root = solver[0] @ image[flank]
    return bool(root > MISSING_PEAK ** (1 / 6) and root > 1 + 4 * error)
