"""Which channels and frames of a cube are used."""

from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats import values
from .._formats.remarks import Remarks
from .._formats.size_limits import MIN_FRAMES
from .psf import Psfs
from .samples import Frames


def select(cube: Frames, channels: Any, drop_frames: Any, remarks: Remarks) -> None:
    """Narrow the cube to what the user asks for."""
    if channels is not None:
        cube.channels = values.indices(channels, cube.shape[0], "--channels", "channel")
    if not cube.channels.size:
        raise InputError("--channels selects nothing. Name at least one channel, or leave it out.")
    dropped = values.indices(
        () if drop_frames is None else drop_frames, cube.shape[1], "--drop-frames", "frame"
    )
    if dropped.size:
        remarks.note(f"Frames left out: {values.listed(dropped)}.")
    cube.frames = np.delete(cube.frames, dropped)
    if not cube.frames.size:
        raise InputError("No frame is left. Drop fewer frames.")


def drop_lost(cube: Frames, psfs: Psfs, microns: Array | None, remarks: Remarks) -> None:
    """Narrow the cube to the channels and frames that hold data. Every channel keeps the same frames."""
    empty = np.array([cube.empty_frames(channel) for channel in cube.channels])
    if empty.all():
        masks = [flag for flag in (cube.weights_flag, cube.bad and "--bad-pixels") if flag]
        cause = f", or is excluded by {' or '.join(masks)}" if masks else ""
        raise InputError(f"The cube holds no data: every pixel is NaN or zero{cause}. Check the files.")
    counts = np.sum(~empty, axis=1)
    faults = {
        "empty in all or most frames": lambda k, frames: counts[k] < counts.max() / 2,
        "constant in the cube": lambda k, frames: _is_constant(cube, int(cube.channels[k]), frames),
        "without a star in the PSF": lambda k, frames: psfs.lacks_star(int(cube.channels[k]), frames),
    }
    kept = list(range(len(cube.channels)))
    reasons = []
    for fault, is_lost in faults.items():
        frames = cube.frames[~empty[kept].any(axis=0)]
        lost = [k for k in kept if len(kept) > 1 and is_lost(k, frames)]
        # What ails all channels is a fault of the file, not a lost band.
        if microns is not None and 0 < len(lost) < len(kept):
            names = (f"{channel} ({microns[channel]:g} microns)" for channel in cube.channels[lost])
            reasons.append(f"{fault}: {values.listed(names, 40)}")
            kept = [k for k in kept if k not in lost]
    if reasons:
        remarks.warn(f"Skipped channels that are {'; '.join(reasons)}.")
    dropped = empty[kept].any(axis=0)
    if dropped.any():
        remarks.warn(f"Dropped frames that hold no usable pixel: {values.listed(cube.frames[dropped])}.")
    cube.channels = cube.channels[kept]
    cube.frames = cube.frames[~dropped]


def _is_constant(cube: Frames, channel: int, frames: Array) -> bool:
    images = (cube.read(channel, [frame])[0] for frame in frames)
    return not any(np.fmax.reduce(image, axis=None) > np.fmin.reduce(image, axis=None) for image in images)


def require_frames(count: int, needs_rotation: bool, fix: str) -> None:
    least = MIN_FRAMES if needs_rotation else 1
    if count < least:
        raise InputError(
            f"There are too few frames: {count}, where at least {least} are needed. {fix} "
            "With frames of other stars as --references, or two wavelengths, one is enough."
        )
