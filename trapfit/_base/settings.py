"""The choices that a search or a fit is made with. `trapfit --help` reads them, so no numpy is imported."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import InputError, number_within, whole_number

MODELS = ("spatiotemporal", "temporal")
SAMPLERS = ("both", "emcee", "dynesty")


@dataclass(frozen=True, kw_only=True)
class ReferenceGeometry:
    """Which pixels teach the noise model.

    Attributes
    ----------
    exclusion_px : float, optional
        Pixels within this distance of the planet's track are fitted, and are never references.
        By default 1.5 FWHM, and 2.2 for ``temporal``. If it is not given, the default model learns from the
        fitted pixels too, where there are many frames in one band.
    annulus_px : float, optional
        Width of the annulus of references at the planet's separation. By default it suits the model.
    neighbours_px : float, optional
        Width of the bands of references just inside and outside the track. By default it suits the model.
    mirror : bool
        Whether the track's mirror image through the star supplies references.
    """

    exclusion_px: float | None = None
    annulus_px: float | None = None
    neighbours_px: float | None = None
    mirror: bool = True

    def __post_init__(self) -> None:
        for name, least in (("exclusion_px", 1.0), ("annulus_px", 1.0), ("neighbours_px", 0.0)):
            if getattr(self, name) is not None:
                number_within(getattr(self, name), name, least)


@dataclass(frozen=True, kw_only=True)
class Uncertainties:
    """One-sigma errors of the calibration, which enter a fit's total errors.

    Attributes
    ----------
    center_px : float
        Of the star's position, on each axis.
    pixel_scale_mas : float
        Of the pixel scale.
    true_north_deg : float
        Of the angle offset.
    psf_flux_fraction : float
        Of the PSF's flux: 0.05 is 5%.
    """

    center_px: float = 0.0
    pixel_scale_mas: float = 0.0
    true_north_deg: float = 0.0
    psf_flux_fraction: float = 0.0

    def __post_init__(self) -> None:
        for entry in fields(self):
            number_within(getattr(self, entry.name), f"The uncertainty {entry.name}", 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options of `detect`, which documents them.

    A loaded result has only the name of a `model` or a `template` of your own. The `checksum` is of what
    they return, so that a search is never taken for that of another object, or of one that has changed.
    """

    model: Any = "spatiotemporal"
    template: Any = None
    checksum: str | None = None
    fraction: float = 0.3
    exact: bool = False
    psf_zoom: float | None = None
    inner_px: float | None = None
    outer_px: float | None = None
    threshold: float = 4.0
    subtract: tuple[tuple[float, float], ...] = ()
    mask: tuple[tuple[float, float], ...] = ()
    geometry: ReferenceGeometry = field(default_factory=ReferenceGeometry)
    templates: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    pa_range_deg: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not 0 < self.fraction < 1:
            raise InputError(f"The fraction of components is {self.fraction}. Give one between 0 and 1.")
        number_within(self.threshold, "The threshold", 2)
        for name in ("inner_px", "outer_px"):
            if getattr(self, name) is not None:
                number_within(getattr(self, name), name, 0)
        if self.psf_zoom is not None:
            number_within(self.psf_zoom, "The PSF's zoom", 0.5, 2)
        if self.pa_range_deg is not None:
            object.__setattr__(self, "pa_range_deg", _checked_range(self.pa_range_deg))

    @property
    def is_temporal(self) -> bool:
        """Whether the model is ``temporal``, or derives from it."""
        return bool(getattr(self.model, "_family", self.model) == "temporal")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._by_name() == other._by_name()

    def _by_name(self) -> dict[str, Any]:
        return {key: getattr(value, "name", value) for key, value in vars(self).items()}


def _checked_range(given: Any) -> tuple[float, float] | None:
    """Both ends from 0 up to 360, and different; None for the whole circle."""
    try:
        start, end = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        start = end = math.nan
    if not (max(abs(start), abs(end)) <= 360 and 0 < abs(end - start) <= 360):
        raise InputError(
            f"The range of position angles is {given!r}. Give --pa-range two different angles in degrees, "
            "east of north and at most a turn apart, such as 350 20."
        )
    return None if abs(end - start) == 360 else (start % 360, end % 360)


def chosen_seed(seed: Any = None) -> int:
    """The user's seed, or a fresh one. Every random number follows from one that is recorded."""
    return secrets.randbits(32) if seed is None else whole_number(seed, "The seed", 0)
