"""The telescope: its pupil, its coronagraph, and the propagation to the detector."""

import numpy as np

from .._base import Array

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
    result.real = np.cos(phase)
    result.imag = np.sin(phase)
    return result


class Pupil:
    """An obscured circle on a square grid, with coordinates in units of its diameter."""

    def __init__(self, field_lambda_over_d: float) -> None:
        # The image repeats every `size` lambda/D; this keeps the repeats well outside the frame.
        self.size = max(40, 8 * int(np.ceil(1.75 * field_lambda_over_d / 8)))
        self.axis = ((np.arange(self.size) - (self.size - 1) / 2) / self.size).astype(np.float32)
        self.x, self.y = np.meshgrid(self.axis, self.axis)
        radius = np.hypot(self.x, self.y)
        mirror = np.clip((0.5 - radius) * self.size + 0.5, 0, 1)
        shadow = np.clip((OBSCURATION / 2 - radius) * self.size + 0.5, 0, 1)
        self.aperture = mirror - shadow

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

    def image(self, field: Array, x: Array, y: Array) -> Array:
        """Intensity (frame, y, x) over a flat wavefront's peak, at offsets (frame, size) in lambda/D."""
        along_x = phasor(-2 * np.pi * x[..., None] * self.axis)
        along_y = phasor(-2 * np.pi * y[..., None] * self.axis)
        focal = along_y @ (field / self.aperture.sum()) @ along_x.transpose(0, 2, 1)
        return focal.real**2 + focal.imag**2
