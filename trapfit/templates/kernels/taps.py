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
    w0, w1, w2 = weights[first], weights[first + 1], weights[first + 2]
    w3, w4, w5 = weights[first + 3], weights[first + 4], weights[first + 5]
    s0, s1, s2 = np.uint64(start), np.uint64(start + step), np.uint64(start + 2 * step)
    s3, s4, s5 = np.uint64(start + 3 * step), np.uint64(start + 4 * step), np.uint64(start + 5 * step)
    for i in range(np.uint64(count)):
        low = w0 * source[s0 + i] + w1 * source[s1 + i] + w2 * source[s2 + i]
        out[np.uint64(at) + i] += low + w3 * source[s3 + i] + w4 * source[s4 + i] + w5 * source[s5 + i]


@kernel_part
def add_tap(source: Array, start: int, weight: float, out: Array, at: int, count: int) -> None:
    for i in range(np.uint64(count)):
        out[np.uint64(at) + i] += weight * source[np.uint64(start) + i]
