"""Finding one quantity in a file: the angles, the centres, the PSF and so on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from . import spelling
from .columns import Column, array_columns, text_columns
from .entries import Entry, Location, contents, find, require
from .images import SquaredImages, settled, without_spare_axes
from .readers import list_entries
from .remarks import Remarks
from .values import DEGREES_PER, LARGEST_ANGLE, MICRONS_PER, listed

# What HDUs, datasets and columns that hold each option are called, without case, spaces and units.
NAMES = {
    "angles": "angle angles parang parangs parangle parangles pa pas parallactic parallacticangle "
    "parallacticangles derot derotangle derotangles derotation derotationangle derotationangles "
    "rotnth rotation rotationangle rotangle avparang",
    "wavelengths": "wavelength wavelengths wave waves wl wv wvs lam lambda lambdas lbda λ",
    "centers": "center centers centre centres starcenter starcenters",
    "amplitudes": "amplitude amplitudes amp flux brightness",
    "smear_deg": "smear sweep",
    "throughput": "throughput transmission",
    "psf": "psf",
    "variance": "var variance",
    "inverse_variance": "ivar invvar inversevariance",
    "bad_pixels": "dq bpm mask badpix badpixels",
}
INDEX_NAMES = {"index", "idx", "i", "n", "no", "id", "frame", "framenumber", "row", "channel", "unnamed0"}
# An array with more columns and rows than this is an image.
WIDEST_LIST = 8
FLAGS = {"smear_deg": "--smear", "fwhm_px": "--fwhm"}


def flag(option: str) -> str:
    return FLAGS.get(option, "--" + option.replace("_", "-"))


def _bare(label: str) -> str:
    parts = spelling.words(label.rsplit("/", 1)[-1])
    return "".join(word for word in parts if not spelling.unit_named(word) and word != "in")


def is_named(label: str, option: str) -> bool:
    return _bare(label) in NAMES.get(_quantity(option), _bare(option)).split()


def _quantity(option: str) -> str:
    """The references' side files are read as the cube's are, and a PSF grid's positions as centres."""
    return "centers" if option == "psf_positions" else option.removeprefix("reference_")


@dataclass
class SideFile:
    """The file given for `option`, which should have `length` values."""

    location: Location
    option: str
    length: int | None
    remarks: Remarks

    def __post_init__(self) -> None:
        self.path: Path = self.location.path
        self.picks = list(self.location.picks)
        self.entries = list_entries(self.path)
        self.remarks.source(self.option, self.path)

    def image_entry(self, preferred: tuple[str, ...] = ()) -> Entry | None:
        """The part that holds images: the one picked, else one of a `preferred` name, else the likeliest."""
        entries = self.entries or []
        pictures = [entry for entry in entries if entry.ndim >= 2]
        if self.entries is None or (not pictures and self.option.endswith("variance")):
            return None
        if self.picks:
            return require(entries, self.picks[0], self.path)
        named = (entry for name in preferred for entry in pictures if entry.name.upper() == name)
        return next(named, None) or self._entry(pictures)

    def images(self, entry: Entry | None) -> Any:
        """The images of a PSF, a variance or a mask; plain numbers where the file has no image."""
        if entry is None:
            return np.column_stack([self._checked(column) for column in self._columns()]).squeeze()
        images = settled(entry.read_images(), squares=self.option.endswith("variance"))
        if _quantity(self.option) == "variance" and entry.name.upper() in ("ERR", "ERROR", "SIGMA"):
            self.remarks.note(f"The variance is the square of {entry.name} in {self.path.name}.")
            return SquaredImages(images)
        return images

    def map_or_pairs(self, size: tuple[int, ...]) -> Array:
        """An image, preferably the first of that `size`, unless the file has a list to offer."""
        entries = self.entries or []
        if self.picks:
            entries = [entry] if (entry := find(entries, self.picks[0])) else []
        maps = [
            e for e in entries if e.images and e.ndim == 2 and min(without_spare_axes(e.shape)) > WIDEST_LIST
        ]
        if not maps or any(is_named(entry.name, self.option) for entry in entries if entry not in maps):
            return self.pairs()
        maps = [entry for entry in maps if without_spare_axes(entry.shape) == size] or maps
        named = [e for e in maps if e.name.upper() == "SCI" or is_named(e.name, self.option)]
        if len(maps) > 1 and not named:
            named = [self._entry(maps)]
        self.remarks.note(f"The transmission is the map in {self.path.name}.")
        return (named or maps)[0].read_images().read_all(float)

    def series(self, stated_unit: str | None = None) -> tuple[Array, str | None]:
        """One column, and the unit that the user or else the file gives it."""
        columns = self._columns()
        column = self._one(columns)
        if len(columns) > 1:
            self.remarks.note(f"{flag(self.option)} is column {column.label} of {self.path.name}.")
        return self._checked(column), self._unit(column.unit, stated_unit)

    def grid(self) -> Array:
        """An array as it is; of a table, every column that is no index."""
        if (array := self._whole_array()) is not None:
            return array
        columns = self._columns()
        named = [column for column in columns if is_named(column.name, self.option)]
        columns = named or (columns if self.picks else _without_index(columns))
        return np.column_stack([self._checked(column) for column in columns]).squeeze()

    def pairs(self) -> Array:
        """The columns x and y, or the two that there are."""
        if (array := self._whole_array()) is not None:
            return array
        columns = self._columns(least=2)
        if not self.picks and _quantity(self.option) == "centers":
            columns = _x_and_y(columns)
        elif not self.picks:
            columns = sorted(_without_index(columns, least=2), key=lambda c: is_named(c.name, "throughput"))
        if len(columns) != 2:
            raise self._unclear(columns, "two columns", "0,1")
        if columns[0].unit in ("mas", "arcsec"):
            raise InputError(f"{self.path} is in {columns[0].unit}. Give {flag(self.option)} in pixels.")
        return np.column_stack([self._checked(column) for column in columns])

    def pick_column(self, key: str) -> None:
        """Pick a column, unless `key` is the name of the part that is picked already."""
        entry = self._chosen() if self.picks else None
        if entry is None or entry.columns or entry.name.rsplit("/")[-1].lower() != key.lower():
            self.picks.append(key)

    def _entry(self, candidates: list[Entry]) -> Entry:
        named = [entry for entry in candidates if is_named(entry.name, self.option)]
        science = [entry for entry in candidates if entry.name.upper() == "SCI" or entry.number == 0]
        if self.option != "psf" or any(entry.kind != "fits" for entry in candidates):
            science = []
        for choice in (named, science, candidates):
            if len(choice) == 1:
                return choice[0]
        raise InputError(
            f"{self.path} holds {contents(self.entries or [])}, so it is unclear what to read. "
            f"Name the part, as in {flag(self.option)} '{self.path.name}[NAME]'."
        )

    def _table_entry(self) -> Entry:
        """The entry that the first pick names, which uses that pick up; else the only one that fits."""
        entries = self.entries or []
        if self.picks and len(entries) + len(self.picks) > 2 and (entry := find(entries, self.picks[0])):
            del self.picks[0]
            return entry
        if len(entries) == 1:
            if self.picks and entries[0].name.lower() == self.picks[0].lower():
                del self.picks[0]
            return entries[0]
        fitting = [entry for entry in entries if entry.columns or _is_list(entry, self.option)]
        likely = [entry for entry in fitting if self.length in entry.shape or entry.columns]
        return self._entry(likely or fitting)

    def _chosen(self) -> Entry | None:
        if not hasattr(self, "entry"):
            self.entry = None if self.entries is None else self._table_entry()
        return self.entry

    def _whole_array(self) -> Array | None:
        entry = self._chosen()
        return entry.array() if entry and entry.array and not self.picks else None

    def _columns(self, least: int = 1) -> list[Column]:
        entry = self._chosen()
        if entry is None:
            columns = text_columns(self.path, self.length, least)
        elif entry.array and entry.ndim <= 2:
            columns = array_columns(entry.array(), self.length, entry.unit)
        elif entry.columns:
            columns = entry.columns()
        else:
            raise InputError(f"{self.path} holds {contents([entry])}, not a list. Check {flag(self.option)}.")
        if not columns or not len(columns[0].values):
            raise InputError(f"{self.path} holds no numbers. Check {flag(self.option)}.")
        if not self.picks:
            return columns
        picks = map(str.strip, self.picks[-1].split(","))
        return [column for pick in picks for column in self._picked(columns, pick)]

    def _picked(self, columns: list[Column], pick: str) -> list[Column]:
        for key in (lambda c: c.name.lower(), lambda c: str(c.position), lambda c: _bare(c.name)):
            if found := [column for column in columns if key(column) in (pick.lower(), _bare(pick) or None)]:
                return found
        labels = listed((column.label for column in columns), 20)
        raise InputError(f"{self.path} has no column of numbers called {pick!r}. It has {labels}.")

    def _one(self, columns: list[Column]) -> Column:
        named = [column for column in columns if is_named(column.name, self.option)]
        left = named or _without_index(columns)
        if self.option == "angles" and not named and len(columns) > len(left) == 1 and _is_airmass(left[0]):
            left = []  # what looked like an index may be the angles
        if len(left) > 1 and not named:
            left = _likely_angles(left) if self.option == "angles" else _likely_wavelengths(left)
        if left and all(np.array_equal(column.values, left[0].values, equal_nan=True) for column in left):
            return left[0]
        raise self._unclear(named or columns, "one column", (left or columns)[0].label)

    def _unclear(self, columns: list[Column], wanted: str, example: str) -> InputError:
        fix = f"{flag(self.option)} '{self.path.name}[{example}]'"
        if self.option == "angles":
            fix = f"--angle-key '{example}'"
        labels = listed((column.label for column in columns), 20)
        return InputError(
            f"{flag(self.option)} needs {wanted}, and the columns of {self.path} are {labels}. "
            f"Pick by name or zero-based number, as in {fix}."
        )

    def _checked(self, column: Column) -> Array:
        if column.fault:
            raise InputError(column.fault)
        return column.values / 100 if column.unit == "%" else column.values

    def _unit(self, found: str | None, stated: str | None) -> str | None:
        known = DEGREES_PER if self.option == "angles" else MICRONS_PER
        option = "--angle-unit" if self.option == "angles" else "--wavelength-unit"
        if found is None or found == stated:
            return stated
        if stated is not None:
            self.remarks.warn(f"{self.path.name} says its unit is {found}, but {option} {stated} was used.")
            return stated
        if found not in known:
            raise InputError(f"{self.path} is in {found}. Check the file, or give {option} {listed(known)}.")
        self.remarks.note(f"{self.path.name} gives the {self.option} in {found}.")
        return found


def _is_list(entry: Entry, option: str) -> bool:
    return entry.ndim <= 2 or (entry.ndim == 3 and _quantity(option) == "centers" and entry.shape[-1] == 2)


def _is_index(column: Column) -> bool:
    values = column.values
    steps = np.diff(values)
    whole = bool(np.all(values == np.round(values)))
    if column.name and _bare(column.name) in INDEX_NAMES:
        return whole
    counts = whole and len(values) > 1 and bool(np.all(steps == 1))
    return counts and (column.position == 0 or values[0] in (0, 1))


def _without_index(columns: list[Column], least: int = 1) -> list[Column]:
    if len(columns) > least and _is_index(columns[0]):
        columns = columns[1:]
    rest = [column for column in columns if not (column.name and _is_index(column))]
    return rest if len(rest) >= least else columns


def _is_airmass(column: Column) -> bool:
    return bool(np.all((column.values >= 0.99) & (column.values <= 4)))


def _likely_angles(columns: list[Column]) -> list[Column]:
    """Leave out times, and an airmass beside what can only be degrees."""
    columns = [
        c for c in columns if "airmass" not in _bare(c.name) and not np.any(abs(c.values) > LARGEST_ANGLE)
    ]
    rest = [column for column in columns if not _is_airmass(column)]
    return rest if all(np.any(abs(column.values) > 2 * np.pi) for column in rest) and rest else columns


def _likely_wavelengths(columns: list[Column]) -> list[Column]:
    def likely(values: Array) -> bool:
        values = values[np.isfinite(values)]
        steps = np.diff(values)
        is_sorted = np.all(steps > 0) or np.all(steps < 0)
        return bool(is_sorted and values.size and 1e-7 < values.min() > values.max() / 30)

    return [column for column in columns if likely(column.values)]


def _axis(label: str) -> str:
    """`x` for x, xc, cx, x0, star_x, xcenter and the like."""
    bare = _bare(label)
    for word in ("center", "centre", "star", "position", "pos", "cent", "cen", "psf", "c", "0"):
        bare = bare.replace(word, "")
    return bare


def _x_and_y(columns: list[Column]) -> list[Column]:
    named = [[column for column in columns if _axis(column.name) == axis] for axis in "xy"]
    if all(len(found) == 1 for found in named):
        return named[0] + named[1]
    shared = [column for column in columns if is_named(column.name, "centers")]
    return shared if len(shared) == 2 else _without_index(columns, least=2)
