"""A column of a table, whichever kind of file holds it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError
from . import spelling


@dataclass(frozen=True, eq=False)
class Column:
    """Cells are judged only when they are asked for, so a fault in an unused column does no harm.

    The `name` is the heading as it was written, or "". `position` counts from 0, and `lines` from 1.
    """

    path: Path
    position: int
    name: str
    cells: Any
    unit: str | None = None
    lines: Sequence[int] = ()

    @property
    def label(self) -> str:
        return self.name or str(self.position)

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the filled cells are numbers."""
        filled = [cell for cell in map(str, self.cells[-200:]) if cell]
        return 0 < len(filled) <= 2 * sum(map(spelling.is_number, filled))

    def numbers(self) -> Array:
        """In the column's `unit`, with NaN for a missing cell."""
        if isinstance(self.cells, np.ndarray):
            return self.cells
        texts = [spelling.split_unit(str(cell))[0] for cell in self.cells]
        decimal = None
        if any("." in text for text in texts):
            decimal = "."
        elif all("," in text for text in texts) or any(map(_has_decimal_comma, texts)):
            decimal = ","

        def number(cell: str) -> float:
            text, unit = spelling.split_unit(cell)
            if unit not in (None, self.unit):
                raise InputError(f"{cell!r} is not in {self.unit}. Give all values in one unit.")
            return math.nan if spelling.is_missing(text) else spelling.parse_number(text, decimal)

        return np.array(self.parsed(number), float)

    def parsed(self, parse: Callable[[str], Any] = str) -> list[Any]:
        """Each cell's text, or what `parse` makes of it. A refusal names the line and the column."""
        values = []
        for row, cell in enumerate(map(str, self.cells)):
            try:
                if "\ufffd" in cell:
                    raise InputError(f"{cell[:40]!r} is not UTF-8. Save the file as UTF-8.")
                values.append(parse(cell))
            except InputError as error:
                place = f"Line {self.lines[row]}" if self.lines else f"Row {row + 1}"
                raise InputError(f"{place} of {self.path}, column {self.label}: {error}") from error
        return values


def _has_decimal_comma(text: str) -> bool:
    return "," in text and not spelling.DOUBTFUL_COMMA.fullmatch(text)
