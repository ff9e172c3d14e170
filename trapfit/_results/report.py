"""``report.html`` of a run, and its figures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..inference.checks import CHECKS, NOT_MADE, Flag
from . import summaries
from .pages import render_page
from .text import Rows, three_digits

if TYPE_CHECKING:
    from .disk import Disk
    from .fit import Fit
    from .run import Run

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


def report_files(run: Run, description: Mapping[str, Any]) -> dict[str, Any]:
    """The page and each PNG, by its path in a result folder. `description` is that of ``run.json``."""
    from .figures import search_figures
    from .figures.canvas import render

    images = {}
    if run.search is not None:
        images["detection.png"] = render(search_figures.plot_map(run.search, fits=run.fits))
        images["contrast_curve.png"] = render(search_figures.plot_contrast_curve(run.search, fits=run.fits))
        if run.search.derotated is not None:
            images["derotated.png"] = render(search_figures.plot_derotated(run.search, fits=run.fits))
        if run.search._set_aside is not None and run.search._set_aside.x.size:
            images["set_aside.png"] = render(run.search.plot_set_aside())
    if run.disk is not None:
        images["disk/disk.png"] = render(run.disk.plot())
        images["disk/corner.png"] = render(run.disk.corner(), dpi=110)
    # Figures take a second and a third of a megabyte for each candidate.
    detailed = run.fits if len(run.fits) <= 20 else sorted(run.fits, key=lambda fit: -fit.snr)[:8]
    for fit in detailed:
        images[f"candidate_{fit.id}/corner.png"] = render(fit.corner())
        images[f"candidate_{fit.id}/diagnostics.png"] = render(fit.plot_diagnostics())
        if fit.spectrum is not None:
            images[f"candidate_{fit.id}/spectrum.png"] = render(fit.plot_spectrum())
    values = {"run": run, "detailed": detailed, "images": images, "listings": _listings(description)}
    page = render_page("run.html", words=summaries, vetting=_vetting_rows, labels=_LABELS, **values)
    return images | {"report.html": page}


def _vetting_rows(result: Fit | Disk) -> Rows:
    rows: Rows = [("check", "outcome", "value", "limit", "what the value is", "flag")]
    for flag in sorted(result.flags, key=lambda flag: (not flag.blocking, not flag.raised, flag.made)):
        question = CHECKS[flag.name].question
        rows.append((question, *_outcome(flag), f"{flag.limit:.3g}", flag.description, flag.name))
    return rows


def _outcome(flag: Flag) -> tuple[str, str]:
    """How a check went, and its number. Words stand for a number that is no measurement."""
    if not flag.made:
        return "not made", NOT_MADE
    if flag.name == "mirrored" and flag.value == 0:
        return "skipped", "too bright for a speckle, or no data opposite"
    outcome = "FAILED" if flag.blocking else "NOTE" if flag.raised else "passed"
    if math.isnan(flag.value):
        return outcome, "could not be measured"
    if flag.name == "blended" and flag.value >= 99:  # No more is recorded.
        return outcome, "no such source nearby"
    if flag.name == "detector_fixed" and flag.value < -20:  # From here it only follows the square of the S/N.
        return outcome, "clearly on the sky"
    return outcome, three_digits(flag.value)


def _listings(description: Mapping[str, Any]) -> dict[str, Rows]:
    settings = description["settings"] | {
        key: description[key] for key in ("fwhm_px", "pixel_scale_mas", "seed")
    }
    settings["geometry"] = {key: "automatic" if v is None else v for key, v in settings["geometry"].items()}
    settings["templates"] = list(settings["templates"])
    settings["template"] = settings["template"] or "a steady point"
    del settings["checksum"]
    if description["fits"]:
        settings["uncertainties"] = description["fits"][0]["uncertainties"]
    return {
        "Search and fits": _flattened(settings, _LABELS),
        "Versions": _flattened(description["versions"], {}),
        "Provenance": _flattened(description["provenance"], {}),
    }


def _flattened(values: Mapping[str, Any], labels: Mapping[str, str], prefix: str = "") -> Rows:
    rows: Rows = []
    for key, value in values.items():
        label = prefix + labels.get(key, key.replace("_", " "))
        nested = isinstance(value, Mapping) and value
        rows += _flattened(value, labels, f"{label}: ") if nested else [(label, _in_words(value))]
    return rows


def _in_words(value: Any) -> str:
    if value in (None, [], {}):
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(f"({_in_words(v)})" if isinstance(v, list) else _in_words(v) for v in value)
    if isinstance(value, dict) and "path" in value:  # an input file
        return str(value["path"]) + (f" (SHA-256 {value['sha256']})" if "sha256" in value else "")
    return f"{value:.7g}" if isinstance(value, float) else str(value)
