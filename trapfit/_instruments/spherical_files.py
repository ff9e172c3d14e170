"""The files beside spherical's cube. docs/your-data.md gives the source of each fact."""

from pathlib import Path
from typing import Any

import numpy as np

from .._base.types import Array
from .._formats.entries import Entry, Location, find
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile
from .._formats.values import listed, shape_text

STAR_FILE = "star_amplitude.fits"


def centers(folder: Path, cube: Entry, instrument: str, remarks: Remarks) -> Array:
    """NaN where spherical found none."""
    found = SideFile(Location(folder / "image_centers_fitted_robust.fits"), "centers", None, remarks).table()
    if found.ndim != 3 or found.shape[1] == cube.shape[-3] or instrument != "sphere-ifs":
        return found
    remarks.note(f"The star's position in each channel is the mean over {found.shape[1]} CENTER frames.")
    return _mean_of_known(found)


def bad_pixels(folder: Path, cube: Entry, remarks: Remarks) -> dict[str, Any]:
    """The map covers the whole detector, even where the cube is cropped."""
    path = folder / "badpixel_map.fits"
    if not path.exists():
        return {}
    file, (height, width) = SideFile(Location(path), "bad_pixels", None, remarks), cube.shape[-2:]
    maps = file.images(file.image_entry())
    if maps.shape[-2:] == (height, width):
        return {"bad_pixels": maps}
    cropped = []
    for k in range(maps.n_planes):
        x, y = (cube.header.get(f"SPHERICAL CROP {axis}0 CH{k}") for axis in "XY")
        if isinstance(x, int) and isinstance(y, int) and min(x, y) >= 0:
            cropped += [*maps.read([k])[:, y : y + height, x : x + width]]
    if [each.shape for each in cropped] != [(height, width)] * maps.n_planes:
        remarks.warn(
            f"{path.name} is left out: it is {shape_text(maps.shape[-2:])}, and the cube's header does not "
            "say where in it the frames lie. Crop it, and give it as --bad-pixels."
        )
        return {}
    remarks.note(f"{path.name} was cropped as the cube's header says.")
    return {"bad_pixels": np.array(cropped)}


def star(folder: Path, cube: Entry, given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    """The PSFs of the blocks that count, and the star's amplitudes, which are relative to their mean."""
    shape = (1, *cube.shape)[-4:-2]
    options, counted = _star_file(folder / STAR_FILE, shape, remarks)
    if "amplitudes" in options and "amplitudes" not in given:
        remarks.note(f"The amplitudes are those of {STAR_FILE}, relative to spherical's own PSF.")
    if "psf" in given:
        return options
    file = SideFile(Location(folder / "psf_cube_for_postprocessing.fits"), "psf", None, remarks)
    images = file.images(file.image_entry())
    if images.n_planes % shape[0]:
        return options | {"psf": images}  # which is refused for its shape
    blocks = images.read_all().reshape(shape[0], -1, *images.shape[-2:])
    if counted is not None and (len(counted) != blocks.shape[1] or not counted.any()):
        remarks.warn(
            _stale(f"counts {counted.sum()} of {len(counted)} PSF blocks, and there are {blocks.shape[1]}")
        )
        options, counted = {}, None
    failed = ~np.isfinite(blocks).any(axis=(2, 3))
    kept = ~failed.all(axis=0) & (True if counted is None else counted)
    if kept.any() and not kept.all():
        remarks.note(f"PSF blocks that spherical rejected are left out: {listed(np.flatnonzero(~kept))}.")
        blocks, failed = blocks[:, kept], failed[:, kept]
    # Where a block failed in some channels only, the mean of the others takes its place and keeps the mean.
    return options | {"psf": np.where(failed[..., None, None], _mean_of_known(blocks), blocks)}


def _star_file(path: Path, shape: tuple[int, ...], remarks: Remarks) -> tuple[dict[str, Any], Array | None]:
    """The amplitudes as an option, and the mask of the blocks, which is absent if all count."""
    if not path.exists():
        return {}, None
    entries = SideFile(Location(path), "amplitudes", None, remarks).entries
    amplitudes, blocks = (
        entry.array() if entry and entry.array else None
        for entry in (find(entries, "0"), find(entries, "BLOCKS"))
    )
    if amplitudes is None or amplitudes.shape != shape or not np.isfinite(amplitudes).any():
        remarks.warn(_stale(f"has no amplitudes for the cube's {shape[0]} channels and {shape[1]} frames"))
        return {}, None
    return {"amplitudes": amplitudes}, None if blocks is None else blocks.ravel() != 0


def _stale(fault: str) -> str:
    return f"{STAR_FILE} is left out: it {fault}. Repeat spherical's calibrate_star_amplitude."


def _mean_of_known(values: Array) -> Array:
    """Over the second axis, which is kept. NaN where none is known."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
