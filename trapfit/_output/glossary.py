"""What the report shows in place of a key, or of a number that stands for no measurement."""

import math

from .._results.flags import Flag
from .._results.text import three_digits

NOT_MADE = "too few frames or too little rotation"

QUESTIONS = {
    "halves_differ": "Is it as bright in both halves of the sequence?",
    "few_frames": "Does its light come from many frames?",
    "few_pixels": "Does its light come from many pixels?",
    "not_point_like": "Is it as wide as the PSF?",
    "model_dependent": "Does it hold under other settings of the noise model?",
    "detector_fixed": "Does it turn with the sky?",
    "mirrored": "Is it without a twin across the star?",
    "blended": "Is it clear of other sources?",
    "not_converged": "Did the samplers converge?",
    "prior_edge": "Is it well inside the prior?",
    "psf_mismatch": "Does the PSF describe it?",
    "models_disagree": "Do the two noise models agree?",
    "few_nulls": "Is there enough empty sky to measure its errors?",
    "on_disk": "Does it stand out from the disk?",
    "poor_fit": "Does the model describe the disk?",
    "nearly_round": "Does rotation change it enough?",
    "at_limit": "Is it well inside the prior?",
    "unsettled": "Did the fit and its samplers settle?",
}
# Other keys read well enough with spaces for their underscores.
_LABELS = {
    "contrast_scale": "error of the contrast, over the noise model's own",
    "radial_scale": "error of the separation, over the noise model's own",
    "tangential_scale": "error of the position angle, over the noise model's own",
    "degrees_of_freedom": "independent samples behind these factors",
    "ln_bayes_factor_quadrature": "ln Bayes factor by direct integration, as a cross-check",
    "null_scatter": "scatter of the null fits, over the noise model's own",
    "brightness_excess": "further factor on the brightness and the evidence, from their own null fits",
    "response": "share of a small change that the fit sees",
    "widening": "factor on the errors for a poor fit",
    "model": "noise model",
    "fraction": "share of components kept (temporal model only)",
    "exact": "a noise model for each position",
    "inner_px": "least separation (px)",
    "outer_px": "greatest separation (px)",
    "pa_range_deg": "position angles of the limits (deg)",
    "threshold": "least S/N of a candidate",
    "subtract": "known sources taken out (x, y)",
    "mask": "known sources masked (x, y)",
    "geometry": "reference pixels",
    "exclusion_px": "distance from the track (px)",
    "annulus_px": "width of the annulus (px)",
    "neighbours_px": "width of the side bands (px)",
    "mirror": "from across the star too",
    "templates": "template spectra",
    "fwhm_px": "FWHM of the PSF (px)",
    "pixel_scale_mas": "pixel scale (mas)",
    "seed": "random seed",
    "uncertainties": "error of the calibration",
    "center_px": "star's position (px)",
    "true_north_deg": "true north (deg)",
    "psf_flux_fraction": "PSF's flux (fraction)",
}


def label(key: str) -> str:
    return _LABELS.get(key, key.replace("_", " "))


def flag_value(flag: Flag) -> str:
    if not flag.made:
        return NOT_MADE
    if math.isnan(flag.value):
        return "could not be measured"
    if not applies(flag):
        return "too bright for a speckle, or no data opposite"
    if flag.name == "blended" and flag.value >= 99:  # the most that is recorded
        return "no such source nearby"
    if flag.name == "detector_fixed" and flag.value < -20:  # it only follows the square of the S/N from here
        return "clearly on the sky"
    return three_digits(flag.value)


def applies(flag: Flag) -> bool:
    return not (flag.name == "mirrored" and flag.value == 0)
