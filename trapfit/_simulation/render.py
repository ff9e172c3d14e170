"""From a scene to what a detector records, of the target and of reference stars."""

from dataclasses import replace

import numpy as np

from .._base import Array
from .scene import Scene
from .speckles import Wander, draw_weather, next_screens, ripples

BATCH_PIXELS = 2**17  # so that the work stays in the cache
BACKGROUND = 100.0  # electrons a pixel and frame; its mean is subtracted
READ_NOISE = 5.0
HOT_LEVEL = 3000.0


def expose(
    scene: Scene,
    cube: Array,
    variance: Array,
    rng: np.random.Generator,
    earlier: list[Wander] | None = None,
    likeness: float = 0.0,
) -> list[Wander]:
    """Fill both arrays (wavelength, frame, y, x), and return the wavefront as the last frame left it.

    The first wavefront correlates by `likeness` with such an `earlier` one.
    """
    n_channels, n_frames = cube.shape[:2]
    weather = draw_weather(n_frames, rng.spawn(1)[0])
    common = ripples(scene.pupil, n_frames, rng.spawn(1)[0])
    chromatic = ripples(scene.pupil, n_frames, rng.spawn(1)[0])
    noises = rng.spawn(1)[0].spawn(n_channels)
    for own, theirs in zip(common + chromatic, earlier or [], strict=False):
        own.resemble(theirs, likeness)
    batch = max(1, BATCH_PIXELS // scene.size**2)
    shared = scene.noise_correlation
    strength = scene.speckle_strength
    for start in range(0, n_frames, batch):
        frames = slice(start, start + batch)
        now = {name: series[frames] for name, series in weather.items()}
        first = next_screens(scene.pupil, common, now["seeing"], strength)
        second = np.zeros_like(first)
        if n_channels > 1:
            second = next_screens(scene.pupil, chromatic, now["seeing"], strength)
        levels = scene.noise_levels[frames, None, None].astype(np.float32)
        deviates: Array = np.zeros(0)
        for channel, ratio in enumerate(scene.true_ratios):
            turn = scene.chromaticity * float(np.log(ratio))
            screens = float(np.cos(turn)) * first + float(np.sin(turn)) * second
            counts = cube[channel, frames]
            counts[:] = scene.electrons(frames, channel, screens, now)
            # The background keeps Poisson noise close to Gaussian. Drawing it as such gives each pixel
            # the same deviate whatever the scene, so that two simulations can be subtracted.
            fresh = noises[channel].standard_normal(counts.shape, np.float32)
            deviates = shared * deviates + (1 - shared**2) ** 0.5 * fresh if channel else fresh
            variance[channel, frames] = (counts + (BACKGROUND + READ_NOISE**2)) * levels**2
            counts += np.sqrt(variance[channel, frames]) * deviates
    return common + chromatic


def reference_star(target: Scene, n_frames: int, offset_px: float, rng: np.random.Generator) -> Scene:
    """The same instrument on a steady star with nothing beside it."""
    center = target.size // 2 + offset_px * rng.standard_normal(2)
    return replace(
        target,
        angles_deg=np.zeros(n_frames),
        smear_deg=np.zeros(n_frames),
        centers=np.tile(center, (n_frames, 1)),
        amplitudes=np.ones(n_frames),
        noise_levels=np.ones(n_frames),
        planets=(),
        ring=None,
        star_flux=target.star_flux * 1.5 * rng.lognormal(0, 0.5),  # observers pick brighter stars
    )


def spoil_pixels(cube: Array, share: float, rng: np.random.Generator) -> Array:
    """Make some pixels of `cube` (..., y, x) dead or hot and flickering, and return their map (y, x)."""
    size = cube.shape[-1]
    chosen = rng.permutation(size * size)[: round(share * size * size)]
    rows, columns = np.divmod(chosen, size)
    levels = HOT_LEVEL * rng.lognormal(0, 0.7, len(chosen))
    levels[1::2] = 0
    cube[..., rows, columns] = levels * rng.lognormal(0, 0.3, (*cube.shape[:-2], len(chosen)))
    return np.isin(np.arange(size * size), chosen).reshape(size, size)
