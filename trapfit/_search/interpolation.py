"""``a`` at many neighbouring positions from a few: its logarithm is nearly quadratic in a tile."""

import math

import numpy as np

from .._base.types import Array
from ..calibration.shapes import Family
from ..noise.marginal import MatchedFilter, Noise
from ..templates.compilation import brief_kernel
from ..templates.forward import Track

# The centre and the four sides.
_STENCIL = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)], float)
_REACH_SIGMA = 1.3  # where the Gauss-Legendre nodes of an even tile lie
_FEWEST_TO_INTERPOLATE = 7  # fewer cost no more than the stencil


def information(matched: MatchedFilter, positions: Array) -> Array:
    """`MatchedFilter.information` at positions (n, 2) that lie close together."""
    # A coronagraph's map may have edges.
    if len(positions) < _FEWEST_TO_INTERPOLATE or matched.template.track.channel.transmission is not None:
        return matched.information(positions)
    nodes, scaled = np.empty_like(_STENCIL), np.empty((len(positions), 2))
    _lay_stencil(np.ascontiguousarray(positions), _STENCIL, nodes, scaled)
    middle, *sides = np.log(matched.information(nodes))
    low, high = np.reshape(sides, (2, 2)).T
    return np.exp(middle + scaled @ (high - low) / 2 + scaled**2 @ ((high + low) / 2 - middle))


def of_other_spectra(noise: Noise, track: Track, positions: Array, family: Family) -> tuple[Array, Array]:
    """The maps' spectra (row, channel) here, and their ``a`` over `information` (row, position).

    That ratio follows the separation, over which the channels' speckles draw apart, and little else.
    """
    if len(family.shapes[0]) == 1:
        return np.ones((1, 1)), np.ones((1, len(positions)))
    # Products of two PSFs have no power beyond two cycles a FWHM, so a lattice of pixels gives their sums.
    xs, ys, fwhm = noise.pixels.xs, noise.pixels.ys, track.channel.fwhm_px
    lattice = ((xs + ys) % 2 == 0) | (fwhm < 2.8)
    matched = noise.part(np.flatnonzero(lattice & ((xs % 2 == 0) | (fwhm < 4)))).matched_filter(track)
    points, lead = positions @ (1, 1j), noise.layers.lead
    separations, direction = np.abs(points), np.exp(1j * np.angle(points.sum()))
    middle, reach = separations.mean(), separations.std()
    steps = np.array([-1, 1] if reach > 0.1 * math.sqrt(middle) else [0])
    nodes = ((middle + reach * steps) * direction).view(float).reshape(-1, 1, 2)
    matrices = np.array([matched.joint_information(node) for node in nodes])
    spectra = family.rows(matrices.mean(axis=0))
    ln_a = np.log(np.maximum(np.sum(spectra @ matrices * spectra, axis=-1), 1e-300))
    inner, outer = (ln_a - np.log(matrices[:, lead, lead, None] + 1e-300))[[0, -1], :, None]
    return spectra, np.exp(
        (inner + outer) / 2 + (outer - inner) / 2 * (separations - middle) / max(reach, 0.1)
    )


@brief_kernel
def _lay_stencil(positions: Array, stencil: Array, nodes: Array, scaled: Array) -> None:
    """Fill the stencil's sky positions, and the positions in its units."""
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
