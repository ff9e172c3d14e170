"""From paths to the arguments of `Observation`."""

import math
import os
from typing import Any

from .._base.errors import InputError
from .._base.types import Position
from .._formats.cubes import Cube, is_path, is_paths, open_cube
from .._formats.datasums import check_datasums
from .._formats.entries import Entry, Location, contents, find
from .._formats.headings import is_named
from .._formats.images import Images, without_spare_axes
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile
from .._formats.spelling import stand_in_named
from .._formats.values import numbers, pixel_scale
from .dates import header_date
from .header_angles import HeaderAngles, is_in_header, offers
from .jwst import jwst_options
from .missing_values import leave_out_gaps
from .pipeline_folders import PSFS_BY_CHANNEL, folder_options
from .presets import compare_angles, preset
from .psf_grids import grid_options, is_grid
from .psf_headers import DETECTOR_PARTS, file_oversampling

IMAGE_OPTIONS = ("variance", "inverse_variance", "bad_pixels", "reference_variance")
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


def read_options(given: dict[str, Any], remarks: Remarks) -> tuple[dict[str, Any], float | None]:
    """The arguments, and the date as an MJD if the files give it.

    The user's options come first, then a pipeline's, the preset's, and the cube file's own.
    """
    options = {option: value for option, value in given.items() if value is not None}
    if "cube" not in options:
        raise InputError("There is no cube. Give the file or folder that holds the frames.")
    _add_folder(options, remarks)
    frames, defaults = jwst_options(options, remarks)
    corner, epoch_mjd = (defaults.pop(key, None) for key in ("detector_corner", "epoch_mjd"))
    options = {key: value for key, value in (options | frames).items() if key not in ("target", "filter")}
    _add_defaults(options, defaults)
    hdu, angle_key, instrument = (options.pop(key, None) for key in ("hdu", "angle_key", "instrument"))
    cube = None
    if is_paths(options["cube"]):
        cube = open_cube(options["cube"], hdu, remarks, one_will_do="references" in options)
    of_preset = None
    if instrument is not None:
        has_angles = "angles" in options or angle_key is not None
        found = preset(instrument, cube, options, has_angles, remarks)
        if has_angles:
            of_preset, _ = found.pop("angles", None), found.pop("angle_unit", None)
        _add_defaults(options, found)
        if bool(options.get("flip_x")) != found.get("flip_x", False):
            of_preset = None  # they are for frames that are mirrored otherwise
    if cube is not None:
        if angle_key is not None and "angles" not in options and _is_header_key(angle_key, cube, options):
            options["angles"], angle_key = HeaderAngles.under(angle_key, cube, remarks), None
        _add_defaults(options, _from_same_file(cube, options, angle_key, remarks))
        epoch_mjd = header_date([part.header for part in cube.parts], remarks)
    _read_wavelengths(options, cube, remarks)
    microns = options.get("wavelengths")
    n_wavelengths = None if microns is None else numbers(microns, "--wavelengths").size
    _read_references(options, n_wavelengths, remarks)
    if cube is not None:
        options["cube"] = cube.images(n_wavelengths)
    n_frames = _n_frames(options)
    if isinstance(options.get("angles"), HeaderAngles):
        options = options.pop("angles").options(n_frames, remarks) | options
    _require_essentials(options, cube)
    _read_angles(options, angle_key, remarks)
    if of_preset is not None:
        compare_angles(options, of_preset.options(n_frames, Remarks())["angles"], remarks)
    _read_psf(options, corner, remarks)
    _read_others(options, remarks)
    leave_out_gaps(options, given, (n_wavelengths or 1, n_frames), remarks)
    check_datasums((path for paths in remarks.sources.values() for path in paths), remarks)
    return options, epoch_mjd


def _is_header_key(key: str, cube: Cube, options: dict[str, Any]) -> bool:
    """Otherwise it names a column. One header serves one exposure, unless it has a start and an end."""
    return len(cube.parts) > 1 or is_in_header(key, cube, as_span=not _one_will_do(options))


def _add_folder(options: dict[str, Any], remarks: Remarks) -> None:
    if is_path(options["cube"]) and os.path.isdir(folder := Location.parse(options["cube"]).path):
        found = folder_options(folder, options, remarks)
        if found is not None:
            options["cube"] = found["cube"]
            _add_defaults(options, found)


def _add_defaults(options: dict[str, Any], defaults: dict[str, Any]) -> None:
    lapsed = {other for option, others in DESCRIBED_BY.items() if option in options for other in others}
    options.update({key: value for key, value in defaults.items() if key not in {*options, *lapsed}})


def _from_same_file(
    cube: Cube, given: dict[str, Any], angle_key: str | None, remarks: Remarks
) -> dict[str, Any]:
    """What the cube's file holds besides the cube."""
    first, found = cube.first, dict[str, Any]()
    if target := str(first.header.get("OBJECT", "")).strip():
        found["name"] = target
    others = [entry for entry in cube.neighbours if entry not in cube.parts]
    if first.kind == "pynpoint":
        others = [entry for entry in others if entry.name.startswith(f"header_{first.name}/")]
        found |= _pynpoint(first, given, remarks)
    if first.kind == "vip" and (scale := find(others, "px_scale")) and scale.array:
        found["pixel_scale_mas"] = 1000 * scale.array()
    for option in ("angles", "psf", "wavelengths"):
        if option not in given and (entry := _holder(others, option, angle_key)):
            found[option] = Location(first.path, (str(entry.number),))
            remarks.note(f"--{option} was not given, and is part {entry.label} of {first.path.name}.")
    return found


def _holder(entries: list[Entry], option: str, angle_key: str | None) -> Entry | None:
    key = angle_key if option == "angles" else None

    def wanted(name: str) -> bool:
        return is_named(name, option) if key is None else name.rsplit("/")[-1].lower() == key.lower()

    found = [entry for entry in entries if wanted(entry.name)]
    if not found and option == "psf":
        found = [entry for entry in entries if entry.kind == "vip" and entry.name == "psfn"]
    elif not found:
        found = [entry for entry in entries if entry.columns and any(wanted(c.name) for c in entry.columns())]
    if len(found) > 1:
        raise InputError(
            f"{found[0].path} holds {contents(found)}, and each could be the {option}. "
            f"Name one, as in --{option} '{found[0].path.name}[{found[0].label}]'."
        )
    return found[0] if found else None


def _pynpoint(cube: Entry, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    height, width = cube.shape[-2:]
    found: dict[str, Any] = {"center": ((width - 1) / 2, (height - 1) / 2)}
    if "center" not in given and "centers" not in given:
        remarks.note(f"The star is taken to be at {found['center']}, where PynPoint centres it.")
    if "PIXSCALE" in cube.header and "pixel_scale_mas" not in given:
        found["pixel_scale_mas"] = 1000 * cube.header["PIXSCALE"]
        remarks.note("The pixel scale is PynPoint's PIXSCALE, which is 27 mas unless it was configured.")
    return found


def _side_file(options: dict[str, Any], option: str, length: int | None, remarks: Remarks) -> SideFile | None:
    value = options.get(option)
    if isinstance(value, str | os.PathLike):
        value = Location.parse(value)
    return SideFile(value, option, length, remarks) if isinstance(value, Location) else None


def _shape(cube: Any) -> tuple[int, ...]:
    return cube.shape if isinstance(cube, Images) else without_spare_axes(getattr(cube, "shape", ()))


def _n_frames(options: dict[str, Any], option: str = "cube") -> int:
    n_channels = numbers(options.get("wavelengths", 1), "--wavelengths").size
    return max(math.prod(_shape(options.get(option))[:-2]) // max(n_channels, 1), 1)


def _read_references(options: dict[str, Any], n_wavelengths: int | None, remarks: Remarks) -> None:
    if is_paths(options.get("references")):
        library = open_cube(options["references"], None, remarks, option="references", one_will_do=True)
        options["references"] = library.images(n_wavelengths)
        options["references"].names = library.frame_names(n_wavelengths)


def _read_wavelengths(options: dict[str, Any], cube: Cube | None, remarks: Remarks) -> None:
    shape = _shape(options["cube"]) if cube is None else without_spare_axes(cube.first.shape)
    # Three axes may be those of one exposure.
    if file := _side_file(options, "wavelengths", shape[0] if len(shape) > 2 else 1, remarks):
        options["wavelengths"], options["wavelength_unit"] = file.series(options.get("wavelength_unit"))


def _one_will_do(options: dict[str, Any]) -> bool:
    """Whether something other than the field's rotation may tell a planet from a speckle."""
    return bool(options.keys() & {"references", "wavelengths"})


def _require_essentials(options: dict[str, Any], cube: Cube | None) -> None:
    if "angles" not in options:
        raise InputError(
            "There are no angles. Give their file with --angles or, for one file a frame, "
            "their header key with --angle-key."
            + ("" if cube is None else offers(cube, _n_frames(options)))
            + " If the field does not rotate, give one number, as in --angles 0." * _one_will_do(options)
        )
    if "psf" not in options:
        raise InputError(
            "There is no PSF. Give an image of the unsaturated star with --psf or, if there is none, "
            "--psf airy with --fwhm."
        )


def _read_angles(options: dict[str, Any], angle_key: str | None, remarks: Remarks) -> None:
    shape = _shape(options["cube"])
    file = _side_file(options, "angles", _n_frames(options) if shape else None, remarks)
    if file is None:
        if angle_key is not None:
            raise InputError(
                "--angle-key names a column or a header key, but the angles are not from a file."
            )
        return
    if angle_key is not None:
        file.picks += (str(angle_key),)
    options["angles"], options["angle_unit"] = file.series(options.get("angle_unit"))
    if "rotnth" in file.path.name.lower() and not options.get("flip_angles"):
        remarks.warn(
            f"{file.path.name} is named like the SPHERE Data Center's angles, which have the other sign. "
            "If it is theirs and unchanged, add --flip-angles."
        )


def _read_psf(options: dict[str, Any], corner: Position | None, remarks: Remarks) -> None:
    file = None if stand_in_named(options["psf"]) else _side_file(options, "psf", None, remarks)
    if file is None:
        return
    factor = options.get("psf_oversampling")
    part = file.image_entry(DETECTOR_PARTS if factor is None else ())
    if part is not None and is_grid(part):
        options |= grid_options(part, options, corner, remarks)
        return
    options["psf"] = file.images(part)
    if part is not None:
        if part.name.upper() in DETECTOR_PARTS:
            remarks.note(f"The PSF is part {part.label} of {file.path.name}, which is in detector pixels.")
        scale = pixel_scale(options.get("pixel_scale_mas"))
        options["psf_oversampling"] = file_oversampling(part, factor, scale, remarks)


def _read_others(options: dict[str, Any], remarks: Remarks) -> None:
    n_frames = max(numbers(options["angles"], "--angles").size, _n_frames(options))
    n_channels = numbers(options.get("wavelengths", 1), "--wavelengths").size
    for option in IMAGE_OPTIONS:
        if file := _side_file(options, option, None, remarks):
            options[option] = file.images(file.image_entry())
    pairs = {
        "centers": n_frames,
        "reference_centers": _n_frames(options, "references"),
        "psf_positions": None,
    }
    for option, length in pairs.items():
        if file := _side_file(options, option, length, remarks):
            options[option] = file.table()
    if file := _side_file(options, "throughput", None, remarks):
        options["throughput"] = file.transmission(_shape(options["cube"])[-2:])
    lengths = dict.fromkeys(("amplitudes", "smear_deg", "regressors"), n_frames)
    for option, length in (lengths | dict.fromkeys(("psf_scale", "fwhm_px"), n_channels)).items():
        if file := _side_file(options, option, length, remarks):
            options[option] = file.table()
    for option in ("drop_frames", "channels"):
        if file := _side_file(options, option, None, remarks):
            options[option] = file.indices()
    if options.get("psf_axis") is PSFS_BY_CHANNEL:
        by_channel = n_channels > 1 and len(_shape(options["psf"])) == 3
        options["psf_axis"] = "channel" if by_channel else "exposure"
