"""The fits at every position of the sky."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base import Array


@dataclass(frozen=True, eq=False)
class Maps:
    """Formal fits, each quantity with the axes (..., sense, y, x), and NaN where nothing was searched.

    The senses of rotation are the observed one, then the reversed one, which meets the same pixels and noise
    model, but in which no real source adds up.

    Attributes
    ----------
    b, a : arrays
        ``a`` has been multiplied by the response, so that ``b / a`` recovers a faint planet whole.
    radial, tangential : arrays
        The slopes of ``b``, per pixel.
    response : array
        The share of a faint planet that the noise model lets through.
    """

    b: Array
    a: Array
    radial: Array
    tangential: Array
    response: Array

    @classmethod
    def unpacked(cls, packed: Array) -> "Maps":
        """From one array (..., quantity, y, x), as they are computed and saved."""
        return cls(*np.moveaxis(packed, -3, 0))

    def packed(self) -> Array:
        """The inverse of `unpacked`. It is read-only, so that a result need not copy it."""
        packed = np.stack(list(vars(self).values()), axis=-3)
        packed.flags.writeable = False
        return packed

    def update(self, other: "Maps") -> None:
        """Take over the fits that other maps have."""
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            np.copyto(own, new, where=~np.isnan(new))

    def __len__(self) -> int:
        return len(self.b)

    def __getitem__(self, index: int | slice | tuple) -> "Maps":
        return Maps(*(values[index] for values in vars(self).values()))

    def pick(self, mask: Array) -> "Maps":
        """At the positions of a mask (y, x), which become the last axis."""
        indices = np.flatnonzero(mask)
        return Maps(*(each.reshape(*each.shape[:-2], -1).take(indices, -1) for each in vars(self).values()))

    @property
    def observed(self) -> "Maps":
        """Without the axis of the senses."""
        return self[..., 0, :, :]

    @property
    def contrast(self) -> Array:
        """The best contrast."""
        return self.b / self.a

    @property
    def z(self) -> Array:
        """The contrast over its formal error."""
        return self.b / np.sqrt(self.a)


def local_maxima(snr: Array, threshold: float) -> Array:
    """Flat indices of the pixels of a map that top their eight neighbours and a threshold, highest first."""
    filled = np.nan_to_num(snr, nan=-np.inf)
    windows = sliding_window_view(np.pad(filled, 1, constant_values=-np.inf), (3, 3))
    ys, xs = np.nonzero(filled >= threshold)
    highest = filled[ys, xs] >= windows[ys, xs].max(axis=(1, 2), initial=-np.inf)
    indices = (ys * snr.shape[1] + xs)[highest]
    return indices[np.argsort(-filled.ravel()[indices], kind="stable")]
