"""The cube with its variances and bad pixels: which samples can be used, and how well they are known."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats.images import Images, as_images
from .._formats.remarks import Remarks
from .._formats.size_limits import MAX_CHANNELS, require_at_most, require_image_size
from .._formats.units import WIDEST, unit_of
from .._formats.values import channel_frame_shape, number, numbers, shape_text
from .bright_spot import neighbourhood


@dataclass(frozen=True, eq=False)
class Layer:
    """Images, and the plane of them that belongs to each (channel, frame)."""

    images: Images
    planes: Array
    name: str = "the cube"

    def read(self, channel: int, frames: Array, ys: slice, xs: slice, dtype: Any = np.float32) -> Array:
        """Shape (frame, y, x), with length one on the axes that the values are shared along."""
        planes = self.planes[channel, frames]
        if self.planes.strides[1] == 0:
            planes = planes[:1]
        return self.images.read(planes, ys, xs, dtype)


@dataclass(frozen=True, eq=False)
class Levels:
    """One value for all the pixels of each (channel, frame)."""

    values: Array

    def read(self, channel: int, frames: Array, ys: slice, xs: slice, dtype: Any = np.float32) -> Array:
        return self.values[channel, frames, None, None].astype(dtype)


def arranged_planes(images: Images, n_channels: int | None) -> Array:
    """The planes as (channel, frame), where the number of channels alone tells the two axes apart."""
    planes = np.arange(images.n_planes).reshape((1, 1, *images.shape)[-4:-2])
    return planes.T if len(planes) != n_channels == planes.shape[1] else planes


def cube_layer(
    cube: Any, n_angles: int, n_wavelengths: int | None, remarks: Remarks, *, one_will_do: bool = False
) -> Layer:
    """If `one_will_do`, one exposure is a cube too, and one angle serves all frames."""
    images = as_images(cube, "the cube")
    intro = f"The cube has shape {shape_text(images.shape)}"
    is_image = len(images.shape) == 2 and min(images.shape) > 1
    if (len(images.shape) not in (3, 4) or 0 in images.shape) and not (is_image and one_will_do):
        offer = " One image needs frames of other stars, with --references." * is_image
        raise InputError(
            f"{intro}. Give a sequence with axes (frame, y, x) or (wavelength, frame, y, x).{offer}"
        )
    require_image_size(images.n_planes, images.shape[-2:], "The cube")
    planes = arranged_planes(images, n_wavelengths if one_will_do else None)
    if one_will_do and n_angles == 1:
        n_angles = planes.shape[1]
    if planes.shape != (n_wavelengths, n_angles) == planes.shape[::-1] and len(planes) > 1:
        planes = planes.T
    if len(images.shape) == 4 and len(planes) != images.shape[0]:
        remarks.note("The cube's axes were read as (frame, wavelength, y, x).")
    n_channels, n_frames = planes.shape
    if n_angles != n_frames:
        fix = "Move the frame axis to the front" if n_angles == images.shape[-1] else "Give one angle a frame"
        raise InputError(f"{intro}, so {n_frames} frames, but there are {n_angles} angles. {fix}.")
    if n_wavelengths is None and n_channels > 1:
        raise InputError(f"{intro}, so {n_channels} channels. Give their wavelengths with --wavelengths.")
    if n_wavelengths not in (None, n_channels):
        raise InputError(
            f"{intro}, so {n_channels} channel{'s' * (n_channels > 1)}, but there are {n_wavelengths} "
            "wavelengths. Give --wavelengths one for each channel."
        )
    require_at_most(n_channels, MAX_CHANNELS, "The cube", "channels", "Bin them first.")
    return Layer(images, planes)


def matching_layer(value: Any, cube: Layer, what: str) -> Layer:
    images = as_images(value, what)
    if images.shape[-2:] != cube.images.shape[-2:]:
        raise InputError(
            f"{what} has shape {shape_text(images.shape)}, but the frames are "
            f"{shape_text(cube.images.shape[-2:])}. Give it images of the same size."
        )
    if images.shape == cube.images.shape:
        return Layer(images, cube.planes)
    shape = channel_frame_shape(images.shape[:-2], len(cube.planes), cube.planes.shape[1], what, cube.name)
    return Layer(images, np.broadcast_to(np.arange(images.n_planes).reshape(shape), cube.planes.shape))


def _weights_layer(value: Any, cube: Layer, what: str) -> Layer | Levels:
    images = as_images(value, what, squares=True)
    if len(images.shape) > 2 or images.shape == cube.images.shape[-2:]:
        return matching_layer(images, cube, what)
    array = images.read_all(float) if isinstance(value, Images) else numbers(value, what)
    if min(images.shape) > 1 and images.shape != cube.planes.shape:
        return matching_layer(images, cube, what)  # which says what is wrong
    shape = channel_frame_shape(array.shape, len(cube.planes), cube.planes.shape[1], what, cube.name)
    return Levels(np.broadcast_to(array.reshape(shape), cube.planes.shape))


class Pixels:
    """Reads regions of the cube, with NaN for each sample that must not be used.

    Data come in multiples of `unit`, and variances in multiples of `variance_unit`.
    """

    unit = variance_unit = 1.0

    def __init__(
        self,
        cube: Layer,
        variance: Any,
        inverse_variance: Any,
        gain: Any,
        read_noise: Any,
        bad_pixels: Any,
        *,
        variance_flag: str = "--variance",
    ) -> None:
        given = {variance_flag: variance, "--inverse-variance": inverse_variance, "--gain": gain}
        flags = [flag for flag, value in given.items() if value is not None]
        if len(flags) > 1:
            raise InputError(f"{' and '.join(flags)} each set the weights. Give only one of them.")
        if read_noise is not None and gain is None:
            raise InputError(
                "--read-noise is in electrons, so it needs --gain (1 if the cube is in electrons)."
            )
        self.cube = cube
        self.weights_flag = flags[0] if flags else None
        self.weights = _weights_layer(given[flags[0]], cube, flags[0]) if flags and gain is None else None
        self.gain = None if gain is None else number(gain, "--gain", positive=True)
        self.read_noise = 0.0 if read_noise is None else number(read_noise, "--read-noise")
        if self.read_noise < 0:
            raise InputError(f"--read-noise is {self.read_noise:g}. Give zero or more electrons.")
        self.bad = None if bad_pixels is None else matching_layer(bad_pixels, cube, "--bad-pixels")
        if self.bad is not None and np.mean(self.bad.images.read([0]) != 0) > 0.9:
            raise InputError("--bad-pixels marks over 90% of the pixels. Give 1 for bad and 0 for good ones.")

    def choose_units(self, channel: int, frame: int) -> None:
        """From one frame that holds data."""
        place = (channel, np.array([frame]), slice(None), slice(None))
        data = self.cube.read(*place, float)
        self.unit = unit_of(data)
        if self.gain is not None:
            electrons = self.gain * np.abs(data[np.isfinite(data)])
            variance = np.maximum(electrons + self.read_noise**2, 1) / self.gain**2
        else:
            variance = (
                np.zeros(0) if self.weights is None else self._variances(self.weights.read(*place, float))
            )
        # Weights that are nowhere near the square of the data's unit can only be relative ones.
        self.variance_unit = self.unit**2 * unit_of(variance / self.unit**2, WIDEST)

    def read_data(self, channel: int, frames: Array, ys: slice, xs: slice) -> Array:
        data = self.cube.images.read(self.cube.planes[channel, frames], ys, xs)
        if self.unit != 1:
            with np.errstate(over="ignore", under="ignore"):
                np.ldexp(data, -round(math.log2(self.unit)), out=data)
        _blank_padding(data)
        np.copyto(data, np.nan, where=np.isinf(data))
        if self.bad is not None:
            np.copyto(data, np.nan, where=self.bad.read(channel, frames, ys, xs) != 0)
        return data

    def read(self, channel: int, frames: Array, ys: slice, xs: slice) -> tuple[Array, Array | None]:
        """The data and its variance."""
        data = self.read_data(channel, frames, ys, xs)
        if self.gain is not None:
            variance = _detector_variance(
                data, self.gain * self.unit, self.read_noise, self.gain**2 * self.variance_unit
            )
        elif self.weights is not None:
            precision = np.float32 if self.variance_unit == 1 else float
            given = self._variances(self.weights.read(channel, frames, ys, xs, precision))
            with np.errstate(over="ignore", under="ignore"):
                given /= self.variance_unit
                variance = given.astype(np.float32, copy=False)
            if variance.shape != data.shape:
                variance = np.broadcast_to(variance, data.shape).copy()
        else:
            return data, None
        np.copyto(data, np.nan, where=~(np.isfinite(variance) & (variance > 0)))
        np.copyto(variance, np.nan, where=np.isnan(data))
        return data, variance

    def _variances(self, values: Array) -> Array:
        if self.weights_flag == "--inverse-variance":
            with np.errstate(divide="ignore", over="ignore"):
                np.reciprocal(values, out=values)
        return values

    def empty_frames(self, channel: int, frames: Array, row: int) -> Array:
        """Which frames hold nothing. One row clears nearly all of them, so a large file is hardly read."""
        empty = self._empty(channel, frames, slice(row, row + 1))
        for k in np.flatnonzero(empty):
            empty[k] = self._empty(channel, frames[k : k + 1], slice(None))[0]
        return empty

    def _empty(self, channel: int, frames: Array, ys: slice) -> Array:
        data = self.cube.read(channel, frames, ys, slice(None))
        usable = np.isfinite(data) & (data != 0)
        if self.bad is not None:
            usable &= self.bad.read(channel, frames, ys, slice(None)) == 0
        if self.weights is not None:
            weights = self.weights.read(channel, frames, ys, slice(None), float)
            usable &= np.isfinite(weights) & (weights > 0)
        return np.broadcast_to(~usable.any(axis=(1, 2)), len(frames)).copy()

    def is_constant(self, channel: int, frames: Array, row: int) -> bool:
        """Whether each frame has one value in all its usable pixels. One row clears nearly every channel."""

        def varies(frames: Array, ys: slice) -> bool:
            data = self.read_data(channel, frames, ys, slice(None))
            return bool(np.any(np.fmax.reduce(data, axis=(1, 2)) > np.fmin.reduce(data, axis=(1, 2))))

        if varies(frames[:1], slice(row, row + 1)):
            return False
        return not any(varies(np.array([frame]), slice(None)) for frame in frames)

    def digest(self) -> str:
        parts = [
            (layer.images.digest(), layer.planes.shape, layer.planes.strides)
            for layer in (self.cube, self.weights, self.bad)
            if isinstance(layer, Layer)
        ]
        levels = self.weights.values.tobytes() if isinstance(self.weights, Levels) else None
        return repr((parts, levels, self.weights_flag, self.gain, self.read_noise))


def _blank_padding(data: Array) -> None:
    """Blank pixels that are always zero, and the rows and columns of zeros that shifting a frame leaves."""
    zero = data == 0
    if not zero.any():
        return
    counted = np.array_equal(data[0], np.round(data[0]), equal_nan=True)
    np.copyto(data, np.nan, where=(zero | np.isnan(data)).all(axis=0))
    if not counted:  # photon counts have true zeros
        np.copyto(data, np.nan, where=zero.all(axis=1, keepdims=True))
        np.copyto(data, np.nan, where=zero.all(axis=2, keepdims=True))


def _detector_variance(data: Array, gain: float, read_noise: float, unit: float) -> Array:
    """Photon and read noise, in multiples of `unit` squared electrons.

    A sample's expected counts come from its eight neighbours and never from itself: otherwise samples
    that fell low by chance would weigh more.
    """
    variance = np.empty_like(data)
    for frame, out in zip(data, variance, strict=True):
        around = np.delete(neighbourhood(np.pad(frame, 1, constant_values=np.nan)), 4, axis=0)[:, 1:-1, 1:-1]
        usable = np.isfinite(around)
        with np.errstate(invalid="ignore"):
            electrons = gain * around.sum(axis=0, where=usable, dtype=float) / usable.sum(axis=0)
        out[:] = np.maximum(np.maximum(electrons, 0) + read_noise**2, 1.0) / unit
    return variance
