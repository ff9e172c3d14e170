"""The columns and sentences that a star, or a calibrated cube, adds to a result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import Array, InputError
from .._physics.completeness import MAP_AXES, MAP_MASSES, View
from .._physics.evolution import MODELS
from .._physics.field_stars import stars_brighter
from .._physics.host import MAG_PER_LN, Host
from .._physics.masses import Mass, least_masses, mass_of
from .sky import magnitudes
from .text import Rows, plus_minus, three_digits

if TYPE_CHECKING:
    from .fit import Fit
    from .search import Search

Columns = dict[str, Array]
# No search for planets is as shallow as this everywhere, and no companion is brighter than its star.
_SHALLOWEST = 0.05


def require_flux_ratios(host: Host, peak_counts: bool, contrasts: Any = ()) -> None:
    """The star's magnitude needs true flux ratios. `contrasts` are the errors of some."""
    if host.star.magnitude is None or host.jansky:
        return
    fix = "Give the star's own PSF, with --psf-scale if it is normalized or has another exposure."
    if peak_counts:
        raise InputError(f"--star-magnitude needs flux ratios, and the PSF is a stand-in of unit peak. {fix}")
    if len(contrasts) and np.nanmin(contrasts) > _SHALLOWEST:
        raise InputError(
            f"--star-magnitude needs flux ratios, but the PSF is far fainter than the star. {fix}"
        )


def require_channels(host: Host, wavelengths_um: Array | None) -> None:
    """Several filters are one for each channel."""
    count = 1 if wavelengths_um is None else len(wavelengths_um)
    if len(host.bands) not in (0, 1, count):
        raise InputError(
            f"--filter names {len(host.bands)} bands for {count} channel(s). Give one, or one each."
        )


def companion_physics(fits: Sequence[Fit], host: Host, scale_mas: float | None) -> Columns:
    """Whichever columns the host can give."""

    def column(name: str) -> Array:
        return np.array([getattr(fit, name) for fit in fits], float)

    columns: Columns = {}
    contrasts, errors = column("contrast"), column("contrast_err")
    if host.unit_flux:
        unit, share = host.unit_flux
        columns |= {"flux_jy": unit * contrasts, "flux_jy_err": unit * np.hypot(errors, share * contrasts)}
    if host.zero_point:
        columns["magnitude"] = host.zero_point[0] + magnitudes(contrasts)
        columns["magnitude_err"] = np.hypot(host.zero_point[1], MAG_PER_LN * errors / contrasts)
    if host.star.parsecs and scale_mas:
        parsecs, error = host.star.parsecs
        columns["projected_au"] = au = column("separation_mas") * parsecs / 1000
        columns["projected_au_err"] = np.hypot(
            column("separation_mas_err") * parsecs / 1000, au * error / parsecs
        )
    if not host.lacks:
        masses = [mass_of_fit(fit, host) for fit in fits]
        columns["mass_mjup"] = np.array([mass.median for mass in masses])
        for name in ("p16", "p84", "p2p5", "p97p5"):
            columns[f"mass_mjup_{name}"] = np.array([getattr(mass, name) for mass in masses])
        columns["evolution"] = np.full(len(fits), host.evolution)
        for model in MODELS:
            with suppress(InputError):  # It lacks the band.
                columns[f"mass_mjup_{model}"] = np.array([mass_of_fit(f, host, model).median for f in fits])
        for name, end in (("lighter", 0), ("heavier", -1)):
            columns[f"mass_mjup_{name}"] = np.array([(m.solutions or (math.nan,))[end] for m in masses])
    if host.zero_point and host.star.position and scale_mas:
        area = math.pi * (column("separation_mas") / 1000) ** 2
        expected = area * stars_brighter(columns["magnitude"], host.star.position)
        columns["background_probability"] = -np.expm1(-expected)
    return columns


def mass_of_fit(fit: Fit, host: Host, model: str | None = None) -> Mass:
    """A source that was rejected has none."""
    if fit.verdict == "rejected":
        host.tracks(model)
        return Mass()
    spectrum = None if fit.spectrum is None else (fit.spectrum.contrast, fit.spectrum.covariance)
    return mass_of(host, fit._total["contrast"], spectrum, model)


def limit_physics(search: Search, host: Host) -> Columns:
    """Of the corrected limit."""
    columns, limits = {}, search._limits["contrast_corrected"]
    if host.unit_flux:
        columns["flux_jy"] = host.unit_flux[0] * limits
    if host.zero_point:
        columns["magnitude"] = host.zero_point[0] + magnitudes(limits)
    if host.star.parsecs and search.pixel_scale_mas:
        arcsec = search._limits["separation_px"] * search.pixel_scale_mas / 1000
        columns["separation_au"] = arcsec * host.star.parsecs[0]
    if not host.lacks:
        columns["mass_mjup"] = least_masses(host, limits)
    return columns


def view_of(search: Search | None, host: Host, mjd: float | None = None) -> View | None:
    """None unless the search has masses and au."""
    if search is None or search.pixel_scale_mas is None or host.lacks:
        return None
    return View(host, search.likelihood, search.fwhm_px, search.pixel_scale_mas, mjd)


def mass_map_columns(chances: Array, name: str = "probability") -> Columns:
    """From a map (mass, axis)."""
    masses, axes = np.meshgrid(MAP_MASSES, MAP_AXES, indexing="ij")
    return {"mass_mjup": masses.ravel(), "sma_au": axes.ravel(), name: chances.ravel()}


def physical_findings(fits: Sequence[Fit], columns: Columns, host: Host) -> list[str | Rows]:
    """A table of the sources that were not rejected, and what to know of it."""
    findings: list[str | Rows] = []
    kept = [k for k, fit in enumerate(fits) if fit.verdict != "rejected"]
    rows = [
        {"id": str(fits[k].id)} | _cells({name: values[k] for name, values in columns.items()}) for k in kept
    ]
    if rows and len(rows[0]) > 1:
        findings.append([tuple(rows[0]), *(tuple(row.values()) for row in rows)])
    if not host.lacks:
        age = "{:g} +- {:g}".format(*host.star.age).removesuffix(" +- 0")
        findings.append(
            f"Masses are those of the {host.evolution} tracks in {host.filter}, at {age} Myr, "
            "for a bound companion. Their errors leave out those of the model."
        )
    elif host.star.age:
        findings.append(f"For masses, give {' and '.join(host.lacks)} too.")
    return findings


def _cells(row: dict[str, float]) -> dict[str, str]:
    labels = {"flux_jy": "flux (Jy)", "magnitude": "magnitude", "projected_au": "projected (au)"}
    cells = {label: plus_minus(row[key], row[f"{key}_err"]) for key, label in labels.items() if key in row}
    if "mass_mjup" in row:
        median, low, high, lighter, heavier = (
            three_digits(row[f"mass_mjup{end}"]) for end in ("", "_p16", "_p84", "_lighter", "_heavier")
        )
        interval = f"{median} ({low} to {high})" + ("" if lighter == "nan" else f": {lighter} or {heavier}")
        limit = "no tracks" if low == "nan" else f"over {low}" if high == "inf" else f"under {high}"
        cells["mass (Jupiters)"] = limit if median == "nan" else interval
        others = {model: row.get(f"mass_mjup_{model}", math.nan) for model in MODELS}
        known = [f"{model} {three_digits(mass)}" for model, mass in others.items() if math.isfinite(mass)]
        cells["by model"] = ", ".join(known) or "none"
    if "background_probability" in row:
        cells["chance of a field star"] = f"{row['background_probability']:.1g}"
    return cells
