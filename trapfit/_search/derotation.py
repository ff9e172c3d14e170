"""The classical image: the frames less a model of the star's light, turned north up and averaged."""

import math

import numpy as np

from .._base import Array, with_help
from ..templates.compilation import kernel
from .dataset import Dataset

_ROWS_A_TASK = 32


def derotated(dataset: Dataset) -> Array | None:
    """The image (y, x) on the pixels of the maps, in the cube's units.

    The model is the mean reference frame, or else the mean frame. With neither references nor rotation, that
    would leave nothing, and there is no image.
    """
    channels = dataset.residual(())
    if not dataset.rotation_rad and not len(channels[0].references):
        return None
    places = dataset.layout.positions
    total = np.zeros(places.shape[:2])
    count = np.zeros(places.shape[:2])
    for data in channels:
        # The frames have lost their mean already.
        offset = data.mean - data.references.mean(axis=0) if len(data.references) else 0.0
        offset = np.where(data.covered, offset, np.nan).astype(np.float32)
        channel = data.channel
        poses = np.column_stack([channel.centers, np.radians(channel.angles_deg)])
        to_grid = np.ascontiguousarray(channel.to_grid)

        def add_rows(
            first: int, arguments: tuple = (channel.frames, offset, data.unit, poses, to_grid)
        ) -> None:
            rows = slice(first, first + _ROWS_A_TASK)
            add_derotated(*arguments, places[rows], total[rows], count[rows])

        with_help(add_rows, range(0, len(places), _ROWS_A_TASK))
    return np.where(dataset.layout.searched & (count > 0), total / np.maximum(count, 1), np.nan)


@kernel
def add_derotated(
    frames: Array,
    offset: Array,
    unit: float,
    poses: Array,
    to_grid: Array,
    places: Array,
    total: Array,
    count: Array,
) -> None:
    """Add up ``unit * (frames + offset)`` at sky offsets (y, x, 2), by linear interpolation.

    `poses` (frame, 3) are the star's x and y, and the angle. `to_grid` (2, 2) is `Channel.to_grid`.
    Where `offset` is NaN, nothing is counted.
    """
    height, width = offset.shape
    for t in range(len(frames)):
        cos, sin = math.cos(poses[t, 2]), math.sin(poses[t, 2])
        xx, yx = to_grid[0, 0] * cos - to_grid[0, 1] * sin, to_grid[1, 0] * cos - to_grid[1, 1] * sin
        xy, yy = to_grid[0, 0] * sin + to_grid[0, 1] * cos, to_grid[1, 0] * sin + to_grid[1, 1] * cos
        frame, star_x, star_y = frames[t], poses[t, 0], poses[t, 1]
        for row in range(places.shape[0]):
            for column in range(places.shape[1]):
                x = star_x + xx * places[row, column, 0] + xy * places[row, column, 1]
                y = star_y + yx * places[row, column, 0] + yy * places[row, column, 1]
                if not (0 <= x < width - 1 and 0 <= y < height - 1):
                    continue
                i, j = np.uint32(y), np.uint32(x)  # unsigned, so that numba does not test for negative ones
                up, right = np.uint32(i + 1), np.uint32(j + 1)
                low, high = frame[i, j] + offset[i, j], frame[up, j] + offset[up, j]
                left = low + (y - i) * (high - low)
                low, high = frame[i, right] + offset[i, right], frame[up, right] + offset[up, right]
                value = left + (x - j) * (low + (y - i) * (high - low) - left)
                if not math.isnan(value):
                    total[row, column] += unit * value
                    count[row, column] += 1
