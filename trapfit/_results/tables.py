"""The columns of each table. They stay plain arrays until asked for, as astropy.table is slow to import."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from .sky import magnitudes

if TYPE_CHECKING:
    from astropy.table import Table

    from .fit import Fit, Spectrum
    from .search import Search

Columns = dict[str, Array]

PIXEL_QUANTITIES = ("x", "y", "contrast", "separation_px", "pa_deg")
MAS_QUANTITIES = ("separation_mas", "ra_offset_mas", "dec_offset_mas")
_EVIDENCE = ("snr", "ln_bayes_factor", "ln_bayes_factor_err", "false_alarm_probability")
_UNITS = {"x": "pix", "y": "pix", "px": "pix", "deg": "deg", "mas": "mas", "um": "um", "mag": "mag"}


def unit_of(column: str) -> str | None:
    """The unit that a column's name carries."""
    return next((_UNITS[word] for word in column.split("_") if word in _UNITS), None)


def as_table(columns: Mapping[str, Array]) -> Table:
    """A new astropy table, with units."""
    from astropy.table import Table

    return Table(dict(columns), units={name: unit for name in columns if (unit := unit_of(name))})


def candidate_columns(search: Search) -> Columns:
    columns = {"id": _gather(search.candidates, "id", int)}
    for name in ("x", "y", "separation_px", "pa_deg", "contrast", "snr"):
        columns[name] = _gather(search.candidates, name)
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    return columns


def limit_columns(search: Search) -> Columns:
    columns = dict(search._limits)
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    for name in ("contrast", "contrast_corrected"):
        columns[f"{name}_mag"] = magnitudes(columns[name])
    return columns


def companion_columns(fits: Sequence[Fit], *, in_mas: bool) -> Columns:
    quantities = PIXEL_QUANTITIES + (MAS_QUANTITIES if in_mas else ())
    columns = {"id": _gather(fits, "id", int)}
    for name in quantities:
        columns[name] = _gather(fits, name)
        columns[f"{name}_err"] = _gather(fits, f"{name}_err")
    columns |= {name: _gather(fits, name) for name in _EVIDENCE}
    columns["verdict"] = _gather(fits, "verdict", str)
    # An empty cell would be read back as a masked value, which is not a string.
    columns["flags"] = np.array([",".join(fit.raised_flags) or "none" for fit in fits], dtype=str)
    columns["contrast_upper_limit"] = _gather(fits, "contrast_upper_limit")
    for name in quantities:
        errors = [fit.statistical_errors.get(name) for fit in fits]
        columns[f"{name}_stat_err"] = np.array(errors, dtype=float)
    return columns


def spectrum_columns(spectrum: Spectrum) -> Columns:
    return {
        "wavelength_um": spectrum.wavelength_um,
        "contrast": spectrum.contrast,
        "contrast_err": spectrum.contrast_err,
        "contrast_stat_err": np.sqrt(np.diag(spectrum.statistical_covariance)),
    }


def _gather(items: Sequence[object], attribute: str, dtype: type = float) -> Array:
    return np.array([getattr(item, attribute) for item in items], dtype=dtype)
