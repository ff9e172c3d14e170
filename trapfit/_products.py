"""The results that users get: records, with methods for their tables, figures and files.

Figures are imported on first use, as matplotlib is slow to load.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ._base.errors import InputError
from ._base.files import PathLike
from ._output import exports, html, summaries
from ._output.folder import save
from ._output.result_columns import candidate_columns, companion_columns, disk_columns, limit_columns
from ._output.swap import write_text
from ._results.disk import DiskRecord
from ._results.fit import FitRecord
from ._results.run import RunRecord
from ._results.search import SearchRecord
from ._results.tables import as_table

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Search(SearchRecord):
    """Maps, candidates and limits. Maps are (y, x), odd-sized, with the star on the middle pixel.

    Attributes
    ----------
    contrast, raw_sigma, sigma, snr : (y, x) arrays
        Best contrast, its formal and its normalized error, and ``contrast / sigma``. NaN where not searched.
        With several channels they are those of a flat spectrum.
    channel_contrast, channel_sigma : (wavelength, y, x) arrays or None
        The same for each channel, with the contrasts of all the others free.
    template_snr : mapping of str to (y, x) array
        The map for each template spectrum.
    any_spectrum_snr : (y, x) array or None
        With several channels, the S/N of the template or built-in shape that suits each position best,
        lowered for the trials. The candidates are its peaks.
    candidates : tuple of Candidate
        Strongest first.
    negative_sources : tuple of Candidate
        Point sources of negative contrast, such as nodding ghosts. They were fitted and taken out.
    """

    @property
    def candidate_table(self) -> Table:
        """The candidates, with the columns of ``candidates.ecsv``."""
        return as_table(candidate_columns(self))

    @property
    def contrast_curve(self) -> Table:
        """5-sigma limits against separation, with the columns of ``contrast_curve.ecsv``."""
        return as_table(limit_columns(self))

    def summary(self) -> str:
        """The candidates and the depth, as a few lines of text."""
        return summaries.search_summary(self)

    def plot_map(self, template: str | None = None) -> Figure:
        """The S/N map with the candidates marked, north up and east left.

        With several channels it is `any_spectrum_snr`, unless a template or ``"flat"`` is named.
        """
        from ._output.figures.search_figures import plot_map

        return plot_map(self, template=template)

    def plot_contrast_curve(self) -> Figure:
        """The 5-sigma limits against separation, with the candidates."""
        from ._output.figures.search_figures import plot_contrast_curve

        return plot_contrast_curve(self)

    def plot_set_aside(self) -> Figure:
        """The pixels and samples that the search left out, in the pixels of the cube as given."""
        from ._output.figures.search_figures import plot_set_aside

        return plot_set_aside(self)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = False) -> None:
        """Write the maps and tables to a folder, from which `trapfit.load` gives this search back.

        The parameters are those of `Run.save`.
        """
        save(RunRecord(search=self), folder, kind="search", overwrite=overwrite, figures=figures)

    def _repr_html_(self) -> str:
        return html.run_for_notebook(RunRecord(search=self))

    def __repr__(self) -> str:
        return f"<Search{summaries.of_target(self.name)}: {summaries.search_headline(self)}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(FitRecord):
    """Posterior, evidence and verdict for one candidate.

    Attributes
    ----------
    x, y, contrast, separation_px, pa_deg : float
        Posterior medians. Each has a total error, such as `x_err`: half the 16 to 84% interval.
    separation_mas, ra_offset_mas, dec_offset_mas : float or None
        The same, with a pixel scale.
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

    @property
    def samples(self) -> Table:
        """Equally weighted samples with total errors, from emcee if it ran, else from dynesty.

        ``pa_deg`` has no jump at north, so its tails may pass 0 or 360.
        """
        return as_table(self._total)

    def summary(self) -> str:
        """The verdict, the measurements and the evidence, as text."""
        return summaries.fit_summary(self)

    def corner(self, *, truths: Any = None, coordinates: str = "polar") -> Figure:
        """The corner plot of position and contrast, with every sampler that ran.

        Parameters
        ----------
        truths : (x, y, contrast), optional
            Values to mark, with the position in pixels; or an object with these three attributes.
        coordinates : {"polar", "offsets"}
            Separation and position angle, or RA and Dec offsets. Without a pixel scale, lengths are pixels.
        """
        from ._output.figures.corner import plot_corner

        return plot_corner(self, truths=truths, coordinates=coordinates)

    def plot_diagnostics(self) -> Figure:
        """Data, model and residual on the sky, and the build-up of the signal over the frames."""
        from ._output.figures.fit_figures import plot_diagnostics

        return plot_diagnostics(self)

    def plot_spectrum(self) -> Figure:
        """Contrast against wavelength, and the correlation between channels."""
        from ._output.figures.fit_figures import plot_spectrum

        return plot_spectrum(self)

    def to_orbitize(
        self, path: PathLike, *, epoch_mjd: float, coordinates: str = "polar", overwrite: bool = False
    ) -> None:
        """Write the astrometry, whatever the verdict, as object 1 of a CSV file for orbitize!.

        The parameters are those of `Run.to_orbitize`.
        """
        write_text(path, exports.orbitize_csv({1: self}, epoch_mjd, coordinates), overwrite=overwrite)

    def to_species(
        self,
        *,
        star_magnitudes: Mapping[str, tuple[float, float]] | None = None,
        star_flux: Any = None,
        name: str = "trapfit",
        resolving_power: float | None = None,
    ) -> dict[str, Any]:
        """Photometry or a spectrum, as keyword arguments for ``species``' ``Database.add_object``.

        The contrast must be relative to the star: see ``psf_scale``.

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
        if self._peak_counts:
            raise InputError(
                "The PSF was a stand-in, so contrasts are peak counts and give no magnitude or flux. Repeat "
                "the fit with the star's own PSF, or with the star's peak counts as --psf-scale."
            )
        arguments: dict[str, Any] = {}
        if star_magnitudes is not None:
            arguments["app_mag"] = exports.species_photometry(self, star_magnitudes)
        if star_flux is not None:
            arguments["spectrum"] = {name: exports.species_spectrum(self, star_flux, resolving_power)}
        if not arguments:
            raise InputError("species takes fluxes, not contrasts. Give star_magnitudes or star_flux.")
        return arguments

    def to_arviz(self, sampler: str | None = None) -> Any:
        """The posterior for ArviZ, from the named sampler or that of `samples`. Each walker is a chain."""
        return exports.to_arviz(self, sampler or self._sampler)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = True) -> None:
        """Write the posterior and tables to a folder, from which `trapfit.load` gives this fit back.

        The parameters are those of `Run.save`.
        """
        save(RunRecord(fits=(self,)), folder, kind="fit", overwrite=overwrite, figures=figures)

    def _repr_html_(self) -> str:
        return html.fit_for_notebook(self)

    def __repr__(self) -> str:
        _, verdict, separation, angle, contrast, *_ = summaries.companion_rows([self])[1]
        unit = "px" if self.pixel_scale_mas is None else "mas"
        return (
            f"<Fit of candidate {self.id}{summaries.of_target(self.name)}: {verdict}, {separation} {unit}, "
            f"PA {angle} deg, {summaries.contrast_name(self)} {contrast}, ln B {self.ln_bayes_factor:.1f}>"
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Disk(DiskRecord):
    """Posterior, evidence and verdict for a disk.

    Attributes
    ----------
    model : str
        ``ring``, ``image``, or ``model`` for a `DiskModel`.
    chains : mapping of str to Chain
        By sampler, with samples of each parameter.
    snr, ln_bayes_factor, ln_bayes_factor_err : float
        Calibrated on null fits. The Bayes factor is against the same point sources without a disk.
    verdict : str
        ``detected``, ``ambiguous`` or ``rejected``, for the reason in `reason`.
    flags : tuple of Flag
        ``poor_fit``, ``nearly_round``, ``at_limit`` and ``unsettled``, raised or not.
    calibration : mapping of str to float
        Formal errors were multiplied by ``null_scatter`` and ``widening``, and divided by ``response``.
        Those of the brightness and the evidence have ``brightness_excess`` too.
    image : (y, x) array
        The best model before the PSF, in contrast a pixel, with the star on the middle pixel.
    snr_maps : mapping of str to (y, x) array
        The ``data``, the ``model`` and the ``residual`` as a point source's filter sees them, without the
        point sources. They end where the disk's fit does.
    """

    @property
    def samples(self) -> Table:
        """Equally weighted samples with total errors, from emcee if it ran, else from dynesty."""
        return as_table(self.chains[self._sampler].total)

    @property
    def table(self) -> Table:
        """One row, with the columns of ``disk/parameters.ecsv``."""
        return as_table(disk_columns(self))

    def summary(self) -> str:
        """The verdict, the measurements and the evidence, as text."""
        return summaries.disk_summary(self)

    def plot(self) -> Figure:
        """The data, the model and the residual on the sky, north up and east left."""
        from ._output.figures.disk_figures import plot_disk

        return plot_disk(self)

    def corner(self) -> Figure:
        """The corner plot of the parameters, with every sampler that ran."""
        from ._output.figures.disk_figures import plot_disk_corner

        return plot_disk_corner(self)

    def __repr__(self) -> str:
        return f"<Disk{summaries.of_target(self.name)}: {self.verdict}, ln B {self.ln_bayes_factor:.1f}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run(RunRecord):
    """All that was found in one observation.

    Attributes
    ----------
    search : Search or None
        None if only given positions were fitted.
    fits : tuple of Fit
        Empty if nothing was characterized.
    disk : Disk or None
        If one was asked for, whatever its verdict.
    provenance : mapping
        How the run came about, in values that JSON can hold. The command line records ``command``,
        ``options`` and ``inputs``.
    """

    search: Search | None = None
    fits: tuple[Fit, ...] = ()
    disk: Disk | None = None

    @property
    def companions(self) -> Table:
        """One row a fit, whatever its verdict, with the columns of ``companions.ecsv``."""
        return as_table(companion_columns(self.fits, self._first.pixel_scale_mas))

    def summary(self) -> str:
        """The verdicts and their reasons, or the candidates if there are no fits, as text."""
        return summaries.run_summary(self)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool | None = None) -> None:
        """Write every output file to a folder, from which `trapfit.load` gives this run back.

        Parameters
        ----------
        folder : path
            Made if it is missing. Files that trapfit does not write are left alone.
        overwrite : bool
            Whether to replace a result that is there. It stays whole until the new one is complete.
        figures : bool, optional
            Whether to write the figures and ``report.html``. By default, only if anything was fitted.
        """
        figures = bool(self.fits or self.disk) if figures is None else figures
        save(self, folder, kind="run", overwrite=overwrite, figures=figures)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the report alone: one HTML page that holds its figures, and needs no network."""
        from ._output.report import page, render_figures

        write_text(path, page(self, render_figures(self)), overwrite=overwrite)

    def to_orbitize(
        self, path: PathLike, *, epoch_mjd: float, coordinates: str = "polar", overwrite: bool = False
    ) -> None:
        """Write the detected companions as a CSV file for orbitize!, numbered from the star outwards.

        Each row has one pair of coordinates, with total errors and correlation. It needs a pixel scale.

        Parameters
        ----------
        path : path
        epoch_mjd : float
            Modified Julian date of the observation.
        coordinates : {"polar", "offsets"}
            Separation and position angle, or RA and Dec offsets.
        overwrite : bool
            Whether to replace a file that is there.
        """
        if not (objects := exports.detected_outwards(self.fits)):
            raise InputError("No companion is detected. To export another fit, use its own to_orbitize.")
        write_text(path, exports.orbitize_csv(objects, epoch_mjd, coordinates), overwrite=overwrite)

    def _repr_html_(self) -> str:
        return html.run_for_notebook(self)

    def __repr__(self) -> str:
        return f"<Run{summaries.of_target(self.name)}: {summaries.run_headline(self)}>"
