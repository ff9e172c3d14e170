"""From a channel as it was read to one that the noise models can take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import ndimage

from .._base import Array, InputError, with_help
from .._base.arrays import by_strips, distances
from .._observation.channel import Channel, lead_among
from . import outliers, reference_frames
from .gaps import remove_mean, stand_in
from .pixels import Pixels
from .template import Template, with_template
from .weights import frame_levels

# With more of its light curve predicted than this, a pixel would only repeat its neighbours.
_MOST_MISSING_SHARE = 0.3
# A sample with this much more variance than its pixel and frame lead one to expect is as good as missing.
_USELESS_VARIANCE_RATIO = 16.0
_OPAQUE = 0.002  # of a map's highest transmission
_HALO_FWHM = (3.0, 15.0)  # where the seeing shows in the star's light

# Takes a source out of light curves (frame, pixel), whose pixels lie between two distances from the star.
Subtraction = Callable[[Array, Pixels, float, float], None]


@dataclass(frozen=True, eq=False)
class Exposures:
    """A channel whose frames are finite, have no mean, and are aligned to the nearest pixel.

    Its frames and its PSF are of order one, whatever their unit: the throughput carries the difference.

    Attributes
    ----------
    usable : (y, x) bool array
        Pixels that may be fitted or be references.
    covered : (y, x) bool array
        Those, and the bad pixels among them, which hold a blend of their neighbours for the spatial filter.
    missing : (frame / 8, y, x) uint8 array or None
        Samples that hold such a blend, a bit for each. Rescaled frames have none of their own.
    set_aside : (y, x) int array
        In how many frames each pixel of the detector was not used.
    unit : float
        What the frames were divided by.
    references : (reference, y, x) array
        Frames of other stars, made to look like the target's. There may be none.
    mean : (y, x) array
        What was taken out of the frames.
    keeps_mean : bool
        Whether that counts as data, since references or other wavelengths can model it.
    reference_sources : list of str
        Where sources were taken out of the references.
    learnt : dict
        What zones have learnt that no subtraction changes: their bases in time, and of the references.
    removed : tuple of Subtraction
        Sources that the frames still hold, and that `curves` leaves out.
    """

    channel: Channel
    usable: Array
    covered: Array
    missing: Array | None
    set_aside: Array
    unit: float
    references: Array
    mean: Array
    keeps_mean: bool
    reference_sources: list[str]
    learnt: dict[tuple, Any] = field(default_factory=dict)
    removed: tuple[Subtraction, ...] = ()

    def curves(self, pixels: Pixels) -> Array:
        """Light curves (frame, pixel)."""
        curves = pixels.pick(self.channel.frames)
        if self.removed and len(pixels):
            distances = pixels.pick(self.separation)
            span = distances.min(), distances.max()
            for subtract in self.removed:
                subtract(curves, pixels, *span)
        return curves + pixels.pick(self.mean) if self.keeps_mean else curves

    @property
    def separation(self) -> Array:
        """Each pixel's distance (y, x) from the star's mean position, in square pixels."""
        matrix = tuple(map(tuple, self.channel.pixel_matrix))
        return _distances(self.usable.shape, tuple(self.channel.centers.mean(axis=0)), matrix)

    @cached_property
    def interior(self) -> Array:
        """The `covered` pixels (y, x) that hold a source's whole core, unlike those at the edge.

        Where a mask lets next to nothing through, as NIRCam's dark squares do, the frames end too.
        """
        depth = ndimage.distance_transform_cdt(np.pad(ndimage.binary_fill_holes(self.covered), 1))[1:-1, 1:-1]
        interior = self.covered & (depth > self.channel.fwhm_px)
        if (transmission := self.channel.transmission) is not None:
            dimmest = ndimage.minimum_filter(transmission, 2 * round(0.8 * self.channel.fwhm_px) + 1)
            interior &= dimmest > _OPAQUE * transmission.max()
        return interior

    @cached_property
    def halo_flux(self) -> Array:
        """The sum (frame,) over the star's halo."""
        distance_fwhm = self.separation / self.channel.fwhm_px
        halo = (distance_fwhm > _HALO_FWHM[0]) & (distance_fwhm < _HALO_FWHM[1])
        return self.curves(Pixels.of(self.usable & halo)).sum(axis=1)

    def trends(self) -> Array:
        """The auxiliary time series (frame, n); and the constant, unless the mean counts as data."""
        series = self.channel.regressors - self.channel.regressors.mean(axis=0)
        return np.column_stack([np.ones((len(series), int(not self.keeps_mean))), series])


def lead_of(exposures: Sequence[Exposures]) -> Exposures:
    """The channel onto whose grid the others were rescaled."""
    return exposures[lead_among([each.channel.magnification for each in exposures])]


def clean(channel: Channel, alone: bool = True, template: Template | None = None) -> Exposures:
    """Clean a channel, whose arrays change in place. It is `alone` unless there are other wavelengths."""
    for each in (channel, channel.references):
        if each is not None and each.variance is not None:
            each.frames[_uselessly_noisy(each.variance, np.isnan(each.frames))] = np.nan
    shifts = _dithers(channel.centers)
    if shifts.any():
        channel = _aligned(channel, shifts)
    count = len(channel.frames)
    fwhm = channel.fwhm_px
    others = channel.references
    # Together the exposures show bad pixels better than a few frames could.
    stack = channel.frames if others is None else reference_frames.levelled(channel)
    missing, usable, unit, mean = _levelled(stack, fwhm, count)
    judged = outliers.surrounded(usable)
    if not alone:  # the core is so steep that a blend there would err by more than a bad pixel does
        judged &= distances(judged.shape, tuple(channel.centers.mean(axis=0))) > 2 * fwhm
    if len(stack) > 1:
        usual = outliers.mean_steps(stack)
        usable &= ~outliers.hot_or_dead(stack, judged, fwhm, usual)
        missing |= outliers.spikes(stack, judged & usable, fwhm, usual)
        mean += by_strips(remove_mean, stack, missing)
    if not alone:
        # A pixel that is bad at every wavelength would move as a planet does.
        stand_in(mean[None], False, usable, fwhm)
        usable &= ~outliers.fixed_spikes(mean, judged & usable, fwhm)
    covered = stand_in(stack, missing, usable, fwhm)
    frames, references, missing, sources = stack[:count], stack[count:], missing[:count], []
    keeps_mean = others is not None or not alone
    if keeps_mean:
        stand_in(mean[None], False, usable, fwhm)
    if others is not None:
        target = mean + np.median(frames[:: count // 20 + 1], axis=0)
        references += mean
        reference_frames.align(references, target, channel, usable)
        sources = reference_frames.remove_sources(references, target, channel, usable)

    variance = channel.variance
    if variance is not None:
        variance = variance / np.float32(unit) / np.float32(unit)
        variance[missing] = np.inf
    channel = with_template(channel, template)
    peak = float(channel.psf.max())
    curve = np.array([(0.0, 1.0)]) if channel.throughput is None else channel.throughput
    channel = replace(
        channel,
        frames=frames,
        references=None,
        psf_grid=channel.psf_grid and (channel.psf_grid[0], channel.psf_grid[1] / peak),
        psf=channel.psf / peak,
        psf_errors=channel.psf_errors / peak,
        throughput=curve * (1, peak / unit),
        variance=variance,
    )
    set_aside = by_strips(partial(np.sum, axis=0, dtype=np.int32), _moved(missing | ~usable, shifts, True))
    bits = by_strips(_packed, missing)
    return Exposures(channel, usable, covered, bits, set_aside, unit, references, mean, keeps_mean, sources)


def _levelled(frames: Array, fwhm_px: float, own: int) -> tuple[Array, Array, float, Array]:
    """Fill, centre and scale frames in place. The first `own` are the target's.

    Returns the masks `missing` and `usable`, the unit and the mean.
    """
    missing = np.empty(frames.shape, bool)

    def level(strip: Array, gaps: Array) -> Array:
        """Each pixel's mean, and its mean change, which is zero if it cannot be used."""
        mean = remove_mean(strip, np.isnan(strip, out=gaps))
        size = np.abs(strip).mean(axis=0) * (np.ptp(strip, axis=0) > 0) if len(strip) > 1 else np.abs(mean)
        return np.array([mean, size * (gaps[:own].sum(axis=0, dtype=np.int32) <= _MOST_MISSING_SHARE * own)])

    mean, size = by_strips(level, frames, missing)
    usable = size > 0
    if usable.sum() < 4 * fwhm_px**2:
        raise InputError(
            "Almost no pixel near the star varies from frame to frame. Check the cube, the star's centre "
            "(--center) and the mask of bad pixels (--bad-pixels), where non-zero means bad."
        )
    unit = float(np.median(size[usable]))
    with_help(lambda part: np.divide(part, unit, out=part), np.array_split(frames, 4))
    stand_in(frames, missing, usable, fwhm_px)
    return missing, usable, unit, mean / np.float32(unit)


def _packed(missing: Array) -> Array:
    """`numpy.packbits` along the frames, which is slow, and so is left to the pixels that need it."""
    bits, gappy = np.zeros((-(-len(missing) // 8), *missing.shape[1:]), np.uint8), missing.any(axis=0)
    bits[:, gappy] = np.packbits(missing[:, gappy], axis=0)
    return bits


def _uselessly_noisy(variance: Array, missing: Array) -> Array:
    relative = np.where(missing, np.float32(np.inf), variance)
    relative /= frame_levels(relative.reshape(len(relative), -1)).astype(np.float32)[:, None, None]
    return relative > _USELESS_VARIANCE_RATIO * np.median(relative, axis=0)


def _dithers(centers: Array) -> Array:
    """Whole pixels (frame, 2) by which the star jumps. None on an axis where it merely drifts or jitters."""
    phase = np.angle(np.exp(2j * np.pi * centers).mean(axis=0)) / (2 * np.pi)
    shifts = np.rint(centers - phase)
    shifts *= (centers - shifts).std(axis=0) < 0.5 * centers.std(axis=0)
    return (shifts - np.rint(np.median(shifts, axis=0))).astype(int)


def _aligned(channel: Channel, shifts: Array) -> Channel:
    """With the dithers taken out, and without the detector's bad pixels, which would then be moving."""
    trial, fwhm = channel.frames.copy(), channel.fwhm_px
    _, usable, _, mean = _levelled(trial, fwhm, len(trial))
    judged = outliers.surrounded(usable)
    stand_in(mean[None], False, usable, fwhm)
    bad = ~usable | outliers.fixed_spikes(mean, judged, fwhm)
    bad |= outliers.hot_or_dead(trial, judged, fwhm, outliers.mean_steps(trial))
    channel.frames[:, bad] = np.nan
    return replace(
        channel,
        frames=_moved(channel.frames, -shifts, np.nan),
        variance=None if channel.variance is None else _moved(channel.variance, -shifts, np.nan),
        centers=channel.centers - shifts,
    )


def _moved(frames: Array, shifts: Array, outside: float) -> Array:
    """Frames (frame, y, x), each moved by whole pixels (x, y)."""
    if not shifts.any():
        return frames
    moved, (height, width) = np.full_like(frames, outside), frames.shape[1:]
    for frame, target, (dx, dy) in zip(frames, moved, shifts, strict=True):
        kept = frame[max(-dy, 0) : height - max(dy, 0), max(-dx, 0) : width - max(dx, 0)]
        target[max(dy, 0) :, max(dx, 0) :][: kept.shape[0], : kept.shape[1]] = kept
    return moved


_distances = lru_cache(1)(distances)  # Every zone asks for them.
