"""The columns of each table. They stay plain arrays until asked for, as astropy.table is slow to import."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import Array
from .sky import magnitudes
from .text import amplitude_unit, printable

if TYPE_CHECKING:
    from astropy.table import Table

    from .fit import Fit, Measurement
    from .search import Candidate, Search

Columns = dict[str, Array]

_UNITS = {"x": "pix", "y": "pix", "px": "pix", "deg": "deg", "mas": "mas", "um": "um", "mag": "mag"}
_UNITS |= {"au": "AU", "yr": "yr", "msun": "solMass", "mjup": "jupiterMass", "jy": "Jy", "magnitude": "mag"}


def unit_of(column: str) -> str | None:
    """The unit that a column's name carries."""
    if "_mas_yr" in column:
        return "mas / yr"
    return next((_UNITS[word] for word in column.split("_") if word in _UNITS), None)


def as_table(columns: Mapping[str, Array]) -> Table:
    """A new astropy table, with units."""
    from astropy.table import Table

    return Table(dict(columns), units={name: unit_of(name) for name in columns if unit_of(name)})


def as_ecsv(columns: Mapping[str, Array]) -> str:
    """The text of an ECSV file. Importing astropy.table to write it would add a tenth to a whole search."""
    text = io.StringIO()
    text.write("# %ECSV 1.0\n# ---\n# datatype:\n")
    for name, values in columns.items():
        datatype = "string" if values.dtype.kind == "U" else values.dtype.name
        entries = {"name": name, "unit": unit_of(name), "datatype": datatype}
        # JSON is YAML too, and its quotes keep a column named y from being read as a truth value.
        text.write(f"# - {json.dumps({key: value for key, value in entries.items() if value})}\n")
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    csv.writer(text, delimiter=" ", lineterminator="\n").writerows([list(columns), *rows])
    return text.getvalue()


def gather(names: str, rows: Sequence[Any]) -> Columns:
    """Columns such as ``"id:int x y verdict:str"``, from mappings or objects, typed even if empty."""
    columns = {}
    for entry in names.split():
        name, _, kind = entry.partition(":")
        values = [row[name] if isinstance(row, Mapping) else getattr(row, name) for row in rows]
        columns[name] = np.array(list(map(printable, values)) if kind == "str" else values, kind or float)
    return columns


def with_contrast_unit(columns: Mapping[str, Array], unit: str | None) -> Columns:
    """A column says that contrasts are no ratios, since it stays with the rows when tables are joined."""
    count = len(next(iter(columns.values())))
    return {**columns, "contrast_unit": np.full(count, unit)} if unit else dict(columns)


def candidate_columns(search: Search, sources: Sequence[Candidate]) -> Columns:
    columns = _with_units(search, gather("id:int x y separation_px pa_deg contrast snr", sources))
    jansky = search._header.jansky
    return columns | {"flux_jy": jansky * columns["contrast"]} if jansky else columns


def limit_columns(search: Search) -> Columns:
    columns = _with_units(search, dict(search._limits))
    if not amplitude_unit(search):
        columns |= {f"{name}_mag": magnitudes(columns[name]) for name in ("contrast", "contrast_corrected")}
    return columns


def _with_units(search: Search, columns: Columns) -> Columns:
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    return with_contrast_unit(columns, amplitude_unit(search))


def measurement_columns(results: Sequence[Measurement], quantities: Iterable[str], more: str) -> Columns:
    """A row for each fit or disk. `more` names further attributes, as for `gather`."""
    columns = {}
    for name in quantities:
        quoted = [result._quoted.get(name, (np.nan, np.nan)) for result in results]
        columns[name], columns[f"{name}_err"] = np.reshape(quoted, (-1, 2)).T
    columns |= gather(f"snr ln_bayes_factor ln_bayes_factor_err verdict:str {more}", results)
    columns["flags"] = _listed(result.raised_flags for result in results)
    return with_contrast_unit(columns, next(map(amplitude_unit, results), None))


def companion_columns(fits: Sequence[Fit], pixel_scale_mas: float | None) -> Columns:
    quantities = ["x", "y", "contrast", "separation_px", "pa_deg"]
    if pixel_scale_mas is not None:
        quantities += ["separation_mas", "ra_offset_mas", "dec_offset_mas"]
    columns = gather("id:int", fits)
    columns |= measurement_columns(fits, quantities, "false_alarm_probability contrast_upper_limit")
    statistical = [fit.statistical_errors for fit in fits]
    for name in quantities:
        columns[f"{name}_stat_err"] = np.array([errors.get(name) for errors in statistical], float)
    columns["checks_not_made"] = _listed([flag.name for flag in fit.flags if not flag.made] for fit in fits)
    return columns


def _listed(rows: Iterable[Sequence[str]]) -> Array:
    """An empty cell would be read back as a masked value, which is not a string."""
    return np.array([",".join(names) or "none" for names in rows], str)
