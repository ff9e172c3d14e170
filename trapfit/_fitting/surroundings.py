"""The checks that look at the rest of the field."""

import numpy as np

from .._base.types import Array
from ..calibration.false_alarms import SPECKLE_SNR
from .targets import Targets

_RIVAL_RATIO = 0.4  # a fainter neighbour does not move a source by more than its error
_FARTHEST_FWHM = 99.0  # stands for no neighbour, in files that cannot hold infinity


def surroundings(targets: Targets, index: int, position: Array, snr: float, row: int) -> dict[str, float]:
    """``mirrored`` and ``blended`` for one of the sources, at its best position and in its `row`."""
    layout, fwhm = targets.dataset.layout, targets.dataset.fwhm_px
    places, strengths = (np.delete(each, index, axis=0) for each in (targets.positions, targets.strengths))
    distances = np.hypot(*(places - position).T)[strengths > _RIVAL_RATIO * max(snr, 1)] / fwhm

    # A twin that was taken out as a source is not in the null maps, so it is put back here.
    twin = float(layout.sample(targets.nulls.snr(row)[0], -position))
    twin += np.nansum([targets.strengths[i] for i in targets.twins(position) if i != index])
    is_faint = max(snr, twin) < SPECKLE_SNR
    return {
        "mirrored": float(np.nan_to_num(twin)) if is_faint else 0.0,
        "blended": float(distances.min(initial=_FARTHEST_FWHM)),
    }
