"""Stacks of images, in memory or on disk, from which a region can be read."""

import hashlib
import math
import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .size_limits import require_image_size, require_memory
from .streams import is_compressed, open_stream, reading
from .units import compact
from .values import numbers, shape_text

EVERYTHING = slice(None)
# Data up to this size is copied at once, so that later changes to its file cannot reach it.
SMALL_BYTES = 64_000_000

Scaling = tuple[float, float, int | None]  # BSCALE, BZERO and BLANK
UNSCALED: Scaling = (1.0, 0.0, None)


class Images(ABC):
    """An array whose last two axes are (y, x). Its images, the planes, are numbered in C order."""

    shape: tuple[int, ...]
    names: tuple[str, ...] = ()  # of each frame, where its file is worth naming

    @property
    def n_planes(self) -> int:
        return math.prod(self.shape[:-2])

    def read(
        self,
        planes: Sequence[int] | Array,
        ys: slice = EVERYTHING,
        xs: slice = EVERYTHING,
        dtype: Any = np.float32,
    ) -> Array:
        """A fresh array of shape (plane, y, x)."""
        ys, xs = slice(*ys.indices(self.shape[-2])), slice(*xs.indices(self.shape[-1]))
        shape = (len(planes), ys.stop - ys.start, xs.stop - xs.start)
        n_bytes = np.dtype(dtype).itemsize * math.prod(shape)
        require_memory(n_bytes, f"A region of {shape_text(shape)} pixels", "Lower --outer.")
        out = np.empty(shape, dtype)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            self.fill(out, [int(plane) for plane in planes], ys, xs)
        return out

    def leading_index(self, plane: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(plane, self.shape[:-2]))) if len(self.shape) > 2 else ()

    def read_all(self, dtype: Any = np.float32) -> Array:
        return self.read(range(self.n_planes), dtype=dtype).reshape(self.shape)

    @abstractmethod
    def fill(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        """Write the region of each plane into `out`."""

    @abstractmethod
    def digest(self) -> str:
        """A string that changes when the data does."""


class ArrayImages(Images):
    """An array that nobody else writes to."""

    def __init__(self, array: Array) -> None:
        self.shape = without_spare_axes(array.shape)
        self.array = array.reshape(self.shape)

    def fill(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        for image, plane in zip(out, planes, strict=True):
            image[:] = self.array[self.leading_index(plane)][ys, xs]

    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.shape).encode())
        for plane in range(self.n_planes):
            digest.update(self.read([plane], dtype=np.result_type(self.array, np.float32)).data)
        return digest.hexdigest()


class FileImages(Images):
    """Images that stay in their file until they are needed."""

    def __init__(self, path: Path, shape: tuple[int, ...], part: str) -> None:
        self.path = path.absolute()
        self.shape = without_spare_axes(shape)
        self.part = part
        self.stamp = self._stamp_now()

    def _stamp_now(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def fill(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        if not self.path.is_file() or self._stamp_now() != self.stamp:
            raise InputError(f"{self.path} was changed or removed after it was opened. Open it again.")
        with reading(self.path):
            self.fill_from_file(out, planes, ys, xs)

    @abstractmethod
    def fill_from_file(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None: ...

    def digest(self) -> str:
        middle = self.shape[-2] // 2
        sample = self.read(range(0, self.n_planes, 1 + self.n_planes // 16), slice(middle, middle + 1))
        facts = repr((self.shape, self.part, self.stamp)).encode()
        return hashlib.sha256(facts + sample.tobytes()).hexdigest()


class SlicedImages(FileImages):
    """An array that a library slices for us. `opened(path, part)` is a context that holds it."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        part: str,
        opened: Callable[[Path, str], Any],
        scaling: Scaling = UNSCALED,
    ) -> None:
        super().__init__(path, shape, part)
        self.stored_shape, self.opened, self.scaling = shape, opened, scaling

    def fill_from_file(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        with self.opened(self.path, self.part) as array:
            for image, plane in zip(out, planes, strict=True):
                wanted = iter([*self.leading_index(plane), ys, xs])
                stored = array[tuple(0 if length == 1 else next(wanted) for length in self.stored_shape)]
                image[:] = scaled(stored, *self.scaling)


class RawImages(FileImages):
    """A C-ordered array at an offset in a file, as in FITS and .npy.

    Rows are read rather than mapped, since mapped pages and their read-ahead count as resident memory.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: Any,
        offset: int,
        scaling: Scaling = UNSCALED,
    ) -> None:
        super().__init__(path, shape, f"{offset} {scaling}")
        self.dtype, self.offset, self.scaling = np.dtype(dtype), offset, scaling

    def fill_from_file(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        height, width = self.shape[-2:]
        row_bytes = width * self.dtype.itemsize
        with open_stream(self.path) as file:
            for image, plane in zip(out, planes, strict=True):
                file.seek(self.offset + (plane * height + ys.start) * row_bytes)
                stored = file.read(len(image) * row_bytes)
                if len(stored) < len(image) * row_bytes:
                    raise EOFError("it ends before its last image")
                rows = np.frombuffer(stored, self.dtype).reshape(-1, width)
                image[:] = scaled(rows[:, xs], *self.scaling)


class JoinedImages(Images):
    """The planes of several stacks, numbered one after the other and arranged as in `order`."""

    def __init__(self, parts: Sequence[Images], order: Array) -> None:
        self.parts = tuple(parts)
        self.order = order.ravel()
        self.shape = without_spare_axes((*order.shape, *parts[0].shape[-2:]))
        self.starts = np.cumsum([0, *(part.n_planes for part in parts)])

    def fill(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        planes = self.order[planes].tolist()
        owners = np.searchsorted(self.starts, planes, side="right") - 1
        for rows in np.split(np.arange(len(planes)), np.flatnonzero(np.diff(owners)) + 1):
            if len(rows):
                owner = owners[rows[0]]
                local = [int(planes[row] - self.starts[owner]) for row in rows]
                self.parts[owner].fill(out[rows[0] : rows[-1] + 1], local, ys, xs)

    def digest(self) -> str:
        return hashlib.sha256(repr((self.shape, [part.digest() for part in self.parts])).encode()).hexdigest()


class SquaredImages(Images):
    """Variances from standard deviations."""

    def __init__(self, errors: Images) -> None:
        self.errors, self.shape = errors, errors.shape

    def fill(self, out: Array, planes: list[int], ys: slice, xs: slice) -> None:
        self.errors.fill(out, planes, ys, xs)
        out *= np.abs(out)  # a negative error stays unusable

    def digest(self) -> str:
        return f"{self.errors.digest()} squared"


def settled(images: Images, *, squares: bool = False) -> Images:
    """Read small data into memory now. So too gzipped data, up to a point: each read would unpack it anew.

    `squares` are variances or their inverses, which may be beyond single precision.
    """
    first = images.parts[0] if isinstance(images, JoinedImages) else images
    packed = isinstance(first, RawImages) and is_compressed(first.path)
    name = str(getattr(first, "path", "The cube"))
    require_image_size(images.n_planes, images.shape[-2:], name)
    if packed:
        require_memory(4 * math.prod(images.shape), f"Unpacking {name}", "Unpack it on disk.")
    if isinstance(images, ArrayImages) or 4 * math.prod(images.shape) > SMALL_BYTES * (8 if packed else 1):
        return images
    return ArrayImages(compact(images.read_all(float)) if squares else images.read_all())


def scaled(stored: Array, scale: float, zero: float, blank: int | None) -> Array:
    """Physical values from stored ones, by the FITS keywords BSCALE, BZERO and BLANK."""
    values = stored if (scale, zero) == (1, 0) else stored.astype(float) * scale + zero
    return values if blank is None else np.where(stored == blank, np.nan, values)


def without_spare_axes(shape: Sequence[int]) -> tuple[int, ...]:
    kept = tuple(int(length) for length in shape if length != 1)
    return (1,) * (2 - len(kept)) + kept


def as_images(value: Any, what: str, *, squares: bool = False) -> Images:
    """Wrap a caller's array in a private copy. Only a large memory-mapped array is left where it is."""
    if isinstance(value, Images):
        return value
    if _is_mapped(value) and value.nbytes > SMALL_BYTES and value.dtype.kind in "fiub":
        return ArrayImages(np.asarray(value))
    if squares and getattr(value, "dtype", None) != np.float32:
        return ArrayImages(compact(numbers(value, what)))
    return ArrayImages(numbers(value, what, np.float32))


def _is_mapped(value: Any) -> bool:
    if np.ma.isMaskedArray(value):
        return False
    while isinstance(value, np.ndarray):
        value = value.base
    return isinstance(value, mmap.mmap)
