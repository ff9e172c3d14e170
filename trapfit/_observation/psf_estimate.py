"""The PSF that most probably gave a noisy, clipped or cut-out image, and what the image leaves unknown.

The noise models lean on high frequencies and on the first rings, where a file may hold noise or nothing.
A contrast is unbiased, under any noise model, if its template is the mean of all PSFs that could have given
the file. So that mean is fitted, under the prior of `psf_prior`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from .._base.types import Array, Position
from .._base.variances import Coefficients
from .bright_spot import distances, neighbourhood
from .psf_prior import CORE_FWHM, aberration_variance, blobs, round_profiles

# Asymmetries fade as the rings do, or slowly, as the lobes behind some Lyot stops do.
_ASYMMETRY_SLOPES = (3.0, 1.5)
# Their size, as a share of the peak, where the file is too noisy to show it.
_USUAL_ASYMMETRY = np.array([0.015, 0.003])
# No file is trusted beyond this share of its peak, which keeps the continued wings from swinging.
_LEAST_NOISE = 1e-4
_OUTLIER_SIGMA = 5.0
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian
_MOST_ROUNDS = 16
_ERROR_MODES = 40
# Cycles in one FWHM. A telescope transmits about one, or a little more if jitter has widened the core.
_HIGHEST_FREQUENCY = 1.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """`images` and their `errors` (mode, y, x) at one sigma, and a mask of the `flawed` pixels."""

    images: Array
    errors: Array
    flawed: Array


def estimate(images: Array, center: Position, fwhm: float, clipped: Array, step: float) -> Estimate:
    """From images (n, y, x) with NaN where they are unknown. The first decides the noise of them all.

    `clipped` (y, x) marks pixels that were lower than they show. `step` is that of their rounding.
    """
    y, x = np.indices(images.shape[1:]).reshape(2, -1)
    x, y = (x - center[0]) / fwhm, (y - center[1]) / fwhm
    radius, values = np.hypot(x, y), images.reshape(len(images), -1)
    patterns, fixed, terms = _patterns(x, y)
    # A core of over ten pixels holds far more of them than the fit has coefficients.
    core = np.flatnonzero(np.isfinite(values[0]) & (radius <= CORE_FWHM))[:: math.ceil((fwhm / 10) ** 2)]
    peak = float(np.median(values[0, core[np.argsort(radius[core])[: math.ceil(fwhm**2 / 5)]]]))
    design, data = patterns[:, core], values[:, core] / peak
    far = _far_noise(images[0] / peak, center, fwhm)
    least = max(_LEAST_NOISE**2, (step / peak) ** 2 / 12, far or 0)
    fit, weights, data[0], noise = _learn(design, data[0], clipped.ravel()[core], fixed, terms, least)

    smooth = peak * (((data * weights) @ design.T @ fit.root) @ fit.root.T @ patterns).reshape(images.shape)
    flawed = np.zeros(images.shape[1:], bool)
    flawed.flat[core[weights == 0]] = True
    dark = noise if far is None else min(noise - _LEAST_NOISE**2, least)
    rests = np.where(flawed, np.nan, np.where(clipped, np.minimum(images - smooth, 0), images - smooth))
    smooth += [_significant(rest, fwhm, dark * peak**2) for rest in rests]
    errors = fit.root.T @ patterns[:, radius <= CORE_FWHM]
    strongest = np.linalg.eigh(errors @ errors.T)[1][:, : -_ERROR_MODES - 1 : -1]
    errors = peak * (fit.root @ strongest).T @ patterns
    return Estimate(smooth, errors.reshape(-1, *images.shape[1:]), flawed)


def _far_noise(image: Array, center: Position, fwhm: float) -> float | None:
    """The variance of white noise that is as strong, at a PSF's frequencies, as the image is far out.

    Resampling smooths noise, and the fit alone would take smooth noise for asymmetry.
    None if the image does not reach that far.
    """
    # About a centred star, whole circles of pixels lie on the edges of rings. Rounding must not part them.
    radius = distances(image.shape, center).round(4)
    far = np.isfinite(image) & (radius > 3 * fwhm)
    inside = ndimage.binary_erosion(far, iterations=math.ceil(fwhm / 3))
    if inside.sum() < 8 * fwhm**2:
        return None
    inside &= radius >= np.median(radius[inside])
    ring = np.unique((4 * radius[far]).astype(int), return_inverse=True)[1]
    rest, impulse = np.zeros((2, *image.shape))
    rest[far] = image[far] - np.array(ndimage.median(image[far], ring, range(ring.max() + 1)))[ring]
    impulse[len(image) // 2, len(image) // 2] = 1
    rest, impulse = (ndimage.gaussian_laplace(each, fwhm / 3) for each in (rest, impulse))
    return float(np.median(rest[inside] ** 2) / _MEDIAN_SQUARE / np.sum(impulse**2))


def _patterns(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Patterns (pattern, point), their fixed prior variances, and terms (term, pattern) of unknown size."""
    radius = np.hypot(x, y)
    profiles, (asymmetries, places) = round_profiles(radius), blobs(x, y)
    shifts = np.array([x, y]) * 0.5 ** np.square(2 * radius)
    patterns = np.vstack([profiles, shifts, asymmetries])
    fixed, terms = np.zeros(len(patterns)), np.zeros((len(_ASYMMETRY_SLOPES), len(patterns)))
    fixed[: -len(places)] = 1
    fixed[0] = 100  # the flux is free
    terms[:, -len(places) :] = [aberration_variance(places, slope) for slope in _ASYMMETRY_SLOPES]
    return patterns, fixed, terms


def _learn(
    design: Array, data: Array, clipped: Array, fixed: Array, terms: Array, least: float
) -> tuple[Coefficients, Array, Array, float]:
    """The fit under the most probable noise and asymmetry.

    Also returns the pixels' weights, zero for outliers; the data, with what the clipped pixels probably
    held; and the variance of a dark pixel.
    """
    # Read noise, photon noise, and errors of the flat field.
    kinds = np.maximum(design[0], 0) ** np.arange(3)[:, None]
    noise, sizes = np.full(3, 1e-3), np.full(len(terms), 1e-4)
    good, filled, hidden = np.ones(len(data), bool), data, np.zeros(len(data))
    for _ in range(_MOST_ROUNDS):
        variance = least + noise @ kinds
        weights = good / variance
        white = design * np.sqrt(weights)
        fit = Coefficients.of(white @ white.T, design @ (weights * filled), fixed + sizes @ terms)
        model, leverage = fit.mean @ design, np.square(fit.root.T @ design).sum(axis=0) / variance
        # How much misfit to expect: a fitted pixel draws the model to itself, and one left out does not.
        expected = np.where(good, np.maximum(1 - leverage, 1e-3), 1 + leverage)
        misfit = (np.square(filled - model) + hidden) / variance
        surprise = misfit / expected
        # The worst go first, since they spoil their neighbours' fit.
        kept = surprise <= np.maximum(_OUTLIER_SIGMA**2, good * surprise[good].max() / 2)
        shares = noise[:, None] * kinds / variance * (kept & good)
        noise = noise * np.maximum(shares @ misfit / np.maximum(shares @ expected, 1e-30), 1e-3)
        squares, count = fit.evidence_on(sizes[:, None] * terms)
        new_sizes = (sizes * squares + 2 * _USUAL_ASYMMETRY**2) / (count + 2)
        change = np.log(np.append((least + noise @ kinds) / variance, new_sizes / sizes))
        if np.array_equal(kept, good) and np.abs(change).max() < 0.15:
            break
        good, sizes = kept, new_sizes
        filled, hidden = np.where(
            clipped, _below(data, np.maximum(model, 0), variance), [data, np.zeros(len(data))]
        )
    return fit, weights, filled, float(least + noise[0])


def _below(limit: Array, mean: Array, variance: Array) -> Array:
    """The mean and the variance of a Gaussian's part below a limit."""
    z = (limit - mean) / np.sqrt(variance)
    ratio = math.sqrt(2 / math.pi) / special.erfcx(np.maximum(-z / math.sqrt(2), -20))
    return np.array([mean - np.sqrt(variance) * ratio, variance * np.maximum(1 - z * ratio - ratio**2, 0)])


def _significant(rest: Array, fwhm: float, variance: float) -> Array:
    """What the fit left of an image, such as far speckles, where it stands above the noise of a pixel."""
    rest = np.nan_to_num(rest)
    around = np.sort(np.delete(neighbourhood(rest), 4, axis=0), axis=0)
    slack = _OUTLIER_SIGMA * math.sqrt(variance) + around[-2] - around[1]
    rest = np.where(np.abs(rest - around[4]) > slack, around[4], rest)
    frequency = np.hypot(np.fft.fftfreq(rest.shape[0])[:, None], np.fft.rfftfreq(rest.shape[1]))
    passed = np.clip(4 * (1 - frequency * fwhm / _HIGHEST_FREQUENCY), 0, 1)
    rest = np.fft.irfft2(np.fft.rfft2(rest) * passed, rest.shape)
    power = ndimage.gaussian_filter(rest**2, fwhm / 2)
    # Four times the noise, which a few speckles of it seldom reach.
    return rest * np.maximum(1 - 4 * variance * np.mean(passed**2) / np.maximum(power, 1e-300), 0)
