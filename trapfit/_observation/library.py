"""Frames of other stars: checked against the target's, and cut onto its grid when they are needed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats.images import as_images
from .._formats.remarks import Remarks
from .._formats.size_limits import require_memory
from .._formats.values import listed, shape_text, star_positions
from .channel import References
from .samples import Frames, arranged

FLAG = "--references"


def open_library(frames: Any, centers: Any, variance: Any, target: Frames, remarks: Remarks) -> Frames:
    """The reference frames that can be used, in the target's channels and units."""
    images = as_images(frames, FLAG)
    intro = f"{FLAG} has shape {shape_text(images.shape)}"
    if len(images.shape) > 4 or min(images.shape) < 2:
        raise InputError(f"{intro}. Give an image of another star, or frames with the axes of the cube.")
    layer = arranged(images, target.shape[0], FLAG)
    if len(layer.planes) != target.shape[0]:
        raise InputError(f"{intro}, but the cube has {target.shape[0]} channel(s). Give it the cube's axes.")
    if variance is None and target.gain:
        library = Frames(layer, FLAG, {"--gain": target.gain}, target.read_noise)
    else:
        library = Frames(layer, FLAG, {"--reference-variance": variance}, None)
    library.channels = target.channels
    library.unit = target.unit
    library.variance_unit = target.variance_unit

    empty = np.any([library.empty_frames(channel) for channel in library.channels], axis=0)
    if empty.all():
        raise InputError(
            f"{FLAG} holds no frame with data and a positive variance in every channel. Check it."
        )
    if empty.any():
        remarks.warn(f"Dropped references that hold no usable pixel: {listed(_names(library, empty), 4)}.")
    library.frames = library.frames[~empty]
    library.centers = _centers(library, centers, target, remarks)
    repeats = _repeats(library, target)
    if repeats.any():
        remarks.warn(f"Dropped references that repeat earlier ones: {listed(_names(library, repeats), 4)}.")
    library.frames = library.frames[~repeats]
    library.centers = library.centers[:, ~repeats]
    return library


def cut_references(library: Frames, k: int, box: Array, star: Array) -> References:
    """The `k`-th channel in use, for a `box` of a target whose star is at `star`."""
    centers = library.centers[k]
    moves = np.round(centers - star).astype(int)
    width, height = box[1] - box[0]
    shape = (len(centers), height, width)
    require_memory(4 * math.prod(shape), f"A region of {shape_text(shape)} of {FLAG}", "Lower --outer.")
    frames = np.empty(shape, np.float32)
    variance = np.empty_like(frames) if library.weights_flag else None
    for move, rows in _batches(moves):
        frames[rows], part = library.read(library.channels[k], library.frames[rows], box + move)
        if variance is not None:
            variance[rows] = part
    names = _names(library, slice(None))
    return References(frames=frames, centers=centers - moves - box[0], variance=variance, names=names)


def _batches(places: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that share a place, a few at a time, so that a large library is never held twice."""
    for place in np.unique(places, axis=0):
        rows = np.flatnonzero(np.all(places == place, axis=1))
        for batch in np.array_split(rows, 1 + len(rows) // 64):
            yield place, batch


def _names(library: Frames, picked: Any) -> tuple[str, ...]:
    names = library.data.images.names
    return tuple(
        names[k] if len(names) == library.shape[1] else f"reference {k}" for k in library.frames[picked]
    )


def _centers(library: Frames, given: Any, target: Frames, remarks: Remarks) -> Array:
    n_channels, n_frames, height, width = library.shape
    if given is None:
        if (height, width) != target.shape[2:]:
            raise InputError(
                f"The frames of {FLAG} are {height} x {width} and the cube's {shape_text(target.shape[2:])}, "
                "so it is unclear where their stars are. Give --reference-centers X Y, or a file of them."
            )
        usual = np.median(target.centers, axis=1, keepdims=True)
        x, y = np.median(usual, axis=(0, 1))
        remarks.note(f"The reference stars are taken to be at the target's centre, ({x:g}, {y:g}).")
        return np.repeat(usual, len(library.frames), axis=1)
    centers = star_positions(given, n_channels, n_frames, "--reference-centers", FLAG)
    centers = centers[np.ix_(library.channels, library.frames)]
    inside = np.all((centers >= -0.5) & (centers <= (width - 0.5, height - 0.5)), axis=(0, 2))
    if not inside.all():
        raise InputError(
            f"The star of {listed(_names(library, ~inside), 4)} has no centre within its frame of {width} x "
            f"{height} px. Give --reference-centers as zero-based (x, y) pixels of the references."
        )
    return centers


def _repeats(library: Frames, target: Frames) -> Array:
    """Which references repeat earlier ones, and so would look free of noise. None may be the target's."""
    k = len(library.channels) // 2

    # A short row through the star tells frames apart, and costs little to read.
    margin = min(p.margins[:, k, :, 0].min() for p in (library, target))
    strip = (int(np.clip(margin, 2, 32)), 0)
    whole = library.shape[:1:-1]

    def around(pixels: Frames, rows: Array, reach: Any) -> Array:
        star = np.round(pixels.centers[k, rows[0]]).astype(int)
        box = np.array([star - reach, star + reach + 1])
        return pixels.data.read(pixels.channels[k], pixels.frames[rows], box)

    first: dict[bytes, tuple[Frames, int]] = {}
    repeats = np.zeros(len(library.frames), bool)
    for pixels in (target, library):
        for _, rows in _batches(np.round(pixels.centers[k])):
            for row, values in zip(rows, around(pixels, rows, strip), strict=True):
                owner, origin = first.setdefault(values.tobytes(), (pixels, row))
                if pixels is target or (owner, origin) == (library, row):
                    continue
                change = around(owner, np.array([origin]), whole) - around(library, np.array([row]), whole)
                repeats[row] = not np.any(np.abs(change) > 0)
                if repeats[row] and owner is target:
                    raise InputError(
                        f"{FLAG} holds frames of the target itself ({_names(library, [row])[0]}), which "
                        "would take its planets away. Give only frames of other stars."
                    )
    return repeats
