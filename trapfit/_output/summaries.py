"""Results in words, for terminals and pages."""

import textwrap
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._base.settings import Uncertainties
from .._results.disk import DiskRecord
from .._results.fit import FitRecord
from .._results.run import RunRecord
from .._results.search import SearchRecord
from .._results.sky import median_and_error
from .._results.text import PEAK_COUNTS, Rows, aligned, counted, plus_minus, printable, rounded, three_digits
from . import disk_text
from .glossary import NOT_MADE, QUESTIONS

FEW_FITS = 6  # each of so few gets a sentence; more get only their row of a table
NEGATIVE_SOURCES = (
    "Negative sources, such as nodding ghosts, were fitted and taken out. They are not planets."
)


def contrast_name(result: SearchRecord | FitRecord) -> str:
    return PEAK_COUNTS if result._peak_counts else "contrast"


def unit_notes(result: SearchRecord | FitRecord) -> list[str]:
    note = "The PSF is a stand-in of unit peak, so contrasts are peak counts, not flux ratios."
    return [note] if result._peak_counts else []


def reference_notes(result: SearchRecord | FitRecord) -> list[str]:
    count = result._n_references
    return [f"The speckles were modelled with {counted(count, 'frame')} of reference stars."] if count else []


def data_notes(result: SearchRecord | FitRecord) -> list[str]:
    return reference_notes(result) + unit_notes(result)


def sector(search: SearchRecord) -> str:
    """The position angles that the limits hold for, if not all."""
    ends = search.settings.pa_range_deg
    return "" if ends is None else "position angles {:g} to {:g} deg".format(*ends)


def set_aside_notes(search: SearchRecord) -> list[str]:
    aside = search._set_aside
    if aside is None:
        return []
    left, right, bottom, top = aside.region
    read = (right - left + 1) * (top - bottom + 1)
    pixels, samples = int(np.count_nonzero(aside.bad_channels)), int(aside.samples.sum())
    counts = (pixels, "whole pixel", read), (samples, "single sample", read * aside.samples_a_pixel)
    parts = (counted(n, noun) + (f" ({three_digits(100 * n / of)}%)" if n else "") for n, noun, of in counts)
    return [f"Set aside, of the {read} pixels that were read: {' and '.join(parts)}."]


def search_notes(search: SearchRecord) -> list[str]:
    return set_aside_notes(search) + data_notes(search)


def search_headline(search: SearchRecord) -> str:
    settings = search.settings
    separations = search._limits["separation_px"]
    reach = f" from {separations.min():.3g} to {separations.max():.3g} px" if separations.size else ""
    found = counted(len(search.candidates), "candidate")
    return f"{found} above S/N {settings.threshold:g}{reach} ({settings.model} model)"


def candidate_rows(search: SearchRecord, *, negative: bool = False) -> Rows:
    scale, unit = _scale_and_unit(search)
    rows: Rows = [
        ("id", "x (px)", "y (px)", f"separation ({unit})", "PA (deg)", contrast_name(search), "S/N")
    ]
    for c in search.negative_sources if negative else search.candidates:
        place = (f"{c.x:.2f}", f"{c.y:.2f}", f"{c.separation_px * scale:.1f}", f"{c.pa_deg:.1f}")
        rows.append((f"{'N' * negative}{c.id}", *place, three_digits(c.contrast), f"{c.snr:.1f}"))
    return rows


def limits_line(search: SearchRecord) -> str:
    """The corrected limit at the inner edge, the middle and the outer edge of the search."""
    scale, unit = _scale_and_unit(search)
    separations, limits = search._limits["separation_px"], search._limits["contrast_corrected"]
    known = np.flatnonzero(np.isfinite(limits))
    title = f"5-sigma limit in {PEAK_COUNTS}" if search._peak_counts else "5-sigma contrast limit"
    title += f" at {sector(search)}" if sector(search) else ""
    if not known.size:
        return f"{title}: not measured"
    shown = np.unique(known[[0, known.size // 2, -1]])
    points = (f"{three_digits(limits[i])} at {separations[i] * scale:.0f} {unit}" for i in shown)
    return f"{title}: {', '.join(points)}"


def _scale_and_unit(search: SearchRecord) -> tuple[float, str]:
    return (1.0, "px") if search.pixel_scale_mas is None else (search.pixel_scale_mas, "mas")


def search_summary(search: SearchRecord) -> str:
    table = [aligned(candidate_rows(search))] if search.candidates else []
    return "\n".join([titled(search.name, search_headline(search)), *table, *_search_ending(search)])


def _search_ending(search: SearchRecord) -> list[str]:
    negative = [NEGATIVE_SOURCES, aligned(candidate_rows(search, negative=True))]
    return [*(negative if search.negative_sources else []), *search_notes(search), limits_line(search)]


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


def measurement_rows(fit: FitRecord) -> Rows:
    rows: Rows = [("", "median +- total error", "statistical error")]
    for name, label in (LABELS | {"contrast": contrast_name(fit)}).items():
        if name in fit.statistical_errors:
            value, error = median_and_error(fit._total[name])
            _, statistical, power = rounded(value, fit.statistical_errors[name])
            rows.append((label, plus_minus(value, error), f"{statistical}e{power}" if power else statistical))
    return rows


def evidence_rows(fit: FitRecord) -> Rows:
    rows: Rows = [
        ("S/N", f"{fit.snr:.1f}"),
        ("ln Bayes factor", _ln_bayes_factor(fit)),
        ("prior", fit.prior),
        ("false-alarm probability", f"{fit.false_alarm_probability:.2g}. {fit.false_alarm_note}"),
    ]
    if fit.verdict != "detected":
        rows.append((f"95% upper limit on {contrast_name(fit)}", three_digits(fit.contrast_upper_limit)))
    if fit.fitted_with:
        rows.append(("fitted jointly with", ", ".join(f"candidate {other}" for other in fit.fitted_with)))
    rows.append(("flags", ", ".join(fit.raised_flags) or "none"))
    if fit._checks_not_made:
        rows.append(("checks not made", f"{', '.join(fit._checks_not_made)} ({NOT_MADE})"))
    return rows + [(sampler, chain._status) for sampler, chain in fit.chains.items()]


def _ln_bayes_factor(fit: FitRecord) -> str:
    decimals = 2 if fit.ln_bayes_factor_err < 0.05 else 1
    return f"{fit.ln_bayes_factor:.{decimals}f} +- {fit.ln_bayes_factor_err:.{decimals}f}"


def error_notes(fits: Sequence[FitRecord]) -> list[str]:
    """A warning against quoting errors that leave out the calibration, which often dominates them."""
    if fits and all(fit.uncertainties == Uncertainties() for fit in fits):
        return ["Errors are statistical alone: none was given for the centre, scale, true north or PSF flux."]
    return []


def fit_summary(fit: FitRecord) -> str:
    headline = titled(fit.name, f"candidate {fit.id} is {fit.verdict}. {reason_of(fit)}")
    notes = (f"  {note}" for note in error_notes([fit]) + data_notes(fit))
    measured = [aligned(measurement_rows(fit)), *notes]
    return "\n".join([wrapped(headline), *measured, "", aligned(_folded(evidence_rows(fit)))])


def wrapped(paragraph: str) -> str:
    return textwrap.fill(
        paragraph, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def _folded(rows: Rows) -> Rows:
    """Long values continue on rows of their own."""
    folded: Rows = []
    for label, value in rows:
        lines = textwrap.wrap(value, 70, break_on_hyphens=False)
        folded += [("" if index else label, line) for index, line in enumerate(lines)]
    return folded


def companion_rows(fits: Sequence[FitRecord]) -> Rows:
    unit = "mas" if all(fit.pixel_scale_mas is not None for fit in fits) else "px"
    brightness = contrast_name(fits[0]) if fits else "contrast"
    rows: Rows = [("id", "verdict", f"separation ({unit})", "PA (deg)", brightness, "S/N", "ln B", "flags")]
    for fit in fits:
        names = (f"separation_{unit}", "pa_deg", "contrast")
        measured = (plus_minus(*median_and_error(fit._total[name])) for name in names)
        evidence = (f"{fit.snr:.1f}", _ln_bayes_factor(fit), ", ".join(fit.raised_flags) or "none")
        rows.append((str(fit.id), fit.verdict, *measured, *evidence))
    return rows


def run_headline(run: RunRecord) -> str:
    if not run.fits:
        return search_headline(run.search) if run.search else "no fits"
    verdicts = [fit.verdict for fit in run.fits]
    kinds = (kind for kind in ("detected", "ambiguous", "rejected") if kind in verdicts)
    tally = ", ".join(f"{verdicts.count(kind)} {kind}" for kind in kinds)
    return f"{counted(len(verdicts), 'candidate')} fitted: {tally}"


def disk_summary(disk: DiskRecord) -> str:
    table = [aligned(disk_text.measurement_rows(disk))] * (disk.verdict != "rejected")
    return "\n".join([wrapped(disk_text.headline(disk)), *table, *map(wrapped, disk_text.notes(disk))])


def _verdict(fit: FitRecord) -> str:
    return f"Candidate {fit.id} is {fit.verdict}. {reason_of(fit)}"


def flag_notes(fits: Sequence[FitRecord]) -> list[str]:
    """What each raised flag asks, once for all the candidates."""
    counts = Counter(name for fit in fits for name in fit.raised_flags)
    return [
        f"{name}, in {counted(n, 'candidate')}: {QUESTIONS.get(name, '')}" for name, n in counts.most_common()
    ]


def run_summary(run: RunRecord) -> str:
    disk = disk_text.suggestion(run) if run.disk is None else [disk_summary(run.disk)]
    return "\n".join([_points_summary(run), *disk])


def reason_of(fit: FitRecord) -> str:
    return fit.reason if fit.extent is None else f"{fit.reason} {disk_text.extent_line(fit)}"


def _points_summary(run: RunRecord) -> str:
    if not run.fits:
        return search_summary(run.search) if run.search else run_headline(run)
    lines = [titled(run.name, run_headline(run)), aligned(companion_rows(run.fits))]
    lines += map(wrapped, flag_notes(run.fits) if len(run.fits) > FEW_FITS else map(_verdict, run.fits))
    if unmade := dict.fromkeys(name for fit in run.fits for name in fit._checks_not_made):
        lines.append(wrapped(f"Checks not made, for {NOT_MADE}: {', '.join(unmade)}."))
    lines += error_notes(run.fits)
    return "\n".join(lines + (_search_ending(run.search) if run.search else data_notes(run.fits[0])))


def of_target(name: str | None) -> str:
    return f" of {name!r}" if name else ""


def titled(name: str | None, sentence: str) -> str:
    return f"{printable(name)}: {sentence}" if name else sentence[0].upper() + sentence[1:]
