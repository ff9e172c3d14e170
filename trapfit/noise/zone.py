"""A ring of separations whose noise models share their preparation, and the choice of their pixels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from .._base.settings import Settings
from .._base.threads import in_threads
from .._base.types import Array
from .._observation.channel import Channel, lead_among
from ..templates.exposures import Exposures
from ..templates.forward import Track, middle_of, psf_at, spline_coefficients, throughput
from ..templates.layers import Layers
from ..templates.pixels import Pixels, choose, take
from ..templates.stamps import Stamps
from ..templates.weights import with_speckle_floor
from .levels import FEW_MODES, pixel_precision
from .marginal import GroupNoise, Noise
from .reference_modes import reference_images
from .spatial import filter_curves, filter_images, gaussian_taps

FEWEST_REFERENCES = 12  # about one speckle
_CONSTANT_LEVEL = 10.0  # well above the noise, which is of order one, so that no floor holds it back
_MOST_OWN_LEVEL = 2.0  # times the level that the references show, which is known to about that factor
_INJECTED_FWHM = 4.0  # an injected planet must reach the reference pixels, as a real one does
_MIXED_AT_ONCE = 1024  # pixels, so that mixing needs no second copy of a zone
_TEACHING_PIXELS = 2000  # some hundred speckles, which show how the channels are related
_FIT_OVERHANG_FWHM = 1.0  # a fit may move this far out of its zone


@dataclass(frozen=True, eq=False)
class PixelChoice:
    """The fitted pixels, and masks (y, x) of the references and of those that mirror the track."""

    fitted: Pixels
    references: Array
    mirrored: Array


class Zone(ABC):
    """The data between two separations of the sky, ready to give noise models.

    Attributes
    ----------
    exposures : list of Exposures
        Of each channel, on one grid. `data` and `channel` are those of the one that was not rescaled.
    magnified : (least, most)
        A planet lies this much farther from the star on the grid than on the sky.
    references : list of (mode, y, x) arrays
        The further exposures that reference frames give to each channel here.
    taps : array
        The spatial filter that the fitted data have been through.
    even : bool
        Whether all positions share one covariance in time, which all the zone's pixels teach.
    null_scatters : dict
        What has been measured of them here, for all the sources to share.
    """

    taps: Array = np.ones((1, 1))

    def __init__(
        self,
        exposures: Sequence[Exposures],
        settings: Settings,
        span_px: tuple[float, float],
        dtype: type = np.float32,
        threads: int = 1,
        even: bool = False,
    ) -> None:
        self.even = even
        self.own_model = None if isinstance(settings.model, str) else settings.model
        self.exposures, self.settings, self.span_px, self.threads = exposures, settings, span_px, threads
        self.data = lead_of(exposures)
        # What is kept of a fit needs only the stamps, and must not hold on to a copy of the frames.
        self.channel, channels = self.data.channel, tuple(_emptied(each.channel) for each in exposures)
        self.dtype: np.dtype = np.dtype(dtype)
        self.null_scatters: dict[tuple, dict[int, float]] = {}
        self.exclusion_px, self.annulus_px, self.neighbours_px = self.widths_for(
            settings, self.channel.fwhm_px, len(self.channel.frames)
        )
        self.magnified = min(c.magnification for c in channels), max(c.magnification for c in channels)
        reach = span_px[1] + _FIT_OVERHANG_FWHM * self.channel.fwhm_px
        lead = channels[lead_among([channel.magnification for channel in channels])]
        self.track = Track.of_fewest_nodes(lead, reach * self.magnified[1])
        self.separation = separations(self.data)
        self.margin_px = self.margin_for(settings, self.channel.fwhm_px) + wander_px(self.data, span_px[1])
        self.margin_px -= even * self.neighbours_px
        usable = self.ring(self.margin_px) & np.array([each.usable for each in exposures])
        self.layers = Layers.of_channels(channels, usable)
        self.widest = exposures[int(np.argmax(self.layers.innovation[0]))]
        self.available = self.layers.depth > 0
        self.pixels = Pixels.of(self.available)
        if self.available.sum() >= 4 * FEWEST_REFERENCES:
            self.references = reference_images(
                exposures, self.widest, self.ring(self.channel.fwhm_px), span_px
            )
            self._prepare()
            self._splines = self.splines(np.array([channel.psf for channel in channels]))
        else:
            self.available[:] = False

    @classmethod
    def widths_for(
        cls, settings: Settings, fwhm_px: float, frames: float = math.inf
    ) -> tuple[float, float, float]:
        """The sizes of `ReferenceGeometry` in pixels, with this model's defaults."""
        given, (exclusion, annulus, neighbours) = settings.geometry, cls._usual_widths(fwhm_px, frames)
        neighbours = neighbours if given.neighbours_px is None else given.neighbours_px
        return given.exclusion_px or exclusion, given.annulus_px or annulus, neighbours

    @classmethod
    def margin_for(cls, settings: Settings, fwhm_px: float) -> float:
        """How far from a searched separation pixels are used."""
        exclusion, annulus, neighbours = cls.widths_for(settings, fwhm_px)
        return max(exclusion + neighbours, annulus / 2)

    def ring(self, margin_px: float) -> Array:
        """Mask (y, x) of the zone and a margin."""
        low, high = np.multiply(self.span_px, self.magnified)
        return (self.separation >= low - margin_px) & (self.separation <= high + margin_px)

    def select(self, positions: Array) -> PixelChoice | None:
        """The pixels for a planet at any of the positions (n, 2), or None if too few are there."""
        if self.even:
            near = (
                self.track.footprint(self._at_every_wavelength(positions), self.exclusion_px) & self.available
            )
            choice = PixelChoice(self._by_depth(Pixels.of(near)), self.available, np.zeros_like(near))
            return choice if len(choice.fitted) >= FEWEST_REFERENCES else None
        mirror = self._mirror_radius() if self.settings.geometry.mirror else -1.0
        radii_px = np.array([self.exclusion_px, self.exclusion_px + self.neighbours_px, mirror], float)
        middle = round(float(np.hypot(*positions.T).sum()) / len(positions))
        annulus = np.multiply(middle, self.magnified) + np.array([-0.5, 0.5]) * self.annulus_px
        positions = self._at_every_wavelength(positions)
        xs, ys = (
            np.array(pair).reshape(2, -1)
            for pair in zip(*map(self.track.locate, (positions, -positions)), strict=True)
        )
        fitted, references, mirrored = masks = np.zeros((3, *self.available.shape), bool)
        choose(xs, ys, radii_px, self.separation, annulus, self.available, masks)
        if np.count_nonzero(references) < FEWEST_REFERENCES:
            references = self.available & ~fitted
        choice = PixelChoice(self._by_depth(Pixels.of(fitted)), references, mirrored)
        enough = np.count_nonzero(references) >= FEWEST_REFERENCES
        return choice if enough and len(choice.fitted) >= FEWEST_REFERENCES else None

    def curves(self, pixels: Pixels, k: int) -> Array:
        """A channel's light curves (exposure, pixel): its frames, and then what reference frames add."""
        curves = self.exposures[k].curves(pixels)
        if len(self.references[k]):
            # A constant among them takes up what is left of the backgrounds and the halos.
            constant = np.full((1, len(pixels)), _CONSTANT_LEVEL, curves.dtype)
            curves = np.vstack([curves, take(self.references[k], pixels), constant])
        return curves.astype(self.dtype, copy=False)

    def splines_at(self, positions: Array | None) -> Array:
        """The channels' PSFs as the fitted data see them, for sources near positions (n, 2)."""
        if self.channel.psf_grid is None or positions is None:
            return self._splines
        return self.splines(self._psfs_at(positions.mean(axis=0)))

    def variances(self) -> Array | None:
        """Of the zone's samples (frame, pixel), if variances were given; infinite in the gaps."""
        if self.channel.variance is None or len(self.channel.frames) < 4:
            return None
        sigma = self.channel.fwhm_px / 2.355
        taps = gaussian_taps(sigma)
        smoothed = filter_curves(
            self.data.curves(self.pixels).T.astype(self.dtype), self.pixels, self.pixels, taps
        )
        return with_speckle_floor(
            take(self.channel.variance, self.pixels), smoothed.T, float(np.sum(taps**2))
        )

    @abstractmethod
    def noise(self, positions: Array | None, flexibility: float = 1.0) -> Noise | None:
        """The noise model for a planet at any of the positions (n, 2); with None, anywhere in an even zone.

        A `flexibility` above one lets the systematics model follow the data more closely.
        """

    def noises(self, positions: Array, fractions: Sequence[float]) -> Iterator[Noise]:
        """A noise model for each fraction of components, where the model has such a setting."""
        if noise := self.noise(positions):
            yield noise

    @abstractmethod
    def splines(self, images: Array) -> Array:
        """Images (..., y, x) like the PSF, as the fitted data see them."""

    @abstractmethod
    def with_planet(self, position: Array, contrast: float) -> Self:
        """A copy with a planet added to the data. What the whole zone shares is not learnt again."""

    def _by_depth(self, pixels: Pixels) -> Pixels:
        """With those together in which the same channels are present."""
        if len(self.exposures) == 1:
            return pixels
        return pixels.part(np.argsort(self.layers.depth[pixels.ys, pixels.xs], kind="stable"))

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
        near = self.track.footprint(self._at_every_wavelength(position[None]), reach + 1)
        pixels = Pixels.of(near & self.available)
        planet = Stamps(self.track, spline_coefficients(psfs, self.dtype, reach), pixels, self.layers)
        return pixels, planet.stamps(position) * float(
            contrast * throughput(self.channel, math.hypot(*position))
        )

    def _each_channel(self, function: Callable[[int], Array], out: Array) -> Array:
        def fill(k: int) -> None:
            out[k] = function(k)

        list(in_threads(fill, range(len(self.exposures)), self.threads))
        return out

    def _teaching_pixels(self) -> Pixels:
        """A sample of the zone's pixels, with enough of those in which every channel is present."""
        whole = self.layers.depth[self.pixels.ys, self.pixels.xs] == len(self.layers.rotation)
        parts = [np.flatnonzero(part) for part in (whole, ~whole)]
        return self.pixels.part(
            np.sort(np.concatenate([p[:: 2 * len(p) // _TEACHING_PIXELS + 1] for p in parts]))
        )

    def _into_layers(self, curves: Array) -> Array:
        """The layers of the zone's curves (channel, pixel, mode), in the same memory."""
        count = len(self.layers.rotation)
        for start in range(0, len(self.pixels), _MIXED_AT_ONCE) if len(curves) > 1 else ():
            rows = slice(start, start + _MIXED_AT_ONCE)
            curves[:count, rows] = self.layers.mixed(curves[:, rows], self.pixels.part(rows), axis=1)
        return curves[:count]

    def _is_few(self, samples: int) -> bool:
        """Whether a pixel that keeps its mean has too few samples to show more than a shared level."""
        return self.data.keeps_mean and samples < FEW_MODES

    def _noise(self, pixels: Pixels, positions: Array | None, groups: list[GroupNoise]) -> Noise:
        """The groups as one noise model, each with its pixels' levels."""
        shares = self.layers.shares(pixels) if len(groups) > 1 else np.ones((1, 1))
        for group, layers in zip(groups, self.layers.groups, strict=True):
            held = np.maximum(shares[layers].sum(axis=0), 1e-12)
            group.precision = pixel_precision(group.residual, pixels, group.freedom, held)
        return Noise(pixels, self.splines_at(positions), self.layers, groups)

    @staticmethod
    @abstractmethod
    def _usual_widths(fwhm_px: float, frames: float) -> tuple[float, float, float]: ...

    @abstractmethod
    def _mirror_radius(self) -> float: ...

    @abstractmethod
    def _prepare(self) -> None: ...


def keep_sources_visible(group: GroupNoise, pixels: Pixels, in_references: Array) -> None:
    """Keep each pixel's level near what the references' curves (layer, pixel, mode) show there.

    Among few exposures, a source would otherwise raise its own pixels' levels until it was lost.
    """
    expected = pixel_precision(in_references, pixels, in_references.shape[2])
    least = expected * np.median(group.precision / expected) / _MOST_OWN_LEVEL
    group.precision = np.maximum(group.precision, least)


def _emptied(channel: Channel) -> Channel:
    return replace(channel, frames=channel.frames[:0].copy(), variance=None)


def lead_of(exposures: Sequence[Exposures]) -> Exposures:
    """The channel onto whose grid the others were rescaled."""
    return exposures[lead_among([each.channel.magnification for each in exposures])]


def separations(data: Exposures) -> Array:
    """Each pixel's distance (y, x) from the star's mean position."""
    center_x, center_y = data.channel.centers.mean(axis=0)
    height, width = data.usable.shape
    return _distances(height, width, center_x, center_y)


@lru_cache(1)
def _distances(height: int, width: int, x: float, y: float) -> Array:
    return np.sqrt((np.arange(width) - x) ** 2 + (np.arange(height)[:, None] - y) ** 2)


def wander_px(data: Exposures, separation_px: float) -> float:
    """How far drift and anamorphism take a planet from its separation about the star's mean position."""
    centers = data.channel.centers
    stretch = max(abs(factor - 1) for factor in data.channel.anamorphism)
    return float(np.hypot(*(centers - centers.mean(axis=0)).T).max()) + stretch * separation_px


def trends(data: Exposures) -> Array:
    """The auxiliary time series (frame, n); and the constant, unless the mean counts as data."""
    series = data.channel.regressors - data.channel.regressors.mean(axis=0)
    return np.column_stack([np.ones((len(series), int(not data.keeps_mean))), series])


def orthonormal(columns: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the columns' span, whatever their units."""
    norms = np.linalg.norm(columns, axis=0)
    basis, values, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return basis[:, values > tolerance * values.max(initial=0)]
