"""What a result found, as sentences and tables. Terminals, notebooks and the report show the same."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.settings import Uncertainties
from ..inference.checks import CHECKS, NOT_MADE
from . import text
from .physical import physical_findings
from .text import Rows, counted, plus_minus, three_digits, titled

if TYPE_CHECKING:
    from .disk import Disk
    from .fit import Fit, Measurement
    from .run import Run
    from .search import Candidate, Search

# Each is a sentence, a table under its header, or values by their names.
Findings = list[str | Rows | dict[str, str]]

FEW_FITS = 6  # Each of so few gets a sentence. More get only their row of a table.
_LABELS = {
    "separation_mas": "separation (mas)",
    "separation_px": "separation (px)",
    "radius_mas": "radius (mas)",
    "radius_px": "radius (px)",
    "width_px": "width, sigma (px)",
    "height_px": "height, sigma (px)",
    "inclination_deg": "inclination (deg)",
    "pa_deg": "position angle (deg)",
    "forward_scattering": "forward scattering",
    "near_side_pa_deg": "bright side's PA (deg)",
    "halo_share": "light in the PSF's halo",
    "halo_sigma_px": "that halo's sigma (px)",
    "contrast": "{unit}",
    "brightness": "brightness ({unit})",
    "ra_offset_mas": "RA offset (mas)",
    "dec_offset_mas": "Dec offset (mas)",
    "x": "x (px)",
    "y": "y (px)",
}


def as_text(findings: Findings, name: str | None = None) -> str:
    """The first finding is a sentence, and the target's name goes before it."""
    first, *rest = findings
    layouts: dict[type, Any] = {str: text.wrapped, list: text.aligned, dict: text.listing}
    return "\n".join(layouts[type(part)](part) for part in [titled(name, str(first)), *rest])


def contrast_name(result: Search | Measurement) -> str:
    return text.amplitude_unit(result) or "contrast"


def labels_of(result: Measurement) -> dict[str, str]:
    """Each quantity in words. The parameters of a user's own model keep their names."""
    if getattr(result, "model", None) == "model":
        return {name: name for name in result._quoted}
    unit = contrast_name(result)
    return {name: label.format(unit=unit) for name, label in _LABELS.items() if name in result._quoted}


def data_notes(result: Search | Fit) -> list[str]:
    notes = []
    if result._n_references:
        frames = counted(result._n_references, "frame")
        notes.append(f"The speckles were modelled with {frames} of reference stars.")
    if result._peak_counts:
        notes.append("The PSF is a stand-in of unit peak, so contrasts are peak counts, not flux ratios.")
    if result._header.is_flux:
        notes.append(f"The PSF has unit flux, so contrasts are sums of {result._header.unit} over pixels.")
    return notes


def error_notes(fits: Sequence[Fit]) -> list[str]:
    """A warning against quoting errors that leave out the calibration, which often dominates them."""
    if fits and all(fit.uncertainties == Uncertainties() for fit in fits):
        return ["Errors are statistical alone: none was given for the scale, true north or the PSF's flux."]
    return []


def sector(search: Search) -> str:
    """The position angles that the limits hold for, if not all."""
    ends = search.settings.pa_range_deg
    return "" if ends is None else "position angles {:g} to {:g} deg".format(*ends)


def search_findings(search: Search) -> Findings:
    findings: Findings = []
    if search.negative_sources:
        ghosts = "Negative sources, such as nodding ghosts, were fitted and taken out. They are not planets."
        findings += [ghosts, _candidate_rows(search, search.negative_sources, "N")]
    aside = search._set_aside
    if aside is not None:
        left, right, bottom, top = aside.region
        read = (right - left + 1) * (top - bottom + 1)
        pixels = _share(int(np.count_nonzero(aside.bad_channels)), "whole pixel", read)
        samples = _share(int(aside.samples.sum()), "single sample", read * aside.samples_a_pixel)
        findings.append(f"Set aside, of the {read} pixels that were read: {pixels} and {samples}.")
    return [*findings, _limits_line(search)]


def _share(count: int, noun: str, total: int) -> str:
    return counted(count, noun) + (f" ({three_digits(100 * count / total)}%)" if count else "")


def search_headline(search: Search) -> str:
    separations = search._limits["separation_px"]
    reach = f" from {separations.min():.3g} to {separations.max():.3g} px" if separations.size else ""
    found = f"{counted(len(search.candidates), 'candidate')} above S/N {search.settings.threshold:g}"
    return f"{found}{reach} ({text.name_of(search.settings.model)} model)"


def _candidate_rows(search: Search, sources: Sequence[Candidate], prefix: str = "") -> Rows:
    scale, unit = text.length_unit(search.pixel_scale_mas)
    separation = f"separation ({unit})"
    rows: Rows = [("id", "x (px)", "y (px)", separation, "PA (deg)", contrast_name(search), "S/N")]
    for source in sources:
        offsets = (f"{source.x:.2f}", f"{source.y:.2f}")
        polar = (f"{source.separation_px * scale:.1f}", f"{source.pa_deg:.1f}")
        strength = (three_digits(source.contrast), f"{source.snr:.1f}")
        rows.append((f"{prefix}{source.id}", *offsets, *polar, *strength))
    return rows


def _limits_line(search: Search) -> str:
    """The corrected limit at the inner edge, the middle and the outer edge of the search."""
    limits = search._limits["contrast_corrected"]
    known = np.flatnonzero(np.isfinite(limits))
    title = (
        f"5-sigma limit in {contrast_name(search)}"
        if text.amplitude_unit(search)
        else "5-sigma contrast limit"
    )
    title += f" at {sector(search)}" if sector(search) else ""
    if not known.size:
        return f"{title}: not measured"
    scale, unit = text.length_unit(search.pixel_scale_mas)
    separations = search._limits["separation_px"] * scale
    shown = np.unique(known[[0, known.size // 2, -1]])
    return f"{title}: " + ", ".join(
        f"{three_digits(limits[k])} at {separations[k]:.0f} {unit}" for k in shown
    )


def measurement_rows(result: Measurement) -> Rows:
    rows: Rows = [("", "median +- total error", "statistical error")]
    statistical = result.statistical_errors
    for name, label in labels_of(result).items():
        _, error, power = text.rounded(result._quoted[name][0], statistical[name])
        rows.append((label, plus_minus(*result._quoted[name]), f"{error}e{power}" if power else error))
    return rows


def _evidence(result: Measurement, particular: Mapping[str, str]) -> dict[str, str]:
    """What any fit has, around what is `particular` to its kind. Empty values are not shown."""
    values = {
        "S/N": f"{result.snr:.1f}",
        "ln Bayes factor": text.rough(result.ln_bayes_factor, result.ln_bayes_factor_err),
        **particular,
        "flags": ", ".join(result.raised_flags) or "none",
        **{name: convergence(chain.converged, chain.diagnostics) for name, chain in result.chains.items()},
    }
    return {name: value for name, value in values.items() if value}


def evidence(fit: Fit) -> dict[str, str]:
    limit = "" if fit.verdict == "detected" else three_digits(fit.contrast_upper_limit)
    not_made = _checks_not_made([fit])
    particular = {
        "prior": fit.prior,
        "false-alarm probability": f"{fit.false_alarm_probability:.2g}. {fit.false_alarm_note}",
        f"95% upper limit on {contrast_name(fit)}": limit,
        "fitted jointly with": ", ".join(f"candidate {other}" for other in fit.fitted_with),
        "checks not made": not_made and f"{not_made} ({NOT_MADE})",
    }
    return _evidence(fit, particular)


def _checks_not_made(fits: Sequence[Fit]) -> str:
    return ", ".join(dict.fromkeys(flag.name for fit in fits for flag in fit.flags if not flag.made))


def convergence(converged: bool, diagnostics: Mapping[str, float]) -> str:
    parts = ["converged" if converged else "NOT converged"]
    if math.isfinite(diagnostics.get("effective_samples", math.nan)):
        parts.append(f"{diagnostics['effective_samples']:.0f} effective samples")
    if math.isfinite(diagnostics.get("autocorrelation_time", math.nan)):
        parts.append(f"autocorrelation time {diagnostics['autocorrelation_time']:.1f} steps")
    return ", ".join(parts)


def verdict_line(fit: Fit) -> str:
    """The verdict and its reason, and what an elliptical Gaussian says of a source that is not point-like."""
    verdict = f"Candidate {fit.id} is {fit.verdict}. {fit.reason}"
    if fit.extent is None:
        return verdict
    ln_b = fit.extent["ln_bayes_factor"]
    if ln_b < 3:
        return f"{verdict} An elliptical Gaussian is not clearly better than a point: ln B = {ln_b:.1f}."
    names = ("major_fwhm_px", "minor_fwhm_px", "major_pa_deg")
    major, minor, angle = (plus_minus(fit.extent[name], fit.extent[f"{name}_err"]) for name in names)
    doubt = ", or the stand-in PSF is too narrow" if fit._peak_counts else ""
    return (
        f"{verdict} It is extended, as a galaxy or a piece of a disk is{doubt}: ln B = {ln_b:.1f} against "
        f"a point. Before the PSF its FWHM is {major} by {minor} px, at PA {angle} deg."
    )


def fit_findings(fit: Fit) -> Findings:
    notes = [*fit._corrections, *error_notes([fit]), *data_notes(fit)]
    return [verdict_line(fit), measurement_rows(fit), *notes, evidence(fit)]


def companion_rows(fits: Sequence[Fit]) -> Rows:
    unit = "mas" if all(fit.pixel_scale_mas is not None for fit in fits) else "px"
    brightness = contrast_name(fits[0]) if fits else "contrast"
    rows: Rows = [("id", "verdict", f"separation ({unit})", "PA (deg)", brightness, "S/N", "ln B", "flags")]
    for fit in fits:
        measured = (plus_minus(*fit._quoted[name]) for name in (f"separation_{unit}", "pa_deg", "contrast"))
        evidence = (f"{fit.snr:.1f}", text.rough(fit.ln_bayes_factor, fit.ln_bayes_factor_err))
        rows.append((str(fit.id), fit.verdict, *measured, *evidence, ", ".join(fit.raised_flags) or "none"))
    return rows


def run_headline(run: Run) -> str:
    if run.search is not None and not run.fits:
        return search_headline(run.search)
    verdicts = text.tally([fit.verdict for fit in run.fits], ("detected", "ambiguous", "rejected"))
    return f"{counted(len(run.fits), 'candidate')} fitted: {verdicts}"


def run_findings(run: Run) -> Findings:
    findings: Findings = [run_headline(run), *run._first._corrections]
    findings += [*source_findings(run), *data_notes(run._first)]
    findings += search_findings(run.search) if run.search else []
    return findings + (disk_findings(run.disk) if run.disk else [])


def source_findings(run: Run) -> Findings:
    """The fits with their verdicts, or else the candidates."""
    findings: Findings = []
    if run.fits:
        findings.append(companion_rows(run.fits))
    elif run.search and run.candidates:
        findings.append(_candidate_rows(run.search, run.candidates))
    findings += physical_findings(run.fits, run._companion_physics, run._host)
    if len(run.fits) <= FEW_FITS:
        findings += map(verdict_line, run.fits)
    else:
        for name, count in Counter(name for fit in run.fits for name in fit.raised_flags).most_common():
            findings.append(f"{name}, in {counted(count, 'candidate')}: {CHECKS[name].question}")
    if _checks_not_made(run.fits):
        findings.append(f"Checks not made, for {NOT_MADE}: {_checks_not_made(run.fits)}.")
    return [*findings, *error_notes(run.fits), *([] if run.disk else _disk_advice(run))]


def disk_findings(disk: Disk) -> Findings:
    findings: Findings = [f"The disk ({disk.model}) is {disk.verdict}. {disk.reason}"]
    if disk.verdict != "rejected":
        findings += [measurement_rows(disk), _evidence(disk, {})]
    if disk.verdict == "detected":
        findings.append("Planets were searched for with the disk taken out.")
    else:
        findings.append("The disk was left in the data, and its parameters describe only the strongest peak.")
    if disk._rotation_alone:
        findings.append(
            "Rotation alone cannot see a round, face-on ring, nor the round part of any disk: they stay in "
            "place as speckles do. Reference stars can."
        )
    return findings


def _disk_advice(run: Run) -> list[str]:
    """That the candidates look like a disk, if three lie on a line through the star or five on a ring."""
    rejected = {fit.id for fit in run.fits if fit.verdict == "rejected"}
    places = np.array([(c.x, c.y) for c in run.candidates if c.id not in rejected][:20])
    if len(places) < 3:
        return []
    needed = max(3, len(places) // 3)  # Among many sources, a few line up by chance.
    distance = np.hypot(*places.T)
    normals = places[:, ::-1] * (1, -1) / distance[:, None]
    in_line = np.max(np.sum(np.abs(places @ normals.T) < run._first.fwhm_px, axis=0))
    if in_line >= needed:
        return [f"{in_line} candidates line up with the star, as an edge-on disk does. Try --disk ring."]
    # Any three give one conic about the star.
    terms = np.column_stack([places**2, places.prod(axis=1)])
    on_ring = 0
    for three in combinations(terms[:10], 3):
        xx, yy, xy = conic = np.linalg.lstsq(np.array(three), np.ones(3))[0]
        if xx > 0 and 4 * xx * yy > xy**2:
            gaps = distance * np.abs(1 - (terms @ conic) ** -0.5)
            on_ring = max(on_ring, int(np.sum(gaps < run._first.fwhm_px / 2)))
    advice = f"{on_ring} candidates lie on a ring around the star, as a disk's clumps do. Try --disk ring."
    return [advice] if on_ring >= needed + 2 else []
