"""Making frames of other stars like the target's: in flux, in place, and without sources of their own."""

import math

import numpy as np
from scipy import ndimage

from .._base import Array, Position
from .._base.arrays import distances
from .._base.matrices import product
from .._observation.channel import Channel

# The starlight that decides a reference's flux and place lies within this many FWHM.
_HALO_FWHM = 12.0
# Speckles that differ between two stars seldom reach this, plus the log of the number of frames to try.
_SOURCE_SIGMA = 8.0
_MOST_PEAKS = 30  # in one frame; the lobes that a stand-in PSF lacks count too
_SAMPLED = 40  # frames, enough to show how the references scatter


def levelled(channel: Channel) -> Array:
    """The target's frames and then the references, without backgrounds, and all as bright as the target."""
    assert channel.references is not None
    stack, count = np.concatenate([channel.frames, channel.references.frames]), len(channel.frames)
    radius = distances(stack.shape, tuple(channel.centers.mean(axis=0))).ravel()
    flat, known = stack.reshape(len(stack), -1), np.isfinite(stack[:count]).any(axis=0).ravel()

    def sample(pixels: Array) -> Array:
        chosen = np.flatnonzero(pixels & known)
        return chosen[:: len(chosen) // 500 + 1]

    outer = sample(radius >= np.quantile(radius[known], 0.5))
    flat -= _quantile(flat[:, outer], 0.5)[:, None]
    # Thermal backgrounds also slope.
    slopes = np.indices(stack.shape[1:], np.float32).reshape(2, -1)
    slopes -= slopes[:, outer].mean(axis=1, keepdims=True)
    most = _quantile(np.abs(flat[:, outer]), 0.9)[:, None]
    sky = np.nan_to_num(flat[:, outer]).clip(-most, most)
    # In double precision, since `pinv` ends with the kind of product that `product` avoids.
    flat -= product(sky, np.linalg.pinv(slopes[:, outer].astype(float)).astype(np.float32)) @ slopes
    # A high quantile follows the speckles, and neither the noise nor a source.
    flux = _quantile(np.abs(flat[:, sample(radius <= _HALO_FWHM * channel.fwhm_px)]), 0.9)
    flat[count:] *= (np.median(flux[:count]) / np.where(flux[count:] > 0, flux[count:], np.inf))[:, None]
    return stack


def align(references: Array, target: Array, channel: Channel, usable: Array) -> None:
    """Move each reference onto the target's image, in place: as the speckles show, or else as given."""
    assert channel.references is not None
    center = channel.centers.mean(axis=0)
    radius = distances(target.shape, tuple(center))
    halo = usable & (radius <= _HALO_FWHM * channel.fwhm_px)
    # Blurred, the target stays linear in a shift of a pixel.
    blur = channel.fwhm_px / 5
    weight = 1 / _by_ring(np.abs(target)[None], radius, usable)[halo]
    images = [ndimage.gaussian_filter(target, blur, order=order) for order in ((0, 1), (1, 0), (0, 0))]
    tests = np.zeros((4, *target.shape), np.float32)
    design = np.array([*(image[halo] for image in images), np.ones(halo.sum())]) * weight
    tests[:, halo] = design * weight
    tests = ndimage.gaussian_filter(tests, (0, blur, blur))
    fitted = np.linalg.lstsq(design @ design.T, np.tensordot(tests, references, ((1, 2), (1, 2))))[0]
    shifts = -(fitted[:2] / np.maximum(fitted[2], 1e-6)).T
    given = channel.references.centers - center
    alike = (fitted[2] > 0.5) & (np.hypot(*(shifts - given).T) < channel.fwhm_px / 2)
    taps = np.arange(-3, 4)
    for frame, shift in zip(references, np.where(alike[:, None], shifts, given), strict=True):
        for axis, step in zip((1, 0), shift, strict=True):
            weights = np.sinc(taps - step) * np.sinc((taps - step) / 4.5)
            ndimage.correlate1d(frame, weights / weights.sum(), axis, frame, mode="nearest")


def remove_sources(references: Array, target: Array, channel: Channel, usable: Array) -> list[str]:
    """Subtract, in place, the point sources that only references show. Says where each was."""
    assert channel.references is not None
    fwhm, center = channel.fwhm_px, channel.centers.mean(axis=0)
    own = _points(target, fwhm)
    inside = ndimage.binary_erosion(ndimage.binary_closing(usable), iterations=round(fwhm))
    sample = _points(references[:: len(references) // _SAMPLED + 1], fwhm) - own
    scatter = 1.25 * _by_ring(np.abs(sample), distances(target.shape, tuple(center)), inside)
    psf, places = channel.psf.mean(axis=0) / channel.psf.max(), dict[tuple[int, int], list[str]]()
    for frame, name in zip(references, channel.references.names, strict=True):
        for _ in range(_MOST_PEAKS):
            points = _points(frame, fwhm)
            z = (points - own) / scatter * inside
            # The dip around a source of the target's is no source.
            heights = np.where(points > 2 * np.abs(own), z, 0) / max(1.25 * np.abs(z[inside]).mean(), 1)
            y, x = map(int, np.unravel_index(np.argmax(heights), heights.shape))
            if heights[y, x] < _SOURCE_SIGMA + math.log(len(references)):
                break
            frame -= _fitted_source(frame - target, psf, (x, y), fwhm)
            place = round(x - center[0]), round(y - center[1])
            names = places.setdefault(next((p for p in places if math.dist(p, place) < 3 * fwhm), place), [])
            names += [name] * (name not in names)
    return [
        f"{place} px from the star in {names[0]}" + f" and {len(names) - 1} more" * (len(names) > 1)
        for place, names in places.items()
    ]


def _fitted_source(image: Array, psf: Array, start: Position, fwhm_px: float) -> Array:
    """The image of the point source that fits best near a position."""
    place, near = np.array(start, float), distances(image.shape, start) <= 1.5 * fwhm_px
    for _ in range(3):
        offset = len(psf) // 2 - place[::-1]
        source = ndimage.affine_transform(psf, np.ones(2), offset, image.shape)
        design = np.array([source, *np.gradient(-source)[::-1], np.ones(image.shape)])
        flux, *shift, _ = np.linalg.lstsq(design[:, near].T, image[near])[0]
        place += np.clip(np.divide(shift, max(flux, 1e-20)), -1, 1)
    return flux * source


def _points(images: Array, fwhm_px: float) -> Array:
    """Images (..., y, x) at the scale of a point source."""
    near, far = (2 * round(share * fwhm_px / 2) + 1 for share in (0.7, 2.5))
    return np.subtract(*(ndimage.uniform_filter(images, size, axes=(-2, -1)) for size in (near, far)))


def _by_ring(images: Array, radius: Array, usable: Array) -> Array:
    """An image (y, x) of the typical value of images (n, y, x) at each pixel's separation."""
    rings = (radius[usable] / 2).astype(int)
    present = np.unique(rings)
    typical = ndimage.median(images.mean(axis=0)[usable], rings, present)
    return np.maximum(np.interp(radius / 2, present + 0.5, typical), 1e-20).astype(np.float32)


def _quantile(rows: Array, level: float) -> Array:
    """Of each row's finite values; zero if it has none."""
    ordered = np.sort(rows)
    index = (level * np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True) - 1, 0)).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, index, axis=1)[:, 0])
