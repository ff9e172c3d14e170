"""The forward model: what a unit planet at a sky position adds to each pixel in each frame."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy import ndimage

from .._base import Array
from .._base.arrays import radii, widened
from .._observation.channel import Channel
from . import kernels
from .pixels import Pixels, cover

_SPLINE_MARGIN_PX = 3  # the reach of a quintic spline
_SMEAR_STEP_FWHM = 0.2  # images this close add up to a smooth streak


@dataclass(frozen=True, eq=False)
class Track:
    """The poses (angle and star centre) at which the PSF is placed, and how the frames follow from them.

    The light curves of a planet are ``mixing @ stamps``, with one stamp a node. A node is a frame; or, when
    only the angle changes between frames, one of a few Chebyshev angles, since a PSF that is band-limited
    in space is so in angle too. The work for each position then does not grow with the number of frames.

    Attributes
    ----------
    angles_rad : (node, sample) array
    centers : (node, 2) array
    mixing : (frame, node) array
    """

    channel: Channel
    angles_rad: Array
    centers: Array
    mixing: Array
    _variants: dict[object, Self] = field(init=False, default_factory=dict, repr=False)

    @classmethod
    def of_frames(cls, channel: Channel, separation_px: float) -> Self:
        """One node a frame, good out to a separation."""
        angles = _exposure_angles(channel, separation_px)
        return cls(channel, angles, np.array(channel.centers, float, order="C"), np.diag(channel.amplitudes))

    @classmethod
    def of_fewest_nodes(cls, channel: Channel, separation_px: float) -> Self:
        """As few nodes as reproduce the frames, out to a separation."""
        if looks_alike(channel) and np.ptp(channel.centers, axis=0).max() < 1e-3:
            steady = cls.of_steady_star(channel, separation_px)
            if steady.angles_rad.size < _exposure_angles(channel, separation_px).size:
                return steady
        return cls.of_frames(channel, separation_px)

    @classmethod
    def of_steady_star(cls, channel: Channel, separation_px: float) -> Self:
        """Chebyshev nodes in angle, as if the star kept to its mean position."""
        angles = _exposure_angles(channel, separation_px)
        middle, half = (angles.max() + angles.min()) / 2, max(np.ptp(angles) / 2, 1e-9)
        count = math.ceil(2 * np.pi * half * separation_px / channel.fwhm_px) + 4
        mixing = chebyshev_weights((angles - middle) / half, count).mean(axis=1) * channel.amplitudes[:, None]
        centers = np.tile(channel.centers.mean(axis=0), (count, 1))
        return cls(channel, middle + half * chebyshev_nodes(count)[:, None], centers, mixing)

    @classmethod
    def of_blocks(cls, channel: Channel, separation_px: float, blocks: Array) -> Self:
        """One node for each block of frames, at their mean pose; `blocks` (frame,) numbers them."""
        frames = cls.of_frames(channel, separation_px)
        members = blocks[:, None] == np.arange(blocks.max() + 1)
        means = members.T / members.sum(axis=0)[:, None]
        return cls(channel, means @ frames.angles_rad, means @ frames.centers, frames.mixing @ members)

    def in_channel(self, channel: Channel) -> Self:
        """The same poses at another wavelength, on the same grid."""
        return self if channel is self.channel else self._variant(channel, channel=channel)

    def reversed(self) -> Self:
        """The same arc run backwards, which no real source does."""
        angles = self.angles_rad
        return self._variant("reversed", angles_rad=angles.max() + angles.min() - angles)

    def _variant(self, key: object, **changes: Any) -> Self:
        """Kept, with its poses, since every tile asks for the same ones."""
        if key not in self._variants:
            self._variants[key] = replace(self, **changes)
        return self._variants[key]

    @cached_property
    def _poses(self) -> tuple[Array, Array]:
        """For x and y, the matrix (node * sample, 2) and the shift that take the sky to the detector."""
        cos, sin = np.cos(self.angles_rad.ravel()), np.sin(self.angles_rad.ravel())
        rotations = np.tensordot(self.channel.to_grid, np.array([(cos, sin), (-sin, cos)]).mT, 1)
        return rotations, self.centers.T[..., None, None]

    @cached_property
    def _quarter_turn(self) -> Array:
        """What a quarter turn of the sky does to an offset on the detector."""
        matrix = self.channel.pixel_matrix
        return np.ascontiguousarray(np.linalg.solve(matrix, [[0, -1], [1, 0]] @ matrix))

    def locate(self, positions: Array) -> Array:
        """Detector x and y (2, node, sample, position) of sky offsets (position, 2)."""
        rotations, stars = self._poses
        return (rotations @ positions.T).reshape(2, *self.angles_rad.shape, -1) + stars

    def transmission(self, xs: Array, ys: Array) -> Array:
        """What the coronagraph's map lets through at detector positions (node, sample, position)."""
        if self.channel.transmission is None:
            return np.ones(xs.shape)
        # The mask moves with the star.
        moved_x, moved_y = (self.centers - self.channel.centers.mean(axis=0)).T[..., None, None]
        places = [ys - moved_y, xs - moved_x]
        found = ndimage.map_coordinates(self.channel.transmission, places, float, 1, "nearest")
        return np.maximum(found, 1e-3)

    def footprint(self, positions: Array, radius_px: float, pixels: Pixels) -> Array:
        """Mask (pixel,) of those that come within a radius of any of the positions."""
        mask = np.zeros(len(pixels), bool)
        # How far off the frames a point lies does not matter.
        xs, ys = self.locate(positions).clip(-radius_px - 1, max(pixels.index.shape) + radius_px + 1)
        cover(xs.ravel(), ys.ravel(), float(radius_px), pixels.index, mask)
        return mask

    def render(self, spline: Array, pixels: Pixels, positions: Array, out: Array) -> None:
        """Put unit planets in `out` (position, node, pixel), which is all zero.

        They share a spline (1 or frame, n, n), or each has its own (position, 1, n, n).
        """
        located = self.locate(positions)
        xs, ys = np.ascontiguousarray(located.transpose(0, 3, 1, 2))
        if spline.shape[-3] == 1:
            images = spline.reshape(-1, *spline.shape[-2:])
            flat = -1, xs.shape[-1]
            kernels.render(
                images, xs.reshape(flat), ys.reshape(flat), pixels.index, out.reshape(-1, len(pixels))
            )
        else:
            for x, y, stamps in zip(xs, ys, out, strict=True):
                kernels.render(spline, x, y, pixels.index, stamps)
        if self.channel.transmission is not None:
            out *= self.transmission(*located).mean(axis=1).T[..., None]

    def correlate(self, spline: Array, pixels: Pixels, scores: Array, positions: Array) -> Array:
        """``sum(stamps * scores)`` and its radial and tangential slopes, (position, 3)."""
        xs, ys = self.locate(np.concatenate([positions, [(0.0, 0.0)]]))
        _, samples, count = xs.shape
        gains = self.transmission(xs, ys).reshape(-1, count)
        out = np.zeros((len(positions), 3))
        xs, ys, scores = xs.reshape(-1, count), ys.reshape(-1, count), np.ascontiguousarray(scores)
        kernels.correlate(spline, xs, ys, gains, samples, self._quarter_turn, pixels.index, scores, out)
        out[:, 1:] /= np.maximum(np.hypot(*positions.T), 1e-9)[:, None]
        return out / samples


def looks_alike(channel: Channel) -> bool:
    """Whether a source looks the same in every frame and at every place."""
    return len(channel.psf) == 1 and channel.psf_grid is None and channel.transmission is None


def throughput(channel: Channel, separation_px: Array | float) -> Array:
    """What the PSF is multiplied by at each separation, for a planet of unit contrast."""
    if channel.throughput is None:
        return np.ones_like(separation_px, float)
    return np.maximum(np.interp(separation_px, *channel.throughput.T), 1e-6 * channel.throughput[:, 1].max())


def psf_at(channel: Channel, position: Array) -> Array:
    """The PSF (1 or frame, n, n) of a source at a sky offset: from a grid, that of the nearest nodes."""
    if channel.psf_grid is None:
        return channel.psf
    nodes, images = channel.psf_grid
    offsets = complex(*position) * np.exp(-1j * np.radians(channel.angles_deg))
    weights = (np.abs(offsets[:, None] - nodes @ channel.pixel_matrix.T @ (1, 1j)) + 1e-6) ** -4
    return np.tensordot(weights / weights.sum(axis=1, keepdims=True), images, 1)


def add_planet(frames: Array, channel: Channel, position: Array, contrast: float) -> None:
    """Add a planet, with the whole PSF, to frames (frame, y, x) in place."""
    index = np.arange(frames[0].size, dtype=np.int32).reshape(frames.shape[1:])
    add_source(
        frames.reshape(len(frames), -1), index, channel, position, contrast * psf_at(channel, position)
    )


def add_source(curves: Array, index: Array, channel: Channel, position: Array, images: Array) -> None:
    """The same for curves (frame, pixel) with their `index` (y, x), and any images (1 or frame, n, n)."""
    separation = math.hypot(*position)
    track = Track.of_frames(channel, separation * channel.magnification)
    xs, ys = track.locate(np.reshape(position, (1, 2)))
    gains = channel.amplitudes * track.transmission(xs, ys).mean(axis=(1, 2))
    spline = spline_coefficients(images * throughput(channel, separation), curves.dtype)
    scaled = spline if np.all(gains == 1) else spline * gains[:, None, None].astype(curves.dtype)
    kernels.render(scaled, np.ascontiguousarray(xs[..., 0]), np.ascontiguousarray(ys[..., 0]), index, curves)


def spline_coefficients(psf: Array, dtype: np.dtype, radius_px: float | None = None) -> Array:
    """The quintic spline through PSFs (n, y, x), which keeps their flux at any shift.

    With a radius, it fades to zero over the two pixels before that.
    """
    half = psf.shape[-1] // 2 + _SPLINE_MARGIN_PX
    half = half if radius_px is None else min(half, math.ceil(radius_px) - 1)
    prefilter = _spline_prefilter(psf.shape[-1] // 2, half).astype(dtype)
    spline = prefilter @ psf.astype(dtype) @ prefilter.T
    if radius_px is not None:
        spline *= np.sin(np.pi / 2 * np.clip((radius_px - radii(2 * half + 1)) / 2, 0, 1)) ** 2
    return spline


def spline_gain(phase: Array) -> Array:
    """A quintic spline's values over its coefficients, for waves of so many radians a pixel."""
    return (66 + 52 * np.cos(phase) + 2 * np.cos(2 * phase)) / 120


@lru_cache(64)
def _spline_prefilter(given_half: int, half: int) -> Array:
    """The matrix from samples to spline coefficients along one axis, each about its middle."""
    taps = np.fft.irfft(1 / spline_gain(2 * np.pi * np.fft.rfftfreq(128)))
    lag = np.abs(np.arange(-half, half + 1)[:, None] - np.arange(-given_half, given_half + 1))
    # Beyond this the taps are under 1e-11, and would only fill single precision with slow denormals.
    return taps[np.minimum(lag, 32)] * (lag < 32)


def middle_of(squares: Array, half: int) -> Array:
    """The part of squares (..., n, n) within `half` pixels of the middle one, on each axis."""
    trim = max(squares.shape[-1] // 2 - half, 0)
    return squares[..., trim : squares.shape[-2] - trim, trim : squares.shape[-1] - trim]


def padded(squares: Array, side: int) -> Array:
    """Squares (k, n, n) with zeros around them, if they are smaller than `side`."""
    margin = max(side - squares.shape[-1], 0) // 2
    return np.pad(squares, [(0, 0), (margin, margin), (margin, margin)])


def chebyshev_nodes(count: int) -> Array:
    """Rising interpolation nodes on [-1, 1]."""
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_weights(points: Array, count: int) -> Array:
    """Weights (..., count) that interpolate from the nodes to points in [-1, 1]."""
    return np.cos(np.arccos(points.clip(-1, 1))[..., None] * np.arange(count)) @ chebyshev_transform(count)


@cache
def chebyshev_transform(count: int) -> Array:
    """From values at the nodes to the polynomials' coefficients, (order, node)."""
    transform = np.cos(np.outer(np.arange(count), np.arccos(chebyshev_nodes(count)))) * 2 / count
    transform[0] /= 2
    return transform


def _exposure_angles(channel: Channel, separation_px: float) -> Array:
    """Angles (frame, sample) in radians, spread over each exposure."""
    sweep = np.radians(channel.sweep_deg)
    smear_fwhm = sweep.max() * separation_px / channel.fwhm_px
    count = 1 if smear_fwhm < _SMEAR_STEP_FWHM / 4 else min(math.ceil(smear_fwhm / _SMEAR_STEP_FWHM) + 1, 32)
    # Spread a little wider than midpoints, so that few samples have the second moment of the even sweep.
    spread = (np.arange(count) - (count - 1) / 2) / math.sqrt(max(count**2 - 1, 1))
    return np.radians(channel.angles_deg)[:, None] + sweep[:, None] * spread


def zoomed(channel: Channel, zoom: float, keeps_peak: bool) -> Channel:
    """With every PSF so many times as wide: at the same flux, unless it `keeps_peak`."""
    if zoom == 1:
        return channel

    def scaled(images: Array) -> Array:
        return widened(images, zoom) * (zoom**2 if keeps_peak else 1)

    grid = channel.psf_grid and (channel.psf_grid[0], scaled(channel.psf_grid[1]))
    return replace(channel, psf=scaled(channel.psf), psf_errors=scaled(channel.psf_errors), psf_grid=grid)
