"""What changes from frame to frame, apart from the pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats import values
from .._formats.remarks import Remarks

MIN_ROTATION_DEG = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class Timeline:
    """Values for the channels and frames in use, before binning."""

    angles_deg: Array  # (frame,)
    sweep_deg: Array  # (frame,)
    centers: Array  # (channel, frame, 2)
    amplitudes: Array  # (channel, frame)
    regressors: Array  # (frame, series)

    @classmethod
    def checked(
        cls,
        channels: Array,
        frames: Array,
        shape: tuple[int, ...],
        *,
        angles_deg: Array,
        centers: Array,
        amplitudes: Any,
        smear_deg: Any,
        regressors: Any,
        needs_rotation: bool,
    ) -> "Timeline":
        """Select from values for the whole cube. Those of dropped frames may be missing."""
        n_channels, n_frames = shape[:2]
        smear = 0.0 if smear_deg is None else values.in_unit(smear_deg, "deg", "--smear")
        sweeps = values.per_channel_and_frame(smear, 1, n_frames, "--smear")[0]
        brightness = 1.0 if amplitudes is None else amplitudes
        brightness = values.per_channel_and_frame(brightness, n_channels, n_frames, "--amplitudes")
        line = cls(
            angles_deg=np.unwrap(_finite(angles_deg, frames, "--angles"), period=360),
            sweep_deg=np.abs(_finite(sweeps, frames, "--smear")),
            centers=_finite(centers[channels].swapaxes(0, 1), frames, "--centers").swapaxes(0, 1),
            amplitudes=_finite(brightness[channels].T, frames, "--amplitudes").T,
            regressors=_finite(values.time_series(regressors, n_frames), frames, "--regressors"),
        )
        line._require_sense(shape[2], shape[3], needs_rotation)
        return line

    @property
    def rotates(self) -> bool:
        return bool(np.ptp(self.angles_deg) >= MIN_ROTATION_DEG)

    def _require_sense(self, height: int, width: int, needs_rotation: bool) -> None:
        if needs_rotation and not self.rotates:
            raise InputError(
                f"There is no field rotation: every angle is {self.angles_deg[0]:.2f} degrees, so a planet "
                "cannot be told from a speckle. Give --angles the angles of a pupil-tracking sequence, "
                "frames of other stars with --references, or a cube of two or more wavelengths."
            )
        outside = np.any((self.centers < -0.5) | (self.centers > (width - 0.5, height - 0.5)), axis=-1)
        if outside.any():
            x, y = self.centers[outside][0]
            raise InputError(
                f"The star's centre ({x:g}, {y:g}) lies outside the frames of {width} x {height} px. "
                "Give --center or --centers as zero-based (x, y) pixels of this cube."
            )
        if self.amplitudes.min() < 0 or not self.amplitudes.any(axis=1).all():
            raise InputError("--amplitudes are negative or all zero. Give relative brightnesses, near 1.")


def _finite(array: Array, frames: Array, flag: str) -> Array:
    missing = ~np.isfinite(array[frames]).all(axis=tuple(range(1, array.ndim)))
    if missing.any():
        raise InputError(
            f"{flag} has no finite value for frame {values.listed(frames[missing])}. "
            "Fill in what is missing, or leave those frames out with --drop-frames."
        )
    return array[frames]


def oriented(given_deg: Array, flip: Any, offset: Any, remarks: Remarks) -> Array:
    flip = values.switch(flip, "--flip-angles")
    offset = values.number(values.in_unit(offset, "deg", "--angle-offset"), "--angle-offset")
    if flip:
        remarks.note("The angles were negated.")
    if not math.isclose(offset, 0):
        remarks.note(f"{offset:g} degrees were added to the angles.")
    return (-given_deg if flip else given_deg) + offset


def star_centers(center: Any, centers: Any, shape: tuple[int, ...], remarks: Remarks) -> Array:
    """Shape (channel, frame, 2), for a cube of `shape` (channel, frame, y, x)."""
    if center is not None and centers is not None:
        raise InputError("--center and --centers both place the star. Give only one of them.")
    if centers is not None:
        return values.star_positions(centers, shape[0], shape[1])
    if center is None:
        center = (shape[3] // 2, shape[2] // 2)
        remarks.note(f"No centre was given, so the star is taken to be at {center}.")
    return np.broadcast_to(values.pair(center, "--center"), (*shape[:2], 2))
