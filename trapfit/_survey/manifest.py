"""The table of a survey's targets. All of it is checked, and all its faults are told at once."""

import glob
import os
import re
import sys
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._base.seeds import target_seed
from .._formats.entries import Location
from .._formats.spelling import is_missing
from .._pipeline.option_table import RUNNING, WHOLE_RUN
from .._pipeline.options import Options, layered, normal_key, paths_in, read_value, suggestion
from .._pipeline.request import check_settings
from .cells import read_cells

COLUMNS = [option.key for option in WHOLE_RUN]
# A pair of numbers may take two columns.
HALVES = {"center": ("center_x", "center_y"), "anamorphism": ("anamorphism_x", "anamorphism_y")}
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
MOST_FAULTS_SHOWN = 20
RECORD = "survey.json"
SURVEY_FILES = (RECORD, "index.html", "companions.ecsv", "contrast_curves.ecsv", "targets.ecsv")
_WINDOWS_REFUSES = re.compile(r'[<>:"|?*]|\.$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


def read_targets(path: Path, defaults: Options) -> list[Options]:
    """The options of each target. `defaults` fill the cells that are empty or absent."""
    headings, rows = read_cells(path)
    keys = _keys(headings, path)
    if not rows:
        raise InputError(f"{path} lists no target. Add a row for each below the header.")
    targets = []
    faults = []
    for number, row in enumerate(rows, start=1):
        cells = {key: cell for key, cell in zip(keys, row, strict=True) if key and not _is_empty(key, cell)}
        target, found = _target(cells, defaults, path.absolute().parent)
        targets.append(target)
        faults += [f"Target {number} ({target['name']}): {fault}" for fault in found]
    # Some file systems take names that differ only in case for the same.
    for name, count in Counter(target["name"].casefold() for target in targets).items():
        if name and count > 1:
            faults.append(f"{count} targets are named {name}. Give each its own name, such as with its date.")
    if len(faults) > MOST_FAULTS_SHOWN:
        faults[MOST_FAULTS_SHOWN:] = [f"And {len(faults) - MOST_FAULTS_SHOWN} more."]
    if faults:
        raise InputError("\n".join([f"Nothing was run. Mend {path}:", *faults]))
    return targets


def _keys(headings: list[str], path: Path) -> list[str | None]:
    """The option of each column, or None for one that holds the user's own remarks."""
    known = [*COLUMNS, *(half for halves in HALVES.values() for half in halves)]
    keys = [None if h.startswith("_") or h.lower() in REMARKS else normal_key(h) for h in headings]
    if not {"name", "cube"} <= set(keys):
        raise InputError(
            f"{path} needs the columns name and cube, and its header has: {', '.join(headings)[:200]}. "
            "Start it with a line such as: name,cube,angles,psf"
        )
    for heading, key in zip(headings, keys, strict=True):
        if key == "":
            raise InputError(
                f"{path} has cells under no heading. Name their column, or quote cells that hold a separator."
            )
        if key in [option.key for option in RUNNING]:
            raise InputError(f"In {path}, {heading} cannot differ between targets. Give it as a flag.")
        if key is not None and key not in known:
            raise InputError(
                f"In {path}, the column {heading!r} is no option. {suggestion(key, known)} "
                "Columns whose heading starts with _ are ignored."
            )
        if key is not None and keys.count(key) > 1:
            raise InputError(f"{path} has two columns for {key}. Keep one.")
    return keys


def _is_empty(key: str, cell: Any) -> bool:
    return isinstance(cell, str) and (not cell if key == "name" else is_missing(cell))


def _target(cells: dict[str, Any], defaults: Options, base: Path) -> tuple[Options, list[str]]:
    """A row's options, and its faults."""
    name = unicodedata.normalize("NFC", " ".join(str(cells.pop("name", "")).split()))
    faults = _name_faults(name)
    if "cube" not in cells:
        faults.append("there is no cube. Give its file.")
    for key, halves in HALVES.items():
        given = [cells.pop(half) for half in halves if half in cells]
        if len(given) == 2 and key not in cells:
            cells[key] = given
        elif given:
            faults.append(f"give either {key}, or both {' and '.join(halves)}.")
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
