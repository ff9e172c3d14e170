"""Sets of pixels, and the kernels that choose and gather them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.types import Array
from .compilation import brief_kernel, kernel


@dataclass(frozen=True, eq=False)
class Pixels:
    """A set of pixels: their coordinates (pixel,), and each one's place among them (y, x), or -1."""

    ys: Array
    xs: Array
    index: Array

    @classmethod
    def of(cls, mask: Array) -> Self:
        """The pixels where a mask is set, row by row."""
        ys, xs = np.empty((2, np.count_nonzero(mask)), np.int64)
        index = np.empty(mask.shape, np.int32)
        _enumerate(mask, ys, xs, index)
        return cls(ys, xs, index)

    def __len__(self) -> int:
        return len(self.ys)

    def part(self, rows: Array | slice) -> Self:
        """Some of the pixels, in the order given."""
        ys, xs, index = self.ys[rows].copy(), self.xs[rows].copy(), np.full_like(self.index, -1)
        index[ys, xs] = np.arange(len(ys))
        return type(self)(ys, xs, index)


def take(cube: Array, pixels: Pixels) -> Array:
    """The pixels' values (frame, pixel) in a cube."""
    return np.take(cube.reshape(-1, pixels.index.size), pixels.ys * cube.shape[2] + pixels.xs, axis=1)


@brief_kernel
def _enumerate(mask: Array, ys: Array, xs: Array, index: Array) -> None:
    count = 0
    for y in range(np.uint64(mask.shape[0])):
        for x in range(np.uint64(mask.shape[1])):
            index[y, x] = -1
            if mask[y, x]:
                ys[count], xs[count], index[y, x] = y, x, count
                count += 1


@kernel
def cover(xs: Array, ys: Array, radius: float, mask: Array) -> None:
    """Set ``mask`` (y, x) within ``radius`` of the pixel nearest to each of the flat points."""
    reach = int(radius)
    height, width = mask.shape
    halves = np.empty(2 * reach + 1, np.int64)
    for step in range(-reach, reach + 1):
        halves[step + reach] = int(math.sqrt(radius * radius - step * step))
    seen = np.zeros((height + 2 * reach, width + 2 * reach), np.bool_)
    for point in range(xs.size):
        x, y = math.floor(xs[point] + 0.5), math.floor(ys[point] + 0.5)
        if not (-reach <= x < width + reach and -reach <= y < height + reach) or seen[y + reach, x + reach]:
            continue
        seen[y + reach, x + reach] = True
        for row in range(max(0, y - reach), min(height, y + reach + 1)):
            half = halves[row - y + reach]
            for column in range(max(0, x - half), min(width, x + half + 1)):
                mask[np.uint64(row), np.uint64(column)] = True


@kernel
def choose(
    xs: Array, ys: Array, radii: Array, separation: Array, annulus: Array, available: Array, masks: Array
) -> None:
    """Fill ``masks`` (3, y, x) with the fitted pixels, the references, and the references of the mirror.

    ``xs, ys`` (2, point) are the track and its mirror image. ``radii`` are those of the fitted pixels, of
    their neighbours and of the mirror, which is left out if negative. ``annulus`` has two separations.
    """
    for k in range(3):
        if radii[k] >= 0:
            cover(xs[k // 2], ys[k // 2], radii[k], masks[k])
    fitted, references, mirrored = masks[0].reshape(-1), masks[1].reshape(-1), masks[2].reshape(-1)
    usable, distance, low, high = available.reshape(-1), separation.reshape(-1), annulus[0], annulus[1]
    for i in range(np.uint64(usable.size)):
        free = usable[i] & ~fitted[i]
        references[i] = free & (references[i] | mirrored[i] | ((distance[i] >= low) & (distance[i] <= high)))
        mirrored[i] &= free
        fitted[i] &= usable[i]


@kernel
def gather(
    curves: Array, ys: Array, xs: Array, mask: Array, stressed: Array, gain: float, out: Array
) -> None:
    """Copy the curves (pixel, time) within ``mask`` to ``out``, times ``gain`` where ``stressed``."""
    count = np.uint64(0)
    for pixel in range(np.uint64(len(ys))):
        if mask[ys[pixel], xs[pixel]]:
            factor = out.dtype.type(gain if stressed[ys[pixel], xs[pixel]] else 1.0)
            for t in range(np.uint64(curves.shape[1])):
                out[count, t] = factor * curves[pixel, t]
            count += np.uint64(1)
