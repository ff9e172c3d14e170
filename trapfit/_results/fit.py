"""The result of characterizing one candidate."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._settings import Settings, Uncertainties
from .._types import Array
from .flags import Flag


@dataclass(frozen=True, kw_only=True, eq=False)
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


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum:
    """Contrast against wavelength.

    Attributes
    ----------
    wavelength_um, contrast : (wavelength,) arrays
    covariance, statistical_covariance : (wavelength, wavelength) arrays
        With and without the uncertainty of the PSF's flux.
    template_ln_bayes_factors : mapping of str to float
        Evidence for a planet with each template spectrum, against no planet.
    """

    wavelength_um: Array
    contrast: Array
    covariance: Array
    statistical_covariance: Array
    template_ln_bayes_factors: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Posterior, evidence and verdict for one candidate.

    Attributes
    ----------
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
    """

    id: int
    name: str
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
