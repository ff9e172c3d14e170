"""Published astrometry, in both of orbitize!'s layouts."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from .._base import Array, InputError, warn
from .._formats.columns import Column
from .._formats.spelling import parse_date, unit_in, words
from .._formats.text_tables import read_table
from .astrometry import Astrometry, MovingSource, turned
from .stars import YEAR_DAYS, HostStar

_KINDS = {"seppa": ("sep", "pa"), "radec": ("raoff", "decoff")}
_LAYOUTS = (
    "Give the columns epoch and object, with sep and pa, or raoff and decoff, or orbitize!'s "
    "quant1, quant2 and quant_type; and each coordinate's error, as in sep_err."
)
_NUMERIC = re.compile(r"object|(sep|pa|raoff|decoff|quant[12])(_err)?|(seppa|radec|quant12)_corr")
_LENGTHS = {None: 1.0, "mas": 1.0, "arcsec": 1000.0}
_ANGLES = {None: 1.0, "deg": 1.0, "rad": math.degrees(1)}
_LEAST_MAS = 15.0  # nothing has been imaged this close
_FASTEST = 300.0  # mas/yr, that a far star or a wide companion has of its own


def read_published(paths: Iterable[Path], star: HostStar) -> list[MovingSource]:
    """The objects of some tables. Radial velocities, and the star's own wobble, are left out."""
    objects: dict[int, list[Astrometry]] = defaultdict(list)
    for path in paths:
        for number, measurements in _read_table(path, star).items():
            for each in measurements:
                if any(map(each.repeats, objects[number])):
                    warn(f"{path} repeats object {number} at {each.mjd:g}. It counts once.")
                else:
                    objects[number].append(each)
    return [MovingSource(measurements, number) for number, measurements in objects.items()]


def _read_table(path: Path, star: HostStar) -> dict[int, list[Astrometry]]:
    columns = _named_columns(path)
    units = {name: column.unit for name, column in columns.items() if column.unit}
    values = {name: column.numbers() for name, column in columns.items() if _NUMERIC.fullmatch(name)}
    kinds = columns["quant_type"].parsed() if "quant_type" in columns else None
    objects = defaultdict(list)
    bare_angles = []  # whose heading names no unit
    for k, mjd in enumerate(columns["epoch"].parsed(parse_date)):
        where = f"In {path}, row {k + 1} of the data"
        row = {name: column[k] for name, column in values.items() if not np.isnan(column[k])}
        kind, names = _layout(row, kinds[k] if kinds else None, where)
        if not row.keys() & names[:4]:
            continue
        if not (row.get("object", -1) >= 0 and row["object"].is_integer()):
            raise InputError(f"{where} has no whole number as its object. Number companions from 1.")
        offset, covariance = _on_sky(row, kind, names, units, where)
        # orbitize! calls the star object 0, but other tables count their sources from 0.
        if row["object"] or math.hypot(*offset) >= _LEAST_MAS:
            objects[int(row["object"])].append(Astrometry(mjd, offset, covariance, path.name))
            bare_angles += [row[names[1]]] if kind == "seppa" and names[1] not in units else []
    if not objects:
        raise InputError(f"{path} holds no position of a companion in mas. {_LAYOUTS}")
    if bare_angles and np.abs(bare_angles).max() <= 2 * math.pi:
        raise InputError(
            f"The position angles in {path} are all within 2 pi, so they may be radians. "
            "Put the unit in their heading, as in 'pa [rad]' or 'pa [deg]'."
        )
    has_unit = units.keys() & {"sep", "raoff", "quant1"}
    if not has_unit and all(_may_be_arcsec(MovingSource(each), star) for each in objects.values()):
        raise InputError(
            f"The offsets in {path} are so small or so steady that they may be arcsec, not mas. "
            "Put the unit in their heading, as in 'sep [arcsec]' or 'raoff [mas]'."
        )
    return objects


def _may_be_arcsec(source: MovingSource, star: HostStar) -> bool:
    """Arcsec that are read as mas hide a background star's motion, and so make it seem bound."""
    widest = np.hypot(*source.offsets.T).max()
    least_error, most_error = np.sqrt(np.linalg.eigvalsh(source.covariances).max(axis=0))
    years = np.ptp(source.mjd) / YEAR_DAYS
    travel_mas = (math.hypot(*star.proper_motion) + _FASTEST) * years + 2 * star.parallax
    is_steady = np.ptp(source.offsets, axis=0).max() < travel_mas / 1000 + 10 * most_error
    return widest < _LEAST_MAS or (widest < 1000 and least_error < 0.5 and years > 0 and is_steady)


def _named_columns(path: Path) -> dict[str, Column]:
    def name_of(heading: str) -> str:
        return "_".join(word for word in words(heading) if not unit_in(word) and word != "mjd")

    table = read_table(path, lambda heading: name_of(heading) in ("epoch", "object"), least_columns=2)
    names = [name_of(column.name) for column in table]
    if not {"epoch", "object"} <= set(names):
        headings = ", ".join(column.label for column in table[:12])
        raise InputError(f"{path} has the columns {headings or 'none'}. {_LAYOUTS}")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}. Keep one.")
    return dict(zip(names, table, strict=True))


def _layout(row: Mapping[str, float], quant_type: str | None, where: str) -> tuple[str, list[str]]:
    """A row's kind, and the columns of its two coordinates, their errors and their correlation."""
    if quant_type is None:  # If a row has both kinds, they are the same measurement.
        kind = "seppa" if row.keys() & _KINDS["seppa"] else "radec"
        return kind, [*_KINDS[kind], *(f"{name}_err" for name in _KINDS[kind]), f"{kind}_corr"]
    kind = quant_type.lower()
    if kind not in (*_KINDS, "rv", "brightness"):
        raise InputError(
            f"{where} has the quant_type {quant_type[:40]!r}. Give seppa, radec, rv or brightness."
        )
    return kind, [] if kind not in _KINDS else [
        "quant1",
        "quant2",
        "quant1_err",
        "quant2_err",
        "quant12_corr",
    ]


def _on_sky(
    row: Mapping[str, float], kind: str, names: list[str], units: Mapping[str, str], where: str
) -> tuple[Array, Array]:
    """A row's offset and its covariance."""
    values = []
    for k, name in enumerate(names[:4]):
        if not math.isfinite(row.get(name, math.nan)):
            raise InputError(f"{where} has no {name}. Give both coordinates and errors, as finite numbers.")
        is_angle = kind == "seppa" and k % 2
        factors = _ANGLES if is_angle else _LENGTHS
        # A heading without a unit has that of its coordinate, or of the other offset.
        unit = units.get(name) or units.get(names[k % 2]) or (None if is_angle else units.get(names[0]))
        if unit not in factors:
            raise InputError(
                f"{where} has {name} in {unit}. Give it in {' or '.join(filter(None, factors))}."
            )
        values.append(row[name] * factors[unit])
    first, second, *errors = values
    correlation = row.get(names[4], 0.0)
    if min(errors) <= 0 or abs(correlation) >= 1:
        raise InputError(f"{where} needs errors above 0, and a correlation between -1 and 1.")
    if row["object"] and (first if kind == "seppa" else math.hypot(first, second)) <= 0:
        raise InputError(f"{where} has no separation above 0. Give the offset from the star, in mas.")
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    if kind == "radec":
        return np.array([first, second]), covariance
    direction = np.array([math.sin(math.radians(second)), math.cos(math.radians(second))])
    slopes = np.column_stack([direction, math.radians(first) * turned(direction)])
    return first * direction, slopes @ covariance @ slopes.T
