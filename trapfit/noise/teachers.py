"""The light curves that the covariance in time is learnt from."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from .._base.lapack import eigenvalues, inverse_cholesky
from .._base.types import Array
from ..templates.pixels import Pixels, gather
from .spatial import filter_curves, gaussian_taps

# Speckles are nearly point-symmetric, so the mirrored track shows the very ones that cross the planet.
_TWIN_WEIGHT = 12.0
_EXCESS_SMOOTHING_FWHM = 0.4  # averages over one speckle
# Added to the covariance's diagonal, in units of its weak eigenvalues, in place of cutting components off.
# Depth is within 3% of its best from 0.3 to 1.
_FLOOR = 0.5
# Other wavelengths have modelled most of the speckles, which leaves less to learn in time.
_LAYERED_FLOOR = 2.0


class Teachers:
    """A zone's light curves (pixel, layer, mode) in one group of layers.

    Those `in_band` have been through the planet's matched filter, so that they show the noise at the
    spatial frequencies that decide the fit. Those `anywhere` are as they are fitted.

    Attributes
    ----------
    few : bool
        A small covariance is well measured, and needs a tenth of the floor. But so few exposures cannot show
        one pixel's excess, nor a twin's speckles.
    excess : (pixel,) array
        What a pixel's variance is multiplied by, for the share of it that lies at those frequencies. It is
        above `usual_excess` in a wind-driven halo, along a spider, at a satellite spot.
    """

    def __init__(
        self, pixels: Pixels, in_band: Array, anywhere: Array, fwhm_px: float, few: bool, layered: bool
    ) -> None:
        self.pixels, self.few, self._taps = pixels, few, gaussian_taps(_EXCESS_SMOOTHING_FWHM * fwhm_px)
        self._whitener = rough_whitener(in_band.reshape(-1, in_band.shape[2]))
        self._power = np.column_stack([self._mean_square(in_band), self._mean_square(anywhere)])
        self._curves = in_band / np.sqrt(self._power[:, :1, None])
        flat = self._curves.reshape(-1, in_band.shape[2])
        self._of_all = np.divide(flat.T @ flat, len(flat), dtype=float)
        self._floor = _floor(self._of_all) * (0.1 if few else _LAYERED_FLOOR / _FLOOR if layered else 1)
        self._measure_excess()

    def covariance(
        self,
        masks: tuple[Array, Array] | None,
        flexibility: float = 1.0,
        learn: Callable[[Array, Array], Array] | None = None,
    ) -> Array:
        """The prior covariance (mode, mode) of the systematics, with its floor.

        It is learnt from the masks (y, x) of the references and of the twins among them, or from all pixels.
        """
        if learn is not None:
            weights = np.ones(len(self.pixels))
            if masks is not None:
                references, twins = (mask[self.pixels.ys, self.pixels.xs] for mask in masks)
                weights = references + twins * (0.0 if self.few else _TWIN_WEIGHT)
            curves = self._curves[weights > 0]
            covariance = learn(
                curves.reshape(-1, curves.shape[2]), weights[weights > 0].repeat(curves.shape[1])
            )
        else:
            covariance = self._of_all.copy() if masks is None else self._of_some(*masks)
        covariance.flat[:: len(covariance) + 1] += self._floor / flexibility
        return covariance

    def _of_some(self, references: Array, twins: Array) -> Array:
        weight, (_, layers, modes) = 0.0 if self.few else _TWIN_WEIGHT, self._curves.shape
        curves = np.empty((np.count_nonzero(references), layers * modes), self._curves.dtype)
        every = self._curves.reshape(len(self.pixels), -1)
        gather(every, self.pixels.ys, self.pixels.xs, references, twins, (1 + weight) ** 0.5, curves)
        count, curves = layers * (len(curves) + weight * np.count_nonzero(twins)), curves.reshape(-1, modes)
        return np.divide(curves.T @ curves, count, dtype=float)

    def plus(self, rows: Array, more_in_band: Array, anywhere: Array) -> Self:
        """With more light in some rows of pixels."""
        other = copy(self)
        other._curves, other._power = self._curves.copy(), self._power.copy()
        in_band = self._curves[rows] * np.sqrt(self._power[rows, :1, None]) + more_in_band
        other._power[rows] = np.column_stack([self._mean_square(in_band), self._mean_square(anywhere)])
        other._curves[rows] = in_band / np.sqrt(other._power[rows, :1, None])
        other._measure_excess()
        return other

    def _measure_excess(self) -> None:
        in_band, anywhere = np.maximum(
            filter_curves(self._power, self.pixels, self.pixels, self._taps).T, 1e-24
        )
        ratio = in_band / anywhere
        self.usual_excess = np.median(ratio)
        self.excess = np.full_like(ratio, self.usual_excess) if self.few else ratio

    def _mean_square(self, curves: Array) -> Array:
        """Of each pixel's light curves, after whitening."""
        white = (curves.reshape(-1, curves.shape[2]) @ self._whitener.T).reshape(len(curves), -1)
        return np.maximum(np.einsum("pm,pm->p", white, white) / white.shape[1], 1e-24)


def rough_whitener(curves: Array) -> Array:
    """A whitener (mode, mode) for the whole zone, in which bright pixels count no more than faint ones."""
    curves = curves[:: len(curves) // (12 * curves.shape[1]) + 1]
    equal = curves / np.maximum(np.linalg.norm(curves, axis=1, keepdims=True), 1e-12)
    covariance = (equal.T @ equal).astype(float) * curves.shape[1] / len(equal)
    return inverse_cholesky(covariance + _floor(covariance) * np.eye(len(covariance))).astype(curves.dtype)


def _floor(covariance: Array) -> float:
    """A share of the weak eigenvalues' level, which is kept above single-precision rounding."""
    values = eigenvalues(covariance)
    return _FLOOR * max(values[: max(1, 3 * len(values) // 4)].mean(), 1e-5 * values[-1], 1e-24)
