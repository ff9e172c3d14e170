"""Finding the cube: in one file, in the extensions of one, or in one file a frame."""

import glob
import math
import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .entries import Entry, Location, contents, require
from .images import Images, JoinedImages, settled, without_spare_axes
from .readers import list_entries
from .remarks import Remarks
from .size_limits import MAX_IMAGES, MIN_FRAMES, require_at_most
from .values import shape_text

FRAME_FILE = re.compile(r"[^.].*\.(fits?|fts|npy)(\.(gz|fz|bz2|xz))?", re.IGNORECASE)
SCIENCE_NAMES = ("SCI", "CUBE", "DATA", "SCIENCE")
OWNERS = {"cube": "the cube", "references": "the reference library"}


@dataclass(frozen=True, eq=False)
class Cube:
    """The `parts` that hold the frames, and whatever else is in the file if there is only one."""

    parts: list[Entry]
    neighbours: list[Entry]

    @property
    def first(self) -> Entry:
        return self.parts[0]

    def images(self, n_wavelengths: int | None) -> Images:
        """Several 3-D parts are spectral cubes if each has `n_wavelengths` images, else runs of frames."""
        if len(self.parts) == 1:
            return settled(self.first.read_images())
        stacks = [part.read_images() for part in self.parts]
        frame = stacks[0].shape[-2:]
        spectral = all(_is_spectral(stack.shape, n_wavelengths) for stack in stacks)
        for part, stack in zip(self.parts, stacks, strict=True):
            if stack.shape[-2:] != frame or (len(stack.shape) > 3 and not spectral):
                raise InputError(
                    f"{part.path} has shape {shape_text(stack.shape)}, and {self.first.path} has frames of "
                    f"{shape_text(frame)}. Give only the sequence, by a pattern such as 'sci_*.fits'."
                )
        order: Array = np.arange(sum(stack.n_planes for stack in stacks))
        if spectral:
            runs = np.split(order, np.cumsum([stack.n_planes for stack in stacks])[:-1])
            order = np.hstack([run.reshape(n_wavelengths or 1, -1) for run in runs])
        return settled(JoinedImages(stacks, order))

    def frame_names(self, n_wavelengths: int | None) -> tuple[str, ...]:
        """Each frame's file, with its zero-based place there if the file holds several."""
        counts = Counter[Path]()
        for part in self.parts:
            counts[part.path] += max(math.prod(part.shape[:-2]) // (n_wavelengths or 1), 1)
        if len(counts) > 1 and len(counts) < len(self.parts):  # a file was given more than once
            return ()
        return tuple(
            path.name if count == 1 else f"frame {k} of {path.name}"
            for path, count in counts.items()
            for k in range(count)
        )

    def frame_counts(self, n_frames: int) -> Array:
        """How many of the cube's frames each part holds. The channels of one exposure are one frame."""
        planes = np.array([math.prod(without_spare_axes(part.shape)[:-2]) for part in self.parts])
        return planes * n_frames // planes.sum()


def _is_spectral(shape: tuple[int, ...], n_wavelengths: int | None) -> bool:
    return len(shape) <= 4 and (shape[0] if len(shape) > 2 else 1) == n_wavelengths


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_paths(value: Any) -> bool:
    return is_path(value) or (isinstance(value, list | tuple) and bool(value) and all(map(is_path, value)))


def open_cube(
    value: Any, hdu: int | str | None, remarks: Remarks, *, option: str = "cube", one_will_do: bool = False
) -> Cube:
    """The frames of the cube or of the references. Unless `one_will_do`, a lone image is not taken."""
    what = OWNERS[option]
    locations = locations_of(value, option)
    require_at_most(len(locations), MAX_IMAGES, what.capitalize(), "files", "Bin them first.")
    remarks.source(option, *(location.path for location in locations))
    if len(locations) == 1:
        entries = _entries(locations[0].path, what)
        return Cube(_parts(entries, locations[0], hdu, what, one_will_do, remarks), entries)
    parts = [_science(_entries(location.path, what), location, hdu, 2, what) for location in locations]
    first, last = parts[0].path.name, parts[-1].path.name
    remarks.note(f"{what.capitalize()} is {len(parts)} files, from {first} to {last}.")
    return Cube(parts, [])


def locations_of(value: Any, option: str) -> list[Location]:
    """The files that paths, patterns and folders stand for."""
    items = [value] if is_path(value) else value
    return [found for item in items for found in _expanded(item, OWNERS[option])]


def _expanded(value: str | os.PathLike[str], what: str) -> list[Location]:
    location = Location.parse(value)
    if os.path.isdir(location.path):
        paths = [path for path in location.path.iterdir() if FRAME_FILE.fullmatch(path.name)]
    elif not os.path.exists(location.path) and re.search(r"[*?\[]", str(location.path)):
        paths = [Path(name) for name in glob.glob(str(location.path))]
    else:
        return [location]
    if not paths:
        raise InputError(f"There are no frames in {location.path}. Check the path of {what}.")
    return [Location(path, location.picks) for path in sorted(paths, key=_natural_order)]


def _natural_order(path: Path) -> list[Any]:
    """frame2 comes before frame10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _entries(path: Path, what: str) -> list[Entry]:
    entries = list_entries(path)
    if entries is None:
        raise InputError(f"{path} is not a FITS, NumPy or HDF5 file. Give {what} in one of these formats.")
    return entries


def _parts(
    entries: list[Entry],
    location: Location,
    hdu: int | str | None,
    what: str,
    one_will_do: bool,
    remarks: Remarks,
) -> list[Entry]:
    frames = [entry for entry in entries if entry.ndim == 2]
    frames = [entry for entry in frames if entry.name.upper() == "SCI"] or frames
    alike = len(frames) >= MIN_FRAMES and len({without_spare_axes(entry.shape) for entry in frames}) == 1
    if alike and hdu is None and not location.picks and all(entry.ndim < 3 for entry in entries):
        remarks.note(f"{what.capitalize()} is {len(frames)} extensions of {location.path.name}.")
        return frames
    is_image = all(e.ndim < 3 for e in entries) or any(e.name.upper() in SCIENCE_NAMES for e in frames)
    entry = _science(entries, location, hdu, 2 if one_will_do and is_image else 3, what)
    if len(entries) > 1:
        remarks.note(f"{what.capitalize()} is part {entry.label} of {location.path.name}.")
    return [entry]


def _science(
    entries: list[Entry], location: Location, hdu: int | str | None, least_ndim: int, what: str
) -> Entry:
    if location.picks or hdu is not None:
        return require(entries, location.picks[0] if location.picks else str(hdu), location.path)
    fitting = [entry for entry in entries if entry.ndim >= least_ndim]
    if not fitting:
        raise InputError(
            f"{location.path} holds {contents(entries)}, and no sequence of images. "
            "Give a cube with axes (frame, y, x), or a pattern such as 'frame_*.fits' for one file a frame."
            + " One image needs frames of other stars, with --references."
            * (least_ndim > 2)
        )
    named = [entry for entry in fitting if entry.name.upper() in SCIENCE_NAMES]
    primary = [entry for entry in fitting if entry.kind == "fits" and entry.number == 0]
    for choice in (named, primary, fitting):
        if len(choice) == 1:
            return choice[0]
    how = "--hdu" if what == OWNERS["cube"] else f"'{location.path.name}[{fitting[0].label}]'"
    raise InputError(f"{location.path} holds {contents(fitting)}. Say which one is {what} with {how}.")
