"""The result of a search."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .._settings import Settings
from .._types import Array


@dataclass(frozen=True, kw_only=True)
class Source:
    """A point source that the search fitted and took out of the data; one contrast a channel."""

    x: float
    y: float
    contrasts: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """What a fit needs to know of the search that found its candidate.

    Attributes
    ----------
    settings : Settings
        With the search range filled in.
    sources : tuple of Source
        Removed before the null maps were made.
    nulls : mapping of str to array
        The formal maps of the data without the sources.
    fingerprint : str
        Of the observation that was searched.
    """

    settings: Settings
    sources: tuple[Source, ...]
    nulls: Mapping[str, Array]
    fingerprint: str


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
    _field: Field | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Search:
    """Maps, candidates and limits. Maps are (y, x), odd-sized, with the star on the middle pixel.

    Attributes
    ----------
    contrast, raw_sigma, sigma, snr : (y, x) arrays
        Best contrast, its formal and its normalized error, and ``contrast / sigma``. NaN where not searched.
        With several channels they are those of a flat spectrum.
    channel_contrast, channel_sigma : (wavelength, y, x) arrays or None
        The same for each channel.
    template_snr : mapping of str to (y, x) array
        The combined map for each template spectrum.
    candidates : tuple of Candidate
        Strongest first.
    """

    contrast: Array
    raw_sigma: Array
    sigma: Array
    snr: Array
    channel_contrast: Array | None
    channel_sigma: Array | None
    template_snr: Mapping[str, Array]
    candidates: tuple[Candidate, ...]
    name: str
    fwhm_px: float
    pixel_scale_mas: float | None
    wavelengths_um: Array | None
    # 5-sigma limits: separation_px, contrast, contrast_p16, contrast_p84, contrast_corrected
    _limits: Mapping[str, Array]
    _field: Field
