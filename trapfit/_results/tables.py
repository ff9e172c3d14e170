"""Tables stay plain arrays until they are asked for, as astropy.table is slow to import."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._base.types import Array
from .text import PEAK_COUNTS

if TYPE_CHECKING:
    from astropy.table import Table

Columns = dict[str, Array]

_UNITS = {"x": "pix", "y": "pix", "px": "pix", "deg": "deg", "mas": "mas", "um": "um", "mag": "mag"}
_UNITS |= {"au": "AU", "yr": "yr", "msun": "solMass"}


def unit_of(column: str) -> str | None:
    """The unit that a column's name carries."""
    if "_mas_yr" in column:
        return "mas / yr"
    return next((_UNITS[word] for word in column.split("_") if word in _UNITS), None)


def as_table(columns: Mapping[str, Array]) -> Table:
    """A new astropy table, with units."""
    from astropy.table import Table

    return Table(dict(columns), units={name: unit for name in columns if (unit := unit_of(name))})


def with_contrast_unit(columns: Mapping[str, Array], peak_counts: bool) -> Columns:
    """A column says that contrasts are peak counts, since it stays with the rows when tables are joined."""
    unit = np.full(len(next(iter(columns.values()))), PEAK_COUNTS)
    return {**columns, "contrast_unit": unit} if peak_counts else dict(columns)
