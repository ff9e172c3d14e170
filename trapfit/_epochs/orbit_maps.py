"""The nights' maps as a likelihood of tracks.

A night's calibrated S/N and error are sufficient statistics: a contrast c there has the log likelihood
c b - c^2 a / 2, and nights add. The contrast is integrated out under two priors, with even odds: one contrast
for all the nights of a band, or one for each night. Both are half-normal, which has a closed form.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from .._base.errors import TrapfitWarning
from .._base.types import Array
from ..templates.compilation import kernel
from .nights import Night

PRIOR_SNR = 3.0  # the contrast prior's scale, in one night's errors; what is much brighter, one night shows
_SAMPLES_PER_FWHM = 10  # between these, linear interpolation loses under 1% of a peak
_SPECKLE_AREA = 0.7  # FWHM squared, for counting independent noise


@dataclass(frozen=True, eq=False)
class OrbitMaps:
    """`grids` (night, north, east, 3) hold the Gaussian S/N, one over the error, and `ln_one_night`.

    They are zero where a night says nothing. `inflation` is the factor on each night's errors for noise that
    it shares with others. `turns` are the radians by which a null stack turns each night.
    """

    grids: Array
    steps_mas: Array
    bands: Array
    fwhm_mas: Array
    inner_mas: Array
    outer_mas: Array
    inflation: Array
    turns: Array

    @classmethod
    def of(cls, nights: Sequence[Night], taken_out: Sequence[Sequence[tuple[Array, float]]]) -> "OrbitMaps":
        """Without some sources of each night, given as (offset, S/N)."""
        zooms = [math.ceil(_SAMPLES_PER_FWHM / night.maps.fwhm_px) for night in nights]
        halves = [(len(night.maps.snr) // 2 + 1) * zoom for night, zoom in zip(nights, zooms, strict=True)]
        middle = max(halves)
        grids = np.zeros((len(nights), 2 * middle + 1, 2 * middle + 1, 3), np.float32)
        for grid, night, sources, zoom, half in zip(grids, nights, taken_out, zooms, halves, strict=True):
            part = grid[middle - half : middle + half + 1, middle - half : middle + half + 1]
            snr = np.nan_to_num(night.maps.snr)
            # As rare under a Gaussian as the S/N is under Student's t, or one night's tail would add up.
            gaussian = -np.sign(snr) * special.ndtri(special.stdtr(night.freedom, -np.minimum(abs(snr), 30)))
            usable = night.usable(sources)
            part[..., 1] = _zoomed(np.where(usable, 1 / night.maps.sigma, 0), zoom, 1) * _zoomed(
                1.0 * usable, zoom, 0
            )
            part[..., 0] = _zoomed(gaussian, zoom, 3) * (part[..., 1] > 0)
        pixel, fwhm = np.array([(night.pixel_mas, night.fwhm_mas) for night in nights]).T
        spans = [night.maps._limits["separation_px"][[0, -1]] * night.pixel_mas for night in nights]
        bands = np.array([night.band for night in nights])
        inner, outer = np.transpose(spans)
        maps = cls(
            grids, pixel / zooms, bands, fwhm, inner, outer, np.ones(len(nights)), np.zeros(len(nights))
        )
        maps = replace(maps, inflation=np.sqrt(maps._shared_noise()))
        for grid, inflation in zip(grids, maps.inflation, strict=True):
            grid[..., :2] /= inflation
            grid[..., 2] = ln_one_night(grid[..., 0]) * (grid[..., 1] > 0)
        return maps

    def _shared_noise(self) -> Array:
        """By how much noise that repeats between nights raises the variance that each adds to a stack."""
        side = np.linspace(-1, 1, 150) * np.median(self.outer_mas)
        places = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 1, 2)
        snr, weight, _ = np.moveaxis(self.sample(places.repeat(len(self.bands), axis=1)), -1, 0)
        snr, known = np.clip(snr, -2, 2), (weight > 0).astype(float)  # the clip keeps a planet from counting
        overlap, power = known.T @ known, np.square(snr).T @ known
        pairs = ~np.eye(len(overlap), dtype=bool) & (power * power.T > 0)
        correlation = np.where(pairs, snr.T @ snr / np.sqrt(np.maximum(power * power.T, 1e-30)), 0)
        speckles = (
            overlap * (side[1] - side[0]) ** 2 / (_SPECKLE_AREA * np.outer(self.fwhm_mas, self.fwhm_mas))
        )
        sigmas = np.where(pairs, correlation * np.sqrt(speckles), 0)
        if sigmas.sum() <= 3.5 * math.sqrt(2 * pairs.sum()):
            correlation[sigmas < 4.5] = 0
        variances = 1 + np.maximum(correlation.sum(axis=1), 0)
        if variances.max() > 1.1:
            warnings.warn(
                f"The noise of the nights is correlated, by up to {correlation.max():.2f}, so the stack's "
                f"S/N was lowered by up to {math.sqrt(variances.max()):.2f} times. Look at their maps for "
                "a disk, and check that they share no frames.",
                TrapfitWarning,
                stacklevel=5,
            )
        return variances

    def best_night(self, track: Array) -> int:
        return int(np.argmax(self.sample(track[None])[0, :, 0]))

    def only(self, night: int) -> "OrbitMaps":
        return OrbitMaps(*(values[night : night + 1] for values in vars(self).values()))

    def without(self, track: Array) -> "OrbitMaps":
        """With nothing known around one offset (night, 2) a night. A night with NaN stays whole."""
        grids, steps = self.grids.copy(), np.arange(self.grids.shape[1]) - self.grids.shape[1] // 2
        for grid, (east, north), step, fwhm in zip(grids, track, self.steps_mas, self.fwhm_mas, strict=True):
            grid[np.hypot(steps * step - east, steps[:, None] * step - north) < 1.5 * fwhm] = 0
        return replace(self, grids=grids)

    def sample(self, tracks: Array) -> Array:
        """The grids' three values (n, night, 3) along tracks (n, night, 2)."""
        values = np.zeros((*tracks.shape[:2], 3))
        _interpolate(self.grids, self.steps_mas, self.turns, np.ascontiguousarray(tracks), values)
        return values

    def ln_ratio(self, tracks: Array) -> Array:
        """The log likelihood (n,) of a planet on each track (n, night, 2), over that of none."""
        ratios = np.empty(len(tracks))
        _add_nights(self.sample(tracks), self.bands, ratios)
        return ratios


def ln_one_night(snr: Array) -> Array:
    """The evidence for a planet at one place of one night."""
    shrunk = snr * PRIOR_SNR / math.hypot(1, PRIOR_SNR)
    return shrunk**2 / 2 + special.log_ndtr(shrunk) + math.log(2 / math.hypot(1, PRIOR_SNR))


def _zoomed(image: Array, zoom: int, order: int) -> Array:
    """With a rim of zeros, finer pixels, and east to the right."""
    image = np.pad(image[:, ::-1], 1)
    shape = ((len(image) - 1) * zoom + 1,) * 2
    return ndimage.affine_transform(image, [1 / zoom] * 2, output_shape=shape, order=order, mode="nearest")


@kernel
def _interpolate(grids: Array, steps: Array, turns: Array, tracks: Array, values: Array) -> None:
    last = grids.shape[1] - 1
    for k in range(len(grids)):
        cosine, sine = math.cos(turns[k]) / steps[k], math.sin(turns[k]) / steps[k]
        for n in range(len(tracks)):
            x = last / 2 + tracks[n, k, 0] * cosine - tracks[n, k, 1] * sine
            y = last / 2 + tracks[n, k, 0] * sine + tracks[n, k, 1] * cosine
            if 0 <= x < last and 0 <= y < last:
                i, j = int(y), int(x)
                for q in range(3):
                    low = grids[k, i, j, q] * (j + 1 - x) + grids[k, i, j + 1, q] * (x - j)
                    high = grids[k, i + 1, j, q] * (j + 1 - x) + grids[k, i + 1, j + 1, q] * (x - j)
                    values[n, k, q] = low * (i + 1 - y) + high * (y - i)


@kernel
def _add_nights(values: Array, bands: Array, ratios: Array) -> None:
    sums = np.empty((bands.max() + 1, 3))
    for n in range(len(values)):
        sums[:] = 0
        apart = together = 0.0
        for k in range(len(bands)):
            snr, weight = values[n, k, 0], values[n, k, 1]
            if weight > 0:
                sums[bands[k], 0] += snr * weight
                sums[bands[k], 1] += weight * weight
                sums[bands[k], 2] += PRIOR_SNR**2
                apart += values[n, k, 2]
        for band in range(len(sums)):
            b, a, prior = sums[band, 0], sums[band, 1], sums[band, 2]
            if a > 0:
                shrunk = max(b * math.sqrt(prior / (1 + prior) / a / 2), -20.0)
                together += shrunk * shrunk + math.log(math.erfc(-shrunk) / math.sqrt(1 + prior))
        ratios[n] = max(apart, together) + math.log(0.5 + 0.5 * math.exp(-abs(apart - together)))
