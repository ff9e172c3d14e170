"""The simulator's arguments, checked and in a plain form."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base import Array, InputError, number_within, whole_number
from .dust import Ring
from .scene import Planet


def numbers(name: str, given: Any, least: float = -np.inf, most: float = np.inf, *counts: int) -> Array:
    """A flat list, whose length is one of `counts` if there are any."""
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise InputError(f"{name} must be a flat list of finite numbers.")
    if values.min() < least or values.max() > most:
        raise InputError(f"{name} must lie from {least:g} to {most:g}.")
    if counts and len(values) not in counts:
        wanted = " or ".join(map(str, sorted(set(counts))))
        noun = "number" if wanted == "1" else "numbers"
        raise InputError(f"{name} must be {wanted} {noun}, not {len(values)}.")
    return values


def angles(angles_deg: Any, rolls_deg: Any, n_frames: Any, rotation_deg: Any, one_will_do: bool) -> Array:
    least = 1 if one_will_do else 2
    if angles_deg is not None:
        if rolls_deg is not None:
            raise InputError("angles_deg and rolls_deg both set the angles. Give only one of them.")
        values = numbers("angles_deg", angles_deg)
        if len(values) < least:
            raise InputError("angles_deg needs two angles, without references or several wavelengths.")
        return values
    n_frames = whole_number(n_frames, "n_frames", least, 10**6)
    if rolls_deg is not None:
        rolls = numbers("rolls_deg", rolls_deg)
        if len(rolls) > n_frames:
            raise InputError(f"There are {len(rolls)} rolls for {n_frames} frame(s). Give each roll a frame.")
        return rolls[np.arange(n_frames) * len(rolls) // n_frames]
    rotation_deg = number_within(rotation_deg, "rotation_deg", -360, 360)
    if n_frames == 1:
        return np.zeros(1)
    # The frames are evenly timed around a transit, which comes a little after the middle.
    steepness = np.tan(np.radians(np.clip(abs(rotation_deg), 1, 150) / 2))
    curve = np.arctan(steepness * np.linspace(-1.2, 0.8, n_frames))
    return rotation_deg * ((curve - curve[0]) / np.ptp(curve) - 0.5)


def planets(given: Iterable[Sequence[Any]], n_channels: int, size: int) -> tuple[Planet, ...]:
    try:
        triples = [(x, y, contrast) for x, y, contrast in given]
    except (TypeError, ValueError) as error:
        raise InputError("planets must be a list of (x, y, contrast).") from error
    checked = []
    for *offset, contrast in triples:
        x, y = numbers("A planet's offset, in pixels,", offset, -size / 2, size / 2).tolist()
        ratios = numbers("A contrast, which is not a magnitude,", contrast, 0, 1, 1, n_channels).tolist()
        checked.append(Planet(x, y, ratios[0] if len(ratios) == 1 else tuple(ratios)))
    return tuple(checked)


def ring(given: Any, size: int) -> Ring:
    try:
        values = Ring(**given) if hasattr(given, "keys") else Ring(*given)
    except TypeError as error:
        raise InputError(f"ring must be six numbers: {', '.join(Ring._fields)}.") from error
    limits = (1, size / 2), (0.01, size / 8), (0, 90), (-360, 360), (0, 0.95), (0, 1)
    named = zip(Ring._fields, values, limits, strict=True)
    return Ring(*(number_within(value, f"The ring's {name}", *ends) for name, value, ends in named))
