"""The combinations of a library of reference frames that serve in one zone."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from ..templates.exposures import Exposures
from ..templates.pixels import Pixels, take
from .linear_algebra import strongest_modes

# Each combination of the references adds noise to the covariance, so beyond a few it has to earn its place.
_FEWEST_MODES, _MOST_MODES = 6, 60


def reference_images(
    exposures: Sequence[Exposures], teacher: Exposures, ring: Array, span_px: tuple[float, float]
) -> list[Array]:
    """Each channel's images (mode, y, x) for a zone's `ring` (y, x): the same combinations in all."""
    if len(teacher.references) <= _FEWEST_MODES:
        return [each.references for each in exposures]
    inside = Pixels.of(ring & teacher.usable)
    if not len(inside):
        return [each.references[:_FEWEST_MODES] for each in exposures]
    if any(span_px not in each.reference_modes for each in exposures):
        weights = _strongest(take(teacher.references, inside))
        for each in exposures:
            each.reference_modes[span_px] = np.tensordot(weights, each.references, 1)
    modes = take(teacher.reference_modes[span_px], inside)
    useful = _explain(modes, teacher.curves(inside).mean(axis=0), teacher.channel.fwhm_px)
    return [each.reference_modes[span_px][useful] for each in exposures]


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
