"""A ring of separations whose noise models share their preparation, under the spatiotemporal model.

That model has a covariance in time, a level for each pixel, and a covariance in space.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import linalg

from .._base import Array, with_help
from .._base.matrices import inverse_cholesky, product
from .._base.settings import Settings
from ..templates.exposures import Exposures, lead_of
from ..templates.forward import Track, middle_of, psf_at, spline_coefficients, throughput
from ..templates.layers import Layers
from ..templates.pixels import Pixels, filter_curves
from ..templates.stamps import Stamps
from ..templates.weights import with_speckle_floor
from .levels import FEW_MODES, keep_sources_visible, pixel_precision
from .marginal import GroupNoise, Noise, with_gaussian_prior
from .models import covariance_from
from .reference_curves import ReferenceCurves, rough_whitener
from .spatial import disc, filter_images, filter_reach_px, gaussian_taps, whitening_filter
from .time_basis import mode_gains, reduced_basis, reference_images

FEWEST_REFERENCES = 12  # about one speckle
_CONSTANT_LEVEL = 10.0  # well above the noise, which is of order one, so that no floor holds it back
_INJECTED_FWHM = 4.0  # an injected planet must reach the reference pixels, as a real one does
_FIT_OVERHANG_FWHM = 1.0  # a fit may move this far out of its zone
_MATCHED_REACH_FWHM = 1.7  # holds nearly all of the filtered PSF's power
_STAMP_FWHM = 2.6  # out to the second Airy ring, beyond which a PSF is mostly noise
# The ridge keeps the spatial filter from amplifying the frequencies at which the data hold little, and the
# PSF is least sure. A track that teaches its own covariance leaves that filter less to do. With few
# exposures, photon noise is as strong as the speckles that they leave.
_RIDGE, _IN_SAMPLE_RIDGE, _FEW_RIDGE = 0.1, 0.5, 1.0
_CORE_FWHM = 1.0  # of a track: the pixels whose speckles cross the planet
_IN_SAMPLE_SMOOTHING_FWHM = 0.18  # more would blur one speckle's light curve into the next one's
_MOST_REFERENCES = 8000  # speckles; more would gain under half a percent


class Zone:
    """The data between two separations of the sky, ready to give noise models.

    Attributes
    ----------
    exposures : list of Exposures
        Of each channel, on one grid. `data` and `channel` are those of the one that was not rescaled.
    magnified : (least, most)
        A planet lies this much farther from the star on the grid than on the sky.
    references : list of (mode, y, x) arrays
        The further exposures that reference frames give to each channel here.
    even : bool
        Whether all positions share one covariance in time, which is learnt from all the zone's pixels.
    in_sample : bool
        Whether the fitted pixels are reference pixels too. That takes many exposures, in one band.
    modes : list of (frame, mode) arrays
        For each group of layers, from light curves to a reduced basis. It is blind to the trends. The
        last modes are those of the reference frames, to which the target adds nothing.
    taps : array
        The spatial filter that the fitted data have been through.
    light_curves : (layer, pixel, mode) array
        The data that are fitted.
    reference_curves : list of ReferenceCurves
        For each group of layers.
    null_scatters : dict
        What has been measured of them here, for all the sources to share.
    """

    taps: Array = np.ones((1, 1))
    in_sample = False

    def __init__(
        self,
        exposures: Sequence[Exposures],
        settings: Settings,
        span_px: tuple[float, float],
        dtype: type = np.float32,
        even: bool = False,
    ) -> None:
        self.exposures = exposures
        self.settings = settings
        self.span_px = span_px
        self.dtype: np.dtype = np.dtype(dtype)
        self.even = even
        self.own_model = None if isinstance(settings.model, str) else settings.model
        self.null_scatters: dict[tuple, dict[int, float]] = {}
        self.data = lead_of(exposures)
        self.channel = self.data.channel
        fwhm = self.channel.fwhm_px
        widths = widths_for(settings, fwhm, len(self.channel.frames))
        self.exclusion_px, self.annulus_px, self.neighbours_px = widths
        self.margin_px = margin_for(settings, fwhm) + wander_px(self.data)
        self.margin_px -= even * self.neighbours_px
        # What is kept of a fit needs only the stamps, and must not hold on to a copy of the frames.
        channels = [replace(e.channel, frames=e.channel.frames[:0].copy(), variance=None) for e in exposures]
        self.magnified = min(c.magnification for c in channels), max(c.magnification for c in channels)
        self.separation = self.data.separation
        usable = self.ring(self.margin_px) & np.array([each.usable for each in exposures])
        self.layers = Layers.of_channels(tuple(channels), usable)
        reach = (span_px[1] + _FIT_OVERHANG_FWHM * fwhm) * self.magnified[1]
        self.track = Track.of_fewest_nodes(channels[self.layers.lead], reach)
        self.widest = exposures[int(np.argmax(self.layers.innovation[0]))]
        self.available = self.layers.depth > 0
        self.pixels = Pixels.of(self.available)
        if len(self.pixels) < 4 * FEWEST_REFERENCES:
            self.available[:] = False
            return
        self._separations = self.pixels.pick(self.separation)
        self.references = reference_images(exposures, self.widest, self.ring(fwhm), span_px)
        self._prepare()
        self._splines = self.splines(np.array([channel.psf for channel in channels]))

    def ring(self, margin_px: float) -> Array:
        """Mask (y, x) of the zone and a margin."""
        low, high = np.multiply(self.span_px, self.magnified)
        return (self.separation >= low - margin_px) & (self.separation <= high + margin_px)

    def select(self, positions: Array) -> tuple[Pixels, Array] | None:
        """The pixels for a planet at any of the positions (n, 2), or None if too few are there.

        Returns those to fit, and masks (3, pixel): the references, the track's mirror image, and its core.
        """
        if len(self.pixels) < 4 * FEWEST_REFERENCES:
            return None
        places = self._at_every_wavelength(positions)

        def near(places: Array, radius_px: float) -> Array:
            return self.track.footprint(places, radius_px, self.pixels)

        fitted = near(places, self.exclusion_px)
        references, mirrored, core = masks = np.zeros((3, len(fitted)), bool)
        free = ~fitted | self.even | self.in_sample
        if self.in_sample:
            core |= near(places, _CORE_FWHM * self.channel.fwhm_px)
        if not self.even:
            if self.settings.geometry.mirror:
                radius = self.exclusion_px if self.settings.is_temporal else self.channel.fwhm_px / 3
                mirrored |= free & near(-places, radius)
            middle = round(float(np.hypot(*positions.T).sum()) / len(positions))
            low, high = np.multiply(middle, self.magnified) + np.array([-0.5, 0.5]) * self.annulus_px
            annulus = (self._separations >= low) & (self._separations <= high)
            references |= free & (mirrored | annulus | near(places, self.exclusion_px + self.neighbours_px))
        if np.count_nonzero(references) < FEWEST_REFERENCES:
            references |= free
        if min(np.count_nonzero(references), np.count_nonzero(fitted)) < FEWEST_REFERENCES:
            return None
        return self.layers.by_depth(self.pixels.part(fitted)), masks

    def curves(self, pixels: Pixels, k: int) -> Array:
        """A channel's light curves (exposure, pixel): its frames, and then what reference frames add."""
        curves = self.exposures[k].curves(pixels)
        if len(self.references[k]):
            # A constant among them takes up what is left of the backgrounds and the halos.
            constant = np.full((1, len(pixels)), _CONSTANT_LEVEL, curves.dtype)
            curves = np.vstack([curves, pixels.pick(self.references[k]), constant])
        return curves.astype(self.dtype, copy=False)

    def variances(self, data: Exposures) -> Array | None:
        """Of the zone's samples (frame, pixel), if variances were given; infinite in the gaps."""
        if self.channel.variance is None or len(self.channel.frames) < 4:
            return None
        taps = gaussian_taps(self.channel.fwhm_px / 2.355)
        curves = data.curves(self.pixels).T.astype(self.dtype)
        smoothed = filter_curves(curves, self.pixels, self.pixels, taps)
        return with_speckle_floor(self.pixels.pick(self.channel.variance), smoothed.T, float(np.sum(taps**2)))

    def splines(self, images: Array) -> Array:
        """Images (..., y, x) like the PSF, as the fitted data see them."""
        radius = max(_STAMP_FWHM * self.channel.fwhm_px, self.exclusion_px + 2)
        near = middle_of(images, int(radius) + len(self.taps) // 2 + 3)
        return spline_coefficients(filter_images(near, self.taps), self.dtype, radius)

    def noise(self, positions: Array | None, flexibility: float = 1.0) -> Noise | None:
        """The noise model for a planet at any of the positions (n, 2); with None, anywhere in an even zone.

        A `flexibility` above one lets the systematics model follow the data more closely.
        """
        choice = (self.pixels, None) if positions is None else self.select(positions)
        if choice is None:
            return None
        pixels, masks = choice
        rows = pixels.pick(self.pixels.index)
        curves = self.light_curves if positions is None else self._fitted_curves(pixels)
        own = None if self.own_model is None else self._own_covariance
        groups, leverage = [], 0.0
        for k, (layers, references) in enumerate(zip(self.layers.groups, self.reference_curves, strict=True)):
            covariance = references.covariance(None if self.even else masks, flexibility, own)
            group = with_gaussian_prior(curves[layers], self.modes[k], covariance)
            precision = self._precision(group, layers, pixels)
            excess = references.usual_excess if self.even else references.excess[rows]
            precision /= excess / self.reference_curves[-1].usual_excess
            if references.few and (others := ~self.modes[0].any(axis=0)).any():
                whitener = inverse_cholesky(covariance[np.ix_(others, others)]).astype(self.dtype)
                white = product(curves[layers][..., others], whitener.T)
                precision = keep_sources_visible(precision, pixels, white)
            if self.in_sample and masks is not None:
                leverage = references.leverage(masks, group.whitener[0], flexibility, own)
                group = replace(group, residual=group.residual * (1 + leverage))
            groups.append(replace(group, precision=precision))
        return Noise(pixels, self.splines_at(positions), self.layers, groups, leverage)

    def noises(self, positions: Array, fractions: Sequence[float]) -> Iterator[Noise]:
        """A noise model for each fraction of components, where the model has such a setting."""
        return filter(None, [self.noise(positions)])

    def splines_at(self, positions: Array | None) -> Array:
        """The channels' PSFs as the fitted data see them, for sources near positions (n, 2)."""
        if self.channel.psf_grid is None or positions is None:
            return self._splines
        return self.splines(self._psfs_at(positions.mean(axis=0)))

    def left_out(self) -> Self:
        """A copy whose fitted pixels teach nothing, for light that has not been taken out of them."""
        zone = copy(self)
        zone.in_sample = False
        return zone

    def with_planet(self, position: Array, contrast: float) -> Self:
        """A copy with a planet added to the data. What the whole zone shares is not learnt again."""
        pixels, stamps = self._planet(position, contrast, self.taps)
        in_band = self._planet(position, contrast, self._matched)[1]
        rows, curves = pixels.pick(self.pixels.index), self._fitted_curves(pixels)
        zone = copy(self)
        zone._injected = pixels, curves
        zone.reference_curves = list(self.reference_curves)
        for k, group in enumerate(self.layers.groups):
            into_modes = self.track.mixing.T.astype(self.dtype) @ self.modes[k]
            curves[group] += stamps[group].mT @ into_modes
            if not self.even:
                shown = self.layers.shown(group)
                more = (in_band[shown].mT @ into_modes).swapaxes(0, 1)
                anywhere = curves[shown].swapaxes(0, 1)
                zone.reference_curves[k] = self.reference_curves[k].plus(rows, more, anywhere)
        return zone

    def _prepare(self) -> None:
        """Learn the basis in time, the layers and the spatial filter, and take the data through them."""
        fwhm = self.channel.fwhm_px
        frames = len(self.channel.frames)
        around = Pixels.of(self.ring(self.margin_px + halo_px(fwhm)) & self.widest.covered)
        inside = around.pick(self.available)
        scales, basis = self._basis_in_time(around.part(inside))
        others = len(self.references[0]) and len(self.references[0]) + 1
        self._into_frames = linalg.block_diag(basis.T, np.eye(others))
        basis = (scales * basis).astype(self.dtype)

        def reduce(k: int) -> Array:
            curves = self.curves(around, k)
            return np.hstack([curves[:frames].T @ basis, curves[frames:].T]) if others else curves.T @ basis

        modes = basis.shape[1] + others
        reduced = self._each_channel(reduce, np.empty((len(self.exposures), len(around), modes), self.dtype))
        psf = self.channel.psf.mean(axis=0)
        if len(reduced) > 1:
            # The layers are learnt at the spatial frequencies of a point source, and without the halo's.
            band = disc(psf, _MATCHED_REACH_FWHM * fwhm)
            band -= band.sum() / np.count_nonzero(band) * (band != 0)
            sample = self.layers.sample_of(self.pixels)
            seen = np.empty((len(reduced), len(sample), modes), self.dtype)
            self._each_channel(lambda k: filter_curves(reduced[k], around, sample, band), seen)
            self.layers = self.layers.learnt(seen, sample)
        shown = self.layers.shown_of(reduced, around)
        gains = [mode_gains(curves, inside, self.data) for curves in shown]
        self.modes = [np.pad(basis, ((0, 0), (0, others))) * gain for gain in gains]
        shown = [each if gain.min() == 1 else each * gain for each, gain in zip(shown, gains, strict=True)]

        layered = len(reduced) > 1
        is_excluded = self.settings.geometry.exclusion_px is not None
        self.in_sample = not (self.even or layered or is_excluded or self._is_few(modes))
        self.taps = self._spatial_filter(shown, around, inside, others)
        like_planet = filter_images(psf, self.taps)
        if self.in_sample:
            like_planet = gaussian_taps(_IN_SAMPLE_SMOOTHING_FWHM * fwhm)
        matched = disc(filter_images(like_planet, self.taps), _MATCHED_REACH_FWHM * fwhm)
        self._matched = matched[::-1, ::-1] / np.linalg.norm(matched)
        lattice = self._reference_pixels()
        in_band = [filter_curves(c.reshape(len(around), -1), around, lattice, self._matched) for c in shown]
        filtered = reduced[:, : len(self.pixels)]
        self._each_channel(lambda k: filter_curves(reduced[k], around, self.pixels, self.taps), filtered)
        self.light_curves = self.layers.mixed_in_place(filtered, self.pixels)
        self._injected: tuple[Pixels, Array] | None = None
        self.reference_curves = []
        rows = lattice.pick(self.pixels.index)
        for group, curves, gain in zip(self.layers.groups, in_band, gains, strict=True):
            if gain.min() < 1:
                self.light_curves[group] *= gain
            anywhere = self.light_curves[np.ix_(self.layers.shown(group), rows)].swapaxes(0, 1)
            few = self._is_few(curves.shape[1])
            own = ReferenceCurves(lattice, curves.reshape(anywhere.shape), anywhere, fwhm, few, layered)
            self.reference_curves.append(own)

    def _basis_in_time(self, pixels: Pixels) -> tuple[Array, Array]:
        """`reduced_basis`. It holds any source whole, so it is learnt once, with none taken out."""
        reach = (self.span_px[1] + self.channel.fwhm_px) * self.magnified[1]
        if self.own_model:  # it is promised whole light curves
            reach = math.inf
        key = self.span_px, self.margin_px, reach, len(self.exposures), self.dtype
        if key not in self.widest.learnt:
            data, widest = (replace(each, removed=()) for each in (self.data, self.widest))
            self.widest.learnt[key] = reduced_basis(data, widest, pixels, self.variances(data), reach)
        return self.widest.learnt[key]

    def _spatial_filter(self, shown: list[Array], around: Pixels, inside: Array, references: int) -> Array:
        """From each group's curves (pixel, layer, mode), whose last modes are those of the `references`."""
        rows: Array | slice = slice(None)
        if self.even:  # stripes hold enough pixels with their neighbours
            stripes = (around.ys - around.ys[0]) // (4 * filter_reach_px(self.channel.fwhm_px))
            rows = np.flatnonzero(stripes % (len(around) // _MOST_REFERENCES + 1) == 0)
        white = []
        for curves in (each[rows] for each in shown):
            whitener = rough_whitener(curves[inside[rows]])
            if references:
                # The filter must suit what the references leave of the target, not the references themselves.
                whitener = np.linalg.qr(whitener[:, :-references])[0].T @ whitener
            white.append((curves.reshape(-1, curves.shape[2]) @ whitener.T).reshape(len(curves), -1))
        ridge = _FEW_RIDGE if references and self._is_few(shown[0].shape[2]) else _RIDGE
        ridge = _IN_SAMPLE_RIDGE if self.in_sample else ridge
        fwhm = self.channel.fwhm_px
        return whitening_filter(np.hstack(white), around.part(rows), inside[rows], fwhm, ridge)

    def _reference_pixels(self) -> Pixels:
        """The zone's pixels; in an even zone, about one in each speckle."""
        if not self.even:
            return self.pixels
        step = max(int(0.8 * self.channel.fwhm_px), int((len(self.pixels) / _MOST_REFERENCES) ** 0.5), 1)
        rows = np.flatnonzero((self.pixels.ys % step == 0) & (self.pixels.xs % step == 0))
        return self.pixels.part(rows) if len(rows) else self.pixels

    def _fitted_curves(self, pixels: Pixels) -> Array:
        """Some of `light_curves`, with any planet that was injected."""
        rows = pixels.pick(self.pixels.index)
        curves = np.empty((len(self.light_curves), len(rows), self.light_curves.shape[2]), self.dtype)
        for layer, out in zip(self.light_curves, curves, strict=True):
            np.take(layer, rows, axis=0, out=out, mode="clip")  # the mode spares it a buffer
        if self._injected is not None:
            places = pixels.pick(self._injected[0].index)
            curves[:, places >= 0] = self._injected[1][:, places[places >= 0]]
        return curves

    def _own_covariance(self, curves: Array, weights: Array) -> Array:
        """What the user's model, which works in frames, makes of light curves (pixel, mode)."""
        covariance = covariance_from(self.settings.model, curves @ self._into_frames, weights)
        return self._into_frames @ covariance @ self._into_frames.T

    def _precision(self, group: GroupNoise, layers: slice, pixels: Pixels) -> Array:
        held = self.layers.shares(pixels)[layers].sum(axis=0) if len(self.layers.groups) > 1 else 1.0
        return pixel_precision(group.residual, pixels, group.freedom, np.maximum(held, 1e-12))

    def _at_every_wavelength(self, positions: Array) -> Array:
        """Where planets at sky positions (n, 2) lie on the grid, at most half a FWHM apart."""
        low, high = self.magnified
        if low == high:
            return positions
        steps = 2 * (high - low) * self.span_px[1] / self.channel.fwhm_px
        return (np.linspace(low, high, math.ceil(steps) + 1)[:, None, None] * positions).reshape(-1, 2)

    def _psfs_at(self, position: Array) -> Array:
        return np.array([psf_at(channel, position) for channel in self.layers.channels])

    def _planet(self, position: Array, contrast: float, taps: Array) -> tuple[Pixels, Array]:
        """The pixels that a flat planet reaches through a filter, and its stamps (layer, node, pixel)."""
        reach = _INJECTED_FWHM * self.channel.fwhm_px
        psfs = filter_images(middle_of(self._psfs_at(position), int(reach) + len(taps) // 2), taps)
        near = self.track.footprint(self._at_every_wavelength(position[None]), reach + 1, self.pixels)
        pixels = self.pixels.part(near)
        planet = Stamps(self.track, spline_coefficients(psfs, self.dtype, reach), pixels, self.layers)
        flux = float(contrast * throughput(self.channel, math.hypot(*position)))
        return pixels, planet.stamps(position) * flux

    def _each_channel(self, function: Callable[[int], Array], out: Array) -> Array:
        with_help(lambda k: np.copyto(out[k], function(k)), range(len(out)))
        return out

    def _is_few(self, samples: int) -> bool:
        """Whether a pixel that keeps its mean has too few samples to show more than a shared level."""
        return self.data.keeps_mean and samples < FEW_MODES


def widths_for(settings: Settings, fwhm_px: float, frames: float = math.inf) -> tuple[float, ...]:
    """The sizes of `ReferenceGeometry` in pixels, with the noise model's defaults."""
    # Around a spot there are fewer reference pixels than along an arc.
    usual = np.multiply((1.2, 3, 1) if frames < 4 else (1.5, 2, 1), fwhm_px).tolist()
    if settings.is_temporal:
        usual = [2.2 * fwhm_px, max(7.0, 1.5 * fwhm_px), 0.75 * fwhm_px]
    given = settings.geometry.exclusion_px, settings.geometry.annulus_px, settings.geometry.neighbours_px
    return tuple(own if own is not None else width for own, width in zip(given, usual, strict=True))


def margin_for(settings: Settings, fwhm_px: float) -> float:
    """How far from a searched separation pixels are used."""
    exclusion, annulus, neighbours = widths_for(settings, fwhm_px)
    return max(exclusion + neighbours, annulus / 2)


def halo_px(fwhm_px: float) -> float:
    """How far beyond a zone's pixels its filters reach."""
    return max(_MATCHED_REACH_FWHM * fwhm_px, filter_reach_px(fwhm_px) + 0.5)


def wander_px(data: Exposures) -> float:
    """How far drift takes a planet from its separation about the star's mean position."""
    centers = data.channel.centers
    return float(np.hypot(*(centers - centers.mean(axis=0)).T).max())
