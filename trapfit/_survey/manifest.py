"""The table of a survey's targets. All of it is checked, and all its faults are told at once."""

import glob
import hashlib
import json
import os
import re
import sys
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._base import InputError
from .._base.star import Star
from .._formats.columns import Column
from .._formats.entries import Location
from .._formats.spelling import is_missing, unit_in, unit_named
from .._formats.text_tables import read_table
from .._pipeline.option_table import OPTIONS, RUNNING, STAR, WHOLE_RUN
from .._pipeline.options import Options, keywords, layered, normal_key, paths_in, read_value, suggestion
from .._pipeline.request import check_settings

COLUMNS = [option.key for option in WHOLE_RUN]
# A pair of numbers may take two columns.
HALVES = {"center": ("center_x", "center_y"), "anamorphism": ("anamorphism_x", "anamorphism_y")}
HALVES["star_position"] = ("ra", "dec")
# So may a number and its error.
ERRORS = {f"{key}_err": key for key in ("star_magnitude", "parallax", "distance", "age")}
_PLACEHOLDER_UNITS = {"MAS": "mas", "DEG": "deg", "PX": "px", "X": "px", "UM": "um", "MJD": "d", "SHARE": ""}
_PLACEHOLDER_UNITS |= {"MAG": "mag", "PC": "pc", "MYR": "Myr", "RA_DEG": "deg"}
UNITS = {key: _PLACEHOLDER_UNITS.get([*option.usage.split(), ""][1]) for key, option in OPTIONS.items()}
UNITS |= {"center_x": "px", "center_y": "px", "ra": "deg", "dec": "deg"}
UNITS |= {error: UNITS[key] for error, key in ERRORS.items()}
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
MOST_FAULTS_SHOWN = 20
RECORD = "survey.json"
SURVEY_FILES = (
    RECORD,
    "index.html",
    "companions.ecsv",
    "contrast_curves.ecsv",
    "targets.ecsv",
    "completeness.ecsv",
)
_WINDOWS_REFUSES = re.compile(r'[<>:"|?*]|\.$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


def read_targets(path: Path, defaults: Options) -> list[Options]:
    """The options of each target. `defaults` fill the cells that are empty or absent."""
    columns = _columns(path)
    targets = []
    faults = []
    for row in zip(*columns.values(), strict=True):
        cells = {key: cell for key, cell in zip(columns, row, strict=True) if not _is_empty(key, cell)}
        if cells:
            target, found = _target(cells, defaults, path.absolute().parent)
            targets.append(target)
            faults += [f"Target {len(targets)} ({target['name']}): {fault}" for fault in found]
    if not targets:
        raise InputError(f"{path} lists no target. Add a row for each below the header.")
    # Some file systems take names that differ only in case for the same.
    for name, count in Counter(target["name"].casefold() for target in targets).items():
        if name and count > 1:
            faults.append(f"{count} targets are named {name}. Give each its own name, such as with its date.")
    if len(faults) > MOST_FAULTS_SHOWN:
        faults[MOST_FAULTS_SHOWN:] = [f"And {len(faults) - MOST_FAULTS_SHOWN} more."]
    if faults:
        raise InputError("\n".join([f"Nothing was run. Mend {path}:", *faults]))
    return targets


def read_stars(path: Path) -> dict[str, Options]:
    """By each row's name, the keywords of its `Star`, and its filter. A survey's manifest will do."""
    columns, stars = _columns(path, ("name",)), {}
    for row in zip(*columns.values(), strict=True):
        cells = {key: cell for key, cell in zip(columns, row, strict=True) if not _is_empty(key, cell)}
        where = f"In {path}, {cells.get('name', 'a row without a name')}"
        if cells and (faults := _join_columns(cells) + ["give it one."] * ("name" not in cells)):
            raise InputError(f"{where}: {faults[0]}")
        wanted = [key for key in cells if OPTIONS[key] in STAR or key == "filter"]
        options = {key: read_value(key, cells[key], path.parent, f"{where}, {key}") for key in wanted}
        try:
            Star(**keywords(options, STAR))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        stars[str(cells.get("name", ""))] = keywords(options, (*STAR, OPTIONS["filter"]))
    return stars


def _columns(path: Path, needed: tuple[str, ...] = ("name", "cube")) -> dict[str, list[Any]]:
    """The cells of each option. They are text, or numbers and lists where ECSV declares them."""
    columns = read_table(path, lambda heading: normal_key(heading) in needed, least_columns=2)
    headings = [column.name for column in columns]
    if not set(needed) <= set(map(normal_key, headings)):
        wanted = f"the column{'s' * (len(needed) > 1)} {' and '.join(needed)}"
        raise InputError(
            f"{path} needs {wanted}, and its header has: {', '.join(headings):.200}. "
            "Start it with a line such as: name,cube,angles,psf"
        )
    known = [*COLUMNS, *ERRORS, *(half for halves in HALVES.values() for half in halves)]
    found = {}
    for column in columns:
        is_pandas_index = column.position == 0 and not column.name and "".join(column.cells).isdigit()
        if is_pandas_index or column.name.startswith("_") or column.name.lower() in REMARKS:
            continue
        key = normal_key(column.name)
        # The reader takes a unit from any word of a heading, but a pixel scale is not in pixels.
        unit = None if column.unit == unit_in(column.name) else column.unit
        with_unit = re.fullmatch(r"(.+)[(\[](.+)[)\]]", column.name)
        if with_unit and UNITS.get(normal_key(with_unit[1])):
            key = normal_key(with_unit[1])
            unit = unit_named(with_unit[2]) or with_unit[2]
        if not key:
            raise InputError(f"{path} has cells under no heading. Name their column, or quote the cells.")
        if key in [option.key for option in RUNNING]:
            raise InputError(f"In {path}, {column.name} cannot differ between targets. Give it as a flag.")
        if key not in known:
            advice = f"{suggestion(key, known)} Columns whose heading starts with _ are ignored."
            raise InputError(f"In {path}, the column {column.name!r} is no option. {advice}")
        if key in found:
            raise InputError(f"{path} has two columns for {key}. Keep one.")
        found[key] = _cells(column, key, unit)
    return found


def _cells(column: Column, key: str, given_unit: str | None) -> list[Any]:
    """Typed numbers are converted to the option's unit. Text in another unit is refused."""
    cells = column.parsed() if column.lines else column.cells
    unit = UNITS.get(key)
    if unit is None or given_unit in (None, unit):
        return cells
    from astropy.units import Unit

    try:
        factor = Unit(given_unit).to(unit.replace("px", "pix"))
        return [cell if _is_empty(key, cell) else np.multiply(cell, factor) for cell in cells]
    except (ValueError, TypeError):
        advice = f"It must be in {unit or 'parts of one'}."
        raise InputError(f"In {column.path}, {key} is in {given_unit}. {advice}") from None


def _is_empty(key: str, cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip() if key == "name" else is_missing(cell.strip())
    # In ECSV, a masked cell is None or NaN, or a list of them.
    return re.fullmatch(r"([][, ]|null|NaN)*", json.dumps(cell, default=np.ndarray.tolist)) is not None


def _target(cells: dict[str, Any], defaults: Options, base: Path) -> tuple[Options, list[str]]:
    """A row's options, and its faults."""
    name = unicodedata.normalize("NFC", " ".join(str(cells.pop("name", "")).split()))
    faults = _name_faults(name)
    if "cube" not in cells:
        faults.append("there is no cube. Give its file.")
    faults += _join_columns(cells)
    chosen = {"name": name, "seed": target_seed(defaults.get("seed", 0), name)}
    for key, cell in cells.items():
        try:
            chosen[key] = read_value(key, cell, base, key)
        except InputError as error:
            faults.append(str(error))
    options = layered(defaults, chosen)
    try:
        check_settings(options)
    except InputError as error:
        faults.append(str(error))
    for key, entries in paths_in(options).items():
        for path in (str(Location.parse(entry).path) for entry in entries):
            if not os.path.exists(path) and not (key in ("cube", "references") and glob.glob(path)):
                faults.append(f"{key}: {path} does not exist. Paths start from the manifest's folder.")
    return options, faults


def _join_columns(cells: dict[str, Any]) -> list[str]:
    """Put each option that takes two columns under its own key, and give the faults."""
    faults = []
    for key, halves in HALVES.items():
        given = [cells.pop(half) for half in halves if half in cells]
        if len(given) == 2 and key not in cells:
            cells[key] = given
        elif given:
            faults.append(f"give either {key}, or both {' and '.join(halves)}.")
    for error in ERRORS.keys() & cells.keys():
        if ERRORS[error] in cells:
            cells[ERRORS[error]] = [cells[ERRORS[error]], cells[error]]
        else:
            faults.append(f"{error} has no {ERRORS[error]} beside it. Give both, or neither.")
        del cells[error]
    return faults


def _name_faults(name: str) -> list[str]:
    if not name:
        return ["there is no name. Give one, which names its folder too."]
    if re.search(r"[/\\\x00-\x1f\x7f-\x9f]|^\.", name):
        return ["a name is a folder's, so it cannot start with a dot, or hold a slash or control character."]
    if sys.platform == "win32" and _WINDOWS_REFUSES.search(name):
        return ['Windows allows no folder of this name. Leave out <>:"|?* and any last dot.']
    if len(name.encode()) > 200:
        return ["the name is too long for a folder. Keep it to 200 bytes."]
    if name.casefold() in SURVEY_FILES:
        return ["the survey writes a file of this name. Choose another."]
    return []


def target_seed(survey_seed: int, name: str) -> int:
    """It depends on neither the order of the rows, the other targets, nor where the work is done."""
    return int.from_bytes(hashlib.sha256(f"{survey_seed} {name}".encode()).digest()[:4], "big")
