"""From a settled disk to its posterior, evidence and verdict."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp

from .._base import Array, warn
from .._base.arrays import radii
from .._base.settings import Uncertainties
from .._fitting.joint_fit import FitOptions
from .._results.disk import Disk
from .._results.fit import Chain
from .._results.search import Search
from .._search.dataset import Dataset
from .._search.detect import searches
from ..inference.checks import flag_of
from ..inference.extended_source import ln_strength_density
from ..inference.samplers import run_emcee, run_samplers, unconverged
from ..inference.verdict import judge
from ..templates.extended import turned
from .disk_data import sky_half
from .disk_models import Ring, shapes_of
from .disk_nulls import DiskNulls
from .disk_table import tabulated
from .settling import Trial, noise_by_separation, scan
from .with_planets import DiskAndPlanets

_SMALLEST_RING_FWHM = 1.5  # a smaller one is a blob
_DEFAULT_FWHM = 40  # beyond it a disk takes many minutes, so it must be asked for
_CLEAR_LN_B = 10.0  # above it, the peak holds all of the evidence
_CLEAR_SNR = 2.0  # against its own misfit; below it, the model describes something else
_GLANCE_STEPS = 200
_IMAGES = 48  # from the posterior; they give what it does to a planet to a tenth
_STILL_MOVING_SIGMA = 2.0


def fit_disk(whole: Dataset, disk: Any, options: FitOptions, outer_is_given: bool) -> tuple[Disk, Search]:
    """The disk, and the search for planets: with the disk taken out, if it is detected."""
    whole = whole if whole.settings.psf_zoom else whole.with_zoom(1.0)  # Clumps say nothing of the PSF.
    dataset, fwhm, observation = whole, whole.fwhm_px, whole.observation
    reach = float(math.floor(max(_DEFAULT_FWHM * fwhm, 2 * whole.layout.inner_px)))
    if not outer_is_given and whole.layout.outer_px > reach:
        dataset = Dataset(observation, replace(whole.settings, outer_px=reach), whole.threads)
    outer = dataset.layout.outer_px
    smallest = min(max(dataset.layout.inner_px, _SMALLEST_RING_FWHM * fwhm), outer / 2)
    has_stand_in = observation._stand_in is not None
    shapes = shapes_of(disk, sky_half(dataset), (smallest, outer + fwhm), fwhm, has_stand_in)
    rng, for_samplers = np.random.default_rng(options.seed).spawn(2)
    scene = DiskAndPlanets(dataset, whole, shapes, rng)
    trial, nulls = scene.trial, DiskNulls(dataset, scene.trial, rng)
    wide = nulls.scale * nulls.widening
    table, summed, limits, inexact = tabulated(trial, wide, nulls.freedom, fwhm, rng)

    chains = {}
    # A peak of the noise has a wide, ragged posterior, which would take minutes to sample and tell nothing.
    if summed.ln_z < 0:
        draws = {"emcee": run_emcee(summed, for_samplers, options.progress, _GLANCE_STEPS)}
    else:
        draws = run_samplers(summed, options.sampler, for_samplers, options.progress)
    for name, each in reversed(draws.items()):
        points = each.values
        points, brightness = points[:, :-1], points[:, -1] * wide * table.fit(points[:, :-1])[1]
        brightness *= (brightness / np.median(brightness)) ** (nulls.excess - 1)
        samples = shapes.quantities(points) | {"brightness": brightness}
        scale = observation.pixel_scale_mas if isinstance(shapes, Ring) else None
        statistical = _with_errors(samples, Uncertainties(), scale, rng)
        total = _with_errors(samples, options.uncertainties, scale, rng)
        chains[name] = Chain._of(each, statistical, total)

    ln_b, error = summed.ln_z, summed.ln_z_err
    # What the model misses of a disk is no noise, and takes nothing from the evidence.
    noise = nulls.excess * (nulls.scale if trial.z > _CLEAR_SNR * wide * nulls.excess else wide)
    if noise != wide:
        ln_b += table.posterior(limits, noise, nulls.freedom, trial).ln_z - summed.ln_z
    if ln_b < _CLEAR_LN_B and shapes.dimensions:
        # A weak peak is one of many, and the posterior around it is only a part of the integral.
        ln_b = max(ln_b, _over_prior(trial, nulls, fwhm, rng))
    unsettled = scene.moved / (_STILL_MOVING_SIGMA * wide + 0.01 * trial.z)
    strains = [inexact, unsettled, unconverged(draws, summed)]
    alone = observation.n_channels == 1 and not observation.n_references
    flags = (
        flag_of("poor_fit", nulls.misfit_sigma),
        flag_of("nearly_round", _lasting_share(trial.slopes[0], observation.angles_deg, fwhm) * alone),
        flag_of("at_limit", float(shapes.at_limit(points).mean())),
        flag_of("unsettled", max(strains)),
    )
    verdict, reason = judge(ln_b, None, flags, "disk of this kind")
    if verdict != "rejected" and any(flag.raised for flag in flags):
        warn(f"The disk is {verdict}. {reason}")
    result = Disk(
        name=observation.name,
        model=shapes.name,
        chains=dict(reversed(chains.items())),
        snr=max(trial.z, 0.0) / (nulls.scale * nulls.excess),
        ln_bayes_factor=ln_b,
        ln_bayes_factor_err=error,
        verdict=verdict,
        reason=reason,
        flags=flags,
        calibration={
            "null_scatter": nulls.scatter,
            "brightness_excess": nulls.excess,
            "response": nulls.response,
            "widening": nulls.widening,
            "degrees_of_freedom": nulls.freedom,
        },
        image=trial.image * (radii(len(trial.image)) <= shapes.half),
        snr_maps=_snr_maps(nulls, dataset),
        seed=options.seed,
        fwhm_px=fwhm,
        pixel_scale_mas=observation.pixel_scale_mas,
        _rotation_alone=alone,
        _peak_counts=observation._peak_counts,
        _header=observation._header,
    )
    if verdict != "detected":
        return result, scene.plain or searches(whole)[0]
    rows = rng.choice(len(points), _IMAGES)
    images = shapes.images(points[rows]) * brightness[rows, None, None]
    return result, scene.search_without(images, flags[0].raised or has_stand_in)


def _with_errors(
    samples: Mapping[str, Array], errors: Uncertainties, mas: float | None, rng: np.random.Generator
) -> dict[str, Array]:
    """With the calibration's errors drawn in. Only a ring's parameters have a known meaning."""
    flux, north, scale = rng.standard_normal((3, len(samples["brightness"])))
    total = {**samples, "brightness": samples["brightness"] * np.exp(errors.psf_flux_fraction * flux)}
    for name in ("pa_deg", "near_side_pa_deg") if "near_side_pa_deg" in total else ():
        total[name] = total[name] + errors.true_north_deg * north
    if mas is not None:
        total["radius_mas"] = total["radius_px"] * (mas + errors.pixel_scale_mas * scale)
    return total


def _over_prior(trial: Trial, nulls: DiskNulls, fwhm_px: float, rng: np.random.Generator) -> float:
    """The log Bayes factor from draws of the whole prior, which is right where no peak stands out."""
    z = scan(trial.data, trial.shapes, fwhm_px, rng)[1]
    # Other sizes of disk meet other noise, which each shape's other angles show.
    by_angle = np.sqrt(np.square(z).mean(axis=1, keepdims=True)) * (z.shape[1] > 1)
    snr = (z / np.maximum(by_angle, nulls.scale * nulls.excess * nulls.widening)).ravel()
    step = 0.25
    grid = np.linspace(snr.min(), snr.max(), 60)[:, None]
    strengths = np.arange(step / 2, snr.max() + 20, step)
    ratios = ln_strength_density(grid, strengths, np.maximum(grid, 0), nulls.freedom, 1)
    each = logsumexp(ratios, axis=1, b=step)
    return float(logsumexp(np.interp(snr, grid[:, 0], each))) - math.log(len(snr))


def _lasting_share(image: Array, angles_deg: Array, fwhm_px: float) -> float:
    """How much of an image's power stays in place as the field turns."""
    smooth = ndimage.gaussian_filter(image, fwhm_px / 2.355)[None]
    angles = np.radians(np.quantile(angles_deg, np.linspace(0, 1, 9)))
    frames = np.array([turned(smooth, angle) for angle in angles])
    return float(np.square(frames.mean(axis=0)).mean() / max(np.square(frames).mean(), 1e-300))


def _snr_maps(nulls: DiskNulls, dataset: Dataset) -> dict[str, Array]:
    """What a point source's filter sees at each place, over its scatter in the residual."""
    layout, formal = dataset.layout, noise_by_separation(nulls.noise)
    kept = (slice(len(formal) // 2 - layout.half, len(formal) // 2 + layout.half + 1),) * 2
    residual, model = nulls.residual[0][kept] / formal[kept], nulls.model[0][kept] / formal[kept]
    scatter = np.where(layout.searched, 1.48 * np.median(np.abs(residual[layout.searched])), np.nan)
    return {"data": (residual + model) / scatter, "model": model / scatter, "residual": residual / scatter}
