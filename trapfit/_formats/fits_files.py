"""FITS files, which astropy reads, gzipped or not."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import InputError, silenced
from .columns import Column
from .entries import Entry, reading
from .remarks import Remarks
from .size_limits import require_table_size
from .spelling import unit_in, unit_named
from .values import listed

# The first bytes of a plain file, and of those that gzip, bzip2 and xz have packed.
FITS_STARTS = (b"SIMPLE  =", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# A run reads only the rows around the star, so summing a larger input could take longer than the run.
MOST_SUMMED_BYTES = 2 * 10**9


@contextmanager
def _hdus(path: Path, **manner: bool) -> Iterator[Any]:
    """Images come as they are stored, since what astropy makes of BLANK differs between its releases."""
    from astropy.io import fits

    # astropy warns of blemishes that do no harm here.
    with reading(path), silenced(), fits.open(path, do_not_scale_image_data=True, **manner) as hdus:
        yield hdus


@contextmanager
def _opened(path: Path, number: int, whole: bool) -> Iterator[Any]:
    """Of a tile-compressed image, a section unpacks only the tiles that are needed."""
    with _hdus(path, memmap=False) as hdus:
        yield hdus[number].data if whole else hdus[number].section


def fits_entries(path: Path, is_packed: bool) -> list[Entry]:
    from astropy.io.fits import CompImageHDU

    entries = []
    with _hdus(path) as hdus:
        primary = _cards(hdus[0].header)
        for number, hdu in enumerate(hdus):
            own = _cards(hdu.header) if number else primary
            shape = tuple(own[f"NAXIS{axis}"] for axis in range(own.get("NAXIS", 0), 0, -1))
            if min(shape, default=0) < 1:
                continue
            # Only the padding of the last block of 2880 bytes may be missing.
            place = hdu.fileinfo()
            if place["datLoc"] + place["datSpan"] - 2880 >= path.stat().st_size and not is_packed:
                raise InputError(f"{path} is truncated: its header calls for more data. Copy it again.")
            opened = partial(_opened, path.absolute(), number, is_packed or not hdu.is_image)
            entry = partial(Entry, path, number, str(own.get("EXTNAME", "")).strip(), "fits", opened)
            if hdu.is_image:
                blank = own.get("BLANK") if own["BITPIX"] > 0 else None
                scaling = (float(own.get("BSCALE", 1)), float(own.get("BZERO", 0)), blank)
                is_plain = not is_packed and not isinstance(hdu, CompImageHDU)
                layout = (np.dtype(DTYPES[own["BITPIX"]]), place["datLoc"]) if is_plain else None
                entries.append(entry(shape, primary | own, scaling, is_packed, layout))
            else:
                entries.append(entry(columns=partial(_columns, path, opened, math.prod(shape) // 8)))
    return entries


def _cards(header: Any) -> dict[str, Any]:
    from astropy.io.fits import VerifyError

    cards: dict[str, Any] = {}
    for card in header.cards:
        with suppress(VerifyError):  # one malformed card must not cost the file
            cards.setdefault(card.keyword.upper(), card.value)
    return cards


def _columns(path: Path, opened: Any, n_values: int) -> list[Column]:
    require_table_size(n_values, path)
    columns = []
    with opened() as table:
        for position, column in enumerate(table.columns):
            # IDL writes a whole vector into the one cell of one row; (x, y) pairs share a column.
            values = np.atleast_1d(np.asarray(table[column.name]).squeeze())
            if values.dtype.kind in "fiu":
                unit = unit_named(column.unit or "") or unit_in(column.name)
                parts = values.reshape(len(values), -1).T.astype(float)
                columns += [Column(path, position, column.name, part, unit) for part in parts]
    return columns


def check_datasums(paths: Iterable[Path], remarks: Remarks) -> None:
    """It only warns, since many programs change the data and copy the old header."""
    bytes_left = MOST_SUMMED_BYTES
    wrong = []
    unread = []
    for path in dict.fromkeys(paths):
        with reading(path), path.open("rb") as file:
            if not file.read(9).startswith(FITS_STARTS):
                continue
        with _hdus(path, disable_image_compression=True) as hdus:
            summed = [hdu for hdu in hdus if hdu.size and str(hdu.header.get("DATASUM")).strip().isdecimal()]
            if sum(hdu.size for hdu in summed) > bytes_left:
                unread.append(path.name)
                continue
            bytes_left -= sum(hdu.size for hdu in summed)
            if not all(hdu.verify_datasum() for hdu in summed):
                wrong.append(path.name)
    if unread:
        remarks.note(f"DATASUM was not checked beyond {MOST_SUMMED_BYTES / 1e9:g} GB: {listed(unread, 3)}.")
    if wrong:
        remarks.warn(
            f"The data of {listed(wrong)} do not match their DATASUM. Unless a program changed them and "
            "kept the header, they are damaged: copy them again."
        )
