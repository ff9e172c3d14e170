"""The inner loops that all the kernels share."""

import math

import numpy as np

from ..._base import Array
from ..compilation import kernel_part

TAPS = 6  # of a quintic spline
LANES = 16  # single-precision numbers in the widest vector register


@kernel_part
def spline_weights(coordinate: float, weights: Array) -> int:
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


@kernel_part
def add_taps(
    source: Array, start: int, step: int, weights: Array, first: int, out: Array, at: int, count: int
) -> None:
    """``out[at + i] += sum(weights[first + k] * source[start + i + k * step])``.

    Unsigned indices spare numba its test for negative ones, which would keep the loop from vectorizing.
    """
    w0, w1, w2, w3, w4, w5 = _six(weights, first)
    s0, s1, s2 = np.uint64(start), np.uint64(start + step), np.uint64(start + 2 * step)
    s3, s4, s5 = np.uint64(start + 3 * step), np.uint64(start + 4 * step), np.uint64(start + 5 * step)
    for i in range(np.uint64(count)):
        low = w0 * source[s0 + i] + w1 * source[s1 + i] + w2 * source[s2 + i]
        out[np.uint64(at) + i] += low + w3 * source[s3 + i] + w4 * source[s4 + i] + w5 * source[s5 + i]


@kernel_part
def add_tap(source: Array, start: int, weight: float, out: Array, at: int, count: int) -> None:
    for i in range(np.uint64(count)):
        out[np.uint64(at) + i] += weight * source[np.uint64(start) + i]


@kernel_part
def paired_rows(square: Array) -> tuple[Array, Array]:
    """A filter's rows between two empty ones, and where each neighbouring pair starts and ends (row, 2)."""
    rows = np.zeros((len(square) + 2, len(square) + TAPS), square.dtype)
    extents = np.zeros((len(square) + 1, 2), np.int64)
    for j in range(len(extents)):
        first, last = len(square), 0
        for i in range(len(square)):
            if j < len(square):
                rows[j + 1, i] = square[j, i]
            if rows[j, i] != 0 or rows[j + 1, i] != 0:
                first, last = min(first, i), i + 1
        extents[j, 0], extents[j, 1] = first, first + max(last - first + TAPS - 1, 0) // TAPS * TAPS
    return rows, extents


@kernel_part
def filter_two_rows(
    source: Array, start: int, step: int, rows: Array, extents: Array, j: int, lower: Array, upper: Array
) -> None:
    """Add what the `j`-th row of a window gives to two rows of output, for a filter's `paired_rows`.

    The window's pixels lie `step` apart in `source`, from `start`. Each number that is loaded serves both
    outputs, which makes this twice as fast as `add_taps`.
    """
    for first in range(extents[j, 0], extents[j, 1], TAPS):
        u0, u1, u2, u3, u4, u5 = _six(rows[j], first)
        w0, w1, w2, w3, w4, w5 = _six(rows[j + 1], first)
        s0, gap = np.uint64(start + first * step), np.uint64(step)
        s1, s2 = s0 + gap, s0 + gap + gap
        s3, s4, s5 = s1 + gap + gap, s2 + gap + gap, s2 + gap + gap + gap
        for i in range(np.uint64(len(lower))):
            a, b, c = source[s0 + i], source[s1 + i], source[s2 + i]
            d, e, f = source[s3 + i], source[s4 + i], source[s5 + i]
            lower[i] += w0 * a + w1 * b + w2 * c + w3 * d + w4 * e + w5 * f
            upper[i] += u0 * a + u1 * b + u2 * c + u3 * d + u4 * e + u5 * f


@kernel_part
def _six(row: Array, i: int) -> tuple:
    return row[i], row[i + 1], row[i + 2], row[i + 3], row[i + 4], row[i + 5]
