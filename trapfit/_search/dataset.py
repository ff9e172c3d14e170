"""An observation as one search sees it: cleaned, cut to the search range, with sources taken out."""

import hashlib
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base import Array, InputError, Position, single_threaded_blas, warn, with_help
from .._base.files import NOWHERE, Store
from .._base.settings import Settings
from .._base.threads import thread_count
from .._observation.observation import Observation
from .._results.search import SetAside, Source
from ..calibration.layout import Layout
from ..calibration.shapes import Family
from ..noise.models import checked_model, covariance_from
from ..noise.psf_modes import deviation_images, psf_modes
from ..noise.temporal import TemporalZone
from ..noise.zone import Zone, halo_px, margin_for
from ..templates import rescaling
from ..templates.compilation import say_if_compiling
from ..templates.exposures import Exposures, Subtraction, clean, lead_of
from ..templates.forward import Track, psf_at, zoomed
from ..templates.pixels import Pixels
from ..templates.subtraction import subtraction
from ..templates.template import checked_template, with_template
from .wings import Wings

# By default a search covers the frames, unless they hold more samples than this, and it would take minutes.
_MOST_DEFAULT_SAMPLES, _LEAST_DEFAULT_FWHM = 2e8, 40
# Beyond what adaptive optics corrects; and long enough that a faint planet does not raise its pixels' levels.
_WIDE_RING_FWHM, _LONG_TRACK_FWHM = 22, 12
_MASK_FWHM = 2.0  # hides the first Airy ring
_FEWEST_POSITIONS = 30  # fewer cannot show the scatter of the noise


class Dataset:
    """The exposures of every channel, and their noise models. `settings` has the search range filled in.

    The maps of finished zones are kept in the `checkpoint`, and a `mapper` spreads them over a cluster.
    """

    def __init__(
        self,
        observation: Observation,
        settings: Settings,
        threads: int | None,
        progress: bool = False,
        checkpoint: Store = NOWHERE,
        mapper: Callable[..., Iterable[Array]] | None = None,
        dtype: type = np.float32,
    ) -> None:
        if not isinstance(observation, Observation):
            raise InputError(f"Expected an Observation, not {type(observation).__name__}. Build one first.")
        self.observation, self.threads, self.dtype = observation, thread_count(threads), dtype
        self.progress, self.checkpoint, self.mapper = progress, checkpoint, mapper
        self.fwhm_px = observation.fwhm_px
        self.n_frames = observation.n_frames
        self.angles_deg = observation.angles_deg
        self.rotation_rad = math.radians(np.ptp(observation.angles_deg))
        self.wavelengths_um = observation.wavelengths_um
        self.pixel_scale_mas = observation.pixel_scale_mas
        self.corner_px = observation._corner_px
        self.settings, self.layout = _with_range(observation, _with_own_code(observation, settings))
        self.channels = range(observation.n_channels)
        self.family = Family.of(observation.wavelengths_um, self.settings.templates)
        wavelengths = np.ones(1) if observation.wavelengths_um is None else observation.wavelengths_um
        self.magnifications = np.sort(wavelengths)[len(wavelengths) // 2] / wavelengths
        # Filled in place, since copies with other settings share them.
        self._cleaned: list[Exposures] = []
        self._read: list[tuple[Array, Array]] = []
        self._zones: dict[tuple, tuple[threading.Lock, list[Zone]]] = {}
        self._zones_lock = threading.Lock()
        self.scouted: dict[int, Zone] = {}  # by number; they serve the search too if nothing was taken out
        self._subtractions: dict[int, tuple[Source, list[Subtraction]]] = {}  # by id: hashing is slow

    @property
    def even_from_px(self) -> float:
        """The edge from which zones are `Zone.even`: there, one track is a small part of a ring's noise."""
        if self.settings.is_temporal or self.settings.exact or not self.layout.many_frames:
            return math.inf
        least = self.fwhm_px * max(_WIDE_RING_FWHM, _LONG_TRACK_FWHM / max(self.rotation_rad, 1e-3))
        return self.layout.span(int(self.layout.zone_of(least)))[1]

    def with_settings(self, **changes: Any) -> "Dataset":
        """The same exposures, for other noise models."""
        other = copy(self)
        other.settings = replace(self.settings, **changes)
        other.layout = replace(self.layout, settings=other.settings)
        return other

    def with_zoom(self, zoom: float) -> "Dataset":
        """With the PSF's width settled. Unless that changes it, the frames are not read again."""
        if zoom == 1:
            return self.with_settings(psf_zoom=1.0)
        settings = replace(self.settings, psf_zoom=zoom)
        return Dataset(self.observation, settings, self.threads, self.progress, self.checkpoint, self.mapper)

    def residual(self, sources: Sequence[Source]) -> list[Exposures]:
        """The channels less the sources. No frame is copied, and no history stays in them."""
        if not self._cleaned:
            self._cleaned += self._load()
        present = [source for source in sources if any(source.contrasts)]
        if not present:
            return self._cleaned
        # Another thread may ask for other sources meanwhile.
        known = self._subtractions
        new = [source for source in present if id(source) not in known]
        made = zip(new, with_help(self._subtractions_of, new), strict=True)
        known = known | {id(source): (source, each) for source, each in made}
        self._subtractions = {id(source): known[id(source)] for source in present}
        by_channel = zip(*(known[id(source)][1] for source in present), strict=True)
        return [replace(data, removed=each) for data, each in zip(self._cleaned, by_channel, strict=True)]

    def unlit_source(self, position: Array | Position) -> Source:
        """A source that has no light yet."""
        return Source(x=float(position[0]), y=float(position[1]), contrasts=(0.0,) * len(self.channels))

    @property
    def zones_at_once(self) -> int:
        """One for each thread; but one of many channels is too large to have several of."""
        return 1 if len(self.channels) > 2 else self.threads

    def zone(self, data: Sequence[Exposures], span_px: tuple[float, float]) -> Zone:
        """A zone of a `residual`."""
        kind = TemporalZone if self.settings.is_temporal else Zone
        even = span_px[0] >= self.even_from_px
        return kind(data, self.settings, span_px, self.dtype, even)

    def shared_zone(self, data: Sequence[Exposures], span_px: tuple[float, float]) -> Zone:
        """The same, but prepared once for all the fits in it, if they come in the order of their zones."""
        key = self.settings.is_temporal, span_px, data[0].removed
        with self._zones_lock:
            preparing, prepared = self._zones[key] = self._zones.pop(key, (threading.Lock(), []))
            # Each thread's fit uses both noise models. Those that were used last stay.
            while len(self._zones) > 2 * self.zones_at_once:
                del self._zones[next(iter(self._zones))]
        with preparing:
            if not prepared:
                prepared.append(self.zone(data, span_px))
        return copy(prepared[0])

    def set_aside(self) -> SetAside:
        """The pixels and samples that cleaning and masks kept out of the fits, in all channels."""
        observation, parts = self.observation, []
        for data, (columns, rows) in zip(self.residual(()), self._read, strict=True):
            ys, xs = np.nonzero(data.set_aside)
            parts.append(np.column_stack([columns[xs], rows[ys], data.set_aside[ys, xs]]))
        *pixels, counts = np.vstack(parts).T
        (x, y), which = np.unique(pixels, axis=1, return_inverse=True)
        whole = counts == observation.n_frames
        columns, rows = map(np.concatenate, zip(*self._read, strict=True))
        return SetAside(
            x=x,
            y=y,
            bad_channels=np.bincount(which.ravel(), whole).astype(int),
            samples=np.bincount(which.ravel(), counts * ~whole).astype(int),
            region=(int(columns.min()), int(columns.max()), int(rows.min()), int(rows.max())),
            star=observation.center,
            samples_a_pixel=observation.n_frames * observation.n_channels,
        )

    def tracks_meet(self, first: Array | complex, second: Array, reach_fwhm: float) -> Array:
        """Whether the tracks of sky offsets, as complex numbers, come within a distance of each other."""
        reach = reach_fwhm * self.fwhm_px
        gap = (np.abs(np.angle(first * np.conj(second))) - self.rotation_rad) * np.abs(first)
        return (self.radial_gap(np.abs(first), np.abs(second)) < reach) & (gap < reach)

    def radial_gap(self, first: Array | float, second: Array | float) -> Array:
        """How near sources at two separations come among the speckles, which move with wavelength."""
        low, high = self.magnifications.min(), self.magnifications.max()
        return np.maximum(first, second) * low - np.minimum(first, second) * high

    def span_around(self, positions: Array) -> tuple[float, float]:
        """The edges of the zones that hold positions (n, 2)."""
        zones = self.layout.zone_of(np.hypot(*np.reshape(positions, (-1, 2)).T))
        return self.layout.span(int(zones.min()))[0], self.layout.span(int(zones.max()))[1]

    @cached_property
    def wings(self) -> Wings:
        """What subtracted sources may leave behind."""
        return Wings(lead_of(self.residual(())).channel)

    @cached_property
    def _modes(self) -> tuple[Array, ...]:
        return psf_modes(lead_of(self._cleaned).channel)

    def _subtractions_of(self, source: Source) -> list[Subtraction]:
        position, deviations = position_of(source), np.array(source.deviations)

        def images(k: int) -> Array:
            channel = self._cleaned[k].channel
            plain = source.contrasts[k] * psf_at(channel, position)
            if not source.deviations:
                return plain
            return plain + spectrum_of(source)[k] * deviation_images(channel, self._modes, deviations)

        bright = bool(source.deviations)
        return [subtraction(self._cleaned[k], position, partial(images, k), bright) for k in self.channels]

    def _load(self) -> list[Exposures]:
        say_if_compiling()
        farthest = max([self.layout.outer_px, *(math.hypot(*known) for known in self.settings.subtract)])
        alone, stated = len(self.channels) == 1, self.magnifications
        fwhm = self.fwhm_px * (1 if alone else 1.05)
        radius = self.span_around(np.array([farthest, 0.0]))[1] * (1.02 if alone else 1.05) * stated.max()
        radius += margin_for(self.settings, fwhm) + halo_px(fwhm)

        def read(k: int) -> Exposures:
            channel = self.observation._channel(k, radius / stated[k])
            channel = zoomed(channel, self.settings.psf_zoom or 1, self.observation._stand_in is not None)
            return clean(channel, alone, self.settings.template)

        data = with_help(read, self.channels)
        self._read[:] = [(each.channel.columns, each.channel.rows) for each in data]
        if not alone:
            magnifications, offsets = rescaling.registered(data, stated)
            like = rescaling.shared_by(data, magnifications)
            grid = rescaling.common_grid(data, magnifications, radius)

            def rescale(k: int) -> None:
                data[k] = rescaling.rescaled(data[k], like, magnifications[k], offsets[k], grid)

            with_help(rescale, self.channels)
        return [self._masked(each) for each in data] if self.settings.mask else data

    def _masked(self, data: Exposures) -> Exposures:
        masked = np.array(self.settings.mask)
        track = Track.of_frames(data.channel, float(np.hypot(*masked.T).max()))
        pixels = Pixels.of(np.ones_like(data.usable))
        hidden = track.footprint(masked, _MASK_FWHM * data.channel.fwhm_px, pixels).reshape(data.usable.shape)
        return replace(data, usable=data.usable & ~hidden, covered=data.covered & ~hidden)


def corrections(dataset: Dataset) -> tuple[str, ...]:
    """What the data showed to be wrong with the input, in words."""
    change = (dataset.settings.psf_zoom or 1) - 1
    words = f"Sources are {abs(change):.0%} {'wider' if change > 0 else 'narrower'} than the given PSF."
    return dataset.observation._corrections + (f"{words} It was scaled to their width.",) * bool(change)


def position_of(source: Source) -> Array:
    """A source's (x, y)."""
    return np.array([source.x, source.y])


def light_of(source: Source) -> tuple[Array, float]:
    """A source's position and mean contrast."""
    return position_of(source), float(np.mean(source.contrasts))


def spectrum_of(source: Source) -> Array:
    """A source's contrasts (channel,) over their mean; flat if it has no light."""
    mean = np.mean(source.contrasts)
    return np.array(source.contrasts) / mean if mean else np.ones(len(source.contrasts))


def _with_own_code(observation: Observation, settings: Settings) -> Settings:
    """The settings with built-in objects by name, and with the checksum of the user's own."""
    model = checked_model(settings.model)
    template = checked_template(settings.template)
    checksum = None
    if model is not None or template is not None:
        answers = b"".join(answer.tobytes() for answer in _answers(observation, model, template))
        checksum = hashlib.sha256(answers).hexdigest()[:16]
    if model is None:
        model = getattr(settings.model, "name", settings.model)
    return replace(settings, model=model, template=template, checksum=checksum)


def _answers(observation: Observation, model: Any, template: Any) -> Iterator[Array]:
    """What the user's objects return: for this PSF, and for a few and for many made-up light curves."""
    if template is not None:
        for k in range(observation.n_channels):
            channel = with_template(observation._channel(k, observation.fwhm_px), template)
            yield channel.psf
            yield channel.amplitudes
    if model is not None:
        rng = np.random.default_rng(0)
        for count in (20, 500):
            curves = rng.normal(size=(count, observation.n_frames)).cumsum(axis=1)
            with single_threaded_blas():
                yield covariance_from(model, curves, rng.random(count))


def _covered_px(observation: Observation) -> float:
    """The last separation at which some position lies a FWHM inside half of the frames."""
    line, fwhm = observation._timeline, observation.fwhm_px
    frames = np.linspace(0, len(line.angles_deg) - 1, 41).round().astype(int)
    low, high = observation._margins_px.min(axis=1)[:, frames, None] - fwhm
    azimuths = np.radians(np.arange(360) - line.angles_deg[frames, None])
    steps = np.stack([np.cos(azimuths), np.sin(azimuths)], axis=-1) @ np.linalg.inv(observation._matrix).T
    reach = (np.where(steps > 0, high, low) / np.maximum(np.abs(steps), 1e-9)).min(axis=-1)
    return float(np.median(reach, axis=0).max())


def _default_outer(observation: Observation, settings: Settings, inner_px: float) -> float:
    slowness = (10 if settings.is_temporal else 1) * (100 if settings.exact else 1)
    depth = slowness * observation.n_channels**1.5 * (observation.n_frames + observation.n_references)
    affordable = math.sqrt(_MOST_DEFAULT_SAMPLES / depth / math.pi)
    covered = math.floor(_covered_px(observation))
    outer = math.floor(max(affordable, _LEAST_DEFAULT_FWHM * observation.fwhm_px, 2 * inner_px))
    if outer < covered:
        warn(
            f"The search ends at {outer} px, and leaves out the frames from there to {covered} px, which "
            f"would take many minutes. Give --outer {covered} to search them too."
        )
    return float(min(outer, covered))


def _with_range(observation: Observation, settings: Settings) -> tuple[Settings, Layout]:
    fwhm = observation.fwhm_px
    inner, outer = settings.inner_px, settings.outer_px
    if inner is None:
        inner = float(round(fwhm))
    if outer is None:
        outer = _default_outer(observation, settings, inner)
    if outer > observation._corner_px:
        raise InputError(
            f"The search would reach {outer:g} px, but the frames end {observation._corner_px:.0f} px "
            "from the star. Give a smaller --outer, in pixels."
        )
    settings = replace(settings, inner_px=inner, outer_px=outer)
    band = 0.0 if observation.wavelengths_um is None else float(np.ptp(np.log(observation.wavelengths_um)))
    angles, many_frames = tuple(observation.angles_deg), observation.n_frames >= _LONG_TRACK_FWHM
    layout = Layout(inner, outer, fwhm, settings, angles, band, many_frames, observation.n_references > 0)
    if outer <= inner or np.count_nonzero(layout.searched) < _FEWEST_POSITIONS:
        raise InputError(
            f"There is no room to search between {inner:g} and {outer:g} px; the star is "
            f"{observation._edge_px:.0f} px from the frame's edge. Check --center, --inner and --outer."
        )
    for x, y in (*settings.subtract, *settings.mask):
        require_on_detector(observation, x, y)
    return settings, layout


def require_on_detector(observation: Observation, x: float, y: float) -> None:
    """Refuse a sky position that no frame can hold."""
    if not 0 < math.hypot(x, y) <= observation._corner_px:
        raise InputError(
            f"The position ({x:g}, {y:g}) is on the star or off the frames. Give an offset from the star in "
            "pixels, north up and east left, not a pixel of the detector."
        )
