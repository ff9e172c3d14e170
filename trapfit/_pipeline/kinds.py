"""The kinds of value that options take.

A value arrives as words from a shell, as the text of a table's cell, or typed from TOML, JSON or Python.
Each reader takes it with the folder that its paths start from, and gives one form that JSON can hold.
"""

import math
import numbers
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._formats.spelling import is_ring, parse_number, stand_in_named

_TRUE = ("true", "t", "yes", "y", "on", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "off", "0", "0.0")
_RANGE = re.compile(r"(\d{1,7})(?:\.0+)?(?:[-\u2013](\d{1,7}))?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"[1-9]\d{0,2}( \d{3})*( \d{3}[.,]\d+| 0\d\d)")
_GAPS = re.compile(r"[ \t\n;()\[\]]+|,(?=[ (\[])|(?<=[)\]]),")


@dataclass(frozen=True)
class Kind:
    """`words` is how many follow the flag; None for as many as look like numbers. `greedy` takes all."""

    read: Callable[[Any, Path], Any]
    words: int | None = 1
    repeats: bool = False
    paths: bool = False
    greedy: bool = False


def _shown(value: Any) -> str:
    return repr(" ".join(map(str, value)) if isinstance(value, list | tuple) else value)[:80]


def _plain(value: Any) -> Any:
    if getattr(value, "unit", None) is not None:
        raise InputError(f"{value} has a unit. Give a plain number, in the option's own unit.")
    return value.tolist() if hasattr(value, "tolist") else value


def _is_list(value: Any) -> bool:
    return isinstance(_plain(value), list | tuple | range)


def switch(value: Any, _: Path) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUE + _FALSE:
        raise InputError(f"{_shown(value)} is neither true nor false.")
    return word in _TRUE


def text(value: Any, _: Path) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{_shown(value)} is not text. Put it in quotes.")
    if not str(value).strip():
        raise InputError("the value is empty. Give one, or leave the option out.")
    return str(value).strip()


def number(value: Any, _: Path) -> float:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise InputError(f"{_shown(value)} is not a number.")
    result = parse_number(str(value).strip())
    if not math.isfinite(result):
        raise InputError(f"{_shown(value)} is not a finite number.")
    return result


def whole(least: int) -> Kind:
    def read(value: Any, base: Path) -> int:
        digits = re.fullmatch(r"\d{1,100}", str(value).strip(), re.ASCII)
        result = int(digits[0]) if digits else number(value, base)  # a long seed keeps every digit
        if result != int(result) or result < least:
            raise InputError(f"{_shown(value)} is not a whole number of {least} or more.")
        return int(result)

    return Kind(read)


def choice(*choices: str) -> Kind:
    def read(value: Any, base: Path) -> str:
        word = text(value, base).lower()
        if word not in choices:
            raise InputError(f"{_shown(value)} is not one of {', '.join(choices)}.")
        return word

    return Kind(read)


def _split(value: str) -> list[str]:
    return [word for word in _GAPS.split(value) if word]


def number_list(value: Any, base: Path) -> list[float]:
    words = _split(value) if isinstance(value, str) else _plain(value) if _is_list(value) else [value]
    if not words:
        raise InputError("the value is empty. Give one, or leave the option out.")
    if len(words) == 1 and isinstance(words[0], str) and re.search(r"\..*,.*\.", words[0]):
        words = words[0].split(",")
    return [number(word, base) for word in words]


def _group(value: Any, base: Path, size: int) -> list[float]:
    if isinstance(value, str) and len(words := _split(value)) == 1:
        value = words[0].split(",")
    found = number_list(value, base)
    if len(found) != size:
        raise InputError(f"{_shown(value)} is not {size} numbers.")
    return found


def groups(size: int) -> Kind:
    """Any number of positions: as lists, or as text with a semicolon between them."""

    def read(value: Any, base: Path) -> list[list[float]]:
        if isinstance(value, str):
            if re.fullmatch(r"-?\d+,\d+[; ]+-?\d+,\d+", value.strip()):
                raise InputError(f"{value!r} could be one position or two. Write it as '1.5 2.5; 3.5 4.5'.")
            items = [part for part in re.split(r";|[)\]][, ]*[(\[]", value) if part.strip()]
        else:
            nested = _is_list(value) and all(map(_is_list, value))
            items = list(value) if nested else [value]
        return [_group(item, base, size) for item in items]

    return Kind(read, words=size, repeats=True)


def path(value: Any, base: Path) -> str:
    name = text(os.fspath(value) if isinstance(value, os.PathLike) else value, base)
    if "\0" in name:
        raise InputError(f"{_shown(name)} is not a path.")
    place = base / os.path.expanduser(name)
    if "\\" in name and not os.path.exists(place) and os.path.exists(base / name.replace("\\", "/")):
        place = base / name.replace("\\", "/")  # written on Windows
    return str(Path(os.path.realpath(place.parent), place.name))


def path_list(value: Any, base: Path) -> list[str]:
    if isinstance(value, str) and not os.path.exists(base / value):
        value = [part for part in value.split(";") if part.strip()] or [value]
    return [path(item, base) for item in (value if _is_list(value) else [value])]


def looks_numeric(value: str) -> bool:
    """Whether text is numbers, ranges or a slip in them, rather than the name of a file."""
    return bool(re.search(r"\d", value)) and bool(
        re.fullmatch(r"(?:[-+\u2212\u2013\d\s.,;:'()\[\]]|(?<=[\d.])[eEdD](?=[-+\d]))+", value)
    )


def _is_file(value: Any) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and not looks_numeric(value))


def numbers_or_path(value: Any, base: Path) -> Any:
    if _is_file(value):
        return path(value, base)
    if isinstance(value, str) and _SPACED_THOUSANDS.fullmatch(value.strip()):
        raise InputError(f"{value!r} could be one number or several. Drop the spaces, or put ', ' between.")
    found = number_list(value, base)
    return found[0] if len(found) == 1 else found


def pixels_or_path(value: Any, base: Path) -> Any:
    """One (x, y), or a file of them."""
    return path(value, base) if _is_file(value) else _group(value, base, 2)


def angles_or_path(value: Any, base: Path) -> Any:
    if isinstance(value, str) and (not looks_numeric(value) or os.path.isfile(base / value)):
        return path(value, base)
    if isinstance(value, str) and re.fullmatch(r"\S?\d+,\d+", value.strip()):
        raise InputError(f"{value!r} could be one angle or two. Use a decimal point, or a space between two.")
    return numbers_or_path(value, base)


def indices_or_path(value: Any, base: Path) -> Any:
    if _is_file(value):
        return path(value, base)
    words = _split(" ".join(map(str, _plain(value) if _is_list(value) else [value])).replace(",", " "))
    return sorted({index for word in words for index in _span(word)})


def _span(word: str) -> range:
    match = _RANGE.fullmatch(word)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise InputError(f"{word!r} is not a zero-based index, or a range such as 4-7.")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


SWITCH = Kind(switch, words=0)
TEXT = Kind(text)
NUMBER = Kind(number)
NUMBERS = Kind(number_list, words=None)
PAIR = Kind(lambda value, base: _group(value, base, 2), words=2)
SIX_NUMBERS = Kind(lambda value, base: _group(value, base, 6), words=6)
PATH = Kind(path, paths=True)
PATH_OR_STAND_IN = Kind(lambda value, base: stand_in_named(value) or path(value, base), paths=True)
RING_OR_PATH = Kind(lambda value, base: "ring" if is_ring(value) else path(value, base), paths=True)
PATHS = Kind(path_list, repeats=True, paths=True)
NUMBERS_OR_PATH = Kind(numbers_or_path, words=None, paths=True)
MANY_PATHS = Kind(path_list, repeats=True, paths=True, greedy=True)
ANGLES_OR_PATH = Kind(angles_or_path, words=None, paths=True)
PAIR_OR_PATH = Kind(pixels_or_path, words=None, paths=True)
INDICES_OR_PATH = Kind(indices_or_path, words=None, paths=True)
