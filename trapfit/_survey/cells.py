"""The headings and cells of a manifest, from ECSV or from any other text table."""

import json
import re
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._formats.text_tables import read_rows, read_text
from .._pipeline.option_table import OPTIONS
from .._pipeline.options import normal_key

# By the placeholder of an option's flag.
_UNITS = {"MAS": "mas", "DEG": "deg", "PX": "pix", "X": "pix", "MJD": "d"}
_UNIT_IN_HEADING = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")


def read_cells(path: Path) -> tuple[list[str], list[list[Any]]]:
    """Cells are text, or numbers and lists where ECSV declares them. An empty cell is ''."""
    text = read_text(path, warn=False).lstrip()
    if text.startswith("# %ECSV"):
        return _ecsv(text, path)
    rows = read_rows(path)
    if not rows:
        raise InputError(f"{path} is empty. Start it with a line such as: name,cube,angles,psf")
    headings = rows[0] if "cube" in map(normal_key, rows[0]) else _commented(text, len(rows[0])) or rows[0]
    body = [row for row in rows if row != headings]  # a header recurs where manifests were joined
    if headings[0] == "" and all(row[0].isdigit() for row in body):  # the index that pandas writes
        headings, body = headings[1:], [row[1:] for row in body]
    return [_without_unit(heading, path) for heading in headings], body


def _commented(text: str, width: int) -> list[str] | None:
    """A header behind a #, as numpy and astropy write it."""
    for line in re.findall(r"^#+(.*)", text, re.MULTILINE):
        headings = [word.strip('"') for word in re.split(r"[\s,;|]+", line) if word]
        if len(headings) == width and {"name", "cube"} <= set(map(normal_key, headings)):
            return headings
    return None


def _unit_of(heading: str) -> str | None:
    key = normal_key(heading)
    option = OPTIONS.get("center" if key in ("center_x", "center_y") else key)
    if key == "wavelengths":
        return "um"
    return _UNITS.get([*option.usage.split(), ""][1]) if option else None


def _without_unit(heading: str, path: Path) -> str:
    match = _UNIT_IN_HEADING.fullmatch(heading)
    if match is None or (unit := _unit_of(match[1])) is None:
        return heading
    if match[2].strip().lower().replace("px", "pix") != unit:
        raise InputError(f"In {path}, the column {heading!r} must be in {unit}. Convert it.")
    return match[1]


def _ecsv(text: str, path: Path) -> tuple[list[str], list[list[Any]]]:
    from astropy.table import Table

    try:
        table = Table.read(text.split("\n"), format="ascii.ecsv")
    except Exception as error:  # astropy and PyYAML raise many kinds
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is not valid ECSV ({cause}). Mend it, or save it as CSV.") from error
    columns = [_values(table[name], path) for name in table.colnames]
    return table.colnames, [list(row) for row in zip(*columns, strict=True)]


def _values(column: Any, path: Path) -> list[Any]:
    factor, unit = 1.0, _unit_of(column.name)
    if column.unit is not None and unit is not None:
        try:
            factor = column.unit.to(unit)
        except ValueError:
            raise InputError(f"In {path}, {column.name} is in {column.unit}. Give it in {unit}.") from None
    if factor != 1 and column.dtype.kind not in "fiu":
        raise InputError(f"In {path}, {column.name} is in {column.unit}. Give it in {unit}.")
    return [_cell(value) for value in (column if factor == 1 else column * factor).tolist()]


def _cell(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str):
        return value.strip()
    return "" if re.fullmatch(r"([][, ]|null|NaN)*", json.dumps(value)) else value
