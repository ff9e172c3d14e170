"""Finished parts of a run, kept on disk until the run is saved."""

import shutil
import zipfile
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from .._base.errors import InputError
from .._base.files import atomic_write, replace_text
from .._base.seeds import chosen_seed
from .._base.types import Array
from .._output.archives import write_fit, write_search
from .._products import Fit, Search
from .._saved import read_fit, read_search

CHECKPOINT = ".trapfit-checkpoint"

Key = TypeVar("Key", str, int)
Value = TypeVar("Value")


def discard(out: Path) -> None:
    shutil.rmtree(out / CHECKPOINT, ignore_errors=True)


class Checkpoint:
    """The parts that belong to `key`. What a run with other inputs or settings left is dropped."""

    def __init__(self, out: Path, key: str) -> None:
        self._folder = out / CHECKPOINT / key
        if not self._folder.is_dir():
            discard(out)
        self.maps = _Store(self._folder / "maps", str, _read_maps, _write_maps)

    def fits(self, key: str) -> MutableMapping[int, Fit]:
        return _Store(self._folder / f"fits-{key}", int, read_fit, write_fit)

    def seed(self) -> int:
        """A seed that is drawn once, so that a resumed run goes on with it."""
        path = self._folder / "seed"
        with suppress(OSError, ValueError):
            return int(path.read_text())
        seed = chosen_seed()
        replace_text(path, str(seed))
        return seed

    def search(self) -> Search | None:
        try:
            return read_search(self._folder)
        except InputError:
            return None

    def keep_search(self, search: Search) -> None:
        write_search(search, self._folder)


@dataclass(eq=False)
class _Store(MutableMapping[Key, Value]):
    """A mapping with one folder an entry. An entry that is damaged counts as missing, and is made again."""

    folder: Path
    key: Callable[[str], Key]
    read: Callable[[Path], Value]
    write: Callable[[Value, Path], None]

    def __getitem__(self, key: Key) -> Value:
        try:
            return self.read(self.folder / str(key))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise KeyError(key) from None

    def __setitem__(self, key: Key, value: Value) -> None:
        self.write(value, self.folder / str(key))

    def __delitem__(self, key: Key) -> None:
        try:
            shutil.rmtree(self.folder / str(key))
        except FileNotFoundError:
            raise KeyError(key) from None

    def __iter__(self) -> Iterator[Key]:
        keys = [self.key(path.name) for path in sorted(self.folder.glob("[!.]*"))]
        return (key for key in keys if key in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _read_maps(folder: Path) -> dict[str, Array]:
    with open(folder / "maps.npz", "rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _write_maps(maps: dict[str, Array], folder: Path) -> None:
    with atomic_write(folder / "maps.npz") as temporary:
        np.savez(temporary, **maps)  # type: ignore[arg-type]
