"""A fitted source leaves the data as their pixels are read. So no frame is copied."""

from collections.abc import Callable

import numpy as np

from .._base import Array
from .exposures import Exposures, Subtraction
from .forward import Track, add_source
from .gaps import remove_mean, stand_in
from .pixels import Pixels


def subtraction(data: Exposures, position: Array, images: Callable[[], Array], bright: bool) -> Subtraction:
    """For a source at a sky position, whose `images` (1 or frame, n, n) hold its contrast.

    Gaps in the data hold a blend of their neighbours. For a `bright` source, that is allowed for.
    """
    channel = data.channel
    xs, ys = Track.of_frames(channel, float(np.hypot(*position))).locate(position[None])
    reach = channel.psf.shape[-1] // 2 + 7
    box = tuple(slice(max(int(v.min()) - reach, 0), max(int(v.max()) + reach + 1, 0)) for v in (ys, xs))
    blends = _blends(data, box, position, images) if bright else None
    offsets = np.stack([xs, ys], axis=-1) - channel.centers.mean(axis=0)
    distances = np.linalg.norm(offsets @ channel.pixel_matrix.T, axis=-1)
    inner = distances.min() - 1.5 * reach
    outer = distances.max() + 1.5 * reach

    def subtract(curves: Array, pixels: Pixels, nearest_px: float, farthest_px: float) -> None:
        if inner >= farthest_px or outer <= nearest_px:
            return
        add_source(curves, pixels.index, channel, position, -images())
        if blends is not None:
            frames, rows, columns, values = blends
            places = pixels.index[rows, columns]
            curves[frames[places >= 0], places[places >= 0]] -= values[places >= 0]

    return subtract


def _blends(
    data: Exposures, box: tuple[slice, ...], position: Array, images: Callable[[], Array]
) -> tuple[Array, ...] | None:
    """The frames, rows and columns of the gaps in a box, and how much more of the source they hold."""
    if data.missing is None:
        return None
    good = data.usable[box]
    missing = np.unpackbits(data.missing[:, *box], axis=0, count=len(data.channel.frames)).view(bool)
    if good.all() and not missing.any():
        return None
    index = np.full(data.usable.shape, -1, np.int32)
    index[box] = np.arange(good.size).reshape(good.shape)
    true = np.zeros(missing.shape, np.float32)
    add_source(true.reshape(len(true), -1), index, data.channel, position, images())
    seen = true.copy()
    mean = 0 if data.keeps_mean else remove_mean(seen, missing)
    stand_in(seen, missing, good, data.channel.fwhm_px, across_frames=False)
    excess = seen + mean - true
    ts, ys, xs = np.nonzero((missing | ~good) & (excess != 0))
    return ts, ys + box[0].start, xs + box[1].start, excess[ts, ys, xs]
