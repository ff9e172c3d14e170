"""The classical image: the frames less a model of the star's light, turned north up and averaged."""

from functools import partial

import numpy as np
from scipy import ndimage

from .._base import Array, in_threads
from ..templates.exposures import Exposures
from ..templates.forward import Track
from .dataset import Dataset


def derotated(dataset: Dataset) -> Array | None:
    """The image (y, x) on the maps' pixels, in the cube's units. It needs references or rotation."""
    channels = dataset.residual(())
    if not dataset.rotation_rad and not len(channels[0].references):
        return None
    parts = [(data, frames) for data in channels for frames in np.array_split(range(dataset.n_frames), 4)]
    total, count = np.sum(list(in_threads(partial(_sums, dataset.layout.half), parts, dataset.threads)), 0)
    return np.where(dataset.layout.searched & (count > 0), total / np.maximum(count, 1), np.nan)


def _sums(half: int, part: tuple[Exposures, Array]) -> Array:
    """Of some frames turned north up, and of where they have data: (2, y, x)."""
    data, frames = part
    # The frames have lost their mean already. With references, theirs is the model.
    rest = data.mean - data.references.mean(axis=0) if len(data.references) else 0
    rest = np.where(data.covered, rest, np.nan).astype(np.float32)
    corners = Track.of_frames(data.channel, 0).locate(np.array([(0, 0), (0, 1), (1, 0)]) - half)[::-1, :, 0]
    sums = np.zeros((2, 2 * half + 1, 2 * half + 1), np.float32)
    for t in frames:
        steps = corners[:, t, 1:] - corners[:, t, :1]
        frame = data.channel.frames[t] + rest
        image = ndimage.affine_transform(frame, steps, corners[:, t, 0], sums.shape[1:], order=1, cval=np.nan)
        np.add(sums[0], image, out=sums[0], where=np.isfinite(image))
        sums[1] += np.isfinite(image)
    return sums * [[[data.unit]], [[1]]]
