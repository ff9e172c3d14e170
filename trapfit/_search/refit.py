"""One more fit of one source, under a noise model that was built with all the sources taken out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._base import Array
from .._results.search import Source
from ..calibration.layout import Layout
from ..calibration.response import null_scatter
from ..calibration.shapes import Family, fitted_spectrum
from ..noise.deviations import CLOSEST_PAIR_FWHM, LASTING_SNR, Deviations, fit_deviations
from ..noise.linear_algebra import inverse_of
from ..noise.marginal import MatchedFilter, Noise
from ..noise.zone import Zone
from ..templates.forward import throughput
from .dataset import Dataset, light_of, position_of, spectrum_of
from .pairs import is_one_source
from .zone_fits import information

_STEPS_A_REBUILD = 3  # Gauss-Newton steps cost little beside a noise model
_DIFFERENCE_PX = 0.02  # small beside a PSF, and large beside single-precision rounding
_LONGEST_STEP_FWHM = 0.25  # a shift is linear up to here
_LEASH_FWHM = 1.0  # farther from its start, a source would leave the fitted pixels
# A fall in the pixels' mean log variance that only a source far above their noise can bring.
_CLEARLY_BETTER = 0.3
_FLANK_FWHM = 1.2  # a streak of five points is smooth up to this length
_ECHO_FWHM = 0.5  # a source and its echo in other channels are between nothing and one FWHM apart
_SHORT_TRACK_FWHM = 2.0
_NEGATIVE_HANDICAP_SIGMA = 2.0  # speckles put a planet's echo up to 0.7 ahead, and negative sources are rare
_RESTORED_FWHM = (0.8, 1.3)  # a source is put back in the maps whole, then fading before its side lobes
_STEEP_FWHM = 8.0  # within this separation, `a` changes too fast around a source for one quadratic


@dataclass(frozen=True, eq=False)
class Progress:
    """A source, and what its fit needs and has found besides."""

    source: Source
    start: Array  # The pixels stay those of this position, or the fit would chase its own choice of them.
    shape: Array  # its rough spectrum (channel,), with its sign
    fits: int = 0
    change: float = math.inf  # how far the last fit moved it, in formal sigma
    information: Array | None = None  # its ``a`` (channel, channel), if there are several
    sizes: Array = field(default_factory=lambda: np.zeros(0))  # of its deviations' priors
    profile: tuple[Array, ...] | None = None
    neighbour: Array | None = None  # where its last fit called for a further source
    is_proven: bool = False  # whether another's fit called for this one
    is_extended: bool = False  # whether it is only the flank of that other source
    may_split: bool = True  # False once a neighbour that it called for was refused


def refitted(
    progress: Progress, neighbours: Sequence[Source], dataset: Dataset, zone: Zone, reshape: bool
) -> Progress:
    """Its deviations are fitted anew only to `reshape` it. The `neighbours` then stay free."""
    source = progress.source
    noise = zone.noise(dataset.layout.tile_around(progress.start))
    if noise is None:
        return replace(progress, fits=progress.fits + 1, change=0.0)
    deviations = _deviations(progress, neighbours, dataset, zone, noise) if reshape else None
    is_open = partial(_is_open, start=progress.start, neighbours=neighbours, fwhm_px=dataset.fwhm_px)

    def descended(position: Array, shape: Array) -> tuple[_Refit, Array, Array | None]:
        fit = _Refit(zone, noise, replace(progress, shape=shape), deviations)
        for _ in range(_STEPS_A_REBUILD):
            fit.choose_spectrum(position, dataset.family)
            step = fit.step(position)
            step = step * min(1, _LONGEST_STEP_FWHM * dataset.fwhm_px / max(math.hypot(*step), 1e-12))
            position = position + step * is_open(position + step)
        return fit, position, fit.choose_spectrum(position, dataset.family)

    fit, position, a = first = descended(position_of(source), progress.shape)
    if not progress.fits or fit.sign * progress.shape.sum() < 0:
        echoes = filter(is_open, _echoes(position, dataset))
        tried = [first, *(descended(echo, -fit.sign * np.abs(progress.shape)) for echo in echoes)]
        signs, heights = np.transpose([(each.sign, each.snr(place)) for each, place, _ in tried])
        fit, position, a = tried[np.argmax(heights - _NEGATIVE_HANDICAP_SIGMA * (signs < 0))]
        if len(set(signs)) > 1:
            negative, positive = (max(heights[signs == sign].max(), 0) for sign in (-1, 1))
            source = replace(source, negative_echo=float(negative**2 - positive**2) / 2)
    contrasts, change = fit.finish(position)
    if zone.even:  # it then bears only on its pixels' levels, and is spread over many
        change /= min(dataset.rotation_rad * zone.span_px[0] / dataset.fwhm_px, dataset.n_frames)
    source = replace(source, x=position[0], y=position[1], contrasts=tuple(contrasts))
    freedom, sizes = float(len(contrasts)), progress.sizes
    if deviations:
        variances = tuple(deviations.variance)
        source = replace(source, deviations=tuple(deviations.coefficients), deviation_variances=variances)
        freedom, sizes = freedom + deviations.freedom - 1, deviations.sizes
    shape, change = fit.sign * np.abs(progress.shape), math.sqrt(change / freedom)
    profile = _profile(fit.matched, position, dataset.layout)
    neighbour = deviations.neighbour if deviations else None
    found = shape, progress.fits + 1, change, a, sizes, profile, neighbour
    is_extended = progress.is_proven and _is_a_flank(progress, neighbours, dataset, zone, noise)
    return Progress(source, progress.start, *found, progress.is_proven, is_extended, progress.may_split)


def _is_a_flank(
    progress: Progress, neighbours: Sequence[Source], dataset: Dataset, zone: Zone, noise: Noise
) -> bool:
    position = position_of(progress.source)
    close = [s for s in neighbours if math.dist(position, position_of(s)) < _FLANK_FWHM * dataset.fwhm_px]
    scale = _error_scale(progress, dataset, zone) if close else 1.0
    return any(is_one_source((other, progress.source), zone, noise, scale) for other in close)


def _error_scale(progress: Progress, dataset: Dataset, zone: Zone) -> float:
    shape = dataset.family.shapes[dataset.family.nearest(spectrum_of(progress.source))]
    return max(null_scatter(zone, dataset.layout, position_of(progress.source), shape), 1.0)


def _echoes(position: Array, dataset: Dataset) -> list[Array]:
    """Where a source of the other sign would give nearly the same peak."""
    separation = max(math.hypot(*position), 1e-12)
    x, y = _ECHO_FWHM * dataset.fwhm_px * position / separation
    # Rescaled, light in one channel is nearly a lack of it in another, a little farther in or out.
    steps = [(x, y)] * (len(dataset.channels) > 1)
    # Less its mean, a source that moves little has lobes nearly as deep as its peak, before and behind it.
    steps += [(-1.5 * y, 1.5 * x)] * (dataset.rotation_rad * separation < _SHORT_TRACK_FWHM * dataset.fwhm_px)
    return [position + sign * np.array(step) for step in steps for sign in (-1, 1)]


def _deviations(
    progress: Progress, neighbours: Sequence[Source], dataset: Dataset, zone: Zone, noise: Noise
) -> Deviations | None:
    source = progress.source
    position, contrast = position_of(source), float(np.mean(source.contrasts))
    if not contrast:
        return None
    flux = abs(contrast) * float(throughput(zone.channel, math.hypot(*position)))
    matched = noise.matched_filter(zone.track).with_spectrum(spectrum_of(source))
    snr = flux * math.sqrt(matched.fit(position)[0])
    if snr < LASTING_SNR and not source.deviations:
        return None
    if zone.in_sample:  # deviations that are still in the data would be learnt as noise
        zone = zone.left_out()
        noise = zone.noise(dataset.layout.tile_around(progress.start)) or noise
    # What its neighbours' wings may leave here is noise too, and no deviation of its own.
    from_wings = snr * dataset.wings.error(position, list(map(light_of, neighbours))) / abs(contrast)
    scale = math.hypot(_error_scale(progress, dataset, zone), from_wings)
    near = [source, *neighbours]
    positions, spectra = (np.array([of(each) for each in near]) for of in (position_of, spectrum_of))
    earlier, sizes = np.array(source.deviations), progress.sizes
    known = contrast, earlier, scale, snr / scale, sizes
    return fit_deviations(zone, noise, positions, spectra, *known, progress.may_split)


def _is_open(place: Array, start: Array, neighbours: Sequence[Source], fwhm_px: float) -> bool:
    crowded = any(math.dist(place, position_of(other)) < CLOSEST_PAIR_FWHM * fwhm_px for other in neighbours)
    astray = math.dist(place, start) > _LEASH_FWHM * fwhm_px or math.hypot(*place) < fwhm_px / 4
    return not (crowded or astray)


def _profile(matched: MatchedFilter, center: Array, layout: Layout) -> tuple[Array, ...] | None:
    """A map's pixels near a source, their weights, and the contrast and error there over its own."""
    whole, none = np.multiply(_RESTORED_FWHM, layout.fwhm_px)
    indices, distance = layout.around(center, none)
    indices, distance = (each[layout.searched.flat[indices]] for each in (indices, distance))
    if not len(indices):
        return None
    positions, channel = layout.positions.reshape(-1, 2)[indices], matched.template.track.channel
    stamps = matched.template.stamps(center)
    weighed = matched.weigh(stamps)
    b = matched.template.correlate(weighed, positions)[:, 0]
    ratio = _information_near(matched, positions, center) / matched.information(center[None])
    relative = throughput(channel, math.hypot(*center)) / throughput(channel, np.hypot(*positions.T))
    weight = np.sin(np.pi / 2 * np.clip((none - distance) / (none - whole), 0, 1)) ** 2
    return indices, weight, relative * b / (ratio * np.vdot(stamps, weighed)), relative / np.sqrt(ratio)


class _Refit:
    """One source, under a noise model that was built with the source taken out."""

    def __init__(self, zone: Zone, noise: Noise, progress: Progress, deviations: Deviations | None) -> None:
        source, self.sign = progress.source, float(np.sign(progress.shape.sum()))
        self._before, self._noise = noise, noise.plus(-deviations.change) if deviations else noise
        self.matched = self._noise.matched_filter(zone.track).with_spectrum(spectrum_of(source))
        position = position_of(source)
        flux = float(np.mean(source.contrasts)) * self._transmission(position)
        self._free: tuple[Array, Array] | None = None  # the channels' ``a`` and ``b``, if no shape will do
        self._removed = flux * self.matched.template.stamps(position)
        self._scores = self.matched.scores + self.matched.weigh(self._removed)

    def choose_spectrum(self, position: Array, family: Family) -> Array | None:
        """Take the spectrum that the data show at a position. Returns the channels' ``a``, if several."""
        if len(family.shapes[0]) == 1:
            return None
        a = self.matched.joint_information(position[None])
        b = self.sign * self.matched.template.correlate_channels(self._scores, position[None])[:, 0, 0]
        shape = family.shapes[family.best(family.formal_snr(a, b))]
        spectrum = fitted_spectrum(a, b, shape)
        departs = not np.allclose(spectrum, spectrum.mean() * shape, rtol=1e-6, atol=0)
        self._free = (a, self.sign * b) if departs else None
        if spectrum.mean() < 0 < shape @ b:  # the peak was the echo of a source of the other sign
            self.sign, spectrum = -self.sign, -spectrum
        spectrum = spectrum / spectrum.mean() if spectrum.mean() > 0 else shape
        self.matched = self.matched.with_spectrum(spectrum)
        return a

    def step(self, position: Array) -> Array:
        """A Gauss-Newton step from where the spectrum was chosen, with all that was free in that choice."""
        middle, *shifted = self.matched.template.stamps_of_each(position + _DIFFERENCE_PX * np.eye(3, 2, -1))
        basis = [middle, *((each - middle) / _DIFFERENCE_PX for each in shifted)]
        fisher, score = self.matched.products(basis, self._scores)
        a = max(fisher[0, 0], 1e-30)
        flux, curvature = score[0] / a, fisher[1:, 1:] - np.outer(fisher[0, 1:], fisher[0, 1:]) / a
        if self.sign * flux <= 0:
            return np.zeros(2)
        slope = score[1:] / flux - fisher[0, 1:]
        if self._free is not None:  # a radial shift is nearly a change of colour, so they must move together
            correlate = partial(self.matched.template.correlate_channels, positions=position[None])
            cross = np.array([correlate(self.matched.weigh(each))[:, 0, 0] for each in basis[1:]])
            through = cross @ inverse_of(self._free[0])
            curvature = fisher[1:, 1:] - through @ cross.T
            slope = (score[1:] - through @ self._free[1]) / flux
        return np.linalg.solve(curvature, slope) if np.linalg.eigvalsh(curvature)[0] > 0 else np.zeros(2)

    def snr(self, position: Array) -> float:
        """The formal S/N at a position, for light of the source's own sign."""
        a, b = self._products(self.matched.template.stamps(position))
        return self.sign * b / math.sqrt(a)

    def finish(self, position: Array) -> tuple[Array, float]:
        """The contrasts (channel,) at a position, and the formal chi-squared from the removed model."""
        template = self.matched.template
        stamps = template.stamps(position)
        a, b = self._products(stamps)
        flux = b / a
        after = self._noise.plus(template.track.mixing.astype(stamps.dtype) @ (self._removed - flux * stamps))
        assert template.spectrum is not None
        return flux / self._transmission(position) * template.spectrum, after.distance(self._before)

    def _products(self, stamps: Array) -> tuple[float, float]:
        """``a`` and ``b`` of a planet's stamps, with the source back in the data."""
        fisher, score = self.matched.products([stamps], self._scores)
        return max(float(fisher[0, 0]), 1e-30), float(score[0])

    def _transmission(self, position: Array) -> float:
        return float(throughput(self.matched.template.track.channel, math.hypot(*position)))


def beneath(progress: Progress, sources: Sequence[Source], zone: Zone, family: Family) -> Progress:
    """With the position, shape and sign of the source that made a peak, near which there are other `sources`.

    A source far above the noise raises its own pixels' levels until they no longer count, so that the map
    peaks on its flank. Equal weights find it, and the likelihood with free levels says which place is right.
    """
    fwhm, peak, spectrum = zone.channel.fwhm_px, progress.start, progress.shape / progress.shape.mean()
    steps = fwhm * np.arange(-1.5, 1.6, 0.15)
    places = peak + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    taken = np.reshape([position_of(source) for source in sources], (-1, 1, 2))
    apart = (np.linalg.norm(places - taken, axis=-1) > fwhm).all(axis=0)
    places = places[apart & (np.hypot(*places.T) > fwhm / 2)]
    noise = zone.noise(peak + 0.5 * fwhm * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)]))
    if noise is None or not len(places):
        return progress
    even = noise.evened().matched_filter(zone.track)
    scores = even.template.correlate_channels(even.scores, places)[..., 0]
    snr = np.abs(family.formal_snr(even.joint_information(peak[None]), scores))
    row, place = np.unravel_index(np.argmax(snr), snr.shape)
    best, shape = places[place], family.shapes[row]
    if math.dist(best, peak) < fwhm / 2:
        return progress

    def misfit(place: Array, matched: MatchedFilter) -> tuple[float, float]:
        a, b = matched.fit(place)
        return noise.plus(-b / a * zone.track.mixing @ matched.template.stamps(place)).ln_level(), np.sign(b)

    there, other_sign = misfit(best, even.with_spectrum(shape))
    here = misfit(peak, noise.matched_filter(zone.track).with_spectrum(spectrum))[0]
    if there >= here - _CLEARLY_BETTER:
        return progress
    return Progress(replace(progress.source, x=float(best[0]), y=float(best[1])), best, other_sign * shape)


def _information_near(matched: MatchedFilter, positions: Array, center: Array) -> Array:
    """``a`` around a source, interpolated by quadrant so that it is close at the source itself."""
    a, fwhm, offsets = np.empty(len(positions)), matched.template.track.channel.fwhm_px, positions - center
    core = (np.hypot(*offsets.T) <= fwhm / 2) | (math.hypot(*center) > _STEEP_FWHM * fwhm)
    part = np.where(core, 4, 2 * (offsets[:, 0] > 0) + (offsets[:, 1] > 0))
    for label in np.unique(part):
        a[part == label] = information(matched, positions[part == label])
    return a
