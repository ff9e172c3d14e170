"""Peaks of an S/N map, and which of them may be sources."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._types import Array
from .layout import Layout
from .scene import Scene
from .settling import CLOSEST_PAIR_FWHM

# What is left beside a subtracted source is put down to the PSF's errors while it is this close and faint.
_HALO_FWHM = 2.5
_HALO_CONTRAST_RATIO = 0.08
# A PSF of the wrong width leaves a ring, which is as bright on the source's other side.
_RING_RATIO = 0.45
# A source's side lobes stay below this share of its S/N, except along its own track.
_FAR_LOBE_RATIO = 0.3
_TRACK_HALF_WIDTH_FWHM = 2.5


def local_maxima(snr: Array, threshold: float) -> Array:
    """Flat indices of the pixels of a map that top their eight neighbours and a threshold, highest first."""
    filled = np.nan_to_num(snr, nan=-np.inf)
    windows = sliding_window_view(np.pad(filled, 1, constant_values=-np.inf), (3, 3))
    ys, xs = np.nonzero(filled >= threshold)
    highest = filled[ys, xs] >= windows[ys, xs].max(axis=(1, 2), initial=-np.inf)
    indices = (ys * snr.shape[1] + xs)[highest]
    return indices[np.argsort(-filled.ravel()[indices], kind="stable")]


def unexplained(
    indices: Array, contrast: Array, layout: Layout, sources: Sequence[tuple[Array, float]]
) -> Array:
    """The peaks that are not the remains of a subtracted source, given as (position, contrast)."""

    def is_remnant(index: int) -> bool:
        here, height = layout.positions.reshape(-1, 2)[index], contrast.ravel()[index]
        near = [source for source in sources if math.dist(here, source[0]) < _HALO_FWHM * layout.fwhm_px]
        # Beside two sources already, it is more likely part of something extended than a third planet.
        return len(near) > 1 or any(
            math.dist(here, position) < CLOSEST_PAIR_FWHM * layout.fwhm_px
            or height < _HALO_CONTRAST_RATIO * brightness
            or layout.sample(contrast, 2 * position - here) > _RING_RATIO * height
            for position, brightness in near
        )

    return np.array([index for index in indices if not is_remnant(index)], int)


def independent(indices: Array, formal_snr: Array, scene: Scene) -> Array:
    """The peaks that cannot be side lobes of a stronger one. The others wait until that one is subtracted.

    Strength is the formal S/N, since a bright source raises the scatter that its own is normalized by.
    """
    strength = formal_snr.ravel()[indices]
    points = scene.layout.positions.reshape(-1, 2)[indices] @ (1, 1j)
    share = np.where(scene.tracks_meet(points[:, None], points, _TRACK_HALF_WIDTH_FWHM), 1.0, _FAR_LOBE_RATIO)
    return indices[~(strength[:, None] < share * strength).any(axis=1)]
