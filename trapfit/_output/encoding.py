"""A result as one FITS file: its arrays in HDUs, and all else as JSON in the last HDU, ``RECORD``.

The record names types from a fixed list, so reading a file never runs code from it.
"""

import json
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from astropy.io import fits

from .._base.errors import InputError
from .._base.files import atomic_write
from .._base.settings import ReferenceGeometry, Settings, Uncertainties
from .._base.silence import silenced
from .._base.types import Array
from .._results.fit import Chain, Spectrum
from .._results.flags import Flag
from .._results.search import Candidate, Field, SetAside, Source
from .._results.text import PEAK_COUNTS
from .._version import __version__

# Format 2 only added fields, whose defaults are what format 1 meant.
FORMAT_VERSION = 2

_RESULTS = (Candidate, Chain, Field, Flag, SetAside, Source, Spectrum)
_TYPES = {kind.__name__: kind for kind in (*_RESULTS, ReferenceGeometry, Settings, Uncertainties)}

Result = TypeVar("Result")
# Where an array is in the file: its HDU's number, and its column if that HDU is a table.
Place = tuple[int, str | None]


class Archive:
    """A FITS file in the making. Arrays that users read are added by name; `write` adds the rest."""

    def __init__(self, target: str | None, *, peak_counts: bool) -> None:
        primary = fits.PrimaryHDU()
        if target:
            primary.header["OBJECT"] = header_text(target)
        primary.header["CREATOR"] = f"trapfit {__version__}"
        primary.header["TRAPFMT"] = (FORMAT_VERSION, "version of trapfit's output format")
        if peak_counts:
            primary.header["CONTUNIT"] = (PEAK_COUNTS, "of contrasts: the PSF is a stand-in")
        self._hdus = [primary]
        self._places: dict[int, Place] = {}
        self._held: list[Array] = []  # An id is unique only while its array lives.

    def add_image(self, name: str, array: Array, cards: Mapping[str, Any]) -> None:
        # astropy swaps bytes in place while it writes, so it gets a copy. FITS has no image of booleans.
        data = np.array(array, dtype=np.uint8 if array.dtype == bool else None, ndmin=1)
        hdu = fits.ImageHDU(data, name=name)
        hdu.header.update(cards)
        self._note(array, None)
        self._hdus.append(hdu)

    def add_table(
        self, name: str, columns: Mapping[str, Array], units: Mapping[str, Any], cards: Mapping[str, Any]
    ) -> None:
        described = [fits.Column(key, "D", units[key], array=np.array(data)) for key, data in columns.items()]
        hdu = fits.BinTableHDU.from_columns(described, name=name)
        hdu.header.update(cards)
        for column, array in columns.items():
            self._note(array, column)
        self._hdus.append(hdu)

    def write(self, result: object, path: Path) -> None:
        record = json.dumps(_encode(result, self._describe), allow_nan=False).encode()
        self.add_image("RECORD", np.frombuffer(record, np.uint8), {"CRC32": zlib.crc32(record)})
        with atomic_write(path) as temporary, open(temporary, "wb") as file:
            fits.HDUList(self._hdus).writeto(file)

    def _note(self, array: Array, column: str | None) -> None:
        self._held.append(array)
        self._places.setdefault(id(array), (len(self._hdus), column))

    def _describe(self, array: Array) -> dict[str, Any]:
        if id(array) not in self._places:
            self.add_image(f"ARRAY{len(self._hdus)}", array, {})
        hdu, column = self._places[id(array)]
        layout = {"dtype": array.dtype.name, "shape": array.shape}
        return {"hdu": hdu, "column": column, **layout, "crc32": _checksum(array)}


def header_text(text: str) -> str:
    """FITS headers hold printable ASCII alone. The record keeps the true text."""
    return "".join(char if " " <= char <= "~" else ascii(char)[1:-1] for char in text)


def _checksum(array: Array) -> int:
    return zlib.crc32(array.astype(array.dtype.newbyteorder("<")).tobytes())


def _encode(value: Any, describe: Callable[[Array], dict[str, Any]]) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": describe(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if is_dataclass(value):
        # A candidate's field is its search's, which is stored once.
        names = [entry.name for entry in fields(value) if entry.compare]
        return {type(value).__name__: {name: _encode(getattr(value, name), describe) for name in names}}
    if isinstance(value, Mapping):
        return {"mapping": {key: _encode(item, describe) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_encode(item, describe) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _decode(value: Any, hdus: fits.HDUList, types: Mapping[str, type]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, hdus, types) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return _read_array(content, hdus)
    if kind == "float":
        return float(content)
    items = {key: _decode(item, hdus, types) for key, item in content.items()}
    if kind == "Settings":
        items.pop("spectral_references", None)  # Results before 0.3.0 hold this switch, which did nothing.
    return items if kind == "mapping" else types[kind](**items)


def _read_array(entry: Mapping[str, Any], hdus: fits.HDUList) -> Array:
    hdu = hdus[entry["hdu"]]
    data = hdu.data if entry["column"] is None else hdu.data[entry["column"]]
    array = np.array(() if data is None else data, dtype=entry["dtype"]).reshape(entry["shape"])
    if _checksum(array) != entry["crc32"]:
        raise ValueError(f"the numbers in {hdu.name} are not those that were written")
    return array


def require_known_format(version: Any, path: Path) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has no trapfit format version. Give a folder that trapfit wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, and trapfit {__version__} reads formats up to "
            f"{FORMAT_VERSION}. Upgrade trapfit."
        )


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged ({cause}). Restore it from a copy, or repeat the run.")


def read_record(path: Path, kind: type[Result], *parts: type) -> Result:
    """The result that `Archive.write` wrote, with types of its own, or an InputError that says why not."""
    if not path.is_file():
        raise InputError(f"{path} is missing. Restore it from a copy, or repeat the run.")
    try:
        with open(path, "rb") as file, silenced():  # The checksums decide what is damaged.
            hdus = fits.open(file, memmap=False)
            require_known_format(hdus[0].header.get("TRAPFMT"), path)
            record = _read_json(hdus["RECORD"])
            if list(record) != [kind.__name__]:
                raise ValueError(f"it holds no {kind.__name__}")
            return _decode(record, hdus, _TYPES | {each.__name__: each for each in (kind, *parts)})
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read. Check its permissions.") from error
    except Exception as error:  # A broken FITS file can raise nearly anything.
        raise damaged(path, error) from error


def _read_json(hdu: fits.ImageHDU) -> Any:
    record = hdu.data.tobytes()
    if zlib.crc32(record) != hdu.header["CRC32"]:
        raise ValueError("its record is not the one that was written")
    return json.loads(record)
