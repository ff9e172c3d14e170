"""Filtering the light curves of many pixels, and reading them between the pixels."""

from typing import Any

import numpy as np

from ..._base import Array
from ..compilation import kernel
from .taps import LANES, TAPS, add_tap, add_taps, spline_weights


def convolve(curves: Array, index: Array, ys: Array, xs: Array, taps: Array, out: Array) -> None:
    """Filter light curves (pixel, time) with the square ``taps``, at the pixels ``ys, xs``, into ``out``."""
    flipped = np.ascontiguousarray(taps[::-1, ::-1], curves.dtype)
    used = flipped != 0
    ends = (len(taps) - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
    _convolve(curves, index, ys, xs, flipped, np.column_stack([used.argmax(axis=1), ends]), out)


@kernel
def _convolve(
    curves: Array, index: Array, ys: Array, xs: Array, flipped: Array, extents: Array, out: Array
) -> None:
    """With the taps in the order of the pixels that they meet, and the extent (row, 2) of each row."""
    size, half, times = len(flipped), len(flipped) // 2, curves.shape[1]
    source, total = curves.reshape(-1), out.reshape(-1)
    weights = flipped.reshape(-1)
    start: Any = np.int64(0)
    while start < len(ys):
        run = 1
        while run < min(LANES, len(ys) - start):
            if ys[start + run] != ys[start] or xs[start + run] != xs[start] + run:
                break
            run += 1
        at = start * times
        left = xs[start] - half
        for j in range(max(0, half - ys[start]), min(size, len(index) + half - ys[start])):
            row = index[ys[start] + j - half]
            first, last = extents[j, 0], extents[j, 1]
            low, high = left + first, left + last + run - 2
            if 0 <= low <= high < len(row) and row[low] >= 0 and row[high] - row[low] == high - low:
                # Neighbours in a row are neighbours in memory, so a whole run of pixels is one flat loop.
                origin = (row[low] - first) * times
                while first + TAPS <= last:
                    tap = j * size + first
                    add_taps(source, origin + first * times, times, weights, tap, total, at, run * times)
                    first += TAPS
                for i in range(first, last):
                    add_tap(source, origin + i * times, flipped[j, i], total, at, run * times)
                continue
            for pixel in range(run):
                for i in range(max(first, -left - pixel), min(last, len(row) - left - pixel)):
                    neighbour = row[left + pixel + i]
                    if neighbour >= 0:
                        add_tap(source, neighbour * times, flipped[j, i], total, at + pixel * times, times)
        start += run


@kernel
def sample(images: Array, index: Array, offsets: Array, centers: Array, out: Array) -> None:
    """Add splines (pixel, node) at ``offsets`` (point, 2) from nodes' centres to ``out`` (point, node)."""
    wx, wy, nodes = np.empty((2, TAPS)), np.empty((2, TAPS)), len(centers)
    source, total, first = images.reshape(-1), out.reshape(-1), np.int64(0)
    while first < nodes:
        run = 1  # nodes with one centre share their weights
        while first + run < nodes and centers[first + run, 0] == centers[first, 0]:
            if centers[first + run, 1] != centers[first, 1]:
                break
            run += 1
        for point in range(len(offsets)):
            left = spline_weights(centers[first, 0] + offsets[point, 0], wx)
            bottom = spline_weights(centers[first, 1] + offsets[point, 1], wy)
            for j in range(max(0, -bottom), min(TAPS, index.shape[0] - bottom)):
                for i in range(max(0, -left), min(TAPS, index.shape[1] - left)):
                    pixel, weight = index[bottom + j, left + i], out.dtype.type(wy[0, j] * wx[0, i])
                    if pixel >= 0:
                        add_tap(source, pixel * nodes + first, weight, total, point * nodes + first, run)
        first += run
