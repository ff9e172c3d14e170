"""The reference pixels' light curves, which the covariance in time is learnt from."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from .._base import Array
from .._base.matrices import inverse_cholesky
from ..templates.pixels import Pixels, filter_curves
from .models import sample_covariance
from .spatial import gaussian_taps

# Speckles are nearly point-symmetric, so the mirrored track shows the very ones that cross the planet.
_MIRROR_WEIGHT = 12.0
_CORE_WEIGHT = 12  # More is deeper by a few percent, and takes more of a planet.
_MOST_LEVERAGE = 0.9  # beyond it, what is lost grows faster than the leverage
_SPECKLE_AREA = 0.35  # in FWHM squared, as injected planets show it
_EXCESS_SMOOTHING_FWHM = 0.4  # averages over one speckle
# Added to the covariance's diagonal, in units of its weak eigenvalues, in place of cutting components off.
# Depth is within 3% of its best from 0.3 to 1.
_FLOOR = 0.5
# Other wavelengths have modelled most of the speckles, which leaves less to learn in time.
_LAYERED_FLOOR = 2.0

Estimator = Callable[[Array, Array], Array]


class ReferenceCurves:
    """A zone's light curves (pixel, layer, mode) in one group of layers.

    Those `in_band` have been through the planet's matched filter, so that they show the noise at the
    spatial frequencies that decide the fit. Those `anywhere` are as they are fitted.

    Attributes
    ----------
    few : bool
        A small covariance is well measured, and needs a tenth of the floor. But so few exposures cannot show
        one pixel's excess, nor the mirrored speckles.
    excess : (pixel,) array
        What a pixel's variance is multiplied by, for the share of it that lies at those frequencies. It is
        above `usual_excess` in a wind-driven halo, along a spider, at a satellite spot.
    """

    def __init__(
        self, pixels: Pixels, in_band: Array, anywhere: Array, fwhm_px: float, few: bool, layered: bool
    ) -> None:
        self.pixels = pixels
        self.few = few
        self._speckle_px = _SPECKLE_AREA * fwhm_px**2
        self._taps = gaussian_taps(_EXCESS_SMOOTHING_FWHM * fwhm_px)
        self._whitener = rough_whitener(in_band)
        self._power = np.empty((len(pixels), 2), in_band.dtype)
        self._curves = np.empty_like(in_band)
        self._store(slice(None), in_band, anywhere)
        flat = self._curves.reshape(-1, in_band.shape[2])
        self._of_all = np.divide(flat.T @ flat, len(flat), dtype=float)
        values = np.linalg.eigvalsh(self._of_all)
        self._floor = _floor(values) * (0.1 if few else _LAYERED_FLOOR / _FLOOR if layered else 1)
        self._modes = float(np.sum(values / (values + self._floor)))

    def covariance(
        self, masks: Array | None, flexibility: float = 1.0, own: Estimator | None = None
    ) -> Array:
        """The prior covariance (mode, mode) of the systematics, with its floor of white noise.

        It is learnt from the `masks` of `Zone.select`, or else from all pixels.
        A user's `own` estimator takes the place of the sample covariance.
        """
        if masks is None and own is None:
            covariance = self._of_all.copy()
        else:
            weights = np.ones(len(self.pixels)) if masks is None else self._weights(masks)
            rows = np.flatnonzero(weights)
            _, layers, modes = self._curves.shape
            curves = np.take(self._curves, rows, axis=0).reshape(-1, modes)
            covariance = (own or sample_covariance)(curves, weights[rows].repeat(layers))
        covariance.flat[:: len(covariance) + 1] += self._floor / flexibility
        return covariance

    def leverage(self, masks: Array, whitener: Array, flexibility: float, own: Estimator | None) -> float:
        """Of a track's core, whose light curves teach the covariance that they are judged by.

        As in regression, a sample's residual is its left-out residual over ``1 + leverage``. The sample is a
        speckle, and its leverage is its share of the weight times the number of modes above the floor.
        """
        modes = len(whitener) - self._floor / flexibility * float(np.vdot(whitener, whitener))
        core_weight, total = self._core_weight(masks)
        share = self._speckle_px * (1 + core_weight) / total
        if own is not None:  # it may follow the samples less closely, or not at all
            coreless = masks & ~masks[2]
            plain, theirs = (
                whitener @ (self.covariance(masks, 1, each) - self.covariance(coreless, 1, each)) @ whitener.T
                for each in (None, own)
            )
            share *= np.clip(np.vdot(theirs, plain) / (np.vdot(plain, plain) + 1e-30), 0, 1)
        return float(share * modes)

    def plus(self, rows: Array, more_in_band: Array, anywhere: Array) -> Self:
        """With a source added to some rows of pixels."""
        other = copy(self)
        other._curves = self._curves.copy()
        other._power = self._power.copy()
        other._store(rows, self._curves[rows] * np.sqrt(self._power[rows, :1, None]) + more_in_band, anywhere)
        return other

    def _weights(self, masks: Array) -> Array:
        return np.array([1, 0 if self.few else _MIRROR_WEIGHT, self._core_weight(masks)[0]]) @ masks

    def _core_weight(self, masks: Array) -> tuple[float, float]:
        """And the sum of all weights. It is less than usual where few speckles teach many modes."""
        references, mirrored, core = map(np.count_nonzero, masks)
        for weight in range(_CORE_WEIGHT, -1, -1):
            total = references + _MIRROR_WEIGHT * mirrored + weight * core
            if self._speckle_px * (1 + weight) * self._modes <= _MOST_LEVERAGE * total:
                break
        return float(weight), total

    def _store(self, rows: Array | slice, in_band: Array, anywhere: Array) -> None:
        """Keep light curves at unit power, so that bright pixels count no more than faint ones."""
        for k, curves in enumerate((in_band, anywhere)):
            white = (curves.reshape(-1, curves.shape[2]) @ self._whitener.T).reshape(len(curves), -1)
            self._power[rows, k] = np.maximum(np.einsum("pm,pm->p", white, white) / white.shape[1], 1e-24)
        self._curves[rows] = in_band / np.sqrt(self._power[rows, :1, None])
        self._measure_excess()

    def _measure_excess(self) -> None:
        smoothed = np.maximum(filter_curves(self._power, self.pixels, self.pixels, self._taps), 1e-24)
        ratio = smoothed[:, 0] / smoothed[:, 1]
        self.usual_excess = np.median(ratio)
        self.excess = np.full_like(ratio, self.usual_excess) if self.few else ratio


def rough_whitener(curves: Array) -> Array:
    """A whitener (mode, mode) for all of a zone's curves (..., mode), with bright and faint ones alike."""
    modes = curves.shape[-1]
    curves = curves.reshape(-1, modes)
    curves = curves[:: len(curves) // (12 * modes) + 1]
    equal = curves / np.maximum(np.linalg.norm(curves, axis=1, keepdims=True), 1e-12)
    covariance = (equal.T @ equal).astype(float) * modes / len(equal)
    floor = _floor(np.linalg.eigvalsh(covariance))
    return inverse_cholesky(covariance + floor * np.eye(modes)).astype(curves.dtype)


def _floor(values: Array) -> float:
    """A share of the level of the weak ones among rising eigenvalues, kept above rounding."""
    return _FLOOR * max(values[: max(1, 3 * len(values) // 4)].mean(), 1e-5 * values[-1], 1e-24)
