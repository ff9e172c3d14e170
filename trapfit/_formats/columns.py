"""Columns of numbers, from text or from an array."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from . import spelling, text_tables
from .text_tables import SPACE, Row


@dataclass(frozen=True, eq=False)
class Column:
    """`fault` says what is wrong with a cell, and is raised only if the column is used."""

    name: str
    values: Array
    position: int
    unit: str | None = None
    fault: str | None = None

    @property
    def label(self) -> str:
        return self.name or str(self.position)


def array_columns(array: Array, length: int | None, unit: str | None) -> list[Column]:
    """The columns of a 1-D or 2-D array, or its rows where those have the `length` that is wanted."""
    grid = np.atleast_2d(array.squeeze())
    if grid.shape[0] != length and (grid.shape[1] == length or grid.shape[1] > grid.shape[0]):
        grid = grid.T
    return [Column("", values, k, unit) for k, values in enumerate(grid.T)]


def text_columns(path: Path, length: int | None, least: int = 1) -> list[Column]:
    """The numeric columns of a text file that should have `length` rows and `least` columns or more."""
    original = text_tables.read_text(path, warn=False).split("\n")
    lines = [_without_remark(line) for line in _without_brackets(original)]
    separator = text_tables.find_separator(lines, path, least)
    rows = [_trimmed(row) for row in text_tables.split_rows(lines, separator, path)]
    body, numeric = _body(rows, length, path)
    above = [
        line
        for line in original[: body[0].line - 1]
        if line.strip(" \t,;") and not text_tables.RULE.fullmatch(line)
    ]
    width = max(text_tables.commonest([len(row.cells) for row in body]), numeric[-1] + 1)
    names, units = _headings(above, separator, width, len(numeric) == 1)
    if not any(names) and (turned := _along_lines(body, length, least, _stated_unit(above))):
        return turned
    return [_column(body, k, width, names[k], units[k], path) for k in numeric]


def _without_brackets(lines: list[str]) -> list[str]:
    """Make rows of a printed list or array, such as `[[1, 2], [3, 4]]`."""
    content = [line.strip() for line in lines if text_tables.is_content(line)]
    if not (content and re.match(r"(array\()?\[[\[\s]*([-+.\d]|np\.|$)", content[0])):
        return lines
    joined = re.sub(r"\]\s*,?[ \t]*\[", "\n", "\n".join(lines))
    return re.sub(r"array\(|\]\)|[\[\],]", " ", joined).split("\n")


def _without_remark(line: str) -> str:
    if re.match(r"\s*(//|[%!]|;+\s*[A-Za-z][^;]*$)", line):
        return ""
    return re.sub(r"(?<=[\d.])\s*(#(?!N/A)|\s//|\s!).*", "", line) if '"' not in line else line


def _trimmed(row: Row) -> Row:
    cells = list(row.cells)
    while not cells[-1]:
        cells.pop()
    return Row(row.line, cells)


def _body(rows: list[Row], length: int | None, path: Path) -> tuple[list[Row], list[int]]:
    """The rows of data, without headings, repeated headings and footers, and which columns are numeric."""
    kinds = [[spelling.is_number(cell) for cell in row.cells] for row in rows]
    counted = [k for k, kind in enumerate(kinds) if any(kind)]
    if not counted:
        raise InputError(f"{path} holds no numbers. Check that it is the right file.")
    later = [kinds[k] for k in counted[len(counted) // 4 :]]
    width = max(map(len, later))
    numeric = [k for k in range(width) if sum(any(kind[k : k + 1]) for kind in later) >= len(later) / 2]
    usual = text_tables.commonest([len(kind) for kind in later])
    starts = [k for k in counted if _is_data(rows[k].cells, kinds[k], numeric, usual)]
    if not numeric or not starts:
        raise InputError(f"The lines of {path} do not form columns of numbers. Give one row for each value.")
    first, stop = starts[0], starts[-1] + 1
    if stop - first != length:
        # A faulty first or last row is then no title or footer, and deserves its own message.
        while (
            first
            and len(rows[first - 1].cells) >= usual
            and _is_faulty(rows[first - 1], length, stop - first)
        ):
            first -= 1
        while stop < len(rows) and (stop <= counted[-1] or _is_faulty(rows[stop], length, stop - first)):
            stop += 1
    headings = [row.cells for row in rows[:first]]
    return _without_numbered_heading(
        [row for row in rows[first:stop] if row.cells not in headings], length
    ), numeric


def _is_faulty(row: Row, length: int | None, found: int) -> bool:
    """Whether a row beside the `found` rows of data looks like one that they lack."""
    suspect = (spelling.is_missing(cell) or re.search(r"\d[.,]\d|^\d|^#", cell) for cell in row.cells if cell)
    return length is not None and found < length and any(suspect)


def _without_numbered_heading(body: list[Row], length: int | None) -> list[Row]:
    """pandas heads unnamed columns 0, 1, ..."""
    cells = [cell for cell in body[0].cells if cell]
    numbered = len(body) - 1 == length and cells == [str(k) for k in range(len(cells))]
    return body[1:] if numbered and any("." in cell for cell in body[1].cells) else body


def _is_data(cells: list[str], kinds: list[bool], numeric: list[int], usual: int) -> bool:
    wanted = [k for k in numeric if k < len(cells)]
    if len(cells) > usual and not all(kinds[usual:]):
        return False
    return any(kinds[k] for k in wanted) and all(kinds[k] or spelling.is_missing(cells[k]) for k in wanted)


def _along_lines(body: list[Row], length: int | None, least: int, unit: str | None) -> list[Column]:
    """The columns of a file that runs along its lines: a row for each quantity, or one wrapped list."""
    if len(body) == length or (length is None and (len(body) > 1 or least > 1)):
        return []
    labels = [row.cells[0] if not spelling.is_number(row.cells[0]) else "" for row in body]
    parsed = [spelling.parse_column(row.cells[bool(name) :]) for row, name in zip(body, labels, strict=True)]
    if any(None in values for values in parsed):
        return []
    if len(body) == 1 or all(len(values) == length for values in parsed):
        named = enumerate(zip(labels, parsed, strict=True))
        return [
            Column(name, np.array(row, float), k, spelling.unit_in(name) or unit) for k, (name, row) in named
        ]
    flat = np.concatenate([np.array(values, float) for values in parsed])
    # Two or three full columns are a table with too few rows, not a wrapped list.
    wrapped = len(parsed[0]) > 3 or len(parsed[-1]) < len(parsed[0])
    return [Column("", flat, 0, unit)] if wrapped and least == 1 and len(flat) == length else []


def _headings(
    above: list[str], separator: str, width: int, single: bool
) -> tuple[list[str], list[str | None]]:
    """Names and units, from the last lines above the data, which may be comments."""
    split = [_heading_cells(line, separator, width) for line in above[-2:]]
    fitting = [cells for cells in split if len(cells) == width]
    names = [""] * width
    found: list[str | None] = [None] * width
    if fitting and text_tables.is_unit_row(fitting[-1]):
        found = [spelling.unit_named(cell) for cell in fitting.pop()]
    if fitting:
        names = fitting[-1]
    declared = _ecsv_units(above)
    found = [
        unit or declared.get(name) or spelling.unit_in(name) for unit, name in zip(found, names, strict=True)
    ]
    if (single or not any(names)) and not any(found):
        found = [_stated_unit(above)] * width
    return names, found


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    commented = not text_tables.is_content(line)
    line = re.sub(r"^\s*(#+|%|//|!)(?![,;\t])", "", line)
    if width == 1:
        return [line.strip(' \t",;')]
    if separator == SPACE or separator not in line:
        cells = text_tables.split_line(
            re.sub(r"\s+(?=[\[(])", "_", line) if line.strip()[:1] not in "[(" else line, SPACE
        )
        if len(cells) != width and len(wide := re.split(r"\s{2,}|\t|,", line.strip())) == width:
            cells = [cell.strip() for cell in wide]
    else:
        cells = text_tables.split_line(line, separator)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    # R and pandas leave the column of row names without a heading.
    unnamed_index = (
        len(cells) == width - 1 and not commented and (line[:1] in ' "' or separator in line.strip())
    )
    return ["", *cells] if unnamed_index else cells


def _ecsv_units(above: list[str]) -> dict[str, str | None]:
    found = re.findall(r"name: ['\"]?([^,\n}'\"]+)['\"]?[,\s#]+unit: ([^,\n}]+)", "\n".join(above))
    return {name: spelling.unit_named(unit) or unit for name, unit in found}


def _stated_unit(above: list[str]) -> str | None:
    """A unit that the comments give as such: in brackets, or after `in` or `unit`."""
    stated = re.findall(r"(?:[\[(]|\bin |\bunits?\W+)([^\s\])(,.;]+)", " ".join(above), re.IGNORECASE)
    units = {unit for word in stated if (unit := spelling.unit_named(word))}
    return units.pop() if len(units) == 1 else None


def _column(body: list[Row], k: int, width: int, name: str, unit: str | None, path: Path) -> Column:
    cells = [row.cells[k] if k < len(row.cells) else "" for row in body]
    parsed = spelling.parse_column(cells)
    units = {
        spelling.split_unit(cell)[1] or _next_unit(row, k) for row, cell in zip(body, cells, strict=True)
    }
    units.discard(None)
    fault = f"Column {name or k} of {path} mixes units. Give all values in one." if len(units) > 1 else None
    for row, cell, value in zip(body, cells, parsed, strict=True):
        if value is None:
            fault = f"Line {row.line} of {path} has {cell[:40]!r} where a number belongs. Correct it."
        elif any(map(spelling.is_number, row.cells[width:])):
            fault = (
                f"Line {row.line} of {path} has {len(row.cells)} cells where others have {width}. Correct it."
            )
        if fault:
            break
    return Column(name, np.array(parsed, float), k, units.pop() if units else unit, fault)


def _next_unit(row: Row, k: int) -> str | None:
    return spelling.unit_named(row.cells[k + 1]) if k + 1 < len(row.cells) else None
