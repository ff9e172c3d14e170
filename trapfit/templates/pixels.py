"""Sets of pixels, and filtering between them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base import Array
from . import kernels
from .compilation import kernel, kernel_part


@dataclass(frozen=True, eq=False)
class Pixels:
    """A set of pixels: their coordinates (pixel,), and each one's place among them (y, x), or -1."""

    ys: Array
    xs: Array
    index: Array

    @classmethod
    def of(cls, mask: Array) -> Self:
        """The pixels where a mask is set, row by row."""
        ys, xs = np.divmod(np.flatnonzero(mask), mask.shape[1])
        return cls._at(ys, xs, mask.shape)

    @classmethod
    def _at(cls, ys: Array, xs: Array, shape: tuple[int, ...]) -> Self:
        index = np.full(shape, -1, np.int32)
        index[ys, xs] = np.arange(len(ys))
        return cls(ys, xs, index)

    def __len__(self) -> int:
        return len(self.ys)

    def part(self, rows: Array | slice) -> Self:
        """Some of the pixels, in the order given."""
        return self._at(self.ys[rows].copy(), self.xs[rows].copy(), self.index.shape)

    def pick(self, images: Array) -> Array:
        """The pixels' values (..., pixel) in images (..., y, x)."""
        flat = images.reshape(*images.shape[:-2], self.index.size)
        return np.take(flat, self.ys * images.shape[-1] + self.xs, axis=-1)


def filter_curves(curves: Array, source: Pixels, target: Pixels, taps: Array) -> Array:
    """Convolve light curves (source pixel, mode) with the taps, at the target pixels."""
    out = np.empty((len(target), curves.shape[1]), curves.dtype)
    taps = np.array(taps, curves.dtype, order="C")
    kernels.convolve(np.ascontiguousarray(curves), source.index, target.index, taps, out)
    return out


@kernel
def cover(xs: Array, ys: Array, radius: float, index: Array, mask: Array) -> None:
    """Set ``mask`` (pixel,) within ``radius`` of the pixel nearest to each of the flat points."""
    reach = int(radius)
    halves = np.empty(2 * reach + 1, np.int64)
    for step in range(-reach, reach + 1):
        halves[step + reach] = int(math.sqrt(radius * radius - step * step))
    left, bottom = math.floor(xs.min()), math.floor(ys.min())
    seen = np.zeros((int(ys.max() - bottom) + 2, int(xs.max() - left) + 3), np.bool_)
    for point in range(xs.size):
        seen[math.floor(ys[point] + 0.5) - bottom, math.floor(xs[point] + 0.5) - left] = True
    for j in range(seen.shape[0]):
        first, y = 0, bottom + j
        # Points that lie side by side are covered at once. The last column is empty, and ends each run.
        for i in range(seen.shape[1]):
            if seen[j, i]:
                continue
            if i > first:
                _cover_run(left + first, left + i, y, halves, index, mask)
            first = i + 1


@kernel_part
def _cover_run(start: int, stop: int, y: int, halves: Array, index: Array, mask: Array) -> None:
    """Around the points from `start` up to `stop` in a row. The disc's rows have the half widths `halves`."""
    reach, (height, width) = len(halves) // 2, index.shape
    for row in range(max(0, y - reach), min(height, y + reach + 1)):
        half = halves[row - y + reach]
        for column in range(max(0, start - half), min(width, stop + half)):
            pixel = index[np.uint64(row), np.uint64(column)]
            if pixel >= 0:
                mask[np.uint32(pixel)] = True
