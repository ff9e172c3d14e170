"""Wavefront errors that evolve, frame after frame."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .optics import Pupil

DURATION_MIN = 60.0  # of every sequence: more frames are shorter frames
AMPLITUDE_TO_PHASE = 0.3
JITTER_LAMBDA_OVER_D = 0.012  # rms on each axis


@dataclass(frozen=True)
class Layer:
    """One family of speckles: its mean contrast at 3 lambda/D, and how that falls with separation."""

    contrast: float
    slope: float
    lifetime_min: float | None  # None stands for one frame
    follows_seeing: bool = False


LAYERS = (
    Layer(contrast=3e-4, slope=2.2, lifetime_min=np.inf),
    Layer(contrast=5e-5, slope=2.8, lifetime_min=60.0),
    Layer(contrast=1.5e-5, slope=3.2, lifetime_min=3.0),
    Layer(contrast=5e-6, slope=3.2, lifetime_min=None, follows_seeing=True),
)


def memory(lifetime_min: float | None, n_frames: int) -> float:
    """The correlation between consecutive frames of something with this lifetime."""
    lifetime_frames = 1.0 if lifetime_min is None else lifetime_min / DURATION_MIN * n_frames
    return float(np.exp(-1 / lifetime_frames))


class Wander:
    """A stationary Gaussian process of unit variance, whose correlation falls exponentially with time."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> None:
        self._rng = rng
        self._memory = memory
        self._state = rng.standard_normal(shape, np.float32)

    def advance(self, n_frames: int) -> Array:
        """The next values, (n_frames, *shape)."""
        shape = (n_frames, *self._state.shape)
        if self._memory == 1:
            return np.broadcast_to(self._state, shape)
        values = self._rng.standard_normal(shape, np.float32) * np.float32(np.sqrt(1 - self._memory**2))
        for index in range(n_frames):
            values[index] += self._memory * self._state
            self._state = values[index]
        return values

    def resemble(self, other: "Wander", likeness: float) -> None:
        """Go on from a state whose correlation with the other's is `likeness`."""
        self._state = likeness * other._state + (1 - likeness**2) ** 0.5 * self._state


class Screens:
    """The sum of all layers in the pupil: phase in the real part, amplitude in the imaginary part."""

    def __init__(self, pupil: Pupil, n_frames: int, strength: float, rng: np.random.Generator) -> None:
        cycles = np.fft.fftfreq(pupil.size, 1 / pupil.size)
        frequency = np.hypot(*np.meshgrid(cycles, cycles))
        self._spectra = [_ripple_amplitudes(layer, frequency, strength) for layer in LAYERS]
        self._ripples = [
            Wander(stream, (pupil.size, 2 * pupil.size), memory(layer.lifetime_min, n_frames))
            for layer, stream in zip(LAYERS, rng.spawn(len(LAYERS)), strict=True)
        ]

    def resemble(self, other: "Screens", likeness: float) -> None:
        for own, theirs in zip(self._ripples, other._ripples, strict=True):
            own.resemble(theirs, likeness)

    def advance(self, seeing: Array) -> Array:
        """The screens (frame, v, u) of the next ``len(seeing)`` frames."""
        total = np.zeros((len(seeing), *self._spectra[0].shape), np.complex64)
        for layer, spectrum, ripples in zip(LAYERS, self._spectra, self._ripples, strict=True):
            weight = spectrum * seeing[:, None, None] ** (5 / 6) if layer.follows_seeing else spectrum
            total += weight * ripples.advance(len(seeing)).view(np.complex64)
        return np.fft.ifft2(total, norm="forward")


def _ripple_amplitudes(layer: Layer, frequency: Array, strength: float) -> Array:
    """A ripple of k cycles across the pupil makes a pair of speckles at k lambda/D."""
    contrast = strength * layer.contrast * ((1.5**2 + frequency**2) / (1.5**2 + 3**2)) ** (-layer.slope / 2)
    contrast[0, 0] = 0
    return np.sqrt(contrast * np.pi / 4).astype(np.float32)  # a speckle covers 4 / pi cells of the grid


def jitter(pupil: Pupil, offsets_lambda_over_d: Array) -> Array:
    """The tilt (frame, v, u) of a star that misses the mask's centre by these offsets (frame, 2)."""
    x, y = offsets_lambda_over_d.T[..., None, None]
    return 2 * np.pi * (x * pupil.x + y * pupil.y)
