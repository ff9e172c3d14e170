"""What is known of the host star."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .errors import InputError

# Each quantity's flag, unit and range, and a hint for what lies beyond it.
_RANGES = {
    "magnitude": ("--star-magnitude", "mag", -5, 25, "Give its apparent Vega magnitude in the data's band"),
    "parallax": ("--parallax", "mas", 0.1, 800, "Give it in mas, not arcsec"),
    "distance": ("--distance", "pc", 1.25, 10_000, "Give it in parsecs"),
    "age": ("--age", "Myr", 1, 10_000, "Give it in Myr, not in Gyr or years"),
    "mass": ("--star-mass", "solMass", 0.001, 200, "Give it in suns"),
}


@dataclass(frozen=True, kw_only=True)
class Star:
    """The host star. Each quantity is optional, and is a number or a pair (value, one-sigma error).

    Attributes
    ----------
    magnitude : (value, error) or None
        Apparent, in Vega magnitudes, in the data's band.
    parallax, distance : (value, error) or None
        In mas, or in parsecs. Give one of them.
    age : (value, error) or None
        In Myr. The error is Gaussian, cut to the ages from 1 Myr to 10 Gyr.
    mass : (value, error) or None
        In suns. It sets the periods by which several epochs combine, and is 1 by default.
    position : (RA, Dec) or None
        In degrees, for the density of background stars.
    """

    magnitude: Any = None
    parallax: Any = None
    distance: Any = None
    age: Any = None
    mass: Any = None
    position: Any = None

    def __post_init__(self) -> None:
        for name in _RANGES:
            if getattr(self, name) is not None:
                vars(self)[name] = _with_error(name, getattr(self, name))
        if self.parallax and self.distance:
            raise InputError("--parallax and --distance both say how far the star is. Give only one.")
        if self.position is not None:
            vars(self)["position"] = place = _numbers(self.position, "deg")
            if len(place) != 2 or not (0 <= place[0] <= 360 and abs(place[1]) <= 90):
                raise InputError(
                    "The star's position is no pair of RA from 0 to 360 and Dec from -90 to 90. "
                    "Give --star-position in degrees."
                )

    @property
    def parsecs(self) -> tuple[float, float] | None:
        """The distance and its error, from either."""
        if self.parallax is None:
            return self.distance
        parallax, error = self.parallax
        return 1000 / parallax, 1000 * error / parallax**2


def _with_error(name: str, given: Any) -> tuple[float, float]:
    flag, unit, least, most, hint = _RANGES[name]
    numbers = _numbers(given, unit)
    if len(numbers) not in (1, 2):
        raise InputError(f"{flag} is {given!r:.80}. Give a finite number in {unit}, and at most its error.")
    value, error = (*numbers, 0.0)[:2]
    if not least <= value <= most:
        raise InputError(f"{flag} is {value:g}, which is not from {least:g} to {most:g}. {hint}.")
    largest = {"magnitude": 2, "parallax": value / 2, "distance": value / 2}.get(name, value)
    if not 0 <= error <= largest:
        raise InputError(f"The error of {flag} is {error:g}. Give one sigma, from 0 to {largest:g}.")
    return value, error


def _numbers(given: Any, unit: str) -> tuple[float, ...]:
    """From plain numbers or astropy quantities. Empty unless all are finite."""
    try:
        is_one = isinstance(given, Real | str) or getattr(given, "shape", None) == ()
        parts: Any = [given] if is_one else list(given)
        numbers = tuple(float(part.to_value(unit) if hasattr(part, "unit") else part) for part in parts)
    except (TypeError, ValueError):
        return ()
    return numbers if all(map(math.isfinite, numbers)) else ()
