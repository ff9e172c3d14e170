"""Wavefront errors and weather that evolve, and the smooth halos that fast turbulence leaves."""

import numpy as np

from .._base import Array
from .optics import Pupil

DURATION_MIN = 60.0  # of every sequence: more frames are shorter frames
JITTER_LAMBDA_OVER_D = 0.012  # rms on each axis
AO_HALO_CONTRAST = 1.2e-4
CONTROL_RADIUS_LAMBDA_OVER_D = 20.0
WIND_HALO_CONTRAST = 3e-4
# Families of speckles: the contrast at 3 lambda/D, its slope with separation, and the lifetime in minutes.
# The last lives for one frame, and follows the seeing.
SPECKLES = ((3e-4, 2.2, np.inf), (5e-5, 2.8, 60.0), (1.5e-5, 3.2, 3.0), (5e-6, 3.2, None))


class Wander:
    """A stationary Gaussian process of unit variance, whose correlation falls exponentially with time."""

    def __init__(self, lifetime_min: float | None, n_frames: int, rng: np.random.Generator, *shape: int):
        lifetime_frames = 1.0 if lifetime_min is None else lifetime_min / DURATION_MIN * n_frames
        self._memory = float(np.exp(-1 / lifetime_frames))
        self._rng = rng
        self._state = rng.standard_normal(shape, np.float32)

    def advance(self, n_frames: int) -> Array:
        """The next values, (n_frames, *shape)."""
        shape = (n_frames, *self._state.shape)
        if self._memory == 1:
            return np.broadcast_to(self._state, shape)
        values = self._rng.standard_normal(shape, np.float32)
        values *= np.float32(np.sqrt(1 - self._memory**2))
        for index in range(n_frames):
            values[index] += self._memory * self._state
            self._state = values[index]
        return values

    def resemble(self, other: "Wander", likeness: float) -> None:
        """Go on from a state whose correlation with the other's is `likeness`."""
        self._state = likeness * other._state + (1 - likeness**2) ** 0.5 * self._state


def ripples(pupil: Pupil, n_frames: int, rng: np.random.Generator) -> list[Wander]:
    """For each family of speckles, the complex Fourier coefficients of its wavefront."""
    shape = (pupil.size, 2 * pupil.size)
    return [Wander(lifetime, n_frames, rng.spawn(1)[0], *shape) for _, _, lifetime in SPECKLES]


def next_screens(pupil: Pupil, families: list[Wander], seeing: Array, strength: float) -> Array:
    """The next frames' errors (frame, v, u): phase in the real part, amplitude in the imaginary part."""
    # A ripple of k cycles across the pupil makes a pair of speckles at k lambda/D.
    cycles = np.fft.fftfreq(pupil.size, 1 / pupil.size)
    frequency = np.hypot(*np.meshgrid(cycles, cycles))
    total = np.zeros((len(seeing), pupil.size, pupil.size), np.complex64)
    for (contrast, slope, lifetime), family in zip(SPECKLES, families, strict=True):
        power = strength * contrast * ((1.5**2 + frequency**2) / (1.5**2 + 3**2)) ** (-slope / 2)
        power[0, 0] = 0
        amplitude = np.sqrt(power * np.pi / 4).astype(np.float32)  # a speckle covers 4 / pi cells
        if lifetime is None:
            amplitude = amplitude * seeing[:, None, None] ** (5 / 6)
        total += amplitude * family.advance(len(seeing)).view(np.complex64)
    return np.fft.ifft2(total, norm="forward")


def draw_weather(n_frames: int, rng: np.random.Generator) -> dict[str, Array]:
    """Values for each frame. Seeing and wind are over their medians, and the pointing is in lambda/D."""

    def series(lifetime_min: float | None, *shape: int) -> Array:
        return Wander(lifetime_min, n_frames, rng.spawn(1)[0], *shape).advance(n_frames)

    return {
        "seeing": np.exp(0.15 * series(10.0) + 0.05 * series(None)),
        "wind": np.exp(0.35 * series(5.0)),
        "direction": np.float32(rng.uniform(0, 2 * np.pi)) + 0.25 * series(20.0),
        "pointing": JITTER_LAMBDA_OVER_D * (0.8 * series(None, 2) + 0.6 * series(10.0, 2)),
    }


def halos(weather: dict[str, Array], x: Array, y: Array) -> Array:
    """Their contrast (frame, y, x) at column and row offsets (frame, size) in lambda/D."""
    x = x[:, None, :]
    y = y[:, :, None]
    seeing = weather["seeing"][:, None, None]
    wind = weather["wind"][:, None, None]
    direction = weather["direction"][:, None, None]
    radius2 = x**2 + y**2
    # Adaptive optics leave a floor where the mirror corrects, and a ring where its reach ends.
    ring = (radius2 / CONTROL_RADIUS_LAMBDA_OVER_D**2) ** 2
    ao_halo = AO_HALO_CONTRAST * (1 / (1 + radius2 / 25) + 0.5 * ring / (1 + ring**2))
    # Servo lag leaves a butterfly, and scintillation makes one wing the brighter.
    downwind = x * np.cos(direction) + y * np.sin(direction)
    lobes = downwind**2 / (1 + radius2)
    asymmetry = 1 + 0.2 * downwind / np.sqrt(1 + radius2)
    wind_halo = WIND_HALO_CONTRAST * lobes * asymmetry / (1 + radius2 / 25) ** 2
    return seeing ** (5 / 3) * (ao_halo + wind * wind_halo)
