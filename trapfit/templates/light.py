"""The light of a source that has been fitted, which leaves the data as they are read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._base.types import Array
from .._observation.channel import Channel
from .forward import Track, add_light
from .gaps import remove_mean, stand_in
from .pixels import Pixels


@dataclass(frozen=True, eq=False)
class Light:
    """A source at a sky position. It costs time only where it is read, and holds little memory.

    Attributes
    ----------
    images : callable
        Gives its images (1 or frame, n, n), which hold its contrast.
    box : (slice, slice)
        The rows and columns that it reaches.
    span_px : (least, most)
        The distances from the star that it reaches.
    blends : (frames, rows, columns, values) or None
        Gaps in the data hold a blend of their neighbours, and so this much more of its light than is theirs.
    """

    position: Array
    images: Callable[[], Array]
    box: tuple[slice, ...]
    span_px: tuple[float, float]
    blends: tuple[Array, ...] | None = None

    @classmethod
    def of(cls, channel: Channel, position: Array, images: Callable[[], Array]) -> Self:
        """Without blends."""
        xs, ys = Track.of_frames(channel, float(np.hypot(*position))).locate(position[None])
        reach, (x, y) = channel.psf.shape[-1] // 2 + 7, channel.centers.mean(axis=0)
        box = tuple(slice(max(int(v.min()) - reach, 0), max(int(v.max()) + reach + 1, 0)) for v in (ys, xs))
        distance = np.hypot(xs - x, ys - y)
        return cls(position, images, box, (distance.min() - 1.5 * reach, distance.max() + 1.5 * reach))

    def blended(self, channel: Channel, missing: Array, usable: Array, keeps_mean: bool) -> Self:
        """For data with `missing` samples and pixels that are not `usable`, as `Exposures` holds them."""
        good = usable[self.box]
        missing = np.unpackbits(missing[:, *self.box], axis=0, count=len(channel.frames)).view(bool)
        if not good.size or (good.all() and not missing.any()):
            return self
        inside = np.zeros_like(usable)
        inside[self.box] = True
        true = np.zeros(missing.shape, np.float32)
        add_light(true.reshape(len(true), -1), Pixels.of(inside).index, channel, self.position, self.images())
        seen = true.copy()
        mean = 0 if keeps_mean else remove_mean(seen, missing)
        stand_in(seen, missing, good, channel.fwhm_px, across_frames=False)
        ts, ys, xs = np.nonzero((missing | ~good) & (seen + mean != true))
        blends = ts, ys + self.box[0].start, xs + self.box[1].start, (seen + mean - true)[ts, ys, xs]
        return replace(self, blends=blends)

    def take_from(self, curves: Array, pixels: Pixels, channel: Channel) -> None:
        """Subtract it from light curves (frame, pixel), in place."""
        add_light(curves, pixels.index, channel, self.position, -self.images())
        if self.blends is not None:
            ts, ys, xs, values = self.blends
            columns = pixels.index[ys, xs]
            curves[ts[columns >= 0], columns[columns >= 0]] -= values[columns >= 0]
