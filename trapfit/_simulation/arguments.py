"""Checks on the simulator's arguments. Each returns the value in a plain form."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Position
from .dust import Ring
from .geometry import Planet, parallactic_angles


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
    return float(value)


def numbers(name: str, values: Any) -> Array:
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a list of plain numbers, not {values!r}.") from error
    if array.ndim != 1 or array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} must be a flat list of finite numbers, and not empty.")
    return array


def angles(angles_deg: Any, rolls_deg: Any, n_frames: Any, rotation_deg: Any, one_will_do: bool) -> Array:
    least = 1 if one_will_do else 2
    if angles_deg is not None:
        if rolls_deg is not None:
            raise InputError("angles_deg and rolls_deg both set the angles. Give only one of them.")
        values = numbers("angles_deg", angles_deg)
        if len(values) < least:
            raise InputError(
                "angles_deg must have one angle a frame, and a sequence has at least 2 frames, "
                "unless it has references or several wavelengths."
            )
        return values
    n_frames = whole_number("n_frames", n_frames, least, 10**6)
    if rolls_deg is None:
        rotation_deg = number("rotation_deg", rotation_deg, -360, 360)
        return parallactic_angles(n_frames, rotation_deg) if n_frames > 1 else np.zeros(1)
    rolls = numbers("rolls_deg", rolls_deg)
    if len(rolls) > n_frames:
        raise InputError(f"There are {len(rolls)} rolls for {n_frames} frame(s). Give each roll a frame.")
    return rolls[np.arange(n_frames) * len(rolls) // n_frames]


def wavelengths(wavelengths_um: Any) -> Array:
    values = numbers("wavelengths_um", wavelengths_um)
    if values.min() < 0.1 or values.max() > 100:
        raise InputError("wavelengths_um must lie from 0.1 to 100. Give them in microns.")
    return values


def shares(name: str, given: Any, n_channels: int) -> Array:
    values = numbers(name, given)
    if len(values) not in (1, n_channels) or values.min() < 0 or values.max() > 1:
        raise InputError(
            f"{name} must lie from 0 to 1: one number, or one for each of {n_channels} channels."
        )
    return np.broadcast_to(values, n_channels)


def anamorphism(anamorphism: Any) -> Position:
    factors = numbers("anamorphism", anamorphism)
    if len(factors) != 2 or factors.min() < 0.8 or factors.max() > 1.25:
        raise InputError(f"anamorphism must be two factors (sx, sy) from 0.8 to 1.25, not {anamorphism!r}.")
    return float(factors[0]), float(factors[1])


def planets(planets: Iterable[Sequence[Any]], n_channels: int, size: int) -> tuple[Planet, ...]:
    try:
        triples = [(x, y, contrast) for x, y, contrast in planets]
    except (TypeError, ValueError) as error:
        raise InputError("planets must be a list of (x, y, contrast), such as [(12, -5, 1e-4)].") from error
    return tuple(_planet(*triple, n_channels, size) for triple in triples)


def _planet(x: Any, y: Any, contrast: Any, n_channels: int, size: int) -> Planet:
    x, y = (number("A planet's offset from the star, in pixels,", v, -size / 2, size / 2) for v in (x, y))
    values = numbers("A planet's contrast", contrast)
    if len(values) not in (1, n_channels):
        raise InputError(
            f"A planet has {len(values)} contrasts for {n_channels} channel(s). Give one, or one a channel."
        )
    if values.min() < 0 or values.max() > 1:
        raise InputError("A planet's contrast must lie from 0 to 1: it is a flux ratio, not a magnitude.")
    return Planet(x, y, float(values[0]) if len(values) == 1 else tuple(values.tolist()))


def ring(given: Any, size: int) -> Ring:
    try:
        values = Ring(**given) if hasattr(given, "keys") else Ring(*given)
    except TypeError as error:
        raise InputError(f"ring must be six numbers: {', '.join(Ring._fields)}.") from error
    limits = (1, size / 2), (0.01, size / 8), (0, 90), (-360, 360), (0, 0.95), (0, 1)
    named = zip(Ring._fields, values, limits, strict=True)
    return Ring(*(number(f"The ring's {name}", value, *ends) for name, value, ends in named))
