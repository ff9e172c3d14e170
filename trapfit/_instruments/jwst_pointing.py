"""Where JWST's headers put the star, and the shape of their pixels. docs/jwst.md gives each fact's source."""

import math

import erfa
import numpy as np

from .._base import Array, Position
from .jwst_exposures import Exposure

# What each filter adds to the (x, y) of a star behind NIRCam's masks, in pixels.
FILTER_SHIFTS = {
    "F182M": (-0.071, -1.365),
    "F187N": (-0.108, -1.216),
    "F200W": (2.543, 4.119),
    "F212N": (0.037, 0.344),
    "F250M": (0.056, -2.038),
    "F300M": (0.086, -0.526),
    "F322W2": (0.198, -0.583),
    "F356W": (0.783, -0.159),
    "F360M": (0.204, -0.087),
    "F410M": (0.209, -0.132),
    "F430M": (0.196, -0.182),
    "F444W": (0.177, -0.205),
    "F460M": (0.237, -0.766),
    "F480M": (0.226, -0.899),
}
# How far along a bar each aperture lies from the bar's own, in pixels of the detector that it is named for.
BAR_PLACES = {
    "MASKLWB": {"F250M": 105.2, "F277W": 78.8, "F300M": 80.8, "F335M": 62.1, "F356W": 37.3, "F360M": 49.0}
    | {"F410M": 26.0, "F430M": 16.0, "F444W": -11.6, "F460M": -1.5, "F480M": -13.7, "NARROW": 133.0},
    "MASKSWB": {"F182M": -56.9, "F187N": -50.4, "F200W": 6.4, "F210M": -1.1, "F212N": 4.7, "NARROW": -263.0},
}
BAR_DETECTORS = {"MASKLWB": "NRCA5", "MASKSWB": "NRCA4"}
LONG_OVER_SHORT = 2.03  # the channels' pixel scales
WIDE_SUBARRAY_PLACE = 62.5  # the long bar's own aperture in the subarray of 400 x 256 px
NARROW_RISE_PX = 0.3
# Offsets that only brought the star to the mask: NIRCam's before this date, and MIRI's of this size.
NIRCAM_OFFSETS_FROM = "2022-07-01"
MIRI_MASK_OFFSET_ARCSEC = (0.2185, 0.1273)
WIDEST_DITHER_ARCSEC = 0.06
MOST_DISTORTION = 0.05  # A CD matrix that departs more from the roll angle is not that of these pixels.
FARTHEST_AU = 0.05  # from the Earth; L2 is at 0.01


def star_of(exposure: Exposure, flag: str) -> Position:
    """The zero-based (x, y): as measured, or else where the telescope aimed it."""
    place = np.array([exposure.number(key, flag) - 1 for key in exposure.center_keys])
    if not exposure.is_measured:
        place += _dither_px(exposure)
        if exposure.is_nircam:
            place += np.add(FILTER_SHIFTS.get(exposure.setup[0], (0, 0)), _along_the_bar(exposure))
    return float(place[0]), float(place[1])


def _dither_px(exposure: Exposure) -> Array:
    keys = "XOFFSET", "YOFFSET", "PIXAR_A2"
    if not exposure.has(*keys):
        return np.zeros(2)
    *offset, area = (exposure.science.header[key] for key in keys)
    if exposure.is_nircam and "" < exposure.text("DATE-OBS") < NIRCAM_OFFSETS_FROM:
        offset = offset if math.hypot(*offset) < WIDEST_DITHER_ARCSEC else [0, 0]
    elif not exposure.is_nircam and math.dist(offset, MIRI_MASK_OFFSET_ARCSEC) < WIDEST_DITHER_ARCSEC:
        offset = np.subtract(offset, MIRI_MASK_OFFSET_ARCSEC).tolist()
    return np.divide(offset, math.sqrt(area)) if area > 0 else np.zeros(2)


def _along_the_bar(exposure: Exposure) -> Position:
    """From the aperture whose reference pixel the header gives, to the one that the star was sent to."""
    read, sent = exposure.text("APERNAME"), exposure.text("PPS_APER")
    bar = next((bar for bar in BAR_PLACES if bar in read and bar in sent), None)
    if bar is None:
        return 0.0, 0.0
    start, end = (name.rpartition("_")[2] for name in (read, sent))
    own = WIDE_SUBARRAY_PLACE * ("400X256" in read)
    step = BAR_PLACES[bar].get(end, own) - BAR_PLACES[bar].get(start, own)
    if not read.startswith(BAR_DETECTORS[bar]):  # The other channel sees the same bar.
        step *= LONG_OVER_SHORT if bar == "MASKLWB" else 1 / LONG_OVER_SHORT
    return step, NARROW_RISE_PX * ((end == "NARROW") - (start == "NARROW"))


def pixel_matrix(exposure: Exposure) -> Array | None:
    """What the CD matrix holds beyond the roll angle and one scale."""
    keys = "CD1_1", "CD1_2", "CD2_1", "CD2_2"
    if (
        not exposure.has(*keys, "PIXAR_A2", "ROLL_REF", "V3I_YANG")
        or exposure.science.header["PIXAR_A2"] <= 0
    ):
        return None
    header = exposure.science.header
    to_sky = np.reshape([header[key] for key in keys], (2, 2)) * [[-3600], [3600]]
    angle = math.radians(header["ROLL_REF"] + header["V3I_YANG"])
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = np.array([[cos, sin], [-sin, cos]]) @ to_sky / math.sqrt(header["PIXAR_A2"])
    return matrix if 1e-6 < np.abs(matrix - np.eye(2)).max() < MOST_DISTORTION else None


def observer_au(exposure: Exposure, mjd: float | None) -> tuple[float, float, float] | None:
    """The telescope's place from the Earth. The header gives it from the barycentre, in km."""
    keys = "JWST_X", "JWST_Y", "JWST_Z"
    if mjd is None or not exposure.has(*keys):
        return None
    place = np.array([exposure.science.header[key] for key in keys]) * 1000 / erfa.DAU
    stated = exposure.science.header.get("EPH_TIME")
    when = stated if isinstance(stated, float) and abs(stated - mjd) < 30 else mjd
    x, y, z = (place - erfa.epv00(erfa.DJM0, when)[1]["p"]).tolist()
    return (x, y, z) if math.hypot(x, y, z) < FARTHEST_AU else None
