"""Drawing the calibration's uncertainties into posterior samples."""

import numpy as np

from .._base.errors import InputError
from .._base.settings import Uncertainties
from .._base.types import Array


def require_pixel_scale(uncertainties: Uncertainties, pixel_scale_mas: float | None) -> None:
    """Refuse an error of a pixel scale that was not given."""
    if uncertainties.pixel_scale_mas and pixel_scale_mas is None:
        raise InputError("The pixel scale has an uncertainty but no value. Give --pixel-scale too.")


def with_uncertainties(
    samples: Array, uncertainties: Uncertainties, pixel_scale_mas: float | None, rng: np.random.Generator
) -> list[dict[str, Array]]:
    """Each source's total samples, from statistical ones (n, source, 3). The sources share each draw."""
    star_x, star_y, north, flux, scale = rng.standard_normal((5, len(samples), 1))
    offsets = samples[..., 0] + 1j * samples[..., 1] + uncertainties.center_px * (star_x + 1j * star_y)
    offsets *= np.exp(1j * np.radians(uncertainties.true_north_deg) * north)
    contrasts = samples[..., 2] * np.exp(uncertainties.psf_flux_fraction * flux)
    shared = {}
    if pixel_scale_mas is not None:
        shared["pixel_scale_mas"] = pixel_scale_mas + uncertainties.pixel_scale_mas * scale[:, 0]
    return [
        {"x": offset.real, "y": offset.imag, "contrast": contrast, **shared}
        for offset, contrast in zip(offsets.T, contrasts.T, strict=True)
    ]
