"""Angles from the headers of the cube's files, and what to offer when none are found."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats.cubes import Cube
from .._formats.entries import Entry, header_number
from .._formats.remarks import Remarks
from .._formats.values import LARGEST_ANGLE, listed

ANGLE_KEY = re.compile(r"(?<!R)(?<!CH)ANG|(?<!P)ROT|PARAN|(^|[ _-])PA($|[ _-])")


@dataclass(frozen=True, eq=False)
class HeaderAngles:
    """One angle for each part of the cube or, with `ends`, those at which it starts and ends."""

    cube: Cube
    starts: Array
    ends: Array | None = None

    @classmethod
    def under(cls, key: str, cube: Cube, remarks: Remarks) -> Self:
        key = _normal(key)
        if key not in cube.first.header and is_in_header(key, cube):
            remarks.note(f"The angles run evenly from {key} START to {key} END in each file.")
            return cls(cube, *(header_values(cube, f"{key} {end}") for end in ("START", "END")))
        remarks.note(f"The angles are the header key {key}.")
        if key.endswith(" START") and is_in_header(bare := key.removesuffix(" START"), cube):
            remarks.note(f"--angle-key '{bare}' would give the middle of each frame, and its smear.")
        return cls(cube, header_values(cube, key))

    def options(self, n_frames: int, remarks: Remarks) -> dict[str, Any]:
        counts = self.cube.frame_counts(n_frames)
        if self.ends is None:
            if counts.max() > 1:
                remarks.note("Each file's angle serves all of its frames.")
            return {"angles": np.repeat(self.starts, counts)}
        exposures = [_exposures(part, count) for part, count in zip(self.cube.parts, counts, strict=True)]
        steps = np.repeat(wrapped(self.ends - self.starts) / exposures, counts)
        places = np.concatenate([np.arange(count) + 0.5 for count in counts])
        return {"angles": np.repeat(self.starts, counts) + places * steps, "smear_deg": np.abs(steps)}


def _exposures(part: Entry, n_frames: int) -> int:
    """NACO appends the mean of its NDIT exposures. With more frames still, the header is not of them all."""
    taken = part.header.get("ESO DET NDIT")
    if not isinstance(taken, int) or taken < 1:
        return n_frames
    if n_frames > taken + 1:
        raise InputError(
            f"{part.path} has {n_frames} frames, but its header is that of {taken} (ESO DET NDIT), so its "
            "angles at the start and the end are not the cube's. Give --angles."
        )
    return min(n_frames, taken)


def wrapped(degrees: Array) -> Array:
    return (degrees + 180) % 360 - 180


def _normal(key: str) -> str:
    return re.sub(r"^HIERARCH\s+", "", " ".join(str(key).upper().replace(".", " ").split()))


def is_in_header(key: str, cube: Cube, *, as_span: bool = False) -> bool:
    """Itself or, as ESO writes it, with START and END."""
    key, header = _normal(key), cube.first.header
    return (key in header and not as_span) or {f"{key} START", f"{key} END"} <= header.keys()


def header_values(cube: Cube, key: str, option: str = "--angle-key") -> Array:
    """The number under `key` in each part's header."""
    for part in cube.parts:
        if key not in part.header:
            raise InputError(f"The header of {part.path} has no key {key}. Check {option}.{offers(cube)}")
    return np.array([header_number(part, key, option) for part in cube.parts])


def angle_keys(cube: Cube) -> list[str]:
    """The keys that are named like angles, are in every part, and change as a rotating field's do."""
    keys = []
    for key in filter(ANGLE_KEY.search, cube.first.header):
        try:
            angles = np.array([header_number(part, key, "") for part in cube.parts])
        except InputError:
            continue
        bare = re.sub(" (START|END)$", "", key)
        is_span = is_in_header(bare, cube, as_span=True)
        if np.abs(angles).max() <= LARGEST_ANGLE and (np.ptp(angles) or is_span or len(angles) == 1):
            keys.append(bare if is_span else key)
    return sorted(dict.fromkeys(keys), key=lambda key: "PARAN" not in key)


def offers(cube: Cube, n_frames: int | None = None) -> str:
    """Sentences, each after a space, on the keys and the parts that could be the angles of `n_frames`."""
    sentences = ""
    has_many = len(cube.parts) == 1 and n_frames != 1
    if keys := [key for key in angle_keys(cube) if not has_many or is_in_header(key, cube, as_span=True)]:
        sentences += f" Header keys that would fit: {listed(keys)}, as in --angle-key '{keys[0]}'."
    parts = [
        entry.label
        for entry in cube.neighbours
        if entry not in cube.parts and n_frames in _lengths(entry) and n_frames != 1
    ]
    if parts:
        example = f"--angles '{cube.first.path.name}[{parts[0]}]'"
        sentences += f" Parts of the cube's file with {n_frames} values: {listed(parts)}, as in {example}."
    return sentences


def _lengths(entry: Entry) -> set[int]:
    if entry.columns is None:
        return set(entry.shape) if entry.ndim == 1 else set()
    try:
        return {len(column.cells) for column in entry.columns()}
    except InputError:
        return set()
