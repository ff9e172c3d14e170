"""What is where in each frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Position
from .dust import Ring
from .spectrograph import Spectrograph


class Planet(NamedTuple):
    """A sky offset in pixels, and one contrast or one a channel."""

    x: float
    y: float
    contrast: float | tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """Everything that the renderer needs, apart from random numbers."""

    size: int
    fwhm_px: float
    wavelength_ratios: Array  # to the shortest
    angles_deg: Array
    smear_deg: Array
    centers: Array
    anamorphism: Position
    amplitudes: Array
    planets: tuple[Planet, ...]
    spot_contrast: float
    star_flux: float
    speckle_strength: float
    noise_levels: Array
    chromaticity: float
    spectrograph: Spectrograph
    ring: Ring | None = None

    def on_detector(
        self, frames: slice, x: Array | float, y: Array | float, turn_deg: Array | float
    ) -> Array:
        """Where (frame, 2) an offset from the star lands, once the field has turned."""
        turned = (x + 1j * y) * np.exp(-1j * np.radians(turn_deg))
        return self.centers[frames] + np.stack([turned.real, turned.imag], axis=-1) * self.anamorphism

    def spot_offsets(self, wavelength_ratio: float) -> Array:
        """The four satellite spots (4, 2): on the diagonals, and in the frame at every wavelength."""
        reach = 0.3 * self.size * wavelength_ratio / self.wavelength_ratios.max()
        return reach * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])


def parallactic_angles(n_frames: int, rotation_deg: float) -> Array:
    """Angles of evenly timed frames around a transit, which comes a little after the middle."""
    steepness = np.tan(np.radians(np.clip(abs(rotation_deg), 1, 150) / 2))
    curve = np.arctan(steepness * np.linspace(-1.2, 0.8, n_frames))
    return rotation_deg * ((curve - curve[0]) / np.ptp(curve) - 0.5)


def drifting_centers(center: Position, n_frames: int, drift_px: float, rng: np.random.Generator) -> Array:
    """A straight drift of length `drift_px` through `center`, with a scatter of a tenth of it."""
    direction = rng.uniform(0, 2 * np.pi)
    path = np.outer(np.linspace(-0.5, 0.5, n_frames), (np.cos(direction), np.sin(direction)))
    path += rng.normal(0, 0.1, path.shape)
    return np.asarray(center) + drift_px * (path - path.mean(axis=0))
