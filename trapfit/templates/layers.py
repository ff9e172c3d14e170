"""The combinations of the channels whose noise is independent."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Self

import numpy as np
from scipy import linalg

from .._base import Array, with_help
from .._base.arrays import middle, with_nearest
from .._observation.channel import Channel, lead_among
from .pixels import Pixels

_GROUPS_FROM = (0, 1, 2, 4)  # more groups cost time, and gain no depth
_SHOWN = 4  # layers of a group, which are enough to learn its covariance from
_FEWEST_PIXELS = 40  # a channel with fewer in a zone is left out there
_MIXED_AT_ONCE = 256  # pixels, so that mixing needs no second copy of a zone, and stays in the cache
_SAMPLED_PIXELS = 2000  # some hundred speckles, which show how the channels are related
_ROUNDING = 1e-9  # of a channel's variance; single precision leaves nothing to learn below it


@dataclass(frozen=True, eq=False)
class Layers:
    """Layers are ``rotation @ (present * (innovation @ channels))`` in each pixel. One channel is one layer.

    Attributes
    ----------
    channels : tuple of Channel
        On one grid.
    innovation : (layer, channel) array
        What each channel adds to those before it, from the one that covers most of the zone to the one that
        covers least. So where the last ones have no data, the rest are still independent.
    rotation : (layer, layer) array
        Puts the speckles in the first few layers, and leaves photon noise in the others.
    depth : (y, x) int array
        How many innovations are present in each pixel.
    """

    channels: tuple[Channel, ...]
    innovation: Array
    rotation: Array
    depth: Array

    @classmethod
    def of_channels(cls, channels: tuple[Channel, ...], usable: Array) -> Self:
        """The channels as they are, in the order of their masks (channel, y, x) of usable pixels."""
        order = np.argsort([-np.count_nonzero(each) for each in usable], kind="stable")
        present = usable[order]
        for before, each in pairwise(present):
            each &= before
        count = max(sum(int(np.count_nonzero(each) >= _FEWEST_PIXELS) for each in present), 1)
        depth = present[:count].sum(axis=0, dtype=np.int16)
        return cls(channels, np.eye(len(order))[order[:count]], np.eye(count), depth)

    def sample_of(self, pixels: Pixels) -> Pixels:
        """Some pixels to learn from, with enough of those in which every channel is present."""
        whole = pixels.pick(self.depth) == len(self.rotation)
        parts = [np.flatnonzero(part) for part in (whole, ~whole)]
        return pixels.part(np.sort(np.concatenate([p[:: 2 * len(p) // _SAMPLED_PIXELS + 1] for p in parts])))

    def by_depth(self, pixels: Pixels) -> Pixels:
        """With those together in which the same channels are present."""
        if len(self.channels) == 1:
            return pixels
        return pixels.part(np.argsort(pixels.pick(self.depth), kind="stable"))

    def learnt(self, curves: Array, pixels: Pixels) -> Self:
        """The layers that the channels' light curves (channel, pixel, mode) in some pixels call for."""
        if len(self.rotation) == 1:
            return self
        order = np.argsort(pixels.pick(self.depth), kind="stable")
        present = self._present(pixels)[:, order]
        # Until now, `innovation` has only put the channels in order.
        raw = np.take(curves, order, axis=1)[self.innovation.argmax(axis=1)].astype(float)
        raw *= present[..., None]
        whole = np.abs(raw[:, np.argmax(present[-1]) :], dtype=np.float32).reshape(len(raw), -1)
        found = raw / np.maximum(middle(whole.T), 1e-30)[:, None, None]
        for _ in range(2):
            # Bright pixels count no more than faint ones, and a companion's no more than the rest.
            power = np.einsum("lpm,lpm->p", found, found) / (found.shape[2] * present.sum(axis=0))
            scale = np.sqrt(power + 1e-300)[:, None]
            innovation = _innovations(np.divide(raw, scale, out=found), present)
            np.matmul(innovation, raw.reshape(len(raw), -1), out=found.reshape(len(raw), -1))
            found *= present[..., None]
        rotation = _quietest_last(found / scale, present, innovation)
        return replace(self, innovation=innovation @ self.innovation, rotation=rotation)

    @cached_property
    def lead(self) -> int:
        """The channel that was not rescaled."""
        return lead_among([channel.magnification for channel in self.channels])

    @cached_property
    def groups(self) -> list[slice]:
        """Layers that share a covariance in time. The first, which hold the speckles, differ the most."""
        count = len(self.rotation)
        edges = [edge for edge in _GROUPS_FROM if edge < count]
        return [slice(*pair) for pair in pairwise([*edges, count])]

    def shown(self, group: slice) -> Array:
        """The numbers of a few layers that stand for a group."""
        count = min(group.stop - group.start, _SHOWN)
        return group.start + ((np.arange(count) + 0.5) * (group.stop - group.start) / count).astype(int)

    def shown_of(self, curves: Array, pixels: Pixels) -> list[Array]:
        """For each group, those layers (pixel, layer, mode) of curves (channel, pixel, mode)."""
        if len(curves) == 1:
            return [curves[0, :, None]]
        chosen = [self.shown(group) for group in self.groups]
        rows = np.concatenate(chosen)
        out = np.empty((len(pixels), len(rows), curves.shape[2]), curves.dtype)
        depth = pixels.pick(self.depth)
        # Beyond the zone, where only its filters reach, a pixel has the channels of the nearest one in it.
        if not depth.all():
            depth = pixels.pick(with_nearest(self.depth, self.depth > 0))

        def mix(part: Array) -> None:
            count = depth[part[0]]
            mixing = (self.rotation[rows, :count] @ self.innovation[:count]).astype(curves.dtype)
            out[part] = np.tensordot(mixing, np.take(curves, part, axis=1), 1).swapaxes(0, 1)

        alike = [np.flatnonzero(depth == count) for count in np.unique(depth)]
        parts = (np.array_split(each, len(each) // _MIXED_AT_ONCE + 1) for each in alike)
        with_help(mix, chain.from_iterable(parts))
        return [part.copy() for part in np.split(out, np.cumsum([len(each) for each in chosen])[:-1], axis=1)]

    def mixed(self, values: Array, pixels: Pixels, axis: int = -1) -> Array:
        """The layers (layer, n, pixel) of values (channel, n, pixel). With `axis` 1, pixels come before n."""
        return self._through(self.rotation, self.innovation, values, pixels, axis)

    def mixed_in_place(self, curves: Array, pixels: Pixels) -> Array:
        """The layers of light curves (channel, pixel, mode), in the same memory."""
        count = len(self.rotation)

        def mix(start: int) -> None:
            rows = slice(start, start + _MIXED_AT_ONCE)
            curves[:count, rows] = self.mixed(curves[:, rows], pixels.part(rows), axis=1)

        with_help(mix, range(0, len(pixels) * (len(curves) > 1), _MIXED_AT_ONCE))
        return curves[:count]

    def unmixed(self, scores: Array, pixels: Pixels) -> Array:
        """The adjoint of `mixed`."""
        return self._through(self.innovation.T, self.rotation.T, scores, pixels, -1)

    def shares(self, pixels: Pixels) -> Array:
        """How much (layer, pixel) of its variance each layer keeps where channels are missing."""
        return np.square(self.rotation) @ self._present(pixels)

    @cached_property
    def couplings(self) -> Array:
        """``M' M`` (depth, group, channel, channel), where ``M`` gives a group's layers at a depth."""
        by_depth = np.cumsum(self.rotation.T[:, :, None] * self.innovation[:, None], axis=0)
        by_depth = np.concatenate([0 * by_depth[:1], by_depth])
        return np.stack([by_depth[:, group].mT @ by_depth[:, group] for group in self.groups], axis=1)

    def _present(self, pixels: Pixels) -> Array:
        return np.arange(len(self.rotation))[:, None] < pixels.pick(self.depth)

    def _through(self, second: Array, first: Array, values: Array, pixels: Pixels, axis: int) -> Array:
        if len(self.channels) == 1:
            return values
        present = self._present(pixels)
        if present.all():
            return np.tensordot((second @ first).astype(values.dtype), values, 1)
        between = np.tensordot(first.astype(values.dtype), values, 1)
        between *= present[:, :, None] if axis == 1 else present[:, None]
        return np.tensordot(second.astype(values.dtype), between, 1)


def _innovations(curves: Array, present: Array) -> Array:
    """A triangular whitener of curves (channel, pixel, mode); each row is learnt where its channel is.

    The pixels are in the order of their depth.
    """
    count, depth = len(curves), present.sum(axis=0)
    whitener, scatter, samples = np.zeros((count, count)), np.zeros((count, count)), 0
    for k in range(count - 1, -1, -1):
        new = curves[:, slice(*np.searchsorted(depth, (k + 1, k + 2)))].reshape(count, -1)
        scatter, samples = scatter + new @ new.T, samples + new.shape[1]
        known = scatter[: k + 1, : k + 1] / samples
        lower = np.linalg.cholesky(known + np.diag(_ROUNDING * known.diagonal() + 1e-30))
        whitener[k, : k + 1] = linalg.solve_triangular(lower.T, np.eye(k + 1)[k], check_finite=False)
    return whitener


def _quietest_last(curves: Array, present: Array, innovation: Array) -> Array:
    """A rotation of white curves (layer, pixel, mode) that orders them by their share of photon noise."""
    if curves.shape[2] < 4:
        # A channel's own noise is what the others cannot predict.
        noise = innovation / np.linalg.norm(innovation, axis=0)
        return np.linalg.eigh(noise @ noise.T)[1].T
    flat = curves.reshape(-1, curves.shape[2])
    values, vectors = np.linalg.eigh(flat.T @ flat)
    # Speckles are strong in a few modes of time, and photon noise is in all of them.
    white = (curves @ (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])))).reshape(len(curves), -1)
    pairs = present.astype(float) @ present.T
    return np.linalg.eigh(white @ white.T / pairs)[1].T
