"""What any fit gives, and what that of a point source gives besides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._base import Array, PathLike
from .._base.header import Header
from .._base.settings import Settings, Uncertainties
from ..inference.checks import Flag
from . import exports, figures, summaries, tables, writer
from .frozen import freeze_fields, record
from .pages import render_page
from .run import Run
from .sky import median_and_error, with_sky_coordinates
from .text import PEAK_COUNTS, counted, of_target

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from ..inference.samplers import Samples


@record
class Chain:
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

    @classmethod
    def _of(cls, draws: Samples, statistical: Mapping[str, Array], total: Mapping[str, Array]) -> Chain:
        record: Any = {"walkers": draws.walkers, "diagnostics": draws.diagnostics}
        return cls(statistical=statistical, total=total, converged=draws.unconverged <= 1, **record)

    def __repr__(self) -> str:
        count = len(next(iter(self.total.values())))
        return f"<Chain of {count} samples: {summaries.convergence(self.converged, self.diagnostics)}>"


@record
class Spectrum:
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
        columns = {name: getattr(self, name) for name in ("wavelength_um", "contrast", "contrast_err")}
        columns["contrast_stat_err"] = np.sqrt(np.diag(self.statistical_covariance))
        return tables.as_table(tables.with_contrast_unit(columns, PEAK_COUNTS if self._peak_counts else None))

    def __repr__(self) -> str:
        reach = f"{self.wavelength_um.min():.4g} to {self.wavelength_um.max():.4g} um"
        return f"<Spectrum of {counted(self.contrast.size, 'channel')}, {reach}>"


@record
class Measurement:
    """The posterior, evidence and verdict of a point source or a disk."""

    name: str | None
    chains: Mapping[str, Chain]
    snr: float
    ln_bayes_factor: float
    ln_bayes_factor_err: float
    verdict: str
    reason: str
    flags: tuple[Flag, ...]
    calibration: Mapping[str, float]
    seed: int
    fwhm_px: float
    pixel_scale_mas: float | None
    _peak_counts: bool = False
    _header: Header = field(default_factory=Header)

    def _quantities(self, samples: Mapping[str, Array]) -> dict[str, Array]:
        """Samples of all that is quoted, from those of a chain."""
        return dict(samples)

    @property
    def _sampler(self) -> str:
        return "emcee" if "emcee" in self.chains else "dynesty"

    @property
    def _total(self) -> dict[str, Array]:
        return self._quantities(self.chains[self._sampler].total)

    @cached_property
    def _quoted(self) -> Mapping[str, tuple[float, float]]:
        return {name: median_and_error(samples) for name, samples in self._total.items()}

    @property
    def statistical_errors(self) -> dict[str, float]:
        """Errors from the data's noise alone, by the name of the quantity, such as ``"pa_deg"``."""
        columns = self._quantities(self.chains[self._sampler].statistical)
        return {name: median_and_error(samples)[1] for name, samples in columns.items()}

    @property
    def raised_flags(self) -> tuple[str, ...]:
        """Names of the vetting checks that it failed."""
        return tuple(flag.name for flag in self.flags if flag.raised)

    @property
    def samples(self) -> Table:
        """Equally weighted samples with total errors, from emcee if it ran, else from dynesty.

        ``pa_deg`` has no jump at north, so its tails may pass either end of its range.
        """
        return tables.as_table(self._total)


def _measured(name: str, meaning: str) -> tuple[cached_property[float], ...]:
    """Properties for a quantity's posterior median and its total error."""
    median = cached_property(lambda fit: fit._quoted.get(name, (None, None))[0])
    median.__doc__ = f"{meaning}: the posterior median."
    error = cached_property(lambda fit: fit._quoted.get(name, (None, None))[1])
    error.__doc__ = f"Total error of `{name}`: half its 16 to 84% interval."
    return median, error


# Without a pixel scale, these are None.
_measured_mas = cast("Callable[[str, str], tuple[cached_property[float | None], ...]]", _measured)


@record
class Fit(Measurement):
    """Posterior, evidence and verdict for one candidate.

    Attributes
    ----------
    x, y, contrast, separation_px, pa_deg, separation_mas, ra_offset_mas, dec_offset_mas : float
        Posterior medians, with total errors such as `x_err`. Without a pixel scale, those in mas are None.
    chains : mapping of str to Chain
        By sampler: ``emcee``, ``dynesty`` or both.
    snr : float
        Calibrated S/N at the best position.
    ln_bayes_factor, ln_bayes_factor_err : float
        For this planet anywhere in the searched field, against the same field without it.
    ln_evidence_no_planet : float
        Log density of the fitted pixels under the noise model alone.
    prior : str
        The priors behind the Bayes factor, in words.
    prior_sensitivity : mapping of str to float
        The log Bayes factor under other priors, by their description.
    false_alarm_probability : float
        Chance of a noise peak this strong anywhere in the searched field.
    false_alarm_note : str
        How far the null sample reaches, and whether the probability is extrapolated.
    contrast_upper_limit : float
        The posterior's 95th percentile.
    verdict : str
        ``detected``, ``ambiguous`` or ``rejected``, for the reason in `reason`.
    flags : tuple of Flag
        Every vetting check, raised or not.
    calibration : mapping of str to float
        ``contrast_scale``, ``radial_scale``, ``tangential_scale``, ``degrees_of_freedom``,
        ``ln_bayes_factor_quadrature``.
    fitted_with : tuple of int
        Ids of the candidates that share this posterior.
    extent : mapping of str to float, or None
        If it is ``not_point_like``, an elliptical Gaussian's ``ln_bayes_factor`` against a point; and, each
        with ``_err``, its ``x``, ``y``, ``contrast``, ``major_fwhm_px``, ``minor_fwhm_px``, ``major_pa_deg``.
    """

    id: int
    ln_evidence_no_planet: float
    prior: str
    prior_sensitivity: Mapping[str, float]
    false_alarm_probability: float
    false_alarm_note: str
    contrast_upper_limit: float
    spectrum: Spectrum | None
    fitted_with: tuple[int, ...]
    wavelengths_um: Array | None
    uncertainties: Uncertainties
    _settings: Settings
    # For the diagnostic figure: data, model, residual are (y, x) S/N stamps on the sky, whose pixel centres
    # lie at stamp_x and stamp_y; frame_snr and frame_model are (frame,) shares that sum to the S/N.
    _diagnostics: Mapping[str, Array]
    _n_references: int = 0
    _corrections: tuple[str, ...] = ()
    extent: Mapping[str, float] | None = None

    x, x_err = _measured("x", "Offset from the star in pixels, to the west")
    y, y_err = _measured("y", "Offset from the star in pixels, to the north")
    contrast, contrast_err = _measured("contrast", "Multiple of the scaled PSF, or peak counts")
    separation_px, separation_px_err = _measured("separation_px", "Distance from the star")
    pa_deg, pa_deg_err = _measured("pa_deg", "Position angle east of north, from 0 to 360")
    separation_mas, separation_mas_err = _measured_mas("separation_mas", "Distance from the star")
    ra_offset_mas, ra_offset_mas_err = _measured_mas("ra_offset_mas", "Offset to the east")
    dec_offset_mas, dec_offset_mas_err = _measured_mas("dec_offset_mas", "Offset to the north")

    def __post_init__(self) -> None:
        if self.spectrum is not None:
            vars(self)["spectrum"] = replace(self.spectrum, _peak_counts=self._peak_counts)
        freeze_fields(self)

    def _quantities(self, samples: Mapping[str, Array]) -> dict[str, Array]:
        return with_sky_coordinates(samples, self.pixel_scale_mas)

    @property
    def settings(self) -> Settings:
        """The options of the noise model and of the search behind the evidence."""
        return self._settings

    def summary(self) -> str:
        """The verdict, the measurements and the evidence, as text."""
        return summaries.as_text(summaries.fit_findings(self), self.name)

    def corner(self, *, truths: Any = None, coordinates: str = "polar") -> Figure:
        """The corner plot of position and contrast, with every sampler that ran.

        Parameters
        ----------
        truths : (x, y, contrast), optional
            Values to mark, with the position in pixels; or an object with these three attributes.
        coordinates : {"polar", "offsets"}
            Separation and position angle, or RA and Dec offsets. Without a pixel scale, lengths are pixels.
        """
        return figures.fit_figures.plot_corner(self, truths, coordinates)

    def plot_diagnostics(self) -> Figure:
        """Data, model and residual on the sky, and the build-up of the signal over the frames."""
        return figures.fit_figures.plot_diagnostics(self)

    def plot_spectrum(self) -> Figure:
        """Contrast against wavelength, and the correlation between channels."""
        return figures.fit_figures.plot_spectrum(self)

    def to_orbitize(
        self, path: PathLike, *, epoch_mjd: float, coordinates: str = "polar", overwrite: bool = False
    ) -> None:
        """Write the astrometry, whatever the verdict, as object 1 of a CSV file for orbitize!.

        The parameters are those of `Run.to_orbitize`.
        """
        writer.export(path, exports.orbitize_csv([self], epoch_mjd, coordinates), overwrite)

    def to_species(
        self,
        *,
        star_magnitudes: Mapping[str, tuple[float, float]] | None = None,
        star_flux: Any = None,
        name: str = "trapfit",
        resolving_power: float | None = None,
    ) -> dict[str, Any]:
        """Photometry or a spectrum, as keyword arguments for ``species``' ``Database.add_object``.

        The contrast must be relative to the star: see ``psf_scale``. If the source has a flux in Jy and a
        known filter, that gives its magnitude instead, and no argument is needed.

        Parameters
        ----------
        star_magnitudes : mapping of str to (magnitude, error), optional
            The star's apparent magnitude by filter, such as ``"Paranal/NACO.Lp"``: one for each channel,
            in order. Gives ``app_mag``. A contrast under three times its error becomes an upper limit.
        star_flux : (wavelength,) array or Quantity, optional
            The star's flux density in each channel, in W m-2 um-1. Gives ``spectrum``, with its covariance.
        name : str
            Of the spectrum in the database.
        resolving_power : float, optional
            Of the spectrograph.
        """
        return exports.to_species(self, star_magnitudes, star_flux, name, resolving_power)

    def to_arviz(self, sampler: str | None = None) -> Any:
        """The posterior for ArviZ, from the named sampler or that of `samples`. Each walker is a chain."""
        return exports.to_arviz(self, sampler or self._sampler)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = True) -> None:
        """Write the posterior and tables to a folder, as `Run.save` does."""
        writer.save_run(Run(fits=(self,)), folder, "fit", overwrite, figures)

    def _repr_html_(self) -> str:
        return render_page("notebook.html", name=self.name, findings=summaries.fit_findings(self))

    def __repr__(self) -> str:
        _, verdict, separation, angle, contrast, *_ = summaries.companion_rows([self])[1]
        unit = "px" if self.pixel_scale_mas is None else "mas"
        return (
            f"<Fit of candidate {self.id}{of_target(self.name)}: {verdict}, {separation} {unit}, "
            f"PA {angle} deg, {summaries.contrast_name(self)} {contrast}, ln B {self.ln_bayes_factor:.1f}>"
        )
