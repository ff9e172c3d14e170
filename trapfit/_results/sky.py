"""From pixel offsets to sky coordinates, and from samples to the numbers that are quoted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import Array, InputError


def position_angle(x: Any, y: Any) -> Any:
    """Degrees east of north, from 0 to 360. East is towards -x."""
    # The inner remainder of a tiny negative angle rounds to 360.
    return np.degrees(np.arctan2(-x, y)) % 360 % 360


def with_sky_coordinates(samples: Mapping[str, Array], pixel_scale_mas: float | None) -> dict[str, Array]:
    """Samples of ``x``, ``y`` and ``contrast``, and of all that follows from them.

    The position angle has no jump at north: its median is from 0 to 360, and its tails may pass either end.
    """
    x, y = samples["x"], samples["y"]
    columns = {"x": x, "y": y, "contrast": samples["contrast"], "separation_px": np.hypot(x, y)}
    middle = position_angle(np.median(x), np.median(y))
    columns["pa_deg"] = on_first_turn(middle + (position_angle(x, y) - middle + 180) % 360 - 180, 360)
    scale = samples.get("pixel_scale_mas", pixel_scale_mas)
    if scale is not None:
        columns["separation_mas"] = columns["separation_px"] * scale
        columns["ra_offset_mas"] = -x * scale
        columns["dec_offset_mas"] = y * scale
    return columns


def on_first_turn(angles: Array, turn: float) -> Array:
    """Samples of an angle, all shifted by whole turns so that their median is from 0 to `turn`."""
    return angles - turn * np.floor(np.median(angles) / turn)


def position_names(coordinates: str, in_mas: bool) -> tuple[str, str]:
    """The two of the sky coordinates that give a position."""
    if coordinates == "polar":
        return ("separation_mas" if in_mas else "separation_px", "pa_deg")
    if coordinates == "offsets":
        return ("ra_offset_mas", "dec_offset_mas") if in_mas else ("x", "y")
    raise InputError(f"There are no coordinates {coordinates!r}. Choose polar or offsets.")


def median_and_error(samples: Array) -> tuple[float, float]:
    """The median, and half the interval from the 16th to the 84th percentile."""
    low, median, high = np.percentile(samples, [16, 50, 84])
    return float(median), float(high - low) / 2


def magnitudes(contrast: Any) -> Array:
    """Magnitudes fainter than a contrast of one; NaN where the contrast is not positive."""
    contrast = np.asarray(contrast, dtype=float)
    return -2.5 * np.log10(np.where(contrast > 0, contrast, np.nan))
