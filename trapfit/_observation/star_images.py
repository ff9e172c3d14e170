"""The PSFs of an observation, from whichever of a file, a grid over the field and a stand-in it has."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._base.errors import InputError
from .._base.threads import single_threaded_blas
from .._base.types import Array
from .._formats import values
from .._formats.images import Images
from .._formats.remarks import Remarks
from . import psf as psfs
from .binning import bin_means
from .oversampling import on_detector_grid
from .saturation import saturation
from .stand_ins import stand_in_widths, stand_ins


@dataclass(frozen=True, kw_only=True, eq=False)
class StarImages:
    """For each channel in use: `stacks` (1, frame or node, n, n), `errors` (mode, n, n) and a FWHM.

    `positions` (node, 2) are those of a grid, in pixels of the cube. `given_shape` is the (y, x) of the
    user's images, and `side_px` their shorter side in the cube's pixels.
    """

    stacks: list[Array]
    errors: list[Array]
    widths: Array
    positions: Array | None = None
    given_shape: tuple[int, ...] | None = None
    side_px: float = math.inf
    is_saturated: bool = False

    @classmethod
    def drawn(
        cls, name: str, fwhm_px: Any, microns: Array | None, used: Array, side_px: int, remarks: Remarks
    ) -> Self:
        widths = stand_in_widths(name, fwhm_px, microns, used, side_px, remarks)
        stacks = stand_ins(name, widths)
        return cls(stacks=stacks, errors=[stack[:0] for stack in stacks], widths=widths)

    @classmethod
    def measured(
        cls,
        images: Images,
        *,
        axis: str | None,
        oversampling: Any,
        positions: Any,
        fwhm_px: Any,
        shape: tuple[int, int],
        used: Array,
        frames: Array,
        starts: Array,
        remarks: Remarks,
    ) -> Self:
        """For a cube of `shape` (channel, frame), whose `frames` are in use and binned from `starts`."""
        saturated, given_shape = saturation(images), images.shape[-2:]
        images = on_detector_grid(images, oversampling, remarks)
        if positions is not None:  # each node is prepared as a frame's own PSF is
            positions = _checked_positions(positions, images, axis)
            frames = starts = np.arange(len(positions))
            axis, shape = "frame", (shape[0], len(positions))
        try:
            with single_threaded_blas():  # or the last digits would differ on a cluster's workers
                stacks, errors, widths = psfs.prepare(images, axis, shape, used, frames, remarks)
        except InputError as error:
            if saturated is None:
                raise
            raise InputError(saturated) from error
        if saturated is not None:
            remarks.warn(saturated)
        if len(stacks[0]) > 1:
            grid = f"The PSF is a grid of {len(frames)} over the field."
            remarks.note("Each frame has its own PSF." if positions is None else grid)
        stacks = [stack if len(stack) == 1 else bin_means(stack, starts) for stack in stacks]
        if fwhm_px is not None:
            widths = list(values.per_channel(fwhm_px, shape[0], used, "--fwhm"))
            if not 0.5 <= min(widths) <= max(widths) <= stacks[0].shape[-1]:
                raise InputError(
                    "--fwhm is under half a pixel, or wider than the PSF image. Give it in pixels."
                )
        return cls(
            stacks=stacks,
            errors=errors,
            widths=np.array(widths),
            positions=positions,
            given_shape=given_shape,
            side_px=min(images.shape[-2:]),
            is_saturated=saturated is not None,
        )

    def scaled(self, factors: Array) -> Self:
        stacks, errors = (
            [a * b for a, b in zip(each, factors, strict=True)] for each in (self.stacks, self.errors)
        )
        return replace(self, stacks=stacks, errors=errors)

    def psf(self, k: int) -> Array:
        """Shape (1 or frame, n, n): of a grid, its mean."""
        return self.stacks[k] if self.positions is None else self.stacks[k].mean(axis=0, keepdims=True)


def _checked_positions(value: Any, images: Images, axis: str | None) -> Array:
    if axis is not None:
        raise InputError("--psf-positions and --psf-axis both say what the PSF's images are. Give only one.")
    positions, count = values.numbers(value, "--psf-positions"), (1, *images.shape)[-3]
    positions = positions.T if positions.shape == (2, count) != (2, 2) else positions
    if count < 2 or positions.shape != (count, 2) or not np.isfinite(positions).all():
        raise InputError(
            f"--psf-positions has shape {values.shape_text(positions.shape)}, and the PSF "
            f"{values.shape_text(images.shape)}. Give two or more PSFs, and a finite (x, y) for each."
        )
    if len(np.unique(positions, axis=0)) < count:
        raise InputError("--psf-positions has the same (x, y) twice. Give each PSF its own place.")
    return positions
