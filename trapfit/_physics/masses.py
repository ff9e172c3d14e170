"""The posterior of a source's mass, under a prior that is uniform in its logarithm."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._base import Array
from .evolution import MASSES
from .host import MAG_PER_LN, Host

_AGES, _SAMPLES = 61, 100  # that stand for their distributions
_LEVELS = np.array([0.5, 0.16, 0.84, 0.025, 0.975])
_LEAST_SOLUTION = 0.1  # of the posterior
_COLOUR_ERROR = 0.15  # mag in each band; no model has a planet's colours better


@dataclass(frozen=True)
class Mass:
    """In Jupiter masses. An end of an interval that lies off the tables is 0 or infinite, and a median NaN.

    `solutions` are the posterior's peaks, if it has several.
    """

    median: float = math.nan
    p16: float = math.nan
    p84: float = math.nan
    p2p5: float = math.nan
    p97p5: float = math.nan
    solutions: tuple[float, ...] = ()


def mass_of(
    host: Host, contrasts: Array, spectrum: tuple[Array, Array] | None, model: str | None = None
) -> Mass:
    """From samples of the mean contrast; with several bands, also their contrasts and their covariance."""
    zero, zero_err = host.absolute_zero_point
    magnitudes, errors = np.swapaxes([tracks.at(host.ages(_AGES)) for tracks in host.tracks(model)], 0, 1)
    expected = 10 ** (-0.4 * (magnitudes - zero))
    mean = zero - 2.5 * np.log10(expected.mean(axis=0))
    has_tracks = np.isfinite(mean).any(axis=1)
    if not has_tracks.any():
        return Mass()
    expected, errors, mean = expected[:, has_tracks], errors[:, has_tracks], mean[has_tracks]
    samples = np.quantile(contrasts, (np.arange(_SAMPLES) + 0.5) / _SAMPLES).clip(1e-30)
    seen = (zero - 2.5 * np.log10(samples))[:, None, None]
    # A median is still given at the tables' very edge, as far as their own error reaches.
    margins = np.nanmedian(errors) * (_LEVELS == 0.5)
    too_bright = np.mean(seen < np.nanmin(mean, axis=1, keepdims=True) - margins, axis=(0, 1))
    too_faint = np.mean(seen > np.nanmax(mean, axis=1, keepdims=True) + margins, axis=(0, 1))
    # A step of the grid may span more magnitudes than the errors do.
    steps = np.nan_to_num(np.gradient(mean, axis=1)) / 2
    variance = errors.mean(axis=0) ** 2 + zero_err**2 + steps**2
    # The samples' density is a likelihood in contrast, which this takes to one in magnitude.
    weights = 1 / np.maximum(samples, np.median(samples) / 3)
    likelihood = np.tensordot(weights, np.exp(-0.5 * (seen - mean) ** 2 / variance), 1) / np.sqrt(variance)
    if len(expected) > 1 and spectrum is not None:
        likelihood *= _of_colours(expected, errors, *spectrum)
    posterior = np.nansum(likelihood, axis=0)
    lightest, heaviest = (np.median(MASSES[find(mean, axis=1)]) for find in (np.nanargmax, np.nanargmin))
    # What lies off the tables takes up the ends of the distribution.
    levels = (_LEVELS - too_faint) / np.maximum(1 - too_faint - too_bright, 1e-9)
    inside = np.interp(levels, (np.cumsum(posterior) - posterior / 2) / max(posterior.sum(), 1e-300), MASSES)
    below = np.array([np.nan, 0, lightest, 0, lightest])
    above = np.array([np.nan, heaviest, np.inf, heaviest, np.inf])
    median, p16, p84, low, high = np.select([levels < 0, levels > 1], [below, above], inside).tolist()
    return Mass(median, p16, p84, low, high, _solutions(posterior) if math.isfinite(median) else ())


def _of_colours(expected: Array, errors: Array, contrasts: Array, covariance: Array) -> Array:
    """The likelihood (age, mass) of the bands' contrasts, given their mean."""
    shapes = np.moveaxis(np.nan_to_num(expected / expected.mean(axis=0), nan=1.0), 0, -1) * contrasts.mean()
    shares = np.moveaxis(np.hypot(np.nan_to_num(errors), _COLOUR_ERROR), 0, -1) / MAG_PER_LN
    total = covariance + np.eye(len(contrasts)) * np.square(shares * shapes)[..., None]
    differences = np.diff(np.eye(len(contrasts)), axis=0)
    total, misses = differences @ total @ differences.T, (contrasts - shapes) @ differences.T
    misfit = np.vecdot(misses, np.linalg.solve(total, misses[..., None])[..., 0])
    # Student's t, so that a planet which no model suits keeps the mass that its brightness gives.
    return (1 + misfit / 4) ** (-(3 + len(contrasts)) / 2) / np.sqrt(np.linalg.det(total / covariance.max()))


def _solutions(posterior: Array) -> tuple[float, ...]:
    from scipy.signal import find_peaks  # It is slow to load.

    smooth = ndimage.gaussian_filter1d(posterior, 1.0)
    peaks, facts = find_peaks(smooth, height=_LEAST_SOLUTION * smooth.max(), prominence=0)
    peaks = peaks[facts["prominences"] > 0.4 * facts["peak_heights"]]
    return tuple(MASSES[peaks].tolist()) if len(peaks) > 1 else ()


def least_masses(host: Host, contrasts: Array) -> Array:
    """The mass above which every planet of the star's age passes each contrast; NaN if none does.

    Where even the lightest of the tables passes, that one's mass is given.
    """
    dimmest = np.minimum.accumulate(host.contrasts(np.array(host.star.age[:1]))[0, ::-1])[::-1]
    known = dimmest > 0
    if not known.any():
        return np.full(len(contrasts), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.interp(np.log(contrasts), np.log(dimmest[known]), MASSES[known], right=np.nan)
