"""Seeing, wind and pointing, and the smooth halos that fast turbulence leaves in an exposure."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .speckles import JITTER_LAMBDA_OVER_D, Wander, memory

AO_HALO_CONTRAST = 1.2e-4
CONTROL_RADIUS_LAMBDA_OVER_D = 20.0
WIND_HALO_CONTRAST = 3e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class Weather:
    """One value a frame; seeing and wind are relative to their medians."""

    seeing: Array
    wind: Array
    wind_direction_rad: Array
    pointing_lambda_over_d: Array

    @classmethod
    def draw(cls, n_frames: int, rng: np.random.Generator) -> "Weather":
        def series(lifetime_min: float | None, *shape: int) -> Array:
            return Wander(rng.spawn(1)[0], shape, memory(lifetime_min, n_frames)).advance(n_frames)

        return cls(
            seeing=np.exp(0.15 * series(10.0) + 0.05 * series(None)),
            wind=np.exp(0.35 * series(5.0)),
            wind_direction_rad=np.float32(rng.uniform(0, 2 * np.pi)) + 0.25 * series(20.0),
            pointing_lambda_over_d=JITTER_LAMBDA_OVER_D * (0.8 * series(None, 2) + 0.6 * series(10.0, 2)),
        )

    def halo(self, frames: slice, x: Array, y: Array) -> Array:
        """Both halos' contrast (frame, y, x) at column and row offsets (frame, size) in lambda/D."""
        x, y = x[:, None, :], y[:, :, None]
        seeing, wind, direction = (
            series[frames, None, None] for series in (self.seeing, self.wind, self.wind_direction_rad)
        )
        radius2 = x**2 + y**2
        downwind = x * np.cos(direction) + y * np.sin(direction)
        return seeing ** (5 / 3) * (_ao_halo(radius2) + wind * _wind_halo(radius2, downwind))


def _ao_halo(radius2: Array) -> Array:
    """A floor where the mirror corrects, and a ring where its reach ends."""
    reach = radius2 / CONTROL_RADIUS_LAMBDA_OVER_D**2
    ring = reach**2
    return AO_HALO_CONTRAST * (1 / (1 + radius2 / 25) + 0.5 * ring / (1 + ring**2))


def _wind_halo(radius2: Array, downwind: Array) -> Array:
    """The butterfly of servo lag; scintillation makes one wing the brighter."""
    lobes = downwind**2 / (1 + radius2)
    asymmetry = 1 + 0.2 * downwind / np.sqrt(1 + radius2)
    return WIND_HALO_CONTRAST * lobes * asymmetry / (1 + radius2 / 25) ** 2
