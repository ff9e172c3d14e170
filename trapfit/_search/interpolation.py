"""``a`` at many neighbouring positions from a few: its logarithm is nearly quadratic in a tile."""

import math

import numpy as np

from .._likelihood.marginal import MatchedFilter, Noise
from .._model.forward import Track
from .._types import Array
from .shapes import Family

# The centre and the four sides.
_STENCIL = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)], float)
_REACH_SIGMA = 1.3  # where the Gauss-Legendre nodes of an even tile lie
_FEWEST_TO_INTERPOLATE = 7  # fewer cost no more than the stencil


def information(matched: MatchedFilter, positions: Array) -> Array:
    """`MatchedFilter.information` at positions (n, 2) that lie close together."""
    # A coronagraph's map may have edges.
    if len(positions) < _FEWEST_TO_INTERPOLATE or matched.template.track.channel.transmission is not None:
        return matched.information(positions)
    points = positions @ (1, 1j)
    direction = points.sum() / abs(points.sum()) if points.sum() else 1
    polar = np.array([np.abs(points), np.angle(points / direction)]).T
    center = polar.sum(axis=0) / len(polar)
    reach = np.maximum(_REACH_SIGMA * np.sqrt(np.square(polar - center).sum(axis=0) / len(polar)), 1e-9)
    (radii, azimuths), scaled = (center + reach * _STENCIL).T, (polar - center) / reach
    nodes = np.maximum(radii, 0.1) * direction * np.exp(1j * azimuths)
    middle, *sides = np.log(matched.information(nodes.view(float).reshape(-1, 2)))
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
