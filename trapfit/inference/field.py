"""The calibrated likelihood of a planet anywhere in a searched field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._base import Array, InputError
from .student import student_ln_ratio
from .verdict import DETECTED_FALSE_ALARM

_PEAKS_A_FWHM_SQUARED = 0.35  # for maps that are as rough as whitened speckles leave them


@dataclass(frozen=True, eq=False, repr=False)
class FieldLikelihood:
    """The likelihood of one planet, anywhere in the field. A search gives it as `Search.likelihood`.

    At each position, the best contrast scatters about the true one by Student's t, with the error and the
    degrees of freedom that the null fits show. With several channels, the planet's spectrum is flat.
    It holds no frames, and can be pickled.

    Attributes
    ----------
    snr, sigma : (y, x) arrays
        The calibrated S/N and error of contrast, with the star on the middle pixel. NaN where not searched.
    separation_px, ring_freedom : (ring,) arrays
        The degrees of freedom of the errors against separation.
    """

    snr: Array
    sigma: Array
    separation_px: Array
    ring_freedom: Array

    def ln_ratio(self, x: ArrayLike, y: ArrayLike, contrast: ArrayLike) -> Array | float:
        """The log likelihood of a planet, over that of none. It is 0 outside the searched field.

        Parameters
        ----------
        x, y : float or array
            Offsets from the star in pixels, to the west and to the north.
        contrast : float or array
            In the units of the search's contrasts.

        Returns
        -------
        float or array
            Of the shape that the three broadcast to.
        """
        contrast = _broadcastable(x, y, contrast)[2]
        snr, sigma, freedom = self.at(x, y)
        expected_snr = contrast / sigma
        return student_ln_ratio(expected_snr * (snr - expected_snr / 2), snr**2 / 2, freedom, 1)[()]

    def at(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array, Array]:
        """The S/N, the error of contrast and its degrees of freedom, at offsets in pixels that broadcast.

        Outside the searched field, the S/N is zero and the error is infinite.
        """
        x, y = np.broadcast_arrays(*_broadcastable(x, y))
        known, snr_spline, ln_sigma = self._filled
        pixels = np.array([y.ravel(), x.ravel()]).clip(-len(known), len(known)) + len(known) // 2
        searched = ndimage.map_coordinates(known, pixels, order=0, mode="grid-constant")
        snr = ndimage.map_coordinates(snr_spline, pixels, order=3, mode="mirror", prefilter=False)
        sigma = np.exp(ndimage.map_coordinates(ln_sigma, pixels, order=1, mode="nearest"))
        return (
            np.where(searched, snr, 0.0).reshape(x.shape),
            np.where(searched, sigma, np.inf).reshape(x.shape),
            np.interp(np.hypot(x, y), self.separation_px, self.ring_freedom),
        )

    def detection_snr(self, freedom: Array, fwhm_px: float) -> Array:
        """Roughly, the S/N that a verdict of ``detected`` needs, at places with some degrees of freedom."""
        # The number of a smooth field's peaks above an S/N, as `false_alarm` has it.
        peaks = _PEAKS_A_FWHM_SQUARED * np.isfinite(self.snr).sum() / fwhm_px**2
        snr = np.full(np.shape(freedom), 6.0)
        for _ in range(6):
            snr = np.sqrt(freedom * ((peaks * snr / DETECTED_FALSE_ALARM) ** (2 / (freedom + 1)) - 1))
        return snr

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of the errors, (y, x)."""
        offsets = np.arange(len(self.snr)) - len(self.snr) // 2
        return np.interp(np.hypot(offsets, offsets[:, None]), self.separation_px, self.ring_freedom)

    @cached_property
    def _filled(self) -> tuple[Array, Array, Array]:
        """What was searched, and both maps continued past its edges, so that they can be interpolated."""
        known = np.isfinite(self.snr) & np.isfinite(self.sigma)
        nearest = tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))
        spline = ndimage.spline_filter(self.snr[nearest], mode="mirror")
        return known, spline, np.log(self.sigma[nearest], dtype=float)

    def __repr__(self) -> str:
        return f"<FieldLikelihood of x, y and contrast, at {np.isfinite(self.snr).sum()} searched positions>"


def _broadcastable(*arguments: ArrayLike) -> list[Array]:
    try:
        arrays = [np.asarray_chkfinite(each, float) for each in arguments]
        np.broadcast_shapes(*(each.shape for each in arrays))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"x, y and contrast must be finite numbers, or arrays that broadcast together: {error}"
        ) from None
    return arrays
