"""Placing a PSF along a track, and its adjoint.

A PSF is a square of quintic B-spline coefficients. A track is ``xs, ys`` of shape (node, sample): the
samples of one node are averaged, which smears the PSF. ``index`` maps a pixel (y, x) to its column among
the fitted pixels, or to -1.
"""

import math

import numpy as np

from ..._base import Array
from ..compilation import kernel, kernel_part
from .taps import LANES, TAPS, add_taps, filter_two_rows, paired_rows, spline_weights


@kernel
def render(psf: Array, xs: Array, ys: Array, index: Array, out: Array) -> None:
    """Add a unit source to ``out`` (node, pixel). Each ``psf`` (psf, n, n) serves an equal run of nodes."""
    size = psf.shape[1]
    span = size + TAPS - 1
    # Rows of the padded PSF are `span` apart, so both passes of the spline run over flat arrays.
    padded = np.zeros((span + TAPS) * span, out.dtype)
    across = np.zeros((span + TAPS - 1) * span, out.dtype)
    stamp = np.zeros(span * span, out.dtype)
    weights = np.empty((2, TAPS))
    taps = np.zeros(TAPS, out.dtype)
    zero = np.int64(0)  # a literal would compile a copy of the inner loop for each of its values
    run = max(len(xs) // len(psf), 1)
    for node in range(xs.shape[0]):
        if node % run == 0:
            image = psf[node // run]
            for j in range(size):
                for i in range(size):
                    padded[(j + TAPS - 1) * span + i + TAPS - 1] = image[j, i]
        for sample in range(xs.shape[1]):
            left = spline_weights(xs[node, sample], weights) - size // 2
            for k in range(TAPS):
                taps[k] = weights[0, TAPS - 1 - k] / xs.shape[1]
            across[:] = 0
            add_taps(padded, zero, zero + 1, taps, zero, across, zero, across.size)
            bottom = spline_weights(ys[node, sample], weights) - size // 2
            for k in range(TAPS):
                taps[k] = weights[0, TAPS - 1 - k]
            stamp[:] = 0
            add_taps(across, zero, span, taps, zero, stamp, zero, stamp.size)
            first, last = max(0, -left), min(span, index.shape[1] - left)
            row = out[node]
            for j in range(max(0, -bottom), min(span, index.shape[0] - bottom)):
                columns = index[bottom + j, left + first : left + max(first, last)]
                values = stamp[j * span + first :]
                for i in range(columns.size):
                    if columns[i] >= 0:
                        row[np.uint32(columns[i])] += values[i]


@kernel_part
def _gather(values: Array, index: Array, left: int, bottom: int, lane: int, windows: Array) -> None:
    """Copy the fitted pixels that fall in a window into one lane of ``windows`` (y, x, lane)."""
    first, last = max(0, -left), min(windows.shape[1], index.shape[1] - left)
    for j in range(max(0, -bottom), min(windows.shape[0], index.shape[0] - bottom)):
        for i in range(first, last):
            column = index[np.uint64(bottom + j), np.uint64(left + i)]
            if column >= 0:
                windows[np.uint64(j), np.uint64(i), np.uint64(lane)] = values[np.uint64(column)]


@kernel_part
def _match(psf: Array, windows: Array, matched: Array) -> None:
    """Correlate every lane of ``windows`` with the PSF, into ``matched``; both are (y, x, lane)."""
    taps, extents = paired_rows(psf)
    source, out, lanes = windows.reshape(-1), matched.reshape(len(matched), -1), matched.shape[2]
    for row in range(0, len(matched), 2):
        for j in range(len(extents)):
            filter_two_rows(
                source, (row + j) * windows[0].size, lanes, taps, extents, j, out[row], out[row + 1]
            )


@kernel_part
def _interpolate(
    matched: Array,
    lane: int,
    xs: Array,
    ys: Array,
    gains: Array,
    left: int,
    bottom: int,
    turn: Array,
    out: Array,
) -> None:
    """Add one lane's value and slopes at each source to ``out``. The last of ``xs, ys`` is the star."""
    wx, wy = np.empty((2, TAPS)), np.empty((2, TAPS))
    for source in range(len(out)):
        column, row = spline_weights(xs[source], wx) - left, spline_weights(ys[source], wy) - bottom
        value = slope_x = slope_y = 0.0
        for j in range(TAPS):
            level = slope = 0.0
            for i in range(TAPS):
                entry = matched[np.uint64(row + j), np.uint64(column + i), np.uint64(lane)]
                level += wx[0, i] * entry
                slope += wx[1, i] * entry
            value += wy[0, j] * level
            slope_x += wy[0, j] * slope
            slope_y += wy[1, j] * level
        dx, dy = xs[source] - xs[-1], ys[source] - ys[-1]
        around_x = turn[0, 0] * dx + turn[0, 1] * dy
        around_y = turn[1, 0] * dx + turn[1, 1] * dy
        out[source, 0] += gains[source] * value
        out[source, 1] += gains[source] * (slope_x * dx + slope_y * dy)
        out[source, 2] += gains[source] * (slope_x * around_x + slope_y * around_y)


@kernel_part
def _extent(coordinates: Array, starts: Array) -> int:
    """Fill the first pixel that the sources (pose, source + 1) touch in each pose; return their span."""
    span = 0
    for pose in range(len(coordinates)):
        low = high = coordinates[pose, 0]
        for source in range(coordinates.shape[1] - 1):
            low, high = min(low, coordinates[pose, source]), max(high, coordinates[pose, source])
        starts[pose] = math.floor(low) - 2
        span = max(span, math.floor(high) + 4 - starts[pose])
    return span


@kernel
def correlate(
    psf: Array,
    xs: Array,
    ys: Array,
    gains: Array,
    samples: int,
    turn: Array,
    index: Array,
    scores: Array,
    out: Array,
) -> None:
    """Add ``sum(source * scores)``, summed over the samples, for neighbouring sources to ``out[:, 0]``.

    ``xs, ys`` and the sources' ``gains`` are (node * sample, source + 1), the last being the star.
    ``scores`` is (node, pixel).
    ``out[:, 1:]`` gets the slopes along each source's offset from the star, and along ``turn`` (2, 2) times
    that offset. The sources share one correlation with the PSF at whole pixels, and only interpolate it.
    Poses that share a PSF fill the lanes of a vector.
    """
    size, poses = psf.shape[1], len(xs)
    batch = LANES if len(psf) == 1 else samples
    lefts, bottoms = np.empty(batch, np.int64), np.empty(batch, np.int64)
    for start in range(0, poses, batch):
        lanes = min(batch, poses - start)
        columns = _extent(xs[start : start + lanes], lefts)
        rows = _extent(ys[start : start + lanes], bottoms)
        rows += rows % 2
        windows = np.zeros((rows + size - 1, columns + size + TAPS - 2, lanes), scores.dtype)
        for lane in range(lanes):
            values = scores[(start + lane) // samples]
            _gather(values, index, lefts[lane] - size // 2, bottoms[lane] - size // 2, lane, windows)
        matched = np.zeros((rows, columns, lanes), scores.dtype)
        _match(psf[min(start // samples, len(psf) - 1)], windows, matched)
        for lane in range(lanes):
            pose = start + lane
            _interpolate(
                matched, lane, xs[pose], ys[pose], gains[pose], lefts[lane], bottoms[lane], turn, out
            )
