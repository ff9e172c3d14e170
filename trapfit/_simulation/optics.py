"""The telescope: its pupil, its coronagraph, and the propagation to the detector."""

import numpy as np

from .._base.types import Array, Position

DIAMETER_M = 8.2
OBSCURATION = 0.14
ASTIGMATISM_RAD = 0.15  # rms at the shortest wavelength
DEFOCUS_RAD = 0.1
FWHM_LAMBDA_OVER_D = 1.022  # of that pupil with those aberrations
CORONAGRAPH_LEAK = 0.04  # in amplitude; it leaves diffraction rings for speckles to be pinned to


def phasor(phase: Array) -> Array:
    """``exp(i phase)`` in single precision, several times faster than the complex exponential."""
    phase = phase.astype(np.float32, copy=False)
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


class Pupil:
    """An obscured circle on a square grid, with coordinates in units of its diameter."""

    def __init__(self, field_lambda_over_d: float) -> None:
        # The image repeats every `size` lambda/D; this keeps the repeats well outside the frame.
        self.size = max(40, 8 * int(np.ceil(1.75 * field_lambda_over_d / 8)))
        self.axis = ((np.arange(self.size) - (self.size - 1) / 2) / self.size).astype(np.float32)
        self.x, self.y = np.meshgrid(self.axis, self.axis)
        radius = np.hypot(self.x, self.y)
        self.aperture = self._disk(radius, 0.5) - self._disk(radius, OBSCURATION / 2)

    def _disk(self, radius: Array, edge: float) -> Array:
        return np.clip((edge - radius) * self.size + 0.5, 0, 1)

    def unocculted(self, wavelength_ratio: float) -> Array:
        """The field of a source that misses the mask.

        Its aberration is even, so that the PSF is not round but has one unambiguous centre.
        """
        astigmatism = 8 * np.sqrt(6) * self.x * self.y
        defocus = 8 * np.sqrt(3) * (self.x**2 + self.y**2)
        phase = (ASTIGMATISM_RAD * astigmatism + DEFOCUS_RAD * defocus) / wavelength_ratio
        return self.aperture * phasor(phase)

    def occulted(self, phase: Array, amplitude_error: Array) -> Array:
        """The fields (frame, v, u) behind a second-order coronagraph, which removes the flat wavefront."""
        field = phasor(phase) * (1 + amplitude_error)
        flat_part = np.average(field, axis=(1, 2), weights=self.aperture, keepdims=True)
        return self.aperture * (field - (1 - CORONAGRAPH_LEAK) * flat_part)


class Camera:
    """Images pupil fields at one wavelength by matrix Fourier transforms."""

    def __init__(self, pupil: Pupil, size: int, lambda_over_d_px: float, anamorphism: Position) -> None:
        self.pupil = pupil
        self.size = size
        self.scale_px = lambda_over_d_px * np.asarray(anamorphism)
        # The share of a flat wavefront's light that its central pixel would get (Parseval).
        self.peak = float(np.pi / 4 * (1 - OBSCURATION**2) / self.scale_px.prod())

    def offsets(self, positions: Array) -> tuple[Array, Array]:
        """The columns' and the rows' offsets (frame, size) from `positions` (frame, 2), in lambda/D."""
        offsets = (np.arange(self.size) - positions[..., None]) / self.scale_px[:, None]
        return offsets[:, 0].astype(np.float32), offsets[:, 1].astype(np.float32)

    def image(self, field: Array, positions: Array) -> Array:
        """Intensity (frame, y, x), relative to a flat wavefront's peak, of a source at `positions`."""
        along_x, along_y = (
            phasor(-2 * np.pi * offset[..., None] * self.pupil.axis) for offset in self.offsets(positions)
        )
        focal = along_y @ (field / self.pupil.aperture.sum()) @ along_x.transpose(0, 2, 1)
        return focal.real**2 + focal.imag**2
