"""The depth of a stack against semi-major axis."""

import math

import numpy as np

from .._base import Array
from .._results.tables import Columns
from .kepler import elements
from .orbit_maps import PRIOR_SNR, as_gaussian
from .orbit_search import OrbitSearch

_ORBITS = 400  # at each semi-major axis
_SNRS = np.geomspace(3, 40, 20)
_PEAK_WIDTH = 0.38  # FWHM: the sigma of a point source's peak in an S/N map
_COLUMNS = """band semi_major_axis_au semi_major_axis_mas share_in_view
    contrast contrast_p16 contrast_p84 contrast_detected"""


def stack_limits(search: OrbitSearch, needed: float, rng: np.random.Generator) -> Columns:
    """For each band and semi-major axis, five errors; and the contrast that should bring ln B `needed`."""
    star = search.stars.star
    drawn = search.draw(_ORBITS, rng)
    sizes = elements(drawn, 0.0, star)["semi_major_axis_au"] * star.parallax
    rows = []
    for axis in np.geomspace(2 * search.span_mas[0], search.span_mas[1], 24):
        orbits = drawn * (axis / sizes[:, None]) ** [1, 1, -0.5, -0.5, 0, 0, 0]  # by Kepler's third law
        tracks, ln_prior = search.follow(orbits)
        freedom = np.transpose([night.at(tracks[:, k])[2] for k, night in enumerate(search.nights)])
        slopes, ln_volume = _slopes(search, orbits, tracks)
        for band in np.unique(search.maps.bands):
            weights = search.maps.sample(tracks)[..., 1] * (search.maps.bands == band)
            in_view = weights.any(axis=1)
            sigma = 1 / np.maximum(np.linalg.norm(weights, axis=1), 1e-300)
            snr = _needed_snr(weights * sigma[:, None], freedom, slopes, needed - ln_prior - ln_volume)
            limits = np.where(in_view, [5 * sigma, snr * sigma], np.inf)
            five, found = np.quantile(limits, [0.5, 0.16, 0.84], axis=1, method="inverted_cdf").T
            rows.append((band + 1, axis / star.parallax, axis, in_view.mean(), *five, found[0]))
    return dict(zip(_COLUMNS.split(), map(np.array, zip(*sorted(rows), strict=True)), strict=True))


def _slopes(search: OrbitSearch, orbits: Array, tracks: Array) -> tuple[Array, Array]:
    """Of the tracks (n, night, 2, 7), in widths of a peak for widths of the prior; and its log volume."""
    separation = np.hypot(orbits[:, 0], orbits[:, 1])
    speed = np.sqrt(search.stars.star.gravity[0] / separation) / 2
    widths = np.array(np.broadcast_arrays(separation, separation, speed, speed, 0.4, 0.4, 1))
    steps = 1e-5 * widths.T * np.sign(orbits)  # Towards zero, an orbit stays bound.
    slopes = [1e5 * (search.follow(orbits - steps * unit)[0] - tracks) for unit in np.eye(7)]
    peak_widths = _PEAK_WIDTH * search.maps.fwhm_mas[:, None, None]
    return np.stack(slopes, axis=-1) / peak_widths, np.log(widths).sum(axis=0)


def _needed_snr(shares: Array, freedom: Array, slopes: Array, needed: Array) -> Array:
    """By Laplace's method, the S/N (n,) at which a peak's evidence over its prior's mass is `needed`."""
    stacked = (shares[..., None] * as_gaussian(shares[..., None] * _SNRS, freedom[..., None])).sum(axis=1)
    prior = PRIOR_SNR**2 * np.count_nonzero(shares, axis=1)[:, None]
    weighted = (slopes * shares[..., None, None]).reshape(len(shares), -1, 7)
    curvatures = np.maximum(np.linalg.eigvalsh(weighted.mT @ weighted), 0)
    occam = np.log1p(curvatures[..., None] * stacked[:, None] ** 2).sum(axis=1) / 2
    ln_z = stacked**2 / 2 * prior / (1 + prior) - np.log1p(prior) / 2 - occam + 3.5 * math.log(2 * math.pi)
    rows = zip(needed, np.maximum.accumulate(ln_z, axis=1), strict=True)
    return np.array([np.interp(need, row, _SNRS, right=np.inf) for need, row in rows])
