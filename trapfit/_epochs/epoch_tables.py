"""The tables of several epochs, as columns. Arrays that go with a row are described in `Epochs`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._results.exports import orbitize_text
from .._results.tables import Columns, gather
from .published import polar

if TYPE_CHECKING:
    from .epoch_result import Epochs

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
            row["correlation"] = source["covariances"][k, 0, 1] / (east_err * north_err)
            positions.append(
                row | {"id": source["id"], "mjd": source["mjd"][k], "origin": source["origins"][k]}
            )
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
    """Every position of the sources that may be bound. An object's number is its id."""
    rows = []
    for source in result._sources:
        if source["motion"] != "background":
            measured = zip(source["mjd"], source["offsets"], source["covariances"], strict=True)
            rows += [(mjd, source["id"], *polar(offset, covariance)) for mjd, offset, covariance in measured]
    return orbitize_text(rows, "polar")
