"""Results in words and rows, for terminals and pages."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from .._base.settings import Uncertainties
from ..inference.checks import CHECKS, NOT_MADE
from . import text
from .text import PEAK_COUNTS, Rows, aligned, counted, plus_minus, three_digits, titled, wrapped

if TYPE_CHECKING:
    from .disk import Disk
    from .fit import Fit
    from .run import Run
    from .search import Candidate, Search

FEW_FITS = 6  # Each of so few gets a sentence. More get only their row of a table.
NEGATIVE = "Negative sources, such as nodding ghosts, were fitted and taken out. They are not planets."
LABELS = {
    "separation_mas": "separation (mas)",
    "separation_px": "separation (px)",
    "pa_deg": "position angle (deg)",
    "contrast": "contrast",
    "ra_offset_mas": "RA offset (mas)",
    "dec_offset_mas": "Dec offset (mas)",
    "x": "x (px)",
    "y": "y (px)",
}
_RING_LABELS = {
    "radius_px": "radius (px)",
    "radius_mas": "radius (mas)",
    "width_px": "width, sigma (px)",
    "height_px": "height, sigma (px)",
    "inclination_deg": "inclination (deg)",
    "pa_deg": "position angle (deg)",
    "forward_scattering": "forward scattering",
    "near_side_pa_deg": "bright side's PA (deg)",
    "halo_share": "light in the PSF's halo",
    "halo_sigma_px": "that halo's sigma (px)",
}


def contrast_name(result: Search | Fit | Disk) -> str:
    return PEAK_COUNTS if result._peak_counts else "contrast"


def unit_notes(result: Search | Fit) -> list[str]:
    note = "The PSF is a stand-in of unit peak, so contrasts are peak counts, not flux ratios."
    return [note] if result._peak_counts else []


def data_notes(result: Search | Fit) -> list[str]:
    note = f"The speckles were modelled with {counted(result._n_references, 'frame')} of reference stars."
    return ([note] if result._n_references else []) + unit_notes(result)


def error_notes(fits: Sequence[Fit]) -> list[str]:
    """A warning against quoting errors that leave out the calibration, which often dominates them."""
    if fits and all(fit.uncertainties == Uncertainties() for fit in fits):
        return ["Errors are statistical alone: none was given for the centre, scale, true north or PSF flux."]
    return []


def sector(search: Search) -> str:
    """The position angles that the limits hold for, if not all."""
    ends = search.settings.pa_range_deg
    return "" if ends is None else "position angles {:g} to {:g} deg".format(*ends)


def set_aside_notes(search: Search) -> list[str]:
    aside = search._set_aside
    if aside is None:
        return []
    left, right, bottom, top = aside.region
    read = (right - left + 1) * (top - bottom + 1)
    pixels = _share(int(np.count_nonzero(aside.bad_channels)), "whole pixel", read)
    samples = _share(int(aside.samples.sum()), "single sample", read * aside.samples_a_pixel)
    return [f"Set aside, of the {read} pixels that were read: {pixels} and {samples}."]


def _share(count: int, noun: str, total: int) -> str:
    return counted(count, noun) + (f" ({three_digits(100 * count / total)}%)" if count else "")


def search_headline(search: Search) -> str:
    separations = search._limits["separation_px"]
    reach = f" from {separations.min():.3g} to {separations.max():.3g} px" if separations.size else ""
    found = f"{counted(len(search.candidates), 'candidate')} above S/N {search.settings.threshold:g}"
    return f"{found}{reach} ({text.name_of(search.settings.model)} model)"


def _separation(result: Search, pixels: float) -> tuple[float, str]:
    return (pixels, "px") if result.pixel_scale_mas is None else (pixels * result.pixel_scale_mas, "mas")


def candidate_rows(search: Search, sources: Sequence[Candidate], prefix: str = "") -> Rows:
    separation = f"separation ({_separation(search, 1)[1]})"
    rows: Rows = [("id", "x (px)", "y (px)", separation, "PA (deg)", contrast_name(search), "S/N")]
    for source in sources:
        offsets = (f"{source.x:.2f}", f"{source.y:.2f}")
        polar = (f"{_separation(search, source.separation_px)[0]:.1f}", f"{source.pa_deg:.1f}")
        rows.append(
            (f"{prefix}{source.id}", *offsets, *polar, three_digits(source.contrast), f"{source.snr:.1f}")
        )
    return rows


def limits_line(search: Search) -> str:
    """The corrected limit at the inner edge, the middle and the outer edge of the search."""
    limits = search._limits["contrast_corrected"]
    known = np.flatnonzero(np.isfinite(limits))
    title = f"5-sigma limit in {PEAK_COUNTS}" if search._peak_counts else "5-sigma contrast limit"
    title += f" at {sector(search)}" if sector(search) else ""
    if not known.size:
        return f"{title}: not measured"
    points = []
    for index in np.unique(known[[0, known.size // 2, -1]]):
        separation, unit = _separation(search, search._limits["separation_px"][index])
        points.append(f"{three_digits(limits[index])} at {separation:.0f} {unit}")
    return f"{title}: {', '.join(points)}"


def measurement_rows(fit: Fit) -> Rows:
    rows: Rows = [("", "median +- total error", "statistical error")]
    statistical = fit.statistical_errors
    for name, label in (LABELS | {"contrast": contrast_name(fit)}).items():
        if name in statistical:
            _, error, power = text.rounded(fit._quoted[name][0], statistical[name])
            rows.append((label, plus_minus(*fit._quoted[name]), f"{error}e{power}" if power else error))
    return rows


def evidence_rows(fit: Fit) -> Rows:
    rows: Rows = [
        ("S/N", f"{fit.snr:.1f}"),
        ("ln Bayes factor", text.rough(fit.ln_bayes_factor, fit.ln_bayes_factor_err)),
        ("prior", fit.prior),
        ("false-alarm probability", f"{fit.false_alarm_probability:.2g}. {fit.false_alarm_note}"),
    ]
    if fit.verdict != "detected":
        rows.append((f"95% upper limit on {contrast_name(fit)}", three_digits(fit.contrast_upper_limit)))
    if fit.fitted_with:
        rows.append(("fitted jointly with", ", ".join(f"candidate {other}" for other in fit.fitted_with)))
    rows.append(("flags", ", ".join(fit.raised_flags) or "none"))
    if _checks_not_made([fit]):
        rows.append(("checks not made", f"{_checks_not_made([fit])} ({NOT_MADE})"))
    return rows + [
        (name, convergence(chain.converged, chain.diagnostics)) for name, chain in fit.chains.items()
    ]


def _checks_not_made(fits: Sequence[Fit]) -> str:
    return ", ".join(dict.fromkeys(flag.name for fit in fits for flag in fit.flags if not flag.made))


def convergence(converged: bool, diagnostics: Mapping[str, float]) -> str:
    parts = ["converged" if converged else "NOT converged"]
    if math.isfinite(diagnostics.get("effective_samples", math.nan)):
        parts.append(f"{diagnostics['effective_samples']:.0f} effective samples")
    if math.isfinite(diagnostics.get("autocorrelation_time", math.nan)):
        parts.append(f"autocorrelation time {diagnostics['autocorrelation_time']:.1f} steps")
    return ", ".join(parts)


def reason_of(fit: Fit) -> str:
    """The reason for the verdict, and what an elliptical Gaussian says of a source that is not point-like."""
    if fit.extent is None:
        return fit.reason
    ln_b = fit.extent["ln_bayes_factor"]
    if ln_b < 3:
        return f"{fit.reason} An elliptical Gaussian is not clearly better than a point: ln B = {ln_b:.1f}."
    names = ("major_fwhm_px", "minor_fwhm_px", "major_pa_deg")
    major, minor, angle = (plus_minus(fit.extent[name], fit.extent[f"{name}_err"]) for name in names)
    doubt = ", or the stand-in PSF is too narrow" if fit._peak_counts else ""
    return (
        f"{fit.reason} It is extended, as a galaxy or a piece of a disk is{doubt}: ln B = {ln_b:.1f} against "
        f"a point. Before the PSF its FWHM is {major} by {minor} px, at PA {angle} deg."
    )


def fit_summary(fit: Fit) -> str:
    headline = titled(fit.name, f"candidate {fit.id} is {fit.verdict}. {reason_of(fit)}")
    notes = [f"  {note}" for note in error_notes([fit]) + data_notes(fit)]
    evidence: Rows = []
    for label, value in evidence_rows(fit):  # Long values continue on rows of their own.
        lines = textwrap.wrap(value, 70, break_on_hyphens=False)
        evidence += [("" if index else label, line) for index, line in enumerate(lines)]
    return "\n".join([wrapped(headline), aligned(measurement_rows(fit)), *notes, "", aligned(evidence)])


def companion_rows(fits: Sequence[Fit]) -> Rows:
    unit = "mas" if all(fit.pixel_scale_mas is not None for fit in fits) else "px"
    brightness = contrast_name(fits[0]) if fits else "contrast"
    rows: Rows = [("id", "verdict", f"separation ({unit})", "PA (deg)", brightness, "S/N", "ln B", "flags")]
    for fit in fits:
        measured = (plus_minus(*fit._quoted[name]) for name in (f"separation_{unit}", "pa_deg", "contrast"))
        evidence = (f"{fit.snr:.1f}", text.rough(fit.ln_bayes_factor, fit.ln_bayes_factor_err))
        rows.append((str(fit.id), fit.verdict, *measured, *evidence, ", ".join(fit.raised_flags) or "none"))
    return rows


def flag_notes(fits: Sequence[Fit]) -> list[str]:
    """What each raised flag asks, once for all the candidates."""
    counts = Counter(name for fit in fits for name in fit.raised_flags).most_common()
    return [f"{name}, in {counted(count, 'candidate')}: {CHECKS[name].question}" for name, count in counts]


def run_headline(run: Run) -> str:
    if run.search is not None and not run.fits:
        return search_headline(run.search)
    verdicts = text.tally([fit.verdict for fit in run.fits], ("detected", "ambiguous", "rejected"))
    return f"{counted(len(run.fits), 'candidate')} fitted: {verdicts}"


def run_summary(run: Run, with_disk: bool = True) -> str:
    lines = [titled(run.name, run_headline(run))]
    if run.fits:
        lines.append(aligned(companion_rows(run.fits)))
        verdicts = [f"Candidate {fit.id} is {fit.verdict}. {reason_of(fit)}" for fit in run.fits]
        lines += map(wrapped, flag_notes(run.fits) if len(run.fits) > FEW_FITS else verdicts)
        if _checks_not_made(run.fits):
            lines.append(wrapped(f"Checks not made, for {NOT_MADE}: {_checks_not_made(run.fits)}."))
        lines += error_notes(run.fits)
    elif run.search and run.candidates:
        lines.append(aligned(candidate_rows(run.search, run.candidates)))
    if run.search is None:
        lines += data_notes(run._first)
    else:
        if run.search.negative_sources:
            lines += [NEGATIVE, aligned(candidate_rows(run.search, run.search.negative_sources, "N"))]
        lines += [*set_aside_notes(run.search), *data_notes(run.search), limits_line(run.search)]
    if with_disk:
        lines += [disk_summary(run.disk)] if run.disk else disk_advice(run)
    return "\n".join(lines)


def disk_label(disk: Disk, name: str) -> str:
    labels = _RING_LABELS | {"brightness": f"brightness ({contrast_name(disk)})"}
    return labels.get(name, name) if disk.model == "ring" else name


def disk_rows(disk: Disk) -> Rows:
    rows: Rows = [("", "median +- total error")]
    rows += [(disk_label(disk, name), plus_minus(*quoted)) for name, quoted in disk._quoted.items()]
    evidence = text.rough(disk.ln_bayes_factor, disk.ln_bayes_factor_err)
    return [*rows, ("S/N", f"{disk.snr:.1f}"), ("ln Bayes factor", evidence)]


def disk_notes(disk: Disk) -> list[str]:
    taken_out = "Planets were searched for with the disk taken out."
    left_in = "The disk was left in the data, and its parameters describe only the strongest peak."
    notes = [taken_out if disk.verdict == "detected" else left_in]
    if disk._rotation_alone:
        notes.append(
            "Rotation alone cannot see a round, face-on ring, nor the round part of any disk: they stay in "
            "place as speckles do. Reference stars can."
        )
    return notes


def disk_summary(disk: Disk) -> str:
    headline = wrapped(f"The disk ({disk.model}) is {disk.verdict}. {disk.reason}")
    table = [] if disk.verdict == "rejected" else [aligned(disk_rows(disk))]
    return "\n".join([headline, *table, *map(wrapped, disk_notes(disk))])


def disk_advice(run: Run) -> list[str]:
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
