"""How much of a source's light JWST's masks let through. docs/jwst.md gives the source of each fact."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import j1, jn_zeros

from .._base import Array
from .._formats.readers import list_entries
from .._formats.remarks import Remarks
from .._formats.values import pixel_scale
from .jwst_exposures import Exposure
from .jwst_sorting import MASK_ENDING

# The scale of each round NIRCam mask's profile, per arcsec.
ROUND_MASKS = {"210R": 5.253, "335R": 3.2928, "430R": 2.5883}


def transmission(target: list[Exposure], scale_mas: Any, remarks: Remarks) -> Path | Array | None:
    """spaceKLIP's map beside one of the target's files, or else the design of a round mask."""
    beside = (each.path.with_name(each.path.name.replace(".fits", f"{MASK_ENDING}.fits")) for each in target)
    if path := next((path for path in beside if path.is_file() and MASK_ENDING in path.name), None):
        if any(entry.shape == target[0].size for entry in list_entries(path) or []):
            return path
        remarks.warn(f"{path.name} has no image of the frames' size, and was not used.")
    mask = target[0].text("CORONMSK").upper()
    if mask[-4:] in ROUND_MASKS and (scale := pixel_scale(scale_mas)):
        remarks.note(f"The transmission is that of the design of {mask}.")
        return _round_mask(ROUND_MASKS[mask[-4:]] * scale / 1000)
    remarks.note(f"There is no *{MASK_ENDING}.fits, so sources near the mask will seem too faint.")
    return None


def _round_mask(per_px: float) -> Array:
    """Rows of separation in px and transmission. The mask is clear beyond its first ring."""
    phase = np.linspace(0, jn_zeros(1, 2)[-1], 201)[1:]
    amplitude = 1 - (2 * j1(phase) / phase) ** 2
    return np.column_stack([phase / per_px, amplitude**2])
