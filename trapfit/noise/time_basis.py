"""The combinations of frames, and of a library of reference frames, that serve in one zone."""

import math
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._observation.channel import Channel
from ..templates.exposures import Exposures
from ..templates.forward import Track
from ..templates.pixels import Pixels
from ..templates.weights import frame_levels
from .linear_algebra import orthonormal, strongest_modes

# Each combination of the references adds noise to the covariance, so beyond a few it has to earn its place.
_FEWEST_MODES, _MOST_MODES = 6, 60
# Beside the slow modes that can hold a planet, this many of the strongest other modes are kept. The rest
# tell nothing of a planet, and estimating their covariance would only add noise.
_NUISANCE_MODES = 100
_ENOUGH_PIXELS = 2000  # to show them
# A lasting halo may be a million times the noise. Scaled to this, it is still the strongest mode.
_MEAN_OVER_NOISE = 5.0


def reduced_basis(
    data: Exposures, widest: Exposures, pixels: Pixels, variance: Array | None, reach_px: float
) -> tuple[Array, Array]:
    """What the frames are multiplied by (frame, 1), and then an orthonormal basis (frame, mode) for them.

    It is blind to the trends, and holds every planet out to `reach_px`; if that is infinite, all else too.
    """
    frames = len(data.channel.frames)
    scales = np.ones((frames, 1)) if variance is None else frame_levels(variance)[:, None] ** -0.5
    ignored = orthonormal(scales * data.trends())
    # The mean, if it counts, is a mode of its own, so that it can be scaled.
    known = np.column_stack([ignored, scales]) if data.keeps_mean and not len(data.references) else ignored
    slow = _slow_modes(data.channel, reach_px) if reach_px < math.inf else None
    if slow is None or frames <= known.shape[1] + slow.shape[1] + _NUISANCE_MODES:
        return scales, np.linalg.qr(known, mode="complete")[0][:, ignored.shape[1] :]
    known = np.linalg.qr(known)[0]
    slow = scales * slow
    known = np.column_stack([known, orthonormal(slow - known @ (known.T @ slow), 1e-4)])
    rest = widest.curves(pixels.part(slice(None, None, len(pixels) // _ENOUGH_PIXELS or 1)))
    rest *= scales.astype(rest.dtype)
    rest -= known.astype(rest.dtype) @ (known.T.astype(rest.dtype) @ rest)
    nuisance = strongest_modes(rest, _NUISANCE_MODES)
    return scales, np.linalg.qr(np.column_stack([known, nuisance]))[0][:, ignored.shape[1] :]


def _slow_modes(channel: Channel, reach_px: float) -> Array | None:
    """Series (frame, n) that span a planet's light curves; None if the star jumps about too much."""
    steady = Track.of_steady_star(channel, reach_px).mixing
    if steady.shape[1] >= len(steady):
        return None
    offsets = channel.centers - channel.centers.mean(axis=0)
    if not offsets.any():
        return steady
    basis = orthonormal(np.column_stack([steady, np.ones(len(steady))]), 1e-4)
    jumps = offsets - basis @ (basis.T @ offsets)
    return steady if jumps.std(axis=0).max() < 0.1 * channel.fwhm_px else None


def mode_gains(curves: Array, inside: Array, data: Exposures) -> Array:
    """What each mode of curves (pixel, layer, mode) is multiplied by, for the mean to be of order one."""
    gains = np.ones(curves.shape[2], curves.dtype)
    if data.keeps_mean and not len(data.references) and len(gains) > 1:
        sizes = np.median(np.abs(curves[inside][::7]), axis=(0, 1))
        gains[0] = min(1, _MEAN_OVER_NOISE * sizes[1:].mean() / max(sizes[0], 1e-20))
    return gains


def reference_images(
    exposures: Sequence[Exposures], widest: Exposures, ring: Array, span_px: tuple[float, float]
) -> list[Array]:
    """Each channel's images (mode, y, x) for a zone's `ring` (y, x): the same combinations in all."""
    if len(widest.references) <= _FEWEST_MODES:
        return [each.references for each in exposures]
    inside = Pixels.of(ring & widest.usable)
    if not len(inside):
        return [each.references[:_FEWEST_MODES] for each in exposures]
    if any(span_px not in each.learnt for each in exposures):
        weights = _strongest(inside.pick(widest.references))
        for each in exposures:
            each.learnt[span_px] = np.tensordot(weights, each.references, 1)
    modes = inside.pick(widest.learnt[span_px])
    useful = _explain(modes, widest.curves(inside).mean(axis=0), widest.channel.fwhm_px)
    return [each.learnt[span_px][useful] for each in exposures]


def _strongest(curves: Array) -> Array:
    """The weights (mode, reference) of the principal components of curves (reference, pixel), in order."""
    curves = curves / np.maximum(np.linalg.norm(curves, axis=0), 1e-12)
    basis = np.linalg.qr(strongest_modes(curves, min(_MOST_MODES, len(curves))))[0]
    within = basis.T @ curves
    return (basis @ np.linalg.eigh(within @ within.T)[1][:, ::-1]).T


def _explain(modes: Array, target: Array, fwhm_px: float) -> Array:
    """Which modes (mode, pixel) explain more of the target's image than chance would, and the first few."""
    scale = np.maximum(np.linalg.norm(modes, axis=0), 1e-12)
    basis, target = np.linalg.qr((modes / scale).T.astype(float))[0], target / scale
    explained = np.square(target @ basis)
    speckles = max(len(target) / fwhm_px**2 - len(explained), 1)
    useful = explained > (target @ target - explained.sum()) / speckles
    return np.flatnonzero(useful | (np.arange(len(useful)) < _FEWEST_MODES))
