"""The folders that SPHERE pipelines write. docs/your-data.md gives the source of each fact."""

from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._formats.cubes import open_cube
from .._formats.entries import Entry, Location
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile
from .._formats.values import listed
from . import spherical_files
from .presets import PIXEL_SCALES_MAS, SPHERE_ANAMORPHISM

# The PSF axes are (channel, exposure), though either may have length one.
PSFS_BY_CHANNEL = object()
DATA_CENTER_CUBE = "*center_im*.fits*"


def folder_options(folder: Path, given: dict[str, Any], remarks: Remarks) -> dict[str, Any] | None:
    """The cube and defaults for the other options, or None if no pipeline wrote `folder`."""
    for place in (folder, folder / "products", folder / "converted", *sorted(folder.glob("*/converted"))):
        if _matching(place, DATA_CENTER_CUBE):
            return _data_center(place, given, remarks)
        if (place / "science_cube.fits").exists() or (place / "starcenter_cube.fits").exists():
            return _vlt_sphere(place, remarks)
        if (place / "coro_cube.fits").exists() or (place / "center_cube.fits").exists():
            if place.parent.parent == folder and len(methods := list(folder.glob("*/converted"))) > 1:
                raise InputError(f"{folder} holds several reductions. Give one of {listed(methods)}.")
            return _spherical(place, given, remarks)
    return None


def _matching(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))


def _only(folder: Path, pattern: str, option: str, given: dict[str, Any]) -> Path | None:
    if option in given:
        return None
    found = _matching(folder, pattern)
    if len(found) != 1:
        problem = (
            f"several files like {pattern}: {listed(p.name for p in found)}" if found else f"no {pattern}"
        )
        fix = "Keep one reduction in a folder" if option == "cube" else f"Give the file with --{option}"
        raise InputError(f"{folder} has {problem}. {fix}.")
    return found[0]


def _entry(path: Path) -> Entry:
    return open_cube(path, None, Remarks()).first


def _n_frames(path: Path) -> int:
    return _entry(path).shape[-3] if path.exists() else 0


def _instrument(cube: Entry) -> str:
    return "sphere-ifs" if len(cube.shape) == 4 and cube.shape[0] > 2 else "sphere-irdis"


def _common(cube: Path, pipeline: str, remarks: Remarks) -> dict[str, Any]:
    instrument = _instrument(_entry(cube))
    remarks.note(f"The folder was written by {pipeline}, for {instrument}. The cube is {cube.name}.")
    return {"cube": cube, "pixel_scale_mas": PIXEL_SCALES_MAS[instrument], "psf_axis": PSFS_BY_CHANNEL}


def _data_center(folder: Path, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    cube = _only(folder, DATA_CENTER_CUBE, "cube", {})
    assert cube is not None
    options = _common(cube, "the SPHERE Data Center", remarks)
    options["psf"] = _only(folder, "*median_unsat*.fits*", "psf", given)
    options["wavelengths"] = _only(folder, "*lam.fits*", "wavelengths", given)
    if angles := _only(folder, "*rotnth*.fits*", "angles", given):
        options["angles"] = -SideFile(Location(angles), "angles", _n_frames(cube), remarks).series("deg")[0]
        options["angle_unit"] = "deg"
        remarks.note("Its angles have the opposite sign to ours, and were negated. They include true north.")
        if given.get("flip_angles"):
            remarks.warn("A Data Center folder needs no --flip-angles: it undoes the change of sign.")
    return options


def _vlt_sphere(folder: Path, remarks: Remarks) -> dict[str, Any]:
    # With satellite spots on throughout, the star-centre frames are the science.
    kind = max(("science", "starcenter"), key=lambda name: _n_frames(folder / f"{name}_cube.fits"))
    options = _common(folder / f"{kind}_cube.fits", "vlt-sphere", remarks)
    remarks.note("Its angles include the pupil offset and, since version 1.4, true north.")
    remarks.note("Its frames are taken to be centred and free of anamorphism, as they are by default.")
    return options | {
        "angles": folder / f"{kind}_derot.fits",
        "angle_unit": "deg",
        "psf": folder / "psf_cube.fits",
        "wavelengths": folder / "wavelength.fits",
        "wavelength_unit": "nm",
    }


def _spherical(folder: Path, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    kind = max(("coro", "center"), key=lambda name: _n_frames(folder / f"{name}_cube.fits"))
    options = _common(folder / f"{kind}_cube.fits", "spherical", remarks)
    cube = _entry(options["cube"])
    remarks.note("Its angles include the pupil offset and true north.")
    remarks.note(
        "Its PSF is scaled to the exposure of the CENTER frames: if the cube's differs, give --psf-scale."
    )
    if not cube.header.get("SPHERICAL ANAMORPHISM APPLIED", False):
        options["anamorphism"] = SPHERE_ANAMORPHISM[_instrument(cube)]
    if "bad_pixels" not in given:
        options |= spherical_files.bad_pixels(folder, cube, remarks)
    if "center" not in given and "centers" not in given:
        options["centers"] = spherical_files.centers(folder, cube, _instrument(cube), remarks)
    options |= spherical_files.star(folder, cube, given, remarks)
    return options | {
        "angles": f"{folder / f'frames_info_{kind}.csv'}[DEROT ANGLE]",
        "angle_unit": "deg",
        "wavelengths": folder / "wavelengths.fits",
        "wavelength_unit": "nm",
    }
