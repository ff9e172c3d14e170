"""Channels whose PSF shows no star, as in a telluric band."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.types import Array
from .._formats.images import Images, joined
from .bright_spot import brightest, distances, filled, neighbourhood

# The PSF's fit needs a peak of this many times the rms step between pixels. A tight stamp's steps are slopes.
LEAST_PEAK, TIGHT_STAMP_PIXELS = 6, 100
# Noise falls as far below its level as it rises above, however smooth it is. A star does not.
LEAST_RISE_OVER_FALL = 2.5
# A star that fills its stamp has no level around it, but fades outwards with this correlation or more.
STEADY_FADING = 0.7


@dataclass(frozen=True, eq=False)
class ChannelPsfs:
    """PSFs that differ by channel, with their `planes` as (channel, frame or exposure or node)."""

    images: Images
    planes: Array
    per_frame: bool

    @classmethod
    def of(cls, images: Images, axis: str | None, is_grid: bool, shape: tuple[int, ...]) -> Self | None:
        """For a cube of `shape` (channel, frame, y, x). None unless the first axis is surely the channel."""
        (n_channels, n_frames), leading = shape[:2], images.shape[:-2]
        if n_channels < 2 or leading[:1] != (n_channels,) or min(images.shape[-2:]) < 3:
            return None
        axis = None if axis is None else str(axis).strip().lower()
        one_each = not is_grid and (axis == "channel" or (axis is None and n_frames != n_channels))
        if len(leading) != 2 and not (len(leading) == 1 and one_each):
            return None
        per_frame = leading[1:] == (n_frames,) and axis != "exposure" and not is_grid
        return cls(images, np.arange(images.n_planes).reshape(n_channels, -1), per_frame)

    def lacks_star(self, channel: int, frames: Array) -> bool:
        planes = self.planes[channel, frames] if self.per_frame else self.planes[channel]
        return not all(shows_star(self.images.read([plane], dtype=float)[0]) for plane in planes)

    def only(self, channels: Array) -> Images:
        """The same stack, in which the first of `channels` stands in for all that are not among them."""
        planes = np.tile(self.planes[channels[0]], (len(self.planes), 1))
        planes[channels] = self.planes[channels]
        return self.images if np.array_equal(planes, self.planes) else joined([self.images], planes)


def shows_star(image: Array) -> bool:
    """In doubt it does: the PSF's fit then accepts or refuses the image, and no channel goes unjustly."""
    known = np.isfinite(image)
    if not known.any() or np.ptp(image[known]) == 0:
        return False
    above = filled(np.where(known, image - np.median(image[known]), np.nan), 0.0)
    x, y = brightest(above)
    smooth = np.median(neighbourhood(above), axis=0)  # without hot and cold pixels
    nearness = -distances(image.shape, (x, y))
    if np.ptp(smooth) and np.corrcoef(smooth.ravel(), nearness.ravel())[0, 1] > STEADY_FADING:
        return True
    if image.size > TIGHT_STAMP_PIXELS and above[y, x] < LEAST_PEAK * 1.48 * np.median(
        np.abs(np.diff(above))
    ):
        return False
    level = np.median(smooth)
    return bool(above[y, x] - level > LEAST_RISE_OVER_FALL * (level - smooth.min()))
