"""The angles and the date that the headers of the cube's files give."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats.cubes import Cube
from .._formats.entries import Entry, contents
from .._formats.remarks import Remarks
from .._formats.spelling import parse_date
from .._formats.values import listed

ANGLE_KEY = re.compile(r"(?<!R)(?<!CH)ANG|(?<!P)ROT|PARAN|(^|[ _-])PA($|[ _-])")
# The middle of the exposure before its start, and an MJD before a calendar date, which may lack the hour.
DATE_KEYS = ("EXPMID", "MJD-AVG", "DATE-AVG", "MJD-OBS", "MJD-BEG", "MJD", "DATE-BEG", "DATE-OBS")
CLOCK_KEYS = ("TIME-OBS", "UTC", "UTSTART", "UT")
# Over more days than this, a close planet moves measurably.
LONGEST_VISIT_DAYS = 30


def header_angles(cube: Cube, key: str, n_frames: int, remarks: Remarks) -> dict[str, Any]:
    """The angles under `key`. With its START and END, as ESO writes it, there is the smear too."""
    key = header_key(key)
    counts = cube.frame_counts(n_frames)
    if key in cube.first.header or not has_start_and_end(cube, key):
        remarks.note(f"The angles are the header key {key}. Each file's serves all of its frames.")
        return {"angles": np.repeat(header_values(cube, key), counts)}
    remarks.note(f"The angles run evenly from {key} START to {key} END in each file.")
    starts = header_values(cube, f"{key} START")
    rotations = wrapped(header_values(cube, f"{key} END") - starts)
    steps = np.repeat(rotations / list(map(_exposures, cube.parts, counts)), counts)
    places = np.concatenate([np.arange(count) + 0.5 for count in counts])
    return {"angles": np.repeat(starts, counts) + places * steps, "smear_deg": np.abs(steps)}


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


def header_key(typed: str) -> str:
    return " ".join(str(typed).upper().replace(".", " ").split()).removeprefix("HIERARCH ")


def has_start_and_end(cube: Cube, key: str) -> bool:
    return {f"{key} START", f"{key} END"} <= cube.first.header.keys()


def header_values(cube: Cube, key: str, flag: str = "--angle-key") -> Array:
    """The number under `key` in each part's header."""
    try:
        return np.array([part.header_number(key, flag) for part in cube.parts])
    except InputError as error:
        raise InputError(f"{error}{offers(cube)}") from error


def offers(cube: Cube) -> str:
    """Sentences, each after a space, on the keys and the parts that could be the angles."""
    keys = []
    for key in filter(ANGLE_KEY.search, cube.first.header):
        bare = re.sub(" (START|END)$", "", key)
        if has_start_and_end(cube, bare):
            keys.append(bare)
        elif len({str(part.header.get(key)) for part in cube.parts}) > 1:
            keys.append(key)
    keys = sorted(dict.fromkeys(keys), key=lambda key: "PARAN" not in key)
    text = f" Header keys that would fit: {listed(keys)}, as in --angle-key '{keys[0]}'." if keys else ""
    if lists := [entry for entry in cube.others if entry.ndim == 1 or entry.columns]:
        text += f" The cube's file also holds {contents(lists)}, for --angles '{cube.first.path.name}[NAME]'."
    return text


def header_date(parts: Sequence[Entry], remarks: Remarks) -> float | None:
    """The mean MJD, if every header has a date."""
    found = [_date(part.header) for part in parts]
    if None in found:
        return None
    keys, mjds = zip(*filter(None, found), strict=True)
    if np.ptp(mjds) > LONGEST_VISIT_DAYS:
        remarks.warn(
            f"The target's files span {np.ptp(mjds):.0f} days, in which a companion may move. "
            "Give each visit's files a run of their own."
        )
    source = listed(dict.fromkeys(keys))
    remarks.note(f"The date is MJD {np.mean(mjds):.3f} by {source}, which is the default of --epoch.")
    return round(float(np.mean(mjds)), 5)


def _date(header: Mapping[str, Any]) -> tuple[str, float] | None:
    """The first key that clearly holds a date, and its MJD."""
    for key in filter(header.__contains__, DATE_KEYS):
        text = str(header[key])
        if key.startswith("DATE") and ":" not in text:
            clocks = [str(header.get(name)).strip() for name in CLOCK_KEYS]
            text += " " + next((clock for clock in clocks if ":" in clock), "12:00")  # noon is off by least
        with suppress(InputError):
            return key, parse_date(text)
    return None
