"""The coronagraph's transmission: a curve against separation, or a map on the cube's pixels."""

from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from .._base import Array, InputError
from .._formats import values
from .._formats.remarks import Remarks

# Shifting a map leaves ripples around its sharp edges, this far below 0 and above 1.
RANGE = (-0.2, 1.5)


def curve_or_map(value: Any, size: tuple[int, ...], remarks: Remarks) -> tuple[Array | None, Array | None]:
    """One of an (n, 2) curve and a map of `size` (y, x), or neither."""
    if value is None:
        return None, None
    image = values.numbers(value, "--throughput").squeeze()
    if image.ndim != 2 or min(image.shape) <= 2:
        remarks.note("Throughput: a curve against separation")
        return values.throughput_curve(image), None
    if image.shape != size:
        raise InputError(
            f"--throughput has shape {values.shape_text(image.shape)}. Give a map of the frames' size, "
            f"{values.shape_text(size)}, or rows of two numbers: separation in px, transmission."
        )
    unknown = ~np.isfinite(image)
    known = image[~unknown] if not unknown.all() else np.zeros(1)
    if known.min() < RANGE[0] or not 0 < known.max() <= RANGE[1]:
        raise InputError(
            f"The map of --throughput runs from {known.min():g} to {known.max():g}. "
            "Give fractions from 0 to 1, not percentages."
        )
    remarks.note(f"Throughput: a map, {known.min():.3g} to {known.max():.3g}")
    if unknown.any():
        remarks.note(f"Pixels of the transmission map that took their nearest known value: {unknown.sum()}.")
        image = image[tuple(distance_transform_edt(unknown, return_distances=False, return_indices=True))]
    return None, np.maximum(image, 0)
