"""The depth of a stack against semi-major axis."""

import math

import numpy as np
from scipy import special

from .._base.types import Array
from .kepler import draw_orbits, elements
from .orbit_maps import PRIOR_SNR
from .orbit_search import OrbitSearch

_ORBITS, _STEPS = 400, 24
_SNRS = np.geomspace(3, 40, 20)
# A point source's peak in an S/N map is a Gaussian of about this width, in FWHM.
_PEAK_WIDTH = 0.38


def stack_limits(
    search: OrbitSearch, freedom: Array, needed: float, rng: np.random.Generator
) -> dict[str, Array]:
    """For each band and semi-major axis, the contrast that a planet needs, over random orbits.

    ``contrast`` is five errors of the band's nights together. ``contrast_detected`` is that which is expected
    to bring the log Bayes factor `needed`, under Student's t with each night's `freedom` (night, ring).
    """
    (low, high), maps, star = search.span_mas, search.maps, search.star
    units = draw_orbits(_on_circle(rng), star, rng)
    sizes = elements(units, 0.0, star)["semi_major_axis_au"] * star.parallax
    rows = []
    for axis in np.geomspace(2 * low, high, _STEPS):
        scale = (axis / sizes)[:, None]
        orbits = np.column_stack([units[:, :2] * scale, units[:, 2:4] / np.sqrt(scale), units[:, 4:]])
        tracks, ln_prior = search.follow(orbits)
        rings = np.minimum(search.screen.cells(tracks)[..., 0], freedom.shape[1] - 1)
        degrees = freedom[np.arange(len(freedom)), rings]
        weights, slopes = maps.sample(tracks)[..., 1], _slopes(search, orbits, tracks)
        ln_volume = np.log(_prior_widths(search, orbits)).sum(axis=1)
        for band in np.unique(maps.bands):
            weight = weights * (maps.bands == band)
            total = np.linalg.norm(weight, axis=1)
            sigma = 1 / np.maximum(total, 1e-300)
            snr = _needed_snr(search, weight * sigma[:, None], degrees, slopes, needed - ln_prior - ln_volume)
            limits = np.where(total > 0, [5 * sigma, snr * sigma], np.inf)
            five, found = np.quantile(limits, [0.5, 0.16, 0.84], axis=1, method="inverted_cdf").T
            rows.append((band + 1, axis / star.parallax, axis, np.mean(total > 0), *five, found[0]))
    names = ["band", "semi_major_axis_au", "semi_major_axis_mas", "share_in_view", "contrast", "contrast_p16"]
    names += ["contrast_p84", "contrast_detected"]
    return {
        name: np.array(column) for name, column in zip(names, zip(*sorted(rows), strict=True), strict=True)
    }


def _on_circle(rng: np.random.Generator) -> Array:
    angles = rng.uniform(0, 2 * np.pi, _ORBITS)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _slopes(search: OrbitSearch, orbits: Array, tracks: Array) -> Array:
    """Of the tracks (n, night, 2, 7) in widths of a peak, for steps of one width of the prior."""
    slopes = []
    for k, step in enumerate(1e-5 * _prior_widths(search, orbits).T):
        moved = orbits.copy()
        moved[:, k] -= step * np.sign(orbits[:, k])  # towards zero, it stays bound
        slopes.append(1e5 * (search.follow(moved)[0] - tracks))
    return np.stack(slopes, axis=-1) / (_PEAK_WIDTH * search.maps.fwhm_mas[:, None, None])


def _prior_widths(search: OrbitSearch, orbits: Array) -> Array:
    """Of a Gaussian (n, 7) with about the prior's volume."""
    separation, one = np.hypot(orbits[:, 0], orbits[:, 1]), np.ones(len(orbits))
    speed = np.sqrt(search.star.gravity[0] / separation) / 2
    return np.column_stack([separation, separation, speed, speed, 0.4 * one, 0.4 * one, one])


def _needed_snr(search: OrbitSearch, shares: Array, freedom: Array, slopes: Array, needed: Array) -> Array:
    """By Laplace's method, the S/N (n,) at which a peak's evidence over its prior's mass is `needed`."""
    seen = shares[..., None] * _SNRS
    gaussian = -special.ndtri(special.stdtr(freedom[..., None], -seen))
    stacked = (shares[..., None] * gaussian).sum(axis=1)
    prior = PRIOR_SNR**2 * np.count_nonzero(shares, axis=1)[:, None]
    weighted = (slopes * shares[..., None, None]).reshape(len(shares), -1, 7)
    curvatures = np.maximum(np.linalg.eigvalsh(weighted.mT @ weighted), 0)
    occam = np.log1p(curvatures[..., None] * stacked[:, None] ** 2).sum(axis=1) / 2
    ln_z = stacked**2 / 2 * prior / (1 + prior) - np.log1p(prior) / 2 - occam + 3.5 * math.log(2 * math.pi)
    rows = zip(needed, np.maximum.accumulate(ln_z, axis=1), strict=True)
    return np.array([np.interp(need, row, _SNRS, right=np.inf) for need, row in rows])
