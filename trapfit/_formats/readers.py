"""Which reader a file needs, by its first bytes."""

import re
from pathlib import Path

from .._base.errors import InputError
from . import fits_files, hdf5_files, numpy_files
from .entries import Entry
from .streams import open_stream, reading

READERS = {
    b"SIMPLE  =": fits_files.entries,
    b"\x93NUMPY": numpy_files.npy_entries,
    b"PK\x03\x04": numpy_files.npz_entries,
    b"\x89HDF": hdf5_files.entries,
}


def list_entries(path: Path) -> list[Entry] | None:
    """The entries of a FITS, NumPy or HDF5 file; None for any other file."""
    with reading(path), open_stream(path) as file:
        start = file.read(64)
    if not start:
        raise InputError(f"{path} is empty. Copy or write it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer. Fetch the data with `git lfs pull`.")
    for magic, reader in READERS.items():
        if start.startswith(magic):
            return reader(path)
    if re.search(r"\.(fits?|fts|fz|np[yz]|h5|hdf5)(\.gz)?$", path.name.lower()):
        raise InputError(f"{path} does not start as its name says it should. Copy or write it again.")
    return None
