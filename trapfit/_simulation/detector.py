"""From expected photoelectrons to what a detector records."""

import numpy as np

from .._base.types import Array

BACKGROUND = 100.0  # electrons a pixel and frame; its mean is subtracted
READ_NOISE = 5.0
HOT_LEVEL = 3000.0


def add_noise(frames: Array, levels: Array, deviates: Array) -> Array:
    """Add noise to `frames` (frame, y, x) in place, and return its variance.

    The background keeps Poisson noise close to Gaussian. Drawing it as such gives each pixel the same
    deviate whatever the scene, so that two simulations can be subtracted.
    """
    variance = (frames + (BACKGROUND + READ_NOISE**2)) * levels[:, None, None].astype(np.float32) ** 2
    frames += np.sqrt(variance) * deviates
    return variance


def spoil_pixels(cube: Array, share: float, rng: np.random.Generator) -> Array:
    """Make some pixels of `cube` (..., y, x) dead or hot and flickering, and return their map (y, x)."""
    size = cube.shape[-1]
    chosen = rng.permutation(size * size)[: round(share * size * size)]
    rows, columns = np.divmod(chosen, size)
    levels = HOT_LEVEL * rng.lognormal(0, 0.7, len(chosen))
    levels[1::2] = 0
    cube[..., rows, columns] = levels * rng.lognormal(0, 0.3, (*cube.shape[:-2], len(chosen)))
    bad = np.zeros((size, size), bool)
    bad[rows, columns] = True
    return bad
