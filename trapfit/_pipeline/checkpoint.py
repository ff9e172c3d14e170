"""Finished parts of a run, kept on disk until it is saved, and the checksums that say whose they are."""

import hashlib
import json
import secrets
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._base.files import atomic_write

CHECKPOINT = ".trapfit-checkpoint"
WHOLE_BYTES = 128 * 2**20  # An option's files are read whole up to this total, and sampled beyond it.
BLOCKS = 256
BLOCK_BYTES = 64 * 2**10

Inputs = dict[str, list[dict[str, Any]]]


def discard(out: Path) -> None:
    shutil.rmtree(out / CHECKPOINT, ignore_errors=True)


def folder_for(out: Path | None, key: str) -> Path | None:
    """Where the parts that belong to `key` are kept. What a run with another key left is dropped."""
    if out is None:
        return None
    if not (out / CHECKPOINT / key).is_dir():
        discard(out)
    return out / CHECKPOINT / key


def read_arrays(folder: Path) -> dict[str, Array]:
    with open(folder / "arrays.npz", "rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def write_arrays(arrays: dict[str, Any], folder: Path) -> None:
    with atomic_write(folder / "arrays.npz") as temporary:
        np.savez(temporary, **arrays)


def key_of(*facts: Any) -> str:
    """A short name that differs whenever the facts do."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=_spelled).encode()).hexdigest()[:24]


def _spelled(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_dataclass(value) and type(value).__module__.startswith("trapfit."):
        return [str(type(value)), [getattr(value, field.name) for field in fields(value)]]
    # Nothing shows whether the code behind a user's object has changed, so its work is never taken up.
    return secrets.token_hex()


def describe_inputs(sources: Mapping[str, Sequence[Path]]) -> Inputs:
    """The path, size, modification time and checksum of each option's files."""
    inputs = {}
    try:
        for key, paths in sorted(sources.items()):
            is_huge = sum(path.stat().st_size for path in paths) > WHOLE_BYTES
            blocks = max(BLOCKS // len(paths), 2) if is_huge else None
            inputs[key] = [_describe(path, blocks) for path in paths]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check the file.") from error
    return inputs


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
    # A sample can miss an edit, which the size or the modification time then gives away.
    return {
        key: [file.get("sha256") or file | {"path": None} for file in files] for key, files in inputs.items()
    }


def changed_inputs(before: Inputs, now: Inputs) -> list[str]:
    """The options whose files differ."""
    old = contents(before)
    return [key for key, files in contents(now).items() if key in old and old[key] != files]
