"""The date of a sequence, from its headers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._formats.remarks import Remarks
from .._formats.spelling import parse_date
from .._formats.values import listed

# The middle of the exposure before its start, and an MJD before a calendar date, which may lack the hour.
KEYS = ("EXPMID", "MJD-AVG", "DATE-AVG", "MJD-OBS", "MJD-BEG", "MJD", "DATE-BEG", "DATE-OBS")
CLOCK_KEYS = ("TIME-OBS", "UTC", "UTSTART", "UT")
# Over more days than this, a close planet moves measurably.
LONGEST_VISIT_DAYS = 30

Header = Mapping[str, Any]


def header_date(headers: Sequence[Header], remarks: Remarks) -> float | None:
    """The mean MJD, if every header has a date."""
    found = []
    for header in headers:
        dates = ((key, _mjd(header, key)) for key in KEYS if key in header)
        dated = next(((key, mjd) for key, mjd in dates if np.isfinite(mjd)), None)
        if dated is None:
            return None
        found.append(dated)
    keys, mjds = zip(*found, strict=True)
    if np.ptp(mjds) > LONGEST_VISIT_DAYS:
        remarks.warn(
            f"The target's files span {np.ptp(mjds):.0f} days, in which a companion may move. "
            "Give each visit's files a run of their own."
        )
    source = listed(dict.fromkeys(keys))
    remarks.note(f"The date is MJD {np.mean(mjds):.3f} by {source}, which is the default of --epoch.")
    return round(float(np.mean(mjds)), 5)


def _mjd(header: Header, key: str) -> float:
    """NaN unless it can be read in only one way, which 01/02/2013 cannot."""
    text = _text(header[key])
    if key.startswith("DATE") and ":" not in text:
        # Noon is at most half a day off.
        clocks = (_text(header.get(name, "")) for name in CLOCK_KEYS)
        text += " " + next((clock for clock in clocks if ":" in clock), "12:00")
    try:
        return parse_date(text)
    except InputError:
        return np.nan


def _text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
