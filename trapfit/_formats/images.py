"""Stacks of images, in memory or on disk, from which a region can be read."""

import hashlib
import math
import mmap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from .._base import Array, with_help
from .size_limits import require_image_size, require_memory
from .units import compact
from .values import numbers, shape_text

EVERYTHING = slice(None)
# Data up to this size is copied at once, so that later changes to its file cannot reach it.
SMALL_BYTES = 64_000_000

Window = tuple[slice, slice]  # of rows and of columns


@dataclass(eq=False)
class Images:
    """An array whose last two axes are (y, x). Its images, the planes, are numbered in C order."""

    shape: tuple[int, ...]
    cut: Callable[[list[int], Window], Iterable[Array]]  # gives the window of each of the planes
    origins: tuple[Array | str, ...]  # the arrays, and the descriptions of files, that they come from
    is_packed: bool = False  # each read unpacks the whole file
    names: tuple[str, ...] = ()  # of each frame, where its file is worth naming

    @property
    def n_planes(self) -> int:
        return math.prod(self.shape[:-2])

    def read(
        self, planes: Iterable[int], ys: slice = EVERYTHING, xs: slice = EVERYTHING, dtype: Any = np.float32
    ) -> Array:
        """A fresh array of shape (plane, y, x)."""
        planes = [int(plane) for plane in planes]
        shape = (len(planes), len(range(self.shape[-2])[ys]), len(range(self.shape[-1])[xs]))
        n_bytes = np.dtype(dtype).itemsize * math.prod(shape)
        require_memory(n_bytes, f"A region of {shape_text(shape)} pixels", "Lower --outer.")
        region = np.empty(shape, dtype)
        size = max(len(planes), 1) if self.is_packed else len(planes) * SMALL_BYTES // (2 * n_bytes + 1) + 1

        def fill(first: int) -> None:
            with np.errstate(over="ignore", under="ignore", invalid="ignore"):
                cutouts = iter(self.cut(planes[first : first + size], (ys, xs)))
                for image in region[first : first + size]:
                    image[:] = next(cutouts)  # no name holds it, so only one cutout is in memory at a time

        with_help(fill, range(0, len(planes), size))
        return region

    def read_all(self, dtype: Any = np.float32) -> Array:
        return self.read(range(self.n_planes), dtype=dtype).reshape(self.shape)

    def digest(self) -> str:
        """A string that changes when the data does. Of a file, only a few rows are read."""
        middle = self.shape[-2] // 2
        sample = self.read(range(0, self.n_planes, 1 + self.n_planes // 16), slice(middle, middle + 1))
        digest = hashlib.sha256(repr(self.shape).encode() + sample.tobytes())
        for origin in map(np.asarray, self.origins):
            for index in np.ndindex(origin.shape[:-2]):
                digest.update(origin[index].tobytes())
        return digest.hexdigest()


def without_spare_axes(shape: Sequence[int]) -> tuple[int, ...]:
    kept = tuple(int(length) for length in shape if length != 1)
    return (1,) * (2 - len(kept)) + kept


def in_memory(array: Array) -> Images:
    """An array that nobody else writes to."""
    array = array.reshape(without_spare_axes(array.shape))
    return Images(array.shape, partial(_cut_array, array), (array,))


def _cut_array(array: Array, planes: list[int], window: Window) -> Iterator[Array]:
    for plane in planes:
        yield array[np.unravel_index(plane, array.shape[:-2])][window]


def joined(parts: Sequence[Images], order: Array | None = None) -> Images:
    """The planes of several stacks, numbered one after the other and arranged as in `order`."""
    places = [(part, plane) for part in parts for plane in range(part.n_planes)]
    order = np.arange(len(places)) if order is None else order
    shape = without_spare_axes((*order.shape, *parts[0].shape[-2:]))
    cut = partial(_cut_parts, [places[k] for k in order.flat])
    origins = [origin for part in parts for origin in part.origins]
    return Images(shape, cut, (order, *origins), parts[0].is_packed)


def _cut_parts(places: list[tuple[Images, int]], planes: list[int], window: Window) -> Iterator[Array]:
    for part, run in groupby((places[plane] for plane in planes), key=lambda place: place[0]):
        yield from part.cut([plane for _, plane in run], window)


def pixelwise(function: Callable[..., Array], *stacks: Images) -> Images:
    """A function of stacks of one shape, which is computed as they are read."""
    origins = [origin for stack in stacks for origin in stack.origins]
    cut = partial(_cut_function, function, stacks)
    return Images(stacks[0].shape, cut, (function.__name__, *origins), stacks[0].is_packed)


def _cut_function(function: Any, stacks: Sequence[Images], planes: list[int], window: Window) -> Any:
    return map(function, *(stack.cut(planes, window) for stack in stacks))


def squared(errors: Array) -> Array:
    """The variance. That of a negative error is negative too, and so stays unusable."""
    return errors.astype(float) * np.abs(errors)


def settled(images: Images, what: str, *, squares: bool = False) -> Images:
    """Read small data into memory now. `squares` are variances, which may be beyond single precision."""
    require_image_size(images.n_planes, images.shape[-2:], what)
    if 4 * math.prod(images.shape) > SMALL_BYTES * (8 if images.is_packed else 1):
        return images
    return in_memory(compact(images.read_all(float)) if squares else images.read_all())


def as_images(value: Any, what: str, *, squares: bool = False) -> Images:
    """Wrap a caller's array in a private copy. Only a large memory-mapped array is left where it is."""
    if isinstance(value, Images):
        return value
    base = value
    while isinstance(base, np.ndarray) and not np.ma.isMaskedArray(base):
        base = base.base
    if isinstance(base, mmap.mmap) and value.nbytes > SMALL_BYTES and value.dtype.kind in "fiub":
        return in_memory(np.asarray(value))
    if squares and getattr(value, "dtype", None) != np.float32:
        return in_memory(compact(numbers(value, what)))
    return in_memory(numbers(value, what, np.float32))
