"""The result of several epochs in words and rows, for the terminal and the report."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._results.summaries import convergence
from .._results.text import Rows, aligned, counted, plus_minus, rough, tally, titled, wrapped

if TYPE_CHECKING:
    from .epoch_result import Epochs

# A row of a table, and the arrays that go with it.
Row = Mapping[str, Any]


def calendar_date(mjd: float) -> str:
    return (datetime.date(1858, 11, 17) + datetime.timedelta(days=mjd)).isoformat()


def headline(result: Epochs) -> str:
    dates = {night["mjd"] for night in result._nights}.union(*(source["mjd"] for source in result._sources))
    found = tally([source["motion"] for source in result._sources], ("bound", "undecided", "background"))
    words = f"{counted(len(result._sources), 'source')} in {counted(len(dates), 'epoch')}"
    words += f" ({found})" if found else ""
    if result._stack:
        detected = [orbit["verdict"] for orbit in result._stack["orbits"]].count("detected")
        words += f", and {counted(detected, 'orbit')} detected in the stack"
    return words


def _cells(forms: str, row: Row) -> tuple[str, ...]:
    return tuple(form.format(**row) for form in forms.split())


def source_rows(result: Epochs) -> Rows:
    header = ("id", "motion", "epochs", "separation (mas)", "PA (deg)", "ln B, bound over background")
    forms = "{id} {motion} {n_epochs} {separation_mas:.1f} {pa_deg:.2f} {ln_bound_over_background:.1f}"
    return [header, *(_cells(forms, source) for source in result._sources)]


def night_rows(result: Epochs) -> Rows:
    header = ("date", "MJD", "band", "FWHM (mas)", "sources", "run")
    forms = "{mjd:.3f} {band} {fwhm_mas:.1f} {n_sources} {origin}"
    return [header, *((calendar_date(night["mjd"]), *_cells(forms, night)) for night in result._nights)]


def orbit_rows(stack: Row) -> Rows:
    rows: Rows = [("id", "verdict", "S/N", "ln B", "false alarm", "contrast", "a (au)", "e", "i (deg)")]
    for orbit in stack["orbits"]:
        first = _cells("{id} {verdict} {snr:.1f} {ln_bayes_factor:.1f} {false_alarm_probability:.1g}", orbit)
        names = ("contrast", "semi_major_axis_au", "eccentricity", "inclination_deg")
        rows.append((*first, *(plus_minus(orbit[name], orbit[f"{name}_err"]) for name in names)))
    return rows


def evidence_rows(orbit: Row) -> Rows:
    rows: Rows = [
        ("ln B, against no planet", rough(orbit["ln_bayes_factor"], orbit["ln_bayes_factor_err"])),
        ("ln B that the best night gains from the others", f"{orbit['ln_bayes_factor_other_nights']:.1f}"),
        ("ln B, against a background star", f"{orbit['ln_bound_over_background']:.1f}"),
    ]
    for sampler, found in orbit["diagnostics"].items():
        evidence = f", ln B {found['ln_z']:.1f}" if "ln_z" in found else ""
        rows.append((sampler, convergence(found["strain"] <= 1, found) + evidence))
    return rows


def stack_line(stack: Row) -> str:
    nulls = stack["null_ln_bayes_factors"]
    beyond = ", which is extrapolated" if stack["ln_bayes_factor"] > nulls.max() else ""
    return (
        f"Stack: ln B = {rough(stack['ln_bayes_factor'], stack['ln_bayes_factor_err'])} for a further planet "
        f"on any orbit. {len(nulls)} null stacks reach {nulls.max():.1f}, so the false-alarm probability is "
        f"{stack['false_alarm_probability']:.1g}{beyond}."
    )


def prior_rows(result: Epochs) -> Rows:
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
    if result._stack:
        rows.append(("stack", result._stack["prior"]))
    return [*rows, ("seed", str(result.seed))]


def summary(result: Epochs) -> str:
    lines = [titled(result.name, f"{headline(result)}.")]
    if result._sources:
        lines.append(aligned(source_rows(result)))
    lines += [
        wrapped("Source {id} is {motion}. {reason}".format(**source)) for source in result._sources[:10]
    ]
    stack = result._stack
    if stack:
        lines += [wrapped(stack_line(stack)), *([aligned(orbit_rows(stack))] if stack["orbits"] else [])]
        lines += [wrapped("Orbit {id} is {verdict}. {reason}".format(**orbit)) for orbit in stack["orbits"]]
    return "\n".join([*lines, *map(wrapped, result.notes)])
