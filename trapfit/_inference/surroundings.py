"""The checks that look at the rest of the field."""

import math

import numpy as np

from .._search.scene import position_of
from .._types import Array
from .targets import Targets

_SPECKLE_SNR = 10.0
_TWIN_FWHM = 0.5
_RIVAL_CONTRAST_RATIO = 0.3
_FARTHEST_FWHM = 99.0


def surroundings(
    targets: Targets, index: int, position: Array, snr: float, spectrum: Array
) -> dict[str, float]:
    """``mirrored`` and ``blended`` for one of the sources, at its best position."""
    layout, fwhm = targets.scene.layout, targets.scene.fwhm_px
    others = [source for i, source in enumerate(targets.sources) if i != index and any(source.contrasts)]
    least = _RIVAL_CONTRAST_RATIO * np.mean(targets.sources[index].contrasts)
    rivals = [position_of(other) for other in others if np.mean(other.contrasts) > least]
    nearest = min([math.dist(position, rival) / fwhm for rival in rivals], default=_FARTHEST_FWHM)

    # A twin that was taken out as a source no longer warns the noise model, so it is put back here.
    combination = targets.nulls.combine(spectrum)
    twin = float(layout.sample(combination.snr(layout)[0], -position))
    for other in others:
        if math.dist(-position, position_of(other)) < _TWIN_FWHM * fwhm:
            twin += np.mean(other.contrasts) / float(layout.sample(combination.sigma(layout), -position))
    # No speckle is as bright as that, so a bright twin is a companion too.
    is_faint = max(snr, twin) < _SPECKLE_SNR
    return {
        "mirrored": float(np.nan_to_num(twin)) if is_faint else 0.0,
        "blended": min(nearest, _FARTHEST_FWHM),
    }
