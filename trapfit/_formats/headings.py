"""Which columns of a table hold a quantity: by their names or, in a table without names, by their values."""

import re

import numpy as np

from .._base import Array
from .columns import Column
from .spelling import unit_named, words
from .values import LARGEST_ANGLE

_OF_STAR = "(star|psf|center|centre|cent?|pos|position|c|0)*"
# What columns, HDUs and datasets are called, without case, spaces and units.
NAMES = {
    "angles": "(par|parallactic|(de)?rot(ation)?)?ang(le)?s?|pas?|parallactic|derot|(de)?rotation|"
    "rotnth|avparang|theta",
    "wavelengths": "wave(length)?s?|wl|wvs?|lam|lambdas?|lbda|λ",
    "centers": "(star)?cent(er|re)s?",
    "x": f"{_OF_STAR}x{_OF_STAR}|col|column",
    "y": f"{_OF_STAR}y{_OF_STAR}|row",
    "separation": "sep|separations?|r|radius|distance",
    "throughput": "throughput|transmission",
    "amplitudes": "amp|amplitudes?|flux|brightness",
    "smear_deg": "smear|sweep|rotation",
    "psf": "psf",
    "drop_frames": "frame(number)?",
    "channels": "channel",
    "psf_scale": "(psf)?scale|(psf|star)?flux",
    "fwhm_px": "(psf)?(fwhm|width)",
    "variance": "var|variance",
    "inverse_variance": "ivar|invvar|inversevariance",
    "bad_pixels": "dq|bpm|mask|badpix(els)?",
    "index": "index|idx|i|n|no|id|frame(number)?|row|channel|unnamed0",
    # What else an observing log holds.
    "other": "(exp)?time|date|m?jd|utc?|lst|epoch|n?dit|hour|ha|air(mass)?|alt|altitude|el|elev|elevation|"
    "az|azimuth|zenith|zd|ra|dec|seeing|strehl|tau0?|wind(speed|dir)?|temp|temperature|humidity|pressure|"
    "background|snr|mag|magnitude|err|errors?|sigma|std|rms|uncertainty|d[xy]|offsets?|shifts?",
}
PAIRS = {"centers": ("x", "y"), "throughput": ("separation", "throughput")}


def _words(label: str) -> list[str]:
    """Without units, and without the group of an HDF5 dataset."""
    name = re.sub(r"^header_\w+/", "", label)
    return [word for word in words(name) if not unit_named(word) and word.strip("\ufffd") not in ("in", "")]


def is_named(label: str, quantity: str) -> bool:
    return re.fullmatch(NAMES.get(quantity, quantity), "".join(_words(label))) is not None


def is_same(label: str, other: str) -> bool:
    return "".join(_words(label)) == "".join(_words(other)) != ""


def is_known(label: str) -> bool:
    return any(is_named(label, quantity) for quantity in NAMES)


def is_named_otherwise(label: str, *own: str) -> bool:
    """Whether a heading has a word for another quantity, as `hour angle` does. A longer line is a title."""
    found = _words(label)
    if len(found) > 3 or any(is_named(label, quantity) for quantity in own):
        return False
    harmless = (*own, "index", "psf") if len(found) > 1 else own
    return any(is_known(word) and not any(is_named(word, name) for name in harmless) for word in found)


def candidates(columns: list[Column], quantity: str) -> list[Column]:
    """The columns that are named for `quantity`, or else all that could hold it."""
    roles = PAIRS.get(quantity, (quantity,))
    named = [[column for column in columns if is_named(column.name, role)] for role in roles]
    if all(named):
        return [column for found in named for column in found]
    numeric = [column for column in columns if column.is_numeric]
    if quantity in ("drop_frames", "channels"):  # every number counts, but for the index that pandas adds
        return [column for column in numeric if column.name] or numeric
    rest = [column for column in numeric if not _is_index(column, numeric[0])]
    if len(rest) < len(roles):
        return numeric
    # The columns of several channels may be numbered, as H2 and H3 are. Other names leave the choice open.
    has_names = any(re.fullmatch(r"\D+", column.name) for column in rest)
    if has_names and len(rest) > len(roles) and quantity != "regressors":
        return []
    if len(numeric) == 1 or any(column.name for column in rest):
        return rest
    if quantity == "angles":
        return _possible_angles(rest)
    if quantity == "wavelengths":
        return [column for column in rest if _could_be_wavelengths(column.numbers())]
    return rest


def _is_index(column: Column, first: Column) -> bool:
    if column is not first and not is_named(column.name, "index"):
        return False
    values = column.numbers()
    counts = len(values) > 1 and np.all(np.diff(values) == 1)
    return bool(np.all(values == np.round(values)) and (counts or is_named(column.name, "index")))


def _possible_angles(columns: list[Column]) -> list[Column]:
    """Without times, an airmass, and the altitude or zenith distance that goes with that airmass."""
    values = {column: column.numbers() for column in columns}
    airmasses = [each for each in values.values() if np.all((each >= 0.99) & (each <= 4))]

    def is_possible(degrees: Array) -> bool:
        for airmass in airmasses:
            heights = np.sin(np.radians([degrees, 90 - degrees]))
            # Beside angles in radians, an airmass cannot be told from them.
            if not np.any(abs(degrees) > 2 * np.pi) or np.any(abs(heights * airmass - 1).max(axis=1) < 0.02):
                return False
        return not np.any(abs(degrees) > LARGEST_ANGLE)

    return [column for column in columns if is_possible(values[column])]


def _could_be_wavelengths(values: Array) -> bool:
    """They are sorted, and span less than a factor of 30. In metres they are still above 1e-7."""
    steps = np.diff(values)
    is_sorted = np.all(steps > 0) or np.all(steps < 0)
    return bool(is_sorted and values.min() > max(1e-7, values.max() / 30))
