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

from .._base import Array, InputError
from .entries import Entry, Location, contents, require
from .images import Images, joined, settled, without_spare_axes
from .readers import list_entries
from .remarks import Remarks
from .size_limits import MAX_IMAGES, MIN_FRAMES, require_at_most
from .values import shape_text

FRAME_FILE = re.compile(r"[^.].*\.(npy|(fits?|fts)(\.(gz|fz|bz2|xz))?)", re.IGNORECASE)
SCIENCE_NAMES = ("SCI", "CUBE", "DATA", "SCIENCE")


@dataclass(frozen=True, eq=False)
class Cube:
    """The `parts` that hold the frames, and the `others` in their file if there is only one."""

    parts: list[Entry]
    others: list[Entry]

    @property
    def first(self) -> Entry:
        return self.parts[0]

    def images(self, n_wavelengths: int | None) -> Images:
        """Several 3-D parts are spectral cubes if each has `n_wavelengths` images, else runs of frames."""
        stacks = [part.images() for part in self.parts]
        if len(stacks) == 1:
            return settled(stacks[0], str(self.first.path))
        frame = stacks[0].shape[-2:]
        is_spectral = all(len(stack.shape) > 2 and stack.shape[0] == n_wavelengths for stack in stacks)
        for part, stack in zip(self.parts, stacks, strict=True):
            if stack.shape[-2:] != frame or len(stack.shape) > (4 if is_spectral else 3):
                raise InputError(
                    f"{part.path} has shape {shape_text(stack.shape)}, and {self.first.path} has frames of "
                    f"{shape_text(frame)}. Give only the sequence, by a pattern such as 'sci_*.fits'."
                )
        n_channels = stacks[0].shape[0] if is_spectral else 1
        ends = np.cumsum([stack.n_planes for stack in stacks])
        runs = np.split(np.arange(ends[-1]), ends[:-1])
        order = np.hstack([run.reshape(n_channels, -1) for run in runs])
        return settled(joined(stacks, order), "The sequence")

    def frame_names(self, n_frames: int) -> tuple[str, ...]:
        """Each frame's file, with its zero-based place there if the file holds several."""
        counts = Counter[Path]()
        for part, count in zip(self.parts, self.frame_counts(n_frames), strict=True):
            counts[part.path] += count
        if 1 < len(counts) < len(self.parts):  # a file was given more than once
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


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_paths(value: Any) -> bool:
    return is_path(value) or (isinstance(value, list | tuple) and bool(value) and all(map(is_path, value)))


def open_cube(
    value: Any, hdu: int | str | None, remarks: Remarks, *, option: str = "cube", one_will_do: bool = False
) -> Cube:
    """The frames of the cube or of the references. Unless `one_will_do`, a lone image is not taken."""
    what = "The cube" if option == "cube" else "The reference library"
    locations = locations_of(value)
    require_at_most(len(locations), MAX_IMAGES, what, "files", "Bin them first.")
    remarks.source(option, *(location.path for location in locations))
    if hdu is not None:
        locations = [Location(location.path, location.picks or (str(hdu),)) for location in locations]
    path = locations[0].path
    if len(locations) > 1:
        remarks.note(f"{what} is {len(locations)} files, from {path.name} to {locations[-1].path.name}.")
        return Cube([_science(_entries(location.path), location, 2, option) for location in locations], [])
    entries = _entries(path)
    has_stack = any(entry.ndim > 2 for entry in entries)
    frames = [entry for entry in entries if entry.ndim == 2]
    frames = [entry for entry in frames if entry.name.upper() == "SCI"] or frames
    are_alike = len({without_spare_axes(entry.shape) for entry in frames}) == 1
    if are_alike and len(frames) >= MIN_FRAMES and not has_stack and not locations[0].picks:
        parts = frames
    else:
        is_image = not has_stack or any(entry.name.upper() in SCIENCE_NAMES for entry in frames)
        parts = [_science(entries, locations[0], 2 if one_will_do and is_image else 3, option)]
    if len(entries) > 1:
        which = f"part {parts[0].label}" if len(parts) == 1 else f"{len(parts)} extensions"
        remarks.note(f"{what} is {which} of {path.name}.")
    return Cube(parts, [entry for entry in entries if entry not in parts])


def locations_of(value: Any) -> list[Location]:
    """The files that paths, patterns and folders stand for."""
    locations = []
    for given in map(Location.parse, [value] if is_path(value) else value):
        paths = [given.path]
        if os.path.isdir(given.path):
            paths = [path for path in given.path.iterdir() if FRAME_FILE.fullmatch(path.name)]
        elif not os.path.exists(given.path) and re.search(r"[*?\[]", str(given.path)):
            paths = [Path(name) for name in glob.glob(str(given.path))]
        if not paths:
            raise InputError(f"There are no frames in {given.path}. Check the path.")
        locations += [Location(path, given.picks) for path in sorted(paths, key=_natural_order)]
    return locations


def _natural_order(path: Path) -> list[Any]:
    """frame2 comes before frame10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _entries(path: Path) -> list[Entry]:
    entries = list_entries(path)
    if entries is None:
        raise InputError(f"{path} is not a FITS, NumPy or HDF5 file. Give the frames in one of these.")
    return entries


def _science(entries: list[Entry], location: Location, least_ndim: int, option: str) -> Entry:
    if location.picks:
        return require(entries, location.picks[0], location.path)
    fitting = [entry for entry in entries if entry.ndim >= least_ndim]
    if not fitting:
        raise InputError(
            f"{location.path} holds {contents(entries)}, and no sequence of images. "
            "Give a cube with axes (frame, y, x), or a pattern such as 'frame_*.fits' for one file a frame. "
            "One image needs frames of other stars, with --references."
        )
    named = [entry for entry in fitting if entry.name.upper() in SCIENCE_NAMES]
    primary = [entry for entry in fitting if entry.kind == "fits" and entry.number == 0]
    for choice in (named, primary, fitting):
        if len(choice) == 1:
            return choice[0]
    how = "--hdu" if option == "cube" else f"'{location.path.name}[{fitting[0].label}]'"
    raise InputError(f"{location.path} holds {contents(fitting)}. Say which one has the frames with {how}.")
