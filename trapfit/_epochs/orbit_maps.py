"""The nights' likelihoods on fine grids, as one likelihood of tracks.

A contrast c has the log likelihood c b - c^2 a / 2 on each night, and nights add. It is integrated
out under two half-normal priors, with even odds: one contrast for each band, or one for each night.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from .._base import Array, warn
from ..inference import FieldLikelihood
from ..templates.compilation import kernel
from .nights import Night

PRIOR_SNR = 3.0  # the contrast prior's scale, in one night's errors; what is much brighter, one night shows
STEPS_PER_FWHM = 10  # between these, linear interpolation loses under 1% of a peak
_SPECKLE_AREA = 0.7  # FWHM squared, for counting independent noise


@dataclass(frozen=True, eq=False)
class OrbitMaps:
    """`grids` (night, north, east, 3) hold the Gaussian S/N, one over the error, and ln B of the night.

    They are zero where a night says nothing.
    """

    grids: Array
    fwhm_mas: Array
    bands: Array
    inflation: Array  # the factor on each night's errors, for noise that it shares with others
    turns: Array  # the radians by which a null stack turns each night

    @classmethod
    def of(cls, nights: Sequence[Night], likelihoods: Sequence[FieldLikelihood]) -> "OrbitMaps":
        """From each night's likelihood, less the sources that need no stack."""
        half = math.ceil(STEPS_PER_FWHM * max(night.span_mas[1] / night.fwhm_mas + 0.5 for night in nights))
        steps = np.arange(-half, half + 1) / STEPS_PER_FWHM
        grids = np.zeros((len(nights), len(steps), len(steps), 3), np.float32)
        for grid, night, likelihood in zip(grids, nights, likelihoods, strict=True):
            pixels = steps * night.fwhm_mas / night.pixel_mas
            gaussian = replace(likelihood, snr=as_gaussian(likelihood.snr, likelihood.freedom))
            grid[..., 0], sigma, _ = gaussian.at(-pixels, pixels[:, None])
            grid[..., 1] = 1 / sigma
        fwhm_mas = np.array([night.fwhm_mas for night in nights])
        bands = np.array([night.band for night in nights])
        maps = cls(grids, fwhm_mas, bands, np.ones(len(nights)), np.zeros(len(nights)))
        maps.inflation[:] = maps._shared_noise(np.median([night.span_mas[1] for night in nights]))
        for grid, night, inflation in zip(grids, nights, maps.inflation, strict=True):
            grid[..., :2] /= inflation
            grid[..., 0] = _over_calibration(grid[..., 0], night, steps) * (grid[..., 1] > 0)
            grid[..., 2] = _ln_bayes_factor(grid[..., 0]) * (grid[..., 1] > 0)
        return maps

    def _shared_noise(self, reach_mas: float) -> Array:
        """By how much noise that repeats between nights raises the error that each adds to a stack."""
        side, step = np.linspace(-reach_mas, reach_mas, 150, retstep=True)
        places = np.dstack(np.meshgrid(side, side)).reshape(-1, 1, 2)
        snr, weight, _ = np.moveaxis(self.sample(places.repeat(len(self.bands), axis=1)), -1, 0)
        snr = np.clip(snr, -2, 2)  # so that a planet does not count
        known = np.sign(weight)
        power = np.square(snr).T @ known
        pairs = ~np.eye(len(power), dtype=bool) & (power * power.T > 0)
        correlation = pairs * (snr.T @ snr) / np.sqrt(np.maximum(power * power.T, 1e-30))
        speckles = known.T @ known * step**2 / (_SPECKLE_AREA * np.outer(self.fwhm_mas, self.fwhm_mas))
        sigmas = correlation * np.sqrt(speckles)
        if sigmas.sum() <= 3.5 * math.sqrt(2 * pairs.sum()):
            correlation[sigmas < 4.5] = 0
        inflation = np.sqrt(1 + np.maximum(correlation.sum(axis=1), 0))
        if inflation.max() > 1.05:
            warn(
                f"The noise of the nights is correlated, by up to {correlation.max():.2f}, so the stack's "
                f"S/N was lowered by up to {inflation.max():.2f} times. Look at their maps for a disk, "
                "and check that they share no frames."
            )
        return inflation

    def without(self, track: Array) -> "OrbitMaps":
        """With nothing known around one offset (night, 2) a night. A night with NaN stays whole."""
        grids = self.grids.copy()
        steps = (np.arange(grids.shape[1]) - grids.shape[1] // 2) / STEPS_PER_FWHM
        for grid, (east, north) in zip(grids, track / self.fwhm_mas[:, None], strict=True):
            grid[np.hypot(steps - east, steps[:, None] - north) < 1.5] = 0
        return replace(self, grids=grids)

    def sample(self, tracks: Array) -> Array:
        """The grids' three values (n, night, 3) along tracks (n, night, 2)."""
        values = np.zeros((*tracks.shape[:2], 3))
        _interpolate(self.grids, self.fwhm_mas, self.turns, np.ascontiguousarray(tracks), values)
        return values

    def ln_ratio(self, tracks: Array) -> Array:
        """The log likelihood (n,) of a planet on each track (n, night, 2), over that of none."""
        return _add_nights(self.sample(tracks), self.bands)


def _ln_bayes_factor(snr: Array) -> Array:
    """For a planet at one place on one night."""
    shrunk = snr * PRIOR_SNR / math.hypot(1, PRIOR_SNR)
    return shrunk**2 / 2 + special.log_ndtr(shrunk) + math.log(2 / math.hypot(1, PRIOR_SNR))


def _over_calibration(snr: Array, night: Night, steps: Array) -> Array:
    """The S/N of the Bayes factor, averaged over where a night's calibration may have put each place."""
    radii = np.linspace(0, steps[-1], 4)
    errors = night.calibration_errors(np.outer(radii, (0, night.fwhm_mas)))
    widths = np.linalg.norm(errors, axis=(1, 2)) / math.sqrt(2) / night.fwhm_mas * STEPS_PER_FWHM
    if not widths.any():
        return snr
    factors, separation = np.exp(_ln_bayes_factor(snr.astype(float))), np.hypot(steps, steps[:, None])
    shares = (np.interp(separation, radii, row) for row in np.eye(len(radii)))
    mean = sum(share * ndimage.gaussian_filter(factors, w) for share, w in zip(shares, widths, strict=True))
    table = np.linspace(-30, 30, 1201)
    return np.interp(np.log(mean), _ln_bayes_factor(table), table)


def as_gaussian(snr: Array, freedom: Array) -> Array:
    """As rare under a Gaussian as the S/N is under Student's t, or one night's tail would add up."""
    return -np.sign(snr) * special.ndtri(special.stdtr(freedom, -np.minimum(abs(snr), 30)))


@kernel
def _interpolate(grids: Array, fwhm: Array, turns: Array, tracks: Array, values: Array) -> None:
    last = grids.shape[1] - 1
    for k in range(len(grids)):
        cosine = math.cos(turns[k]) * STEPS_PER_FWHM / fwhm[k]
        sine = math.sin(turns[k]) * STEPS_PER_FWHM / fwhm[k]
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
def _add_nights(values: Array, bands: Array) -> Array:
    ratios = np.empty(len(values))
    sums = np.empty((bands.max() + 1, 3))
    for n in range(len(values)):
        sums[:] = 0
        apart = together = 0.0
        for k in range(len(bands)):
            weight = values[n, k, 1]
            if weight > 0:
                sums[bands[k], 0] += values[n, k, 0] * weight
                sums[bands[k], 1] += weight * weight
                sums[bands[k], 2] += PRIOR_SNR**2
                apart += values[n, k, 2]
        for band in range(len(sums)):
            b, a, prior = sums[band]
            if a > 0:
                shrunk = max(b * math.sqrt(prior / (1 + prior) / a / 2), -20.0)
                together += shrunk * shrunk + math.log(math.erfc(-shrunk) / math.sqrt(1 + prior))
        ratios[n] = max(apart, together) + math.log(0.5 + 0.5 * math.exp(-abs(apart - together)))
    return ratios
