"""``run.json``: what a folder holds, and how it was made."""

import json
import math
import os
import platform
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._results.fit import FitRecord
from .._results.run import RunRecord
from .._results.text import PEAK_COUNTS, PSF_MULTIPLES
from .._version import __version__
from .encoding import FORMAT_VERSION, damaged, require_known_format

_PACKAGES = ("numpy", "scipy", "numba", "astropy", "emcee", "dynesty", "matplotlib")


def versions() -> dict[str, str | None]:
    ours = {"trapfit": __version__, "python": platform.python_version()}
    return ours | {package: _version(package) for package in _PACKAGES}


def describe(run: RunRecord) -> dict[str, Any]:
    """Versions, settings, seeds and provenance, as values that JSON can hold."""
    first = run._first
    seeds = {fit.seed for fit in run.fits}
    description = {
        "name": run.name,
        "versions": versions(),
        "settings": first.settings,
        "fwhm_px": first.fwhm_px,
        "pixel_scale_mas": first.pixel_scale_mas,
        "contrast_unit": PEAK_COUNTS if first._peak_counts else PSF_MULTIPLES,
        "n_references": first._n_references,
        "seed": seeds.pop() if len(seeds) == 1 else None,
        "fits": [_describe_fit(fit) for fit in run.fits],
        "provenance": run.provenance,
    }
    return _plain(description)


def write_manifest(path: Path, description: Mapping[str, Any], *, kind: str, files: list[str]) -> None:
    manifest = {"format_version": FORMAT_VERSION, "kind": kind, **_plain(description), "files": files}
    path.write_text(json.dumps(manifest, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(path, error) from error
    require_known_format(manifest.get("format_version") if isinstance(manifest, dict) else None, path)
    for key, kind in (("kind", str), ("files", list), ("fits", list), ("provenance", dict)):
        if not isinstance(manifest.get(key), kind):
            raise damaged(path, f"its entry {key!r} is missing or of the wrong type")
    if not all(isinstance(fit, dict) and type(fit.get("id")) is int for fit in manifest["fits"]):
        raise damaged(path, "a fit has no id")
    return manifest


def _describe_fit(fit: FitRecord) -> dict[str, Any]:
    return {
        "id": fit.id,
        "seed": fit.seed,
        "samplers": list(fit.chains),
        "prior": fit.prior,
        "uncertainties": fit.uncertainties,
        "settings": fit.settings,
    }


@cache
def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        value = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"The provenance holds a {type(value).__name__}, which JSON cannot. Give it as text.")
