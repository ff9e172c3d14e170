"""What is known of each instrument. docs/your-data.md gives the source of each number."""

import re
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats.cubes import Cube
from .._formats.entries import Entry
from .._formats.remarks import Remarks
from .._formats.values import degrees, in_unit, listed, number
from .headers import header_values, wrapped

PIXEL_SCALES_MAS = {"sphere-irdis": 12.25, "sphere-ifs": 7.46, "naco": 27.19, "gpi": 14.161, "nirc2": 9.971}
GPI_CHANNELS = 37
# Corrections for true north and for the middle of an exposure are smaller than this.
SAME_ANGLE_DEG = 2.0
NIRC2_SERVICE_DATE = "2015-04-13"
# Pixel scale in mas, and the angle that INSTANGL leaves out in degrees.
NIRC2_CAMERAS = {
    "narrow before service": (9.952, -0.252),
    "narrow": (9.971, -0.262),
    "medium": (19.829, 0.0),
    "wide": (39.686, 0.0),
}


def preset_named(typed: str) -> str:
    name = re.sub(r"[\s_/]+", "-", str(typed).strip().lower())
    name = {"irdis": "sphere-irdis", "ifs": "sphere-ifs"}.get(name, name)
    if name not in PIXEL_SCALES_MAS:
        raise InputError(f"There is no --instrument {typed!r}. Choose one of {listed(PIXEL_SCALES_MAS)}.")
    return name


def preset_options(name: str, cube: Cube | None, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    """Defaults for all but the angles."""
    options: dict[str, Any] = {"pixel_scale_mas": PIXEL_SCALES_MAS[name]}
    if name == "nirc2":
        options["pixel_scale_mas"] = _nirc2_camera(cube, remarks)[0]
    elif name == "naco":
        remarks.note("The naco preset is for the L27 camera.")
    elif name == "gpi" and cube and _is_from_gpi_pipeline(cube):
        remarks.note("GPI's headers give the wavelengths and the star's positions that were not given.")
        options |= _gpi_options(cube)
    elif name == "gpi" and "flip_x" not in given:
        remarks.warn(
            "GPI's frames have east to the right of north, and without its pipeline's headers it is unknown "
            "whether these were mirrored since. Give --flip-x, with --flip-angles for pyKLIP's angles, or "
            "else --no-flip-x."
        )
    return options


def preset_angles(name: str, cube: Cube, remarks: Remarks) -> Array | None:
    """The angle that brings north up in each of the cube's parts, if the headers can tell."""
    if name == "gpi" and _is_from_gpi_pipeline(cube):
        remarks.note("The angles are AVPARANG + IFSROTAT - 90.")
        rotations = [float(part.header.get("IFSROTAT", 23.5)) for part in cube.parts]
        return header_values(cube, "AVPARANG", "--instrument") + rotations - 90
    if name != "nirc2" or (len(cube.parts) == 1 and cube.first.ndim > 2):  # stacked frames share no angle
        return None
    if any(str(part.header.get("ROTMODE", "")).lower().startswith("position") for part in cube.parts):
        raise InputError("ROTMODE is 'position angle', so the field does not rotate. Give other frames.")
    north = _nirc2_camera(cube, remarks)[1]
    remarks.note(f"The angles are PARANG + ROTPOSN - INSTANGL {north:+g}, at the start of each exposure.")
    rotator, zero = (header_values(cube, key, "--instrument") for key in ("ROTPOSN", "INSTANGL"))
    offsets = rotator - zero + north
    fix = f"--instrument, or give a parallactic angle with --angle-offset {offsets.mean():.3f}"
    return header_values(cube, "PARANG", fix) + offsets


def compare_angles(options: dict[str, Any], expected: Array, remarks: Remarks) -> None:
    """Hold the user's angles against the headers'. Only a sign that the headers prove wrong is changed."""
    given = degrees(options["angles"], options.get("angle_unit"))
    n_channels = np.size(options.get("wavelengths", 1))
    if n_channels > 1 and np.array_equal(given, np.repeat(given[::n_channels][: len(expected)], n_channels)):
        remarks.note("The angles were given once for each channel of each frame.")  # as pyKLIP lists them
        given = given[::n_channels]
        options |= {"angles": given, "angle_unit": "deg"}
    if len(given) != len(expected) or not np.isfinite(given + expected).any():
        return
    offset = number(in_unit(options.get("angle_offset_deg", 0), "deg", "--angle-offset"), "--angle-offset")
    gap, flipped_gap = (np.nanmean(abs(wrapped(sign * given + offset - expected))) for sign in (1, -1))
    if options.get("flip_angles"):
        gap = flipped_gap
    if "flip_angles" not in options and flipped_gap <= min(SAME_ANGLE_DEG, gap - SAME_ANGLE_DEG):
        options["flip_angles"] = True
        remarks.warn(
            "The angles are the negatives of the headers', as pyKLIP's are for GPI, so they were negated. "
            "Give --flip-angles or --no-flip-angles to decide yourself."
        )
    elif gap > SAME_ANGLE_DEG:
        remarks.warn(
            f"The angles are {gap:.1f} degrees, on average, from those by which the headers bring north "
            "up. Check --flip-angles and --angle-offset, or leave the angles to --instrument."
        )


def _nirc2_camera(cube: Cube | None, remarks: Remarks) -> tuple[float, float]:
    header = cube.first.header if cube else {}
    camera = str(header.get("CAMNAME", "")).strip().lower()
    date = str(header.get("DATE-OBS", ""))
    if camera not in NIRC2_CAMERAS or (camera == "narrow" and not re.match(r"\d{4}-\d\d-\d\d", date)):
        remarks.note(f"Without CAMNAME and DATE-OBS, nirc2 is the narrow camera since {NIRC2_SERVICE_DATE}.")
        return NIRC2_CAMERAS["narrow"]
    is_early = camera == "narrow" and date < NIRC2_SERVICE_DATE
    return NIRC2_CAMERAS["narrow before service" if is_early else camera]


def _is_from_gpi_pipeline(cube: Cube) -> bool:
    """One file with another number of images is a stack of frames under a copied header."""
    is_spectral = str(cube.first.header.get("CTYPE3", "")).strip() == "WAVE" and len(cube.first.shape) == 3
    return is_spectral and (len(cube.parts) > 1 or cube.first.shape[0] == GPI_CHANNELS)


def _gpi_options(cube: Cube) -> dict[str, Any]:
    channels = range(cube.first.shape[0])
    options: dict[str, Any] = {"flip_x": True}
    if {"CRVAL3", "CD3_3"} <= cube.first.header.keys():
        start, step = (cube.first.header_number(key, "--instrument") for key in ("CRVAL3", "CD3_3"))
        options |= {"wavelengths": start + step * np.array(channels), "wavelength_unit": "um"}
    if "SATS0_0" in cube.first.header:
        options["centers"] = np.array([[_gpi_star(part, k) for part in cube.parts] for k in channels])
    return options


def _gpi_star(part: Entry, channel: int) -> Array:
    try:
        spots = [str(part.header[f"SATS{channel}_{spot}"]).split() for spot in range(4)]
        return np.array(spots, float).reshape(4, 2).mean(axis=0)
    except (KeyError, ValueError):
        return np.full(2, np.nan)
