"""The chance that noise alone peaks as high, anywhere in the searched field."""

import math

import numpy as np

from .._base import Array
from .maps import local_maxima
from .null_fits import NullFits, remembered

SPECKLE_SNR = 10.0  # no speckle is as bright as this
_COUNTED_SNR = 2.5  # every field has peaks above it, and they follow the tail's formula
_FEWEST_TO_COUNT = 3  # fewer peaks say less than the formula does
_SMALLEST = 1e-300  # zero would not plot on a log scale


def false_alarm(
    snr: float, freedom: float, nulls: NullFits, row: int, even_from_px: float
) -> tuple[float, str]:
    """The chance of so high a peak of noise in the field, and a note on how far the null fits bear it out.

    The null sample is the peaks of four maps without sources: both senses of rotation, each with both signs.
    Beyond the highest of them, their number falls as that of a smooth field's peaks does under Student's t.

    Parameters
    ----------
    snr, freedom : float
        The peak's calibrated S/N, and the degrees of freedom of its error.
    nulls : NullFits
    row : int
        The number of the peak's spectral shape. The shapes share the false alarms by their priors.
    even_from_px : float
        Beyond it, a peak that no speckle could give is a star that the search left in, and not noise.

    Returns
    -------
    probability : float
    note : str
    """
    heights, separations, fields, peaks = _null_peaks(nulls, row)
    heights = heights[(heights < SPECKLE_SNR) | (separations <= even_from_px)]
    if len(heights) == 0:
        return 1.0, "The null maps have no peaks to compare with."
    expected = peaks * _tail(max(snr, 1.0), freedom)

    as_high = int(np.count_nonzero(heights >= snr))
    sample = f"{len(heights)} null peaks from {fields:.1f} fields"
    if as_high >= _FEWEST_TO_COUNT:
        expected, note = as_high / fields, f"Counted: {as_high} of {sample} are as high."
    elif as_high:
        expected = max(expected, as_high / fields)
        note = f"Roughly counted: {as_high} of {sample} are as high."
    else:
        note = (
            f"Extrapolated: the highest of {sample} has S/N {heights.max():.1f}, so counting alone shows "
            f"no more than a probability below about {-math.expm1(-1 / fields):.2f}."
        )
    return max(-math.expm1(-expected / nulls.family.weights[row]), _SMALLEST), note


@remembered
def _null_peaks(nulls: NullFits, row: int) -> tuple[Array, Array, float, float]:
    """Their heights and separations, how many fields they come from, and the factor of `_tail`."""
    maps, searched = np.where(nulls.blank, np.nan, nulls.snr(row)), np.isfinite(nulls.maps[row].observed.b)
    if np.allclose(maps[0], maps[1], atol=0.5, equal_nan=True):  # without rotation the two senses are one
        maps = maps[:1]
    peaks = [(m, local_maxima(m, 0.0)) for m in (*maps, *-maps)]
    heights, separations = np.hstack([(m.flat[at], nulls.layout.separation.flat[at]) for m, at in peaks])
    fields = 2 * np.isfinite(maps).sum() / searched.sum()
    roughness = nulls.scale(row).roughness_at(nulls.layout.separation[searched])
    theory = np.sqrt(roughness.prod(axis=0)).sum() / (2 * math.pi) ** 1.5
    high = np.array([np.count_nonzero(m.flat[at] >= _COUNTED_SNR) for m, at in peaks])
    # Speckles are light, so they may peak more often than they dip.
    counted = max(high.sum(), 2 * high[: len(maps)].sum()) / fields / _tail(_COUNTED_SNR, math.inf)
    return heights, separations, fields, max(theory, counted)


def _tail(snr: float, freedom: float) -> float:
    """Proportional to the expected number of peaks above an S/N whose scale has these degrees of freedom."""
    if math.isinf(freedom):
        return snr * math.exp(-(snr**2) / 2)
    return snr * math.exp(-(freedom + 1) / 2 * math.log1p(snr**2 / freedom))
