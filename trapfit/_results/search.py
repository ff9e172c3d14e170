"""The result of a search."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from scipy import special

from .._base import Array, PathLike
from .._base.header import Header
from .._base.settings import Settings
from ..inference.field import FieldLikelihood
from . import figures, summaries, tables, writer
from .frozen import freeze, freeze_fields, record
from .run import Run
from .sky import position_angle
from .text import of_target

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Source:
    """A point source that the search fitted and took out of the data; one contrast a channel.

    If it is bright, `deviations` are the coefficients of how it departs from the PSF, and
    `deviation_variances` what those add to its radial and tangential position and its log contrast.
    A disk that was fitted adds `disk_variances` to those, and could give `disk_share` of the contrast.
    Where a negative source nearby would look nearly alike, `negative_echo` is its formal log likelihood
    over this one's.
    """

    x: float
    y: float
    contrasts: tuple[float, ...]
    deviations: tuple[float, ...] = ()
    deviation_variances: tuple[float, ...] = ()
    disk_variances: tuple[float, ...] = ()
    disk_share: float | None = None
    negative_echo: float | None = None

    __setstate__ = freeze_fields

    def __post_init__(self) -> None:
        freeze_fields(self)


@record
class SetAside:
    """What the search did not fit, in the part of the frames that it read. Pixels are the cube's own."""

    x: Array
    y: Array
    bad_channels: Array  # in how many channels the whole pixel was left out
    samples: Array  # how many single samples of it were, over the frames and the other channels
    region: tuple[int, int, int, int]  # the first and last column and row that were read
    star: tuple[float, float]
    samples_a_pixel: int


@record
class Field:
    """What a fit needs to know of the search that found its candidate."""

    settings: Settings  # with the search range filled in
    sources: tuple[Source, ...]
    nulls: Mapping[str, Array]  # the formal maps without the sources, under a name for what their rows are
    fingerprint: str  # of the observation that was searched
    disk: Array | None = None  # the image of the sky that was taken out of it first
    flux_variance: float = 0.0  # what the doubt about the PSF's width adds to that of a log contrast
    # It is saved as the search's maps.
    likelihood: FieldLikelihood | None = field(default=None, compare=False)


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A peak of the S/N map.

    Attributes
    ----------
    id : int
        From 1, strongest first.
    x, y : float
        Offset from the star in pixels, north up and east left.
    contrast, snr : float
        At the peak.
    """

    id: int
    x: float
    y: float
    contrast: float
    snr: float
    # The search saves it once for all its candidates.
    _field: Field | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        freeze_fields(self)

    @property
    def separation_px(self) -> float:
        """Distance from the star."""
        return math.hypot(self.x, self.y)

    @property
    def pa_deg(self) -> float:
        """Position angle, east of north, from 0 to 360."""
        return float(position_angle(self.x, self.y))

    def __repr__(self) -> str:
        return (
            f"Candidate(id={self.id}, x={self.x:.2f}, y={self.y:.2f}, "
            f"contrast={self.contrast:.3g}, snr={self.snr:.1f})"
        )


@record
class Search:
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
    derotated : (y, x) array or None
        The classical image, in the cube's units: the mean of the frames turned north up, each less their
        mean or the mean reference. Data with neither rotation nor references have none, nor do results
        of trapfit 0.2 and earlier.
    candidates : tuple of Candidate
        Strongest first.
    negative_sources : tuple of Candidate
        Point sources of negative contrast, such as nodding ghosts. They were fitted and taken out.
    """

    contrast: Array
    raw_sigma: Array
    sigma: Array
    snr: Array
    channel_contrast: Array | None
    channel_sigma: Array | None
    template_snr: Mapping[str, Array]
    candidates: tuple[Candidate, ...]
    name: str | None
    fwhm_px: float
    pixel_scale_mas: float | None
    wavelengths_um: Array | None
    # 5-sigma limits: separation_px, contrast, contrast_p16, contrast_p84, contrast_corrected
    _limits: Mapping[str, Array]
    _field: Field
    negative_sources: tuple[Candidate, ...] = ()
    any_spectrum_snr: Array | None = None
    derotated: Array | None = None
    _set_aside: SetAside | None = None
    _peak_counts: bool = False
    _header: Header = field(default_factory=Header)
    _n_references: int = 0
    _corrections: tuple[str, ...] = ()  # what the data showed to be wrong with the input

    def __post_init__(self) -> None:
        freeze_fields(self)
        # A candidate carries what a fit needs of its search.
        shared = replace(self._field, likelihood=self.likelihood)
        vars(self)["_field"] = shared
        for name in ("candidates", "negative_sources"):
            vars(self)[name] = tuple(replace(source, _field=shared) for source in getattr(self, name))

    @cached_property
    def likelihood(self) -> FieldLikelihood:
        """The calibrated likelihood of a planet anywhere in the field: see `FieldLikelihood.ln_ratio`."""
        # The corrected limit is Student's t at the chance of five sigma, which gives its degrees of freedom.
        limits = self._limits
        freedom = special.stdtridf(special.ndtr(-5.0), -5 * limits["contrast_corrected"] / limits["contrast"])
        return FieldLikelihood(self.snr, self.sigma, limits["separation_px"], freeze(freedom))

    @property
    def settings(self) -> Settings:
        """The options of the search, with its range filled in."""
        return self._field.settings

    @property
    def candidate_table(self) -> Table:
        """The candidates, with the columns of ``candidates.ecsv``."""
        return tables.as_table(tables.candidate_columns(self, self.candidates))

    @property
    def contrast_curve(self) -> Table:
        """5-sigma limits against separation, with the columns of ``contrast_curve.ecsv``."""
        return tables.as_table(Run(search=self)._limit_columns)

    def summary(self) -> str:
        """The candidates and the depth, as a few lines of text."""
        return Run(search=self).summary()

    def plot_map(self, template: str | None = None) -> Figure:
        """The S/N map with the candidates marked, north up and east left.

        With several channels it is `any_spectrum_snr`, unless a template or ``"flat"`` is named.
        """
        return figures.search_figures.plot_map(self, template=template)

    def plot_derotated(self) -> Figure:
        """The classical image with the candidates marked, north up and east left."""
        return figures.search_figures.plot_derotated(self)

    def plot_contrast_curve(self) -> Figure:
        """The 5-sigma limits against separation, with the candidates."""
        return figures.search_figures.plot_contrast_curve(self)

    def plot_set_aside(self) -> Figure:
        """The pixels and samples that the search left out, in the pixels of the cube as given."""
        return figures.search_figures.plot_set_aside(self)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = False) -> None:
        """Write the maps and tables to a folder, as `Run.save` does."""
        writer.save_run(Run(search=self), folder, "search", overwrite, figures)

    def _repr_html_(self) -> str:
        return Run(search=self)._repr_html_()

    def __repr__(self) -> str:
        return f"<Search{of_target(self.name)}: {summaries.search_headline(self)}>"
