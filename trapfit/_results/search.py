"""The result of a search."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from .._base.settings import Settings
from .._base.types import Array
from . import text
from .frozen import Immutable
from .sky import position_angle


@dataclass(frozen=True, kw_only=True)
class Source(Immutable):
    """A point source that the search fitted and took out of the data; one contrast a channel.

    If it is bright, `deviations` are the coefficients of how it departs from the PSF, and
    `deviation_variances` what those add to its radial and tangential position and its log contrast.
    A disk that was fitted adds `disk_variances` to those, and could give `disk_share` of the contrast.
    """

    x: float
    y: float
    contrasts: tuple[float, ...]
    deviations: tuple[float, ...] = ()
    deviation_variances: tuple[float, ...] = ()
    disk_variances: tuple[float, ...] = ()
    disk_share: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SetAside(Immutable):
    """What the search did not fit, in the part of the frames that it read.

    Attributes
    ----------
    x, y : (n,) int arrays
        Zero-based pixels of the cube as given, each once.
    bad_channels : (n,) int array
        In how many channels the whole pixel was left out.
    samples : (n,) int array
        How many single samples of it were, over the frames and the other channels.
    region : (left, right, bottom, top)
        The first and last column and row that were read.
    star : (x, y)
        In the same pixels.
    samples_a_pixel : int
        Frames times channels.
    """

    x: Array
    y: Array
    bad_channels: Array
    samples: Array
    region: tuple[int, int, int, int]
    star: tuple[float, float]
    samples_a_pixel: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Field(Immutable):
    """What a fit needs to know of the search that found its candidate.

    Attributes
    ----------
    settings : Settings
        With the search range filled in.
    sources : tuple of Source
        Removed before the null maps were made.
    nulls : mapping of str to array
        The formal maps of the data without the sources, under a name that says what their rows are.
    fingerprint : str
        Of the observation that was searched.
    disk : (y, x) array or None
        The image of the sky that was taken out of it first.
    """

    settings: Settings
    sources: tuple[Source, ...]
    nulls: Mapping[str, Array]
    fingerprint: str
    disk: Array | None = None

    def __repr__(self) -> str:
        return f"<Field: {self.settings.model} model, {text.counted(len(self.sources), 'source')} removed>"


@dataclass(frozen=True, kw_only=True, repr=False)
class Candidate(Immutable):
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
    _field: Field | None = field(default=None, repr=False, compare=False)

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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SearchRecord(Immutable):
    """What a search measured. `Search` documents it, and adds its tables, figures and files."""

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
    _set_aside: SetAside | None = None
    _peak_counts: bool = False
    _n_references: int = 0

    @property
    def settings(self) -> Settings:
        """The options of the search, with its range filled in."""
        return self._field.settings
