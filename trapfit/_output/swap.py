"""Replacing the result in a folder, so that at every moment the old or the new one is there whole.

The folder itself cannot be swapped, since it may hold the user's files. So the new result is written to a
hidden folder inside it. One rename, to ``.trapfit-ready``, makes it the result; its files then move into
place, ``run.json`` last. If that is cut short, readers look in both places, and the next writer finishes it.
"""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._base.errors import InputError
from .._base.files import PathLike, replace_text, sync_file, sync_folder
from .._base.locks import in_turn

MANIFEST = "run.json"
_STAGING = ".trapfit-staging"
_READY = ".trapfit-ready"
_REPLACED = "replaced.json"

# Only files of these names are ever replaced or removed.
_RUN_FILE = re.compile(
    r"run\.json|report\.html|detection\.(fits|png)|contrast_curve\.(ecsv|png)|(candidates|companions)\.ecsv"
    r"|negative_sources\.ecsv|set_aside\.(ecsv|png)"
    r"|candidate_\d+/(posterior\.fits|(corner|diagnostics|spectrum)\.png|spectrum\.ecsv"
    r"|spectrum_covariance\.fits|extent\.ecsv)"
    r"|disk/(disk\.(fits|png)|corner\.png|parameters\.ecsv)"
)
# Beside a run, files of these names are the user's own unless a manifest lists them.
_EPOCHS_FILE = re.compile(
    r"epochs\.fits|(sources|positions|nights|orbits|orbit_positions)\.ecsv|stack_limits\.(ecsv|png)|field\.png"
    r"|source_\d+\.png|orbit_\d+(_corner)?\.png"
)


def refuse_to_replace(folder: PathLike, *, epochs: bool = False) -> None:
    """Raise an InputError if saving to this folder would replace anything."""
    folder = Path(folder)
    _require_folder(folder)
    advice = "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."
    if (folder / _READY / MANIFEST).exists():
        # Whoever is told of a result must find its files in place.
        with in_turn(folder):
            _finish_swap(folder)
    if (folder / MANIFEST).exists():
        raise InputError(f"{folder} already holds a result. {advice}")
    if found := own_files(folder, epochs=epochs):
        raise InputError(f"{folder} already holds a file named {found[0]}. {advice}")


def write_text(path: PathLike, text: str, *, overwrite: bool) -> None:
    """Write one file that stands alone, atomically."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or replace it with overwrite=True.")
    _require_folder(path.parent)
    replace_text(path, text)


def own_files(folder: Path, *, epochs: bool = True) -> list[str]:
    """The files in a folder that have one of our names, as relative paths."""
    paths = [*folder.glob("*"), *folder.glob("candidate_*/*"), *folder.glob("disk/*")]
    names = (path.relative_to(folder).as_posix() for path in paths)
    return sorted(
        name for name in names if _RUN_FILE.fullmatch(name) or (epochs and _EPOCHS_FILE.fullmatch(name))
    )


def locate(folder: Path, name: str) -> Path:
    """Where a file of the folder's result is, also after a swap that was cut short."""
    waiting = folder / _READY / name
    return waiting if waiting.exists() else folder / name


@contextmanager
def replacing(folder: Path, *, overwrite: bool, epochs: bool = False) -> Iterator[Path]:
    """Give an empty folder to fill. Its files become the result if the block ends without an error."""
    _require_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with in_turn(folder):
        _finish_swap(folder)
        if not overwrite:
            refuse_to_replace(folder, epochs=epochs)
        staging = folder / _STAGING
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            yield staging
            _prepare(staging, folder)
            os.replace(staging, folder / _READY)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        sync_folder(folder)
        _finish_swap(folder)


def _require_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another place for the result.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another place for the result.")


def _prepare(staging: Path, folder: Path) -> None:
    """Put the staged files on the disk, and find what would stop the swap while it can be called off."""
    names = own_files(staging)
    for name in [*names, *own_files(folder, epochs=False)]:
        _require_folder((folder / name).parent)
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder, and the result needs its name. Move it away.")
    for name in names:
        sync_file(staging / name)
    for parent in {(staging / name).parent for name in names}:
        sync_folder(parent)


def _finish_swap(folder: Path) -> None:
    """Move a ready result into place. It is safe to repeat from any point."""
    ready = folder / _READY
    if (ready / MANIFEST).exists():
        if (folder / MANIFEST).exists():
            _move(folder / MANIFEST, ready / _REPLACED)
        for name in _listed(ready / _REPLACED, folder) - _listed(ready / MANIFEST, folder):
            _remove(folder, name)
        for name in own_files(ready):
            if name != MANIFEST:
                _move(ready / name, folder / name)
        _move(ready / MANIFEST, folder / MANIFEST)
    shutil.rmtree(ready, ignore_errors=True)


def _listed(manifest: Path, folder: Path) -> set[str]:
    """Those of our files in the folder that a manifest lists; all of a run's if it cannot be read."""
    try:
        return set(own_files(folder)) & set(json.loads(manifest.read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set(own_files(folder, epochs=False))


def _remove(folder: Path, name: str) -> None:
    path = folder / name
    path.unlink()
    if path.parent != folder:
        with suppress(OSError):  # It stays while anything else is in it.
            path.parent.rmdir()


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(exist_ok=True)
    os.replace(source, destination)
    sync_folder(destination.parent)
