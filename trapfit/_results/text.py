"""Numbers, names and rows as text."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any
from unicodedata import category

Rows = list[tuple[str, ...]]

# What a contrast is, with a stand-in PSF and with the star's own.
PEAK_COUNTS, PSF_MULTIPLES = "peak counts", "scaled PSF"


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(
        char if char.isprintable() or category(char) == "Zs" else ascii(char)[1:-1] for char in text
    )


def rounded(value: float, error: float) -> tuple[str, str, int]:
    """Value and error to two digits of the error, and the power of ten that both are in units of."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.4g}", f"{error:.2g}", 0
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -2 <= power <= 4 else power
    unit = 10.0**power
    first_digit = math.floor(math.log10(float(f"{error / unit:.1e}")))
    decimals = min(max(1 - first_digit, 0), 6)
    return f"{value / unit:.{decimals}f}", f"{error / unit:.{decimals}f}", power


def plus_minus(value: float, error: float) -> str:
    shown, shown_error, power = rounded(value, error)
    return f"({shown} +- {shown_error})e{power}" if power else f"{shown} +- {shown_error}"


def rough(value: float, error: float) -> str:
    """To one decimal, as suits a log Bayes factor. An error that would round to zero is left out."""
    return f"{value:.1f} +- {error:.1f}" if error >= 0.05 else f"{value:.1f}"


def three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def counted(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"  {line.rstrip()}" for line in lines)


def listing(values: Mapping[str, str]) -> str:
    """Each value after its name. A long one continues on rows of its own."""
    rows: Rows = []
    for name, value in values.items():
        lines = textwrap.wrap(value, 70, break_on_hyphens=False)
        rows += [("" if index else name, line) for index, line in enumerate(lines)]
    return "\n" + aligned(rows)


def length_unit(pixel_scale_mas: float | None) -> tuple[float, str]:
    """The length of a pixel, in the unit that separations are shown in."""
    return (1.0, "px") if pixel_scale_mas is None else (pixel_scale_mas, "mas")


def tally(verdicts: Sequence[str], kinds: Sequence[str]) -> str:
    return ", ".join(f"{verdicts.count(kind)} {kind}" for kind in kinds if kind in verdicts)


def wrapped(paragraph: str) -> str:
    return textwrap.fill(
        paragraph, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def of_target(name: str | None) -> str:
    return f" of {name!r}" if name else ""


def titled(name: str | None, sentence: str) -> str:
    return f"{printable(name)}: {sentence}" if name else sentence[0].upper() + sentence[1:]


def name_of(setting: Any) -> Any:
    """A user's own noise model or template is shown and saved by its name alone."""
    return getattr(setting, "name", setting)


def amplitude_unit(result: Any) -> str | None:
    """What a result's contrasts are in, if they are no multiples of the star's own PSF."""
    if result._peak_counts:
        return PEAK_COUNTS
    return f"{result._header.unit} px" if result._header.is_flux else None
