"""The entries of any binary file. NumPy's are never unpickled."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._base import InputError, warn
from .entries import Entry, reading
from .fits_files import FITS_STARTS, fits_entries


def list_entries(path: Path) -> list[Entry] | None:
    """The entries of a FITS, NumPy or HDF5 file, as its first bytes show; None for any other file."""
    with reading(path), path.open("rb") as file:
        start = file.read(240)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer. Fetch the data with `git lfs pull`.")
    if re.match(rb"NAXIS   = *[1-9]\d{3}", start[160:]):  # astropy would try to walk through them all
        raise InputError(f"{path} is damaged: its header claims over 999 axes. Write it again.")
    if start.startswith(FITS_STARTS):
        return fits_entries(path, is_packed=not start.startswith(b"SIMPLE"))
    if start.startswith(b"\x93NUMPY"):
        return _npy_entries(path)
    if start.startswith(b"PK\x03\x04"):
        return _npz_entries(path)
    if start.startswith(b"\x89HDF"):
        return _hdf5_entries(path)
    if re.search(r"\.(fits?|fts|fz|np[yz]|h5|hdf5)(\.gz)?$", path.name.lower()):
        raise InputError(f"{path} does not start as its name says it should. Copy or write it again.")
    return None


def _npy_entries(path: Path) -> list[Entry]:
    with reading(path), path.open("rb") as file:
        shape, is_fortran, dtype = _npy_header(file)
        layout = None if is_fortran else (dtype, file.tell())
    if dtype.kind not in "fiub":
        raise InputError(f"{path} holds pickled objects or other values. Save a plain array of real numbers.")
    return [Entry(path, 0, "", "numpy", partial(_opened_numpy, path.absolute(), ""), shape, layout=layout)]


def _npz_entries(path: Path) -> list[Entry]:
    entries = []
    with reading(path), zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(f"{path} is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
        kind = "vip" if "_vip_object" in names else "numpy"
        for number, name in enumerate(names):
            with archive.open(f"{name}.npy") as file:
                shape, _, dtype = _npy_header(file)
            # VIP pickles each attribute that is None, and starts the names of its own markers with _.
            if dtype.kind in "fiub" and not name.startswith("_"):
                opened = partial(_opened_numpy, path.absolute(), name)
                entries.append(Entry(path, number, name, kind, opened, shape, is_packed=True))
    return entries


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, Any]:
    is_first_version = npy.read_magic(file) == (1, 0)
    return npy.read_array_header_1_0(file) if is_first_version else npy.read_array_header_2_0(file)


@contextmanager
def _opened_numpy(path: Path, name: str) -> Iterator[Any]:
    with reading(path):
        if name:
            with np.load(path, allow_pickle=False) as archive:
                yield archive[name]
        else:
            yield np.load(path, mmap_mode="r", allow_pickle=False)


def _hdf5_entries(path: Path) -> list[Entry]:
    entries: list[Entry] = []

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is not None and item.dtype.kind in "fiub":
            kind = "pynpoint" if f"header_{name}" in item.file else "hdf5"
            opened = partial(_opened_hdf5, path.absolute(), name)
            header = {
                key.upper(): value.decode(errors="replace") if isinstance(value, bytes) else value
                for key, value in item.attrs.items()
            }
            entries.append(Entry(path, len(entries), name, kind, opened, item.shape, header))

    with _opened_hdf5(path, "/") as root:
        root.visititems(visit)
    return entries


@contextmanager
def _opened_hdf5(path: Path, name: str) -> Iterator[Any]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"{path} is HDF5, which needs h5py: pip install 'trapfit[hdf5]'.") from error
    with reading(path):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            # The lock fails where the file system has none, and while a program such as PynPoint holds it.
            file = h5py.File(path, "r", locking=False)
            if isinstance(error, BlockingIOError):
                warn(f"Another program has {path.name} open for writing. What it saved is read.")
        with file:
            yield file[name]
