"""The one reader of result folders, in every format that a release has written."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .._base import InputError, PathLike
from .._base.files import in_turn
from .._base.star import Star
from .._physics.host import Host
from .archives import known_format, read_archive, reading
from .disk import Disk
from .fit import Fit
from .run import Run
from .search import Search
from .swap import MANIFEST, VALIDATION, locate
from .validation import TABLES, Validation
from .writer import DETECTION, DISK, POSTERIOR


def read_manifest(path: Path) -> dict[str, Any]:
    with reading(path):
        manifest = dict(json.loads(path.read_bytes()))
        known_format(manifest.get("format_version"), path)
        if path.name == MANIFEST:
            for key, kind in (("kind", str), ("files", list), ("fits", list), ("provenance", dict)):
                if not isinstance(manifest.get(key), kind):
                    raise ValueError(f"its entry {key!r} is missing or of the wrong type")
        return manifest


def read_result(folder: PathLike, least_snr: float | None = None) -> Run | Search | Fit:
    """With `least_snr`, only the fits of stronger candidates are read."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that the result was saved to.")
    with in_turn(folder), reading(folder / MANIFEST):
        if locate(folder, MANIFEST).exists():
            return _read_listed(folder, read_manifest(locate(folder, MANIFEST)), least_snr)
        if (folder / POSTERIOR).exists():
            return read_fit(folder)
    raise InputError(
        f"{folder} holds no finished result: it has no {MANIFEST}. "
        "Give the folder that the result was saved to, or repeat the run."
    )


def _read_listed(folder: Path, manifest: dict[str, Any], least_snr: float | None) -> Run | Search | Fit:
    if (kind := manifest["kind"]) in ("epochs", "occurrence"):
        raise InputError(f"{folder} holds the result of `trapfit {kind}`. Give the folders of the runs.")
    search = read_search(locate(folder, DETECTION).parent) if DETECTION in manifest["files"] else None
    ids = [fit["id"] for fit in manifest["fits"]]
    if search and least_snr:
        ids = [
            candidate.id
            for candidate in search.candidates
            if candidate.snr > least_snr and candidate.id in ids
        ]
    posteriors = [locate(folder, f"candidate_{number:d}/{POSTERIOR}") for number in ids]
    fits = tuple(read_archive(path, Fit) for path in posteriors)
    if manifest["kind"] == "run" and (search or fits):
        disk = read_archive(locate(folder, DISK), Disk) if DISK in manifest["files"] else None
        host = manifest.get("host") and Host(**manifest["host"] | {"star": Star(**manifest["host"]["star"])})
        return Run(search=search, fits=fits, disk=disk, provenance=manifest["provenance"], host=host)
    return search or fits[0]


def read_search(folder: PathLike) -> Search:
    """The search in a folder's ``detection.fits``, with candidates that can be characterized."""
    return read_archive(Path(folder) / DETECTION, Search)


def read_fit(folder: PathLike) -> Fit:
    return read_archive(Path(folder) / POSTERIOR, Fit)


def read_validation(folder: Path) -> Validation:
    with in_turn(folder), reading(folder / VALIDATION):
        manifest = read_manifest(locate(folder, VALIDATION))
        if manifest["format_version"] == 1:  # It had no archive, and was read from its tables.
            record = {f"_{name}": _read_table(folder / f"{name}.ecsv") for name in TABLES}
            record |= {name: manifest[name] for name in ("snr", "seed")}
        else:
            record = read_archive(locate(folder, "validation.fits"), dict)
        return Validation(search=read_search(locate(folder, f"search/{DETECTION}").parent), **record)


def _read_table(path: Path) -> Any:
    from astropy.table import Table

    with reading(path):
        return {
            name: np.array(column) for name, column in Table.read(path).items() if name != "contrast_unit"
        }
