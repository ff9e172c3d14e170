"""Frames of other stars: checked against the target's, and cut onto its grid when they are needed."""

import math
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats import values
from .._formats.images import as_images
from .._formats.remarks import Remarks
from .._formats.size_limits import require_image_size, require_memory
from .._formats.values import listed, shape_text
from .channel import References
from .samples import Layer, Pixels, arranged_planes

FLAG = "--references"
# A row through the star tells frames apart, and costs little to read. It reaches so far, within the frames.
STRIP_REACH_PX = (2, 32)
# Frames are moved in batches of this many pixels, so that a large library is never held twice.
BATCH_PIXELS = 2**22


class Library:
    """The reference frames in use, for a `target` whose stars lie at `target_centers` (channel, frame, 2).

    `channels` and `target_frames` are the target's own indices of what is in use.
    """

    def __init__(
        self,
        frames: Any,
        centers: Any,
        variance: Any,
        target: Pixels,
        channels: Array,
        target_frames: Array,
        target_centers: Array,
        remarks: Remarks,
    ) -> None:
        layer = _layer(frames, len(target.cube.planes))
        gain, noise = (target.gain, target.read_noise) if variance is None and target.gain else (None, None)
        self.pixels = Pixels(layer, variance, None, gain, noise, None, variance_flag="--reference-variance")
        self.pixels.unit, self.pixels.variance_unit = target.unit, target.variance_unit
        self.channels = channels
        self.size = layer.images.shape[-2:]
        self.names = layer.images.names
        if len(self.names) != layer.planes.shape[1]:
            self.names = tuple(f"reference {k}" for k in range(layer.planes.shape[1]))
        self.frames = self._filled(remarks)
        self.centers = self._centers(centers, target, target_centers, remarks)
        self._drop_copies(target, target_frames, target_centers, remarks)

    def __len__(self) -> int:
        return len(self.frames)

    def cut(self, k: int, ys: slice, xs: slice, star: Array, picked: slice = slice(None)) -> References:
        """The `k`-th channel in use, on the target's pixels `ys`, `xs`, for a star at its (x, y) `star`."""
        frames = self.frames[picked]
        centers = self.centers[k, frames]
        corners = np.round(centers - star).astype(int) + np.array([xs.start, ys.start])
        size = (xs.stop - xs.start, ys.stop - ys.start)
        data, variance = _windows(self.pixels, self.channels[k], frames, corners, size)
        names = tuple(self.names[frame] for frame in frames)
        return References(frames=data, centers=centers - corners, variance=variance, names=names)

    def digest(self) -> str:
        return repr((self.pixels.digest(), self.frames.tobytes(), self.centers[:, self.frames].tobytes()))

    def _named(self, frames: Any) -> str:
        return listed((self.names[frame] for frame in frames), 4)

    def _filled(self, remarks: Remarks) -> Array:
        frames = np.arange(len(self.names))
        empty = np.any(
            [self.pixels.empty_frames(k, frames, self.size[0] // 2) for k in self.channels], axis=0
        )
        if empty.all():
            raise InputError(
                f"{FLAG} holds no frame with data in every channel: the pixels are NaN or zero, or have no "
                "positive variance. Check the files."
            )
        if empty.any():
            remarks.warn(f"Dropped references that hold no usable pixel: {self._named(frames[empty])}.")
        return frames[~empty]

    def _centers(self, given: Any, target: Pixels, target_centers: Array, remarks: Remarks) -> Array:
        """Shape (channel in use, frame, 2)."""
        (height, width), shape = self.size, self.pixels.cube.planes.shape
        if given is None:
            if self.size != (own := target.cube.images.shape[-2:]):
                raise InputError(
                    f"The frames of {FLAG} are {shape_text(self.size)} and the cube's {shape_text(own)}, so "
                    "it is unclear where their stars are. Give --reference-centers X Y, or a file of them."
                )
            usual = np.median(target_centers, axis=1, keepdims=True)
            x, y = np.median(usual, axis=(0, 1))
            remarks.note(f"The reference stars are taken to be at the target's centre, ({x:g}, {y:g}).")
            return np.broadcast_to(usual, (len(usual), shape[1], 2))
        centers = values.star_positions(given, shape[0], shape[1], "--reference-centers", FLAG)[self.channels]
        inside = np.all((centers >= -0.5) & (centers <= (width - 0.5, height - 0.5)), axis=(0, 2))
        if (lost := self.frames[~inside[self.frames]]).size:
            raise InputError(
                f"The star of {self._named(lost)} has no centre within its frame of {width} x {height} px. "
                "Give --reference-centers as zero-based (x, y) pixels of the references."
            )
        return centers

    def _drop_copies(self, target: Pixels, frames: Array, centers: Array, remarks: Remarks) -> None:
        """A frame of the target would take the planet away, and a repeat would look free of noise."""
        k = len(self.channels) // 2
        stacks = ((target, frames, centers[k]), (self.pixels, self.frames, self.centers[k, self.frames]))
        whole = (2 * self.size[1], 2 * self.size[0])
        margins = (min(xy[:, 0].min(), p.cube.images.shape[-1] - 1 - xy[:, 0].max()) for p, _, xy in stacks)
        strip_px = (2 * int(np.clip(min(margins), *STRIP_REACH_PX)) + 1, 1)

        def around(stack: int, picked: slice, size: tuple[int, int]) -> Array:
            pixels, indices, stars = stacks[stack]
            corners = np.round(stars[picked]).astype(int) - np.array(size) // 2
            return _windows(pixels, self.channels[k], indices[picked], corners, size, raw=True)[0]

        first: dict[bytes, tuple[int, int]] = {}
        copies: tuple[list[int], list[int]] = ([], [])
        for stack in (0, 1):
            for j, strip in enumerate(around(stack, slice(None), strip_px)):
                origin, i = first.setdefault(strip.tobytes(), (stack, j))
                if stack and (origin, i) != (stack, j):
                    change = around(origin, slice(i, i + 1), whole) - around(stack, slice(j, j + 1), whole)
                    if not np.any(np.abs(change) > 0):
                        copies[origin].append(self.frames[j])
        if copies[0]:
            raise InputError(
                f"{FLAG} holds frames of the target itself ({self._named(copies[0])}), which would take its "
                "planets away. Give only frames of other stars."
            )
        if copies[1]:
            remarks.warn(f"Dropped references that repeat earlier ones: {self._named(copies[1])}.")
            self.frames = np.setdiff1d(self.frames, copies[1])


def _layer(frames: Any, n_channels: int) -> Layer:
    images = as_images(frames, FLAG)
    intro = f"{FLAG} has shape {shape_text(images.shape)}"
    if len(images.shape) > 4 or min(images.shape) < 2:
        raise InputError(f"{intro}. Give an image of another star, or frames with the axes of the cube.")
    require_image_size(images.n_planes, images.shape[-2:], FLAG)
    planes = arranged_planes(images, n_channels)
    if len(planes) != n_channels:
        axes = "(wavelength, frame, y, x)" if n_channels > 1 else "(frame, y, x)"
        raise InputError(
            f"{intro}, but the cube has {n_channels} channel{'s' * (n_channels > 1)}. "
            f"Give references with the same channels, and axes {axes}."
        )
    return Layer(images, planes, FLAG)


def _windows(
    pixels: Pixels, channel: int, frames: Array, corners: Array, size: tuple[int, int], *, raw: bool = False
) -> tuple[Array, Array | None]:
    """From each frame, `size` (x, y) pixels that start at its own corner, with NaN beyond its edge."""
    shape = (len(frames), size[1], size[0])
    require_memory(
        4 * math.prod(shape), f"A region of {shape_text(shape)} reference pixels", "Lower --outer."
    )
    layers = [np.full(shape, np.nan, np.float32) for _ in range(1 + bool(pixels.weights_flag and not raw))]
    places, owners = np.unique(corners, axis=0, return_inverse=True)
    for number, corner in enumerate(places):
        low, high = np.maximum(corner, 0), np.minimum(corner + size, pixels.cube.images.shape[:-3:-1])
        if np.any(high <= low):
            continue
        (xs, ys), (to_xs, to_ys) = (map(slice, low - origin, high - origin) for origin in (0, corner))
        rows = np.flatnonzero(owners == number)
        for batch in np.array_split(rows, min(len(rows), 1 + len(rows) * size[0] * size[1] // BATCH_PIXELS)):
            place = (channel, frames[batch], ys, xs)
            found = (pixels.cube.read(*place),) if raw else pixels.read(*place)
            for layer, part in zip(layers, found, strict=False):
                layer[batch, to_ys, to_xs] = part
    return layers[0], layers[1] if len(layers) > 1 else None
