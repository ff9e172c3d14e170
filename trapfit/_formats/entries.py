"""What a file holds: arrays and tables, listed without reading them."""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError
from .columns import Column
from .images import Images, Window, without_spare_axes
from .size_limits import require_memory, require_table_size
from .spelling import parse_number
from .values import listed, shape_text


@dataclass(frozen=True, eq=False)
class Entry:
    """One HDU, dataset or array. `opened()` is a context that holds it, for its library to slice."""

    path: Path
    number: int
    name: str
    kind: str
    opened: Callable[[], Any]
    shape: tuple[int, ...] = ()
    header: Mapping[str, Any] = field(default_factory=dict)
    scaling: tuple[float, float, int | None] = (1, 0, None)  # BSCALE, BZERO and BLANK
    is_packed: bool = False
    layout: tuple[np.dtype, int] | None = None  # the type and the first byte of a plain C-ordered array
    columns: Callable[[], list[Column]] | None = None  # only a table has them

    @property
    def ndim(self) -> int:
        return sum(length != 1 for length in self.shape)

    @property
    def label(self) -> str:
        return self.name or str(self.number)

    def header_number(self, key: str, flag: str) -> float:
        if key not in self.header:
            raise InputError(f"The header of {self.path} has no key {key}. Check {flag}.")
        try:
            return parse_number(str(self.header[key]))
        except InputError as error:
            raise InputError(f"In the header of {self.path}, {key}: {error} Check {flag}.") from error

    def array(self) -> Array:
        require_table_size(math.prod(self.shape), self.path)
        with self.opened() as stored:
            return np.array(self._scaled(stored[...]), float)

    def images(self) -> Images:
        """They stay in the file until they are read."""
        if self.ndim < 2:
            raise InputError(f"{self.path} holds no image in {self.label}. Check the file and the HDU.")
        if self.is_packed:
            require_memory(8 * math.prod(self.shape), f"Unpacking {self.path}", "Unpack it on disk.")
        cut = partial(self._cut, self.path.absolute(), _stamp(self.path))
        origin = f"{self.number} {self.scaling} {_stamp(self.path)}"
        return Images(without_spare_axes(self.shape), cut, (origin,), self.is_packed)

    def _cut(self, path: Path, stamp: tuple[int, int], planes: list[int], window: Window) -> Iterator[Array]:
        if not path.is_file() or _stamp(path) != stamp:
            raise InputError(f"{path} was changed or removed after it was opened. Open it again.")
        shape = without_spare_axes(self.shape)
        if self.layout is None:
            with self.opened() as stored:
                for plane in planes:
                    wanted = iter([*map(int, np.unravel_index(plane, shape[:-2])), *window])
                    index = tuple(0 if length == 1 else next(wanted) for length in self.shape)
                    yield self._scaled(stored[index])
            return
        # Parsing the header again would take longer than reading, and mapped pages would count as memory.
        dtype, offset = self.layout
        height, width = shape[-2:]
        rows = range(height)[window[0]]
        row_bytes = width * dtype.itemsize
        with reading(path), path.open("rb") as file:
            for plane in planes:
                file.seek(offset + (plane * height + rows.start) * row_bytes)
                stored = np.frombuffer(file.read(len(rows) * row_bytes), dtype)
                yield self._scaled(stored.reshape(len(rows), width)[:, window[1]])

    def _scaled(self, stored: Array) -> Array:
        scale, zero, blank = self.scaling
        values = stored if (scale, zero) == (1, 0) else stored.astype(float) * scale + zero
        return values if blank is None else np.where(stored == blank, np.nan, values)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Location:
    """A file, and what was picked from it by `file[part]`."""

    path: Path
    picks: tuple[str, ...] = ()

    @classmethod
    def parse(cls, value: str | os.PathLike[str]) -> "Location":
        name = os.path.expanduser(value)
        picks: list[str] = []
        while not os.path.exists(name) and (match := re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)):
            name = match[1]
            picks.insert(0, match[2].strip())
        return cls(Path(name), tuple(picks))


def find(entries: list[Entry], pick: str) -> Entry | None:
    named = [entry for entry in entries if entry.name.lower() == pick.lower().lstrip("/")]
    if len(named) > 1:
        numbers = listed(entry.number for entry in named)
        raise InputError(f"{named[0].path} has several parts named {pick}. Pick by number: {numbers}.")
    return next(iter(named or [entry for entry in entries if str(entry.number) == pick]), None)


def require(entries: list[Entry], pick: str, path: Path) -> Entry:
    entry = find(entries, pick)
    if entry is None:
        raise InputError(f"{path} has no data named {pick!r}. It holds {contents(entries)}.")
    return entry


def contents(entries: list[Entry]) -> str:
    parts = (f"{entry.label} ({'table' if entry.columns else shape_text(entry.shape)})" for entry in entries)
    return listed(parts, 12) or "no arrays of numbers"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read `path` into an `InputError`: a damaged file raises errors of many kinds."""
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'pipe or device'}. Give a file.")
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied. Check who may read it.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path} cannot be read ({cause}). If truncated or damaged, copy it again."
        ) from error
