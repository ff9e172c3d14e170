"""From paths to the arguments of `Observation`."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .remarks import Remarks


def read_options(options: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    for option, value in options.items():
        if option not in ("name", "psf_axis", "angle_unit", "wavelength_unit") and isinstance(
            value, str | os.PathLike
        ):
            remarks.source(option, Path(value))
            options[option] = _read(Path(value))
    return options


def _read(path: Path) -> Any:
    from astropy.io import fits

    try:
        return fits.getdata(path) if ".fit" in path.name else np.loadtxt(path)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}).") from error
