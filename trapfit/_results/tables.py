"""The columns of each table. They stay plain arrays until asked for, as astropy.table is slow to import."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.types import Array
from .sky import magnitudes
from .text import PEAK_COUNTS, printable

if TYPE_CHECKING:
    from astropy.table import Table

    from .disk import Disk
    from .fit import Fit, Spectrum
    from .search import Candidate, Search

Columns = dict[str, Array]

_UNITS = {"x": "pix", "y": "pix", "px": "pix", "deg": "deg", "mas": "mas", "um": "um", "mag": "mag"}
_UNITS |= {"au": "AU", "yr": "yr", "msun": "solMass"}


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


def with_contrast_unit(columns: Mapping[str, Array], peak_counts: bool) -> Columns:
    """A column says that contrasts are peak counts, since it stays with the rows when tables are joined."""
    unit = np.full(len(next(iter(columns.values()))), PEAK_COUNTS)
    return {**columns, "contrast_unit": unit} if peak_counts else dict(columns)


def one_row(values: Mapping[str, Any], peak_counts: bool) -> Columns:
    return with_contrast_unit({name: np.array([value]) for name, value in values.items()}, peak_counts)


def listed(names: Sequence[str]) -> str:
    """An empty cell would be read back as a masked value, which is not a string."""
    return ",".join(names) or "none"


def candidate_columns(search: Search, sources: Sequence[Candidate]) -> Columns:
    columns = gather("id:int x y separation_px pa_deg contrast snr", sources)
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    return with_contrast_unit(columns, search._peak_counts)


def limit_columns(search: Search) -> Columns:
    columns = dict(search._limits)
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    if not search._peak_counts:
        columns |= {f"{name}_mag": magnitudes(columns[name]) for name in ("contrast", "contrast_corrected")}
    return with_contrast_unit(columns, search._peak_counts)


def companion_columns(fits: Sequence[Fit], pixel_scale_mas: float | None) -> Columns:
    quantities = ["x", "y", "contrast", "separation_px", "pa_deg"]
    if pixel_scale_mas is not None:
        quantities += ["separation_mas", "ra_offset_mas", "dec_offset_mas"]
    columns = gather("id:int " + " ".join(f"{name} {name}_err" for name in quantities), fits)
    columns |= gather("snr ln_bayes_factor ln_bayes_factor_err false_alarm_probability verdict:str", fits)
    columns["flags"] = np.array([listed(fit.raised_flags) for fit in fits], str)
    columns |= gather("contrast_upper_limit", fits)
    statistical = [fit.statistical_errors for fit in fits]
    for name in quantities:
        columns[f"{name}_stat_err"] = np.array([errors.get(name) for errors in statistical], float)
    not_made = [[flag.name for flag in fit.flags if not flag.made] for fit in fits]
    columns["checks_not_made"] = np.array([listed(names) for names in not_made], str)
    return with_contrast_unit(columns, any(fit._peak_counts for fit in fits))


def spectrum_columns(spectrum: Spectrum) -> Columns:
    columns = {name: getattr(spectrum, name) for name in ("wavelength_um", "contrast", "contrast_err")}
    columns["contrast_stat_err"] = np.sqrt(np.diag(spectrum.statistical_covariance))
    return with_contrast_unit(columns, spectrum._peak_counts)


def disk_columns(disk: Disk) -> Columns:
    row: dict[str, Any] = {}
    for name, quoted in disk._quoted.items():
        row[name], row[f"{name}_err"] = quoted
    for name in ("snr", "ln_bayes_factor", "ln_bayes_factor_err", "verdict", "model"):
        row[name] = getattr(disk, name)
    return one_row(row | {"flags": listed(disk.raised_flags)}, disk._peak_counts)
