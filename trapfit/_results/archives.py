"""A result as one FITS file: its arrays in HDUs, and all else as JSON in the last HDU, ``RECORD``.

Every field of a dataclass is written, and is read back by its annotation. A file names no type, so reading
it runs no code. A field that the file lacks takes its default, and one that no longer exists is dropped.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._base import Array, InputError, silenced
from .._base.settings import Settings
from .._version import __version__
from .frozen import Record
from .tables import unit_of
from .text import PEAK_COUNTS, name_of

FORMAT_VERSION = 3
# The record has these in place of an array. `column` is None unless the HDU is a table.
_ARRAY_KEYS = ("hdu", "column", "dtype", "shape", "crc32")

# By the name of the HDU: an image or the columns of a table, and its header cards.
Extensions = dict[str, tuple[Any, Mapping[str, Any]]]


def archive(result: Any, extensions: Extensions) -> fits.HDUList:
    """The file of a result. `extensions` are for users to read, and its other arrays are kept as bytes."""
    hdus = fits.HDUList([fits.PrimaryHDU(header=primary_header(result))])
    places: dict[int, tuple[int, str | None]] = {}
    for name, (content, cards) in extensions.items():
        # astropy swaps bytes in place while it writes, so it gets copies.
        if isinstance(content, Mapping):
            columns = [fits.Column(key, "D", unit_of(key), array=np.array(content[key])) for key in content]
            hdu = fits.BinTableHDU.from_columns(columns, name=name)
            places |= {id(array): (len(hdus), column) for column, array in content.items()}
        else:
            hdu = fits.ImageHDU(np.array(content), name=name)
            places[id(content)] = (len(hdus), None)
        hdu.header.update(cards)
        hdus.append(hdu)

    def encoded(value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            return for_json(value)
        data = _bytes_of(value)
        if id(value) not in places:
            places[id(value)] = (len(hdus), None)
            hdus.append(fits.ImageHDU(np.frombuffer(data, np.uint8), name=f"ARRAY{len(hdus)}"))
        entry = (*places[id(value)], value.dtype.newbyteorder("<").str, value.shape, zlib.crc32(data))
        return dict(zip(_ARRAY_KEYS, entry, strict=True))

    record = json.dumps(result, default=encoded).encode()
    header = fits.Header({"CRC32": zlib.crc32(record)})
    hdus.append(fits.ImageHDU(np.frombuffer(record, np.uint8), header, name="RECORD"))
    return hdus


def primary_header(result: Any) -> fits.Header:
    header = fits.Header({"CREATOR": f"trapfit {__version__}"})
    header["TRAPFMT"] = (FORMAT_VERSION, "version of trapfit's output format")
    if getattr(result, "name", None):
        header["OBJECT"] = header_text(result.name)
    if getattr(result, "_peak_counts", False):
        header["CONTUNIT"] = (PEAK_COUNTS, "of contrasts: the PSF is a stand-in")
    return header


def header_text(text: str) -> str:
    """FITS headers hold printable ASCII alone. The record keeps the true text."""
    return "".join(char if " " <= char <= "~" else ascii(char)[1:-1] for char in text)


def for_json(value: Any) -> Any:
    """What JSON holds in place of a value that it does not know."""
    if isinstance(value, Settings):
        return {entry.name: name_of(getattr(value, entry.name)) for entry in fields(value)}
    if is_dataclass(value):
        return {entry.name: getattr(value, entry.name) for entry in fields(value) if entry.compare}
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise InputError(f"The result holds a {type(value).__name__}, which JSON cannot. Give it as text.")


def _bytes_of(array: Array) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def read_archive(path: Path, kind: type[Record]) -> Record:
    """The result that `archive` holds, of this or any earlier format."""
    with reading(path), open(path, "rb") as file, silenced():  # The checksums decide what is damaged.
        hdus = fits.open(file, memmap=False)
        version = known_format(hdus[0].header.get("TRAPFMT"), path)
        text = hdus["RECORD"].data.tobytes()
        if zlib.crc32(text) != hdus["RECORD"].header["CRC32"]:
            raise ValueError("its record is not the one that was written")
        record = json.loads(text, object_hook=lambda entry: _decoded(entry, hdus))
        return _converter().structure(_without_tags(record) if version < 3 else record, kind)


def _without_tags(value: Any) -> Any:
    """Formats 1 and 2 wrapped a value in its type, as in ``{"Flag": {...}}`` or ``{"float": "nan"}``."""
    if isinstance(value, list):
        return [_without_tags(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return content
    if tag == "float":
        return float(content)
    items = {key: _without_tags(item) for key, item in content.items()}
    if tag in ("MotionRecord", "OrbitRecord"):  # These kept their row of the table apart.
        return items.pop("values") | items
    return items


def _decoded(entry: dict[str, Any], hdus: fits.HDUList) -> Any:
    if tuple(entry) != _ARRAY_KEYS:
        return entry
    hdu = hdus[entry["hdu"]]
    data = np.empty(0) if hdu.data is None else hdu.data
    data = data if entry["column"] is None else data[entry["column"]]
    array = np.frombuffer(data, entry["dtype"]) if data.dtype == np.uint8 else np.array(data, entry["dtype"])
    if zlib.crc32(_bytes_of(array)) != entry["crc32"]:
        raise ValueError(f"the numbers in {hdu.name} are not those that were written")
    return array.reshape(entry["shape"])


@cache
def _converter() -> Any:
    import cattrs  # Only reading needs it.

    def as_it_is(value: Any, kind: Any) -> Any:
        return value

    converter = cattrs.Converter(detailed_validation=False, structure_fallback_factory=lambda kind: as_it_is)
    converter.register_structure_hook(float, as_it_is)
    converter.register_structure_hook(str, as_it_is)
    return converter


def known_format(version: Any, path: Path) -> int:
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has no trapfit format version. Give a folder that trapfit wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, and trapfit {__version__} reads formats up to "
            f"{FORMAT_VERSION}. Upgrade trapfit."
        )
    return version


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a saved file into a message that names it."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read. Check its permissions.") from error
    except Exception as error:  # A broken file can raise nearly anything.
        fault = "missing" if isinstance(error, FileNotFoundError) else f"damaged ({error})"
        raise InputError(f"{path} is {fault}. Restore it from a copy, or repeat the run.") from error
