"""What is known of each instrument. docs/your-data.md gives the source of each number."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats.cubes import Cube
from .._formats.entries import Entry, header_number
from .._formats.remarks import Remarks
from .._formats.spelling import parse_number
from .._formats.values import degrees, in_unit, listed, number
from .header_angles import HeaderAngles, angle_keys, header_values, wrapped

PIXEL_SCALES_MAS = {"sphere-irdis": 12.25, "sphere-ifs": 7.46, "naco": 27.19, "gpi": 14.161, "nirc2": 9.971}
# From the sky to the detector, (x, y): the inverse of the stretch by which vlt-sphere corrects frames.
SPHERE_ANAMORPHISM = {"sphere-irdis": (1.0, 1 / 1.0062), "sphere-ifs": (1 / 1.0059, 1 / 1.0011)}
GPI_ROTATION_DEG, GPI_CHANNELS = 23.5, 37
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


def preset(
    name: str, cube: Cube | None, given: dict[str, Any], has_angles: bool, remarks: Remarks
) -> dict[str, Any]:
    """Defaults for the options. Its `angles` are `HeaderAngles`, also where the user `has_angles`."""
    key = re.sub(r"[\s_/]+", "-", str(name).strip().lower())
    key = {"irdis": "sphere-irdis", "ifs": "sphere-ifs"}.get(key, key)
    if key not in PIXEL_SCALES_MAS:
        raise InputError(f"There is no --instrument {name!r}. Choose one of {listed(PIXEL_SCALES_MAS)}.")
    options: dict[str, Any] = {"pixel_scale_mas": PIXEL_SCALES_MAS[key]}
    if key == "nirc2":
        options["pixel_scale_mas"] = _nirc2_camera(cube.first if cube else None, remarks)[0]
    if key == "naco":
        remarks.note("The naco preset is for the L27 camera.")
    if key in HEADER_READERS and cube is not None:
        options |= HEADER_READERS[key](cube, has_angles, remarks)
    if has_angles or "angles" not in options:
        remarks.note(f"The {key} preset adds nothing to the angles, which must already bring north up.")
    if key == "gpi" and "flip_x" not in options and "flip_x" not in given:
        remarks.warn(
            "GPI's frames have east to the right of north, and without its pipeline's headers it is unknown "
            "whether these were mirrored since. Give --flip-x, with --flip-angles for pyKLIP's angles, or "
            "else --no-flip-x."
        )
    return options


def compare_angles(options: dict[str, Any], expected: Array, remarks: Remarks) -> None:
    """Hold the user's angles against the headers'. Only a sign that the headers prove wrong is changed."""
    given = degrees(options["angles"], options.get("angle_unit"))
    if len(given) > len(expected) and len(given) % len(expected) == 0:  # as pyKLIP lists them
        by_frame = given.reshape(len(expected), -1)
        if by_frame.shape[1] == np.size(options.get("wavelengths", 1)) and not np.ptp(by_frame, axis=1).any():
            remarks.note("The angles were given once for each channel of each frame.")
            given = options["angles"] = by_frame[:, 0]
            options["angle_unit"] = "deg"
    if len(given) != len(expected) or not (known := np.isfinite(given + expected)).any():
        return
    offset = number(in_unit(options.get("angle_offset_deg", 0), "deg", "--angle-offset"), "--angle-offset")

    def gap(sign: int) -> float:
        return float(np.abs(wrapped(sign * given + offset - expected)[known]).mean())

    if "flip_angles" not in options and gap(-1) <= min(SAME_ANGLE_DEG, gap(1) - SAME_ANGLE_DEG):
        options["flip_angles"] = True
        remarks.warn(
            "The angles are the negatives of the headers', as pyKLIP's are for GPI, so they were negated. "
            "Give --flip-angles or --no-flip-angles to decide yourself."
        )
    elif (found := gap(-1 if options.get("flip_angles") else 1)) > SAME_ANGLE_DEG:
        remarks.warn(
            f"The angles are {found:.1f} degrees, on average, from those by which the headers bring north "
            "up. Check --flip-angles and --angle-offset, or leave the angles to --instrument."
        )


def _nirc2_camera(part: Entry | None, remarks: Remarks) -> tuple[float, float]:
    header = part.header if part else {}
    camera, date = str(header.get("CAMNAME", "")).strip().lower(), str(header.get("DATE-OBS", ""))
    if camera not in NIRC2_CAMERAS or (camera == "narrow" and not re.match(r"\d{4}-\d\d-\d\d", date)):
        remarks.note(f"Without CAMNAME and DATE-OBS, nirc2 is the narrow camera since {NIRC2_SERVICE_DATE}.")
        return NIRC2_CAMERAS["narrow"]
    is_early = camera == "narrow" and date < NIRC2_SERVICE_DATE
    return NIRC2_CAMERAS["narrow before service" if is_early else camera]


def _nirc2(cube: Cube, has_angles: bool, remarks: Remarks) -> dict[str, Any]:
    if len(cube.parts) == 1 and cube.first.ndim > 2:  # frames that were stacked share no angle
        return {}
    try:
        angles = _nirc2_angles(cube, remarks)
    except InputError:
        if has_angles:
            return {}
        raise
    if not has_angles:
        offset = _nirc2_camera(cube.first, remarks)[1]
        remarks.note(
            f"The angles are PARANG + ROTPOSN - INSTANGL {offset:+g}, at the start of each exposure."
        )
    return {"angles": HeaderAngles(cube, angles), "angle_unit": "deg"}


def _nirc2_angles(cube: Cube, remarks: Remarks) -> Array:
    if any(str(part.header.get("ROTMODE", "")).lower().startswith("position") for part in cube.parts):
        raise InputError(
            "ROTMODE is 'position angle', so the field does not rotate. Give vertical-angle frames."
        )
    rotator, zero = (header_values(cube, key, "--instrument") for key in ("ROTPOSN", "INSTANGL"))
    offsets = rotator - zero + _nirc2_camera(cube.first, remarks)[1]
    try:
        return header_values(cube, "PARANG", "--instrument") + offsets
    except InputError as error:
        if np.ptp(offsets) > SAME_ANGLE_DEG / 10 or not angle_keys(cube):
            raise
        raise InputError(f"{error} A parallactic angle needs --angle-offset {offsets.mean():.3f}.") from error


def _gpi(cube: Cube, has_angles: bool, remarks: Remarks) -> dict[str, Any]:
    first, is_one_file = cube.first, len(cube.parts) == 1
    is_spectral = str(first.header.get("CTYPE3", "")).strip() == "WAVE" and len(first.shape) == 3
    if not is_spectral and not is_one_file and not has_angles:
        raise InputError(
            f"{first.path} is no spectral cube of the GPI pipeline. Give --angles and --wavelengths."
        )
    # One file with other angles may be a stack of frames under a copied header.
    if not is_spectral or (is_one_file and has_angles and first.shape[0] != GPI_CHANNELS):
        return {}
    options: dict[str, Any] = {"flip_x": True}
    if not has_angles or all("AVPARANG" in part.header for part in cube.parts):
        rotations = [float(part.header.get("IFSROTAT", GPI_ROTATION_DEG)) for part in cube.parts]
        angles = header_values(cube, "AVPARANG", "--instrument") + rotations - 90
        options |= {"angles": HeaderAngles(cube, angles), "angle_unit": "deg"}
    if not has_angles:
        remarks.note("The angles are AVPARANG + IFSROTAT - 90.")
    if {"CRVAL3", "CD3_3"} <= first.header.keys():
        start, step = (header_number(first, key, "--instrument") for key in ("CRVAL3", "CD3_3"))
        options |= {"wavelengths": start + step * np.arange(first.shape[0]), "wavelength_unit": "um"}
    if "SATS0_0" in first.header:
        channels = range(first.shape[0])
        options["centers"] = np.array([[_gpi_star(part, k) for part in cube.parts] for k in channels])
    remarks.note("GPI's headers give the wavelengths and the star's positions that were not given.")
    return options


def _gpi_star(part: Entry, channel: int) -> Array:
    try:
        spots = [str(part.header[f"SATS{channel}_{spot}"]).split() for spot in range(4)]
        return np.mean([(parse_number(x), parse_number(y)) for x, y in spots], axis=0)
    except (KeyError, ValueError):
        return np.full(2, np.nan)


Reader = Callable[[Cube, bool, Remarks], dict[str, Any]]
HEADER_READERS: dict[str, Reader] = {"gpi": _gpi, "nirc2": _nirc2}
