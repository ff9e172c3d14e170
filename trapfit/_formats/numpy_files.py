"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from .._base.errors import InputError
from .._base.types import Array
from .entries import Entry
from .images import ArrayImages, Images, RawImages
from .size_limits import require_memory, require_table_size
from .streams import is_compressed, open_stream, reading, truncated


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, Any]:
    version = npy.read_magic(file)
    return (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)


def npy_entries(path: Path) -> list[Entry]:
    with reading(path, (Exception,)), open_stream(path) as file:
        shape, fortran_order, dtype = _header(file)
        offset = file.tell()
    if dtype.kind not in "fiub":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{path} holds {kind}. Save a plain array of real numbers.")
    size = math.prod(shape) * dtype.itemsize
    if offset + size > path.stat().st_size and not is_compressed(path):
        raise truncated(path, offset + size, path.stat().st_size)

    def images() -> Images:
        return (
            ArrayImages(_load(path, None, size)) if fortran_order else RawImages(path, shape, dtype, offset)
        )

    array = partial(_small, path, None, shape)
    return [Entry(path=path, number=0, name="", shape=shape, images=images, array=array, kind="numpy")]


def npz_entries(path: Path) -> list[Entry]:
    with reading(path, (Exception,)), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
        kind = "vip" if "_vip_object.npy" in archive.namelist() else "numpy"
        found = [_member(path, archive, member, number, kind) for number, member in enumerate(members)]
    return [entry for entry in found if entry]


def _member(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, number: int, kind: str
) -> Entry | None:
    with archive.open(member) as file:
        shape, _, dtype = _header(file)
    # VIP pickles each attribute that is None, and starts the names of its own markers with _.
    if dtype.kind not in "fiub" or member.filename.startswith("_"):
        return None
    size = math.prod(shape) * dtype.itemsize
    if size > member.file_size:
        raise truncated(path, size, member.file_size)
    return Entry(
        path=path,
        number=number,
        name=member.filename.removesuffix(".npy"),
        shape=shape,
        images=lambda: ArrayImages(_load(path, member.filename, size)),
        array=partial(_small, path, member.filename, shape),
        kind=kind,
    )


def _small(path: Path, member: str | None, shape: tuple[int, ...]) -> Array:
    require_table_size(math.prod(shape), path)
    return _load(path, member, 0).astype(float)


def _load(path: Path, member: str | None, size: int) -> Array:
    require_memory(size, str(path), "Save the cube as FITS, of which only the needed region is read.")
    with reading(path, (Exception,)):
        if member is None:
            with open_stream(path) as file:
                return npy.read_array(file, allow_pickle=False)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)
