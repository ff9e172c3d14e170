"""One wavelength of an observation, in the clean form that the models take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class References:
    """Frames of other stars, moved by whole pixels onto the grid of a channel's frames.

    Attributes
    ----------
    frames : (reference, y, x) float32 array
        NaN wherever a sample must not be used, or lay off the reference's own frame.
    centers : (reference, 2) array
        Each star's (x, y) in `frames`, within half a pixel of the target's mean centre.
    variance : (reference, y, x) float32 array or None
    names : tuple of str
        Of each frame, for messages.
    """

    frames: Array
    centers: Array
    variance: Array | None
    names: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Channel:
    """Validated arrays of one wavelength, cut to the region that is needed.

    Attributes
    ----------
    frames : (frame, y, x) float32 array
        NaN wherever a sample must not be used.
    rows, columns : (y,) and (x,) int arrays
        Where the pixels of `frames` are in the user's cube.
    centers : (frame, 2) array
        The star's (x, y) in `frames`.
    angles_deg : (frame,) array
        Flipped, offset and unwrapped: sky azimuth ``phi`` lies at ``phi - angle``.
    sweep_deg : (frame,) array
        Rotation during each exposure, never negative.
    psf : (1 or frame, n, n) array
        Centred on the middle pixel of an odd size, times the PSF scale.
    psf_errors : (mode, n, n) array
        What the PSF's file leaves unknown: independent patterns of one sigma each. There may be none.
    amplitudes : (frame,) array
        The planet's relative brightness.
    pixel_matrix : (2, 2) array
        Takes an offset (column, row) in `frames` to square pixels. Its inverse is `to_grid`.
    throughput : (n, 2) array or None
        Rising separation in pixels, and the coronagraph's transmission there.
    variance : (frame, y, x) float32 array or None
        Positive and finite wherever `frames` is finite.
    regressors : (frame, n) array
        Auxiliary time series; ``n`` may be 0.
    references : References or None
    transmission : (y, x) array or None
        The coronagraph's transmission for a source on each pixel of `frames`, with the star at its mean
        centre; finite, from 0 to about 1. It multiplies `throughput`.
    psf_grid : ((node, 2) array, (node, n, n) array) or None
        Detector offsets from the star, and the PSF of a source there, prepared as `psf`, which is their mean.
    magnification : float
        By how much the frames were enlarged about the star, for their speckles to meet other wavelengths'.
    """

    frames: Array
    rows: Array
    columns: Array
    centers: Array
    angles_deg: Array
    sweep_deg: Array
    psf: Array
    psf_errors: Array
    fwhm_px: float
    amplitudes: Array
    pixel_matrix: Array
    throughput: Array | None
    variance: Array | None
    regressors: Array
    wavelength_um: float | None
    references: References | None = None
    transmission: Array | None = None
    psf_grid: tuple[Array, Array] | None = None
    magnification: float = 1.0

    @cached_property
    def to_grid(self) -> Array:
        """The (2, 2) matrix from an offset on the unturned sky to one in `frames`."""
        return np.linalg.inv(self.pixel_matrix) * self.magnification


def lead_among(magnifications: ArrayLike) -> int:
    """The number of the channel onto whose grid the others are rescaled."""
    return int(np.argmin(np.abs(np.subtract(magnifications, 1))))
