"""Replacing the result in a folder, so that at every moment the old or the new one is there whole.

The folder itself cannot be swapped, since it may hold the user's files. So the new result is written to a
hidden folder inside it. One rename, to ``.trapfit-ready``, makes it the result; its files then move into
place, the manifest last. If that is cut short, readers look in both places, and the next writer finishes it.
"""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._base import InputError, PathLike
from .._base.files import in_turn, sync_folder

MANIFEST = "run.json"
VALIDATION = "validation.json"  # A validation has its own manifest, so it replaces no run in the same folder.
_STAGING = ".trapfit-staging"
_READY = ".trapfit-ready"
_SHARED_NAME = "completeness.ecsv"  # of a validation, and of a run with masses

# Only files of these names are ever removed.
_RUN_FILES = (
    r"run\.json|report\.html|detection\.(fits|png)|derotated\.png|(contrast_curve|set_aside)\.(ecsv|png)"
    r"|completeness\.(ecsv|png)|mass_limits\.png"
    r"|(candidates|companions|negative_sources)\.ecsv|disk/(disk\.(fits|png)|corner\.png|parameters\.ecsv)"
    r"|candidate_\d+/((posterior|spectrum_covariance)\.fits|(corner|diagnostics|spectrum)\.png"
    r"|(spectrum|extent)\.ecsv)"
)
_OTHER_FILES = {
    "epochs": rf"{_RUN_FILES}|epochs\.fits|(sources|positions|nights|orbits|orbit_positions)\.ecsv"
    r"|orbitize\.csv|stack_limits\.(ecsv|png)|(field|source_\d+|orbit_\d+(_corner)?)\.png",
    "occurrence": rf"{_RUN_FILES}|occurrence\.(fits|ecsv)|(hosts|samples)\.ecsv|corner\.png",
    "validation": r"validation\.(json|fits|png)|(injections|fits|bias|completeness)\.ecsv"
    rf"|search/({_RUN_FILES})",
}


def manifest_of(kind: str) -> str:
    return VALIDATION if kind == "validation" else MANIFEST


def locate(folder: Path, name: str) -> Path:
    """Where a file of the folder's result is, also after a swap that was cut short."""
    waiting = folder / _READY / name
    return waiting if waiting.exists() else folder / name


def require_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another place for the result.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another place for the result.")


def refuse_to_replace(folder: PathLike, kind: str = "run") -> None:
    """Raise an InputError if saving a result of this kind to the folder would replace anything."""
    folder = Path(folder)
    require_folder(folder)
    if (folder / _READY).exists():
        # Whoever is told of a result must find its files in place.
        with in_turn(folder):
            _finish_swap(folder)
    found = sorted(_own_files(folder, kind))
    if found:
        what = "a result" if manifest_of(kind) in found else f"a file named {found[0]}"
        raise InputError(
            f"{folder} already holds {what}. "
            "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."
        )


@contextmanager
def replacing(folder: Path, kind: str, overwrite: bool) -> Iterator[Path]:
    """Give an empty folder to fill. Its files become the result if the block ends without an error."""
    require_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with in_turn(folder):
        _finish_swap(folder)
        if not overwrite:
            refuse_to_replace(folder, kind)
        staging = folder / _STAGING
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            yield staging
            # Find what would stop the swap while it can still be called off.
            other = folder / (MANIFEST if kind == "validation" else VALIDATION)
            if (
                (staging / _SHARED_NAME).exists()
                and other.exists()
                and _SHARED_NAME in other.read_text("utf-8")
            ):
                raise InputError(f"{folder} holds another result's {_SHARED_NAME}. Choose another folder.")
            for name in _own_files(folder, kind).union(files_in(staging)):
                require_folder((folder / name).parent)
                if (folder / name).is_dir():
                    raise InputError(f"{folder / name} is a folder, and a file needs its name. Move it away.")
            os.replace(staging, folder / _READY)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        sync_folder(folder)
        _finish_swap(folder)


def _finish_swap(folder: Path) -> None:
    """Move a ready result into place. It is safe to repeat from any point."""
    ready = folder / _READY
    kind = "validation" if (ready / VALIDATION).exists() else "run"
    manifest = manifest_of(kind)
    replaced = ready / "replaced.json"
    if (ready / manifest).exists():
        if (folder / manifest).exists():
            _move(folder / manifest, replaced)
        for name in _listed(replaced, folder, kind) - _listed(ready / manifest, folder, kind):
            (folder / name).unlink()
            if "/" in name:
                with suppress(OSError):  # A subfolder stays while anything else is in it.
                    (folder / name).parent.rmdir()
        for name in [*sorted({*files_in(ready)} - {manifest, replaced.name}), manifest]:
            _move(ready / name, folder / name)
    shutil.rmtree(ready, ignore_errors=True)


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _own_files(folder: Path, kind: str) -> set[str]:
    """What is in the folder under a name that a result of this kind may use."""
    paths = [path for place in ("*", "candidate_*/*", "disk/*", "search/*") for path in folder.glob(place)]
    names = [path.relative_to(folder).as_posix() for path in paths]
    if kind != "validation" and (folder / VALIDATION).exists():
        names = [name for name in names if name != _SHARED_NAME]
    return {name for name in names if re.fullmatch(_OTHER_FILES.get(kind, _RUN_FILES), name)}


def _listed(manifest: Path, folder: Path, kind: str) -> set[str]:
    """Those of our files in the folder that a manifest lists; all of this kind if it has no list."""
    try:
        record = json.loads(manifest.read_bytes())
        return _own_files(folder, record["kind"]) & set(record["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return _own_files(folder, kind)


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(exist_ok=True)
    os.replace(source, destination)
    sync_folder(destination.parent)
