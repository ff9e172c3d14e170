"""Options from a TOML file, or from the run.json of an earlier run."""

import json
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from .._base.errors import InputError, TrapfitWarning
from .._formats.text_tables import read_text
from .._version import __version__
from .checksums import Inputs
from .options import Options, read_options


def read_config(path: Path) -> tuple[Options, Inputs]:
    """The options, and the checksums that an earlier run recorded."""
    text = read_text(path)
    if text.lstrip().startswith("{"):
        return _earlier_run(text, path)
    return read_options(_toml(text, path), path.absolute().parent, str(path)), {}


def _toml(text: str, path: Path) -> dict[str, Any]:
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        quoted = f" It reads {text.split(chr(10))[int(line[1]) - 1].strip()[:80]!r}." if line else ""
        raise InputError(
            f"{path} is not TOML: {error}.{quoted} Write lines such as psf = 'psf.fits', "
            "center = [51, 51] and exact = true, with plain quotes."
        ) from None
    if tables := [name for name, value in entries.items() if isinstance(value, dict)]:
        raise InputError(f"{path} has a section [{tables[0]}]. Remove that line: keys go at the top level.")
    return entries


def _earlier_run(text: str, path: Path) -> tuple[Options, Inputs]:
    try:
        record = json.loads(text)
        version, provenance = record["versions"]["trapfit"], dict(record["provenance"])
        inputs = {option: list(map(dict, files)) for option, files in provenance.get("inputs", {}).items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is not a whole run.json. Give one that a run wrote, or TOML.") from None
    if not isinstance(provenance.get("options"), dict):
        raise InputError(f"{path} was saved from Python, and lists no options. Repeat it with its script.")
    if version != __version__:
        message = f"{path} was written by trapfit {version}. This is {__version__}, so the result may differ."
        warnings.warn(message, TrapfitWarning, stacklevel=2)
    return read_options(provenance["options"], path.absolute().parent, str(path)), inputs
