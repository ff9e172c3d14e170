"""Write a simulation to a folder."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .._base import Array, InputError
from .._base.files import sync_file, sync_folder

ORIGIN = "trapfit simulate"
TRUTH = "truth.ecsv"
UNITS = {"cube": "electron", "psf": "electron", "angles": "deg", "smear_deg": "deg", "wavelengths": "um"}
UNITS["references"] = UNITS["cube"]
STEMS = (*UNITS, "variance", "reference_variance", "reference_centers", "centers", "amplitudes", "bad_pixels")


def save(
    arrays: dict[str, Array], truth: dict[str, Array], meta: dict[str, Any], folder: Path, overwrite: bool
) -> Path:
    """Write everything aside first, so that a failure leaves the folder as it was."""
    present = _files_to_replace(folder, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = tempfile.TemporaryDirectory(prefix=".simulation-", dir=folder)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from error
    with staging as name:
        for stem, array in arrays.items():
            header = fits.Header({"ORIGIN": ORIGIN})
            if stem in UNITS:
                header["BUNIT"] = UNITS[stem]
            data = array.astype(np.uint8) if array.dtype == bool else array
            fits.writeto(Path(name, f"{stem}.fits"), data, header)
        Table(truth, meta=meta).write(Path(name, TRUTH))
        # The truth moves last, and so marks a complete set.
        written = [*Path(name).glob("*.fits"), Path(name, TRUTH)]
        for path in written:
            sync_file(path)
        # An earlier simulation's side files would be taken for this one's.
        for path in present:
            if path.name == TRUTH or not (Path(name) / path.name).exists():
                path.unlink()
        for path in written:
            path.replace(folder / path.name)
    sync_folder(folder)
    return folder


def _files_to_replace(folder: Path, overwrite: bool) -> list[Path]:
    images = [folder / f"{stem}.fits" for stem in STEMS if (folder / f"{stem}.fits").exists()]
    # Real data goes by the same names.
    for path in images:
        if not _is_simulated(path):
            raise InputError(f"{path} is not part of a simulation. Choose another folder.")
    present = [folder / TRUTH, *images] if (folder / TRUTH).exists() else images
    if present and not overwrite:
        raise InputError(f"{folder} holds a simulation already. Choose another folder, or --overwrite it.")
    return present


def _is_simulated(path: Path) -> bool:
    try:
        return bool(fits.getheader(path).get("ORIGIN") == ORIGIN)
    except OSError:
        return False
