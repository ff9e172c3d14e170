"""The filters that have magnitudes and tracks. docs/masses.md gives the credits."""

import re
from dataclasses import dataclass

from .._base import InputError

# In magnitudes: by how much a planet may differ in another instrument's filter of the same name, and in one
# that only lies near it.
ALIKE, NEAR = 0.1, 0.3


@dataclass(frozen=True)
class Band:
    """A filter, and the columns of tracks that can stand for it, each with the error of doing so."""

    name: str
    columns: tuple[tuple[str, float], ...]
    vega_jy: float | None = None


def plain(name: str) -> str:
    """`NACO/Lp`, `naco L'` and `NACOLp` are one name."""
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("'", "p").replace("\u2032", "p"))


def _band(name: str, vega_jy: float | None, own: str, alike: str = "", near: str = "") -> Band:
    groups = (own, 0.0), (alike, ALIKE), (near, NEAR)
    return Band(name, tuple((column, error) for names, error in groups for column in names.split()), vega_jy)


_VEGA_OF_JWST = {"F182M": 844.9, "F187N": 794.8, "F210M": 688.0, "F212N": 674.8, "F250M": 504.7}
_VEGA_OF_JWST |= {"F300M": 369.6, "F322W2": 343.3, "F335M": 298.9, "F360M": 260.3, "F410M": 208.8}
_VEGA_OF_JWST |= {"F430M": 190.7, "F460M": 164.1, "F480M": 153.2}
BANDS = (
    _band("MKO/Y", None, "mkoy", near="by spherey"),
    _band("MKO/J", 1560, "mkoj", "nacoj j"),
    _band("MKO/H", 1040, "mkoh", "nacoh h"),
    _band("MKO/K", 645, "mkok", "nacoks k"),
    _band("MKO/Lp", 249, "mkolp", "nacolp l"),
    _band("MKO/Mp", 163, "mkomp", "nacomp m"),
    _band("NACO/J", 1560, "nacoj", "mkoj j"),
    _band("NACO/H", 1040, "nacoh", "mkoh h"),
    _band("NACO/Ks", 670, "nacoks", "mkok k"),
    _band("NACO/Lp", 249, "nacolp", "mkolp l"),
    _band("NACO/Mp", 163, "nacomp", "mkomp m"),
    _band("SPHERE/Y", None, "spherey by", near="mkoy"),
    _band("SPHERE/J", 1560, "spherej bj", "mkoj"),
    _band("SPHERE/H", 1040, "sphereh bh", "mkoh"),
    _band("SPHERE/Ks", 670, "sphereks bks", "mkok"),
    *(
        _band(f"SPHERE/{name.upper()}", None, f"sphere{name} d{name}")
        for name in ("y2", "y3", "j2", "j3", "h2", "h3", "h4", "k1", "k2")
    ),
    _band("F115W", None, "f115w", near="mkoj j"),
    _band("F150W", None, "f150w", near="mkoh h"),
    _band("F200W", 757.7, "f200w", near="mkok k"),
    _band("F277W", 430.1, "f277w"),
    _band("F356W", 271.4, "f356w", near="iracch1 l"),
    _band("F444W", 184.1, "f444w", near="iracch2 m"),
    _band("F1140C", 29.66, "", near="wise3 w3"),
    *(_band(name, vega_jy, "") for name, vega_jy in _VEGA_OF_JWST.items()),
)
# Other ways to name an instrument, and SPHERE's pairs of filters.
_PREFIX = re.compile(r"^(paranal|jwst)?(nircam|miri)?")
_SPHERE = re.compile(r"^(sphere)?irdis(db|bb|d|b)?|^sphere(db|bb)")
_PAIR = re.compile(r"sphere([yjhk])(\d)(\d)")


def bands_named(names: str) -> tuple[Band, ...]:
    """One for each name between commas. One that is unknown has its own name as its only column."""
    known = {plain(band.name): band for band in BANDS}
    bands = []
    for name in filter(plain, names.split(",")):
        key = _SPHERE.sub("sphere", _PREFIX.sub("", plain(name)))
        pair = _PAIR.fullmatch(key)
        keys = [f"sphere{pair[1]}{digit}" for digit in pair.groups()[1:]] if pair else [key]
        bands += [known.get(each) or Band(name.strip(), ((each, 0.0),)) for each in keys]
    if not bands:
        raise InputError(f"--filter is {names!r:.80}. Give a name such as NACO/Lp.")
    return tuple(bands)


def refusal(band: Band, model: str, columns: set[str]) -> InputError:
    """For a band that a model lacks."""
    known = [each.name for each in BANDS if columns & dict(each.columns).keys()] or sorted(columns)
    return InputError(
        f"The tracks of {model} have no filter {band.name!r:.80}. Give --filter one of {', '.join(known)}; "
        "or give a table that has it as --evolution."
    )
