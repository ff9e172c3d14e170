"""Reference stars: the same telescope, on other stars, with a wavefront that is partly the target's."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Array, Position
from .geometry import Planet
from .render import Renderer

# Observers pick stars brighter than the target: the median ratio, and the scatter of its log.
FLUX_RATIO, FLUX_SCATTER = 1.5, 0.5
# Electrons rms that the subtraction of the sky leaves: about the noise of one pixel.
BACKGROUND_SCATTER = 10.0


@dataclass(frozen=True, kw_only=True)
class OtherStars:
    """`sources` lie beside the first star, fixed on the detector."""

    n_stars: int
    likeness: float
    offset_px: float
    sources: tuple[Planet, ...]

    def fill(
        self, frames: Array, variance: Array, target: Renderer, center: Position, rng: np.random.Generator
    ) -> Array:
        """Write (wavelength, frame, y, x) arrays, star after star, and return the centres (frame, 2)."""
        centers = np.empty((frames.shape[1], 2))
        runs = np.array_split(np.arange(len(centers)), self.n_stars)
        for run, stream in zip(runs, rng.spawn(self.n_stars), strict=True):
            own, zeros = slice(run[0], run[-1] + 1), np.zeros(len(run))
            centers[own] = center + self.offset_px * stream.standard_normal(2)
            scene = replace(
                target.scene,
                angles_deg=zeros,
                smear_deg=zeros,
                centers=centers[own],
                amplitudes=zeros + 1,
                noise_levels=zeros + 1,
                planets=() if run[0] else self.sources,
                ring=None,
                star_flux=target.scene.star_flux * FLUX_RATIO * stream.lognormal(0, FLUX_SCATTER),
            )
            renderer = Renderer(scene, stream)
            renderer.screens.resemble(target.screens, self.likeness)
            renderer.chromatic_screens.resemble(target.chromatic_screens, self.likeness)
            renderer.fill(frames[:, own], variance[:, own])
            frames[:, own] += np.float32(stream.normal(0, BACKGROUND_SCATTER))
        return centers
