"""Results in the forms that orbitize!, species and ArviZ take."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._formats.spelling import PLAUSIBLE_MJD
from .._results.fit import FitRecord
from .._results.sky import median_and_error, with_sky_coordinates
from .._results.text import PEAK_COUNTS
from .._version import __version__

# For each choice of coordinates: orbitize!'s names for ours, and for their correlation.
_ORBITIZE = {
    "polar": ({"sep": "separation_mas", "pa": "pa_deg"}, "seppa_corr"),
    "offsets": ({"raoff": "ra_offset_mas", "decoff": "dec_offset_mas"}, "radec_corr"),
}


def detected_outwards(fits: Sequence[FitRecord]) -> dict[int, FitRecord]:
    """The detected companions, numbered from the star outwards: unlike S/N, that tends to last."""
    detected = sorted((fit for fit in fits if fit.verdict == "detected"), key=lambda fit: fit.separation_px)
    return dict(enumerate(detected, start=1))


def orbitize_csv(objects: Mapping[int, FitRecord], epoch_mjd: float, coordinates: str = "polar") -> str:
    if coordinates not in _ORBITIZE:
        raise InputError(f"There are no coordinates {coordinates!r}. Choose polar or offsets.")
    require_epoch(epoch_mjd)
    names, correlation = _ORBITIZE[coordinates]
    header = ["epoch", "object", *(name + end for name in names for end in ("", "_err")), correlation]
    rows: list[list[Any]] = [
        [float(epoch_mjd), number, *_astrometry(fit, *names.values())] for number, fit in objects.items()
    ]
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def require_epoch(epoch_mjd: float) -> None:
    first, last = PLAUSIBLE_MJD
    if not (isinstance(epoch_mjd, int | float | np.number) and first <= epoch_mjd <= last):
        raise InputError(
            f"The epoch is {epoch_mjd!r}. Give the modified Julian date (JD - 2400000.5), such as 56324.1."
        )


def _astrometry(fit: FitRecord, first: str, second: str) -> list[float]:
    if fit.pixel_scale_mas is None:
        raise InputError(
            "orbitize! needs positions in mas. Repeat the fit with a pixel scale (--pixel-scale)."
        )
    one, other = fit._total[first], fit._total[second]
    return [*median_and_error(one), *median_and_error(other), float(np.corrcoef(one, other)[0, 1])]


def species_photometry(fit: FitRecord, star_magnitudes: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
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
    if contrast < 3 * noise:  # a doubt about the PSF's flux is none about the detection
        # species reads a magnitude with no error as a one-sigma upper limit.
        return float(star - 2.5 * math.log10(max(contrast, 0) + error)), 0.0
    own_error = 2.5 / math.log(10) * error / contrast
    return float(star - 2.5 * math.log10(contrast)), math.hypot(own_error, star_error)


def species_spectrum(fit: FitRecord, star_flux: Any, resolving_power: float | None) -> tuple[Any, ...]:
    if fit.spectrum is None:
        raise InputError(f"Candidate {fit.id} has no spectrum. Give star_magnitudes for its photometry.")
    wavelengths, star = fit.spectrum.wavelength_um, _finite(_in_species_units(star_flux, fit.spectrum))
    if star is None or star.shape != wavelengths.shape or np.any(star <= 0):
        raise InputError(
            f"The star's flux must be {wavelengths.size} positive numbers: one for each of "
            "fit.spectrum.wavelength_um, in W m-2 um-1."
        )
    columns = np.column_stack([wavelengths, fit.spectrum.contrast * star, fit.spectrum.contrast_err * star])
    order = np.argsort(wavelengths)
    covariance = fit.spectrum.covariance * np.outer(star, star)
    return columns[order], covariance[np.ix_(order, order)], resolving_power


def _in_species_units(flux: Any, spectrum: Any) -> Any:
    if not hasattr(flux, "unit"):
        return flux
    from astropy import units

    try:
        return flux.to_value("W / (m2 um)", units.spectral_density(spectrum.wavelength_um * units.um))
    except ValueError:
        return None


def _finite(values: Any) -> Any:
    """The values as an array, or None unless they are all finite numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return array if np.isfinite(array).all() else None


def to_arviz(fit: FitRecord, sampler: str) -> Any:
    if sampler not in fit.chains:
        raise InputError(f"The fit has no samples from {sampler!r}. Choose {' or '.join(fit.chains)}.")
    try:
        import arviz
    except ImportError as error:
        raise ImportError("ArviZ is not installed. Install it with: pip install 'trapfit[arviz]'") from error
    chain = fit.chains[sampler]
    columns = with_sky_coordinates(chain.total, fit.pixel_scale_mas)
    draws = {name: samples.reshape(-1, chain.walkers).T.copy() for name, samples in columns.items()}
    # ArviZ 1 takes its groups as one mapping.
    old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(posterior=draws) if old else arviz.from_dict({"posterior": draws})
    data.posterior.attrs.update(inference_library=sampler, trapfit_version=__version__)
    if fit._peak_counts:
        data.posterior.attrs.update(contrast_unit=PEAK_COUNTS)
    return data
