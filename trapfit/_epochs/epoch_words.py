"""The result of several epochs in words and rows, for the terminal and the report."""

from collections import Counter

from .._output.summaries import titled, wrapped
from .._results.text import Rows, aligned, counted, plus_minus
from .epoch_records import EpochsRecord, OrbitRecord, StackRecord, calendar_date

_MOST_REASONS = 10


def headline(result: EpochsRecord) -> str:
    dates = {night["mjd"] for night in result._nights}.union(*(each.mjd.tolist() for each in result._sources))
    verdicts = Counter(source.values["motion"] for source in result._sources)
    found = ", ".join(
        f"{verdicts[word]} {word}" for word in ("bound", "undecided", "background") if verdicts[word]
    )
    words = f"{counted(len(result._sources), 'source')} in {counted(len(dates), 'epoch')}"
    words += f" ({found})" if found else ""
    if result._stack:
        detected = sum(orbit.values["verdict"] == "detected" for orbit in result._stack.orbits)
        words += f", and {counted(detected, 'orbit')} detected in the stack"
    return words


def source_rows(result: EpochsRecord) -> Rows:
    rows: Rows = [("id", "motion", "epochs", "separation (mas)", "PA (deg)", "ln B, bound over background")]
    form = "{id}|{motion}|{n_epochs}|{separation_mas:.1f}|{pa_deg:.2f}|{ln_bound_over_background:.1f}"
    return rows + [tuple(form.format(**source.values).split("|")) for source in result._sources]


def orbit_rows(stack: StackRecord) -> Rows:
    rows: Rows = [("id", "verdict", "S/N", "ln B", "false alarm", "contrast", "a (au)", "e", "i (deg)")]
    for values in (orbit.values for orbit in stack.orbits):
        first = "{id}|{verdict}|{snr:.1f}|{ln_bayes_factor:.1f}|{false_alarm_probability:.1g}".format(
            **values
        )
        names = ("contrast", "semi_major_axis_au", "eccentricity", "inclination_deg")
        rows.append((*first.split("|"), *(plus_minus(values[name], values[f"{name}_err"]) for name in names)))
    return rows


def evidence_rows(orbit: OrbitRecord) -> Rows:
    values = orbit.values
    rows: Rows = [
        ("ln B, against no planet", "{ln_bayes_factor:.1f} +- {ln_bayes_factor_err:.1f}".format(**values)),
        ("ln B that the best night gains from the others", f"{values['ln_bayes_factor_other_nights']:.1f}"),
        ("ln B, against a background star", f"{values['ln_bound_over_background']:.1f}"),
    ]
    for sampler, found in orbit.diagnostics.items():
        state = "converged" if found["strain"] <= 1 else "NOT converged"
        evidence = f", ln B {found['ln_z']:.1f}" if "ln_z" in found else ""
        rows.append((sampler, f"{state}, {found['effective_samples']:.0f} effective samples{evidence}"))
    return rows


def night_rows(result: EpochsRecord) -> Rows:
    rows: Rows = [("date", "MJD", "band", "FWHM (mas)", "sources", "run")]
    forms = ("{mjd:.3f}", "{band}", "{fwhm_mas:.1f}", "{n_sources}", "{origin}")
    for night in result._nights:
        rows.append((calendar_date(night["mjd"]), *(form.format(**night) for form in forms)))
    return rows


def stack_line(stack: StackRecord) -> str:
    nulls, ln_b = stack.null_ln_bayes_factors, stack.ln_bayes_factor
    beyond = ", which is extrapolated" if ln_b > nulls.max() else ""
    return (
        f"Stack: ln B = {ln_b:.1f} +- {stack.ln_bayes_factor_err:.1f} for a further planet on any orbit. "
        f"{len(nulls)} null stacks reach {nulls.max():.1f}, so the false-alarm probability is "
        f"{stack.false_alarm_probability:.1g}{beyond}."
    )


def prior_rows(result: EpochsRecord) -> Rows:
    star = result._star
    populations = "; ".join(
        f"{share:.0%} at ({east:g}, {north:g}) +- {sigma:g} mas/yr"
        for east, north, sigma, share in result._populations
    )
    rows: Rows = [
        ("star", "RA {:.7g}, Dec {:.7g} degrees".format(*star.position)),
        ("parallax", f"{star.parallax:g} mas"),
        ("proper motion", "{:g}, {:g} mas/yr".format(*star.proper_motion)),
        ("mass", f"{star.mass:g} +- {star.mass_err:.3g} suns"),
        ("orbits", "uniform in log semi-major axis, eccentricity, orientation and phase"),
        ("background stars' own motion", populations),
    ]
    return rows + ([("stack", result._stack.prior)] if result._stack else []) + [("seed", str(result.seed))]


def summary(result: EpochsRecord) -> str:
    lines = [titled(result.name, f"{headline(result)}.")]
    if result._sources:
        lines.append(aligned(source_rows(result)))
    shown = result._sources[:_MOST_REASONS]
    lines += [wrapped("Source {id} is {motion}. {reason}".format(**source.values)) for source in shown]
    if stack := result._stack:
        lines += [wrapped(stack_line(stack)), *([aligned(orbit_rows(stack))] if stack.orbits else [])]
        lines += [
            wrapped("Orbit {id} is {verdict}. {reason}".format(**orbit.values)) for orbit in stack.orbits
        ]
    return "\n".join([*lines, *map(wrapped, result.notes)])
