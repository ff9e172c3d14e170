"""``a`` at many neighbouring positions from a few: its logarithm is nearly quadratic in a tile."""

import math

import numpy as np

from .._model.compilation import brief_kernel
from .._model.noise import Matcher
from .._types import Array

# The centre, the four sides, then the corners.
_STENCIL = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)], float)
_REACH_SIGMA = 1.3
_FEWEST_TO_INTERPOLATE = 7


def information(matcher: Matcher, positions: Array) -> Array:
    """``a`` at positions (n, 2) that lie close together."""
    if len(positions) < _FEWEST_TO_INTERPOLATE:
        return matcher.information(positions)
    nodes, scaled = np.empty_like(_STENCIL), np.empty((len(positions), 2))
    separation, half_angle = _lay_stencil(np.ascontiguousarray(positions), _STENCIL, nodes, scaled)
    # A long track averages over many speckles, which leaves little for the corners to add.
    track = matcher.planet.track
    short = (track.arc_rad - 3 * half_angle) * separation < 2 * track.channel.fwhm_px
    a = np.empty(len(positions))
    _interpolate(np.log(matcher.information(nodes if short else nodes[:5])), _STENCIL, scaled, a)
    return a


@brief_kernel
def _lay_stencil(positions: Array, stencil: Array, nodes: Array, scaled: Array) -> tuple[float, float]:
    """Fill the stencil's sky positions, and the positions in its units. Returns its radius and half angle."""
    count, sum_x, sum_y = len(positions), 0.0, 0.0
    for i in range(count):
        sum_x, sum_y = sum_x + positions[i, 0], sum_y + positions[i, 1]
    for i in range(count):
        x, y = positions[i, 0], positions[i, 1]
        scaled[i, 0], scaled[i, 1] = (
            math.hypot(x, y),
            math.atan2(y * sum_x - x * sum_y, x * sum_x + y * sum_y),
        )
    center, reach = np.zeros(2), np.zeros(2)
    for axis in range(2):
        for i in range(count):
            center[axis] += scaled[i, axis] / count
        for i in range(count):
            reach[axis] += (scaled[i, axis] - center[axis]) ** 2 / count
        reach[axis] = max(_REACH_SIGMA * math.sqrt(reach[axis]), 1e-9)
        for i in range(count):
            scaled[i, axis] = (scaled[i, axis] - center[axis]) / reach[axis]
    for k in range(len(stencil)):
        radius = max(center[0] + reach[0] * stencil[k, 0], 0.1)
        azimuth = math.atan2(sum_y, sum_x) + center[1] + reach[1] * stencil[k, 1]
        nodes[k, 0], nodes[k, 1] = radius * math.cos(azimuth), radius * math.sin(azimuth)
    return center[0], reach[1]


@brief_kernel
def _interpolate(ln_a: Array, stencil: Array, scaled: Array, out: Array) -> None:
    """Lagrange's interpolation on three by three nodes. Missing corners follow from the sides."""
    grid = np.empty((3, 3))
    for k in range(len(stencil)):
        row, column = int(stencil[k, 0]) + 1, int(stencil[k, 1]) + 1
        grid[row, column] = ln_a[k] if k < len(ln_a) else grid[row, 1] + grid[1, column] - grid[1, 1]
    for i in range(len(out)):
        u, v, total = scaled[i, 0], scaled[i, 1], 0.0
        for row, weight in enumerate((u * (u - 1) / 2, 1 - u * u, u * (u + 1) / 2)):
            total += weight * (
                grid[row, 0] * v * (v - 1) / 2 + grid[row, 1] * (1 - v * v) + grid[row, 2] * v * (v + 1) / 2
            )
        out[i] = math.exp(total)
