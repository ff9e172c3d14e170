"""Numbers, dates and units as people and programs spell them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from .._base import InputError

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
UNITS = {
    "deg": "deg(ree)?s?|°",
    "rad": "rad(ians?)?",
    "um": "[uμ]m|mum|microns?|micromet(er|re)s?",
    "nm": "nm|nanomet(er|re)s?",
    "angstrom": "angstroms?|å|aa",
    "m": "m|met(er|re)s?",
    "px": "px|pix(els?)?",
    "mas": "mas",
    "arcsec": "arcsec(onds?)?",
    "%": "%|percent",
}
# In such a number, the comma may be a decimal mark or may group the thousands.
DOUBTFUL_COMMA = re.compile(r"[^\d.,]?[1-9]\d{0,2},\d{3}")
PLAUSIBLE_MJD = (15020, 100000)  # 1900 to 2132, which leaves out both a calendar year and a Julian date
DAY_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%Y %b %d", "%d %b %Y", "%b %d %Y")


def parse_number(text: str, decimal: str | None = None) -> float:
    """The number in `text`. `1,234` is refused, unless `decimal` says which mark its file uses."""
    with suppress(ValueError):
        if "_" not in text:  # which Python would skip
            return float(text)
    plain = re.sub("[\u2212\u2013]", "-", text.strip().lower())
    plain = re.sub(r"(?<=[\d.])(d|\s*[x\u00d7*]\s*10\^)", "e", plain)
    if decimal is None and DOUBTFUL_COMMA.fullmatch(plain):
        raise InputError(f"{text!r} could have a decimal comma or grouped thousands. Write it without one.")
    is_grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", plain)
    plain = plain.replace(",", "" if is_grouped and decimal != "," else ".")
    if "_" not in plain and not text.endswith(","):
        with suppress(ValueError):
            return float(plain)
    raise InputError(f"{text[:40]!r} is not a number.")


def is_number(text: str) -> bool:
    """With or without a unit."""
    try:
        parse_number(split_unit(text)[0], decimal=".")
    except InputError:
        return False
    return True


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def parse_date(text: str) -> float:
    """The MJD of an MJD, a Julian date, or a calendar date, which is in UTC unless it says otherwise."""
    days = []
    with suppress(ValueError):
        number = parse_number(text)
        days += [number, number - 2_400_000.5]
    for moment in _moments(text.strip()):
        zero = datetime(1858, 11, 17, tzinfo=UTC if moment.tzinfo else None)
        days.append((moment - zero) / timedelta(days=1))
    readings = {mjd for mjd in days if PLAUSIBLE_MJD[0] <= mjd <= PLAUSIBLE_MJD[1]}
    if len(readings) == 1:
        return readings.pop()
    fault = "could have the day or the month first" if readings else "is not clearly a date"
    raise InputError(f"{text[:40]!r} {fault}. Write it as 2013-02-01, or as a modified Julian date.")


def _moments(text: str) -> list[datetime]:
    """Every way to read a calendar date, which may end in a time of day."""
    day, *clock = re.split(r"[T\s]+(?=\d\d?:)", text.upper(), maxsplit=1)
    parts = [part[:3] if part.isalpha() else part for part in re.split(r"[-/.,\s]+", day)]
    time = re.sub(r"^(\d:)", r"0\1", clock[0]).rstrip(" UTC") if clock else "00:00"
    moments = []
    for form in DAY_FORMATS:
        with suppress(ValueError):
            date = datetime.strptime(" ".join(parts), form).date()
            moments.append(datetime.fromisoformat(f"{date}T{time}"))
    return moments


def unit_named(word: str) -> str | None:
    word = word.strip(" []()").casefold()
    return next((unit for unit, spellings in UNITS.items() if re.fullmatch(spellings, word)), None)


def split_unit(cell: str) -> tuple[str, str | None]:
    """`12.5 deg` as `12.5` and `deg`."""
    match = None if cell[-1:].isdigit() else re.fullmatch(r"(.*\d\.?)\s*([^\d\s.]+)", cell)
    unit = unit_named(match[2]) if match else None
    return (match[1], unit) if match and unit else (cell, None)


def words(label: str) -> list[str]:
    """In lower case. A byte that was not UTF-8 stays in its word, so that µm cannot turn into m."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)
    return re.findall(r"(?:[^\W_]|\ufffd)+|[°%]", spaced.casefold())


def unit_in(label: str) -> str | None:
    """The one unit that a heading names, as in `angle [rad]` or `wavelength_nm`."""
    found = set(map(unit_named, words(label))) - {None}
    return found.pop() if len(found) == 1 else None


def stand_in_named(psf: object) -> str | None:
    """The stand-in that a PSF option names. A file of such a name is given as ``./airy``."""
    name = psf.strip().lower() if isinstance(psf, str) else None
    return name if name in ("airy", "gaussian") else None


def is_ring(value: object) -> bool:
    """Whether a disk is asked for by the built-in model's name."""
    return isinstance(value, str) and value.strip().lower() == "ring"
