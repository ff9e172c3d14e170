"""FITS files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.silence import silenced
from .._base.types import Array
from .columns import Column
from .entries import Entry
from .images import RawImages, Scaling, SlicedImages, scaled
from .size_limits import require_table_size
from .spelling import unit_in, unit_named
from .streams import is_compressed, open_stream, reading, truncated

DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
BLOCK_BYTES = 2880


@contextmanager
def opened_fits(path: Path, **manner: bool) -> Iterator[Any]:
    """Images come as they are stored, since what astropy makes of BLANK differs between its releases."""
    from astropy.io import fits

    # astropy meets a damaged file with errors of many kinds, and warns of blemishes that do no harm here.
    with (
        reading(path, (Exception,)),
        silenced(),
        fits.open(path.absolute(), memmap=False, do_not_scale_image_data=True, **manner) as hdus,
    ):
        yield hdus


@contextmanager
def _tiles(path: Path, number: str) -> Iterator[Any]:
    """A tile-compressed image, of which only the tiles that are needed are unpacked."""
    with opened_fits(path) as hdus:
        yield hdus[int(number)].section


def entries(path: Path) -> list[Entry]:
    _require_sound_start(path)
    found = []
    with opened_fits(path) as hdus:
        primary = _cards(hdus[0].header)
        for number, hdu in enumerate(hdus):
            header = _cards(hdu.header) if number else primary
            if entry := _entry(path, number, hdu, header, primary):
                found.append(entry)
    return found


def _require_sound_start(path: Path) -> None:
    """Refuse a count of axes that astropy would try to walk through."""
    with reading(path), open_stream(path) as file:
        card = file.read(240)[160:]
    count = card[9:].split(b"/")[0].strip()
    if card.startswith(b"NAXIS   =") and count.isdigit() and int(count) > 999:
        raise InputError(f"{path} is damaged: its header claims {int(count):,} axes. Write it again.")


def _cards(header: Any) -> dict[str, Any]:
    from astropy.io.fits import VerifyError

    cards: dict[str, Any] = {}
    for card in header.cards:
        try:
            cards.setdefault(card.keyword.upper(), card.value)
        except VerifyError:  # one malformed card must not cost the file
            continue
    return cards


def _entry(path: Path, number: int, hdu: Any, own: dict[str, Any], primary: dict[str, Any]) -> Entry | None:
    from astropy.io import fits

    shape = tuple(int(own[f"NAXIS{axis}"]) for axis in range(own.get("NAXIS", 0), 0, -1))
    if not shape or min(shape) < 1:
        return None
    place = hdu.fileinfo()
    name = str(own.get("EXTNAME", "")).strip()
    entry = partial(Entry, path=path, number=number, name=name, header=primary | own)
    is_tiled = isinstance(hdu, fits.CompImageHDU)
    if is_tiled or not hdu.is_image:
        _require_length(path, place["datLoc"] + place["datSpan"] - BLOCK_BYTES + 1)
    if not is_tiled and not hdu.is_image:
        return entry(columns=partial(_columns, path, number, math.prod(shape) // 8))
    dtype = np.dtype(DTYPES[own["BITPIX"]])
    blank = own.get("BLANK") if dtype.kind != "f" else None
    scaling = (float(own.get("BSCALE", 1)), float(own.get("BZERO", 0)), blank)
    if is_tiled:
        images: Any = partial(SlicedImages, path, shape, str(number), _tiles, scaling)
    else:
        _require_length(path, place["datLoc"] + math.prod(shape) * dtype.itemsize)
        images = partial(RawImages, path, shape, dtype, place["datLoc"], scaling)
    units = (unit_named(str(own.get(key, ""))) for key in ("BUNIT", "UNIT", "UNITS"))
    array = partial(_array, path, number, shape, scaling)
    return entry(shape=shape, unit=next(filter(None, units), None), images=images, array=array)


def _require_length(path: Path, claimed: int) -> None:
    held = path.stat().st_size
    if claimed > held and not is_compressed(path):
        raise truncated(path, claimed, held)


def _array(path: Path, number: int, shape: tuple[int, ...], scaling: Scaling) -> Array:
    require_table_size(math.prod(shape), path)
    with opened_fits(path) as hdus:
        return np.array(scaled(hdus[number].data, *scaling), float)


def _columns(path: Path, number: int, size: int) -> list[Column]:
    require_table_size(size, path)
    columns = []
    with opened_fits(path) as hdus:
        table = hdus[number]
        for position, column in enumerate(table.columns):
            values = np.asarray(table.data[column.name])
            if values.dtype.kind not in "fiu":
                continue
            unit = unit_named(column.unit or "") or unit_in(column.name)
            # IDL writes a whole vector into the one cell of one row; (x, y) pairs share a column.
            values = np.atleast_1d(values.squeeze()).astype(float)
            parts = [values] if values.ndim == 1 else values.reshape(len(values), -1).T
            columns += [Column(path, position, column.name, part, unit) for part in parts]
    return columns
