"""Filtering the light curves of many pixels, and reading them between the pixels."""

import numpy as np

from ..._base import Array
from ..compilation import kernel, kernel_part
from .taps import TAPS, add_taps, filter_two_rows, paired_rows, spline_weights

_RUN_VALUES = 1500  # of output in a row; two such, and what they are made from, fit the first-level cache


@kernel
def convolve(curves: Array, source: Array, target: Array, taps: Array, out: Array) -> None:
    """Filter light curves (pixel, time) with the square ``taps``, into ``out`` (pixel, time).

    ``source`` and ``target`` (y, x) give each pixel's row in those two, or -1. The source is row by row.
    """
    rows, extents = paired_rows(taps[::-1, ::-1])
    size, times, (height, width) = len(taps), curves.shape[1], target.shape
    longest = _RUN_VALUES // times + 1
    sums = np.empty((2, longest * times), out.dtype)
    scratch = np.empty((longest + size + TAPS) * times, out.dtype)
    flat, total = curves.reshape(-1), out.reshape(-1)
    for y in range(0, height, 2):
        pair, x = target[y : y + 2], 0
        while x < width:
            run = _run_length(pair, x, longest)
            if run == 0:
                x += 1
                continue
            lower, upper = sums[0, : run * times], sums[1, : run * times]
            lower[:] = 0
            upper[:] = 0
            for j in range(max(0, size // 2 - y), min(size + 1, height + size // 2 - y)):
                first, count = extents[j, 0], extents[j, 1] - extents[j, 0] + run - 1
                row, left = y + j - size // 2, x - size // 2 + first
                if _lie_in_a_row(source, row, left, count):
                    start = (source[row, left] - first) * times
                    filter_two_rows(flat, start, times, rows, extents, j, lower, upper)
                else:
                    _line_up(flat, source[row], left, count, times, scratch)
                    filter_two_rows(scratch, -first * times, times, rows, extents, j, lower, upper)
            _hand_out(sums, pair, x, run, times, total)
            x += run


@kernel_part
def _run_length(pair: Array, x: int, longest: int) -> int:
    """How many columns from `x` on have a pixel in either of two rows."""
    run = 0
    while run < min(longest, pair.shape[1] - x) and max(pair[0, x + run], pair[-1, x + run]) >= 0:
        run += 1
    return run


@kernel_part
def _hand_out(sums: Array, pair: Array, x: int, run: int, times: int, curves: Array) -> None:
    """Copy a run's light curves to those of its pixels that are there."""
    for j in range(len(pair)):
        for i in range(run):
            if pair[j, x + i] >= 0:
                _copy(sums[j], i * times, curves, pair[j, x + i] * times, times)


@kernel_part
def _lie_in_a_row(index: Array, y: int, left: int, count: int) -> bool:
    """Whether `count` pixels from `left` are all there, one after the other in memory."""
    right = left + count - 1
    if not 0 <= left <= right < index.shape[1]:
        return False
    return index[y, left] >= 0 and index[y, right] - index[y, left] == right - left


@kernel_part
def _line_up(curves: Array, row: Array, left: int, count: int, times: int, scratch: Array) -> None:
    """Make them so in `scratch`, with zeros for those that are not there."""
    scratch[: count * times] = 0
    for x in range(max(left, 0), min(left + count, len(row))):
        if row[x] >= 0:
            _copy(curves, row[x] * times, scratch, (x - left) * times, times)


@kernel_part
def _copy(source: Array, start: int, out: Array, at: int, count: int) -> None:
    for i in range(np.uint64(count)):
        out[np.uint64(at) + i] = source[np.uint64(start) + i]


@kernel
def sample(images: Array, index: Array, offsets: Array, centers: Array, out: Array) -> None:
    """Add splines (pixel, node) at ``offsets`` (point, 2) from nodes' centres to ``out`` (point, node)."""
    wx, wy, nodes = np.empty((2, TAPS)), np.empty((2, TAPS)), len(centers)
    taps, scratch = np.empty(TAPS, out.dtype), np.empty(TAPS * nodes, out.dtype)
    source, total = images.reshape(-1), out.reshape(-1)
    first, zero, six = np.int64(0), np.int64(0), np.int64(TAPS)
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
                for i in range(TAPS):
                    taps[i] = wy[0, j] * wx[0, i]
                at = point * nodes + first
                if _lie_in_a_row(index, bottom + j, left, six):
                    add_taps(
                        source, index[bottom + j, left] * nodes + first, nodes, taps, zero, total, at, run
                    )
                else:
                    _line_up(source, index[bottom + j], left, six, nodes, scratch)
                    add_taps(scratch, first, nodes, taps, zero, total, at, run)
        first += run
