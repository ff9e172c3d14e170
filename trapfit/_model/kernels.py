"""The per-position work: placing a PSF along a track, and its adjoint.

A PSF is a square of quintic B-spline coefficients. A track is ``xs, ys`` of shape (node, sample): the
samples of one node are averaged, which smears the PSF. ``index`` maps a pixel (y, x) to its column among
the fitted pixels, or to -1. Callers allocate every output.
"""

import math

import numpy as np

from .._types import Array
from .compilation import kernel

TAPS = 6


@kernel
def _spline_weights(coordinate: float, weights: Array) -> int:
    """Fill rows 0 and 1 with the six weights and their slopes; return the first pixel that they touch."""
    whole = math.floor(coordinate)
    for side in range(2):
        t = coordinate - whole if side else 1.0 - (coordinate - whole)
        outer, middle, inner = (5, 4, 3) if side else (0, 1, 2)
        sign = 1.0 if side else -1.0
        weights[0, outer] = t * t * t * t * t / 120
        weights[0, middle] = (1 + t * (5 + t * (10 + t * (10 + t * (5 - 5 * t))))) / 120
        weights[0, inner] = (26 + t * (50 + t * (20 + t * (-20 + t * (-20 + 10 * t))))) / 120
        weights[1, outer] = sign * t * t * t * t / 24
        weights[1, middle] = sign * (5 + t * (20 + t * (30 + t * (20 - 25 * t)))) / 120
        weights[1, inner] = sign * (50 + t * (40 + t * (-60 + t * (-80 + 50 * t)))) / 120
    return whole - 2


@kernel
def _add_taps(source: Array, weights: Array, step: int, out: Array) -> None:
    """``out[i] += sum(weights[k] * source[i + k * step])``, as one loop that vectorizes."""
    s0, s1, s2 = source, source[step:], source[2 * step :]
    s3, s4, s5 = source[3 * step :], source[4 * step :], source[5 * step :]
    w0, w1, w2, w3, w4, w5 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    for i in range(out.size):
        out[i] += w0 * s0[i] + w1 * s1[i] + w2 * s2[i] + w3 * s3[i] + w4 * s4[i] + w5 * s5[i]


@kernel
def render(psf: Array, xs: Array, ys: Array, index: Array, out: Array) -> None:
    """Add a unit source to ``out`` (node, pixel). ``psf`` is (1 or node, n, n)."""
    size = psf.shape[1]
    span = size + TAPS - 1
    # Rows of the padded PSF are `span` apart, so both passes of the spline run over flat arrays.
    padded = np.zeros((span + TAPS) * span, out.dtype)
    across = np.empty((span + TAPS - 1) * span, out.dtype)
    stamp = np.empty(span * span, out.dtype)
    weights = np.empty((2, TAPS))
    taps = np.empty(TAPS, out.dtype)
    for node in range(xs.shape[0]):
        if node < psf.shape[0]:
            for j in range(size):
                for i in range(size):
                    padded[(j + TAPS - 1) * span + i + TAPS - 1] = psf[node, j, i]
        for sample in range(xs.shape[1]):
            left = _spline_weights(xs[node, sample], weights) - size // 2
            for k in range(TAPS):
                taps[k] = weights[0, TAPS - 1 - k] / xs.shape[1]
            across[:] = 0
            _add_taps(padded, taps, 1, across)
            bottom = _spline_weights(ys[node, sample], weights) - size // 2
            for k in range(TAPS):
                taps[k] = weights[0, TAPS - 1 - k]
            stamp[:] = 0
            _add_taps(across, taps, span, stamp)
            first, last = max(0, -left), min(span, index.shape[1] - left)
            row = out[node]
            for j in range(max(0, -bottom), min(span, index.shape[0] - bottom)):
                columns = index[bottom + j, left + first : left + max(first, last)]
                values = stamp[j * span + first :]
                for i in range(columns.size):
                    if columns[i] >= 0:
                        row[np.uint32(columns[i])] += values[i]


@kernel
def _gather(values: Array, index: Array, left: int, bottom: int, width: int, height: int, out: Array) -> None:
    """Lay the fitted pixels that fall in a window out as flat rows of ``width``."""
    first, last = max(0, -left), min(width, index.shape[1] - left)
    for j in range(max(0, -bottom), min(height, index.shape[0] - bottom)):
        columns = index[bottom + j, left + first : left + max(first, last)]
        row = out[j * width + first :]
        for i in range(columns.size):
            if columns[i] >= 0:
                row[i] = values[np.uint32(columns[i])]


@kernel
def correlate(psf: Array, xs: Array, ys: Array, index: Array, scores: Array, out: Array) -> None:
    """Add ``sum(source * scores)`` for many neighbouring sources to ``out[:, 0]``.

    ``xs, ys`` are (node, sample, source) and ``scores`` is (node, pixel). ``out[:, 1:]`` gets the slopes
    for a move away from, and around, the origin of the tracks' last entry, which is the star.
    """
    size = psf.shape[1]
    sources = xs.shape[2] - 1
    taps = np.zeros((size, (size + TAPS - 1) // TAPS * TAPS), scores.dtype)
    wx, wy = np.empty((2, TAPS)), np.empty((2, TAPS))
    for node in range(xs.shape[0]):
        if node < psf.shape[0]:
            for j in range(size):
                for i in range(size):
                    taps[j, i] = psf[node, j, i]
        for sample in range(xs.shape[1]):
            x, y = xs[node, sample], ys[node, sample]
            x_low, x_high, y_low, y_high = x[0], x[0], y[0], y[0]
            for source in range(sources):
                x_low, x_high = min(x_low, x[source]), max(x_high, x[source])
                y_low, y_high = min(y_low, y[source]), max(y_high, y[source])
            left, bottom = math.floor(x_low) - 2, math.floor(y_low) - 2
            width = math.floor(x_high) + 3 - left + size
            rows = math.floor(y_high) + 4 - bottom
            # The sources share one correlation with the PSF at whole pixels, and only interpolate it.
            window = np.zeros((rows + size) * width + TAPS, scores.dtype)
            _gather(scores[node], index, left - size // 2, bottom - size // 2, width, rows + size - 1, window)
            matched = np.zeros(rows * width, scores.dtype)
            for j in range(size):
                for i in range(0, size, TAPS):
                    _add_taps(window[j * width + i :], taps[j, i:], 1, matched)
            for source in range(sources):
                corner = _spline_weights(x[source], wx) - left
                corner += (_spline_weights(y[source], wy) - bottom) * width
                value = slope_x = slope_y = 0.0
                for j in range(TAPS):
                    level = slope = 0.0
                    for i in range(TAPS):
                        entry = matched[np.uint32(corner + j * width + i)]
                        level += wx[0, i] * entry
                        slope += wx[1, i] * entry
                    value += wy[0, j] * level
                    slope_x += wy[0, j] * slope
                    slope_y += wy[1, j] * level
                dx, dy = x[source] - x[sources], y[source] - y[sources]
                reach = xs.shape[1] * max(math.sqrt(dx * dx + dy * dy), 1e-9)
                out[source, 0] += value / xs.shape[1]
                out[source, 1] += (slope_x * dx + slope_y * dy) / reach
                out[source, 2] += (slope_y * dx - slope_x * dy) / reach


@kernel
def cover(xs: Array, ys: Array, radius: float, mask: Array) -> None:
    """Set ``mask`` (y, x) within ``radius`` of the pixel nearest to each of the flat points."""
    reach = int(radius)
    height, width = mask.shape
    seen = np.zeros((height + 2 * reach, width + 2 * reach), np.bool_)
    for point in range(xs.size):
        x, y = math.floor(xs[point] + 0.5), math.floor(ys[point] + 0.5)
        if not (-reach <= x < width + reach and -reach <= y < height + reach) or seen[y + reach, x + reach]:
            continue
        seen[y + reach, x + reach] = True
        for row in range(max(0, y - reach), min(height, y + reach + 1)):
            half = int(math.sqrt(radius * radius - (row - y) * (row - y)))
            mask[row, max(0, x - half) : max(0, x + half + 1)] = True


@kernel
def convolve(curves: Array, index: Array, ys: Array, xs: Array, taps: Array, out: Array) -> None:
    """Filter light curves (pixel, time) with the square ``taps``, at the pixels ``ys, xs``, into ``out``."""
    half = taps.shape[0] // 2
    for pixel in range(ys.size):
        total = out[pixel]
        for y in range(max(0, ys[pixel] - half), min(index.shape[0], ys[pixel] + half + 1)):
            for x in range(max(0, xs[pixel] - half), min(index.shape[1], xs[pixel] + half + 1)):
                tap = taps[ys[pixel] - y + half, xs[pixel] - x + half]
                if tap != 0 and index[y, x] >= 0:
                    curve = curves[index[y, x]]
                    for time in range(total.size):
                        total[time] += tap * curve[time]
