"""The kinds of value that options take.

A value arrives as words from a shell, as the text of a table's cell, or typed from TOML, JSON or Python.
Each reader takes it with the folder that its paths start from, and gives one form that JSON can hold.
"""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._base import InputError
from .._formats.spelling import parse_number

Reader = Callable[[Any, Path], Any]

_TRUE = ("true", "t", "yes", "y", "on", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "off", "0", "0.0")
_RANGE = re.compile(r"(\d{1,7})(?:\.0+)?(?:[-\u2013](\d{1,7}))?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"[1-9]\d{0,2}( \d{3})*( \d{3}[.,]\d+| 0\d\d)")
_GAPS = re.compile(r"[ \t\n;()\[\]]+|,(?=[ (\[])|(?<=[)\]]),")
_NUMERIC = re.compile(r"(?=\D*\d)(?:[-+\u2212\u2013\d\s.,;:'()\[\]]|(?<=[\d.])[eEdD](?=[-+\d]))+")


def looks_numeric(value: Any) -> bool:
    """Whether a value is numbers, ranges or a slip in them, rather than the name of a file."""
    if isinstance(value, str):
        return _NUMERIC.fullmatch(value) is not None
    return not isinstance(value, os.PathLike)


def _items(value: Any) -> list[Any]:
    """The items of a list or an array, or else the value alone."""
    if getattr(value, "unit", None) is not None:
        raise InputError(f"{value} has a unit. Give a plain number, in the option's own unit.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _words(value: Any) -> list[str]:
    """Text or a list, split at spaces, semicolons and brackets. A comma inside a word may be decimal."""
    return [word for word in _GAPS.split(" ".join(map(str, _items(value)))) if word]


def switch(value: Any, _: Path) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUE + _FALSE:
        raise InputError(f"{value!r:.80} is neither true nor false.")
    return word in _TRUE


def text(value: Any, _: Path) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or "\0" in str(value):
        raise InputError(f"{value!r:.80} is not plain text. Put it in quotes.")
    if not str(value).strip():
        raise InputError("the value is empty. Give one, or leave the option out.")
    return str(value).strip()


def choice(*choices: str) -> Reader:
    def read(value: Any, base: Path) -> str:
        word = text(value, base).lower()
        if word not in choices:
            raise InputError(f"{value!r:.80} is not one of {', '.join(choices)}.")
        return word

    return read


def number(value: Any, _: Path) -> float:
    result = parse_number(str(value).strip())
    if not math.isfinite(result):
        raise InputError(f"{value!r:.80} is not a finite number.")
    return result


def whole(least: int) -> Reader:
    def read(value: Any, base: Path) -> int:
        word = str(value).strip()
        # A long seed would lose digits as a float.
        result = int(word) if re.fullmatch("[0-9]{1,100}", word) else number(word, base)
        if result != int(result) or result < least:
            raise InputError(f"{word!r:.80} is not a whole number of {least} or more.")
        return int(result)

    return read


def number_list(value: Any, base: Path) -> list[float]:
    words = _words(value)
    if not words:
        raise InputError("the value is empty. Give one, or leave the option out.")
    # In 1.6,1.7 the comma cannot be a decimal one.
    if len(words) == 1 and re.search(r"\..*,.*\.", words[0]):
        words = words[0].split(",")
    return [number(word, base) for word in words]


def numbers(count: int) -> Reader:
    def read(value: Any, base: Path) -> list[float]:
        words = _words(value)
        found = number_list(words[0].split(",") if len(words) == 1 else words, base)
        if len(found) != count:
            raise InputError(f"{value!r:.80} is not {count} numbers.")
        return found

    return read


def with_error(value: Any, base: Path) -> float | list[float]:
    """A number, or a number and its error."""
    found = number_list(value, base)
    if len(found) > 2:
        raise InputError(f"{value!r:.80} is too many numbers. Give the value, and at most its error.")
    return found[0] if len(found) == 1 else found


def positions(count: int) -> Reader:
    """Any number of positions: as lists, or as text with a semicolon between them."""

    def read(value: Any, base: Path) -> list[list[float]]:
        if not isinstance(value, str):
            is_nested = all(_items(item) != [item] for item in _items(value))
            parts = _items(value) if is_nested else [value]
        elif re.fullmatch(r"-?\d+,\d+[; ]+-?\d+,\d+", value.strip()):
            raise InputError(f"{value!r} could be one position or two. Write it as '1.5 2.5; 3.5 4.5'.")
        else:
            parts = [part for part in re.split(r";|[)\]][, ]*[(\[]", value) if part.strip()]
        return [numbers(count)(part, base) for part in parts]

    return read


def path(value: Any, base: Path) -> str:
    name = os.path.expanduser(text(os.fspath(value) if isinstance(value, os.PathLike) else value, base))
    from_windows = name.replace("\\", "/")
    if not os.path.exists(base / name) and os.path.exists(base / from_windows):
        name = from_windows
    place = base / name
    return str(Path(os.path.realpath(place.parent), place.name))


def paths(value: Any, base: Path) -> list[str]:
    if isinstance(value, str) and not os.path.exists(base / value):
        value = [part for part in value.split(";") if part.strip()] or [value]
    return [path(item, base) for item in _items(value)]


def name_or_path(*names: str) -> Reader:
    """A file that has one of these names is given as ``./name``."""

    def read(value: Any, base: Path) -> str:
        is_name = isinstance(value, str) and value.strip().lower() in names
        return value.strip().lower() if is_name else path(value, base)

    return read


def numbers_or_path(value: Any, base: Path) -> Any:
    if not looks_numeric(value):
        return path(value, base)
    if _SPACED_THOUSANDS.fullmatch(str(value).strip()):
        raise InputError(f"{value!r} could be one number or several. Drop the spaces, or put ', ' between.")
    found = number_list(value, base)
    return found[0] if len(found) == 1 else found


def angles_or_path(value: Any, base: Path) -> Any:
    if isinstance(value, str) and os.path.isfile(base / value):
        return path(value, base)
    if re.fullmatch(r"\S?\d+,\d+", str(value).strip()):
        raise InputError(f"{value!r} could be one angle or two. Use a decimal point, or a space between two.")
    return numbers_or_path(value, base)


def pair_or_path(value: Any, base: Path) -> Any:
    return numbers(2)(value, base) if looks_numeric(value) else path(value, base)


def indices_or_path(value: Any, base: Path) -> Any:
    if not looks_numeric(value):
        return path(value, base)
    indices = set[int]()
    for word in " ".join(_words(value)).replace(",", " ").split():
        ends = _RANGE.fullmatch(word)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise InputError(f"{word!r} is not a zero-based index, or a range such as 4-7.")
        indices.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return sorted(indices)


# On the command line, these take as many words as look like numbers.
OPEN_ENDED = (number_list, with_error, numbers_or_path, angles_or_path, pair_or_path, indices_or_path)
