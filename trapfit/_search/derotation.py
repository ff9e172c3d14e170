"""The classical image: the frames less a model of the star's light, turned north up and averaged."""

import math

import numpy as np

from .._base import Array, in_threads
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

        list(in_threads(add_rows, range(0, len(places), _ROWS_A_TASK), dataset.threads))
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
        cos = math.cos(poses[t, 2])
        sin = math.sin(poses[t, 2])
        for row in range(places.shape[0]):
            for column in range(places.shape[1]):
                u = places[row, column, 0] * cos + places[row, column, 1] * sin
                v = places[row, column, 1] * cos - places[row, column, 0] * sin
                x = poses[t, 0] + to_grid[0, 0] * u + to_grid[0, 1] * v
                y = poses[t, 1] + to_grid[1, 0] * u + to_grid[1, 1] * v
                if not (0 <= x < width - 1 and 0 <= y < height - 1):
                    continue
                value = 0.0
                for i in (int(y), int(y) + 1):
                    for j in (int(x), int(x) + 1):
                        value += (frames[t, i, j] + offset[i, j]) * (1 - abs(y - i)) * (1 - abs(x - j))
                if not math.isnan(value):
                    total[row, column] += unit * value
                    count[row, column] += 1
