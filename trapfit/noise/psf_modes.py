"""The images in which a source may depart from the PSF. They are on the PSF's grid, whose peak is one."""

import math
from functools import lru_cache

import numpy as np

from .._base import Array
from .._base.arrays import radii
from .._observation.channel import Channel
from .._observation.psf_prior import CORE_FWHM, aberration_variance, blobs
from ..templates.forward import middle_of, padded

# Enough for the first two Airy rings; and for focus, astigmatism, coma and trefoil.
SHAPES, CHANGING_SHAPES = 60, 9
# The shapes fade out where a fit's pixels and stamps end, or they would take out light that no fit has seen.
_FADING_FWHM = (2.0, 2.6)


def psf_modes(channel: Channel) -> tuple[Array, Array, Array]:
    """The modes of a channel's mean PSF.

    Returns
    -------
    lasting : (mode, n, n) array
        Shapes that aberrations give, each as large as it is likely; then the errors of the PSF's file.
    changing : (mode, n, n) array
        The PSF; its change with a shift of one FWHM along each axis; and the first shapes.
    overlap : (3, shape) array
        The flux and the shifts that were taken out of each shape, so that it leaves both as they are.
    """
    fwhm = channel.fwhm_px
    psf = middle_of(channel.psf.mean(axis=0), math.ceil((CORE_FWHM + 1) * fwhm))
    size = len(psf)
    frequency = 2j * np.pi * fwhm * np.fft.fftfreq(size)
    slopes = [np.fft.ifft2(np.fft.fft2(psf) * each).real for each in (frequency, frequency[:, None])]
    pose = np.array([psf, *slopes]) * np.clip((size // 2 - radii(size)) / fwhm, 0, 1)
    shapes = _shapes(size, fwhm)
    overlap = np.linalg.lstsq(pose.reshape(3, -1).T, shapes.reshape(SHAPES, -1).T)[0]
    shapes = shapes - np.tensordot(overlap.T, pose, 1)
    lasting = np.concatenate([shapes, middle_of(channel.psf_errors, size // 2)])
    return lasting, np.concatenate([pose, shapes[:CHANGING_SHAPES]]), overlap


def blocks_of(channel: Channel, count: int) -> Array:
    """Each frame's block (frame,), within which the changing modes are held constant."""
    frames = len(channel.angles_deg)
    return np.arange(frames) * min(frames, count) // frames


def deviation_images(channel: Channel, modes: tuple[Array, ...], coefficients: Array) -> Array:
    """The sum (1 or frame, n, n) of the lasting `psf_modes`, and of any changing ones, block by block."""
    lasting, changing, _ = modes
    total = np.tensordot(coefficients[: len(lasting)], lasting, 1)[None]
    by_block = coefficients[len(lasting) :].reshape(len(changing), -1).T
    if len(by_block):
        total = total + np.tensordot(by_block[blocks_of(channel, len(by_block))], changing, 1)
    return padded(total, channel.psf.shape[-1])


@lru_cache(64)
def _shapes(size: int, fwhm_px: float) -> Array:
    y, x = (np.indices((size, size)).reshape(2, -1) - size // 2) / fwhm_px
    patterns, places = blobs(x, y)
    patterns *= np.sqrt(aberration_variance(places, 2.0))[:, None]
    # Symmetry leaves signs and pairs of shapes open. Saved coefficients need them alike on every machine.
    uneven = np.sin(np.arange(len(places)) ** 2)
    vectors = np.linalg.eigh(patterns @ patterns.T + np.diag(1e-3 * uneven))[1][:, : -SHAPES - 1 : -1]
    fading = np.sin(np.pi / 2 * np.interp(np.hypot(x, y), _FADING_FWHM, (1, 0))) ** 2
    return ((vectors * np.sign(uneven @ vectors)).T @ patterns * fading).reshape(-1, size, size)
