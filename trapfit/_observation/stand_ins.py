"""PSFs of unit peak, for data that come without one."""

import math
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._formats import values
from .._formats.remarks import Remarks
from .bright_spot import distances

# How far each is drawn, in FWHM: to where it has fallen below 5e-5 of its peak, with room to shift it.
REACH_FWHM = {"airy": 12, "gaussian": 3}
# The argument at which the Airy pattern (2 J1(z) / z)**2 is one half.
AIRY_HALF_POINT = 1.616340


def stand_in_widths(
    name: str, fwhm_px: Any, microns: Array | None, used: Array, side_px: int, remarks: Remarks
) -> Array:
    """The FWHM in each of the `used` channels. `microns` are those of all the cube's channels."""
    if fwhm_px is None:
        raise InputError(f"--psf {name} needs a width. Give --fwhm in pixels: about 1.03 lambda / D.")
    widths = values.per_channel(fwhm_px, 1 if microns is None else len(microns), used, "--fwhm")
    if microns is not None and np.ptp(microns) and np.size(fwhm_px) == 1:
        remarks.note(
            f"--fwhm {widths[0]:g} is taken to hold at {microns.min():g} microns, the cube's shortest "
            "wavelength, and to grow in proportion to the wavelength."
        )
        widths = widths * microns[used] / microns.min()
    if not 0.5 <= widths.min() <= widths.max() <= side_px / 2:
        raise InputError("--fwhm is under half a pixel, or over half the frame. Give it in pixels.")
    return widths


def stand_ins(name: str, widths: Array) -> list[Array]:
    """For each full width at half maximum, a (1, n, n) PSF. All have one odd size."""
    half = math.ceil(REACH_FWHM[name] * widths.max())
    radius = distances((2 * half + 1, 2 * half + 1), (half, half))[None]
    half_widths = (2 * radius / width for width in widths)
    return [_airy(each) if name == "airy" else 0.5**each**2 for each in half_widths]


def _airy(half_widths: Array) -> Array:
    from scipy.special import j1

    z = np.maximum(AIRY_HALF_POINT * half_widths, 1e-12)
    return (2 * j1(z) / z) ** 2
