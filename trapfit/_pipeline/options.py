"""Options by their keys: reading them from Python or a file, and laying one set over another."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .._base import InputError, warn
from .._version import __version__
from .kinds import text
from .option_table import BUDGET, OPTIONS, RIVALS, RUNNING, STAR, Option

Options = dict[str, Any]

# The error budget's and the star's Python names are those of the bare quantities, so they would mislead here.
_ALIASES = {
    option.keyword: key for key, option in OPTIONS.items() if option.keyword and option not in BUDGET + STAR
}
_ALIASES |= {"centre": "center", "centres": "centers", "neighbors": "neighbours"}


def normal_key(name: str) -> str:
    """`--Pixel-Scale`, `pixel scale` and `pixel_scale_mas` are all `pixel_scale`."""
    key = re.sub(r"[\s_\-\u2010-\u2014]+", "_", name.lower()).strip("_")
    return _ALIASES.get(key, key)


def suggestion(word: str, known: Iterable[str], command: str = "trapfit run") -> str:
    from difflib import get_close_matches

    close = get_close_matches(word, list(known), cutoff=0.7)
    return f"Did you mean {close[0]}?" if close else f"See `{command} --help`."


def read_value(key: str, value: Any, base: Path, where: str) -> Any:
    try:
        return OPTIONS[key].read(value, base)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_options(given: Mapping[str, Any], base: Path, source: str) -> Options:
    """Checked options from named values, whose paths start from `base`. None stands for the default."""
    options: Options = {}
    for name, value in given.items():
        key = normal_key(name)
        if key not in OPTIONS:
            raise InputError(f"In {source}, there is no option {name!r}. {suggestion(key, OPTIONS)}")
        if value is not None:
            if key in options:
                raise InputError(f"In {source}, {key} is given twice. Keep one.")
            options[key] = read_value(key, value, base, f"In {source}, {name}")
    return options


def read_config(path: Path, wanted: Iterable[Option]) -> Options:
    """The wanted options of a TOML file or a run.json. The second adds its checksums as `recorded_inputs`."""
    from .._formats.text_tables import read_text

    content = read_text(path)
    if content.lstrip().startswith("{"):
        entries, extra = _earlier_run(content, path)
    else:
        entries, extra = _toml(content, path), {}
    options = read_options(entries, path.parent, str(path))
    return {option.key: options[option.key] for option in wanted if option.key in options} | extra


def _toml(content: str, path: Path) -> dict[str, Any]:
    import tomllib

    try:
        entries = tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        example = "psf = 'psf.fits', center = [51, 51] and exact = true"
        raise InputError(f"{path} is not TOML: {error}. Write lines such as {example}.") from None
    for name, value in entries.items():
        if isinstance(value, dict):
            raise InputError(f"{path} has a section [{name}]. Remove that line: keys go at the top level.")
    return entries


def _earlier_run(content: str, path: Path) -> tuple[dict[str, Any], Options]:
    try:
        record = json.loads(content)
        version = record["versions"]["trapfit"]
        entries = dict(record["provenance"].get("options", {}))
        inputs = record["provenance"].get("inputs", {})
        inputs = {key: [dict(file) for file in files] for key, files in inputs.items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is not a whole run.json. Give one that a run wrote, or TOML.") from None
    if not entries:
        raise InputError(f"{path} was saved from Python, and lists no options. Repeat it with its script.")
    if version != __version__:
        warn(f"{path} was written by trapfit {version}. This is {__version__}, so the result may differ.")
    entries.pop("spectral_references", None)  # Runs before 0.3.0 may have recorded this switch.
    return entries, {"recorded_inputs": inputs}


def layered(defaults: Options, chosen: Options) -> Options:
    withdrawn = set[str]()
    for one, other in RIVALS:
        if chosen.keys() & one:
            withdrawn |= other
        if chosen.keys() & other:
            withdrawn |= one
    return {key: value for key, value in defaults.items() if key not in withdrawn} | chosen


def recorded(options: Options) -> Options:
    """Those that decide the result, in the order of the table."""
    return {key: options[key] for key, option in OPTIONS.items() if key in options and option not in RUNNING}


def keywords(options: Options, wanted: Iterable[Option]) -> dict[str, Any]:
    """The `wanted` options that were given, by their names in Python."""
    return {option.keyword or option.key: options[option.key] for option in wanted if option.key in options}


def paths_in(options: Options) -> dict[str, list[str]]:
    """The input files, folders and patterns of each option that names any. Reading made them absolute."""
    found = {}
    for key, value in recorded(options).items():
        items = value if isinstance(value, list) else [value]
        if OPTIONS[key].read is not text and any(os.path.isabs(str(item)) for item in items):
            found[key] = items
    return found
