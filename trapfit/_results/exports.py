"""Results in the forms that orbitize!, species and ArviZ take."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import InputError
from .._formats.spelling import PLAUSIBLE_MJD
from .._physics.host import Host
from .._version import __version__
from .sky import position_names
from .text import PEAK_COUNTS

if TYPE_CHECKING:
    from .fit import Fit

_ORBITIZE_COLUMNS = {
    "polar": "sep,sep_err,pa,pa_err,seppa_corr",
    "offsets": "raoff,raoff_err,decoff,decoff_err,radec_corr",
}


def orbitize_csv(fits: Sequence[Fit], epoch_mjd: float, coordinates: str) -> str:
    """The objects are numbered from the star outwards: unlike their S/N, that tends to last."""
    first, second = position_names(coordinates, in_mas=True)
    require_epoch(epoch_mjd)
    if any(fit.pixel_scale_mas is None for fit in fits):
        raise InputError("orbitize! needs positions in mas. Repeat the fit with a pixel scale.")
    rows = []
    for number, fit in enumerate(sorted(fits, key=lambda fit: fit.separation_px), start=1):
        correlation = np.corrcoef(fit._total[first], fit._total[second])[0, 1]
        rows.append((float(epoch_mjd), number, *fit._quoted[first], *fit._quoted[second], correlation))
    return orbitize_text(rows, coordinates)


def orbitize_text(rows: Sequence[Sequence[Any]], coordinates: str) -> str:
    header = ("epoch", "object", _ORBITIZE_COLUMNS[coordinates])
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def require_epoch(epoch_mjd: float) -> None:
    first, last = PLAUSIBLE_MJD
    if not (isinstance(epoch_mjd, int | float | np.number) and first <= epoch_mjd <= last):
        raise InputError(
            f"The epoch is {epoch_mjd!r}. Give the modified Julian date (JD - 2400000.5), such as 56324.1."
        )


def to_species(fit: Fit, magnitudes: Any, flux: Any, name: str, power: float | None) -> dict[str, Any]:
    if fit._header.is_flux or (fit._header.jansky and magnitudes is None and flux is None):
        return {"app_mag": _calibrated_photometry(fit, magnitudes)}
    if fit._peak_counts:
        raise InputError(
            "The PSF was a stand-in, so contrasts are peak counts and give no magnitude or flux. Repeat "
            "the fit with the star's own PSF, or with the star's peak counts as --psf-scale."
        )
    if magnitudes is None and flux is None:
        raise InputError("species takes fluxes, not contrasts. Give star_magnitudes or star_flux.")
    photometry = {} if magnitudes is None else {"app_mag": _photometry(fit, magnitudes)}
    return photometry if flux is None else photometry | {"spectrum": {name: (*_spectrum(fit, flux), power)}}


def _calibrated_photometry(fit: Fit, star_magnitudes: Any) -> dict[str, Any]:
    """The source's own flux needs no star. `star_magnitudes` may still name the filter."""
    host = Host.of(fit._header)
    if host.zero_point is None:
        raise InputError(f"Vega's flux in the filter {host.filter} is not known. Use the column flux_jy.")
    instrument = "MIRI" if str(host.filter).endswith("C") else "NIRCam"
    usual = f"JWST/{instrument}.{host.filter}" if "/" not in str(host.filter) else str(host.filter)
    name = next(iter(star_magnitudes)) if isinstance(star_magnitudes, Mapping) and star_magnitudes else usual
    return _photometry(fit, {name: host.zero_point})


def _photometry(fit: Fit, star_magnitudes: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    if fit.spectrum is None:
        channels = [(fit.contrast, fit.contrast_err, fit.statistical_errors["contrast"])]
    else:
        noise = np.sqrt(np.diag(fit.spectrum.statistical_covariance))
        channels = list(zip(fit.spectrum.contrast, fit.spectrum.contrast_err, noise, strict=True))
    stars = _finite(list(star_magnitudes.values()) if isinstance(star_magnitudes, Mapping) else None)
    if stars is None or stars.shape != (len(channels), 2) or np.any(stars[:, 1] < 0):
        raise InputError(
            f"The star's magnitudes are {star_magnitudes!r}. Give {{filter: (magnitude, error)}} with one "
            f"filter for each of the fit's channels ({len(channels)}), in their order."
        )
    rows = zip(star_magnitudes, channels, stars, strict=True)
    return {name: _apparent_magnitude(*channel, *star) for name, channel, star in rows}


def _apparent_magnitude(
    contrast: float, error: float, noise: float, star: float, star_error: float
) -> tuple[float, float]:
    if contrast < 3 * noise:  # A doubt about the PSF's flux is none about the detection.
        # species reads a magnitude with no error as a one-sigma upper limit.
        return float(star - 2.5 * math.log10(max(contrast, 0) + error)), 0.0
    own_error = 2.5 / math.log(10) * error / contrast
    return float(star - 2.5 * math.log10(contrast)), math.hypot(own_error, star_error)


def _spectrum(fit: Fit, star_flux: Any) -> tuple[Any, ...]:
    """Wavelength, flux and error as columns, and the covariance, in the order of wavelength."""
    from astropy import units

    if fit.spectrum is None:
        raise InputError(f"Candidate {fit.id} has no spectrum. Give star_magnitudes for its photometry.")
    wavelengths = fit.spectrum.wavelength_um
    if isinstance(star_flux, units.Quantity):
        try:
            star_flux = star_flux.to_value("W / (m2 um)", units.spectral_density(wavelengths * units.um))
        except ValueError:
            star_flux = None
    star = _finite(star_flux)
    if star is None or star.shape != wavelengths.shape or np.any(star <= 0):
        raise InputError(
            f"The star's flux must be {wavelengths.size} positive numbers: one for each of "
            "fit.spectrum.wavelength_um, in W m-2 um-1."
        )
    columns = np.column_stack([wavelengths, fit.spectrum.contrast * star, fit.spectrum.contrast_err * star])
    order = np.argsort(wavelengths)
    covariance = fit.spectrum.covariance * np.outer(star, star)
    return columns[order], covariance[np.ix_(order, order)]


def _finite(values: Any) -> Any:
    """The values as an array, or None unless they are all finite numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return array if np.isfinite(array).all() else None


def to_arviz(fit: Fit, sampler: str) -> Any:
    if sampler not in fit.chains:
        raise InputError(f"The fit has no samples from {sampler!r}. Choose {' or '.join(fit.chains)}.")
    try:
        import arviz
    except ImportError as error:
        raise ImportError("ArviZ is not installed. Install it with: pip install 'trapfit[arviz]'") from error
    chain = fit.chains[sampler]
    columns = fit._quantities(chain.total)
    draws = {name: samples.reshape(-1, chain.walkers).T.copy() for name, samples in columns.items()}
    # ArviZ 1 takes its groups as one mapping.
    old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(posterior=draws) if old else arviz.from_dict({"posterior": draws})
    data.posterior.attrs.update(inference_library=sampler, trapfit_version=__version__)
    if fit._peak_counts:
        data.posterior.attrs.update(contrast_unit=PEAK_COUNTS)
    return data
