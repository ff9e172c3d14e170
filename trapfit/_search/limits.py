"""The contrast curve."""

import math

import numpy as np
from scipy import special

from .._base import Array, InputError
from .._results.sky import position_angle
from ..calibration.layout import Layout, by_label
from ..calibration.scale import ErrorScale

_SIGMA = 5.0  # the custom for contrast curves


def contrast_limits(sigma: Array, scale: ErrorScale, layout: Layout) -> dict[str, Array]:
    """5-sigma limits at each whole separation, from the calibrated errors (y, x).

    The corrected limit is as unlikely to be reached by noise under Student's t, with the scale's own degrees
    of freedom, as 5 sigma is under a Gaussian (Mawet et al. 2014).
    """
    ring = np.where(np.isfinite(sigma), np.rint(layout.separation), -1)
    if layout.settings.pa_range_deg is not None:
        first, last = layout.settings.pa_range_deg
        past_first = (position_angle(*np.moveaxis(layout.positions, -1, 0)) - first) % 360
        ring[past_first > ((last - first) % 360 or 360)] = -1
    if not np.any(ring > 0):
        raise InputError("No searched position lies within --pa-range. Widen it.")
    known = ring > 0
    separations = np.flatnonzero(np.bincount(ring[known].astype(int))).astype(float)
    by_ring = by_label(sigma[known], ring[known])
    low, median, high = np.array([np.percentile(values, (16, 50, 84)) for values in by_ring]).T
    corrected = -special.stdtrit(scale.freedom_at(separations), math.erfc(_SIGMA / math.sqrt(2)) / 2)
    return {
        "separation_px": separations,
        "contrast": _SIGMA * median,
        "contrast_p16": _SIGMA * low,
        "contrast_p84": _SIGMA * high,
        "contrast_corrected": corrected * median,
    }
