"""What a PSF's file says of its sampling and its place. docs/psf.md gives the source of each fact."""

import math
import re
from typing import Any

import numpy as np

from .._base import Array, InputError, Position
from .._formats import values
from .._formats.entries import Entry
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile

FLAG = "--psf-oversampling"
# STPSF's extensions in detector pixels, the more realistic first. They keep the finer grid's DET_SAMP.
DETECTOR_PARTS = ("DET_DIST", "DET_SAMP")
# DET_SAMP comes before OVERSAMP, which poppy uses for the padding of its transforms.
FACTOR_KEYS = ("OSAMP", "DET_SAMP", "OVERSAMP", "OVERSAMPLING", "OVERSAMPLE", "PSF_SAMP")
# Nominal and calibrated pixel scales differ by less than this factor.
SAME_SCALE = 1.1


def psf_options(file: SideFile, given: dict[str, Any], corner: Position | None) -> dict[str, Any]:
    """The PSF, its oversampling and its places in the cube, which starts at the detector's `corner`."""
    factor = given.get("psf_oversampling")
    part = file.image_entry(DETECTOR_PARTS if factor is None else ())
    if part is None:
        return {"psf": file.images(part)}
    if "DET_YX0" not in part.header:
        scale = values.pixel_scale(given.get("pixel_scale_mas"))
        factor = _oversampling(part, factor, scale, file.remarks)
        return {"psf": file.images(part), "psf_oversampling": factor, "psf_cards": part.header}
    key = "DET_SAMP" if "DET_SAMP" in part.header else "OVERSAMP"
    images = _sampled_grid(part, factor or part.header_number(key, FLAG), file.remarks)
    options = {"psf": images, "psf_oversampling": None, "psf_cards": part.header}
    if len(images) > 1 and "psf_positions" not in given:
        if corner is None:
            file.remarks.note("DET_YX are taken as pixels of the cube. For a subarray, give --psf-positions.")
        options["psf_positions"] = _grid_positions(part, len(images)) - (corner or (0, 0))
    return options


def _oversampling(part: Entry, given: Any, pixel_scale_mas: float | None, remarks: Remarks) -> Any:
    """The user's factor, else the one that the header states, else that of the two pixel scales."""
    key, stated = _stated(part, remarks)
    if given is not None:
        if stated is not None and not math.isclose(values.number(given, FLAG), stated, rel_tol=1e-3):
            remarks.warn(f"{key} in {part.path.name} means a factor {stated:g}, but {FLAG} {given} was used.")
        return given
    scale_key = "PIXELSCL" if "PIXELSCL" in part.header else "PIXSCALE"
    scale = part.header.get(scale_key)
    in_arcsec = part.kind == "fits" and str(part.header.get("PIXUNIT", "arcsec")).startswith("arcsec")
    # No imager has pixels of half an arcsecond: such a number is in another unit.
    if in_arcsec and pixel_scale_mas and isinstance(scale, float) and 0 < scale < 0.5:
        implied = pixel_scale_mas / (1000 * scale)
        if stated is None and implied > SAME_SCALE:
            key = f"{scale_key} and the pixel scale"
            stated = implied
        elif stated and not 1 / SAME_SCALE <= implied / stated <= SAME_SCALE:
            remarks.warn(
                f"{key} in {part.path.name} means a factor {stated:g}, which was used, but {scale_key} and "
                f"the pixel scale give {implied:.3g}. If they are right, give {FLAG} {implied:.3g}."
            )
    if stated not in (None, 1):
        remarks.note(f"The PSF's oversampling comes from {key} in {part.path.name}.")
    return stated


def _stated(part: Entry, remarks: Remarks) -> tuple[str, float | None]:
    if part.name.upper() in DETECTOR_PARTS or (
        "CALCSAMP" in part.header and part.header.get("OVERSAMP") == 1
    ):
        remarks.note(f"The PSF is part {part.label} of {part.path.name}, which is in detector pixels.")
        return f"The part {part.label}", 1.0
    key = next((key for key in FACTOR_KEYS if key in part.header), "")
    try:
        value = part.header_number(key, FLAG)
    except InputError:
        return key, math.nan if key else None
    return key, 1 / value if key == "PSF_SAMP" and value else value


def _sampled_grid(part: Entry, factor: Any, remarks: Remarks) -> Array:
    """In STPSF's grids, each value is already a whole detector pixel's light: summing would blur it twice."""
    from scipy.ndimage import map_coordinates

    images = part.images().read_all(float).reshape(-1, *part.shape[-2:])
    factor = values.number(factor, FLAG, positive=True)
    if not 1 <= factor <= min(images.shape[1:]) / 3:
        raise InputError(f"{part.path} cannot be oversampled {factor:g} times. Check {FLAG}.")
    if factor == 1:
        return images
    remarks.note(f"{part.path.name} holds effective PSFs, which were read every {factor:g} pixels.")
    middles = (np.array(images.shape[1:]) - 1) / 2
    axes = [middle + factor * np.arange(-(middle // factor), middle // factor + 1) for middle in middles]
    places = np.meshgrid(*axes, indexing="ij")
    return np.array([map_coordinates(image, places, mode="nearest") for image in images])


def _grid_positions(part: Entry, count: int) -> Array:
    """Shape (image, 2), as (x, y) on the detector."""
    rows = []
    for key in (f"DET_YX{k}" for k in range(count)):
        try:
            y, x = map(float, re.sub(r"np\.\w+|[()\[\]]", "", str(part.header.get(key))).split(","))
        except ValueError:
            raise InputError(f"{part.path} has no (y, x) under {key}. Give --psf-positions.") from None
        rows.append((y, x))
    # Up to WebbPSF 1.2, images are in the order of their keys. Later ones are by y, then x.
    in_key_order = re.fullmatch(r"|(0\.\d+|1\.[0-2])\.\d.*", str(part.header.get("VERSION", "")))
    return np.array(rows if in_key_order else sorted(rows))[:, ::-1]
