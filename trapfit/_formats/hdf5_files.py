"""HDF5 files, such as PynPoint's database."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .entries import Entry
from .images import SlicedImages
from .remarks import Remarks
from .size_limits import require_table_size
from .streams import reading


@contextmanager
def _opened(path: Path, name: str = "/") -> Iterator[Any]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"{path} is HDF5, which needs h5py: pip install 'trapfit[hdf5]'.") from error
    with reading(path, (Exception,)), _file(h5py, path) as file:
        yield file[name]


def _file(h5py: Any, path: Path) -> Any:
    """HDF5's lock fails where the file system has none, and while a program such as PynPoint has the file."""
    try:
        try:
            return h5py.File(path, "r")
        except OSError as error:
            if not re.search("unable to lock|file locking", str(error)):
                raise
            file = h5py.File(path, "r", locking=False)
            if isinstance(error, BlockingIOError):
                Remarks().warn(
                    f"Another program has {path.name} open for writing. What it has saved so far is read."
                )
            return file
    except OSError as error:
        if "already open for write" not in str(error):
            raise
        raise InputError(
            f"{path} is marked as open for writing. Close it in the program that has it or, if that has "
            "crashed, clear the mark with `h5clear -s`."
        ) from error


def entries(path: Path) -> list[Entry]:
    found: list[Entry] = []

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is None or item.dtype.kind not in "fiub":
            return
        entry = Entry(
            path=path,
            number=len(found),
            name=name,
            shape=item.shape,
            header={key.upper(): value for key, value in item.attrs.items()},
            images=partial(SlicedImages, path, item.shape, name, _opened),
            array=partial(_array, path, name, item.shape),
            kind="pynpoint" if f"header_{name}" in item.file else "hdf5",
        )
        found.append(entry)

    with _opened(path) as file:
        file.visititems(visit)
    return found


def _array(path: Path, name: str, shape: tuple[int, ...]) -> Array:
    require_table_size(math.prod(shape), path)
    with _opened(path, name) as dataset:
        return np.array(dataset[()], float)
