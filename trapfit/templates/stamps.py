"""The template ``s``: a planet of unit contrast and some spectrum, as the fitted data hold it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._base import Array
from .forward import Track
from .layers import Layers
from .pixels import Pixels


@dataclass(frozen=True, eq=False)
class Stamps:
    """A planet on a track, in the layers of some pixels. What it loses to its own other channels is in them.

    Attributes
    ----------
    splines : (channel, 1 or frame, n, n) array
        The PSFs, whose type sets the precision.
    spectrum : (channel,) array or None
        Flat by default.
    """

    track: Track
    splines: Array
    pixels: Pixels
    layers: Layers
    spectrum: Array | None = None

    def with_spectrum(self, spectrum: Array) -> Self:
        """The same for another spectrum."""
        return replace(self, spectrum=spectrum)

    def channel_stamps(self, positions: Array) -> Array:
        """Planets at positions (n, 2) in each channel alone, (channel, n, node, pixel)."""
        shape = len(self.splines), len(positions), len(self.track.centers), len(self.pixels)
        stamps = np.zeros(shape, self.splines.dtype)
        for track, spline, out in zip(self._tracks, self.splines, stamps, strict=True):
            track.render(spline, self.pixels, positions, out)
        return stamps

    def stamps_of_each(self, positions: Array) -> Array:
        """The stamps (n, layer, node, pixel) of planets at positions (n, 2)."""
        stamps = self.channel_stamps(positions)
        if self.spectrum is not None:
            stamps *= self.spectrum.astype(stamps.dtype)[:, None, None, None]
        layers = self.layers.mixed(stamps.reshape(len(stamps), -1, len(self.pixels)), self.pixels)
        return layers.reshape(-1, *stamps.shape[1:]).swapaxes(0, 1)

    def stamps(self, position: Array) -> Array:
        """The planet at each node, (layer, node, pixel)."""
        return self.stamps_of_each(np.reshape(position, (1, 2)))[0]

    def correlate_channels(self, scores: Array, positions: Array) -> Array:
        """`correlate` for a planet in each channel alone, (channel, position, 3)."""
        return self.correlate_unmixed(self.layers.unmixed(scores, self.pixels), positions)

    def correlate_unmixed(self, by_channel: Array, positions: Array) -> Array:
        """The same for scores that have been through `Layers.unmixed`."""
        return np.array(
            [
                track.correlate(spline, self.pixels, own.astype(spline.dtype, copy=False), positions)
                for track, spline, own in zip(self._tracks, self.splines, by_channel, strict=True)
            ]
        )

    def correlate(self, scores: Array, positions: Array) -> Array:
        """``sum(stamps * scores)`` and its radial and tangential slopes, (position, 3)."""
        each = self.correlate_channels(scores, positions)
        return each.sum(axis=0) if self.spectrum is None else np.tensordot(self.spectrum, each, 1)

    @property
    def _tracks(self) -> list[Track]:
        return [self.track.in_channel(channel) for channel in self.layers.channels]
