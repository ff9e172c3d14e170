"""Whether the starlight is symmetric about the centre that was given."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array, Position
from .._base.arrays import middle
from .samples import Pixels
from .symmetry import Symmetry, brightest_region, point_symmetry

# Speckles alone move the best centre a little, but never make it this much more symmetric.
CLEARLY_BETTER = 0.5
LEAST_OFFSET_PX = 0.6


def center_doubt(cube: Pixels, angles_deg: Array, fwhm: float) -> str | None:
    """What to tell the user, if the middle channel's light is symmetric about another place."""
    k = len(cube.channels) // 2
    picked = np.unique(np.linspace(0, len(cube.frames) - 1, 7).astype(int))
    radius = min(math.ceil(8 * fwhm), 60)

    def symmetry(rows: Array, offset: Position) -> Symmetry | None:
        """Around `offset` from the star's given position, with its centre as such an offset."""
        stamps, stars = cube.around(k, rows, radius, offset)
        x, y = stars.mean(axis=0)
        found = point_symmetry(middle(stamps), (x + offset[0], y + offset[1]), radius)
        return found and replace(found, center=(found.center[0] - x, found.center[1] - y))

    found = symmetry(picked, (0.0, 0.0))
    if not _is_off_center(found):
        far = _brightest_offset(cube, k, fwhm)
        there = symmetry(picked, far) if math.hypot(*far) > 3 * fwhm else None
        if there and there.asymmetry < CLEARLY_BETTER * min(found.asymmetry if found else 1.0, 1.0):
            found = replace(there, asymmetry_at_guess=math.inf)
    if found is None or not _is_off_center(found):
        return None
    # A bright companion is symmetric too, but it turns with the sky, by angles of either sign.
    first, last = (
        symmetry(np.array([end]), found.center) for end in (angles_deg.argmin(), angles_deg.argmax())
    )
    if first and last:
        start, end = complex(*first.center), complex(*last.center)
        turn = np.exp(1j * np.radians(np.ptp(angles_deg)))
        miss = min(abs(end - start * turn), abs(end - start / turn))
        if abs(end - start) > max(3 * miss, LEAST_OFFSET_PX):
            return None
    dx, dy = found.center
    if np.ptp(cube.centers, axis=(0, 1)).any():
        return (
            f"The star does not seem to be at --centers: its light is symmetric about a point "
            f"({dx:+.1f}, {dy:+.1f}) px from them. Check that they are zero-based, and in the order x, y."
        )
    x, y = cube.centers[0, 0]
    x_found, y_found = _tidy(x + dx), _tidy(y + dy)
    return (
        f"The star does not seem to be at ({x:g}, {y:g}): its light is symmetric about ({x_found:g}, "
        f"{y_found:g}). A wrong centre biases every position. If that is the star, give "
        f"--center {x_found:g} {y_found:g}."
    )


def _tidy(coordinate: float) -> float:
    """Cubes are centred on a pixel or between two, so take such a place if the estimate allows it."""
    halves = round(2 * coordinate) / 2
    return halves if abs(halves - coordinate) < 0.15 else round(coordinate, 1)


def _is_off_center(found: Symmetry | None) -> bool:
    if found is None or math.hypot(*found.center) < LEAST_OFFSET_PX:
        return False
    return found.asymmetry < CLEARLY_BETTER * min(found.asymmetry_at_guess, 1.0)


def _brightest_offset(cube: Pixels, k: int, fwhm: float) -> Position:
    step = 1 + min(cube.shape[2:]) // 400  # a large frame is thinned, for speed
    block = min(max(round(fwhm / step), 3), *cube.shape[2:])
    frames = cube.data.read(cube.channels[k], cube.frames[[0, -1]])
    x, y = brightest_region(frames[:, ::step, ::step], block)
    dx, dy = (step * x, step * y) - cube.centers[k, [0, -1]].mean(axis=0)
    return float(dx), float(dy)
