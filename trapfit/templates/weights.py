"""From given variances to the weights of a fit."""

import numpy as np

from .._base import Array

_MOST_PIXELS = 1000  # enough to know a frame's level to a few percent
_UNEVEN_LN_VARIANCE = 0.2  # frames that differ by less cannot show how the noise follows the variances


def frame_levels(variance: Array) -> Array:
    """Each frame's typical variance relative to the rest, from (frame, pixel) with infinite gaps."""
    sample = variance[:, :: max(1, variance.shape[1] // _MOST_PIXELS)]
    known = np.isfinite(sample)
    logs = np.log(np.where(known, sample, 1.0))
    logs -= logs.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.exp((logs * known).sum(axis=1) / np.maximum(known.sum(axis=1), 1))


def with_speckle_floor(variance: Array, smoothed: Array, white_gain: float) -> Array:
    """Variances (frame, pixel) plus the speckle noise that they leave out.

    Given variances hold photon and read noise. Weights from those alone would rest the fit on the quietest
    few frames, whose speckles are no quieter, and cost depth. `smoothed` are the pixels' light curves at the
    resolution of the PSF; white noise of unit variance has the variance `white_gain` in them.
    """
    levels = frame_levels(variance)
    relative = variance / levels[:, None].astype(variance.dtype)
    known = np.isfinite(relative)
    typical = np.where(known, relative, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    # Second differences keep what changes from frame to frame, which no component of the systematics takes.
    change = np.mean(np.square(np.diff(smoothed, 2, axis=0)) / np.maximum(typical, 1e-30), axis=1) / 6
    expected = np.convolve(levels, (1, 4, 1), "valid") / 6
    slope = white_gain
    if np.log(expected).std() > _UNEVEN_LN_VARIANCE:
        # The variances may be only in proportion to the noise.
        slope = max(slope, np.polyfit(expected, change, 1, w=1 / (expected + np.median(expected)))[0])
    quiet = expected <= np.median(expected)
    floor = max(float(np.mean(change[quiet] / slope - expected[quiet])), 0.0)
    return variance + (floor * typical).astype(variance.dtype)
