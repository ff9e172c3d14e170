"""Options by their keys: reading them, and laying one set over another."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._formats.spelling import is_ring, stand_in_named
from .option_table import BUDGET, CIRCUMSTANCES, OPTIONS, RIVALS, Option

Options = dict[str, Any]

# The error budget's Python names are those of the quantities themselves, so they would mislead here.
_ALIASES = {o.keyword: o.key for o in OPTIONS.values() if o.keyword and o not in BUDGET}
_ALIASES |= {"templates": "template", "centre": "center", "centres": "centers", "neighbors": "neighbours"}


def normal_key(name: str) -> str:
    """`--Pixel-Scale`, `pixel scale` and `pixel_scale_mas` are all `pixel_scale`."""
    key = re.sub(r"[\s_\-\u2010-\u2014]+", "_", name.lower()).strip("_")
    return _ALIASES.get(key, key)


def closest(word: str, known: Iterable[str]) -> str | None:
    return next(iter(get_close_matches(word, list(known), n=1, cutoff=0.7)), None)


def suggestion(word: str, known: Iterable[str]) -> str:
    close = closest(word, known)
    return f"Did you mean {close}?" if close else "`trapfit run --help` lists the options."


def read_value(option: Option, value: Any, base: Path, where: str) -> Any:
    try:
        return option.kind.read(value, base)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_options(given: Mapping[str, Any], base: Path, source: str) -> Options:
    """Checked options from named values, whose paths start from `base`. None stands for the default."""
    options: Options = {}
    for name, value in given.items():
        key = normal_key(name)
        if key not in OPTIONS:
            raise InputError(f"In {source}, there is no option {name!r}. {suggestion(key, OPTIONS)}")
        if key in options:
            raise InputError(f"In {source}, {key} is given twice. Keep one.")
        if value is not None:
            options[key] = read_value(OPTIONS[key], value, base, f"In {source}, {name}")
    return options


def layered(defaults: Options, chosen: Options) -> Options:
    withdrawn = set[str]()
    for one, other in RIVALS:
        withdrawn.update(other if chosen.keys() & one else (), one if chosen.keys() & other else ())
    return {key: value for key, value in defaults.items() if key not in withdrawn} | chosen


def for_command(options: Options, command: str) -> Options:
    return {key: value for key, value in options.items() if command in OPTIONS[key].commands}


def recorded(options: Options) -> Options:
    """Those that decide the result, in the order of the table."""
    return {key: options[key] for key in OPTIONS if key in options and key not in CIRCUMSTANCES}


def keywords(options: Options, wanted: Iterable[Option]) -> dict[str, Any]:
    """The `wanted` options that were given, by their names in Python."""
    return {option.keyword or option.key: options[option.key] for option in wanted if option.key in options}


def paths_in(options: Options) -> dict[str, list[str]]:
    """The input files, folders and patterns of each option that names any."""
    found = {}
    for key, value in recorded(options).items():
        items = value if isinstance(value, list) else [value]
        if OPTIONS[key].kind.paths and any(
            isinstance(item, str) and not (stand_in_named(item) or is_ring(item)) for item in items
        ):
            found[key] = items
    return found
