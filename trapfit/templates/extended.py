"""Extended light: an image of the sky as the frames hold it.

A sky image is an odd square, north up and east left, with the star on its middle pixel. Each of its pixels
is a planet of that contrast, and only those within the inscribed circle count.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import fft, sparse

from .._base import Array
from .._base.arrays import radii
from .._observation.channel import Channel
from .._observation.observation import Observation
from . import kernels
from .forward import Track, spline_coefficients, throughput

_VALUES_AT_ONCE = 1_000_000  # of the nodes' images, so that the transforms stay near the cache
_NEGLIGIBLE = 1e-6  # of an image's peak, which single precision would lose

Box = tuple[slice, slice]


class SkyLight:
    """The linear map from sky images of a `half` size to a `box` (y, x) of pixels at each node of a track.

    A planet is its PSF's spline, shifted. So all are spread with the spline's weights, and convolved once.
    """

    def __init__(self, track: Track, half: int, box: Box) -> None:
        channel, separation = track.channel, radii(2 * half + 1)
        self.track, self.inside = track, separation <= half
        self._positions = np.argwhere(self.inside)[:, ::-1] - float(half)
        self._throughput = throughput(channel, separation[self.inside])
        spline = spline_coefficients(channel.psf, np.dtype(np.float32))
        wings, reach = spline.shape[-1] // 2, half * np.linalg.norm(channel.to_grid, 2)
        first, last = np.array([(edges.start, edges.stop) for edges in box]).T
        stars = track.centers[:, ::-1]
        beyond = [first - stars.min(axis=0) + reach, stars.max(axis=0) + reach - last]
        before, after = np.ceil(np.clip(beyond, 0, wings)).astype(int) + kernels.TAPS // 2 + 1
        # No wing may wrap around into the box.
        sizes = last - first + np.maximum(before + after, np.maximum(before, after) + wings)
        self._shape = tuple(fft.next_fast_len(max(int(n), 2 * wings + 1), real=True) for n in sizes)
        self._origin, self._lit = first - before, before + last - first + after
        self._box = tuple(slice(int(low), int(low + n)) for low, n in zip(before, last - first, strict=True))
        padded = np.pad(spline, [(0, 0), *((0, n - spline.shape[-1]) for n in self._shape)])
        self._transfer = fft.rfft2(np.roll(padded, (-wings, -wings), (1, 2)))[..., None]

    def frames(self, images: Array) -> Array:
        """What images (n, y, x) add to the box, (y, x, node, n). They should be of order one there."""
        values = images[:, self.inside] * self._throughput
        lit = (np.abs(values) > _NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True)).any(axis=0)
        values = np.ascontiguousarray(values[:, lit].T, np.float32)
        sizes = (edges.stop - edges.start for edges in self._box)
        out = np.empty((*sizes, len(self.track.centers), len(images)), np.float32)
        for nodes, transfer, places in self._batches(self._positions[lit], len(images)):
            spread = np.zeros((len(places[0]), *self._lit, len(images)), np.float32)
            kernels.spread(values, *places, spread)
            out[:, :, nodes] = self._convolved(spread, transfer, *self._box).transpose(1, 2, 0, 3)
        return out

    def sky(self, frames: Array) -> Array:
        """The adjoint of `frames`."""
        count, lit = frames.shape[-1], [slice(n) for n in self._lit]
        values = np.zeros((len(self._positions), count), np.float32)
        for nodes, transfer, places in self._batches(self._positions, count):
            padded = np.zeros((len(places[0]), *(edges.stop for edges in self._box), count), np.float32)
            padded[:, *self._box] = frames[:, :, nodes].transpose(2, 0, 1, 3)
            kernels.collect(self._convolved(padded, transfer.conj(), *lit).copy(), *places, values)
        images = np.zeros((count, *self.inside.shape))
        images[:, self.inside] = values.T * self._throughput
        return images

    def _convolved(self, images: Array, transfer: Array, rows: slice, columns: slice) -> Array:
        """Axis by axis, which skips the rows that are empty or unwanted."""
        height, width = self._shape
        spectrum = fft.fft(fft.rfft(images, width, axis=2), height, axis=1, overwrite_x=True)
        spectrum *= transfer
        return fft.irfft(fft.ifft(spectrum, axis=1, overwrite_x=True)[:, rows], width, axis=2)[:, :, columns]

    def _batches(self, positions: Array, lanes: int) -> Iterator[tuple[slice, Array, tuple[Array, ...]]]:
        """A few nodes at a time, with their PSF's transform, and the points' x, y and gains in them."""
        track, size = self.track, max(_VALUES_AT_ONCE // (lanes * math.prod(self._shape)), 1)
        for start in range(0, len(track.centers), size):
            nodes = slice(start, start + size)
            part = replace(track, angles_rad=track.angles_rad[nodes], centers=track.centers[nodes])
            xs, ys = part.locate(positions)
            gains = part.transmission(xs, ys) / xs.shape[1]
            transfer = self._transfer[nodes] if len(self._transfer) > 1 else self._transfer
            yield nodes, transfer, (xs - self._origin[1], ys - self._origin[0], gains)


def image_of_points(
    places: Array,
    contrasts: Array,
    half: int,
    blurs: Iterable[complex] = (),
    halo: tuple[float, float] = (0.0, 0.0),
) -> Array:
    """The sky image that stands for points between its pixels, and is no wider than they are.

    `places` are x + iy. So is each of the `blurs`: the sigma of a Gaussian along that direction. A round
    Gaussian `halo` is added to each point, of a flux over the point's and a sigma.
    """
    size, along_x, along_y, sharpening = _frequencies(half)
    spread, middle = np.zeros((1, size, size, 1), np.float32), size // 2
    xs, ys = (np.add(each, middle, dtype=float).reshape(1, 1, -1) for each in (places.real, places.imag))
    weights = np.array(contrasts, float).reshape(1, 1, -1)
    kernels.spread(np.ones((weights.size, 1), np.float32), xs, ys, weights, spread)
    spectrum = fft.rfft2(spread[0, ..., 0]) * sharpening
    squares = sum((float(blur.real) * along_x + float(blur.imag) * along_y) ** 2 for blur in blurs)
    spectrum *= np.exp(-0.5 * np.minimum(squares, 60))
    if halo[0]:
        spectrum *= 1 + halo[0] * np.exp(-0.5 * np.minimum(halo[1] ** 2 * (along_x**2 + along_y**2), 60))
    kept = slice(middle - half, middle + half + 1)
    return fft.irfft2(spectrum, (size, size))[kept, kept].astype(float)


@cache
def _frequencies(half: int) -> tuple[int, Array, Array, Array]:
    """The side of a padded image, its angular frequencies, and what undoes the spline's smoothing."""
    size = fft.next_fast_len(2 * (half + kernels.TAPS), real=True)
    along_x, along_y = 2 * np.pi * fft.rfftfreq(size), 2 * np.pi * fft.fftfreq(size)[:, None]
    smoothing = math.prod((66 + 52 * np.cos(k) + 2 * np.cos(2 * k)) / 120 for k in (along_x, along_y))
    return size, along_x.astype(np.float32), along_y.astype(np.float32), np.asarray(1 / smoothing, np.float32)


def without_light(observation: Observation, image: Array) -> Observation:
    """The observation less a sky image, which so reaches neither the cleaning nor any noise model."""
    if not image.any():
        return observation
    token = hashlib.sha256(np.ascontiguousarray(image, "<f8").tobytes()).hexdigest()
    return observation._replace(_changes=(*observation._changes, (partial(_less, image), token)))


def _less(image: Array, _: int, channel: Channel) -> Channel:
    half, (height, width) = len(image) // 2, channel.frames.shape[1:]
    track, peak = Track.of_fewest_nodes(channel, half), np.abs(image).max()
    light = SkyLight(track, half, (slice(0, height), slice(0, width))).frames(image[None] / peak)[..., 0]
    frames = np.tensordot((track.mixing * -peak).astype(np.float32), light, (1, 2))
    frames += channel.frames
    return replace(channel, frames=frames)


def turned(images: Array, angle_rad: float, zoom: float = 1.0) -> Array:
    """Images (n, y, x) turned counter-clockwise and enlarged, by linear interpolation."""
    side = images.shape[-1]
    offsets = np.arange(side) - side // 2
    places = ((offsets + 1j * offsets[:, None]) * np.exp(-1j * angle_rad) / zoom).ravel()
    x, y = places.real + side // 2, places.imag + side // 2
    left, bottom = (np.clip(np.floor(each), 0, side - 2).astype(int) for each in (x, y))
    u, v = x - left, y - bottom
    weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
    weights *= (weights.min(axis=1) >= 0)[:, None]
    columns = (bottom * side + left)[:, None] + (0, 1, side, side + 1)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), 4 * np.arange(side**2 + 1)), (side**2,) * 2)
    return (matrix @ images.reshape(len(images), -1).T).T.reshape(images.shape)
