"""What changes from frame to frame, apart from the pixels."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats import values
from .._formats.remarks import Remarks
from .samples import Pixels


class Timeline:
    """Values for the cube's channels and frames in use, before binning. Dropped frames may lack theirs."""

    def __init__(self, cube: Pixels, angles_deg: Array, amplitudes: Any, smear: Any, regressors: Any) -> None:
        n_channels, n_frames = cube.shape[:2]
        smear = 0.0 if smear is None else values.in_unit(smear, "deg", "--smear")
        smear = values.per_channel_and_frame(smear, 1, n_frames, "--smear")[0]
        amplitudes = 1.0 if amplitudes is None else amplitudes
        amplitudes = values.per_channel_and_frame(amplitudes, n_channels, n_frames, "--amplitudes")
        self.angles_deg = np.unwrap(_in_use(angles_deg, cube, "--angles"), period=360)  # (frame,)
        self.rotates = bool(np.ptp(self.angles_deg) >= 0.01)
        self.sweep_deg = np.abs(_in_use(smear, cube, "--smear"))  # (frame,)
        self.centers = cube.centers  # (channel, frame, 2)
        self.amplitudes = _in_use(amplitudes[cube.channels].T, cube, "--amplitudes").T  # (channel, frame)
        self.regressors = _in_use(values.time_series(regressors, n_frames), cube, "--regressors")
        if self.amplitudes.min() < 0 or not self.amplitudes.any(axis=1).all():
            raise InputError("--amplitudes are negative or all zero. Give relative brightnesses, near 1.")


def _in_use(array: Array, cube: Pixels, flag: str) -> Array:
    missing = ~np.isfinite(array[cube.frames]).all(axis=tuple(range(1, array.ndim)))
    if missing.any():
        raise InputError(
            f"{flag} has no finite value for frame {values.listed(cube.frames[missing])}. "
            "Fill in what is missing, or leave those frames out with --drop-frames."
        )
    return array[cube.frames]


def oriented(given_deg: Array, flip: Any, offset: Any, remarks: Remarks) -> Array:
    offset = values.number(values.in_unit(offset, "deg", "--angle-offset"), "--angle-offset")
    if values.switch(flip, "--flip-angles"):
        remarks.note("The angles were negated.")
        given_deg = -given_deg
    if offset:
        remarks.note(f"{offset:g} degrees were added to the angles.")
    return given_deg + offset


def star_centers(cube: Pixels, center: Any, centers: Any, remarks: Remarks) -> Array:
    """Shape (channel, frame, 2), for those in use."""
    n_channels, n_frames, height, width = cube.shape
    if center is not None and centers is not None:
        raise InputError("--center and --centers both place the star. Give only one of them.")
    if center is None and centers is None:
        center = (width // 2, height // 2)
        remarks.note(f"No centre was given, so the star is taken to be at {center}.")
    given = values.pair(center, "--center") if centers is None else centers
    places = values.star_positions(given, n_channels, n_frames)[cube.channels]
    places = _in_use(places.swapaxes(0, 1), cube, "--centers").swapaxes(0, 1)
    outside = np.any((places < -0.5) | (places > (width - 0.5, height - 0.5)), axis=-1)
    if outside.any():
        x, y = places[outside][0]
        raise InputError(
            f"The star's centre ({x:g}, {y:g}) lies outside the frames of {width} x {height} px. "
            "Give --center or --centers as zero-based (x, y) pixels of this cube."
        )
    return places
