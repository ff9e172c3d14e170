"""The star in one image of a PSF file: where it is, and which of its pixels say something."""

import math

import numpy as np
from scipy import ndimage

from .._base import Array, Position
from .._base.arrays import distances, filled, ring_medians, scatter
from .bright_spot import fit_gaussian

LEAST_SNR = 6
# A peak this many times the other images' may be a cosmic ray.
OUTSHINES = 1.5
# The halo of a poorly corrected star can be flat, and reach this share of the peak.
BRIGHTEST_WINGS = 2e-3


def find_star(image: Array, ceiling: float = math.inf) -> tuple[Array, Position, float, float] | None:
    """The star's surroundings less their background, its centre there, its FWHM, and that background.

    None without a star. Unknown pixels are NaN. Light above `ceiling` does not help to place the star.
    """
    known = np.isfinite(image)
    if not known.any():
        return None
    level = np.median(image[known])
    above = filled(np.where(known, image - level, np.nan), 0.0)
    smooth = ndimage.median_filter(above, 3)
    # On a square-root scale, a star's breadth counts for more than a cosmic ray's height.
    breadth = np.sqrt(np.clip(smooth, 0, ceiling))
    y, x = np.unravel_index(np.argmax(ndimage.gaussian_filter(breadth, 2, mode="constant")), image.shape)
    near = distances(image.shape, (float(x), float(y))) < 3
    top = min(smooth[near].max(), ceiling)
    if top <= 0:
        return None
    spot = _spot(np.maximum(above, smooth) > top / 2, near)
    fwhm = 2 * math.sqrt(spot.sum() / math.pi)
    # Of a whole detector frame, only the star's surroundings are kept.
    reach = max(100, round(20 * fwhm))
    kept = np.s_[max(int(y) - reach, 0) : y + reach + 1, max(int(x) - reach, 0) : x + reach + 1]
    image, above, smooth, spot = image[kept], above[kept], smooth[kept], spot[kept]
    center = ndimage.center_of_mass(spot)[::-1]
    radius = distances(image.shape, center)
    image = np.where(_blanked(image, radius) | np.isinf(image), np.nan, image)
    noise = scatter(image - ring_medians(image, radius, 1.0))
    # In a tight stamp, the scatter within a ring is the star's own slope.
    if image.size > 100 and above[spot].max() <= LEAST_SNR * noise:
        return None
    # No optics give a pixel that stands so far out from its neighbours, except an undersampled peak.
    spikes = (np.abs(above - smooth) > 3 * np.abs(smooth) + 5 * noise) & (radius > 1.5) & (image != 0)
    image[spikes | (spot & (above < top / 4))] = np.nan
    background = _background(image, radius / fwhm, above[spot].max())
    image -= background
    center, fwhm = fit_gaussian(np.minimum(image, ceiling), center, fwhm) or (center, fwhm)
    return image, center, fwhm, background


def without_rays(image: Array, ceiling: float) -> Array:
    """With NaN for what passes the `ceiling` away from the star."""
    bright = image > ceiling
    star = find_star(np.where(bright, np.nan, image)) if bright.any() else None
    if star is None or star[0].shape != image.shape:
        return image
    _, center, fwhm, _ = star
    return np.where(bright & (distances(image.shape, center) > 1.5 * fwhm), np.nan, image)


def _spot(bright: Array, near: Array) -> Array:
    """The patches of bright pixels that reach into `near`, with what they enclose."""
    patches = ndimage.label(bright, np.ones((3, 3)))[0]
    return ndimage.binary_fill_holes(np.isin(patches, patches[near & bright]))


def _blanked(image: Array, radius: Array) -> Array:
    """The pixels beyond the last that holds anything: the zeros of a round mask, or of padding."""
    y, x = np.indices(image.shape, float)
    holds = np.abs(image) > 0
    return np.any([reach > reach[holds].max(initial=-1e9) for reach in (x, -x, y, -y, radius)], axis=0)


def _background(image: Array, radius_fwhm: Array, peak: float) -> float:
    """The level far from the star, if it is flat, significant and not explained by wings; else zero."""
    far = np.isfinite(image) & (radius_fwhm > 4)
    if far.sum() < 40:
        return 0.0
    nearer, farther = np.array_split(image[far][np.argsort(radius_fwhm[far])], 2)
    level = float(np.median(farther))
    error = 1.25 * scatter(farther - level) / math.sqrt(len(farther))
    is_flat = abs(np.median(nearer) - level) < 0.2 * abs(level)
    beyond_wings = level > BRIGHTEST_WINGS * peak or level < -1e-5 * peak
    return level if is_flat and beyond_wings and abs(level) > 5 * error else 0.0
