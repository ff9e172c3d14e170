"""Hot pixels, dead pixels and cosmic rays: what is sharper than any image of the sky.

Sharpness is judged against the pixel grid rather than the given PSF, which may be too wide.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.types import Array
from .compilation import kernel, kernel_part

# Gaussian noise passes this in one sample of 4e11.
_SPIKE_SIGMA = 7.0
# Live pixels differ from their neighbours by less than these, even among speckles.
_HOT_RATIO = 3.0
_DEAD_RATIO = 0.2
# The median neighbour of a source of two pixels' FWHM holds at least 0.24 of its peak.
_SHARPNESS = 0.15


def surrounded(usable: Array) -> Array:
    """The usable pixels that have enough usable neighbours to be judged against."""
    return usable & (_neighbours(usable, False).sum(axis=-1) >= 7)


def hot_or_dead(frames: Array, judged: Array, fwhm_px: float) -> Array:
    """Pixels that vary far less than their neighbours, or far more in a way that those do not share."""
    # Between the two images of a source in two rolls a pixel may not swing at all, but it still has noise.
    dead = np.ones(judged.shape, bool)
    for motion in (frames, (after - before for before, after in pairwise(frames[:64]))):
        swing = np.zeros(judged.shape, np.float32)
        for frame in motion:
            swing += np.abs(frame)
        dead &= swing < _DEAD_RATIO * np.sort(_neighbours(swing, 0.0))[..., 3]
    for y, x in zip(*np.nonzero(dead & judged), strict=True):
        # The dark rings of a very bright source are quiet too, but they are no single pixels.
        dead[y, x] = swing[y, x] < 0.5 * np.quantile(swing[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4], 0.2)
    roughness = _roughness(frames, judged)[0]
    hot = judged & (
        roughness > _HOT_RATIO * np.sort(_neighbours(np.where(judged, roughness, np.inf), np.inf))[..., 4]
    )
    for y, x in zip(*np.nonzero(hot), strict=True):
        left, bottom = max(x - 2, 0), max(y - 2, 0)
        around = frames[:, bottom : y + 3, left : x + 3]
        step = frames[:, y, x] - np.median(around, axis=(1, 2))
        hot[y, x] = _is_sharp(np.tensordot(step, around, 1), y - bottom, x - left, _sharpness(fwhm_px))
    return dead | hot


def spikes(frames: Array, judged: Array, fwhm_px: float) -> Array:
    """Samples (frame, y, x) that stand far above or below their neighbours."""
    by_pixel, by_frame = _roughness(frames, judged)
    found = np.zeros(frames.shape, bool)
    _mark_spikes(frames, judged, by_pixel, np.maximum(by_frame, 1), _sharpness(fwhm_px), found)
    return found


def fixed_spikes(image: Array, judged: Array, fwhm_px: float) -> Array:
    """The same in one image (y, x), such as the mean of frames whose speckles have moved about."""
    steps = _roughness(image[None], judged)[0]
    usual = np.median(sliding_window_view(np.pad(steps, 3, mode="reflect"), (7, 7)), axis=(2, 3))
    found = np.zeros((1, *image.shape), bool)
    _mark_spikes(image[None], judged, usual, np.ones(1, np.float32), _sharpness(fwhm_px), found)
    return found[0]


def _sharpness(fwhm_px: float) -> float:
    """Less for undersampled data, allowing for a true PSF that is a third narrower than the given one."""
    return min(_SHARPNESS, 0.5 ** (8 / (fwhm_px / 1.5) ** 2))


def _neighbours(image: Array, outside: float) -> Array:
    """The eight neighbours of each pixel, (y, x, 8)."""
    windows = sliding_window_view(np.pad(image, 1, constant_values=outside), (3, 3))
    return np.delete(windows.reshape(*image.shape, 9), 4, axis=-1)


def _roughness(frames: Array, judged: Array) -> tuple[Array, Array]:
    by_pixel, by_frame = np.zeros(frames.shape[1:], np.float32), np.zeros(len(frames), np.float32)
    _measure_roughness(frames, judged, by_pixel, by_frame)
    return by_pixel, by_frame


@kernel
def _measure_roughness(frames: Array, judged: Array, by_pixel: Array, by_frame: Array) -> None:
    """Mean absolute step from a sample to its four neighbours: by pixel, and by frame relative to that."""
    count, height, width = frames.shape
    weight = np.zeros((height, width), np.float32)
    steps = np.empty(width - 2, np.float32)
    for relative in (False, True):
        for t in range(count):
            for y in range(1, height - 1):
                row, left, right = frames[t, y, 1:], frames[t, y], frames[t, y, 2:]
                below, above = frames[t, y - 1, 1:], frames[t, y + 1, 1:]
                for x in range(width - 2):
                    steps[x] = abs(row[x] - np.float32(0.25) * (left[x] + right[x] + below[x] + above[x]))
                if relative:
                    weights, total = weight[y, 1:], np.float32(0)
                    for x in range(width - 2):
                        total += steps[x] * weights[x]
                    by_frame[t] += total
                else:
                    sums = by_pixel[y, 1:]
                    for x in range(width - 2):
                        sums[x] += steps[x] / np.float32(count)
        pixels = 0
        for y in range(height):
            for x in range(width):
                pixels += judged[y, x]
        for y in range(height):
            for x in range(width):
                if judged[y, x] and by_pixel[y, x] > 0:
                    weight[y, x] = 1 / (by_pixel[y, x] * pixels)


@kernel_part
def _median(values: Array, count: int) -> float:
    """Of the first values, which are sorted in place."""
    for i in range(1, count):
        while i > 0 and values[i] < values[i - 1]:
            values[i], values[i - 1] = values[i - 1], values[i]
            i -= 1
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@kernel
def _is_sharp(image: Array, y: int, x: int, sharpness: float) -> bool:
    """Whether a pixel's neighbours lack its excess over the ring around them, and few nearby rival it."""
    near, ring, inner, outer = np.empty(8), np.empty(16), 0, 0
    for j in range(max(y - 2, 0), min(y + 3, image.shape[0])):
        for i in range(max(x - 2, 0), min(x + 3, image.shape[1])):
            if max(abs(j - y), abs(i - x)) == 2:
                ring[outer], outer = image[j, i], outer + 1
            elif j != y or i != x:
                near[inner], inner = image[j, i], inner + 1
    level = _median(ring, outer)
    excess, rivals = image[y, x] - level, 0
    # The crest of a bright source's Airy ring is narrow too, but it has company.
    for k in range(inner + outer):
        rivals += abs((near[k] if k < inner else ring[k - inner]) - level) > abs(excess) / 2
    return rivals <= 4 and (_median(near, inner) - level) / excess < sharpness


@kernel
def _mark_spikes(
    frames: Array, judged: Array, by_pixel: Array, by_frame: Array, sharpness: float, found: Array
) -> None:
    count, height, width = frames.shape
    for t in range(count):
        sigmas = np.float32(_SPIKE_SIGMA * math.sqrt(math.pi / 2) * by_frame[t])
        frame = frames[t]
        for y in range(1, height - 1):
            row, left, right = frame[y, 1:], frame[y], frame[y, 2:]
            below, above, noise = frame[y - 1, 1:], frame[y + 1, 1:], by_pixel[y, 1:]
            for x in range(width - 2):
                step = row[x] - np.float32(0.25) * (left[x] + right[x] + below[x] + above[x])
                if abs(step) > sigmas * noise[x] and judged[y, x + 1]:
                    found[t, y, x + 1] = _is_sharp(frame, y, x + 1, sharpness)
