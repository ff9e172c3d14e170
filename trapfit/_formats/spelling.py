"""Numbers and units as people and programs spell them."""

import math
import re
import unicodedata

from .._base.errors import InputError

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
UNITS = {
    "deg": ("deg", "degs", "degree", "degrees", "°"),
    "rad": ("rad", "radian", "radians"),
    "um": ("um", "μm", "micron", "microns", "micrometer", "micrometers", "micrometre", "micrometres", "mum"),
    "nm": ("nm", "nanometer", "nanometers", "nanometre", "nanometres"),
    "angstrom": ("angstrom", "angstroms", "å", "aa"),
    "m": ("m", "meter", "meters", "metre", "metres"),
    "px": ("px", "pix", "pixel", "pixels"),
    "mas": ("mas",),
    "arcsec": ("arcsec", "arcsecond", "arcseconds"),
    "%": ("%", "percent"),
}
_UNIT_OF = {spelling: unit for unit, spellings in UNITS.items() for spelling in spellings}
_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u2019": "'", "º": "°"})
_WRAPPED = re.compile(r"""np\.(?:float|int)\d*\((.*)\)|=?"(.*)"|'([^']*)'?""")
_POWER = re.compile(r"\s*[x\u00d7*·]\s*10(?:\^|\*\*|(?=[⁻⁺⁰¹²³⁴-⁹]))")
_NUMBER = re.compile(r"([+-]?) ?(\d[\d.,' ]{0,400}|[.,]\d+)(?:[ed]([+-]?\d+))?", re.ASCII)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def stand_in_named(psf: object) -> str | None:
    """The stand-in that a PSF option names. A file of such a name is given as ``./airy``."""
    name = psf.strip().lower() if isinstance(psf, str) else None
    return name if name in ("airy", "gaussian") else None


def parse_number(text: str, decimal: str | None = None) -> float:
    """The number in `text`, with a decimal point or comma, grouped digits, and any usual sign or exponent.

    Raises `InputError`, a `ValueError`, for anything else. That includes `1,234`, unless `decimal` says
    which mark the file uses.
    """
    if _PLAIN.fullmatch(text):
        return float(text)
    clean = _cleaned(text)
    if clean.lstrip("+-") in ("nan", "inf", "infinity") and len(clean) - len(clean.lstrip("+-")) < 2:
        return float(clean)
    match = _NUMBER.fullmatch(clean)
    if match and decimal is None and not match[3] and re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[2]):
        raise InputError(
            f"{text!r} could have a decimal comma or grouped thousands. Write it without a comma."
        )
    digits = _with_point(match[2].strip(), decimal) if match else None
    if match is None or digits is None:
        raise InputError(f"{text[:40]!r} is not a number.")
    return float(f"{match[1]}{digits}e{match[3] or 0}")


def _cleaned(text: str) -> str:
    text = _POWER.sub("e", text.translate(_SIGNS))
    if "e" not in text and re.search("[⁰¹²³⁴-⁹]", text):
        return text  # a power, which must not turn into further digits
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).strip().lower()
    if wrapped := _WRAPPED.fullmatch(text):
        text = next(group for group in wrapped.groups() if group is not None).strip()
    return text


def _with_point(digits: str, decimal: str | None) -> str | None:
    """The digits as Python spells them, or None if the marks make no sense."""
    for mark in (",", ".") if decimal == "," or (decimal is None and "." not in digits) else (".", ","):
        whole, _, fraction = digits.partition(mark)
        grouped = re.fullmatch(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole)
        if (grouped or whole.isdigit() or not whole) and (fraction.isdigit() or not fraction):
            if mark == "," and digits.endswith(","):
                return None
            return re.sub(r"\D", "", whole) + "." + fraction
    return None


def is_number(text: str) -> bool:
    try:
        parse_number(split_unit(text)[0], decimal=",")
    except InputError:
        return False
    return True


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def parse_column(cells: list[str]) -> list[float | None]:
    """NaN for a missing cell and None for one that is no number. Plain decimal points decide `1,234`."""
    decimal = "." if any("." in cell and _PLAIN.fullmatch(cell) for cell in cells) else ","
    return [_parse_cell(cell, decimal) for cell in cells]


def _parse_cell(cell: str, decimal: str) -> float | None:
    if is_missing(cell):
        return math.nan
    try:
        return parse_number(split_unit(cell)[0], decimal)
    except InputError:
        return None


def unit_named(word: str) -> str | None:
    return _UNIT_OF.get(unicodedata.normalize("NFKC", word.translate(_SIGNS)).strip(" []()").lower())


def split_unit(cell: str) -> tuple[str, str | None]:
    """`12.5 deg` as `12.5` and `deg`."""
    match = None if cell[-1:].isdigit() else re.fullmatch(r"(.*\d\.?)\s*([^\d\s.]+)", cell)
    unit = unit_named(match[2]) if match else None
    return (match[1], unit) if match and unit else (cell, None)


def words(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", label.translate(_SIGNS)))
    return re.findall(r"[^\W_]+|[°%]", spaced.lower())


def unit_in(label: str) -> str | None:
    """The one unit that a heading names, as in `angle [rad]` or `wavelength_nm`."""
    found = {_UNIT_OF[word] for word in words(label) if word in _UNIT_OF}
    return found.pop() if len(found) == 1 else None


def is_ring(value: object) -> bool:
    """Whether a disk is asked for by the built-in model's name."""
    return isinstance(value, str) and value.strip().lower() == "ring"
