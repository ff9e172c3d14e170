"""Averages of consecutive frames."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats.values import number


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
