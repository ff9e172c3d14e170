"""Frames with their variances and bad pixels: which samples can be used, and how well they are known."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._base import Array, InputError
from .._base.arrays import by_strips
from .._formats.images import Images, as_images
from .._formats.remarks import Remarks
from .._formats.size_limits import MAX_CHANNELS, require_at_most, require_image_size
from .._formats.units import WIDEST, unit_of
from .._formats.values import channel_frame_shape, number, numbers, shape_text

# The first (x, y) of a region, and the first beyond it. It may reach over the frames' edge.
Box = Array | tuple[tuple[int, int], tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Layer:
    """Images, and the plane of them that belongs to each (channel, frame)."""

    images: Images
    planes: Array

    def read(self, channel: int, frames: Any, box: Box | None = None, dtype: Any = np.float32) -> Array:
        """Shape (frame, y, x), with NaN beyond the edge. An image that all frames share comes once."""
        planes = self.planes[channel, frames]
        if self.planes.strides[1] == 0:
            planes = planes[:1]
        if box is None:
            return self.images.read(planes, dtype=dtype)
        (left, top), (right, bottom) = inside = np.clip(box, 0, self.images.shape[:-3:-1])
        part = self.images.read(planes, slice(top, bottom), slice(left, right), dtype)
        if np.array_equal(inside, box):
            return part
        width, height = np.subtract(box[1], box[0])
        x, y = np.maximum(inside[0] - box[0], 0)
        padded = np.full((len(planes), height, width), np.nan, dtype)
        padded[:, y : y + part.shape[1], x : x + part.shape[2]] = part
        return padded


def arranged(images: Images, n_channels: int | None, what: str) -> Layer:
    """Where the number of channels alone tells the axes apart, they may come in either order."""
    require_image_size(images.n_planes, images.shape[-2:], what)
    planes = np.arange(images.n_planes).reshape((1, 1, *images.shape)[-4:-2])
    return Layer(images, planes.T if len(planes) != n_channels == planes.shape[1] else planes)


def cube_layer(cube: Any, n_angles: int, microns: Array | None, one_will_do: bool, remarks: Remarks) -> Layer:
    """If `one_will_do`, one exposure is a cube too, and one angle serves all frames."""
    images = as_images(cube, "the cube")
    intro = f"The cube has shape {shape_text(images.shape)}"
    if len(images.shape) > 4 or min(images.shape) < 2 or (len(images.shape) == 2 and not one_will_do):
        raise InputError(
            f"{intro}. Give a sequence with axes (frame, y, x) or (wavelength, frame, y, x). "
            "One image needs frames of other stars, with --references."
        )
    n_wavelengths = 1 if microns is None else len(microns)
    layer = arranged(images, n_wavelengths, "The cube")
    n_channels, n_frames = layer.planes.shape
    if len(images.shape) == 4 and n_channels != images.shape[0]:
        remarks.note("The cube's axes were read as (frame, wavelength, y, x).")
    if n_angles != n_frames and not (one_will_do and n_angles == 1):
        fix = "Move the frame axis to the front" if n_angles == images.shape[-1] else "Give one angle a frame"
        raise InputError(f"{intro}, so {n_frames} frames, but there are {n_angles} angles. {fix}.")
    if n_wavelengths != n_channels:
        given = "" if microns is None else f", but there are {n_wavelengths} wavelengths"
        raise InputError(f"{intro}, so {n_channels} channel(s){given}. Give --wavelengths, one for each.")
    require_at_most(n_channels, MAX_CHANNELS, "The cube", "channels", "Bin them first.")
    return layer


class Frames:
    """Reads regions of the cube or of the references, with NaN for each sample that must not be used.

    `channels` and `frames` are the indices of those in use, and `centers` (channel, frame, 2) the
    stars' places in them. Data come in multiples of `unit`, and variances in those of `variance_unit`.
    """

    centers: Array
    unit = variance_unit = 1.0

    def __init__(
        self, data: Layer, name: str, weights: dict[str, Any], read_noise: Any, bad_pixels: Any = None
    ) -> None:
        """`weights` holds the value of each flag that could set them."""
        self.data = data
        self.name = name
        self.shape = (*data.planes.shape, *data.images.shape[-2:])
        self.channels: Array = np.arange(self.shape[0])
        self.frames: Array = np.arange(self.shape[1])
        flags = [flag for flag, value in weights.items() if value is not None]
        if len(flags) > 1:
            raise InputError(f"{' and '.join(flags)} each set the weights. Give only one of them.")
        self.weights_flag = flags[0] if flags else None
        self.gain = number(weights["--gain"], "--gain", positive=True) if "--gain" in flags else None
        self.weights = self._weights(weights[flags[0]], flags[0]) if flags and not self.gain else None
        self.read_noise = 0.0 if read_noise is None else number(read_noise, "--read-noise")
        if self.read_noise < 0 or (read_noise is not None and self.gain is None):
            raise InputError("--read-noise is zero or more electrons, and needs --gain (1 for electrons).")
        self.bad = None if bad_pixels is None else self._matching(bad_pixels, "--bad-pixels")
        if self.bad is not None and np.mean(self.bad.images.read([0]) != 0) > 0.9:
            raise InputError("--bad-pixels marks over 90% of the pixels. Give 1 for bad and 0 for good ones.")

    @property
    def margins(self) -> Array:
        """From the star to the first and last pixel centres, as (2, channel, frame, 2)."""
        return np.array([self.centers, np.subtract(self.shape[:1:-1], 1) - self.centers])

    def _matching(self, value: Any, what: str) -> Layer:
        images = as_images(value, what)
        if images.shape[-2:] != self.shape[2:]:
            raise InputError(
                f"{what} has shape {shape_text(images.shape)}, but the frames are "
                f"{shape_text(self.shape[2:])}. Give it images of the same size."
            )
        if images.shape == self.data.images.shape:
            return Layer(images, self.data.planes)
        return Layer(images, self._spread(np.arange(images.n_planes).reshape(images.shape[:-2]), what))

    def _weights(self, value: Any, what: str) -> Layer | Array:
        """Images, or one level for all the pixels of each (channel, frame)."""
        images = as_images(value, what, squares=True)
        is_levels = len(images.shape) == 2 and (1 in images.shape or images.shape == self.shape[:2])
        if not is_levels or images.shape == self.shape[2:]:
            return self._matching(images, what)
        return self._spread(
            images.read_all(float) if isinstance(value, Images) else numbers(value, what), what
        )

    def _spread(self, array: Array, what: str) -> Array:
        shape = channel_frame_shape(array.shape, self.shape[0], self.shape[1], what, self.name)
        return np.broadcast_to(array.reshape(shape), self.shape[:2])

    def _given_variance(self, channel: int, frames: Any, box: Box | None, dtype: Any = float) -> Array:
        if isinstance(self.weights, Layer):
            given = self.weights.read(channel, frames, box, dtype)
        else:
            given = np.ones((1, 1, 1)) if self.weights is None else self.weights[channel, frames, None, None]
        with np.errstate(divide="ignore", over="ignore"):
            return np.reciprocal(given, out=given) if self.weights_flag == "--inverse-variance" else given

    def choose_units(self) -> None:
        """From the first frame in use."""
        data = self.data.read(self.channels[0], self.frames[:1], dtype=float)
        self.unit = unit_of(data)
        variance = self._given_variance(self.channels[0], self.frames[:1], None)
        if self.gain is not None:
            variance = np.maximum(self.gain * np.abs(data) + self.read_noise**2, 1) / self.gain**2
        # Weights that are nowhere near the square of the data's unit can only be relative ones.
        self.variance_unit = self.unit**2 * unit_of(variance / self.unit**2, WIDEST)

    def read(self, channel: int, frames: Any, box: Box | None = None) -> tuple[Array, Array | None]:
        """The data (frame, y, x) and any variance, in single precision."""
        data = self.data.read(channel, frames, box)
        if self.unit != 1:
            with np.errstate(over="ignore", under="ignore"):
                np.ldexp(data, -round(math.log2(self.unit)), out=data)
        if by_strips(lambda strip: (np.isinf(strip) | (strip == 0)).any(axis=0), data).any():
            _blank_padding(data)
            np.copyto(data, np.nan, where=np.isinf(data))
        if self.bad is not None:
            np.copyto(data, np.nan, where=self.bad.read(channel, frames, box) != 0)
        if self.weights_flag is None:
            return data, None
        variance = np.empty_like(data)
        if self.gain is not None:
            for frame, out in zip(data, variance, strict=True):
                electrons = self.gain * self.unit * np.maximum(_mean_around(frame), 0)
                out[:] = np.maximum(electrons + self.read_noise**2, 1) / (self.gain**2 * self.variance_unit)
        else:
            given = self._given_variance(
                channel, frames, box, np.float32 if self.variance_unit == 1 else float
            )
            with np.errstate(over="ignore", under="ignore"):
                np.divide(given, self.variance_unit, out=variance)
        np.copyto(data, np.nan, where=~(np.isfinite(variance) & (variance > 0)))
        np.copyto(variance, np.nan, where=np.isnan(data))
        return data, variance

    def around(self, k: int, rows: Array, radius: int, offset: Any = 0) -> tuple[Array, Array]:
        """Squares at `offset` from the star in some frames of the `k`-th channel, and the star's places."""
        corners = np.round(self.centers[k, rows] + offset).astype(int) - radius
        places = zip(self.frames[rows], np.stack([corners, corners + 2 * radius + 1], axis=1), strict=True)
        squares = [self.read(self.channels[k], [frame], box)[0][0] for frame, box in places]
        return np.array(squares, float), self.centers[k, rows] - corners

    def empty_frames(self, channel: int) -> Array:
        """Which frames in use hold nothing. One row clears nearly all, so a large file is hardly read."""

        def is_empty(frames: Array, box: Box | None) -> Array:
            data = self.data.read(channel, frames, box)
            variance = self._given_variance(channel, frames, box)
            usable = np.isfinite(data) & (data != 0) & np.isfinite(variance) & (variance > 0)
            if self.bad is not None:
                usable &= self.bad.read(channel, frames, box) == 0
            return ~usable.any(axis=(1, 2))

        height, width = self.shape[2:]
        empty = is_empty(self.frames, ((0, height // 2), (width, height // 2 + 1)))
        for k in np.flatnonzero(empty):
            empty[k] = is_empty(self.frames[[k]], None)[0]
        return empty

    def digest(self) -> str:
        """Changes with the data, the weights and what is in use."""
        facts: list[Any] = [self.weights_flag, self.gain, self.read_noise]
        for part in (self.data, self.weights, self.bad, self.channels, self.frames, self.centers):
            if isinstance(part, Layer):
                facts += [part.images.digest(), part.planes.shape, part.planes.strides]
            else:
                facts.append(None if part is None else part.tobytes())
        return repr(facts)


def _blank_padding(data: Array) -> None:
    """Blank pixels that are always zero, and the rows and columns of zeros that shifting a frame leaves."""
    blank = (data == 0) | np.isnan(data)
    is_counts = np.array_equal(data[0], np.round(data[0]), equal_nan=True)
    for axis in (0,) if is_counts else (0, 1, 2):  # photon counts have true zeros
        np.copyto(data, np.nan, where=blank.all(axis=axis, keepdims=True))


def _mean_around(frame: Array) -> Array:
    """Of a pixel's eight neighbours. With its own value, samples that fell low would weigh more."""
    ring = [[1, 1, 1], [1, 0, 1], [1, 1, 1]]
    total = ndimage.convolve(np.nan_to_num(frame), ring, float, mode="constant")
    count = ndimage.convolve(np.isfinite(frame), ring, float, mode="constant")
    return total / np.where(count > 0, count, np.nan)
