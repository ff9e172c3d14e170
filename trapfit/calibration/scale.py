"""How much more than their formal errors the null fits scatter, and how well that is known."""

from dataclasses import dataclass

import numpy as np

from .._base import Array, InputError
from .._base.arrays import middle
from .layout import Layout, annulus_of, by_label
from .maps import Maps

FEWEST_NULLS = 10
_MAD_TO_SIGMA = 1.4826
_SPARSE_FROM_FWHM = 25
_STEP_PX = 0.25  # of the table; the scale changes over whole pixels
_WINSOR_SIGMA = 3.5  # a source that is still in the maps counts only this much
# Through its side lobes and its mirror image, a fit correlates with others over this much more area than its
# core covers.
_SIDE_LOBE_AREA = 1.5
# The log variance may depart from a power law by this much, over this range of log separation; and by a step
# between zones, which are prepared apart.
_WIGGLE, _WIGGLE_LENGTH, _ZONE_STEP = 0.3, 0.6, 0.1
# However well an annulus is measured, a place in it differs by chance, and so does the noise model built
# there. This many degrees of freedom make the false-alarm probabilities of simulated fields come true.
LOCAL_FREEDOM = 70.0
# What a noise model leaves of one speckle is skewed by this much. Student's t has as many false alarms as
# simulated fields do if its degrees of freedom are this number over the skewness.
_SPECKLE_SKEWNESS, _FREEDOM_TIMES_SKEWNESS = 0.55, 5.0
_LOOKS_OF_THE_MEAN = 2.0  # without references each pixel loses its mean, which helps as much as these would
# Nearer to the star than any null fit, the noise is a guess. One FWHM farther in, so few degrees are left.
_UNSEEN_FREEDOM = 2.5


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """The statistics of ``z = b / sqrt(a)`` without a planet, tabulated against separation.

    Attributes
    ----------
    variance : (step,) array
        Of ``z``.
    freedom : (step,) array
        The number of independent null fits that would give the variance at one place as precisely.
    roughness : (2, step) array
        The variance of the radial and the tangential slope of ``z``, over that of ``z``; per pixel squared.
    """

    variance: Array
    freedom: Array
    roughness: Array

    def factor_at(self, separation_px: Array | float) -> Array:
        """What formal errors are multiplied by."""
        return np.sqrt(self.variance[self._step(separation_px)])

    def freedom_at(self, separation_px: Array | float) -> Array:
        """Degrees of freedom of Student's t."""
        return self.freedom[self._step(separation_px)]

    def roughness_at(self, separation_px: Array | float) -> Array:
        """Radial and tangential roughness, (2, ...)."""
        return self.roughness[:, self._step(separation_px)]

    def _step(self, separation_px: Array | float) -> Array:
        steps = np.ceil(np.asarray(separation_px) / _STEP_PX - 1e-9).astype(int) - 1
        return np.clip(steps, 0, len(self.variance) - 1)


def measure_scale(maps: Maps, layout: Layout, blank: Array) -> ErrorScale:
    """The scale of one spectrum's maps (sense, y, x), from the positions not `blank`.

    Each annulus gives a robust variance and its degrees of freedom. A Gaussian process then lets annuli
    inform each other as far as they agree, which matters near the star, where each holds few speckles.
    """
    finite = np.asarray((np.isfinite(maps.b) & (maps.a > 0)).all(axis=0))
    null = finite & ~blank
    if np.count_nonzero(null) < FEWEST_NULLS:
        null = finite
    if np.count_nonzero(null) < FEWEST_NULLS:
        raise InputError(
            "Too few searched positions have data to measure the noise. Widen the search with --inner and "
            "--outer, and check --center, --mask and --bad-pixels."
        )
    # Far out, every other pixel still shows every speckle, and an annulus has plenty.
    sparse = (layout.separation > _SPARSE_FROM_FWHM * layout.fwhm_px) & (layout.fwhm_px > 3)
    null[::2] &= ~sparse[::2]
    null[:, ::2] &= ~sparse[:, ::2]
    fits = maps.pick(null)
    z, slopes = fits.z, np.stack([fits.radial, fits.tangential], axis=1) / np.sqrt(fits.a[:, None])
    separation = layout.separation[null]
    numbers = annulus_of(separation)
    annulus = (np.cumsum(np.bincount(numbers) > 0) - 1)[numbers]
    middles = _means(annulus, separation)

    sigma = np.array([_MAD_TO_SIGMA * middle(part.ravel()) for part in by_label(np.abs(z).T, annulus)])
    sigma = np.maximum(sigma, 1e-6 * sigma.max() + 1e-30)
    roughness, twinning = _shape(z / sigma[annulus], slopes / sigma[annulus], annulus)
    speckles = np.bincount(annulus, 1 + 3 * sparse[null]) * np.sqrt(roughness.prod(axis=0)) / np.pi
    freedom = speckles / _SIDE_LOBE_AREA * 2 / (1 + twinning)

    grid = (np.arange(round((layout.outer_px + 1) / _STEP_PX)) + 0.5) * _STEP_PX
    gain, uncertainty = _smoothing(layout, middles, grid.clip(separation.min(), separation.max()), freedom)
    unseen = np.maximum(separation.min() - _STEP_PX - grid, 0) / layout.fwhm_px / _UNSEEN_FREEDOM
    doubt = uncertainty / 2 + 1 / LOCAL_FREEDOM + unseen
    at_annuli, at_pixels = 2 * np.log(sigma), sigma[annulus] ** 2
    for _ in range(3):
        excess = _means(annulus, np.minimum(z**2 / at_pixels, _WINSOR_SIGMA**2).mean(axis=0))
        # A scoring step on the chi-squared likelihood, which unlike the logarithm of a variance is unbiased.
        measured = at_annuli + np.clip(excess - 1, -1, 3)
        at_annuli, on_grid = np.split(measured.mean() + gain @ (measured - measured.mean()), [len(middles)])
        scale = ErrorScale(
            np.exp(on_grid),
            1 / (doubt + _tail(z / np.sqrt(at_pixels), grid, layout)),
            np.array([np.interp(grid, middles, r) for r in roughness]),
        )
        at_pixels = scale.factor_at(separation) ** 2
    return scale


def _tail(snr: Array, separations: Array, layout: Layout) -> Array:
    """What speckles add to one over the degrees of freedom: they are light, so their tail is a planet's.

    The tail shortens with the number of speckles that pass over a place, as the sky turns and as they
    move out with wavelength. Between two rolls the skewness cancels, but the tail stays, on both sides.
    """
    rolls = len(np.unique(np.round(layout.angles_deg)))
    separation_fwhm = separations / layout.fwhm_px
    at_rest = 1 if layout.has_references else 1 + _LOOKS_OF_THE_MEAN
    turning = np.minimum(at_rest + np.radians(np.ptp(layout.angles_deg)) * separation_fwhm, rolls)
    looks = turning * (1 + layout.band * separation_fwhm)
    clipped = np.clip(snr - snr.mean(), -5, 5)
    seen = np.mean(clipped**2 * clipped) / (clipped.std() ** 3 + 1e-30)
    # One field shows its skewness only roughly, so that counts as much as what is to be expected.
    return (max(seen, 0) + _SPECKLE_SKEWNESS / looks) / 2 / _FREEDOM_TIMES_SKEWNESS


def _means(annulus: Array, values: Array) -> Array:
    return np.bincount(annulus, values) / np.bincount(annulus)


def _shape(z: Array, slopes: Array, annulus: Array) -> tuple[Array, Array]:
    """Roughness (2, annulus), and how far the two senses repeat each other, from 0 to 1."""
    order = np.arange(annulus.max() + 1)
    weights = np.exp(-0.5 * ((order[:, None] - order) / 1.2) ** 2) * np.bincount(annulus)

    def pooled(values: Array) -> Array:
        """The mean over each annulus and, less so, its neighbours."""
        return weights @ _means(annulus, values.mean(axis=0)) / weights.sum(axis=1)

    damping = np.minimum(1, _WINSOR_SIGMA / np.maximum(np.abs(z), 1e-9))
    z, slopes = z * damping, slopes * damping[:, None]
    variance = np.maximum(pooled(z**2), 1e-30)
    # The slope of b holds a part that only follows the slope of a; z has no such part.
    roughness = [pooled(s**2) / variance - (pooled(s * z) / variance) ** 2 for s in slopes.swapaxes(0, 1)]
    correlation = pooled(z * z[::-1]) / variance
    return np.maximum(roughness, 1e-4), np.minimum(correlation**2 + 0.05, 1)


def _smoothing(layout: Layout, middles: Array, grid: Array, freedom: Array) -> tuple[Array, Array]:
    """A Gaussian process for log variance: from the annuli to them and the grid, and the grid's variance."""
    count, separation = len(middles), np.concatenate([middles, grid])
    u = np.log(separation + layout.fwhm_px)
    u -= u[:count].mean()
    lag = np.sqrt(3) * np.abs(u[:, None] - u[:count]) / _WIGGLE_LENGTH
    zone = layout.zone_of(separation)
    cross = 25 + u[:, None] * u[:count] + _WIGGLE**2 * (1 + lag) * np.exp(-lag)
    cross += _ZONE_STEP**2 * (zone[:, None] == zone[:count])
    gain = cross @ np.linalg.inv(cross[:count] + np.diag(2 / freedom))
    return gain, (25 + u**2 + _WIGGLE**2 + _ZONE_STEP**2 - (gain * cross).sum(axis=1))[count:]
