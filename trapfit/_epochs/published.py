"""orbitize!'s tables of astrometry: reading both of their layouts, and writing one."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from .._base.errors import InputError, TrapfitWarning
from .._base.files import PathLike
from .._base.types import Array
from .._formats.spelling import parse_date, unit_in, words
from .._formats.text_tables import read_table
from .sightings import Sighting

_KINDS = {"seppa": ("sep", "pa"), "radec": ("raoff", "decoff")}
_LAYOUTS = (
    "Give the columns epoch and object, with sep, sep_err, pa and pa_err, or raoff, raoff_err, decoff and "
    "decoff_err, or orbitize!'s quant1, quant1_err, quant2, quant2_err and quant_type."
)
_NUMERIC = re.compile(r"object|(sep|pa|raoff|decoff|quant[12])(_err)?|(seppa|radec|quant12)_corr")
_LEAST_MAS = 15.0  # nothing has been imaged this close, and few companions are as many arcsec away


def read_published(paths: Iterable[PathLike]) -> dict[int, list[Sighting]]:
    """Each object's sightings. Radial velocities, and the star's own rows, are left out."""
    objects: dict[int, list[Sighting]] = {}
    for path in map(Path, paths):
        found = _read_table(path)
        if not found:
            raise InputError(f"{path} holds no position of a companion. {_LAYOUTS}")
        if (widest := max(math.hypot(*sighting.offset) for _, sighting in found)) < _LEAST_MAS:
            raise InputError(f"The widest separation in {path} is {widest:.3g}. Give mas, not arcsec.")
        for number, sighting in found:
            if any(repeats(sighting, other) for other in objects.setdefault(number, [])):
                message = f"{path} repeats object {number} at {sighting.mjd:g}. It counts once."
                warnings.warn(message, TrapfitWarning, stacklevel=3)
            else:
                objects[number].append(sighting)
    return objects


def repeats(one: Sighting, other: Sighting) -> bool:
    """Whether two sightings agree so well, in date, place and error, that they are one measurement."""
    error, other_error = (math.sqrt(np.trace(each.covariance)) for each in (one, other))
    apart = math.dist(one.offset, other.offset) + abs(error - other_error)
    return abs(one.mjd - other.mjd) < 0.01 and apart < 0.1 * error


def _read_table(path: Path) -> list[tuple[int, Sighting]]:
    table = read_table(path, lambda heading: _name_of(heading) in ("epoch", "object"), least_columns=2)
    names = [_name_of(column.name) for column in table]
    if not {"epoch", "object"} <= set(names):
        headings = ", ".join(column.label for column in table[:12])
        raise InputError(f"{path} has the columns {headings or 'none'}. {_LAYOUTS}")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}. Keep one.")
    named = dict(zip(names, table, strict=True))
    for name, column in named.items():
        _require_unit(column.unit, name, path)
    values = {name: column.numbers() for name, column in named.items() if _NUMERIC.fullmatch(name)}
    dates = named["epoch"].parsed(parse_date)
    kinds = named["quant_type"].parsed() if "quant_type" in named else [None] * len(dates)
    found = []
    for k, mjd in enumerate(dates):
        where = f"In {path}, row {k + 1} of the data"

        def number(name: str, k: int = k, where: str = where) -> float:
            value = float(values[name][k]) if name in values else math.nan
            if math.isinf(value):
                raise InputError(f"{where} has {value} as its {name}. Give a finite number.")
            return value

        for kind, columns in _columns_of(kinds[k], where):
            measured = [number(name) for name in columns]
            if np.isnan(measured[:4]).all():
                continue
            if not (number("object") >= 0 and number("object").is_integer()):
                raise InputError(f"{where} has no whole number as its object. Number companions from 1.")
            if number("object"):
                offset, covariance = _on_sky(kind, dict(zip(columns, measured, strict=True)), where)
                sighting = Sighting(mjd, offset, covariance, path.name)
                found.append((int(number("object")), sighting))
            break  # a second pair of coordinates is the same measurement
    return found


def _name_of(heading: str) -> str:
    return "_".join(word for word in words(heading) if not unit_in(word) and word != "mjd")


def _require_unit(unit: str | None, name: str, path: Path) -> None:
    stem = name.removesuffix("_err")
    allowed = {"pa": ["deg"], "quant2": ["deg", "mas"]}.get(stem, ["mas"])
    if unit and stem in ("sep", "pa", "raoff", "decoff", "quant1", "quant2") and unit not in allowed:
        raise InputError(f"In {path}, {name} is in {unit}. Give it in {allowed[0]}.")


def _columns_of(quant_type: str | None, where: str) -> list[tuple[str, tuple[str, ...]]]:
    """The kinds of position that a row may hold, with their two values, two errors and correlation."""
    if quant_type is None:
        return [(kind, (a, b, f"{a}_err", f"{b}_err", f"{kind}_corr")) for kind, (a, b) in _KINDS.items()]
    kind = quant_type.lower()
    if kind not in (*_KINDS, "rv"):
        raise InputError(f"{where} has the quant_type {quant_type[:40]!r}. Give seppa, radec or rv.")
    return [] if kind == "rv" else [(kind, ("quant1", "quant2", "quant1_err", "quant2_err", "quant12_corr"))]


def _on_sky(kind: str, measured: Mapping[str, float], where: str) -> tuple[Array, Array]:
    first, second, *errors, correlation = measured.values()
    if missing := [name for name, value in list(measured.items())[:4] if math.isnan(value)]:
        raise InputError(f"{where} has no {missing[0]}. Give both coordinates with their errors.")
    correlation = 0.0 if math.isnan(correlation) else correlation
    if min(errors) <= 0 or abs(correlation) >= 1:
        raise InputError(f"{where} needs errors above 0, and a correlation between -1 and 1.")
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    if (first if kind == "seppa" else math.hypot(first, second)) <= 0:
        raise InputError(f"{where} has no separation above 0. Give the offset from the star, in mas.")
    if kind == "radec":
        return np.array([first, second]), covariance
    sine, cosine, arc = math.sin(math.radians(second)), math.cos(math.radians(second)), math.radians(first)
    slopes = np.array([[sine, arc * cosine], [cosine, -arc * sine]])
    return first * np.array([sine, cosine]), slopes @ covariance @ slopes.T


def polar(offset: Array, covariance: Array) -> tuple[float, float, float, float, float]:
    """Separation and its error, position angle and its error, and their correlation."""
    (east, north), separation = offset, math.hypot(*offset)
    slopes = np.array([offset / separation, np.degrees([north, -east]) / separation**2])
    (along, both), (_, around) = (slopes @ covariance @ slopes.T).tolist()
    angle = math.degrees(math.atan2(east, north)) % 360
    return separation, math.sqrt(along), angle, math.sqrt(around), both / math.sqrt(along * around)
