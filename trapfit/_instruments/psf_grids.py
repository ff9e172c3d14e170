"""The files that STPSF's ``psf_grid`` writes. docs/your-data.md gives the source of each fact."""

import re
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Position
from .._formats import values
from .._formats.entries import Entry, header_number
from .._formats.remarks import Remarks
from .._formats.spelling import parse_number

# Up to WebbPSF 1.2, images are in the order of their keys. Later ones are by y, then x, whatever their keys.
KEY_ORDER_VERSION = re.compile(r"(0\.\d+|1\.[0-2])\.\d.*")


def is_grid(part: Entry) -> bool:
    return "DET_YX0" in part.header


def grid_options(
    part: Entry, given: dict[str, Any], corner: Position | None, remarks: Remarks
) -> dict[str, Any]:
    """The PSFs in detector pixels and their places in the cube, which starts at the detector's `corner`."""
    images = part.read_images().read_all(float).reshape(-1, *part.shape[-2:])
    factor = given.get("psf_oversampling") or header_number(part, "OVERSAMP", "--psf-oversampling")
    factor = values.number(factor, "--psf-oversampling", positive=True)
    if not 1 <= factor <= min(images.shape[1:]) / 3:
        raise InputError(f"{part.path} cannot be oversampled {factor:g} times. Check --psf-oversampling.")
    if factor > 1:
        images = _sampled(images, factor)
        remarks.note(f"{part.path.name} holds effective PSFs, which were read every {factor:g} pixels.")
    found = {"psf": images, "psf_oversampling": None}
    if len(images) == 1 or "psf_positions" in given:
        return found
    if corner is None:
        remarks.note(
            "The PSF grid's DET_YX are taken as pixels of the cube. For a subarray, give --psf-positions."
        )
    return found | {"psf_positions": _positions(part, len(images)) - (corner or (0, 0))}


def _sampled(images: Array, factor: float) -> Array:
    """Each value is already the light of a whole detector pixel there: summing would blur it twice."""
    from scipy.ndimage import map_coordinates

    middles = (np.array(images.shape[1:]) - 1) / 2
    axes = [middle + factor * np.arange(-(middle // factor), middle // factor + 1) for middle in middles]
    places = np.meshgrid(*axes, indexing="ij")
    return np.array([map_coordinates(image, places, mode="nearest") for image in images])


def _positions(part: Entry, count: int) -> Array:
    """Shape (image, 2), as (x, y) on the detector."""
    rows = []
    for key in (f"DET_YX{k}" for k in range(count)):
        words = re.sub(r"np\.\w+|[()\[\]]", "", str(part.header.get(key, ""))).split(",")
        try:
            y, x = (parse_number(word.strip()) for word in words)
        except ValueError:
            raise InputError(
                f"{part.path} has {count} PSFs, but no (y, x) under {key}. Give --psf-positions."
            ) from None
        rows.append((y, x))
    version = str(part.header.get("VERSION", ""))
    return np.array(sorted(rows) if version and not KEY_ORDER_VERSION.fullmatch(version) else rows)[:, ::-1]
