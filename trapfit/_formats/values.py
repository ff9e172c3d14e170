"""Small values from a file or a caller: checked, and in our units."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base import Array, InputError, Position

DEGREES_PER = {"deg": 1.0, "rad": 180 / math.pi}
MICRONS_PER = {"um": 1.0, "nm": 1e-3, "angstrom": 1e-4, "m": 1e6}
# Beyond two turns, a value is a time or a counter.
LARGEST_ANGLE = 720.0
PLAUSIBLE_MICRONS = (0.1, 40.0)


def shape_text(shape: Iterable[int]) -> str:
    return " x ".join(str(length) for length in shape) or "a single number"


def listed(items: Iterable[Any], most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def numbers(value: Any, what: str, dtype: Any = float) -> Array:
    """A private C-ordered copy of an array of real numbers, with NaN where it was masked."""
    if isinstance(value, str | os.PathLike):
        raise InputError(f"The value of {what} is text, not numbers. Use Observation.from_files for files.")
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("real numbers are needed")
        with np.errstate(over="ignore", under="ignore"):
            array = np.array(value, dtype=dtype, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The value of {what} is not an array of numbers ({error}).") from error
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def has_unit(value: Any) -> bool:
    return getattr(value, "unit", None) is not None and hasattr(value, "to")


def in_unit(value: Any, unit: str, what: str) -> Any:
    """The plain value of an astropy quantity or column in `unit`; anything else is returned as it is."""
    if not has_unit(value):
        return value
    try:
        return value.to(unit).value
    except ValueError as error:
        raise InputError(
            f"The unit of {what} is '{value.unit}', which does not convert to {unit}."
        ) from error


def number(value: Any, what: str, *, positive: bool = False) -> float:
    array = numbers(value, what)
    if array.size != 1 or not np.isfinite(array).all() or (positive and array.item() <= 0):
        raise InputError(f"The value of {what} is {value}. Give one finite{' positive' * positive} number.")
    return float(array.item())


def switch(value: Any, what: str) -> bool:
    if not np.isscalar(value) or value not in (True, False):
        raise InputError(f"The value of {what} is {value!r}. Give true or false.")
    return bool(value)


def pixel_scale(value: Any) -> float | None:
    if value is None:
        return None
    scale = number(in_unit(value, "mas", "--pixel-scale"), "--pixel-scale", positive=True)
    if scale < 0.5:  # finer than any camera's
        raise InputError(
            f"The pixel scale looks like arcseconds. Give it in mas: --pixel-scale {1000 * scale:g}."
        )
    return scale


def pair(value: Any, what: str) -> Position:
    array = numbers(value, what).ravel()
    if array.size != 2 or not np.isfinite(array).all():
        raise InputError(f"The value of {what} must be two finite numbers, for x and y.")
    return float(array[0]), float(array[1])


def indices(value: Any, count: int, what: str, noun: str) -> Array:
    """Sorted, distinct, zero-based indices, from indices, a slice or a mask of booleans."""
    if isinstance(value, slice):
        return np.sort(np.arange(count)[value])
    if isinstance(value, set | frozenset):
        value = list(value)
    array = numbers(value, what).ravel()
    if np.asarray(value).dtype == bool:
        if array.size != count:
            raise InputError(f"The mask of {what} has {array.size} entries for {count} {noun}s.")
        return np.flatnonzero(array)
    wrong = array[(array != np.round(array)) | (array < 0) | (array >= count)]
    if wrong.size:
        raise InputError(f"{what} names {noun} {wrong[0]:g}, but the {noun}s are numbered 0 to {count - 1}.")
    return np.unique(array.astype(int))


def choice(value: Any, choices: Iterable[str], what: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} cannot be {value!r}. Choose one of {listed(choices)}.")
    return value


def _flat(array: Array, what: str) -> Array:
    if array.squeeze().ndim > 1:
        raise InputError(f"The {what} have shape {shape_text(array.shape)}. Give a flat list of them.")
    return array.ravel()


def degrees(angles: Any, unit: str | None) -> Array:
    factor = DEGREES_PER[choice("deg" if unit is None else unit, DEGREES_PER, "--angle-unit")]
    values = _flat(numbers(in_unit(angles, "deg", "--angles"), "--angles"), "angles")
    return values if has_unit(angles) else values * factor


def microns(wavelengths: Any, unit: str | None) -> Array:
    factor = MICRONS_PER[choice("um" if unit is None else unit, MICRONS_PER, "--wavelength-unit")]
    values = _flat(numbers(in_unit(wavelengths, "um", "--wavelengths"), "--wavelengths"), "wavelengths")
    if not values.size or not np.all(np.isfinite(values) & (values > 0)):
        raise InputError("Some wavelengths are missing or not positive. Give one number a channel.")
    result = values if has_unit(wavelengths) else values * factor
    low, high = PLAUSIBLE_MICRONS
    if result.min() < low or result.max() > high:
        raise InputError(
            f"The wavelengths run from {result.min():g} to {result.max():g} if they are microns, outside the "
            f"{low:g} to {high:g} of imagers. Give their unit: --wavelength-unit {listed(MICRONS_PER)}."
        )
    return result


def channel_frame_shape(
    leading: tuple[int, ...], n_channels: int, n_frames: int, what: str, owner: str = "the cube"
) -> tuple[int, int]:
    """The (channel, frame) shape, with 1 for a shared axis, that an option's `leading` axes stand for."""
    options = {(1, 1), (1, n_frames), (n_channels, 1), (n_channels, n_frames)}
    if leading in options:
        return leading[0], leading[1]
    leading = tuple(length for length in leading if length != 1)
    fitting = [option for option in options if tuple(length for length in option if length != 1) == leading]
    if len(fitting) > 1:
        raise InputError(
            f"{what} has {n_frames} entries, and {owner} has as many channels as frames. "
            "Give it both axes, (channel, frame)."
        )
    if not fitting:
        cube = f"{n_frames} frames" + (f" in each of {n_channels} channels" if n_channels > 1 else "")
        raise InputError(
            f"{what} has {shape_text(leading)} entries, but {owner} has {cube}. Give one for each frame"
            + (", each channel, or each (channel, frame)." if n_channels > 1 else ".")
        )
    return fitting[0]


def per_channel_and_frame(value: Any, n_channels: int, n_frames: int, what: str) -> Array:
    array = numbers(value, what)
    if n_channels != n_frames and array.shape == (n_frames, n_channels):
        array = array.T
    shape = channel_frame_shape(array.shape, n_channels, n_frames, what)
    return np.broadcast_to(array.reshape(shape), (n_channels, n_frames))


def star_positions(
    value: Any, n_channels: int, n_frames: int, what: str = "--centers", owner: str = "the cube"
) -> Array:
    """Shape (channel, frame, 2)."""
    array = numbers(value, what)
    if array.ndim != 3 or array.shape[-1] != 2:
        array = array.squeeze()
    if array.ndim == 2 and array.shape[0] == 2 and array.shape[1] != 2:
        array = array.T
    if array.shape[-1:] != (2,):
        raise InputError(f"{what} has shape {shape_text(array.shape)}. Give an (x, y) pair for each frame.")
    shape = channel_frame_shape(array.shape[:-1], n_channels, n_frames, what, owner)
    return np.broadcast_to(array.reshape(*shape, 2), (n_channels, n_frames, 2))


def time_series(value: Any, n_frames: int) -> Array:
    """Shape (frame, series)."""
    array = np.empty((n_frames, 0)) if value is None else np.atleast_2d(numbers(value, "--regressors"))
    if array.ndim != 2 or n_frames not in array.shape:
        raise InputError(
            f"--regressors has shape {shape_text(array.shape)}. Give a row for each of the {n_frames} frames."
        )
    return array if len(array) == n_frames else array.T


def throughput_curve(value: Any) -> Array:
    curve = numbers(value, "--throughput").squeeze()
    if curve.ndim == 2 and curve.shape[1] != 2:
        curve = curve.T
    if curve.ndim != 2 or curve.shape[1] != 2 or not np.isfinite(curve).all():
        raise InputError(
            "--throughput needs two or more rows of two numbers: separation in px, transmission."
        )
    curve = curve[np.argsort(curve[:, 0])]
    if curve[0, 0] < 0 or np.any(np.diff(curve[:, 0]) == 0):
        raise InputError(
            "The separations of --throughput, its first column, must differ and not be negative."
        )
    if curve[:, 1].min() < 0 or not 0 < curve[:, 1].max() <= 1.5:
        raise InputError(
            f"The transmission of --throughput, its second column, runs from {curve[:, 1].min():g} to "
            f"{curve[:, 1].max():g}. Give fractions from 0 to 1, not percentages."
        )
    return curve


def per_channel(value: Any, n_channels: int, used: Array, what: str) -> Array:
    """A positive number for each of the `used` channels."""
    array = numbers(value, what).ravel()
    if array.size not in (1, n_channels):
        raise InputError(f"{what} has {array.size} values. Give one, or one for each channel of the cube.")
    return np.array([number(x, what, positive=True) for x in np.broadcast_to(array, n_channels)[used]])
