"""The PSFs of an observation: from a file, a grid of them over the field, or a stand-in."""

import math
from typing import Any

import numpy as np
from scipy import special

from .._base import Array, InputError, single_threaded_blas, with_help
from .._base.arrays import distances, widened
from .._formats import values
from .._formats.images import Images, as_images, in_memory
from .._formats.remarks import Remarks
from .._formats.spelling import stand_in_named
from .psf_stack import FIX, prepare
from .samples import Frames
from .saturation import FLAT, saturation
from .star_image import OUTSHINES, find_star, without_rays
from .timeline import bin_means

# How far a stand-in is drawn, in FWHM: to where it is below 5e-5 of its peak, with room to shift it.
REACH_FWHM = {"airy": 12, "gaussian": 3}


class Psfs:
    """What `--psf` holds, for a cube of `shape` (channel, frame).

    After `fit` or `draw`, each channel in use has `stacks` (1, frame or node, n, n), `errors`
    (mode, n, n) and `widths`. `positions` (node, 2) are those of a grid, in pixels of the cube.
    """

    stacks: list[Array]
    errors: list[Array]
    widths: Array
    saturation: str | None = None  # in words
    matrix: Array = np.eye(2)  # the cube's pixel matrix: widths are in square pixels

    def __init__(
        self, psf: Any, axis: Any, oversampling: Any, positions: Any, shape: tuple[int, ...], remarks: Remarks
    ) -> None:
        self.stand_in = stand_in_named(psf)
        self.name = self.stand_in
        self.is_rough = self.stand_in is not None  # whether the width is only a guess
        self.positions: Array | None = None
        if self.stand_in is not None:
            if oversampling not in (None, 1) or positions is not None:
                flag = "--psf-oversampling" if positions is None else "--psf-positions"
                raise InputError(f"--psf {psf} is drawn alike on all the cube's pixels. Leave out {flag}.")
            return
        images = as_images(psf, "--psf")
        self.name = values.shape_text(images.shape[:-3:-1]) + " px"
        self.images = _on_detector_grid(images, oversampling, remarks)
        self.is_guessed = axis is None
        if positions is not None:
            if axis is not None:
                raise InputError("--psf-positions and --psf-axis both say what the PSFs are. Give only one.")
            self.positions = _checked_positions(positions, images.shape)
            axis = "exposure"  # of any number, but they will not be averaged
        planes, self.axis = _layout(images.shape, axis, *shape[:2])
        self.planes = np.broadcast_to(planes, (shape[0], planes.shape[1]))

    def _planes(self, channel: int, frames: Array) -> Array:
        return self.planes[channel, frames] if self.axis == "frame" else self.planes[channel]

    def lacks_star(self, channel: int, frames: Array) -> bool:
        """Whether a channel has PSFs of its own, and one shows no star, as in a telluric band."""
        if self.stand_in is not None or self.planes[0, 0] == self.planes[-1, 0]:
            return False
        images = (self.images.read([plane], dtype=float)[0] for plane in self._planes(channel, frames))
        return any(find_star(image) is None for image in images)

    def fit(self, cube: Frames, starts: Array, fwhm_px: Any, remarks: Remarks) -> None:
        """For the cube's channels and frames in use, which are binned from `starts`."""
        rows = [tuple(self._planes(channel, cube.frames)) for channel in cube.channels]
        average = self.axis != "frame" and self.positions is None
        self.saturation = self._saturation(np.unique(rows))
        how = average, self.is_guessed, bool(self.saturation), self.matrix, remarks
        try:
            with single_threaded_blas():  # or the last digits would differ on a cluster's workers
                distinct = list(dict.fromkeys(rows))
                fitted = with_help(lambda row: prepare(self.images, row, *how), distinct)
        except InputError as error:
            raise InputError(f"{self.saturation} {FIX}" if self.saturation else str(error)) from error
        if self.saturation:
            remarks.warn(f"{self.saturation} Its peak was restored from its flanks, with a larger error.")
        stacks, errors, widths = zip(*(fitted[distinct.index(row)] for row in rows), strict=True)
        size = max(stack.shape[-1] for stack in stacks)
        self.stacks = [_padded(stack, size) for stack in stacks]
        self.errors = [_padded(modes, size) for modes in errors]
        self.widths = np.array(widths)
        if fwhm_px is not None:
            self.widths = values.per_channel(fwhm_px, len(self.planes), cube.channels, "--fwhm")
            _require_sane(self.widths, size)
        if self.axis == "frame":
            self.stacks = [bin_means(stack, starts) for stack in self.stacks]
            remarks.note("Each frame has its own PSF.")
        elif self.positions is not None:
            remarks.note(f"The PSF is a grid of {len(self.positions)} over the field.")
        elif len(rows[0]) > 1:
            remarks.note(f"The PSF is the mean of {len(rows[0])} exposures, each centred first.")
        if len(fitted) < len(rows):
            remarks.note("One PSF serves all channels, so contrasts are not relative to the star's spectrum.")
        if min(self.images.shape[-2:]) < 2.5 * self.widths.max():
            remarks.warn(
                f"The PSF image is only {min(self.images.shape[-2:])} px wide, under 2.5 FWHM, so it "
                "lacks the first Airy ring. That was taken from model telescopes. Give --psf a wider one."
            )
        del self.images

    def widen(self, zoom: float) -> None:
        """Make the fitted PSFs so many times as wide, at the same flux."""
        size = self.stacks[0].shape[-1]
        size += 2 * math.ceil(size * max(zoom - 1, 0) / 2)
        self.stacks = [widened(_padded(stack, size), zoom) for stack in self.stacks]
        self.errors = [widened(_padded(modes, size), zoom) for modes in self.errors]
        self.widths = self.widths * zoom
        self.is_rough = True

    def _saturation(self, planes: Array) -> str | None:
        """What to say of flat tops, in at most 64 of the images. A hole leaves too little to go on."""
        planes = planes[:: 1 + len(planes) // 64]
        images = self.images.read(list(planes), dtype=float)
        ceiling = OUTSHINES * float(np.median(np.fmax.reduce(images, axis=(1, 2))))
        faults = {
            k: saturation(without_rays(image, ceiling)) for k, image in zip(planes, images, strict=True)
        }
        named = [plane for plane in planes if faults[plane]]
        if not named:
            return None
        fault = next((faults[plane] for plane in named if faults[plane] != FLAT), FLAT)
        where = f" in image {values.listed(named)}" if self.images.n_planes > 1 else ""
        text = f"The PSF looks saturated{where}: it has {fault}."
        if fault != FLAT:
            raise InputError(f"{text} Contrasts would be wrong. {FIX}")
        return text

    def draw(self, cube: Frames, microns: Array | None, fwhm_px: Any, remarks: Remarks) -> None:
        """Stand-ins of unit peak. `microns` are those of all the cube's channels."""
        name = str(self.stand_in)
        if fwhm_px is None:
            raise InputError(f"--psf {name} needs a width. Give --fwhm in pixels: about 1.03 lambda / D.")
        self.widths = values.per_channel(fwhm_px, cube.shape[0], cube.channels, "--fwhm")
        if microns is not None and np.ptp(microns) and np.size(fwhm_px) == 1:
            remarks.note(
                f"--fwhm {self.widths[0]:g} is taken to hold at {microns.min():g} microns, the cube's "
                "shortest wavelength, and to grow in proportion to the wavelength."
            )
            self.widths = self.widths * microns[cube.channels] / microns.min()
        _require_sane(self.widths, min(cube.shape[2:]) / 2)
        half = math.ceil(REACH_FWHM[name] * self.widths.max())
        radii = (
            distances((2 * half + 1, 2 * half + 1), (half, half), self.matrix)
            / self.widths[:, None, None, None]
        )
        z = np.maximum(3.23268 * radii, 1e-12)  # the Airy pattern is one half at half of this factor
        self.stacks = list((2 * special.j1(z) / z) ** 2 if name == "airy" else 0.5 ** (2 * radii) ** 2)
        self.errors = [stack[:0] for stack in self.stacks]


def _padded(images: Array, size: int) -> Array:
    margin = (size - images.shape[-1]) // 2
    return np.pad(images, ((0, 0), (margin, margin), (margin, margin)))


def _require_sane(widths: Array, widest: float) -> None:
    if widths.min() < 0.5 or widths.max() > widest:
        raise InputError(f"--fwhm is under half a pixel, or over {widest:g}. Give it in pixels.")


def _layout(shape: tuple[int, ...], axis: Any, n_channels: int, n_frames: int) -> tuple[Array, str]:
    """The planes as (1 or channel, frame or exposure), and what the stack runs over."""
    if axis is not None:
        values.choice(axis, ("channel", "frame", "exposure"), "--psf-axis")
    intro = f"The PSF has shape {values.shape_text(shape)}"
    if min(shape[-2:]) < 3 or len(shape) > 4 or 0 in shape:
        raise InputError(f"{intro}. Give --psf an image of the unsaturated star, or a stack of them.")
    if len(shape) == 2:
        return np.zeros((1, 1), int), "exposure"
    intro += f", and the cube has {n_channels} channel(s) and {n_frames} frames"
    count = shape[-3]
    if len(shape) == 4:
        if shape[0] != n_channels:
            raise InputError(f"{intro}. Give the matching PSF, as (channel, exposure, y, x).")
        n_channels = 1  # which leaves the second axis to be explained
    meanings = [name for name, length in (("channel", n_channels), ("frame", n_frames)) if length == count]
    # A short stack matches the number of frames by chance too often.
    if n_channels == 1 and (count != n_frames or count <= 6):
        meanings.append("exposure")
    if axis is None and len(meanings) != 1:
        raise InputError(
            f"{intro}, so it is unclear what its {count} images are. Give the PSF that belongs to this "
            f"cube, or say what they are with --psf-axis {' or '.join(meanings or ['exposure'])}."
        )
    axis = axis or meanings[0]
    if axis not in (*meanings, "exposure"):
        raise InputError(f"{intro}, so it has no image for each {axis}. Check --psf-axis.")
    return np.arange(math.prod(shape[:-2])).reshape(-1, 1 if axis == "channel" else count), axis


def _checked_positions(value: Any, shape: tuple[int, ...]) -> Array:
    positions = values.numbers(value, "--psf-positions")
    count = (1, *shape)[-3]
    if count != 2 and positions.shape == (2, count):
        positions = positions.T
    if count < 2 or positions.shape != (count, 2) or not np.isfinite(positions).all():
        raise InputError(
            f"--psf-positions has shape {values.shape_text(positions.shape)}, and the PSF "
            f"{values.shape_text(shape)}. Give two or more PSFs, and a finite (x, y) for each."
        )
    if len(np.unique(positions, axis=0)) < count:
        raise InputError("--psf-positions has the same (x, y) twice. Give each PSF its own place.")
    return positions


def _on_detector_grid(images: Images, factor: Any, remarks: Remarks) -> Images:
    """The same light, gathered into pixels that are `factor` times as wide."""
    factor = 1 if factor is None else values.number(factor, "--psf-oversampling")
    if factor == 1:
        return images
    if not 0.1 <= factor <= min(images.shape[-2:]) / 3:
        raise InputError(
            f"The PSF's oversampling is {factor:g}, and its image is {values.shape_text(images.shape[-2:])}. "
            "Give --psf-oversampling as how many of its pixels span one of the cube's."
        )
    remarks.note(f"The PSF was resampled by a factor {factor:.4g} to the cube's pixels, keeping its flux.")
    fine = images.read_all(float)
    known = np.isfinite(fine)
    fine[~known] = 0
    # A pixel is centred on the core, since an undersampled image shifts badly.
    first = fine.reshape(-1, *fine.shape[-2:])[0]
    y, x = np.argwhere(first >= first.max() / 2).mean(axis=0)
    down = _gathering(first.shape[0], y, factor)
    across = _gathering(first.shape[1], x, factor)
    # Missing pixels take the mean of the rest of their coarse pixel, unless they are most of it.
    share = down @ known @ across.T / np.outer(down.sum(axis=1), across.sum(axis=1))
    return in_memory(down @ fine @ across.T / np.where(share > 0.5, share, np.nan))


def _gathering(size: int, star: float, factor: float) -> Array:
    """The (coarse, fine) shares of light, from a spline through its running sum. Each column sums to 1."""
    from scipy.interpolate import CubicSpline

    star = round(2 * star) / 2 + 0.5  # from the first pixel's edge; on whole pixels where it can be
    steps = np.arange(math.floor(0.5 - star / factor), math.ceil((size - star) / factor + 0.5) + 1)
    edges = np.clip(star + factor * (steps - 0.5), 0, size)
    return np.diff(CubicSpline(np.arange(size + 1), np.tri(size + 1, size, -1))(edges), axis=0)
