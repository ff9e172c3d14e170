"""The result of characterizing one candidate."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._base.settings import Settings, Uncertainties
from .._base.types import Array
from . import tables, text
from .flags import Flag
from .frozen import Immutable
from .sky import median_and_error, with_sky_coordinates

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Chain(Immutable):
    """Equally weighted posterior samples of one sampler.

    Attributes
    ----------
    statistical : mapping of str to (sample,) array
        ``x``, ``y`` (pixels) and ``contrast``, from the data's noise alone.
    total : mapping of str to (sample,) array
        The same samples with the calibration's uncertainties drawn in, and ``pixel_scale_mas`` if known.
    walkers : int
        Samples are ordered (step, walker); 1 for dynesty.
    diagnostics : mapping of str to float
        emcee: ``autocorrelation_time``, ``effective_samples``, ``steps``, ``acceptance``, ``calls``.
        dynesty: ``ln_z``, ``ln_z_err`` (both relative to no planet), ``effective_samples``, ``calls``.
    """

    statistical: Mapping[str, Array]
    total: Mapping[str, Array]
    walkers: int
    converged: bool
    diagnostics: Mapping[str, float]

    @property
    def _status(self) -> str:
        parts = ["converged" if self.converged else "NOT converged"]
        for key, form in (
            ("effective_samples", "{:.0f} effective samples"),
            ("autocorrelation_time", "autocorrelation time {:.1f} steps"),
        ):
            if math.isfinite(self.diagnostics.get(key, math.nan)):
                parts.append(form.format(self.diagnostics[key]))
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<Chain of {len(next(iter(self.total.values())))} samples: {self._status}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(Immutable):
    """Contrast against wavelength.

    Attributes
    ----------
    wavelength_um, contrast : (wavelength,) arrays
    covariance, statistical_covariance : (wavelength, wavelength) arrays
        With and without the uncertainty of the PSF's flux.
    template_ln_bayes_factors : mapping of str to float
        Evidence for a planet with each template spectrum, against no planet.
    best_template : str
        The name of the template or the built-in shape that suits it best, and that its S/N is for.
    """

    wavelength_um: Array
    contrast: Array
    covariance: Array
    statistical_covariance: Array
    template_ln_bayes_factors: Mapping[str, float]
    best_template: str | None = None
    _peak_counts: bool = False

    @property
    def contrast_err(self) -> Array:
        """The (wavelength,) total errors. Channels are correlated: fit models with `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Array:
        """The (wavelength, wavelength) correlation matrix of the total errors."""
        return self.covariance / np.outer(self.contrast_err, self.contrast_err)

    @property
    def table(self) -> Table:
        """The spectrum, with the columns of ``spectrum.ecsv``."""
        return tables.as_table(self._columns())

    def _columns(self) -> tables.Columns:
        columns = {name: getattr(self, name) for name in ("wavelength_um", "contrast", "contrast_err")}
        columns["contrast_stat_err"] = np.sqrt(np.diag(self.statistical_covariance))
        return tables.with_contrast_unit(columns, self._peak_counts)

    def __repr__(self) -> str:
        reach = f"{self.wavelength_um.min():.4g} to {self.wavelength_um.max():.4g} um"
        return f"<Spectrum of {text.counted(self.contrast.size, 'channel')}, {reach}>"


def _quoted(name: str, meaning: str) -> tuple[cached_property[float], cached_property[float]]:
    """Properties for a quantity's posterior median and its total error."""

    def part(index: int, doc: str) -> cached_property[Any]:
        quoted = cached_property(lambda fit: fit._medians_and_errors.get(name, (None, None))[index])
        quoted.__doc__ = doc
        return quoted

    error = f"Total error of `{name}`: half its 16 to 84% interval."
    return part(0, f"{meaning}: the posterior median."), part(1, error)


# Without a pixel scale, these are None.
_quoted_mas = cast("Callable[[str, str], tuple[cached_property[float | None], ...]]", _quoted)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitRecord(Immutable):
    """What a fit measured. `Fit` documents it, and adds its tables, figures and files."""

    id: int
    name: str | None
    chains: Mapping[str, Chain]
    snr: float
    ln_bayes_factor: float
    ln_bayes_factor_err: float
    ln_evidence_no_planet: float
    prior: str
    prior_sensitivity: Mapping[str, float]
    false_alarm_probability: float
    false_alarm_note: str
    contrast_upper_limit: float
    verdict: str
    reason: str
    flags: tuple[Flag, ...]
    calibration: Mapping[str, float]
    spectrum: Spectrum | None
    fitted_with: tuple[int, ...]
    seed: int
    fwhm_px: float
    pixel_scale_mas: float | None
    wavelengths_um: Array | None
    uncertainties: Uncertainties
    _settings: Settings
    # For the diagnostic figure: data, model, residual are (y, x) S/N stamps on the sky, whose pixel centres
    # lie at stamp_x and stamp_y; frame_snr and frame_model are (frame,) shares that sum to the S/N.
    _diagnostics: Mapping[str, Array]
    _peak_counts: bool = False
    _n_references: int = 0
    extent: Mapping[str, float] | None = None

    x, x_err = _quoted("x", "Offset from the star in pixels, to the west")
    y, y_err = _quoted("y", "Offset from the star in pixels, to the north")
    contrast, contrast_err = _quoted("contrast", "Multiple of the scaled PSF, or peak counts with a stand-in")
    separation_px, separation_px_err = _quoted("separation_px", "Distance from the star")
    pa_deg, pa_deg_err = _quoted("pa_deg", "Position angle east of north, from 0 to 360")
    separation_mas, separation_mas_err = _quoted_mas("separation_mas", "Distance from the star")
    ra_offset_mas, ra_offset_mas_err = _quoted_mas("ra_offset_mas", "Offset to the east")
    dec_offset_mas, dec_offset_mas_err = _quoted_mas("dec_offset_mas", "Offset to the north")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spectrum is not None and self.spectrum._peak_counts != self._peak_counts:
            vars(self)["spectrum"] = replace(self.spectrum, _peak_counts=self._peak_counts)

    @property
    def _sampler(self) -> str:
        """The sampler whose numbers are quoted."""
        return "emcee" if "emcee" in self.chains else "dynesty"

    @property
    def _total(self) -> dict[str, Array]:
        return with_sky_coordinates(self.chains[self._sampler].total, self.pixel_scale_mas)

    @cached_property
    def _medians_and_errors(self) -> Mapping[str, tuple[float, float]]:
        return {name: median_and_error(samples) for name, samples in self._total.items()}

    @property
    def settings(self) -> Settings:
        """The options of the noise model and of the search behind the evidence."""
        return self._settings

    @property
    def statistical_errors(self) -> dict[str, float]:
        """Errors from the data's noise alone, by the name of the quantity, such as ``"pa_deg"``."""
        columns = with_sky_coordinates(self.chains[self._sampler].statistical, self.pixel_scale_mas)
        return {name: median_and_error(samples)[1] for name, samples in columns.items()}

    @property
    def raised_flags(self) -> tuple[str, ...]:
        """Names of the vetting checks that the candidate failed."""
        return tuple(flag.name for flag in self.flags if flag.raised)

    @property
    def _checks_not_made(self) -> tuple[str, ...]:
        return tuple(flag.name for flag in self.flags if not flag.made)
