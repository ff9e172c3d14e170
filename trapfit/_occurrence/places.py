"""What one star's map says of a population of planets.

The map is divided into places, one around each peak, and a place holds at most one source. So a bright
source counts once. With ``n`` planets a star, of which a share ``w`` lie in a place, its likelihood is

    exp(-n w) + (1 - exp(-n w)) A / w + B

over that of noise. ``A`` is the integral of the likelihood ratio over the planets in the place. ``B`` is the
same for all else that may be there: background stars, and companions outside the box.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from .._base import Array
from .._physics.completeness import View, unit_orbits
from .._physics.evolution import MASSES
from .._physics.field_stars import stars_brighter
from .._physics.host import MAG_PER_LN
from ..inference.student import student_ln_ratio

BINS = 6  # of the box along each axis, within which a power law is taken to be flat
_AGES = 15
_LN_CONTRAST_STEP = 0.12
# A brighter source's error is widened to this S/N. It stays certain, and is no narrower than that step.
_HIGHEST_SNR = 8.0
_SOURCE_FWHM = 1.5, 2.5  # the maps hold a source out to the first, and a bright one's remains to the second
_BRIGHT_SNR = 20.0
_MODEL_ERROR = 0.1  # of a planet's log contrast, at least
# Companions outside the box, a star, and the ranges of mass and semi-major axis that they are spread over.
_OUTSIDERS, _ALL_MASSES, _ALL_AXES = 0.05, (0.1, 110.0), (1.0, 3000.0)
_STRANGERS = 1e-3  # sources a field that are none of these, with any contrast


@dataclass(frozen=True)
class Box:
    """Ranges of mass in Jupiter masses, and of semi-major axis in au."""

    mass: tuple[float, float]
    sma: tuple[float, float]

    @property
    def edges(self) -> tuple[Array, Array]:
        """Of its bins."""
        return np.geomspace(*self.mass, BINS + 1), np.geomspace(*self.sma, BINS + 1)


@dataclass(frozen=True)
class Known:
    """A source at (x, y) px, and the log odds by which other evidence favours a companion over a field star.

    An artefact or an extended source has minus infinity.
    """

    x: float
    y: float
    ln_odds: float = 0.0


@dataclass(frozen=True, eq=False)
class Places:
    """``w`` (place, axis), ``A`` (place, mass, axis) and ``B`` (place,), by the bins of the box."""

    shares: Array
    planets: Array
    others: Array


def places_of(view: View, box: Box, sources: Sequence[Known], listed_snr: float) -> Places:
    """For the part of a map that planets in the box can reach.

    A peak above `listed_snr` that is not among the sources is what one of them left behind.
    """
    snr, sigma, half = view.likelihood.snr, view.likelihood.sigma, len(view.likelihood.snr) // 2
    labels, ln_odds = _divided(snr, sources, view.fwhm_px)
    au = np.hypot(*(np.indices(snr.shape) - half)) / view.px_per_au
    seen = np.isfinite(snr) & np.isfinite(sigma) & (au > 0) & (au < 2 * box.sma[1])
    if not seen.any():
        return Places(np.zeros((0, BINS)), np.zeros((0, BINS, BINS)), np.zeros(0))
    used, place = np.unique(labels[seen], return_inverse=True)
    heights = ndimage.maximum(snr[seen], place, np.arange(len(used)))
    ln_odds[used[(used >= len(sources)) & (heights > listed_snr)]] = -np.inf
    dimming = np.maximum(heights / _HIGHEST_SNR, 1)[place]
    snr, sigma, au, freedom = (
        snr[seen] / dimming,
        sigma[seen] * dimming,
        au[seen],
        view.likelihood.freedom[seen],
    )

    ln_contrasts = np.arange(math.log(sigma.min() / 20), math.log(sigma.max() * 40), _LN_CONTRAST_STEP)
    snr, sigma, freedom = (each.astype(np.float32)[:, None] for each in (snr, sigma, freedom))
    expected = np.exp(ln_contrasts).astype(np.float32) / sigma
    ratios = np.exp(student_ln_ratio(expected * (snr - expected / 2), snr**2 / 2, freedom, 1))

    def summed(weights: Array, values: Array) -> Array:
        """Over each place's pixels."""
        return sparse.csr_array((weights, (place, np.arange(len(place)))), (len(used), len(place))) @ values

    mass_edges, axis_edges = box.edges
    outside_masses = (_ALL_MASSES[0], box.mass[0]), box.mass, (box.mass[1], _ALL_MASSES[1])
    outside_axes = (_ALL_AXES[0], box.sma[0]), box.sma, (box.sma[1], _ALL_AXES[1])
    ranges = [*pairwise(mass_edges), *outside_masses]
    by_mass = ratios @ _contrast_chances(view, ranges, ln_contrasts).T.astype(np.float32)
    in_pixel = [_per_square_au(au, *ends) / view.px_per_au**2 for ends in pairwise(axis_edges)]
    shares = np.column_stack([np.bincount(place, weights) for weights in in_pixel])
    planets = np.stack([summed(weights, by_mass[:, :BINS]) for weights in in_pixel], axis=-1)

    spans = np.outer(*(np.log([max(b / a, 1) for a, b in each]) for each in (outside_masses, outside_axes)))
    spans *= _OUTSIDERS / math.log(_ALL_MASSES[1] / _ALL_MASSES[0]) / math.log(_ALL_AXES[1] / _ALL_AXES[0])
    spans[1, 1] = 0  # the box itself
    outsiders = sum(
        summed(_per_square_au(au, *ends) / view.px_per_au**2, by_mass[:, BINS:] @ spans[:, k])
        for k, ends in enumerate(outside_axes)
        if ends[0] < ends[1]
    )
    strangers = _STRANGERS / len(place) / len(ln_contrasts)
    # Stars that are too faint to see leave room for a planet, so only what stars add to the noise counts.
    stars = summed(np.ones(len(place)), (ratios - 1) @ (_field_stars(view, ln_contrasts) + strangers)).clip(0)
    as_companion, as_star = np.exp(np.minimum([ln_odds[used], -ln_odds[used]], 0))
    return Places(shares, planets * as_companion[:, None, None], outsiders * as_companion + stars * as_star)


def _divided(snr: Array, sources: Sequence[Known], fwhm_px: float) -> tuple[Array, Array]:
    """Each pixel's place (y, x), which is that of the nearest peak; and each place's `Known.ln_odds`."""
    heights, half = np.nan_to_num(snr, nan=-np.inf), len(snr) // 2
    peaks = np.argwhere(np.isfinite(snr) & (heights == ndimage.maximum_filter(heights, 3)))
    known = np.reshape([(source.y + half, source.x + half) for source in sources], (-1, 2))
    pixels = np.indices(snr.shape).reshape(2, -1).T
    labels = len(known) + KDTree(peaks).query(pixels)[1]
    if len(known):
        distances, nearest = KDTree(known).query(pixels)
        is_bright = ndimage.map_coordinates(np.nan_to_num(snr), known.T, order=0) > _BRIGHT_SNR
        labels = np.where(distances < np.take(_SOURCE_FWHM, is_bright)[nearest] * fwhm_px, nearest, labels)
    return labels.reshape(snr.shape), np.append([source.ln_odds for source in sources], np.zeros(len(peaks)))


def _contrast_chances(view: View, ranges: list[tuple[float, float]], ln_contrasts: Array) -> Array:
    """The chance (range, contrast) of each step of contrast, for masses that are uniform in their log."""
    host = view.host
    ln_planets = np.log(np.maximum(host.contrasts(host.ages(_AGES)), 1e-300))
    chances = np.zeros((len(ranges), len(ln_contrasts)))
    for own, ends in zip(chances, ranges, strict=True):
        steps = np.interp(
            np.log(np.geomspace(ends[0], ends[1], 49))[1::2], np.log(MASSES), np.arange(len(MASSES))
        )
        values = ln_planets[:, np.rint(steps).astype(int)].ravel()
        cells = np.rint((values - ln_contrasts[0]) / _LN_CONTRAST_STEP).clip(0, len(own) - 1).astype(int)
        own += np.bincount(cells, minlength=len(own)) / len(cells)
    blur = math.hypot(host.absolute_zero_point[1] / MAG_PER_LN, _MODEL_ERROR) / _LN_CONTRAST_STEP
    return ndimage.gaussian_filter1d(chances, blur, axis=1, mode="reflect")


def _field_stars(view: View, ln_contrasts: Array) -> Array:
    """How many a pixel holds, in each step of contrast."""
    assert view.host.zero_point
    edges = np.append(ln_contrasts, ln_contrasts[-1] + _LN_CONTRAST_STEP) - _LN_CONTRAST_STEP / 2
    brighter = stars_brighter(view.host.zero_point[0] - MAG_PER_LN * edges, view.host.star.position)
    return -np.diff(brighter) * (view.pixel_scale_mas / 1000) ** 2


def _per_square_au(au: Array, least_axis: float, most_axis: float) -> Array:
    """The density on the sky, at some separations, of a planet whose axis is uniform in its log."""
    ln_ratios, below = _projections()
    within = [np.interp(np.log(au / axis), ln_ratios, below) for axis in (least_axis, most_axis)]
    return (within[0] - within[1]) / math.log(most_axis / least_axis) / (2 * math.pi * au**2)


@cache
def _projections() -> tuple[Array, Array]:
    """The cumulative distribution of the log of the separation over the semi-major axis."""
    levels = np.linspace(0, 1, 201)
    return np.quantile(np.log(np.abs(unit_orbits(count_log2=15))), levels), levels
