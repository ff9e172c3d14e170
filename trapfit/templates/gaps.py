"""Standing in for missing samples and bad pixels, which the spatial filter would otherwise spread."""

import math

import numpy as np

from .._base import Array

_KRIGING_REACH_PX = 2  # 24 neighbours, whose patterns of gaps fit in one integer
# The share of a neighbour's variance that is noise of its own, which keeps the weights moderate.
_KRIGING_NUGGET = 0.02


def remove_mean(frames: Array, missing: Array) -> Array:
    """Take each pixel's mean out of the frames, and zero the missing samples. Returns the mean."""
    frames[missing] = 0
    count = len(frames) - missing.sum(axis=0, dtype=np.int32)
    mean = (frames.sum(axis=0, dtype=float) / np.maximum(count, 1)).astype(np.float32)
    frames -= mean
    frames[missing] = 0
    return mean


def stand_in(
    frames: Array, missing: Array | bool, usable: Array, fwhm_px: float, across_frames: bool = True
) -> Array:
    """Fill missing samples and bad pixels from good neighbours, or else from the other frames if allowed.

    Returns the pixels that now hold data.
    """
    missing = np.broadcast_to(missing, frames.shape)
    reach = _KRIGING_REACH_PX
    dy, dx = (offsets.ravel() for offsets in np.mgrid[-reach : reach + 1, -reach : reach + 1])
    height, width = usable.shape
    padded_usable = np.pad(usable, reach)

    def around(ys: Array, xs: Array) -> tuple[Array, Array, Array]:
        ys, xs = ys[:, None] + dy, xs[:, None] + dx
        return np.clip(ys, 0, height - 1), np.clip(xs, 0, width - 1), padded_usable[ys + reach, xs + reach]

    gaps = np.concatenate([t * usable.size + np.flatnonzero(each & usable) for t, each in enumerate(missing)])
    stranded = np.zeros(frames.shape, bool)
    for batch in np.array_split(gaps, len(gaps) // 100_000 + 1) if len(gaps) else ():
        ts, ys, xs = np.unravel_index(batch, frames.shape)
        near_y, near_x, good = around(ys, xs)
        good &= ~missing[ts[:, None], near_y, near_x]
        weights, enough = _kriging_weights(good, dx, dy, fwhm_px)
        frames[ts, ys, xs] = (weights * frames[ts[:, None], near_y, near_x]).sum(axis=1)
        stranded[ts, ys, xs] = ~enough
    if across_frames and len(gaps) and stranded.any():
        _fill_from_other_frames(frames, stranded, usable)

    ys, xs = np.nonzero(~usable)
    covered = usable.copy()
    if len(ys):
        near_y, near_x, good = around(ys, xs)
        weights, enough = _kriging_weights(good, dx, dy, fwhm_px)
        covered[ys, xs] = enough
        frames[:, ys, xs] = 0
        ys, xs, near_y, near_x, weights = (part[enough] for part in (ys, xs, near_y, near_x, weights))
        frames[:, ys, xs] = sum(frames[:, near_y[:, k], near_x[:, k]] * weights[:, k] for k in range(len(dx)))
    return covered


def _kriging_weights(good: Array, dx: Array, dy: Array, fwhm_px: float) -> tuple[Array, Array]:
    """Weights (gap, neighbour) that predict a gap from its good neighbours, and whether those surround it."""
    enough = good[:, np.maximum(abs(dx), abs(dy)) == 1].sum(axis=1) >= 4
    good = good & enough[:, None]
    _, first, which = np.unique(good @ 2 ** np.arange(len(dx)), return_index=True, return_inverse=True)
    patterns = good[first]

    def covariance(distance_squared: Array) -> Array:
        # A point source's autocorrelation, on a pedestal that lets smooth halos through.
        return 3 + np.exp(-2 * math.log(2) * distance_squared / fwhm_px**2)

    between = covariance((dx[:, None] - dx) ** 2 + (dy[:, None] - dy) ** 2)
    system = between * patterns[:, :, None] * patterns[:, None, :] + _KRIGING_NUGGET * np.eye(len(dx))
    weights = np.linalg.solve(system, (covariance(dx**2 + dy**2) * patterns)[..., None])[..., 0]
    return weights[which].astype(np.float32), enough


def _fill_from_other_frames(frames: Array, gaps: Array, usable: Array) -> None:
    """Fill gaps that have no neighbours with their expectation under the field's covariance in time."""
    curves, gaps = frames.reshape(len(frames), -1), gaps.reshape(len(frames), -1)
    gappy = gaps.any(axis=0)
    complete = usable.ravel() & ~gappy
    references = curves[:, complete if complete.sum() > len(frames) else usable.ravel()]
    references = references / np.maximum(np.linalg.norm(references, axis=0), 1e-12)
    covariance = (references @ references.T).astype(float)
    # The large constant frees each curve's mean, which the gaps have shifted.
    level = np.trace(covariance) / len(frames)
    precision = np.linalg.inv(covariance + 1e-2 * level * np.eye(len(frames)) + 100 * level)
    for pixel in np.flatnonzero(gappy):
        gap = gaps[:, pixel]
        rows = precision[gap]
        curves[gap, pixel] = -np.linalg.solve(rows[:, gap], rows[:, ~gap] @ curves[~gap, pixel])
