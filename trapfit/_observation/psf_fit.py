"""The PSF that most probably gave a noisy, clipped or cut-out image, and what the image leaves unknown.

The noise models lean on high frequencies and on the first rings, where a file may hold noise or nothing.
A contrast is unbiased, under any noise model, if its template is the mean of all PSFs that could have given
the file. So that mean is fitted, under the prior of `psf_prior`.
"""

import math

import numpy as np
from scipy import linalg, ndimage, special

from .._base import Array, Position
from .._base.arrays import distances, fourier_shift, ring_medians, scatter
from .._base.matrices import Coefficients
from .bright_spot import fit_gaussian
from .psf_prior import CORE_FWHM, aberration_variance, blobs, round_profiles

# Asymmetries fade as the rings do, or slowly, as the lobes behind some Lyot stops do.
ASYMMETRY_SLOPES = (3.0, 1.5)
# Their size, as a share of the peak, where the file is too noisy to show it.
USUAL_ASYMMETRY = np.array([0.015, 0.003])
# No file is trusted beyond this share of its peak, which keeps the continued wings from swinging.
LEAST_NOISE = 1e-4
OUTLIER_SIGMA = 5.0
ERROR_MODES = 40
# Cycles in one FWHM. A telescope transmits about one, or a little more if jitter has widened the core.
HIGHEST_FREQUENCY = 1.5
_MOST_ROUNDS = 8  # a saturated star starts far from its true width


def fit_psf(
    images: Array, limits: Array, center: Position, fwhm: float, matrix: Array
) -> tuple[Array, Array, float]:
    """Centred PSFs (n, y, x), the errors (mode, y, x) of their mean at one sigma, and its FWHM.

    `images` have NaN where they are unknown, and the first decides the noise of them all. The truth
    lies below a pixel where `limits` (y, x) is 1, and above one where it is -1. A PSF is round in the
    square pixels that the pixel `matrix` leads to, and the FWHM that is returned is in those.
    """
    size = math.sqrt(abs(np.linalg.det(matrix)))
    shape = np.real(linalg.sqrtm(matrix.T @ matrix)) / size  # without its mirror, turn or scale
    radius = distances(images.shape, center, shape)
    measured = np.where(limits, np.nan, images[0])
    near = np.isfinite(measured) & (radius < 2 * fwhm + 1)
    usual = round_profiles(radius[near] / fwhm)[0]
    peak = usual @ measured[near] / (usual @ usual)
    for _ in range(_MOST_ROUNDS):
        psfs, errors = _fit_around(images / peak, limits, center, fwhm, shape)
        psfs, errors = peak * psfs, peak * errors
        start, start_fwhm = center, fwhm
        center, fwhm = fit_gaussian(psfs.mean(axis=0), center, fwhm, shape) or (center, fwhm)
        peak = psfs[0].max()
        # The prior is centred and scaled on a first guess, which flawed pixels may have pulled aside.
        if math.dist(center, start) + abs(fwhm - start_fwhm) / 2 < 0.02 * fwhm:
            break
    # Whatever the file left out fades away, rather than ending at an edge.
    half = images.shape[-1] // 2
    fade = np.clip((half - radius) / fwhm, 0, 1)
    fade[ndimage.maximum_filter(np.isfinite(images[0]), 3)] = 1
    shift = half - np.array(center)
    return fourier_shift(psfs * fade, *shift), fourier_shift(errors * fade, *shift), fwhm * size


def _fit_around(
    images: Array, limits: Array, center: Position, fwhm: float, shape: Array
) -> tuple[Array, Array]:
    """The PSFs and the errors of their mean, on the pixels of images whose peak is about one."""
    y, x = np.indices(limits.shape).reshape(2, -1)
    x, y = shape @ [x - center[0], y - center[1]] / fwhm
    radius = np.hypot(x, y)
    asymmetries, places = blobs(x, y)
    shifts = np.array([x, y]) * 0.5 ** np.square(2 * radius)
    patterns = np.vstack([round_profiles(radius), shifts, asymmetries])
    values = images.reshape(len(images), -1)
    # A core of over ten pixels holds far more of them than the fit has coefficients.
    core = np.flatnonzero(np.isfinite(values[0]) & (radius <= CORE_FWHM))[:: math.ceil((fwhm / 10) ** 2)]
    design = patterns[:, core]
    far = _far_noise(images[0], center, fwhm)
    least = max(LEAST_NOISE**2, far or 0)
    fit, weights, noise = _learn(design, values[0, core], limits.flat[core], places, least)

    changes = ((values[:, core] - values[0, core]) * weights) @ design.T @ fit.root @ fit.root.T
    psfs = ((fit.mean + changes) @ patterns).reshape(images.shape)
    # A clipped pixel lies between no light and its limit.
    nearest = np.where(limits > 0, np.minimum(np.maximum(psfs, 0), images), np.maximum(psfs, images))
    rests = np.where(limits, nearest, images) - psfs
    rests.reshape(values.shape)[:, core[weights == 0]] = 0
    psfs += [_significant(rest, fwhm, noise if far is None else far) for rest in np.nan_to_num(rests)]
    errors = fit.root.T @ patterns[:, radius <= CORE_FWHM]
    strongest = np.linalg.eigh(errors @ errors.T)[1][:, : -ERROR_MODES - 1 : -1]
    errors = (fit.root @ strongest).T @ patterns / math.sqrt(len(images))
    return psfs, errors.reshape(-1, *limits.shape)


def _learn(
    design: Array, data: Array, limits: Array, places: Array, least: float
) -> tuple[Coefficients, Array, float]:
    """The fit under the most probable noise and asymmetry, the pixels' weights, and a dark one's variance."""
    # The flux is free, the round modes have unit variance, and the blobs have terms of unknown size.
    n_round = len(design) - len(places)
    fixed = np.concatenate([[100], np.ones(n_round - 1), np.zeros(len(places))])
    terms = np.pad([aberration_variance(places, slope) for slope in ASYMMETRY_SLOPES], ((0, 0), (n_round, 0)))
    sizes = np.full(len(terms), 1e-4)
    # Read noise, photon noise, and errors of the flat field.
    kinds = np.maximum(design[0], 0) ** np.arange(3)[:, None]
    noise = np.full(3, 1e-3)
    good = np.ones(len(data), bool)
    clipped = limits != 0
    model = data
    for _ in range(16):
        variance = least + noise @ kinds
        # Newton's method sees a censored pixel as a measurement, which fades as the model clears its limit.
        clearance, pull = _clearance(limits * (data - model) / np.sqrt(variance))
        targets = np.where(clipped, model - limits * np.sqrt(variance) / (clearance + pull), data)
        weights = np.where(clipped, pull * (clearance + pull), 1) * good / variance
        white = design * np.sqrt(weights)
        fit = Coefficients.of(white @ white.T, design @ (weights * targets), fixed + sizes @ terms)
        model = fit.mean @ design
        # How much misfit to expect: a fitted pixel draws the model to itself, and one left out does not.
        leverage = np.square(fit.root.T @ design).sum(axis=0) / variance
        expected = np.where(good & ~clipped, np.maximum(1 - leverage, 1e-3), 1 + leverage)
        misfit = np.square(data - model) / variance
        clearance, pull = _clearance(limits * (data - model) / np.sqrt(variance))
        surprise = np.where(clearance > 0, 0, misfit / expected)
        # The worst outliers go first, since they spoil their neighbours' fit.
        kept = surprise <= np.maximum(OUTLIER_SIGMA**2, good * surprise[good].max() / 2)
        # A limit that is broken speaks for more noise, and one that is just met for less.
        misfit = np.where(clipped, np.maximum(-clearance * pull, 0), misfit)
        expected = np.where(clipped, np.maximum(clearance * pull, 0), expected)
        shares = noise[:, None] * kinds / variance * (kept & good)
        noise = noise * np.clip(shares @ misfit / np.maximum(shares @ expected, 1e-30), 1e-3, 1e3)
        squares, count = fit.evidence_on(sizes[:, None] * terms)
        new_sizes = (sizes * squares + 2 * USUAL_ASYMMETRY**2) / (count + 2)
        change = np.log(np.append((least + noise @ kinds) / variance, new_sizes / sizes))
        if np.array_equal(kept, good) and np.abs(change).max() < 0.15:
            break
        good = kept
        sizes = new_sizes
    return fit, weights, float(least + noise[0])


def _clearance(sigmas: Array) -> tuple[Array, Array]:
    """By how much a model clears a limit, within bounds, and the slope of the ln probability of that."""
    sigmas = np.clip(sigmas, -1e3, 20)
    return sigmas, math.sqrt(2 / math.pi) / special.erfcx(-sigmas / math.sqrt(2))


def _far_noise(image: Array, center: Position, fwhm: float) -> float | None:
    """The variance of white noise that is as strong, at a PSF's frequencies, as the image is far out.

    Resampling smooths noise, and the fit alone would take smooth noise for asymmetry.
    None if the image does not reach that far.
    """
    radius = distances(image.shape, center).round(4)
    far = np.isfinite(image) & (radius > 3 * fwhm)
    inside = ndimage.binary_erosion(far, iterations=math.ceil(fwhm / 3))
    if inside.sum() < 8 * fwhm**2:
        return None
    inside &= radius >= np.median(radius[inside])
    rest = np.where(far, image - ring_medians(image, radius, 0.25), 0)
    gain = np.sum(ndimage.gaussian_laplace(np.pad([[1.0]], math.ceil(2 * fwhm)), fwhm / 3) ** 2)
    return float(scatter(ndimage.gaussian_laplace(rest, fwhm / 3)[inside]) ** 2 / gain)


def _significant(rest: Array, fwhm: float, variance: float) -> Array:
    """What the fit left of an image, such as far speckles, where it stands above the noise of a pixel."""
    frequency = np.hypot(np.fft.fftfreq(rest.shape[0])[:, None], np.fft.rfftfreq(rest.shape[1]))
    passed = np.clip(4 * (1 - frequency * fwhm / HIGHEST_FREQUENCY), 0, 1)
    rest = np.fft.irfft2(np.fft.rfft2(rest) * passed, rest.shape)
    power = ndimage.gaussian_filter(rest**2, fwhm / 2)
    # Four times the noise, which a few speckles of it seldom reach.
    return rest * np.maximum(1 - 4 * variance * np.mean(passed**2) / np.maximum(power, 1e-300), 0)
