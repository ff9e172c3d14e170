"""``W`` for all the pixels around the star, and with it ``a`` and ``b`` of any image of the sky.

A disk passes through every pixel, so each must count once. The detector is divided into cells, and each
takes the `Noise` that its zone gives to planets that stand still in it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import Array, InputError
from ..templates.extended import SkyLight
from ..templates.forward import Track, throughput
from ..templates.layers import Layers
from ..templates.pixels import Pixels, filter_curves
from .marginal import MatchedFilter, Noise
from .zone import Zone

_LANES = 8  # images that share the work of placing each point
_MOST_VALUES = 40_000_000  # of the stamps that are held at once


@dataclass(frozen=True, eq=False)
class _Cells:
    """One zone's cells. Its filter `taps` goes from the `source` pixels to `pixels`, both row by row.

    `order` lists those pixels cell by cell, and `rows` says where each cell is in that list.
    """

    taps: Array
    layers: Layers
    source: Pixels
    pixels: Pixels
    order: Array
    rows: list[slice]
    noises: list[Noise]
    filters: list[MatchedFilter]

    @classmethod
    def of(cls, zone: Zone, tiles: Sequence[Array], track: Track) -> "_Cells | None":
        """For tiles of whole-pixel offsets (n, 2) from the star; None if none has a noise model."""
        if zone.settings.template is not None:
            raise InputError("A disk is fitted with the plain PSF. Leave out template=, or disk=.")
        still, center, noises = zone.left_out(), zone.channel.centers.mean(axis=0), []
        still.track = Track(zone.track.channel, np.zeros((1, 1)), center[None], np.ones((1, 1)))
        mask, (height, width) = np.zeros_like(zone.available), zone.separation.shape
        for tile in tiles if zone.available.any() else ():
            if noise := still.noise(tile @ zone.channel.pixel_matrix.T):
                xs, ys = (tile + np.rint(center)).astype(int).T
                seen = (xs >= 0) & (xs < width) & (ys >= 0) & (ys < height)
                rows = np.sort(noise.pixels.index[ys[seen], xs[seen]])
                if rows.max(initial=-1) >= 0:
                    noises.append(noise.part(rows[rows >= 0]))
                    mask[noises[-1].pixels.ys, noises[-1].pixels.xs] = True
        if not noises:
            return None
        pixels, reach, radius = Pixels.of(mask), len(zone.taps) // 2 + 1, zone.separation[mask]
        near = (zone.separation >= radius.min() - reach) & (zone.separation <= radius.max() + reach)
        order = [pixels.index[noise.pixels.ys, noise.pixels.xs] for noise in noises]
        ends = np.cumsum([len(each) for each in order])
        runs = [slice(end - len(each), end) for end, each in zip(ends, order, strict=True)]
        source = Pixels.of(near & zone.widest.covered)
        filters = [noise.matched_filter(track) for noise in noises]
        return cls(zone.taps, zone.layers, source, pixels, np.concatenate(order), runs, noises, filters)

    @cached_property
    def _listed(self) -> Pixels:
        return self.pixels.part(self.order)

    def stamps(self, frames: Sequence[Array], corner: Array) -> Array:
        """The stamps (n, layer, node, pixel) of each channel's light (y, x, node, n) in a box."""
        ys, xs = self.source.ys - corner[0], self.source.xs - corner[1]
        filtered = (
            filter_curves(each[ys, xs].reshape(len(ys), -1), self.source, self.pixels, self.taps)
            for each in frames
        )
        layers = self.layers.mixed(np.array([each[self.order].T for each in filtered]), self._listed)
        return layers.reshape(len(layers), *frames[0].shape[2:], -1).transpose(2, 0, 1, 3)

    def weigh(self, stamps: Array) -> Array:
        """``W s``."""
        pairs = zip(self.filters, self.rows, strict=True)
        return np.concatenate([matched.weigh(stamps[..., rows]) for matched, rows in pairs], axis=-1)

    def add_to(self, frames: Sequence[Array], corner: Array, scores: Array) -> None:
        """The adjoint of `stamps`."""
        flat = scores.transpose(1, 2, 0, 3).reshape(scores.shape[1], -1, len(self.order))
        ys, xs, back = self.source.ys - corner[0], self.source.xs - corner[1], np.argsort(self.order)
        for each, own in zip(frames, self.layers.unmixed(flat, self._listed), strict=True):
            curves = filter_curves(own.T[back], self.pixels, self.source, self.taps[::-1, ::-1])
            each[ys, xs] += curves.reshape(len(ys), *each.shape[2:])


class WholeField:
    """The noise of some zones, each with its tiles, as sky images of a `half` size see it.

    A *map* is ``A' x`` for scores ``x``, where ``A`` makes the stamps of an image. So its product with an
    image is that image's ``b``. Maps come in two senses, the second with the rotation reversed.
    """

    def __init__(self, zones: Iterable[tuple[Zone, Sequence[Array]]], track: Track, half: int) -> None:
        self._zones = [cells for zone, tiles in zones if (cells := _Cells.of(zone, tiles, track))]
        if not self._zones:
            raise InputError("No usable pixels are left for a disk. Check --inner, --outer and --mask.")
        places = np.hstack([(cells.source.ys, cells.source.xs) for cells in self._zones])
        self._corner, end = places.min(axis=1), places.max(axis=1) + 1
        self._shape = (*(end - self._corner), len(track.centers))
        box, channels = (*map(slice, self._corner, end),), self._zones[0].layers.channels
        self._lights = [
            [SkyLight(sense.in_channel(channel), half, box) for channel in channels]  # type: ignore[arg-type]
            for sense in (track, track.reversed())
        ]
        self._mixing, self._unit = track.mixing, float(throughput(track.channel, np.arange(half + 1.0)).max())
        self._lanes = int(np.clip(_MOST_VALUES // (len(channels) * np.prod(self._shape)), 1, _LANES))
        self.half = half

    def scores(self, senses: int = 1) -> Array:
        """The maps (sense, y, x) of the data."""
        scores = (np.concatenate([m.scores for m in cells.filters], axis=-1)[None] for cells in self._zones)
        return self._maps(scores, 1, senses)[:, 0]

    def drawn(self, count: int, rng: np.random.Generator, senses: int = 1) -> Array:
        """The maps (sense, count, y, x) of noise that is just as the model has it."""

        def batch(size: int) -> Iterator[Array]:
            for cells in self._zones:
                yield np.concatenate([n.drawn_scores(self._mixing, size, rng) for n in cells.noises], axis=-1)

        sizes = np.diff([*range(0, count, self._lanes), count])
        return np.concatenate([self._maps(batch(size), size, senses) for size in sizes], axis=1)

    def weighed(self, images: Array, senses: int = 1) -> Array:
        """The maps (sense, n, y, x) that images (n, y, x) would add to those of the data."""
        maps = []
        for start in range(0, len(images), self._lanes):
            sizes, stamps = self._stamps(images[start : start + self._lanes])
            scores = (cells.weigh(own) for cells, own in zip(self._zones, stamps, strict=True))
            maps.append(self._maps(scores, len(sizes), senses) * sizes[:, None, None])
        return np.concatenate(maps, axis=1)

    def information(self, images: Array) -> Array:
        """``s_i' W s_j`` of images (n, y, x)."""
        if len(images) > self._lanes:
            fisher = np.tensordot(images, self.weighed(images)[0], ((1, 2), (1, 2)))
        else:
            (sizes, stamps), fisher = self._stamps(images), np.zeros((len(images),) * 2)
            for cells, own in zip(self._zones, stamps, strict=True):
                products = own.transpose(1, 2, 0, 3) @ cells.weigh(own).transpose(1, 2, 3, 0)
                fisher += products.sum((0, 1), float)
            fisher *= np.outer(sizes, sizes)
        return (fisher + fisher.T) / 2

    def _stamps(self, images: Array) -> tuple[Array, Iterator[Array]]:
        """What the images were divided by to suit single precision, and their stamps zone by zone."""
        sizes = np.maximum(np.abs(images).max(axis=(1, 2)), 1e-150) * self._unit
        frames = [light.frames(images / sizes[:, None, None]) for light in self._lights[0]]
        return sizes, (cells.stamps(frames, self._corner) for cells in self._zones)

    def _maps(self, scores: Iterable[Array], count: int, senses: int) -> Array:
        frames = [np.zeros((*self._shape, count), np.float32) for _ in self._lights[0]]
        for cells, own in zip(self._zones, scores, strict=True):
            cells.add_to(frames, self._corner, own)
        return np.array([sum(map(SkyLight.sky, lights, frames)) for lights in self._lights[:senses]])
