"""The default noise model: a covariance in time, a level for each pixel, and a covariance in space."""

from copy import copy
from typing import Self

import numpy as np
from scipy import linalg

from .._base.lapack import inverse_cholesky, orthonormalized, product
from .._base.types import Array
from ..templates.forward import Track, middle_of, spline_coefficients
from ..templates.pixels import Pixels
from ..templates.weights import frame_levels
from .linear_algebra import strongest_modes
from .marginal import Noise, with_gaussian_prior
from .models import covariance_from
from .spatial import disc, filter_curves, filter_images, filter_reach_px, whitening_filter
from .teachers import Teachers, rough_whitener
from .zone import Zone, keep_sources_visible, orthonormal, trends

# Beside the slow modes that can hold a planet, this many of the strongest other modes are kept. The rest
# tell nothing of a planet, and estimating their covariance would only add noise.
_NUISANCE_MODES = 100
_MATCHED_REACH_FWHM = 1.7  # holds nearly all of the filtered PSF's power
_STAMP_FWHM = 2.6  # out to the second Airy ring, beyond which a PSF is mostly noise
# The ridge keeps the spatial filter from amplifying the frequencies at which the data hold little, and the
# PSF is least sure. Far from the star more would be deeper still, but near it less. With few exposures,
# photon noise is as strong as the speckles that they leave.
_RIDGE, _FEW_RIDGE = 0.1, 1.0
# A lasting halo may be a million times the noise. Scaled to this, it is still the strongest mode.
_MEAN_OVER_NOISE = 5.0
_MOST_TEACHERS = 8000  # speckles; more would gain under half a percent


def halo_px(fwhm_px: float) -> float:
    """How far beyond a zone's pixels its filters reach."""
    return max(_MATCHED_REACH_FWHM * fwhm_px, filter_reach_px(fwhm_px) + 0.5)


class SpatiotemporalZone(Zone):
    """Light curves in a reduced basis of time, filtered in space.

    Attributes
    ----------
    modes : list of (frame, mode) arrays
        For each group of layers, from light curves to the reduced basis. It is blind to the trends. The
        last modes are those of the reference frames, to which the target adds nothing.
    taps : array
        The spatial whitening filter.
    filtered : (layer, pixel, mode) array
        The data that are fitted.
    teachers : list of Teachers
        For each group of layers.
    """

    @staticmethod
    def _usual_widths(fwhm_px: float, frames: float) -> tuple[float, float, float]:
        # Around a spot there are fewer reference pixels than along an arc.
        return (1.2 * fwhm_px, 3 * fwhm_px, fwhm_px) if frames < 4 else (1.5 * fwhm_px, 2 * fwhm_px, fwhm_px)

    def _mirror_radius(self) -> float:
        return self.channel.fwhm_px / 3

    def _prepare(self) -> None:
        fwhm, frames = self.channel.fwhm_px, len(self.channel.frames)
        source = Pixels.of(self.ring(self.margin_px + halo_px(fwhm)) & self.widest.covered)
        inside = self.available[source.ys, source.xs]
        basis = self._reduced_basis(source, inside).astype(self.dtype)
        others = len(self.references[0]) and len(self.references[0]) + 1

        if self.own_model is not None:
            # The nearest orthonormal basis, so that frames keep the scale that their variances gave them.
            self._into_frames = linalg.block_diag(linalg.polar(basis)[0].T, np.eye(others))

        def reduce(k: int) -> Array:
            curves = self.curves(source, k)
            return np.hstack([curves[:frames].T @ basis, curves[frames:].T]) if others else curves.T @ basis

        shape = len(self.exposures), len(source), basis.shape[1] + others
        reduced, plain = self._each_channel(reduce, np.empty(shape, self.dtype)), self.layers
        psf = self.channel.psf.mean(axis=0)
        if len(reduced) > 1:
            # The layers are learnt at the spatial frequencies of a point source, and without the halo's.
            band = disc(psf, _MATCHED_REACH_FWHM * fwhm)
            band -= band.sum() / np.count_nonzero(band) * (band != 0)
            sample = self._teaching_pixels()
            seen = np.empty((len(reduced), len(sample), shape[2]), self.dtype)
            self._each_channel(lambda k: filter_curves(reduced[k], source, sample, band), seen)
            self.layers = plain.taught(seen, sample)
        shown = self.layers.shown_of(reduced, source)
        gains = [self._gains(curves, inside, others) for curves in shown]
        self.modes = [np.pad(basis, ((0, 0), (0, others))) * gain for gain in gains]
        shown = [
            curves if gain.min() == 1 else curves * gain for curves, gain in zip(shown, gains, strict=True)
        ]

        self.taps = self._spatial_filter(shown, source, inside, others)
        matched = disc(filter_images(filter_images(psf, self.taps), self.taps), _MATCHED_REACH_FWHM * fwhm)
        self._matched = matched[::-1, ::-1] / np.linalg.norm(matched)
        teaching = self._teaching_lattice()
        in_band = [
            filter_curves(each.reshape(len(source), -1), source, teaching, self._matched) for each in shown
        ]
        filtered = reduced[:, : len(self.pixels)]
        self._each_channel(lambda k: filter_curves(reduced[k], source, self.pixels, self.taps), filtered)
        self.filtered, self.teachers = self._into_layers(filtered), []
        self._added: tuple[Pixels, list[Array]] | None = None
        rows = self.pixels.index[teaching.ys, teaching.xs]
        for group, curves, gain in zip(self.layers.groups, in_band, gains, strict=True):
            if gain.min() < 1:
                self.filtered[group] *= gain
            anywhere = self.filtered[np.ix_(self.layers.shown(group), rows)].swapaxes(0, 1)
            few, layered = self._is_few(curves.shape[1]), len(reduced) > 1
            self.teachers.append(
                Teachers(teaching, curves.reshape(anywhere.shape), anywhere, fwhm, few, layered)
            )

    def _teaching_lattice(self) -> Pixels:
        """The zone's pixels; in an even zone, about one in each speckle."""
        if not self.even:
            return self.pixels
        step = max(int(0.8 * self.channel.fwhm_px), int((len(self.pixels) / _MOST_TEACHERS) ** 0.5), 1)
        rows = np.flatnonzero((self.pixels.ys % step == 0) & (self.pixels.xs % step == 0))
        return self.pixels.part(rows) if len(rows) else self.pixels

    def _gains(self, curves: Array, inside: Array, references: int) -> Array:
        """What each mode of curves (pixel, layer, mode) is multiplied by, for the mean to be of order one."""
        gains = np.ones(curves.shape[2], self.dtype)
        if self.data.keeps_mean and not references and len(gains) > 1:
            sizes = np.median(np.abs(curves[inside][::7]), axis=(0, 1))
            gains[0] = min(1, _MEAN_OVER_NOISE * sizes[1:].mean() / max(sizes[0], 1e-20))
        return gains

    def _spatial_filter(self, shown: list[Array], source: Pixels, inside: Array, references: int) -> Array:
        white = []
        if self.even:  # stripes hold enough pixels with their neighbours
            stripe = 4 * filter_reach_px(self.channel.fwhm_px)
            rows = np.flatnonzero(
                (source.ys - source.ys[0]) // stripe % (len(source) // _MOST_TEACHERS + 1) == 0
            )
            shown, source, inside = [curves[rows] for curves in shown], source.part(rows), inside[rows]
        for curves in shown:
            whitener = rough_whitener(curves[inside].reshape(-1, curves.shape[2]))
            if references:
                # The filter must suit what the references leave of the target, not the references themselves.
                whitener = np.linalg.qr(whitener[:, :-references])[0].T @ whitener
            white.append((curves.reshape(-1, curves.shape[2]) @ whitener.T).reshape(len(source), -1))
        ridge = _FEW_RIDGE if references and self._is_few(shown[0].shape[2]) else _RIDGE
        return whitening_filter(np.hstack(white), source, inside, self.channel.fwhm_px, ridge)

    def splines(self, images: Array) -> Array:
        radius = max(_STAMP_FWHM * self.channel.fwhm_px, self.exclusion_px + 2)
        near = middle_of(images, int(radius) + len(self.taps) // 2 + 3)
        return spline_coefficients(filter_images(near, self.taps), self.dtype, radius)

    def noise(self, positions: Array | None, flexibility: float = 1.0) -> Noise | None:
        choice = None if positions is None else self.select(positions)
        if positions is not None and choice is None:
            return None
        pixels, layers = choice.fitted if choice else self.pixels, self.layers.groups
        rows = self.pixels.index[pixels.ys, pixels.xs]
        curves = [self.filtered[group] for group in layers]
        if positions is not None:
            curves = [np.array([np.take(own, rows, axis=0) for own in group]) for group in curves]
        if self._added is not None:
            places = self._added[0].index[pixels.ys, pixels.xs]
            for own, added in zip(curves, self._added[1], strict=True):
                own[:, places >= 0] += added[:, places[places >= 0]]
        masks = None if self.even or choice is None else (choice.references, choice.mirrored)
        covariances = [
            each.covariance(masks, flexibility, None if self.own_model is None else self._own_covariance)
            for each in self.teachers
        ]
        noise = self._noise(
            pixels, positions, list(map(with_gaussian_prior, curves, self.modes, covariances))
        )
        for group, teachers, own, covariance in zip(
            noise.groups, self.teachers, curves, covariances, strict=True
        ):
            excess = teachers.usual_excess if self.even else teachers.excess[rows]
            group.precision /= excess / self.teachers[-1].usual_excess
            if teachers.few and (other := ~self.modes[0].any(axis=0)).any():
                whitener = inverse_cholesky(covariance[np.ix_(other, other)]).astype(self.dtype)
                keep_sources_visible(group, pixels, product(own[..., other], whitener.T))
        return noise

    def _own_covariance(self, curves: Array, weights: Array) -> Array:
        """What the user's model, which works in frames, makes of light curves (pixel, mode)."""
        covariance = covariance_from(self.settings.model, curves @ self._into_frames, weights)
        return self._into_frames @ covariance @ self._into_frames.T

    def with_planet(self, position: Array, contrast: float) -> Self:
        zone, added = copy(self), list[Array]()
        pixels, fitted = self._planet(position, contrast, self.taps)
        in_band = self._planet(position, contrast, self._matched)[1]
        rows = self.pixels.index[pixels.ys, pixels.xs]
        zone._added, zone.teachers = (pixels, added), []
        for group, modes, teachers in zip(self.layers.groups, self.modes, self.teachers, strict=True):
            into_modes, shown = self.track.mixing.T.astype(self.dtype) @ modes, self.layers.shown(group)
            added.append(fitted[group].mT @ into_modes)
            if self.even:
                zone.teachers.append(teachers)
                continue
            anywhere = self.filtered[np.ix_(shown, rows)] + added[-1][shown - group.start]
            more = in_band[shown].mT @ into_modes
            zone.teachers.append(teachers.plus(rows, more.swapaxes(0, 1), anywhere.swapaxes(0, 1)))
        return zone

    def _reduced_basis(self, source: Pixels, inside: Array) -> Array:
        frames = len(self.channel.frames)
        gain = np.ones((frames, 1))
        if (variance := self.variances()) is not None:
            gain = frame_levels(variance)[:, None] ** -0.5
        ignored = orthonormal(gain * trends(self.data))
        # The mean, if it counts, is a mode of its own, so that it can be scaled.
        lasting = self.data.keeps_mean and not len(self.data.references)
        known = np.column_stack([ignored, gain]) if lasting else ignored
        # A user's model is promised whole light curves.
        slow = self._slow_modes() if self.own_model is None else None
        if slow is None or frames <= known.shape[1] + slow.shape[1] + _NUISANCE_MODES:
            return gain * np.linalg.qr(known, mode="complete")[0][:, ignored.shape[1] :]
        known, slow = np.linalg.qr(known)[0], gain * slow
        known = np.column_stack([known, orthonormal(slow - known @ (known.T @ slow), 1e-4)])
        rest = self.widest.curves(source.part(inside)).astype(self.dtype, copy=False)
        rest *= gain.astype(self.dtype)
        rest -= known.astype(self.dtype) @ (known.T.astype(self.dtype) @ rest)
        nuisance = strongest_modes(rest, _NUISANCE_MODES).astype(float)
        return gain * orthonormalized(np.column_stack([known, nuisance]))[:, ignored.shape[1] :]

    def _slow_modes(self) -> Array | None:
        """Series (frame, n) that span a planet's light curves; None if the star jumps about too much."""
        reach = (self.span_px[1] + self.channel.fwhm_px) * self.magnified[1]
        steady = Track.of_steady_star(self.channel, reach).mixing
        if steady.shape[1] >= len(steady):
            return None
        offsets = self.channel.centers - self.channel.centers.mean(axis=0)
        if not offsets.any():
            return steady
        basis = orthonormal(np.column_stack([steady, np.ones(len(steady))]), 1e-4)
        jumps = offsets - basis @ (basis.T @ offsets)
        return steady if jumps.std(axis=0).max() < 0.1 * self.channel.fwhm_px else None
