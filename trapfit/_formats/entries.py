"""What a file holds: arrays and tables, listed without reading them."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._base.types import Array
from .columns import Column
from .images import Images, without_spare_axes
from .spelling import parse_number
from .values import listed, shape_text


@dataclass(frozen=True, kw_only=True, eq=False)
class Entry:
    """One HDU, dataset or array. A table has `columns`; an array has `images` and `array`."""

    path: Path
    number: int
    name: str
    shape: tuple[int, ...] = ()
    unit: str | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    images: Callable[[], Images] | None = None
    array: Callable[[], Array] | None = None
    columns: Callable[[], list[Column]] | None = None
    kind: str = "fits"

    @property
    def ndim(self) -> int:
        return sum(length != 1 for length in self.shape)

    @property
    def label(self) -> str:
        return self.name or str(self.number)

    def read_images(self) -> Images:
        if self.images is None or min(without_spare_axes(self.shape)[-2:]) < 2:
            raise InputError(f"{self.path} holds no image in {self.label}. Check the file and the HDU.")
        return self.images()


@dataclass(frozen=True)
class Location:
    """A file, and what was picked from it by `file[part]`."""

    path: Path
    picks: tuple[str, ...] = ()

    @classmethod
    def parse(cls, value: str | os.PathLike[str]) -> "Location":
        name, picks = os.path.expanduser(value), list[str]()
        while not os.path.exists(name) and (match := re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)):
            name, picks = match[1], [match[2].strip(), *picks]
        return cls(Path(name), tuple(picks))


def find(entries: list[Entry], pick: str) -> Entry | None:
    named = [entry for entry in entries if entry.name.lower() == pick.lower().lstrip("/")]
    if len(named) > 1:
        numbers = listed(entry.number for entry in named)
        raise InputError(
            f"{named[0].path} has several parts named {pick}. Pick one by its number: {numbers}."
        )
    return next(iter(named or [entry for entry in entries if str(entry.number) == pick]), None)


def require(entries: list[Entry], pick: str, path: Path) -> Entry:
    entry = find(entries, pick)
    if entry is None:
        raise InputError(f"{path} has no data named {pick!r}. It holds {contents(entries)}.")
    return entry


def header_number(part: Entry, key: str, option: str) -> float:
    if key not in part.header:
        raise InputError(f"The header of {part.path} has no key {key}. Check {option}.")
    try:
        return parse_number(str(part.header[key]))
    except InputError as error:
        raise InputError(f"In the header of {part.path}, {key}: {error} Check {option}.") from error


def contents(entries: list[Entry]) -> str:
    parts = (f"{entry.label} ({'table' if entry.columns else shape_text(entry.shape)})" for entry in entries)
    return listed(parts, 12) or "no arrays of numbers"
