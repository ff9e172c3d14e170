"""Tables of evolutionary tracks, as their authors publish them."""

import re
from functools import cache
from pathlib import Path

import numpy as np

from .._base import Array, InputError
from .._formats.columns import Column
from .._formats.spelling import is_number, unit_in
from .._formats.text_tables import read_table, read_text
from .bands import plain

TABLES = Path(__file__).with_name("tables")
# "age" in Myr, "mass" in Jupiter masses, and absolute magnitudes by the plain names of their columns.
Nodes = dict[str, Array]

_JUPITERS = {"earth": 1 / 317.83, "jup|mj": 1.0, "sun|sol|^mms": 1047.57}
_MYR = {"gyr": 1e3, "myr": 1.0, "yr|year": 1e-6}
_BLOCK = re.compile(r"\W*(?:t|age) *\(?([GM]yr)\)? *= *(\S+)", re.IGNORECASE)


@cache
def packaged(name: str) -> Nodes:
    """One of the condensed tables."""
    lines = [line for line in (TABLES / f"{name}.csv").read_text("utf-8").splitlines() if line[0] != "#"]
    return dict(zip(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",").T, strict=True))


def read_tracks(path: Path) -> Nodes:
    """A row for each age and mass; or a block for each age, under a line such as ``t (Gyr) = 0.1``."""
    lines = read_text(path, errors="replace").split("\n")
    if any(map(_BLOCK.match, lines)):
        columns = _in_blocks(lines, path)
    else:
        table = read_table(path, lambda heading: re.search("age|mass", heading.lower()), least_columns=3)
        columns = {_with_unit(column): column.numbers() for column in table if column.is_numeric}
    named = {plain(re.sub(r"^\W*\d+:", "", heading)): values for heading, values in columns.items()}
    age = next((name for name in named if re.match(r"(log(10)?)?(age|time|t[gm]yr)", name)), None)
    mass = next((name for name in named if re.match(r"mass|mm(s|jup|j|earth)", name)), None)
    if age is None or mass is None:
        raise InputError(
            f"{path} has no column of ages or of masses. Head them 'age [Myr]' and 'mass [Mjup]'."
        )
    nodes = {"age": _in_myr(age, named.pop(age), path), "mass": _in_jupiters(mass, named.pop(mass), path)}
    # ATMO writes zero where it has no atmosphere.
    nodes |= {
        name.removesuffix("mag"): np.where(values == 0, np.nan, values) for name, values in named.items()
    }
    kept = (nodes["age"] > 0) & (nodes["mass"] > 0)
    return {name: values[kept] for name, values in nodes.items()}


def _with_unit(column: Column) -> str:
    """The heading, with a unit that is declared apart from it, as in ECSV."""
    return column.name if column.unit == unit_in(column.name) else f"{column.name} {column.unit or ''}"


def _in_blocks(lines: list[str], path: Path) -> dict[str, Array]:
    age, unit, headings, rows = "nan", "", list[str](), list[list[float]]()
    for number, line in enumerate(lines, start=1):
        cells = line.strip("!# \t").split()
        if block := _BLOCK.match(line):
            unit, age = block.groups()
        elif unit and len(cells) > 2 and not is_number(cells[0]) and not rows:
            headings = cells
        elif unit and cells and is_number(cells[0]):
            try:
                rows.append([float(cell) for cell, _ in zip([age, *cells], [unit, *headings], strict=True)])
            except ValueError:
                raise InputError(
                    f"Line {number} of {path} is not a number under each heading. Mend it."
                ) from None
    return dict(zip([f"age {unit}", *headings], np.reshape(rows, (-1, len(headings) + 1)).T, strict=True))


def _in_myr(heading: str, ages: Array, path: Path) -> Array:
    factor = next((factor for unit, factor in _MYR.items() if re.search(unit, heading)), None)
    if heading.startswith("log"):
        ages = 10**ages
    least, most = np.nanmin(ages), np.nanmax(ages)
    # Without a unit, only one reading may give ages of planets.
    fitting = [each for each in _MYR.values() if 0.1 <= least * each <= 500 and most * each <= 20_000]
    if factor is None and len(fitting) != 1:
        raise InputError(f"The unit of the ages in {path} is unclear. Head them 'age [Myr]' or 'age [Gyr]'.")
    return ages * (factor or fitting[0])


def _in_jupiters(heading: str, masses: Array, path: Path) -> Array:
    factor = next((factor for unit, factor in _JUPITERS.items() if re.search(unit, heading)), None)
    if factor is None and not (np.nanmin(masses) < 0.02 and np.nanmax(masses) < 2):
        raise InputError(f"The unit of the masses in {path} is unclear. Head them 'mass [Mjup]' or '[Msun]'.")
    return masses * (factor or _JUPITERS["sun|sol|^mms"])
