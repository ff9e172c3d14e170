"""Whether a source is extended: an elliptical Gaussian against a point, under its own noise model."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .._base import Array
from .._results.sky import median_and_error, on_first_turn
from ..inference.extended_source import shape_posterior
from .vetting import WIDTH_TOLERANCE, Vetting

_SIDE, _STEP_FWHM = 13, 0.4  # of a grid of points that can stand for any source on it
_SHIFT_FWHM = 0.5
# Of the source itself, along its major axis. A smaller one is a poor PSF, and a larger one leaves the grid.
_SIZES_FWHM = (0.5, 2.5)
_FLATTEST = 0.1
_SAMPLES = 4000
_NAMES = ("x", "y", "size", "flattening", "angle")


def extent(vetting: Vetting, rng: np.random.Generator) -> dict[str, float]:
    """The Gaussian's medians and errors, and its log Bayes factor against a point.

    The point may be wider or narrower than the PSF by what changes of seeing allow.
    """
    fwhm = vetting.hypothesis.near.dataset.fwhm_px
    steps = (np.arange(_SIDE) - _SIDE // 2) * _STEP_FWHM * fwhm
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    gram, scores = vetting.of_points(offsets)
    # A real image needs only half of its waves.
    waves = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(_SIDE, _STEP_FWHM * fwhm))
    kx, ky = np.reshape(np.meshgrid(waves, waves), (2, -1))[:, _SIDE**2 // 2 :]
    to_image = np.exp(1j * offsets @ [kx, ky]).T * np.where(np.hypot(kx, ky) > 0, 2, 1)[:, None] / _SIDE**2
    to_image = np.stack([to_image.real, -to_image.imag], axis=1).reshape(-1, _SIDE**2)
    gram, scores = to_image @ gram @ to_image.T, to_image @ scores
    columns, rows = (np.searchsorted(waves, each) for each in (kx, ky))

    def fits(moments: Array) -> tuple[Array, Array]:
        """S/N and the error of contrast, from the means x, y and the variances xx, yy, xy, (n, 5)."""
        along_x, along_y = np.exp(-1j * moments.T[:2, :, None] * waves)
        blur = np.exp(-moments[:, 2:] @ [kx**2 / 2, ky**2 / 2, kx * ky])
        weights = (along_x.take(columns, 1) * along_y.take(rows, 1) * blur).view(float)
        sigma = np.maximum(np.vecdot(weights @ gram, weights), 1e-300) ** -0.5
        return weights @ scores * sigma, sigma

    def shifts(points: Array) -> Array:
        return (2 * points[:, :2] - 1) * _SHIFT_FWHM * fwhm

    def point(points: Array) -> Array:
        changes = ndtri(points[:, 2:].clip(1e-4, 1 - 1e-4)) * (1, 1, 0.5)
        return np.column_stack([shifts(points), WIDTH_TOLERANCE * (fwhm / 2.355) ** 2 * changes])

    def axes(points: Array) -> tuple[Array, Array, Array]:
        major = fwhm * _SIZES_FWHM[0] * (_SIZES_FWHM[1] / _SIZES_FWHM[0]) ** points[:, 2]
        return major, major * (_FLATTEST + (1 - _FLATTEST) * points[:, 3]), np.pi * points[:, 4]

    def ellipse(points: Array) -> Array:
        major, minor, angle = axes(points)
        mean, half = (major**2 + minor**2) / 2 / 2.355**2, (major**2 - minor**2) / 2 / 2.355**2
        cos, sin = half * np.cos(2 * angle), half * np.sin(2 * angle)
        return np.column_stack([shifts(points), mean - cos, mean + cos, -sin])

    snrs = (lambda points: fits(point(points))[0]), (lambda points: fits(ellipse(points))[0])
    starts, limits = [_peak(snr, rng) for snr in snrs], np.tile([[0.0], [1.0]], (2, 1, 5))
    limits[1, :, 4] += starts[1][0][4] - 0.5  # one period of the angle
    # Both share one uncertain scale of the errors, so the likelihood falls from the higher peak of the two.
    peak = max(float(snr(best[None])[0]) for snr, (best, _) in zip(snrs, starts, strict=True))
    freedom = vetting.hypothesis.likelihood.degrees_of_freedom
    as_point, summed = (
        shape_posterior(_NAMES, snr, ends, freedom, best, covariance, peak)
        for snr, ends, (best, covariance) in zip(snrs, limits, starts, strict=True)
    )
    points = summed.draw(_SAMPLES, rng)
    major, minor, angle = axes(points)
    x, y = (vetting.position + shifts(points)).T
    samples = {
        "x": x,
        "y": y,
        "contrast": points[:, -1] * fits(ellipse(points))[1],
        "major_fwhm_px": major,
        "minor_fwhm_px": minor,
        "major_pa_deg": on_first_turn(np.degrees(angle), 180),
    }
    found = {"ln_bayes_factor": summed.ln_z - as_point.ln_z}
    for name, values in samples.items():
        found[name], found[f"{name}_err"] = median_and_error(values)
    return found


def _peak(snr: Callable[[Array], Array], rng: np.random.Generator) -> tuple[Array, Array]:
    """The best point of the unit cube, by ever closer draws, and roughly the covariance there."""
    points = qmc.Sobol(5, seed=rng).random_base2(9)
    for _ in range(12):
        heights = np.maximum(snr(points), 0) ** 2 / 2
        order = np.argsort(-heights)[: len(points) // 8]
        best, covariance = points[order[0]], np.cov(points[order].T) + 1e-10 * np.eye(5)
        if np.ptp(heights[order]) < 3:
            break
        points = np.vstack([best, rng.multivariate_normal(best, 2 * covariance, len(points) - 1).clip(0, 1)])
    return best, covariance
