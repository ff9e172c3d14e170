"""The folders that SPHERE pipelines write. docs/your-data.md gives the source of each fact."""

from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError, silenced
from .._formats.cubes import open_cube
from .._formats.entries import Entry, Location
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile
from .._formats.values import listed, shape_text
from .presets import PIXEL_SCALES_MAS

# The PSF axes are (channel, exposure), though either may have length one.
PSFS_BY_CHANNEL = object()
# From the sky to the detector, (x, y): the inverse of the stretch by which vlt-sphere corrects frames.
ANAMORPHISM = {"sphere-irdis": (1.0, 1 / 1.0062), "sphere-ifs": (1 / 1.0059, 1 / 1.0011)}


def folder_options(folder: Path, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    """The cube and defaults for the other options, or nothing if no pipeline wrote `folder`."""
    pipelines = {
        "the SPHERE Data Center": (["[!.]*center_im*.fits*", "center_im*.fits*"], _data_center),
        "vlt-sphere": (["science_cube.fits", "starcenter_cube.fits"], _vlt_sphere),
        "spherical": (["coro_cube.fits", "center_cube.fits"], _spherical),
    }
    reductions = sorted(folder.glob("*/converted"))
    for place in (folder, folder / "products", folder / "converted", *reductions):
        for pipeline, (patterns, read) in pipelines.items():
            paths = [path for pattern in patterns for path in place.glob(pattern)]
            if not paths:
                continue
            if place in reductions and len(reductions) > 1:
                raise InputError(f"{folder} holds several reductions. Give one of {listed(reductions)}.")
            # With satellite spots on throughout, the star-centre frames are the science.
            cubes = [open_cube(path, None, Remarks()).first for path in paths]
            cube = max(cubes, key=lambda cube: cube.shape[-3])
            instrument = _instrument(cube)
            remarks.note(f"The folder is from {pipeline}, for {instrument}. The cube is {cube.path.name}.")
            options = {
                "cube": cube.path,
                "pixel_scale_mas": PIXEL_SCALES_MAS[instrument],
                "angle_unit": "deg",
            }
            return options | {"psf_axis": PSFS_BY_CHANNEL} | read(place, cube, given, remarks)
    return {}


def _instrument(cube: Entry) -> str:
    return "sphere-ifs" if len(cube.shape) == 4 and cube.shape[0] > 2 else "sphere-irdis"


def _data_center(folder: Path, cube: Entry, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    options: dict[str, Any] = {}
    words = {"cube": "center_im*", "psf": "median_unsat*", "wavelengths": "lam", "angles": "rotnth*"}
    for option, word in words.items():
        if option in given and option != "cube":
            continue
        found = sorted(path for path in folder.glob(f"*{word}.fits*") if not path.name.startswith("."))
        if len(found) != 1:
            fix = "Keep one reduction in a folder" if option == "cube" else f"Give the file with --{option}"
            raise InputError(f"{folder} has {len(found)} files like *{word}.fits, and needs one. {fix}.")
        options[option] = found[0]
    if "angles" in options:
        file = SideFile(Location(options["angles"]), "angles", cube.shape[-3], remarks)
        options["angles"] = -file.series("deg")[0]
        remarks.note("Its angles have the opposite sign to ours, and were negated. They include true north.")
        if given.get("flip_angles"):
            remarks.warn("A Data Center folder needs no --flip-angles: it undoes the change of sign.")
    return options


def _vlt_sphere(folder: Path, cube: Entry, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    remarks.note("Its angles include the pupil offset and, since version 1.4, true north.")
    remarks.note("Its frames are taken to be centred and free of anamorphism, as they are by default.")
    return {
        "angles": folder / cube.path.name.replace("_cube", "_derot"),
        "psf": folder / "psf_cube.fits",
        "wavelengths": folder / "wavelength.fits",
        "wavelength_unit": "nm",
    }


def _spherical(folder: Path, cube: Entry, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    remarks.note("Its angles include the pupil offset and true north.")
    remarks.note("Its PSF is for the exposure of the CENTER frames: if the cube's differs, give --psf-scale.")
    log = folder / f"frames_info_{cube.path.stem.removesuffix('_cube')}.csv"
    options: dict[str, Any] = {
        "angles": Location(log, ("DEROT ANGLE",)),
        "wavelengths": folder / "wavelengths.fits",
        "wavelength_unit": "nm",
    }
    if not cube.header.get("SPHERICAL ANAMORPHISM APPLIED", False):
        options["anamorphism"] = ANAMORPHISM[_instrument(cube)]
    if "bad_pixels" not in given and (folder / "badpixel_map.fits").exists():
        options["bad_pixels"] = _bad_pixels(folder / "badpixel_map.fits", cube, remarks)
    if "center" not in given and "centers" not in given:
        centers = SideFile(Location(folder / "image_centers_fitted_robust.fits"), "centers", None, remarks)
        options["centers"] = found = centers.table()
        if _instrument(cube) == "sphere-ifs" and found.ndim == 3 and found.shape[1] != cube.shape[-3]:
            remarks.note(
                f"The star's position in each channel is the mean of {found.shape[1]} CENTER frames."
            )
            options["centers"] = _mean_of_known(found)
    return options | _star(folder, cube, given, remarks)


def _bad_pixels(path: Path, cube: Entry, remarks: Remarks) -> Any:
    """The map covers the whole detector, even where the cube is cropped."""
    file = SideFile(Location(path), "bad_pixels", None, remarks)
    maps = file.images(file.image_entry())
    height, width = cube.shape[-2:]
    if maps.shape[-2:] == (height, width):
        return maps
    cropped = []
    for k in range(maps.n_planes):
        x, y = (cube.header.get(f"SPHERICAL CROP {axis}0 CH{k}") for axis in "XY")
        if isinstance(x, int) and isinstance(y, int) and min(x, y) >= 0:
            cropped += [*maps.read([k], slice(y, y + height), slice(x, x + width))]
    if [each.shape for each in cropped] != [(height, width)] * maps.n_planes:
        remarks.warn(
            f"{path.name} is left out: it is {shape_text(maps.shape[-2:])}, and the cube's header does not "
            "say where in it the frames lie. Crop it, and give it as --bad-pixels."
        )
        return None
    remarks.note(f"{path.name} was cropped as the cube's header says.")
    return np.array(cropped)


def _star(folder: Path, cube: Entry, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    """The PSFs of the blocks that count, and the star's amplitudes, which are relative to their mean."""
    shape = (1, *cube.shape)[-4:-2]
    path = folder / "star_amplitude.fits"
    entries = SideFile(Location(path), "amplitudes", None, remarks).entries if path.exists() else []
    arrays = {entry.name.upper() if entry.number else "": entry.array() for entry in entries if entry.shape}
    amplitudes = arrays.get("")
    mask = arrays.get("BLOCKS")  # absent if all blocks count
    fits_cube = amplitudes is not None and amplitudes.shape == shape and np.isfinite(amplitudes).any()
    blocks = None
    if "psf" not in given:
        file = SideFile(Location(folder / "psf_cube_for_postprocessing.fits"), "psf", None, remarks)
        images = file.images(file.image_entry())
        if images.n_planes % shape[0]:
            return {"psf": images}  # which is refused for its shape
        blocks = images.read_all().reshape(shape[0], -1, *images.shape[-2:])
    fits_psf = mask is None or blocks is None or (mask.size == blocks.shape[1] and mask.any())
    if path.exists() and not (fits_cube and fits_psf):
        remarks.warn(
            f"{path.name} is left out: its amplitudes or its blocks do not fit the cube and the PSF. "
            "Repeat spherical's calibrate_star_amplitude."
        )
        amplitudes = mask = None
    if amplitudes is not None and "amplitudes" not in given:
        remarks.note(f"The amplitudes are those of {path.name}, relative to spherical's own PSF.")
    if blocks is None:
        return {"amplitudes": amplitudes}
    kept = np.isfinite(blocks).any(axis=(0, 2, 3))
    if mask is not None:
        kept &= mask.ravel() != 0
    if kept.any() and not kept.all():
        remarks.note(f"PSF blocks that spherical rejected are left out: {listed(np.flatnonzero(~kept))}.")
        blocks = blocks[:, kept]
    # Where a block failed in some channels only, the mean of the others takes its place and keeps the mean.
    failed = ~np.isfinite(blocks).any(axis=(2, 3), keepdims=True)
    return {"amplitudes": amplitudes, "psf": np.where(failed, _mean_of_known(blocks), blocks)}


def _mean_of_known(values: Array) -> Array:
    """Over the second axis, which is kept. NaN where none is known."""
    with silenced("Mean of empty slice"):
        return np.nanmean(values, axis=1, keepdims=True)
