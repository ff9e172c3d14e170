"""Finding one quantity in a file: the angles, the centres, the PSF and so on."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array, InputError
from . import headings
from .columns import Column
from .entries import Entry, Location, contents, find, require
from .images import pixelwise, settled, squared, without_spare_axes
from .readers import list_entries
from .remarks import Remarks
from .spelling import unit_in, unit_named
from .text_tables import read_table
from .values import DEGREES_PER, MICRONS_PER, listed


class SideFile:
    """The file given for `option`, which should have `length` rows."""

    def __init__(self, location: Location, option: str, length: int | None, remarks: Remarks) -> None:
        self.path = location.path
        self.picks = location.picks
        self.length = length
        self.remarks = remarks
        self.flag = "--" + option.removesuffix("_deg").removesuffix("_px").replace("_", "-")
        self.quantity = "centers" if option == "psf_positions" else option.removeprefix("reference_")
        self.is_text = (entries := list_entries(self.path)) is None
        self.entries = entries or []
        remarks.source(option, self.path)

    def image_entry(self, preferred: tuple[str, ...] = ()) -> Entry | None:
        """The part that holds images: the one picked, else one of a `preferred` name, else the likeliest."""
        pictures = [entry for entry in self.entries if entry.ndim >= 2]
        if self.is_text or (not pictures and self.quantity.endswith("variance")):
            return None
        if self.picks:
            return require(self.entries, self.picks[0], self.path)
        named = (entry for name in preferred for entry in pictures if entry.name.upper() == name)
        return next(named, None) or self._likeliest(pictures)

    def images(self, entry: Entry | None) -> Any:
        """The images of a PSF, a variance or a mask; plain numbers where the file has no image."""
        if entry is None and self.quantity.endswith("variance"):
            return self.table()
        if entry is None:
            return np.column_stack([column.numbers() for column in self._columns(None, ())])
        images = entry.images()
        if self.quantity == "variance" and entry.name.upper() in ("ERR", "ERROR", "SIGMA"):
            self.remarks.note(f"The variance is the square of {entry.name} in {self.path.name}.")
            images = pixelwise(squared, images)
        return settled(images, str(self.path), squares=self.quantity.endswith("variance"))

    def series(self, stated_unit: str | None) -> tuple[Array, str | None]:
        """The angles or the wavelengths, and the unit that the user or else the file gives them."""
        (column,) = self._chosen(*self._part(), count=1)
        known = DEGREES_PER if self.quantity == "angles" else MICRONS_PER
        flag = f"{self.flag.removesuffix('s')}-unit"
        if stated_unit and column.unit not in (None, stated_unit):
            self.remarks.warn(
                f"{self.path.name} says its unit is {column.unit}, but {flag} {stated_unit} was used."
            )
        elif column.unit in known:
            self.remarks.note(f"{self.path.name} gives the {self.quantity} in {column.unit}.")
        elif column.unit and not stated_unit:
            raise InputError(f"{self.path} is in {column.unit}. Check it, or give {flag} {listed(known)}.")
        return column.numbers(), stated_unit or column.unit

    def table(self) -> Array:
        """An array as it is, or the columns of a table that hold the quantity."""
        entry, picks = self._part()
        if entry and not entry.columns and not picks:
            self._require_fitting_name(entry.name, self.quantity, entry.label)
            return entry.array()
        columns = self._chosen(entry, picks, count=2 if self.quantity in headings.PAIRS else None)
        own_unit = "deg" if self.quantity == "smear_deg" else "px"
        for column in columns:
            if column.unit in {"deg", "rad", "mas", "arcsec"} - {own_unit} and self.quantity != "regressors":
                raise InputError(f"{self.path} is in {column.unit}. Give {self.flag} in {own_unit}.")
        scales = [100 if column.unit == "%" else 1 for column in columns]
        return (np.column_stack([column.numbers() for column in columns]) / scales).squeeze()

    def indices(self) -> Array:
        """Every number in the file, in any layout."""
        if self.is_text and not any(column.cells for column in read_table(self.path, headings.is_known, 2)):
            return np.empty(0)
        values = np.concatenate([column.numbers() for column in self._chosen(*self._part(), count=None)])
        return values[~np.isnan(values)]

    def transmission(self, size: tuple[int, ...]) -> Array:
        """A map, preferably one of the frames' `size`, or else a curve."""
        picked = find(self.entries, self.picks[0]) if self.picks else None
        entries = [picked] if picked else self.entries
        # A curve has two columns, and perhaps a few more.
        maps = [entry for entry in entries if entry.ndim == 2 and min(without_spare_axes(entry.shape)) > 8]
        if not maps or any(headings.is_named(e.name, self.quantity) for e in entries if e not in maps):
            return self.table()
        maps = [entry for entry in maps if without_spare_axes(entry.shape) == size] or maps
        self.remarks.note(f"The transmission is the map in {self.path.name}.")
        return self._likeliest(maps).images().read_all(float)

    def pick_column(self, key: str) -> None:
        """Pick a column, unless `key` is the name of the part that is picked already."""
        entry = find(self.entries, self.picks[0]) if self.picks else None
        if entry is None or entry.columns or entry.name.rsplit("/")[-1].lower() != key.lower():
            self.picks += (key,)

    def _likeliest(self, entries: list[Entry]) -> Entry:
        named = [entry for entry in entries if headings.is_named(entry.name, self.quantity)]
        science = []
        if self.quantity in ("psf", "throughput"):
            science = [entry for entry in entries if entry.name.upper() == "SCI"]
            science = science or [entry for entry in entries if entry.kind == "fits" and entry.number == 0]
        for choice in (named, science, entries):
            if len(choice) == 1:
                return choice[0]
        raise InputError(
            f"{self.path} holds {contents(self.entries)}, so it is unclear what to read. "
            f"Name the part, as in {self.flag} '{self.path.name}[NAME]'."
        )

    def _part(self) -> tuple[Entry | None, tuple[str, ...]]:
        """The table or array, which is None in a text file, and what is picked from it."""
        if self.is_text:
            return None, self.picks
        picked = find(self.entries, self.picks[0]) if self.picks else None
        # In a file of one part, a lone number picks a column.
        if picked and (len(self.entries) + len(self.picks) > 2 or not self.picks[0].isdigit()):
            return replace(picked, name=""), self.picks[1:]
        lists = [entry for entry in self.entries if entry.ndim <= 2 or entry.shape[-1] == 2]
        fitting = [entry for entry in lists if self.length in entry.shape or entry.columns]
        return self._likeliest(fitting or lists or self.entries), self.picks

    def _columns(self, entry: Entry | None, picks: tuple[str, ...]) -> list[Column]:
        if entry is None:
            commas_part = self.quantity in (*headings.PAIRS, "drop_frames", "channels")
            columns = self._upright(read_table(self.path, headings.is_known, 2 if commas_part else 1))
        elif entry.columns:
            columns = entry.columns()
        elif entry.ndim <= 2:
            rows = np.atleast_2d(entry.array().squeeze())
            is_upright = len(rows) == self.length or self.length != rows.shape[1] <= len(rows)
            lists = enumerate(rows.T if is_upright else rows)
            name = entry.name if entry.ndim < 2 else ""
            unit = unit_named(
                str(entry.header.get("BUNIT") or entry.header.get("UNIT", entry.header.get("UNITS")))
            )
            columns = [Column(self.path, position, name, values, unit) for position, values in lists]
        else:
            raise InputError(f"{self.path} holds {contents([entry])}, not a list. Check {self.flag}.")
        if not any(column.is_numeric for column in columns):
            raise InputError(f"{self.path} holds no numbers. Check {self.flag}.")
        if not picks:
            return columns
        return [column for pick in picks[-1].split(",") for column in self._picked(columns, pick.strip())]

    def _upright(self, columns: list[Column]) -> list[Column]:
        """Turn a file that runs along its lines: a row for each quantity, or one list wrapped over lines."""
        rows = [list(row) for row in zip(*(column.cells for column in columns), strict=True)]
        if not rows or len(rows) == self.length or (columns[0].name and len(columns) > 1):
            return columns
        first = [cell for cell in rows[0] if cell]
        # pandas heads unnamed columns 0, 1, ...
        is_numbered = len(rows) - 1 == self.length and first == [str(k) for k in range(len(first))]
        if is_numbered and any("." in cell for cell in rows[1]):
            return [replace(column, cells=column.cells[1:], lines=column.lines[1:]) for column in columns]
        names = [columns[0].name] * len(rows) if columns[0].is_numeric else [row.pop(0) for row in rows]
        cells = [cell for row in rows for cell in row if cell]
        # Two or three full columns are a table with too few rows, and no wrapped list.
        is_wrapped = len(rows[0]) > 3 or "" in rows[-1] or len(rows) == 1
        if is_wrapped and len(cells) == (self.length or len(rows[0])) and self.quantity not in headings.PAIRS:
            rows = [cells]
        elif len(rows[0]) != self.length:
            return columns
        return [
            Column(self.path, position, names[position], row, unit_in(names[position]) or columns[-1].unit)
            for position, row in enumerate(rows)
        ]

    def _picked(self, columns: list[Column], pick: str) -> list[Column]:
        found = [column for column in columns if pick.lower() in (column.name.lower(), str(column.position))]
        found = found or [column for column in columns if headings.is_same(column.name, pick)]
        if not found:
            labels = listed((column.label for column in columns), 20)
            raise InputError(f"{self.path} has no column called {pick!r}. It has {labels}.")
        return found

    def _chosen(self, entry: Entry | None, picks: tuple[str, ...], count: int | None) -> list[Column]:
        """The columns that the user picked, or else those that clearly hold the quantity."""
        columns = self._columns(entry, picks)
        chosen = columns if picks else headings.candidates(columns, self.quantity)
        if count == 1 and all(np.array_equal(column.cells, chosen[0].cells) for column in chosen):
            chosen = chosen[:1]
        if not chosen or len(chosen) != (count or len(chosen)):
            example = ",".join(column.label for column in chosen[:count]) or "NAME"
            raise InputError(
                f"{self.path} has the columns {listed((column.label for column in columns), 20)}, and it is "
                f"unclear which {'two ' if count == 2 else ''}to take for {self.flag}. "
                f"Pick by name or zero-based number, as in {self._how_to_pick(example)}."
            )
        roles = headings.PAIRS.get(self.quantity, [self.quantity] * len(chosen))
        for column, role in zip([] if picks else chosen, roles, strict=False):
            self._require_fitting_name(column.name, role, ",".join(column.label for column in chosen))
        if len(columns) > len(chosen):
            self.remarks.note(f"{self.flag} is column {listed(c.label for c in chosen)} of {self.path.name}.")
        return chosen

    def _require_fitting_name(self, name: str, role: str, pick: str) -> None:
        if role != "regressors" and headings.is_named_otherwise(name, role, self.quantity):
            raise InputError(
                f"{self.path} holds {name!r}, which by its name is not what {self.flag} needs. "
                f"Give the right file or, if it is right, {self._how_to_pick(pick)}."
            )

    def _how_to_pick(self, pick: str) -> str:
        if self.quantity == "angles":
            return f"--angle-key '{pick}'"
        return f"{self.flag} '{self.path.name}[{pick}]'"
