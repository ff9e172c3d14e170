"""The oversampling that a PSF's file states. docs/your-data.md gives the source of each header key."""

import math
from typing import Any

from .._base.errors import InputError
from .._formats import values
from .._formats.entries import Entry, header_number
from .._formats.remarks import Remarks

FLAG = "--psf-oversampling"
# STPSF's extensions in detector pixels, the more realistic first. They keep the finer grid's DET_SAMP.
DETECTOR_PARTS = ("DET_DIST", "DET_SAMP")
# DET_SAMP comes before OVERSAMP, which poppy uses for the padding of its transforms.
FACTOR_KEYS = ("OSAMP", "DET_SAMP", "OVERSAMP", "OVERSAMPLING", "OVERSAMPLE")
STEP_KEY = "PSF_SAMP"
SCALE_KEYS = ("PIXELSCL", "PIXSCALE")
# Nominal and calibrated pixel scales differ by less than this factor.
SAME_SCALE = 1.1


def file_oversampling(part: Entry, given: Any, pixel_scale_mas: float | None, remarks: Remarks) -> Any:
    """The user's factor, else the one that the header states, else that of the two pixel scales."""
    key, stated = _stated(part)
    if given is not None:
        if stated is not None and not math.isclose(values.number(given, FLAG), stated, rel_tol=1e-3):
            remarks.warn(f"{key} in {part.path.name} means a factor {stated:g}, but {FLAG} {given} was used.")
        return given
    scale_key, implied = _implied(part, pixel_scale_mas)
    if stated is None and implied is not None and implied > SAME_SCALE:
        key, stated = f"{scale_key} and the pixel scale", implied
    elif stated and implied and abs(math.log(implied / stated)) > math.log(SAME_SCALE):
        remarks.warn(
            f"{key} in {part.path.name} means a factor {stated:g}, which was used, but {scale_key} and the "
            f"pixel scale give {implied:.3g}. If they are right, give {FLAG} {implied:.3g}."
        )
    if stated not in (None, 1):
        remarks.note(f"The PSF's oversampling comes from {key} in {part.path.name}.")
    return stated


def _stated(part: Entry) -> tuple[str, float | None]:
    name, header = part.name.upper(), part.header
    if name in DETECTOR_PARTS or ("CALCSAMP" in header and header.get("OVERSAMP") == 1):
        return f"The part {part.label}", 1.0
    key = next((key for key in (*FACTOR_KEYS, STEP_KEY) if key in header), None)
    if key is None:
        return "", None
    try:
        value = header_number(part, key, FLAG)
    except InputError:
        value = math.nan
    return key, 1 / value if key == STEP_KEY and value else value


def _implied(part: Entry, pixel_scale_mas: float | None) -> tuple[str, float | None]:
    in_arcsec = part.kind == "fits" and str(part.header.get("PIXUNIT", "arcsec")).startswith("arcsec")
    for key in SCALE_KEYS:
        scale = part.header.get(key)
        # No imager has pixels of half an arcsecond: such a number is in another unit.
        if in_arcsec and pixel_scale_mas and isinstance(scale, float) and 0 < scale < 0.5:
            return key, pixel_scale_mas / (1000 * scale)
    return "", None
