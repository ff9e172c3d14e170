"""Hot pixels, dead pixels and cosmic rays: what is sharper than any image of the sky.

Sharpness is judged against the pixel grid rather than the given PSF, which may be too wide.
"""

import math
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .._base import Array, with_help
from .._base.arrays import by_strips
from .compilation import kernel

# Gaussian noise passes this in one sample of 4e11.
_SPIKE_SIGMA = 7.0
# Live pixels differ from their neighbours by less than these, even among speckles.
_HOT_RATIO = 3.0
_DEAD_RATIO = 0.2
# The median neighbour of a source of two pixels' FWHM holds at least 0.24 of its peak.
_SHARPNESS = 0.15
_TASKS = 4  # into which the frames are divided for the threads


def surrounded(usable: Array) -> Array:
    """The usable pixels that have enough usable neighbours to be judged against."""
    return usable & (_neighbours_above(usable, False) >= 7)


def mean_steps(frames: Array) -> Array:
    """How far each pixel (y, x) is from its neighbours, in the mean over the frames."""
    parts = np.array_split(frames, min(_TASKS, len(frames)))
    return np.sum(with_help(lambda part: reduce(np.add, map(_steps, part)), parts), axis=0) / len(frames)


def hot_or_dead(frames: Array, judged: Array, fwhm_px: float, usual: Array) -> Array:
    """Pixels that vary far less than their neighbours, or far more in a way that those do not share.

    `usual` is the frames' `mean_steps`.
    """
    # Between the two images of a source in two rolls a pixel may not swing at all, but it still has noise.
    dead = np.ones(judged.shape, bool)
    for swing in by_strips(_swings, frames):
        dead &= _neighbours_above(swing, swing / _DEAD_RATIO) > 4
    for y, x in zip(*np.nonzero(dead & judged), strict=True):
        # The dark rings of a very bright source are quiet too, but they are no single pixels.
        dead[y, x] = swing[y, x] < 0.5 * np.quantile(swing[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4], 0.2)
    smoothness = 1 / np.maximum(usual, 1e-30)
    hot = judged & (_neighbours_above(judged * smoothness, _HOT_RATIO * smoothness) > 4)
    for y, x in zip(*np.nonzero(hot), strict=True):
        left, bottom = max(x - 2, 0), max(y - 2, 0)
        around = frames[:, bottom : y + 3, left : x + 3]
        step = frames[:, y, x] - np.median(around, axis=(1, 2))
        hot[y, x] = _are_sharp(np.tensordot(step, around, 1)[None], [(0, y - bottom, x - left)], fwhm_px)[0]
    return dead | hot


def spikes(frames: Array, judged: Array, fwhm_px: float, usual: Array) -> Array:
    """Samples (frame, y, x) that stand far above or below their neighbours.

    They are judged by each pixel's `usual` step (y, x), and by more in a frame that is rougher than the rest.
    """
    limits = np.where(judged, _SPIKE_SIGMA * math.sqrt(math.pi / 2) * usual, np.inf)
    weights = np.zeros_like(usual)
    if len(frames) > 1:
        np.divide(1 / max(int(judged.sum()), 1), usual, out=weights, where=judged & (usual > 0))
    found = np.empty(frames.shape, bool)

    def look_at(numbers: Array) -> None:
        for t in numbers:
            steps = _steps(frames[t])
            np.greater(steps, limits * max(float(np.vdot(steps, weights)), 1), out=found[t])

    with_help(look_at, np.array_split(np.arange(len(frames)), _TASKS))
    suspects = np.flatnonzero(found)
    for start in range(0, len(suspects), 100_000):
        batch = np.unravel_index(suspects[start : start + 100_000], frames.shape)
        found[batch] = _are_sharp(frames, np.transpose(batch), fwhm_px)
    return found


def fixed_spikes(image: Array, judged: Array, fwhm_px: float) -> Array:
    """The same in one image (y, x), such as the mean of frames whose speckles have moved about."""
    around = sliding_window_view(np.pad(_steps(image), 3, mode="reflect"), (7, 7))
    usual = np.sort(around.reshape(*image.shape, -1))[..., 7 * 7 // 2]  # far quicker than NumPy's median
    return spikes(image[None], judged, fwhm_px, usual)[0]


def _swings(frames: Array) -> Array:
    return np.array([np.abs(motion).sum(axis=0) for motion in (frames, np.diff(frames[:64], axis=0))])


def _neighbours_above(image: Array, limits: Array | bool) -> Array:
    """How many of each pixel's eight neighbours exceed its limit."""
    shifted = sliding_window_view(np.pad(image, 1), image.shape)
    count = np.zeros(image.shape, np.int8)
    for place in set(np.ndindex(3, 3)) - {(1, 1)}:
        count += shifted[place] > limits
    return count


@kernel
def _steps(frame: Array) -> Array:
    """How far each pixel (y, x) is from the mean of its four neighbours; zero along the edges."""
    steps = np.zeros_like(frame)
    quarter = frame.dtype.type(0.25)
    for y in range(1, len(frame) - 1):
        below, row, above, out = frame[y - 1, 1:], frame[y], frame[y + 1, 1:], steps[y, 1:]
        for x in range(len(row) - 2):
            out[x] = abs(row[x + 1] - quarter * (row[x] + row[x + 2] + below[x] + above[x]))
    return steps


def _are_sharp(frames: Array, samples: ArrayLike, fwhm_px: float) -> Array:
    """Whether the neighbours of samples (n, 3) lack their excess over the ring around, and few rival it."""
    dy, dx = np.indices((5, 5)).reshape(2, -1) - 2
    reach = np.maximum(abs(dy), abs(dx))
    ts, ys, xs = np.transpose(samples)[..., None]
    rows = np.clip(ys + dy, 0, frames.shape[1] - 1)
    columns = np.clip(xs + dx, 0, frames.shape[2] - 1)
    around = np.where((rows == ys + dy) & (columns == xs + dx), frames[ts, rows, columns], np.nan)
    around -= np.nanmedian(around[:, reach == 2], axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The crest of a bright source's Airy ring is narrow too, but it has company.
        rivals = (abs(around[:, reach > 0]) > abs(around[:, reach == 0]) / 2).sum(axis=1)
        share = np.nanmedian(around[:, reach == 1], axis=1) / around[:, 12]
    # Less for undersampled data, allowing for a true PSF that is a third narrower than the given one.
    return (rivals <= 4) & (share < min(_SHARPNESS, 0.5 ** (8 / (fwhm_px / 1.5) ** 2)))
