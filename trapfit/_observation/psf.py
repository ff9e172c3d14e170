"""From the user's PSF images to centred estimates of the PSF, of odd size and in the same unit."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Position
from .._formats.images import Images
from .._formats.remarks import Remarks
from .._formats.values import choice, shape_text
from .bright_spot import brightest, distances, filled, fit_gaussian, fourier_shift, neighbourhood, rough_fwhm
from .psf_estimate import estimate

AXES = ("channel", "frame", "exposure")
CENTRED_PX = 0.02
# The halo of a poorly corrected star can be flat, and reach this share of the peak.
BRIGHTEST_WINGS = 2e-3
# A stack as short as this matches the number of frames by chance too often.
FEW_FRAMES = 6
# Wings are continued at least this far, so that a bright source is subtracted without an edge.
LEAST_REACH_FWHM = 6


@dataclass(frozen=True)
class Star:
    """One image of the star, less its background, with NaN where it is unknown.

    `clipped` marks the pixels that may have been lower, and `step` is that of the values' rounding.
    """

    image: Array
    clipped: Array
    step: float
    center: Position
    fwhm_px: float
    background: float

    @property
    def offset_px(self) -> float:
        height, width = self.image.shape
        return math.dist(self.center, (width // 2, height // 2))


def prepare(
    images: Images, axis: str | None, shape: tuple[int, int], channels: Array, frames: Array, remarks: Remarks
) -> tuple[list[Array], list[Array], list[float]]:
    """For each of `channels`: the PSFs (1 or len(frames), n, n), their errors (mode, n, n) and their FWHM."""
    planes, per_frame = _layout(images, axis, *shape)
    if per_frame:
        planes = planes[:, frames]
    shared = len(planes) == 1
    rows = planes if shared else planes[channels]
    stars = [[_measure(images, plane) for plane in row] for row in rows]
    if axis is None and not per_frame:
        _refuse_hidden_wavelengths(stars[0])
    half = max(_half_size(star) for row in stars for star in row)
    stacks, errors, widths = zip(*(_estimated(row, half, per_frame, remarks) for row in stars), strict=True)
    _remark(stars, per_frame, shared and shape[0] > 1, remarks)
    repeats = len(channels) if shared else 1
    return [*stacks] * repeats, [*errors] * repeats, [*widths] * repeats


def _layout(images: Images, axis: str | None, n_channels: int, n_frames: int) -> tuple[Array, bool]:
    """The planes as (1 or channel, frame or exposure), and whether the second axis is the frame."""
    axis = None if axis is None else choice(axis, AXES, "--psf-axis")
    leading, planes = images.shape[:-2], np.arange(images.n_planes)
    intro = f"The PSF has shape {shape_text(images.shape)}"
    if min(images.shape[-2:]) < 3 or len(leading) > 2 or not images.n_planes:
        raise InputError(f"{intro}. Give --psf an image of the unsaturated star, or a stack of them.")
    if not leading:
        return planes.reshape(1, 1), False
    cube = f"the cube has {n_channels} channel{'s' * (n_channels > 1)} and {n_frames} frames"
    if len(leading) == 2 and leading[0] != n_channels:
        raise InputError(f"{intro}, read as (channel, exposure, y, x), but {cube}. Give the matching PSF.")
    count, by_channel = leading[-1], len(leading) == 2
    meanings = _meanings(count, 1 if by_channel else n_channels, n_frames)
    if axis is None and len(meanings) != 1:
        raise InputError(
            f"{intro}, and {cube}, so it is unclear what its {count} images are. Give the PSF that belongs "
            f"to this cube, or say what they are with --psf-axis {' or '.join(meanings or ['exposure'])}."
        )
    axis = axis or meanings[0]
    if axis != "exposure" and axis not in meanings:
        raise InputError(f"{intro}, but {cube}, so it has no image for each {axis}. Check --psf-axis.")
    return planes.reshape((count, 1) if axis == "channel" else (-1, count)), axis == "frame"


def _meanings(count: int, n_channels: int, n_frames: int) -> list[str]:
    meanings = [axis for axis, length in (("channel", n_channels), ("frame", n_frames)) if length == count]
    if n_channels == 1 and (count != n_frames or count <= FEW_FRAMES):
        meanings.append("exposure")
    return meanings


def _refuse_hidden_wavelengths(stars: list[Star]) -> None:
    widths = np.array([star.fwhm_px for star in stars])
    if len(widths) < 8 or widths.max() < 1.1 * widths.min():
        return
    if np.corrcoef(widths, np.arange(len(widths)))[0, 1] > 0.9:
        raise InputError(
            f"The {len(widths)} PSF images widen steadily from {widths[0]:.1f} to {widths[-1]:.1f} px, as "
            "wavelengths do. Give only the cube's own wavelength, or --psf-axis exposure to average them."
        )


def _measure(images: Images, plane: int) -> Star:
    what = "The PSF" if images.n_planes == 1 else f"Image {plane} of the PSF"
    image = images.read([plane])[0].astype(float)
    known = np.isfinite(image)
    if not known.any() or np.ptp(image[known]) == 0:
        raise InputError(f"{what} is empty. Give --psf an image of the unsaturated star.")
    level = float(np.median(image[known]))
    above = filled(np.where(known, image - level, np.nan), 0.0)
    x, y = brightest(above)
    noise = 1.48 * np.median(np.abs(np.diff(above)))
    fit = fit_gaussian(above, (x, y), rough_fwhm(above, x, y)) if above[y, x] > 0 else None
    # In a tight stamp, the steps between pixels are the star's own slopes.
    if fit is None or (above[y, x] < 6 * noise and image.size > 100) or above[y, x] < -above.min() / 3:
        raise InputError(f"{what} shows no clear star. Give --psf an image of the unsaturated star.")
    center, fwhm = fit
    if min(*center, image.shape[1] - 1 - center[0], image.shape[0] - 1 - center[1]) < fwhm / 2:
        raise InputError(f"{what} has its peak on the edge, at ({x}, {y}). Give --psf the whole star.")
    zero = image == 0
    known &= ~_blanked(zero | ~known, center)
    holes = ~known & (distances(image.shape, center) < fwhm)
    if np.any(holes & (neighbourhood(holes).sum(axis=0) > 2)):
        raise InputError(f"{what} has NaN pixels in its core. Repair them, or give --psf another exposure.")
    background = _background(np.where(known, image, np.nan), center, fwhm, above[y, x])
    step = float(np.diff(np.unique(image[known])).min())
    # A symmetric, noise-free PSF has few values too, but they are not evenly spaced.
    step *= np.allclose(np.sin(np.pi * (image[known] - image[y, x]) / step), 0, atol=0.03)
    clipped = zero & known & (image[known].min() == 0) & (step == 0) & (zero[known].mean() > 0.02)
    # What was set to zero lay below the least value that was kept.
    image = np.where(known, np.where(clipped, image[known & ~zero].min(), image) - background, np.nan)
    center, fwhm = fit_gaussian(filled(image.copy(), 0.0), center, fwhm) or fit
    kept, center = _surroundings(center, fwhm)
    return Star(image[kept].copy(), clipped[kept].copy(), step, center, fwhm, background)


def _blanked(empty: Array, center: Position) -> Array:
    """The pixels beyond the last that holds anything: the zeros of a round mask, or of padding."""
    y, x = np.meshgrid(*map(np.arange, empty.shape), indexing="ij")
    reaches = np.array([x, -x, y, -y, distances(empty.shape, center)])
    return np.logical_or.reduce([reach > reach[~empty].max() for reach in reaches])


def _background(image: Array, center: Position, fwhm: float, peak: float) -> float:
    """The level far from the star, if it is flat, significant and not explained by wings; else zero."""
    radius = distances(image.shape, center)
    far = np.isfinite(image) & (radius > 4 * fwhm)
    if far.sum() < 40:
        return 0.0
    nearer, farther = np.array_split(image[far][np.argsort(radius[far])], 2)
    level = float(np.median(farther))
    error = 1.86 * np.median(np.abs(farther - level)) / math.sqrt(len(farther))
    flat = abs(np.median(nearer) - level) < 0.2 * abs(level)
    beyond_wings = level > BRIGHTEST_WINGS * peak or level < -1e-5 * peak
    return level if flat and beyond_wings and abs(level) > 5 * error else 0.0


def _surroundings(center: Position, fwhm: float) -> tuple[tuple[slice, slice], Position]:
    """The part to keep of a star that comes on a whole detector frame, and its centre there."""
    reach = max(100, round(20 * fwhm))
    x, y = round(center[0]), round(center[1])
    left, top = max(x - reach, 0), max(y - reach, 0)
    return (slice(top, y + reach + 1), slice(left, x + reach + 1)), (center[0] - left, center[1] - top)


def _half_size(star: Star) -> int:
    (height, width), (x, y) = star.image.shape, map(round, star.center)
    return max(x, y, width - 1 - x, height - 1 - y, round(LEAST_REACH_FWHM * star.fwhm_px + 0.01))


def _estimated(stars: list[Star], half: int, per_frame: bool, remarks: Remarks) -> tuple[Array, Array, float]:
    """The centred PSFs (1 or frame, n, n) of one channel, the errors of their mean, and its FWHM."""
    first, fwhm = stars[0], float(np.median([star.fwhm_px for star in stars]))
    # The first image is not resampled, so that its bad pixels and its edge stay where they are.
    center = half + np.subtract(first.center, np.round(first.center))
    images = np.array([_placed(star, half, center) for star in stars])
    images[:, np.isnan(images).any(axis=0)] = np.nan
    clipped = _padded(first.clipped, first, half, False) & (len(stars) == 1 or per_frame)
    for _ in range(2):
        found = estimate(
            images if per_frame else images.mean(axis=0, keepdims=True),
            tuple(center),
            fwhm,
            clipped,
            first.step,
        )
        start = tuple(center)
        center, fwhm = fit_gaussian(found.images.mean(axis=0), start, fwhm) or (start, fwhm)
        if math.dist(center, start) < 0.02 * fwhm:  # else a bad pixel had pulled the first fit aside
            break
    if count := np.count_nonzero(found.flawed):
        remarks.note(f"Pixels of the PSF that no optics could give were left out: {count}.")
    if np.isnan(images[0][distances(images.shape, center) < 2 * fwhm]).mean() > 0.1:
        remarks.note("The PSF image ends within two FWHM, so its wings were continued as a telescope's are.")
    # Whatever the file left out fades away, rather than ending at an edge.
    fade = np.clip((half - distances(images.shape, center)) / fwhm, 0, 1)
    fade[neighbourhood(np.isfinite(images[0])).any(axis=0)] = 1
    stack, errors = (
        fourier_shift(each * fade, *(half - np.array(center))) for each in (found.images, found.errors)
    )
    return stack, errors / math.sqrt(len(stack)), fwhm


def _padded(image: Array, star: Star, half: int, outside: float) -> Array:
    (height, width), (x, y) = image.shape, map(round, star.center)
    margins = (half - y, half + y + 1 - height), (half - x, half + x + 1 - width)
    return np.pad(image, margins, constant_values=outside)


def _placed(star: Star, half: int, center: Array) -> Array:
    """The star's image in a square, with its centre moved to a place within half a pixel of the middle."""
    shift = center - half - np.subtract(star.center, np.round(star.center))
    image = _padded(star.image, star, half, np.nan)
    if math.hypot(*shift) <= CENTRED_PX:
        return image
    whole = filled(image.copy(), np.nan)
    unknown = np.isnan(image) | neighbourhood(np.isnan(whole)).any(axis=0)
    return np.where(unknown, np.nan, fourier_shift(np.nan_to_num(whole), *shift))


def _remark(stars: list[list[Star]], per_frame: bool, shared: bool, remarks: Remarks) -> None:
    everyone = [star for row in stars for star in row]
    if not per_frame and len(stars[0]) > 1:
        remarks.note(f"The PSF is the mean of {len(stars[0])} exposures, each centred first.")
    if shared:
        remarks.note("One PSF serves all channels, so contrasts are not relative to the star's spectrum.")
    offset = max(star.offset_px for star in everyone)
    if offset > CENTRED_PX:
        remarks.note(f"The PSF was centred by a shift of {'up to ' * (len(everyone) > 1)}{offset:.2f} px.")
    background = max((star.background for star in everyone), key=abs)
    if background:
        remarks.note(f"A constant background of {background:.4g} was removed from the PSF.")
