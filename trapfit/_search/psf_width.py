"""The PSF's width as the bright sources show it. A file or a stand-in is only a first guess."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._results.search import Source
from ..calibration.null_fits import NullFits
from ..noise.deviations import LASTING_SNR, curves_of, shift_stamps
from ..noise.marginal import MatchedFilter
from ..templates.forward import psf_at, throughput, zoomed
from .dataset import Dataset, position_of, spectrum_of

_LN_ZOOMS = np.linspace(-0.4, 0.4, 161)
_WIDEST = 0.27, 0.39  # ln zoom of a file, and of a rough PSF. A wider source is extended.
_MOST_ELONGATION = 0.15  # of the PSF's variance. Seeing does no more, so the rest is the source's own.
_TRIED = _LN_ZOOMS[::20]
# The prior chance that the width is wrong, and by how much it then is: for a file, and for a rough PSF.
_PRIORS = (0.1, 0.15), (0.9, 0.25)
_SEEING = 0.015  # changes the width by as much, which each source's deviations allow for
_MOST_SOURCES = 3
_SHAPE_FACTOR = 1.3  # Null fits of a width scatter more than those of a contrast.


class Width(NamedTuple):
    """The factor on the PSF's width, and the variance that its doubt leaves in a log contrast."""

    zoom: float
    flux_variance: float


def prior_width(dataset: Dataset) -> Width:
    """Where no source shows it. A contrast is wrong by about as much as the width is."""
    chance, spread = _PRIORS[dataset.observation._psfs.is_rough]
    return Width(1.0, chance * spread**2)


def fitted_width(dataset: Dataset, sources: list[Source], nulls: NullFits) -> Width | None:
    """From the brightest sources, if any is bright. The width is kept unless it is more probably wrong."""
    lit = [source for source in sources if any(source.contrasts)]
    strengths = [nulls.rough_snr(position_of(source), source.contrasts) for source in lit]
    bright = [lit[i] for i in np.argsort(-np.nan_to_num(strengths)) if strengths[i] > LASTING_SNR]
    if not bright:
        return None
    tried = (_scan(dataset, sources, source, nulls) for source in bright[:_MOST_SOURCES])
    is_rough = dataset.observation._psfs.is_rough
    scans = [scan for scan in tried if scan is not None and _is_a_point(scan[0], _WIDEST[is_rough])]
    if not scans:
        return prior_width(dataset)
    ln_likelihood, ln_flux = np.sum(scans, axis=0) / [[1], [len(scans)]]
    chance, spread = _PRIORS[is_rough]
    right, wrong = (np.exp(-0.5 * (_LN_ZOOMS / sigma) ** 2) / sigma for sigma in (_SEEING, spread))
    likelihood = np.exp(ln_likelihood - ln_likelihood.max())
    weights = chance * wrong * likelihood
    weights /= weights.sum() + (1 - chance) * right @ likelihood
    is_wrong = weights.sum() > 0.5
    ln_zoom = float(weights @ _LN_ZOOMS / weights.sum()) if is_wrong else 0.0
    if abs(ln_zoom) < _SEEING:
        ln_zoom = 0.0
    used = np.interp(ln_zoom, _LN_ZOOMS, ln_flux)
    if_right = (1 - weights.sum()) * (np.interp(0, _LN_ZOOMS, ln_flux) - used) ** 2
    return Width(round(math.exp(ln_zoom), 3), float(weights @ (ln_flux - used) ** 2 + if_right))


def _is_a_point(ln_likelihood: Array, widest: float) -> bool:
    """Whether no width that a point cannot have is clearly the best."""
    possible = (_LN_ZOOMS[0] < _LN_ZOOMS) & (widest > _LN_ZOOMS)
    if possible[np.argmax(ln_likelihood)]:
        return True
    return bool(ln_likelihood.max() < np.interp(0, _LN_ZOOMS, ln_likelihood) + 4)


def _elongation(matched: MatchedFilter, position: Array, scale: float) -> float:
    """The variance that a source surely has along one axis of the sky and lacks across it, over the PSF's."""
    step = matched.template.track.channel.fwhm_px / 2.355 / 2
    around = position + step * np.exp(2j * np.pi * np.arange(8) / 8).view(float).reshape(-1, 2)
    stamps = matched.template.stamps_of_each(around)
    pairs = stamps[:4] + stamps[4:]
    basis = [*shift_stamps(matched.template, position), pairs[0] - pairs[2], pairs[1] - pairs[3]]
    fisher, products = matched.products(basis, matched.scores)
    covariance = np.linalg.pinv(fisher)
    best = covariance @ products
    error = scale * math.sqrt(covariance.diagonal()[3:].max())
    # Two points a step to either side add twice its square, which is half of the PSF's variance.
    return float((math.hypot(*best[3:]) - 2 * error) / max(best[2], 1e-300) / 2)


def _scan(dataset: Dataset, sources: list[Source], source: Source, nulls: NullFits) -> Array | None:
    """A source's log likelihood and log flux (2, zoom), with its position free. None if it is not round."""
    from scipy.interpolate import CubicSpline  # It is slow to load.

    position, spectrum = position_of(source), spectrum_of(source)
    zone = dataset.shared_zone(dataset.residual(sources), dataset.span_around(position))
    noise = zone.noise(dataset.layout.tile_around(position))
    if noise is None:
        return None
    if source.deviations:
        noise = noise.plus(curves_of(zone, noise, position, spectrum, np.array(source.deviations)))
    matched = noise.matched_filter(zone.track).with_spectrum(spectrum)
    separation = math.hypot(*position)
    flux = float(np.mean(source.contrasts) * throughput(zone.channel, separation))
    scores = matched.scores + flux * matched.weigh(matched.template.stamps(position))
    keeps_peak = dataset.observation._stand_in is not None
    fits, planets = [], []
    channels = [replace(channel, psf_errors=channel.psf_errors[:0]) for channel in zone.layers.channels]
    for zoom in np.exp(_TRIED):
        psfs = [psf_at(zoomed(channel, zoom, keeps_peak), position) for channel in channels]
        planet = replace(matched.template, splines=zone.splines(np.array(psfs)))
        planets.append(planet)
        fisher, products = matched.products(list(shift_stamps(planet, position)), scores)
        best = np.linalg.lstsq(fisher, products)[0]
        fits.append((best @ products / 2 * (best[2] > 0), math.log(max(best[2], 1e-3 * flux))))
    gain, ln_flux = CubicSpline(_TRIED, fits)(_LN_ZOOMS).T
    scale = _SHAPE_FACTOR * nulls.factor(dataset.family.nearest(spectrum), separation)
    best_fitting = replace(matched, template=planets[np.argmax(fits, axis=0)[0]], scores=scores)
    if _elongation(best_fitting, position, scale) > _MOST_ELONGATION:
        return None
    return np.array([gain / scale**2, ln_flux])
