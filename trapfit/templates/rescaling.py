"""The channels of a cube on one grid, where their speckles coincide and a planet moves with wavelength."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from .._base import Array, with_help
from .._base.arrays import middle, radii, with_nearest
from .._observation.channel import Channel, lead_among
from .exposures import Exposures

_SINC_LOBES = 5  # on each side; they keep a PSF of 2.5 px to a part in a thousand
_SPECKLES_FWHM = (2.0, 15.0)  # outside the coronagraph, and inside what adaptive optics corrects
_LEAST_LIKENESS = 0.4  # channels that correlate less share too few speckles to be compared
_PRIOR_SIGMA = (0.02, 0.5, 0.5)  # of the stated scale, as a share, and of the centre, in pixels
_LEAST_SIGMA = (0.0, 0.03, 0.03)  # speckles that are pinned to the static ones err alike in all frames
_EDGE_PX = 3  # holds the strong taps of the resampling and of the spatial filter
_LOOKS = 8  # the mean image and its slowest changes, whose speckles differ, so that they check each other
_ROUNDS = 4  # each is linear in a shift, and leaves about a tenth of it


def registered(data: Sequence[Exposures], magnifications: Array) -> tuple[Array, Array]:
    """The channels' magnifications (channel,) and the errors (channel, 2) of their centres, as speckles show.

    The channel that is stated to need no magnification keeps that, and the centres are right on average.
    """
    lead, found = lead_among(magnifications), np.zeros((len(data), 3))
    fwhm, looks = data[lead].channel.fwhm_px, [_looks(each) for each in data]
    half = math.ceil(min(_SPECKLES_FWHM[1] * fwhm, max(data[lead].mean.shape)))
    grid, radius = (np.arange(-half, half + 1.0),) * 2, radii(2 * half + 1)
    stated = np.array([each.channel.centers.mean(axis=0, keepdims=True) for each in data])
    variance = np.zeros(3)
    for _ in range(_ROUNDS):
        centers, zooms = stated + found[:, None, 1:], magnifications * np.exp(found[:, 0] - found[lead, 0])
        poses = zip(looks, centers, zooms, strict=True)
        images = np.array(with_help(lambda pose: _resampled(*pose, grid), poses))
        seen = np.array([_seen(d.covered, c, z, grid) for d, c, z in zip(data, centers, zooms, strict=True)])
        window = ndimage.binary_erosion(seen.mean(axis=0) > 0.9, iterations=round(fwhm))
        window &= (radius > _SPECKLES_FWHM[0] * fwhm) & (radius < half)
        if np.count_nonzero(window) < 20 * fwhm**2:
            break
        fits = with_help(partial(_misalignment, window=window, fwhm_px=fwhm), images.swapaxes(0, 1))
        steps, weights = map(np.array, zip(*fits, strict=True))
        weights = np.minimum(weights, np.median(weights)) + 1e-9
        step = np.average(steps, 0, weights)
        variance = np.average(np.square(steps - step).mean(axis=1), 0, weights) / max(len(steps) - 1, 1)
        found += step * np.column_stack([np.ones(len(data)), -1 / zooms, -1 / zooms])
        found -= found.mean(axis=0)
    # Speckles also change their shape with wavelength. What that could account for is left as it was stated.
    doubt = 2 * variance + np.square(_LEAST_SIGMA)
    found *= np.maximum(1 - doubt / (np.square(found).mean(axis=0) + 1e-30), 0)
    return magnifications * np.exp(found[:, 0] - found[lead, 0]), found[:, 1:]


def _looks(data: Exposures) -> Array:
    count = len(data.channel.frames)
    waves = np.cos(np.pi * np.outer(np.arange(1, min(count, _LOOKS)), np.arange(count) + 0.5) / count)
    changes = np.tensordot(waves.astype(np.float32), data.channel.frames, 1)
    return with_nearest(np.concatenate([data.mean[None], changes]), data.covered)


def _misalignment(images: Array, window: Array, fwhm_px: float) -> tuple[Array, float]:
    """The zoom and the shifts in x and y (channel, 3) that images (channel, y, x) hold; and their weight."""
    unit = np.eye(len(window), dtype=images.dtype)  # As matrices, the filters are four times as quick.
    fine, coarse = (ndimage.gaussian_filter1d(unit, share * fwhm_px, axis=0) for share in (0.25, 1))
    images = fine @ images @ fine.T - coarse @ images @ coarse.T
    images /= np.maximum(middle(np.abs(images[:, window]).T), 1e-30)[:, None, None]
    # Where the channels disagree there is noise or a companion, and those places count for little.
    level = np.sqrt(ndimage.gaussian_filter(images.var(axis=0), fwhm_px)[window]) + 1e-9
    level *= np.maximum(level / np.median(level), 1) ** 0.5
    y, x = np.array(np.nonzero(window)) - len(window) // 2
    along_y, along_x = (each[:, window] / level for each in np.gradient(images, axis=(1, 2)))
    values = images[:, window] / level
    norms = np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)
    values, steps = values / norms, []
    likeness = (values @ values.T).astype(float) * (1 - np.eye(len(values)))
    speckles = np.count_nonzero(window) / fwhm_px**2
    weights = speckles * (likeness > _LEAST_LIKENESS) / (2 - 2 * likeness + 1e-4)
    for slopes, sigma in zip((x * along_x + y * along_y, along_x, along_y), _PRIOR_SIGMA, strict=True):
        slopes = slopes / norms
        # Products of two channels hold their speckles, and not their noise.
        curvature, overlap = weights * np.maximum(slopes @ slopes.T, 0), slopes @ values.T
        differences = overlap.diagonal()[:, None] - overlap
        system = np.diag(curvature.sum(axis=1) + sigma**-2) - curvature
        step = np.linalg.solve(system, (weights * (differences - differences.T)).sum(axis=1) / 2)
        steps.append(np.clip(step, -2 * sigma, 2 * sigma))
    return np.transpose(steps), float(weights.sum())


def common_grid(data: Sequence[Exposures], magnifications: Array, radius_px: float) -> tuple[Array, Array]:
    """The offsets x and y from the star of a grid that holds every channel, out to a radius."""
    centers = np.array([each.channel.centers.mean(axis=0) for each in data])
    sizes = np.array([each.usable.shape[::-1] for each in data])
    low = np.maximum((-centers * magnifications[:, None]).min(axis=0), -radius_px)
    high = np.minimum(((sizes - 1 - centers) * magnifications[:, None]).max(axis=0), radius_px)
    first, end = np.floor(low), np.ceil(high) + 1
    return np.arange(first[0], end[0]), np.arange(first[1], end[1])


def shared_by(data: Sequence[Exposures], magnifications: Array) -> Channel:
    """What the rescaled channels share: their unit and amplitudes, and the size and width of their PSFs."""
    channels, lead = [each.channel for each in data], lead_among(magnifications)
    amplitudes = np.array([channel.amplitudes for channel in channels])
    by_frame = not np.allclose(amplitudes, amplitudes[0]) or any(len(c.psf) > 1 for c in channels)
    half = math.ceil(max(c.psf.shape[-1] // 2 * m for c, m in zip(channels, magnifications, strict=True)))
    return replace(
        channels[lead],
        frames=np.zeros((0, 0, 0), np.float32),
        amplitudes=amplitudes.mean(axis=0),
        psf=np.zeros((len(amplitudes[0]) if by_frame else 1, 2 * half + 1, 2 * half + 1)),
        fwhm_px=float(np.median([c.fwhm_px for c in channels] * magnifications)),
    )


def rescaled(
    data: Exposures, like: Channel, magnification: float, offset: Array, grid: tuple[Array, Array]
) -> Exposures:
    """A channel on the grid, with the star fixed, and in the unit of contrast of the one it is `like`."""
    channel, centers = data.channel, data.channel.centers + offset
    assert channel.throughput is not None and like.throughput is not None
    gain = np.float32(like.throughput[:, 1].max() / channel.throughput[:, 1].max())
    star = centers.mean(axis=0, keepdims=True)

    def frames_of(frames: Array, stars: Array) -> Array:
        return _resampled(with_nearest(frames * gain, data.covered), stars, magnification, grid)

    def psfs_of(images: Array) -> Array:
        images, offsets = np.pad(images, [(0, 0), (1, 1), (1, 1)]), np.arange(like.psf.shape[-1])
        peak = np.full((1, 2), images.shape[-1] // 2)
        return _resampled(images, peak, magnification, (offsets - len(offsets) // 2,) * 2)

    def nearest(images: Array) -> Array:
        return images[(..., *_nearest(images.shape[-2:], star[0], magnification, grid))]

    psf = psfs_of(channel.psf)
    if len(like.psf) > 1:
        psf = psf * (channel.amplitudes / np.maximum(like.amplitudes, 1e-30))[:, None, None]
    variance = None
    if channel.variance is not None and magnification == 1:
        variance = nearest(channel.variance)
        known = np.isfinite(variance)
        variance = np.where(known, variance, np.median(variance[known]))
    seen = _seen(data.covered, centers, magnification, grid)
    channel = replace(
        like,
        frames=frames_of(channel.frames + data.mean, centers if np.ptp(centers, axis=0).any() else star),
        centers=np.tile((-grid[0][0], -grid[1][0]), (len(centers), 1)),
        magnification=magnification,
        wavelength_um=channel.wavelength_um,
        psf=psf,
        psf_errors=psfs_of(channel.psf_errors),
        psf_grid=channel.psf_grid and (channel.psf_grid[0], psfs_of(channel.psf_grid[1])),
        transmission=None if channel.transmission is None else nearest(channel.transmission),
        variance=variance,
    )
    return replace(
        data,
        channel=channel,
        # Beyond the frames there is only their edge repeated, which the filters would take for speckles.
        usable=ndimage.binary_erosion(seen, iterations=_EDGE_PX, border_value=1),
        covered=seen,
        missing=None,
        unit=data.unit / float(gain),
        references=frames_of(data.references, star),
        mean=np.zeros(seen.shape, np.float32),
    )


def _resampled(frames: Array, stars: Array, magnification: float, grid: tuple[Array, Array]) -> Array:
    """Frames (n, y, x) with stars (1 or n, 2), magnified about those. Beyond the frames their edges go on."""
    across, down = (
        _sinc_weights(stars[:, axis, None] + grid[axis] / magnification, size, min(magnification, 1))
        for axis, size in enumerate(frames.shape[:0:-1])
    )
    return down.astype(frames.dtype) @ (frames @ across.astype(frames.dtype).mT)


def _sinc_weights(places: Array, size: int, band: float) -> Array:
    """Weights (..., place, size) that interpolate a row of pixels, and keep a share of its frequencies."""
    reach = math.ceil(_SINC_LOBES / band)
    pixels = np.floor(places)[..., None].astype(int) + np.arange(1 - reach, reach + 1)
    lag = band * (pixels - places[..., None])
    taps = np.sinc(lag) * np.cos(np.pi / 2 * np.clip(lag / _SINC_LOBES, -1, 1)) ** 2
    cells = size * np.arange(places.size).reshape(*places.shape, 1) + np.clip(pixels, 0, size - 1)
    taps /= taps.sum(axis=-1, keepdims=True)
    weights = np.bincount(cells.ravel(), taps.ravel(), places.size * size)
    return weights.reshape(*places.shape, size)


def _nearest(shape: tuple[int, ...], star: Array, magnification: float, grid: tuple[Array, Array]) -> tuple:
    """The index of the pixel, in an image of that shape, that is nearest to each of the grid's."""
    x, y = (np.rint(star[axis] + grid[axis] / magnification).astype(int) for axis in (0, 1))
    return np.ix_(np.clip(y, 0, shape[0] - 1), np.clip(x, 0, shape[1] - 1))


def _seen(covered: Array, stars: Array, magnification: float, grid: tuple[Array, Array]) -> Array:
    """The grid's pixels that lie among data, wherever the star (n, 2) is."""
    star = stars.mean(axis=0)
    inside = ndimage.binary_erosion(covered, iterations=1 + round(float(np.abs(stars - star).max())))
    return inside[_nearest(covered.shape, star, magnification, grid)]
