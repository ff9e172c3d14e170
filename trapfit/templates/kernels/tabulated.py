"""The likelihood of neighbouring sources, from Chebyshev series in each one's position."""

import math

import numpy as np

from ..._base import Array
from ..compilation import kernel, kernel_part

NODES = 10  # on each axis; they interpolate the log likelihood to 0.2% of its peak
ORDERS = 2 * NODES - 1  # of a product of two such series
# The table reaches a little past the bounds, since the calibration moves positions slightly.
BOUND_SHARE = 0.92
_WARP_SHARE = 0.35  # of the table, over which the calibration of positions fades, so that no edge moves


@kernel_part
def _information(x: float, y: float, series: Array, along: Array) -> float:
    """The series (y order, x order) at a point of [-1, 1]. It leaves the polynomials in ``along``."""
    for axis in range(2):
        u = min(max(y if axis else x, -1.0), 1.0)
        previous, polynomial = u, 1.0
        for order in range(ORDERS):
            along[axis, order] = polynomial
            previous, polynomial = polynomial, 2 * u * polynomial - previous
    total = 0.0
    for j in range(ORDERS):
        for i in range(ORDERS):
            total += along[1, j] * series[j, i] * along[0, i]
    return total


@kernel
def warped_sources(
    rows: Array,
    centers: Array,
    half: float,
    best: Array,
    warp: Array,
    narrowing: Array,
    information: Array,
    scores: Array,
    models: Array,
    out: Array,
) -> None:
    """`Table.ln_ratio` of rows (n, source, 3) less its cross terms, with the positions calibrated.

    It is ``-inf`` out of bounds. ``information`` and ``scores`` are those of `Table.series`, and
    ``models`` (source, n, order) gets each source's weights of the polynomials.

    Near the maximum, offsets shrink or grow so that each direction gets the scale of its own null fits. The
    S/N of the trial is kept, since the contrast and the position correlate only through ``a``.
    """
    along = np.empty((2, ORDERS))
    for n in range(len(rows)):
        total = 0.0
        for s in range(len(centers)):
            x, y = (rows[n, s, 0] - centers[s, 0]) / half, (rows[n, s, 1] - centers[s, 1]) / half
            contrast, model = rows[n, s, 2], models[s, n]
            if not (abs(x) <= BOUND_SHARE + 1e-12 and abs(y) <= BOUND_SHARE + 1e-12 and contrast >= 0):
                total = -math.inf
                break
            wide_x, wide_y = (rows[n, s, 0] - best[s, 0]) / half, (rows[n, s, 1] - best[s, 1]) / half
            dx = narrowing[s, 0, 0] * wide_x + narrowing[s, 0, 1] * wide_y
            dy = narrowing[s, 1, 0] * wide_x + narrowing[s, 1, 1] * wide_y
            x, y = x + dx - wide_x, y + dy - wide_y
            if narrowing[s, 2, 2] < 1 and contrast > 0:
                contrast = best[s, 2] * (contrast / best[s, 2]) ** narrowing[s, 2, 2]
            power = contrast**2 * max(_information(x, y, information[s], along), 0.0)
            nearness = math.exp(-0.5 * (dx * dx + dy * dy) / _WARP_SHARE**2)
            x += nearness * (warp[s, 0, 0] * dx + warp[s, 0, 1] * dy - dx)
            y += nearness * (warp[s, 1, 0] * dx + warp[s, 1, 1] * dy - dy)
            gain = math.sqrt(power / max(_information(x, y, information[s], along), 1e-300))
            total -= power / 2
            for j in range(NODES):
                for i in range(NODES):
                    model[j * NODES + i] = gain * along[1, j] * along[0, i]
                    total += model[j * NODES + i] * scores[s, j * NODES + i]
        out[n] = total
