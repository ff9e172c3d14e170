"""What an integral-field spectrograph does to its channels, and does not tell."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.types import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrograph:
    """The faults of each channel.

    Attributes
    ----------
    stretches : (channel,) array
        The true wavelength over the stated one.
    offsets_px : (channel, 2) array
        Of the whole image.
    transmission : (channel,) array
    flats : (channel, y, x) array
        The gain of each pixel.
    correlation : float
        Of the noise in one pixel of neighbouring channels.
    """

    stretches: Array
    offsets_px: Array
    transmission: Array
    flats: Array
    correlation: float

    @classmethod
    def drawn(
        cls,
        size: int,
        transmission: Array,
        wavelength_error: float,
        offset_px: float,
        flat_error: float,
        correlation: float,
        rng: np.random.Generator,
    ) -> Self:
        """Wavelengths and centres drift across the band, and scatter about that by a third as much."""
        count = len(transmission)
        drift = np.linspace(-1, 1, count)[:, None] * rng.choice((-1, 1), 3) + rng.normal(0, 1 / 3, (count, 3))
        drift -= drift.mean(axis=0)
        return cls(
            stretches=1 + wavelength_error * drift[:, 0],
            offsets_px=offset_px * drift[:, 1:],
            transmission=transmission,
            flats=1 + flat_error * rng.standard_normal((count, size, size), np.float32),
            correlation=correlation,
        )
