"""From paths to the arguments of `Observation`."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import InputError
from .._base.header import Header
from .._formats.cubes import Cube, is_path, is_paths, open_cube
from .._formats.entries import Entry, Location, contents, find
from .._formats.fits_files import check_datasums
from .._formats.headings import is_named
from .._formats.images import without_spare_axes
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile
from .._formats.spelling import stand_in_named
from .._formats.values import indices, numbers, pixel_scale
from .headers import has_start_and_end, header_angles, header_date, header_key, offers
from .jwst import jwst_options
from .pipeline_folders import PSFS_BY_CHANNEL, folder_options
from .presets import compare_angles, preset_angles, preset_named, preset_options
from .psf_flux import as_the_frames_show_it, jansky_per_count
from .psf_headers import psf_options

Options = dict[str, Any]
# A default of the second kind describes the first, so it lapses when the user gives the first.
DESCRIBED_BY = {
    "angles": ("angle_unit",),
    "angle_key": ("angle_unit",),
    "wavelengths": ("wavelength_unit",),
    "psf": ("psf_axis",),
    "center": ("centers",),
    "centers": ("center",),
    "inverse_variance": ("variance",),
    "gain": ("variance", "reference_variance"),
}


def read_options(given: Options, remarks: Remarks) -> tuple[Options, Header, float | None]:
    """The arguments; the header, with the flux of one count; and the PSF's whole flux, if its file states it.

    The user's options come first, then a pipeline's, the preset's, and the cube file's own.
    """
    options = {option: value for option, value in given.items() if value is not None}
    if "cube" not in options:
        raise InputError("There is no cube. Give the file or folder that holds the frames.")
    if is_path(options["cube"]) and os.path.isdir(folder := Location.parse(options["cube"]).path):
        found = folder_options(folder, options, remarks)
        options["cube"] = found.get("cube", options["cube"])
        _add_defaults(options, found)
    frames, defaults = jwst_options(options, remarks)
    options |= frames
    _add_defaults(options, defaults)
    cube = None
    if is_paths(options["cube"]):
        cube = open_cube(options["cube"], options.get("hdu"), remarks, one_will_do="references" in options)
        unit = str(cube.first.header.get("BUNIT", "")).strip()
        options["header"] = Header(unit=unit or None, mjd=header_date(cube.parts, remarks))
    if "instrument" in options:
        options["instrument"] = preset_named(options["instrument"])
        _add_defaults(options, preset_options(options["instrument"], cube, options, remarks))
    if cube is not None:
        _add_defaults(options, _from_same_file(cube, options, remarks))
    _read_frames(options, cube, remarks)
    _read_angles(options, cube, remarks)
    _read_side_files(options, remarks)
    _leave_out_gaps(options, given, remarks)
    check_datasums((path for paths in remarks.sources.values() for path in paths), remarks)
    header, cards = options.pop("header", Header()), options.pop("psf_cards", {})
    if "blur_px" in options and not stand_in_named(options["psf"]):
        options |= as_the_frames_show_it(options, cards, options["blur_px"], remarks)
    if cube is not None and header.unit:
        header = replace(header, jansky=jansky_per_count(header.unit, _pixel_sr(options)))
    for option in ("hdu", "angle_key", "instrument", "target", "detector_corner", "blur_px"):
        options.pop(option, None)
    return options, header, options.pop("psf_flux", None)


def _pixel_sr(options: Options) -> float | None:
    """The solid angle of one of the cube's pixels, if they are square."""
    scale = pixel_scale(options.get("pixel_scale_mas"))
    return None if scale is None or "pixel_matrix" in options else math.radians(scale / 3.6e6) ** 2


def _add_defaults(options: Options, defaults: Options) -> None:
    lapsed = {other for option in options for other in DESCRIBED_BY.get(option, ())}
    for option, value in defaults.items():
        if value is not None and option not in lapsed:
            options.setdefault(option, value)


def _from_same_file(cube: Cube, given: Options, remarks: Remarks) -> Options:
    """What the cube's file holds besides the cube and its angles."""
    first = cube.first
    found: Options = {"name": str(first.header.get("OBJECT", "")).strip() or None}
    if first.kind == "pynpoint":
        height, width = first.shape[-2:]
        found["center"] = ((width - 1) / 2, (height - 1) / 2)
        if "center" not in given and "centers" not in given:
            remarks.note(f"The star is taken to be at {found['center']}, where PynPoint centres it.")
        if "PIXSCALE" in first.header and "pixel_scale_mas" not in given:
            found["pixel_scale_mas"] = 1000 * first.header["PIXSCALE"]
            remarks.note("The pixel scale is PynPoint's PIXSCALE, which is 27 mas unless it was configured.")
    if first.kind == "vip" and (scale := find(cube.others, "px_scale")):
        found["pixel_scale_mas"] = 1000 * scale.array()
    for option in ("psf", "wavelengths"):
        if option not in given:
            found[option] = _part_with(option, cube, None, remarks)
    return found


def _part_with(option: str, cube: Cube, key: str | None, remarks: Remarks) -> Location | None:
    """The part of the cube's file that is named for `option`, or `key`, or that has such a column."""

    def is_wanted(name: str) -> bool:
        return is_named(name, option) if key is None else name.rsplit("/")[-1].lower() == key.lower()

    def has_column(entry: Entry) -> bool:
        return entry.columns is not None and any(is_wanted(column.name) for column in entry.columns())

    path = cube.first.path
    entries = cube.others
    if cube.first.kind == "pynpoint":
        entries = [entry for entry in entries if entry.name.startswith(f"header_{cube.first.name}/")]
    found = [entry for entry in entries if is_wanted(entry.name)]
    if option == "psf":
        found = found or [entry for entry in entries if entry.kind == "vip" and entry.name == "psfn"]
    else:
        found = found or list(filter(has_column, entries))
    if len(found) > 1:
        raise InputError(
            f"{path} holds {contents(found)}, and each could be the {option}. "
            f"Name one, as in --{option} '{path.name}[{found[0].label}]'."
        )
    if not found:
        return None
    remarks.note(f"--{option} was not given, and is part {found[0].label} of {path.name}.")
    return Location(path, (str(found[0].number),))


def _side_file(options: Options, option: str, length: int | None, remarks: Remarks) -> SideFile | None:
    value = options.get(option)
    if isinstance(value, str | os.PathLike):
        value = Location.parse(value)
    return SideFile(value, option, length, remarks) if isinstance(value, Location) else None


def _shape(images: Any) -> tuple[int, ...]:
    return without_spare_axes(getattr(images, "shape", ()))


def _n_channels(options: Options) -> int:
    return max(numbers(options.get("wavelengths", 1), "--wavelengths").size, 1)


def _n_frames(options: Options, option: str = "cube") -> int:
    return max(math.prod(_shape(options.get(option))[:-2]) // _n_channels(options), 1)


def _read_frames(options: Options, cube: Cube | None, remarks: Remarks) -> None:
    """The wavelengths come first, since they tell how the files' images are arranged."""
    shape = _shape(cube.first if cube else options["cube"])
    if file := _side_file(options, "wavelengths", shape[0] if len(shape) > 2 else 1, remarks):
        options["wavelengths"], options["wavelength_unit"] = file.series(options.get("wavelength_unit"))
    n_wavelengths = _n_channels(options) if "wavelengths" in options else None
    if is_paths(options.get("references")):
        library = open_cube(options["references"], None, remarks, option="references", one_will_do=True)
        options["references"] = library.images(n_wavelengths)
        options["references"].names = library.frame_names(_n_frames(options, "references"))
    if cube is not None:
        options["cube"] = cube.images(n_wavelengths)


def _read_angles(options: Options, cube: Cube | None, remarks: Remarks) -> None:
    key = str(options["angle_key"]) if "angle_key" in options else None
    instrument = options.get("instrument")
    n_frames = _n_frames(options)
    # References or wavelengths may tell a planet from a speckle without any rotation.
    one_will_do = "references" in options or "wavelengths" in options
    if cube is not None and "angles" not in options:
        if key is None and instrument and (angles := preset_angles(instrument, cube, remarks)) is not None:
            options |= {"angles": np.repeat(angles, cube.frame_counts(n_frames)), "angle_unit": "deg"}
            return
        if key is not None and _is_header_key(header_key(key), cube, one_will_do):
            options |= header_angles(cube, key, n_frames, remarks) | options
            key = None
        elif location := _part_with("angles", cube, key, remarks):
            options["angles"] = location
    if "angles" not in options:
        still = " If the field does not rotate, give one number, as in --angles 0." if one_will_do else ""
        raise InputError(
            "There are no angles. Give their file with --angles or, for one file a frame, "
            f"their header key with --angle-key.{offers(cube) if cube else ''}{still}"
        )
    if file := _side_file(options, "angles", n_frames, remarks):
        if key is not None:
            file.pick_column(key)
        options["angles"], options["angle_unit"] = file.series(options.get("angle_unit"))
        if "rotnth" in file.path.name.lower() and not options.get("flip_angles"):
            remarks.warn(
                f"{file.path.name} is named like the SPHERE Data Center's angles, which have the other sign. "
                "If it is theirs and unchanged, add --flip-angles."
            )
    elif key is not None:
        raise InputError("--angle-key names a column or a header key, but the angles are not from a file.")
    if instrument:
        remarks.note(
            f"The {instrument} preset adds nothing to the angles, which must already bring north up."
        )
    # The headers' angles hold for frames that are mirrored as the preset has it.
    if cube and instrument and bool(options.get("flip_x")) == (instrument == "gpi"):
        expected = None
        with suppress(InputError):
            expected = preset_angles(instrument, cube, Remarks())
        if expected is not None:
            compare_angles(options, np.repeat(expected, cube.frame_counts(n_frames)), remarks)


def _is_header_key(key: str, cube: Cube, one_will_do: bool) -> bool:
    """Otherwise it names a column. One header serves one exposure, unless it has a start and an end."""
    return len(cube.parts) > 1 or has_start_and_end(cube, key) or (one_will_do and key in cube.first.header)


def _read_side_files(options: Options, remarks: Remarks) -> None:
    if "psf" not in options:
        raise InputError(
            "There is no PSF. Give an image of the unsaturated star with --psf or, if there is none, "
            "--psf airy with --fwhm."
        )
    if not stand_in_named(options["psf"]) and (file := _side_file(options, "psf", None, remarks)):
        options |= psf_options(file, options, options.get("detector_corner"))
    n_frames = max(numbers(options["angles"], "--angles").size, _n_frames(options))
    n_channels = _n_channels(options)
    if options.get("psf_axis") is PSFS_BY_CHANNEL:
        options["psf_axis"] = "channel" if n_channels > 1 and len(_shape(options["psf"])) == 3 else "exposure"
    for option in ("variance", "inverse_variance", "bad_pixels", "reference_variance"):
        if file := _side_file(options, option, None, remarks):
            options[option] = file.images(file.image_entry())
    if file := _side_file(options, "throughput", None, remarks):
        options["throughput"] = file.transmission(_shape(options["cube"])[-2:])
    lengths: dict[str, Any] = dict.fromkeys(("centers", "amplitudes", "smear_deg", "regressors"), n_frames)
    lengths |= dict.fromkeys(("psf_scale", "fwhm_px"), n_channels)
    lengths |= {"reference_centers": _n_frames(options, "references"), "psf_positions": None}
    for option, length in lengths.items():
        if file := _side_file(options, option, length, remarks):
            options[option] = file.table()
    for option in ("drop_frames", "channels"):
        if file := _side_file(options, option, None, remarks):
            options[option] = file.indices()


def _leave_out_gaps(options: Options, given: Options, remarks: Remarks) -> None:
    """Drop the channels and frames for which a pipeline or the headers have NaN. The user's own NaN stay."""
    shape = (_n_channels(options), _n_frames(options))
    missing = np.zeros(shape, bool)
    for option in ("centers", "amplitudes"):
        values = options.get(option) if given.get(option) is None else None
        if isinstance(values, np.ndarray) and values.shape[:2] in (shape, (shape[0], 1)):
            missing |= ~np.isfinite(values.reshape(*values.shape[:2], -1)).all(axis=-1)
    if not missing.any():
        return
    channels = indices(options.get("channels", slice(None)), shape[0], "--channels", "channel")
    dropped = indices(options.get("drop_frames", ()), shape[1], "--drop-frames", "frame")
    frames = np.delete(np.arange(shape[1]), dropped)
    missing = missing[np.ix_(channels, frames)]
    if missing.all() or not missing.any():
        return
    n_known = (~missing).sum(axis=1)
    kept = n_known >= n_known.max() / 2
    lost = frames[missing[kept].any(axis=0)]
    remarks.warn(
        f"Some star positions or amplitudes are missing, which rules out {np.count_nonzero(~kept)} channels "
        f"and {len(lost)} frames."
    )
    options |= {"channels": channels[kept], "drop_frames": np.union1d(dropped, lost)}
