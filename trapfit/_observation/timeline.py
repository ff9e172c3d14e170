"""What changes from frame to frame, apart from the pixels, and averages of consecutive frames."""

from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats import values
from .._formats.remarks import Remarks
from .._formats.values import number
from .samples import Frames


class Timeline:
    """Values for the cube's channels and frames in use, before binning. Dropped frames may lack theirs."""

    def __init__(self, cube: Frames, angles_deg: Array, amplitudes: Any, smear: Any, regressors: Any) -> None:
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


def _in_use(array: Array, cube: Frames, flag: str) -> Array:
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


def star_centers(cube: Frames, center: Any, centers: Any) -> Array:
    """Shape (channel, frame, 2), for those in use. The first guess is the middle pixel."""
    n_channels, n_frames, height, width = cube.shape
    if center is not None and centers is not None:
        raise InputError("--center and --centers both place the star. Give only one of them.")
    if center is None and centers is None:
        center = (width // 2, height // 2)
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


def bin_starts(angles_deg: Array, centers: Array, size: Any) -> Array:
    """The first frame of each bin. No bin spans a jump of the angle or of the star, such as a roll."""
    size = number(size, "--bin-frames", positive=True)
    if size != int(size):
        raise InputError(f"--bin-frames is {size:g}. Give a whole number.")
    if size == 1 or len(angles_deg) == 1:
        return np.arange(len(angles_deg))
    steps = np.abs(np.diff(angles_deg))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 4, mode="reflect"), 9)
    rolled = steps > 5 * np.median(windows, axis=1) + 0.1
    dithered = np.linalg.norm(np.diff(centers, axis=0), axis=1) > 1.5
    runs = np.split(np.arange(len(angles_deg)), np.flatnonzero(rolled | dithered) + 1)
    return np.array([part[0] for run in runs for part in np.array_split(run, max(round(len(run) / size), 1))])


def bin_means(values: Array, starts: Array) -> Array:
    """A fresh array of the means along the first axis."""
    if len(starts) == len(values):
        return np.array(values)
    counts = np.diff(starts, append=len(values))
    return np.add.reduceat(values, starts, axis=0) / counts.reshape(-1, *[1] * (values.ndim - 1))


def bin_sweeps(angles_deg: Array, sweeps_deg: Array, starts: Array) -> Array:
    """The even sweep that spreads the planet as much as the exposures of each bin do together."""
    means = np.repeat(bin_means(angles_deg, starts), np.diff(starts, append=len(angles_deg)))
    return np.sqrt(bin_means(12 * (angles_deg - means) ** 2 + sweeps_deg**2, starts))


def bin_images(frames: Array, variance: Array | None, starts: Array) -> tuple[Array, Array | None]:
    """The mean of the usable samples in each bin, and its variance."""
    if len(starts) == len(frames):
        return frames, variance
    means = np.empty((len(starts), *frames.shape[1:]), np.float32)
    variances = np.empty_like(means)
    with np.errstate(invalid="ignore"):
        for k, (start, stop) in enumerate(zip(starts, [*starts[1:], len(frames)], strict=True)):
            usable = np.isfinite(frames[start:stop])
            count = usable.sum(axis=0)
            means[k] = frames[start:stop].sum(axis=0, where=usable, dtype=float) / count
            if variance is not None:
                variances[k] = variance[start:stop].sum(axis=0, where=usable, dtype=float) / count**2
    return means, None if variance is None else variances
