"""The likelihood of neighbouring sources, interpolated between the Chebyshev nodes of a table."""

import math

import numpy as np

from ..._base import Array
from ..compilation import kernel, kernel_part

NODES = 10  # on each axis; they interpolate the log likelihood to 0.2% of its peak
# The table reaches a little past the bounds, since the calibration moves positions slightly.
BOUND_SHARE = 0.92
_WARP_SHARE = 0.35  # of the table, over which the calibration of positions fades, so that no edge moves


@kernel_part
def _node_weights(x: float, y: float, transform: Array, along: Array, out: Array) -> None:
    """`Grid.weights` for one point of the square [-1, 1]; ``along`` (2, node) is scratch."""
    for axis in range(2):
        u = min(max(y if axis else x, -1.0), 1.0)
        previous, polynomial = u, 1.0
        along[axis] = 0
        for order in range(NODES):
            for node in range(NODES):
                along[axis, node] += polynomial * transform[order, node]
            previous, polynomial = polynomial, 2 * u * polynomial - previous
    for j in range(NODES):
        for i in range(NODES):
            out[j * NODES + i] = along[1, j] * along[0, i]


@kernel_part
def _bilinear(left: Array, gram: Array, row: int, column: int, right: Array) -> float:
    """``left @ block @ right`` for the block of ``gram`` between two sources."""
    total, top, start = 0.0, np.uint64(row * left.size), np.uint64(column * right.size)
    for j in range(np.uint64(left.size)):
        inner = 0.0
        for i in range(np.uint64(right.size)):
            inner += gram[top + j, start + i] * right[i]
        total += left[j] * inner
    return total


@kernel
def warped_ln_ratio(
    rows: Array,
    centers: Array,
    half: float,
    best: Array,
    warp: Array,
    narrowing: Array,
    transform: Array,
    gram: Array,
    scores: Array,
    out: Array,
) -> None:
    """`Table.ln_ratio` of rows (n, source, 3), or ``-inf`` out of bounds, with the positions calibrated.

    Near the maximum, offsets shrink or grow so that each direction gets the scale of its own null fits. The
    S/N of the trial is kept, since the contrast and the position correlate only through ``a``.
    """
    count = len(centers)
    along, models = np.empty((2, NODES)), np.empty((count, NODES**2))
    for n in range(len(rows)):
        total = 0.0
        for s in range(count):
            x, y = (rows[n, s, 0] - centers[s, 0]) / half, (rows[n, s, 1] - centers[s, 1]) / half
            contrast, model = rows[n, s, 2], models[s]
            if not (abs(x) <= BOUND_SHARE + 1e-12 and abs(y) <= BOUND_SHARE + 1e-12 and contrast >= 0):
                total = -math.inf
                break
            wide_x, wide_y = (rows[n, s, 0] - best[s, 0]) / half, (rows[n, s, 1] - best[s, 1]) / half
            dx = narrowing[s, 0, 0] * wide_x + narrowing[s, 0, 1] * wide_y
            dy = narrowing[s, 1, 0] * wide_x + narrowing[s, 1, 1] * wide_y
            x, y = x + dx - wide_x, y + dy - wide_y
            if narrowing[s, 2, 2] < 1 and contrast > 0:
                contrast = best[s, 2] * (contrast / best[s, 2]) ** narrowing[s, 2, 2]
            _node_weights(x, y, transform, along, model)
            power = contrast**2 * max(_bilinear(model, gram, s, s, model), 0.0)
            nearness = math.exp(-0.5 * (dx * dx + dy * dy) / _WARP_SHARE**2)
            x += nearness * (warp[s, 0, 0] * dx + warp[s, 0, 1] * dy - dx)
            y += nearness * (warp[s, 1, 0] * dx + warp[s, 1, 1] * dy - dy)
            _node_weights(x, y, transform, along, model)
            gain = math.sqrt(power / max(_bilinear(model, gram, s, s, model), 1e-300))
            total -= power / 2
            for i in range(NODES**2):
                model[i] *= gain
                total += model[i] * scores[s * NODES**2 + i]
            for other in range(s):
                total -= _bilinear(model, gram, s, other, models[other])
        out[n] = total
