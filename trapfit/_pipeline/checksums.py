"""Checksums of input files, at a cost that does not grow with a huge cube."""

import hashlib
import json
import pickle
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

from .._base.errors import InputError

WHOLE_BYTES = 128 * 2**20  # an option's files are read whole up to this total
BLOCKS = 256
BLOCK_BYTES = 64 * 2**10

Inputs = dict[str, list[dict[str, Any]]]


def describe_inputs(sources: Mapping[str, Sequence[Path]]) -> Inputs:
    """The path, size, modification time and checksum of each option's files."""
    try:
        return {option: _describe_all(paths) for option, paths in sorted(sources.items())}
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check the file.") from error


def _describe_all(paths: Sequence[Path]) -> list[dict[str, Any]]:
    whole = sum(path.stat().st_size for path in paths) <= WHOLE_BYTES
    return [_describe(path, None if whole else max(BLOCKS // len(paths), 2)) for path in paths]


def _describe(path: Path, blocks: int | None) -> dict[str, Any]:
    status = path.stat()
    entry = {"path": str(path.absolute()), "size": status.st_size, "mtime_ns": status.st_mtime_ns}
    with open(path, "rb") as file:
        if blocks is None or status.st_size <= blocks * BLOCK_BYTES:
            return entry | {"sha256": hashlib.file_digest(file, "sha256").hexdigest()}
        sample = hashlib.sha256()
        for block in range(blocks):
            file.seek(block * (status.st_size - BLOCK_BYTES) // (blocks - 1))
            sample.update(file.read(BLOCK_BYTES))
    return entry | {"sampled_sha256": sample.hexdigest()}


def contents(inputs: Inputs) -> dict[str, list[Any]]:
    """What must stay the same for the inputs to count as unchanged, wherever they now lie."""
    return {option: [_content(file) for file in files] for option, files in inputs.items()}


def _content(file: Mapping[str, Any]) -> Any:
    # A sample can miss an edit, which the modification time then gives away.
    return file.get("sha256") or [file.get(key) for key in ("sampled_sha256", "size", "mtime_ns")]


def changed_inputs(before: Inputs, now: Inputs) -> list[str]:
    """The options whose files differ."""
    old, new = contents(before), contents(now)
    return [option for option in new if option in old and old[option] != new[option]]


def key_of(*facts: Any) -> str:
    """A short name that differs whenever the facts do."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=_spelled).encode()).hexdigest()[:24]


def _spelled(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if is_dataclass(value) and not isinstance(value, type) and type(value).__module__.startswith("trapfit."):
        return [type(value).__name__, asdict(value)]
    # A user's object, such as a prior, may hide what matters from its repr. Nothing is ever unpickled.
    try:
        return pickle.dumps(value).hex()
    except (pickle.PicklingError, AttributeError, TypeError):
        return secrets.token_hex()
