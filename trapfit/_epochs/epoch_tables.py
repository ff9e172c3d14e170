"""The result of several epochs in tables and words."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.exports import orbitize_text
from .._results.tables import Columns, gather
from .._results.text import Rows, aligned, counted, plus_minus, rough, tally, titled, wrapped
from .astrometry import polar

if TYPE_CHECKING:
    from .epoch_result import Epochs

# A row of a table, and the arrays that go with it.
Row = Mapping[str, Any]

MOTIONS = ("bound", "undecided", "background")
_OFFSETS = "ra_offset_mas ra_offset_mas_err dec_offset_mas dec_offset_mas_err"
_SOURCES = """id:int n_epochs:int ln_bound_over_background ln_bound_over_background_err motion:str
    n_unseen:int last_mjd separation_mas pa_deg bound_misfit background_misfit own_ra_mas_yr own_ra_mas_yr_err
    own_dec_mas_yr own_dec_mas_yr_err decisive_from_mjd reason:str"""
_NIGHTS = "mjd band:int pixel_scale_mas fwhm_mas n_sources:int contrast_unit:str origin:str"
_ORBITS = f"""id:int snr ln_bayes_factor ln_bayes_factor_err false_alarm_probability verdict:str flags:str
    ln_bayes_factor_dynesty ln_bayes_factor_other_nights ln_bound_over_background contrast contrast_err
    band:int mjd {_OFFSETS} semi_major_axis_au semi_major_axis_au_err eccentricity eccentricity_err
    inclination_deg inclination_deg_err reason:str"""


def tables_of(result: Epochs) -> dict[str, Columns]:
    """By the name of the file."""
    positions = []
    for source in result._sources:
        for k, (east, north) in enumerate(source["offsets"]):
            east_err, north_err = np.sqrt(np.diag(source["covariances"][k]))
            row = dict(zip(_OFFSETS.split(), (east, east_err, north, north_err), strict=True))
            row |= {"id": source["id"], "mjd": source["mjd"][k], "origin": source["origins"][k]}
            positions.append(row | {"correlation": source["covariances"][k, 0, 1] / (east_err * north_err)})
    tables = {
        "sources": gather(_SOURCES, result._sources),
        "positions": gather(f"id:int mjd {_OFFSETS} correlation origin:str", positions),
        "nights": gather(_NIGHTS, result._nights),
    }
    if result._stack:
        along = [
            {"id": orbit["id"]} | {name: column[k] for name, column in orbit["nights"].items()}
            for orbit in result._stack["orbits"]
            for k in range(len(result._nights))
        ]
        tables["orbits"] = gather(_ORBITS, result._stack["orbits"])
        tables["orbit_positions"] = gather(f"id:int mjd band:int {_OFFSETS} snr contrast contrast_err", along)
        tables["stack_limits"] = dict(result._stack["limits"])
    return tables


def orbitize_table(result: Epochs) -> str:
    """Every position of the sources that may be bound. They count from 1, as orbitize! needs."""
    kept = sorted((each for each in result._sources if each["motion"] != "background"), key=itemgetter("id"))
    rows = [
        (mjd, number, *polar(source["offsets"][k], source["covariances"][k]))
        for number, source in enumerate(kept, start=1)
        for k, mjd in enumerate(source["mjd"])
    ]
    return orbitize_text(rows, "polar")


def calendar_date(mjd: float) -> str:
    return (datetime.date(1858, 11, 17) + datetime.timedelta(days=mjd)).isoformat()


def headline(result: Epochs) -> str:
    dates = {night["mjd"] for night in result._nights}.union(*(source["mjd"] for source in result._sources))
    words = f"{counted(len(result._sources), 'source')} in {counted(len(dates), 'epoch')}"
    if result._sources:
        words += f" ({tally([source['motion'] for source in result._sources], MOTIONS)})"
    if result._stack:
        detected = [orbit["verdict"] for orbit in result._stack["orbits"]].count("detected")
        words += f", and {counted(detected, 'orbit')} detected in the stack"
    return words


def source_rows(result: Epochs) -> Rows:
    header = ("id", "motion", "epochs", "separation (mas)", "PA (deg)", "ln B, bound over background")
    form = "{id} {motion} {n_epochs} {separation_mas:.1f} {pa_deg:.2f} {ln_bound_over_background:.1f}"
    return [header, *(tuple(form.format(**source).split()) for source in result._sources)]


def orbit_rows(stack: Row) -> Rows:
    rows: Rows = [("id", "verdict", "S/N", "ln B", "false alarm", "contrast", "a (au)", "e", "i (deg)")]
    for orbit in stack["orbits"]:
        first = "{id} {verdict} {snr:.1f} {ln_bayes_factor:.1f} {false_alarm_probability:.1g}".format(**orbit)
        names = ("contrast", "semi_major_axis_au", "eccentricity", "inclination_deg")
        rows.append((*first.split(), *(plus_minus(orbit[name], orbit[f"{name}_err"]) for name in names)))
    return rows


def stack_line(stack: Row) -> str:
    nulls = stack["null_ln_bayes_factors"]
    beyond = ", which is extrapolated" if stack["ln_bayes_factor"] > nulls.max() else ""
    return (
        f"Stack: ln B = {rough(stack['ln_bayes_factor'], stack['ln_bayes_factor_err'])} for a further planet "
        f"on any orbit. {len(nulls)} null stacks reach {nulls.max():.1f}, so the false-alarm probability is "
        f"{stack['false_alarm_probability']:.1g}{beyond}."
    )


def summary(result: Epochs) -> str:
    lines = [titled(result.name, f"{headline(result)}.")]
    if result._sources:
        lines.append(aligned(source_rows(result)))
        lines += [wrapped("Source {id} is {motion}. {reason}".format(**row)) for row in result._sources[:10]]
    if stack := result._stack:
        lines += [wrapped(stack_line(stack)), *([aligned(orbit_rows(stack))] if stack["orbits"] else [])]
        lines += [wrapped("Orbit {id} is {verdict}. {reason}".format(**row)) for row in stack["orbits"]]
    return "\n".join([*lines, *map(wrapped, result.notes)])
