"""Where the star is. Its halo and its speckles are nearly point-symmetric about it.

The speckles give the centre to some hundredths of a FWHM, and they follow the star, not the mask. Where the
stated centre is too far off for them, the halo gives a first guess.
"""

import math

import numpy as np
from scipy import fft, ndimage

from .._base import Array
from .._base.arrays import distances, filled, middle, radii, with_nearest
from .samples import Frames
from .symmetry import brightest_region, point_symmetry

# A centre is mostly right, and otherwise off by what satellite spots leave, or now and then by far more.
_WRONG_IF_GIVEN, _WRONG_IF_GUESSED, _USUAL_FAULT_PX = 0.3, 0.5, 0.12
# Of a halo that tells its centre: within a FWHM of the stated one, and farther off. Noise has 1.
_MOST_ASYMMETRY = 0.6, 0.35
_CLEAR_ASYMMETRY = 0.2  # Without the speckles' word for it, more may be a star and a companion together.
_HALO_ERROR_FWHM = 0.07
_SPECKLES_FWHM = (2, 11)  # outside the mask, to past what adaptive optics correct
_WIDEST_PX = 60
_LOOKS = 32  # images, over the frames and the channels
_SECTORS = 12  # of a half turn. Their scatter gives the error.
# Neighbouring sectors share speckles, and coma parts the PSF's core from the speckles' centre.
_ERROR_FACTOR, _LEAST_ERROR_FWHM = 1.25, 0.01
_LEAST_SIGMA = 5.0  # of the speckles' symmetry


def center_fault(cube: Frames, angles_deg: Array, fwhm: float, is_given: bool) -> tuple[Array, float, float]:
    """What to add (2,) to the cube's centres, the chance that they are then off, and by how many px.

    Nothing is added unless the centres are more probably wrong than right.
    """
    guess, asymmetry = _halo_offset(cube, angles_deg, fwhm) or (np.zeros(2), 1.0)
    starts = [guess] if math.hypot(*guess) > fwhm or not guess.any() else [np.zeros(2), guess]
    fits = (_speckle_offset(cube, start, fwhm) for start in starts)
    offset, error = next((fit for fit in fits if math.isfinite(fit[1])), (guess, math.inf))
    if math.isinf(error):
        if asymmetry > _CLEAR_ASYMMETRY:
            return np.zeros(2), 0.0, 0.0
        error = fwhm * max(_HALO_ERROR_FWHM, asymmetry)
    square = float(offset @ offset)
    prior = _WRONG_IF_GIVEN if is_given else _WRONG_IF_GUESSED
    if_wrong = prior * _student(square, math.hypot(_USUAL_FAULT_PX, error), 1)
    wrong = if_wrong / (if_wrong + (1 - prior) * _student(square, error, _SECTORS - 1))
    if wrong < 0.5:
        # Where the frames say little, a fault is still of its usual size.
        share = 1 / (1 + error**2 / (_USUAL_FAULT_PX**2 + square))
        return np.zeros(2), wrong, math.sqrt(share * (error**2 + share * square / 2))
    return offset.round(2), 1.0, math.sqrt(error**2 + (1 - wrong) * square / 2)


def _student(square: float, scale: float, freedom: float) -> float:
    """Proportional to the density in a plane, at a squared distance."""
    return (1 + square / scale**2 / freedom) ** (-freedom / 2 - 1) / scale**2


def _halo_offset(cube: Frames, angles_deg: Array, fwhm: float) -> tuple[Array, float] | None:
    """Of the middle channel's symmetric light from the cube's centres, with its asymmetry; or None."""
    k = len(cube.channels) // 2
    picked = np.unique(np.linspace(0, len(cube.frames) - 1, 7).astype(int))
    # The inner halo is the brightest, but only the whole of it tells a lobed PSF's centre from its lobes.
    reaches = {min(8 * fwhm, _WIDEST_PX), _WIDEST_PX}

    def symmetric_about(rows: Array, near: Array, hidden_px: float = 0) -> tuple[Array, float] | None:
        stamps, stars = cube.around(k, rows, _WIDEST_PX, near)
        image, guess = middle(stamps), tuple(stars.mean(axis=0) + near)
        image[distances(image.shape, guess) < hidden_px] = np.nan
        center, asymmetry = min((point_symmetry(image, guess, r) for r in reaches), key=lambda fit: fit[1])
        offset = center - stars.mean(axis=0)
        return (offset, asymmetry) if asymmetry < _MOST_ASYMMETRY[math.hypot(*offset) > fwhm] else None

    # The brightest region is tried last, since it may be a field star.
    found = symmetric_about(picked, np.zeros(2)) or symmetric_about(picked, _brightest_offset(cube, k, fwhm))
    if found is None or math.hypot(*found[0]) < fwhm / 2:
        return found
    # A bright companion is symmetric too, but has no halo,
    beyond_core = symmetric_about(picked, found[0], _SPECKLES_FWHM[0] * fwhm)
    if beyond_core is None or math.dist(beyond_core[0], found[0]) > fwhm / 2:
        return None
    # or at least it turns with the sky, by angles of either sign.
    ends = angles_deg.argmin(), angles_deg.argmax()
    first, last = (symmetric_about(np.array([end]), found[0]) for end in ends)
    if first is None or last is None:
        return found
    start, end = complex(*first[0]), complex(*last[0])
    turn = np.exp(1j * np.radians(np.ptp(angles_deg)))
    miss = min(abs(end - start * turn), abs(end - start / turn))
    return None if abs(end - start) > max(3 * miss, 0.6) else found


def _brightest_offset(cube: Frames, k: int, fwhm: float) -> Array:
    step = 1 + min(cube.shape[2:]) // 400  # a large frame is thinned, for speed
    block = min(max(round(fwhm / step), 3), *cube.shape[2:])
    frames = cube.data.read(cube.channels[k], cube.frames[[0, -1]])
    place = np.multiply(step, brightest_region(frames[:, ::step, ::step], block))
    return place - cube.centers[k, [0, -1]].mean(axis=0)


def _speckle_offset(cube: Frames, guess: Array, fwhm: float) -> tuple[Array, float]:
    """The offset at which the speckles best match their half turn. Its error is infinite if they do not."""
    half = min(math.ceil(_SPECKLES_FWHM[1] * fwhm), _WIDEST_PX)
    images, stars, known = _speckles(cube, guess, half, fwhm)
    radius = radii(2 * half + 1) / fwhm
    window = known & known[::-1, ::-1] & (radius > _SPECKLES_FWHM[0]) & (radius < half / fwhm - 1)
    if np.count_nonzero(window) < 2 * _SECTORS * fwhm**2:
        return guess, math.inf
    azimuths = np.arctan2(*(np.argwhere(window) - half).T)
    sectors = (azimuths / np.pi * _SECTORS % _SECTORS).astype(int) == np.arange(_SECTORS)[:, None]
    rings = radius[window].astype(int)
    # The window keeps clear of the rim, so these need no padding.
    size = fft.next_fast_len(2 * half + 1, real=True)
    spectra = fft.rfft2(images, (size, size))
    along_x, along_y = -2j * np.pi * fft.rfftfreq(size), -2j * np.pi * fft.fftfreq(size)
    ys, xs = np.nonzero(window)
    offset = guess
    for _ in range(5):
        dx, dy = (half - stars - offset).T[..., None]
        phases = np.exp(dy * along_y).astype("F")[..., None] * np.exp(dx * along_x).astype("F")[:, None]
        moved = fft.irfft2(spectra * phases, (size, size))
        here = moved[:, ys, xs]
        slope = (
            np.array(
                [moved[:, ys, xs + 1] - moved[:, ys, xs - 1], moved[:, ys + 1, xs] - moved[:, ys - 1, xs]]
            )
            / 2
        )
        # The window is symmetric, so its half turn is its reverse.
        there, mirrored = here[:, ::-1], -slope[..., ::-1]
        # A ring counts as far as its light is symmetric, and not noise.
        shared = np.vecdot(here.T, there.T)
        likeness = np.bincount(rings, shared) / (np.bincount(rings, np.square(here).sum(axis=0)) + 1e-30)
        weights = (likeness.clip(0) / (1 - likeness.clip(0, 0.95) ** 2))[rings]
        curvature = np.tensordot(slope * weights, mirrored, ((1, 2), (1, 2)))
        by_sector = sectors @ shared
        is_symmetric = by_sector.sum() > _LEAST_SIGMA * math.sqrt(_SECTORS) * by_sector.std(ddof=1)
        if np.linalg.eigvalsh(curvature + curvature.T)[0] <= 0:
            return guess, math.inf
        scores = ((there - here) * (slope + mirrored)).sum(axis=1) * weights @ sectors.T / 2
        steps = np.linalg.solve(curvature + curvature.T, scores)
        offset = offset + steps.sum(axis=1).clip(-fwhm / 4, fwhm / 4)
        if math.hypot(*steps.sum(axis=1)) < 0.03 * fwhm:
            scatter = _ERROR_FACTOR * math.sqrt(_SECTORS * steps.var(axis=1, ddof=1).mean())
            return offset, math.hypot(scatter, _LEAST_ERROR_FWHM * fwhm) if is_symmetric else math.inf
    return guess, math.inf


def _speckles(cube: Frames, offset: Array, half: int, fwhm: float) -> tuple[Array, Array, Array]:
    """Squares in which all speckles are equally strong, the centres (n, 2) in them, and the known pixels."""
    channels = np.unique(np.linspace(0, len(cube.channels) - 1, 5).round().astype(int))
    rows = np.unique(np.linspace(0, len(cube.frames) - 1, _LOOKS // len(channels)).astype(int))
    parts = [cube.around(k, rows, half, offset) for k in channels]
    images, stars = map(np.concatenate, zip(*parts, strict=True))
    images = np.array([filled(image, np.nan) for image in images])
    known = np.isfinite(images).mean(axis=0) > 0.8
    images = np.nan_to_num(with_nearest(images, known)) if known.any() else np.zeros_like(images)

    def smoothed(values: Array, sigma_fwhm: float) -> Array:
        return ndimage.gaussian_filter(values, sigma_fwhm * fwhm, axes=(1, 2), truncate=3)

    images = (images / (np.abs(images).max() or 1)).astype(np.float32)
    images = smoothed(images, 0.2) - smoothed(images, 1.5)
    images /= np.sqrt(smoothed(images**2, 1)) + 1e-15
    return images, stars, ndimage.binary_erosion(known, iterations=math.ceil(fwhm), border_value=1)
