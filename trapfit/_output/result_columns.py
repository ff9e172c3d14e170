"""The columns of each table of a search or a run."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._results.disk import DiskRecord
from .._results.fit import FitRecord
from .._results.search import SearchRecord, SetAside
from .._results.sky import magnitudes
from .._results.tables import Columns, with_contrast_unit


def candidate_columns(search: SearchRecord, *, negative: bool = False) -> Columns:
    sources = search.negative_sources if negative else search.candidates
    columns = {"id": _gather(sources, "id", int)}
    for name in ("x", "y", "separation_px", "pa_deg", "contrast", "snr"):
        columns[name] = _gather(sources, name)
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    return with_contrast_unit(columns, search._peak_counts)


def set_aside_columns(aside: SetAside) -> Columns:
    return {name: getattr(aside, name).astype(int) for name in ("x", "y", "bad_channels", "samples")}


def limit_columns(search: SearchRecord) -> Columns:
    columns = dict(search._limits)
    if search.pixel_scale_mas is not None:
        columns["separation_mas"] = columns["separation_px"] * search.pixel_scale_mas
    for name in () if search._peak_counts else ("contrast", "contrast_corrected"):
        columns[f"{name}_mag"] = magnitudes(columns[name])
    return with_contrast_unit(columns, search._peak_counts)


def companion_columns(fits: Sequence[FitRecord], pixel_scale_mas: float | None) -> Columns:
    quantities = ["x", "y", "contrast", "separation_px", "pa_deg"]
    quantities += ["separation_mas", "ra_offset_mas", "dec_offset_mas"] if pixel_scale_mas is not None else []
    columns = {"id": _gather(fits, "id", int)}
    for name in quantities:
        columns[name] = _gather(fits, name)
        columns[f"{name}_err"] = _gather(fits, f"{name}_err")
    for name in ("snr", "ln_bayes_factor", "ln_bayes_factor_err", "false_alarm_probability"):
        columns[name] = _gather(fits, name)
    columns["verdict"] = _gather(fits, "verdict", str)
    # An empty cell would be read back as a masked value, which is not a string.
    columns["flags"] = np.array([",".join(fit.raised_flags) or "none" for fit in fits], dtype=str)
    columns["contrast_upper_limit"] = _gather(fits, "contrast_upper_limit")
    for name in quantities:
        errors = [fit.statistical_errors.get(name) for fit in fits]
        columns[f"{name}_stat_err"] = np.array(errors, dtype=float)
    columns["checks_not_made"] = np.array([",".join(f._checks_not_made) or "none" for f in fits], dtype=str)
    return with_contrast_unit(columns, any(fit._peak_counts for fit in fits))


def disk_columns(disk: DiskRecord) -> Columns:
    row: dict[str, float | str] = {}
    for name, quoted in disk._quoted.items():
        row[name], row[f"{name}_err"] = quoted
    row |= {
        n: getattr(disk, n) for n in ("snr", "ln_bayes_factor", "ln_bayes_factor_err", "verdict", "model")
    }
    row["flags"] = ",".join(disk.raised_flags) or "none"
    return with_contrast_unit({name: np.array([value]) for name, value in row.items()}, disk._peak_counts)


def extent_columns(fit: FitRecord) -> Columns:
    return with_contrast_unit(
        {name: np.array([v]) for name, v in (fit.extent or {}).items()}, fit._peak_counts
    )


def _gather(items: Sequence[object], attribute: str, dtype: type = float) -> Array:
    return np.array([getattr(item, attribute) for item in items], dtype=dtype)
