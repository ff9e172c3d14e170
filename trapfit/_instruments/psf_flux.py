"""The flux that a PSF stands for, in a calibrated cube. docs/jwst.md gives the source of each fact."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from .._base import Array
from .._base.arrays import total_flux
from .._formats.images import as_images
from .._formats.remarks import Remarks

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def as_the_frames_show_it(
    options: dict[str, Any], cards: Mapping[str, Any], blur_px: float, remarks: Remarks
) -> dict[str, Any]:
    """For JWST frames: their PSF with its blur, and a model PSF at unit flux, as their calibration has it.

    `cards` are those of the PSF's file.
    """
    normalization = str(cards.get("NORMALIZ", "")).strip().lower()
    blur_px = 0.0 if "BLURFWHM" in cards else blur_px
    changed: dict[str, Any] = {"psf_flux": 1.0} if normalization else {}
    if normalization in ("", "exit_pupil") and not blur_px:
        return changed
    images: Array = as_images(options["psf"], "--psf").read_all(float)
    if normalization not in ("", "exit_pupil"):
        # The calibration makes up for the Lyot stop, and the map of the mask counts the mask.
        totals = [total_flux(image) for image in images.reshape(-1, *images.shape[-2:])]
        images = images / np.reshape(totals, (*images.shape[:-2], 1, 1))
        remarks.note(f"The PSF's NORMALIZ is {normalization!r}. It was scaled to a whole flux of 1.")
    if blur_px:
        sigma = blur_px / _FWHM_PER_SIGMA * (options.get("psf_oversampling") or 1)
        images = ndimage.gaussian_filter(np.nan_to_num(images), sigma, mode="constant", axes=(-2, -1))
        remarks.note(f"The PSF was blurred by {blur_px:g} px, as the frames were (BLURFWHM).")
    return changed | {"psf": images}


def jansky_per_count(unit: str, pixel_sr: float | None) -> float | None:
    """What one unit of a sum over pixels is, if the pixels hold a flux density or a surface brightness."""
    if "jy" not in unit.lower():  # Most cubes are in counts, and astropy's units are slow to load.
        return None
    from astropy import units

    parsed = units.Unit(unit, parse_strict="silent")
    factors = (1, units.pix, *([] if pixel_sr is None else [pixel_sr * units.sr]))
    for factor in factors if not isinstance(parsed, units.UnrecognizedUnit) else ():
        if (amount := units.Quantity(1, parsed) * factor).unit.is_equivalent(units.Jy):
            return float(amount.to_value(units.Jy))
    return None
