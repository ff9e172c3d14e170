"""From one channel's images of the star to its PSF: align them, mend each by the others, and fit."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._base import Array, InputError, Position
from .._base.arrays import distances, filled, fourier_shift, middle
from .._formats.images import Images
from .._formats.remarks import Remarks
from .psf_fit import OUTLIER_SIGMA, fit_psf
from .star_image import OUTSHINES, find_star

# Wings are continued at least this far, so that a bright source is subtracted without an edge.
LEAST_REACH_FWHM = 6
_LINEAR_SHARE = 0.8  # of its full well, a detector counts truly
_RESTORING_ERROR = 0.1  # of the lost share of a peak, as real stars that were clipped show it
_PLATEAU_FWHM = 1.3  # the diameter of a plateau at 0.4 of the peak
FIX = "Give --psf an unsaturated, unocculted star, or use --psf airy with --fwhm."


def prepare(
    images: Images,
    planes: Sequence[int],
    average: bool,
    guessed: bool,
    saturated: bool,
    matrix: Array,
    remarks: Remarks,
) -> tuple[Array, Array, float]:
    """The PSFs (1 or plane, n, n), their errors, and their FWHM.

    The images are taken as exposures if `average`, which is checked if it was only `guessed`.
    The top of a `saturated` star counts only as a lower limit, and its flanks restore the peak.
    """
    stack, center, widths = _aligned(images, planes, remarks)
    fwhm = float(np.median(widths))
    widens = average and guessed and len(widths) > 7 and widths[-1] > 1.1 * widths[0]
    if widens and np.corrcoef(widths, np.arange(len(widths)))[0, 1] > 0.9:
        raise InputError(
            f"The {len(widths)} PSF images widen steadily from {widths[0]:.1f} to {widths[-1]:.1f} px, as "
            "wavelengths do. Give only the cube's own wavelength, or --psf-axis exposure to average them."
        )
    core = distances(stack.shape, center) < 1.5 * fwhm
    # Exposures show one PSF. The PSFs of frames may truly differ, but not by a whole peak.
    stack = _mended(stack, core, 0.02 if average else 1.0)
    if average:
        stack = stack.mean(axis=0, keepdims=True)
    # Where many pixels share the lowest value, the file was cut off at the next one.
    lowest = stack[0] == np.nanmin(stack[0])
    clipped = lowest & (lowest.sum() > 8 + 0.02 * np.isfinite(stack[0]).sum())
    stack[:, clipped] = np.nanmin(stack[0][~clipped])
    if not saturated:
        return fit_psf(stack, clipped.astype(int), center, fwhm, matrix)
    top = np.nanmax(stack[0][core])
    plateau = core & (stack[0] > _LINEAR_SHARE * top)
    # Half of a low top takes in the first ring, so the plateau tells the width better.
    fwhm = math.sqrt(plateau.sum() / math.pi) * 2 / _PLATEAU_FWHM
    psfs, errors, fwhm = fit_psf(stack, clipped.astype(int) - plateau, center, fwhm, matrix)
    lost = 1 - top / psfs[0].max()
    return psfs, np.concatenate([errors, _RESTORING_ERROR * lost * psfs[:1]]), fwhm


def _aligned(images: Images, planes: Sequence[int], remarks: Remarks) -> tuple[Array, Position, Array]:
    """Squares (plane, n, n) with the star at one place near the middle; that place, and each FWHM."""
    stars = [_star(images, plane, remarks) for plane in planes]
    # What far outshines the other images may be a cosmic ray, so the star is looked for beneath it.
    peaks = np.array([image[round(y), round(x)] for image, (x, y), _ in stars])
    ceiling = OUTSHINES * float(np.median(np.nan_to_num(peaks, nan=np.inf)))
    for k in np.flatnonzero(peaks > ceiling).tolist():
        stars[k] = _star(images, planes[k], remarks, ceiling)
    widths = np.array([fwhm for _, _, fwhm in stars])
    margins = [(x, y, image.shape[1] - 1 - x, len(image) - 1 - y) for image, (x, y), _ in stars]
    half = round(max(np.max(margins), LEAST_REACH_FWHM * np.median(widths)) + 0.01)
    # The first image is not resampled, so that its bad pixels and its edge stay where they are.
    phase = np.subtract(stars[0][1], np.round(stars[0][1]))
    squares = []
    for image, center, _ in stars:
        x, y = np.round(center).astype(int)
        square = np.pad(image, half, constant_values=np.nan)[y : y + 2 * half + 1, x : x + 2 * half + 1]
        shift = phase - np.subtract(center, (x, y))
        if math.hypot(*shift) > 0.02:
            whole = filled(square.copy(), np.nan)
            unknown = np.isnan(square) | ndimage.maximum_filter(np.isnan(whole), 3)
            square = np.where(unknown, np.nan, fourier_shift(np.nan_to_num(whole), *shift))
        squares.append(square)
    return np.array(squares), (half + phase[0], half + phase[1]), widths


def _star(
    images: Images, plane: int, remarks: Remarks, ceiling: float = math.inf
) -> tuple[Array, Position, float]:
    what = "The PSF" if images.n_planes == 1 else f"Image {plane} of the PSF"
    star = find_star(images.read([plane], dtype=float)[0], ceiling)
    if star is None:
        raise InputError(f"{what} is empty, or shows no clear star. {FIX}")
    image, (x, y), fwhm, background = star
    if background:
        remarks.note("A constant background was removed from the PSF.")
    if min(x, y, image.shape[1] - 1 - x, len(image) - 1 - y) < fwhm / 2:
        raise InputError(f"{what} has its peak on the edge. Give --psf the whole star.")
    return image, (x, y), fwhm


def _mended(stack: Array, core: Array, tolerance: float) -> Array:
    """The median image stands in for what one of the images lacks.

    It does so too for pixels that stand out from the others' by over `tolerance` times the peak.
    """
    if len(stack) == 1:
        return stack
    typical = middle(stack)
    bright = core & (typical >= np.nanpercentile(typical[core], 70))
    fluxes = middle((stack[:, bright] / typical[bright]).T)
    fluxes = (fluxes / fluxes.mean())[:, None, None]
    typical = middle(stack / fluxes)
    deviations = np.abs(stack / fluxes - typical)
    # One pixel's few values tell their scatter poorly, so its neighbours' count too.
    # The seeing may change a pixel by half.
    allowed = OUTLIER_SIGMA * 1.48 * middle(deviations) + typical / 2
    agrees = deviations <= ndimage.maximum_filter(np.nan_to_num(allowed), 3) + tolerance * np.nanmax(typical)
    # An image that is wrong in its core does not tell its flux either.
    spoilt = np.any(~agrees & np.isfinite(deviations) & bright, axis=(1, 2))
    agrees[spoilt] = False
    fluxes[spoilt] = np.median(fluxes)
    return np.where(agrees | np.isnan(typical), stack, fluxes * typical)
