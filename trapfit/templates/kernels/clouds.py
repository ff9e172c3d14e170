"""Placing the many points of an extended source in images, and its adjoint."""

import numpy as np

from ..._base import Array
from ..compilation import kernel
from .taps import TAPS, add_tap, add_taps, spline_weights


@kernel
def spread(values: Array, xs: Array, ys: Array, gains: Array, out: Array) -> None:
    """Add points (point, lane) to the images ``out`` (node, y, x, lane), each with its spline's weights.

    ``xs, ys`` and ``gains`` are (node, sample, point). Points whose weights would leave an image are dropped.
    """
    nodes, height, width, lanes = out.shape
    flat, row = out.reshape(-1), np.empty(TAPS * lanes, out.dtype)
    wx, wy, zero = np.empty((2, TAPS)), np.empty((2, TAPS)), np.int64(0)
    for node in range(nodes):
        for sample in range(xs.shape[1]):
            for point in range(len(values)):
                left = spline_weights(xs[node, sample, point], wx)
                bottom = spline_weights(ys[node, sample, point], wy)
                if not (0 <= left <= width - TAPS and 0 <= bottom <= height - TAPS):
                    continue
                for i in range(TAPS):
                    weight = out.dtype.type(wx[0, i] * gains[node, sample, point])
                    for lane in range(np.uint64(lanes)):
                        row[np.uint64(i * lanes) + lane] = weight * values[point, lane]
                for j in range(TAPS):
                    at = ((node * height + bottom + j) * width + left) * lanes
                    add_tap(row, zero, out.dtype.type(wy[0, j]), flat, at, row.size)


@kernel
def collect(images: Array, xs: Array, ys: Array, gains: Array, out: Array) -> None:
    """The adjoint of `spread`: add to ``out`` (point, lane) from ``images`` (node, y, x, lane)."""
    nodes, height, width, lanes = images.shape
    flat, row = images.reshape(-1), np.empty(TAPS * lanes, images.dtype)
    wx, wy, zero = np.empty((2, TAPS)), np.empty((2, TAPS)), np.int64(0)
    down, across, total = np.empty(TAPS, images.dtype), np.empty(TAPS, images.dtype), out.reshape(-1)
    for node in range(nodes):
        for sample in range(xs.shape[1]):
            for point in range(len(out)):
                left = spline_weights(xs[node, sample, point], wx)
                bottom = spline_weights(ys[node, sample, point], wy)
                if not (0 <= left <= width - TAPS and 0 <= bottom <= height - TAPS):
                    continue
                for k in range(TAPS):
                    down[k], across[k] = wy[0, k], wx[0, k] * gains[node, sample, point]
                row[:] = 0
                start = ((node * height + bottom) * width + left) * lanes
                add_taps(flat, start, width * lanes, down, zero, row, zero, row.size)
                add_taps(row, zero, lanes, across, zero, total, point * lanes, lanes)
