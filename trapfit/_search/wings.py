"""What a subtracted source may leave behind, which is noise to its neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._base import Array
from .._base.arrays import radii
from .._observation.channel import Channel

# Speckles beat against a PSF's rings, so that these are right to about half of their light.
_WRONG_SHARE = 0.5
# Of the peak. Nearer in, the source's own light corrects the PSF to this.
_LEAST_CORRECTED = 0.003
# No telescope has fainter wings than an Airy pattern, whose mean at one FWHM this is. They fall as the cube.
_AIRY_WINGS = 0.038


class Wings:
    """The error of a subtracted source's light, over its contrast, by the distance from it."""

    def __init__(self, channel: Channel) -> None:
        psf = channel.psf.mean(axis=0)
        rings = np.rint(radii(len(psf))).astype(int)
        self._levels = ndimage.mean(np.abs(psf) / psf.max(), rings, np.arange(len(psf) // 2))
        self._fwhm_px = channel.fwhm_px

    def error(self, position: Array, sources: Sequence[tuple[Array, float]]) -> float:
        """In the contrast at a position, from other sources, each given as (position, contrast)."""
        if not sources:
            return 0.0
        places, contrasts = map(np.array, zip(*sources, strict=True))
        distances = np.hypot(*(places - position).T)
        own = np.interp(distances, np.arange(len(self._levels)), self._levels, right=0)
        airy = _AIRY_WINGS / np.maximum(distances / self._fwhm_px, 1) ** 3
        shares = np.minimum(_WRONG_SHARE * np.maximum(own, airy), _LEAST_CORRECTED)
        return float(np.linalg.norm(shares * contrasts))
