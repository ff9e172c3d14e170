"""Which channels and frames of a cube are used, and in which bins."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats import values
from .._formats.remarks import Remarks
from .._formats.size_limits import MIN_FRAMES
from .binning import bin_starts
from .lost_psfs import ChannelPsfs
from .redundancy import without_redundant
from .samples import Pixels
from .timeline import Timeline


def spans_wavelengths(microns: Array | None) -> bool:
    return microns is not None and len(np.unique(microns)) > 1


@dataclass(frozen=True, eq=False)
class Selection:
    """The cube's own indices. `needs_rotation` if neither other stars nor wavelengths show the speckles."""

    channels: Array
    frames: Array
    needs_rotation: bool

    @classmethod
    def of(
        cls,
        pixels: Pixels,
        psfs: ChannelPsfs | None,
        microns: Array | None,
        *,
        channels: Any,
        drop_frames: Any,
        has_references: bool,
        remarks: Remarks,
    ) -> Self:
        """What the user asks for, less what holds nothing, or nothing new."""
        n_channels, n_frames = pixels.cube.planes.shape
        channels = slice(None) if channels is None else channels
        used = values.indices(channels, n_channels, "--channels", "channel")
        if not used.size:
            raise InputError("--channels selects nothing. Name at least one channel, or leave it out.")
        drop_frames = () if drop_frames is None else drop_frames
        dropped = values.indices(drop_frames, n_frames, "--drop-frames", "frame")
        if dropped.size:
            remarks.note(f"Frames left out: {values.listed(dropped)}.")

        def needs_rotation(channels: Array) -> bool:
            return not has_references and not spans_wavelengths(
                None if microns is None else microns[channels]
            )

        frames = np.delete(np.arange(n_frames), dropped)
        fix = "Drop fewer frames." if dropped.size else "Give a longer sequence."
        _require_frames(len(frames), fix, needs_rotation(used))
        used, frames = _without_lost(pixels, psfs, microns, used, frames, remarks)
        fix = "The others are empty: check the cube, or select with --channels."
        _require_frames(len(frames), fix, needs_rotation(used))
        pixels.choose_units(used[0], frames[0])
        frames = without_redundant(pixels.cube, used, frames, remarks, not needs_rotation(used))
        return cls(used, frames, needs_rotation(used))

    def bins(self, timeline: Timeline, size: Any, remarks: Remarks) -> Array:
        """The place in `frames` at which each bin starts."""
        size = values.number(size, "--bin-frames", positive=True)
        if size != int(size):
            raise InputError(f"--bin-frames is {size:g}. Give a whole number.")
        starts = bin_starts(timeline.angles_deg, np.median(timeline.centers, axis=0), int(size))
        _require_frames(len(starts), "Lower --bin-frames.", self.needs_rotation)
        if size > 1:
            remarks.note(f"{len(self.frames)} frames were averaged into {len(starts)} bins.")
        return starts


def _require_frames(count: int, fix: str, needs_rotation: bool) -> None:
    if needs_rotation and count < MIN_FRAMES:
        raise InputError(
            f"There are too few frames: {count}, where at least {MIN_FRAMES} are needed. {fix} "
            "With frames of other stars as --references, or two wavelengths, one is enough."
        )
    if not count:
        raise InputError(f"No frame is left. {fix}")


def _without_lost(
    pixels: Pixels,
    psfs: ChannelPsfs | None,
    microns: Array | None,
    channels: Array,
    frames: Array,
    remarks: Remarks,
) -> tuple[Array, Array]:
    """The channels and frames that hold data. Every channel keeps the same frames."""
    row = pixels.cube.images.shape[-2] // 2
    empty = np.array([pixels.empty_frames(channel, frames, row) for channel in channels])
    if empty.all():
        masks = [flag for flag in (pixels.weights_flag, pixels.bad and "--bad-pixels") if flag]
        cause = f", or is excluded by {' or '.join(masks)}" if masks else ""
        raise InputError(f"The cube holds no data: every pixel is NaN or zero{cause}. Check the files.")
    filled = (~empty).sum(axis=1)
    kept = filled >= filled.max() / 2
    reasons = {"empty in all or most frames": ~kept}
    if kept.sum() > 1:
        tests = {"constant in the cube": lambda k, frames: pixels.is_constant(k, frames, row)}
        tests |= {} if psfs is None else {"without a star in the PSF": psfs.lacks_star}
        for reason, is_lost in tests.items():
            shared = frames[~empty[kept].any(axis=0)]
            lost = np.array([keep and is_lost(k, shared) for k, keep in zip(channels, kept, strict=True)])
            if lost.sum() < kept.sum():  # what ails all channels is a fault of the file, not a lost band
                reasons[reason], kept = lost, kept & ~lost
    if not kept.all():
        named = (f"{why}: {_named(channels[lost], microns)}" for why, lost in reasons.items() if lost.any())
        remarks.warn(f"Skipped channels that are {'; '.join(named)}.")
    dropped = empty[kept].any(axis=0)
    if dropped.any():
        remarks.warn(f"Dropped frames that hold no usable pixel: {values.listed(frames[dropped])}.")
    return channels[kept], frames[~dropped]


def _named(channels: Array, microns: Array | None) -> str:
    return values.listed((k if microns is None else f"{k} ({microns[k]:g} microns)" for k in channels), 40)
