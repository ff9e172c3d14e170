"""What is known of an observation beside its pixels, and what its results carry on."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Header:
    """Each is None where neither the files nor the user say it."""

    filter: str | None = None
    unit: str | None = None  # of the cube's pixels
    jansky: float | None = None  # the flux of a source of unit contrast
    is_flux: bool = False  # whether the PSF has unit flux, so that a contrast is no ratio to the star
    mjd: float | None = None
    observer_au: tuple[float, float, float] | None = None  # from the Earth, in the equatorial frame
