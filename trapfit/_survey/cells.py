"""The headings and cells of a manifest, from ECSV or from any other text table."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._formats.columns import Column
from .._formats.text_tables import read_table
from .._pipeline.option_table import OPTIONS
from .._pipeline.options import normal_key

# By the placeholder of an option's flag.
_UNITS = {"MAS": "mas", "DEG": "deg", "PX": "pix", "X": "pix", "MJD": "d"}
_UNIT_IN_HEADING = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")


def read_cells(path: Path) -> tuple[list[str], list[list[Any]]]:
    """Cells are text, or numbers and lists where ECSV declares them. An empty cell is ''."""
    columns = read_table(path, lambda heading: normal_key(heading) in ("name", "cube"), least_columns=2)
    if columns and not columns[0].name and all(cell.isdigit() for cell in columns[0].cells):
        del columns[0]  # the index that pandas writes
    cells = [column.parsed() if column.lines else _values(column) for column in columns]
    headings = [_without_unit(column.name, path) for column in columns]
    return headings, [list(row) for row in zip(*cells, strict=True)]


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


def _values(column: Column) -> list[Any]:
    """The cells of ECSV, in the unit of their option."""
    from astropy.units import Unit

    cells = [_cell(value) for value in column.cells]
    unit = _unit_of(column.name)
    if unit is None or column.unit in (None, unit.replace("pix", "px")):
        return cells
    try:
        factor = Unit(column.unit).to(unit)
        return [cell if cell == "" else np.multiply(cell, factor).tolist() for cell in cells]
    except (ValueError, TypeError):
        raise InputError(f"In {column.path}, {column.name} is in {column.unit}. Give it in {unit}.") from None


def _cell(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str):
        return value.strip()
    return "" if re.fullmatch(r"([][, ]|null|NaN)*", json.dumps(value)) else value
