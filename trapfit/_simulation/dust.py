"""A ring of dust, and its image by Fourier sums over its grains."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base import Array
from .optics import phasor


class Ring(NamedTuple):
    """Flat, with a Gaussian profile whose sigma is `width_px`. Its near side is at ``pa_deg + 90``."""

    radius_px: float
    width_px: float
    inclination_deg: float
    pa_deg: float
    forward_scattering: float
    brightness: float

    def grains(self, spacing_px: float) -> tuple[Array, Array]:
        """Sky offsets x + iy at most this far apart, and their contrasts."""
        across = 2 * int(3.5 * max(self.width_px / spacing_px, 1)) + 3
        steps = np.linspace(-3.5, 3.5, across)[:, None]
        radii = np.maximum(self.radius_px + self.width_px * steps, 0)
        count = int(2 * np.pi * radii.max() / spacing_px) + 100
        around = np.linspace(0, 2 * np.pi, count, endpoint=False)
        tilt = np.radians(self.inclination_deg)
        g = self.forward_scattering
        light = radii * np.exp(-(steps**2) / 2)
        light = light / (1 + g**2 - 2 * g * np.sin(tilt) * np.sin(around)) ** 1.5
        places = radii * (1j * np.cos(around) - np.cos(tilt) * np.sin(around))
        places = places * np.exp(1j * np.radians(self.pa_deg))
        return places.ravel(), self.brightness * light.ravel() / light.sum()


def blurred(positions: Array, contrasts: Array, psf: Array, size: int) -> Array:
    """The image (size, size) of grains at detector positions (n, 2), through a PSF on its middle pixel."""
    side = fft.next_fast_len(2 * size + len(psf) // 2)
    waves = -2 * np.pi * fft.fftfreq(side)
    across = phasor(np.outer(positions[:, 0], waves[: side // 2 + 1]))
    down = phasor(np.outer(waves, positions[:, 1])) * contrasts.astype(np.float32)
    centred = np.roll(np.pad(psf, (0, side - len(psf))), -(len(psf) // 2), (0, 1))
    image = fft.irfft2(down @ across * fft.rfft2(centred), (side, side))
    return np.maximum(image[:size, :size], 0)
