"""Packed fits (row, sense, quantity, position) of positions that share a noise model: a tile or a ring.

They are for unit throughput and lack the response, until they have been through `in_contrast`.
"""

import math

import numpy as np

from .._base import Array
from ..calibration.shapes import Family
from ..noise.marginal import MatchedFilter, Noise
from ..templates.forward import Track
from ..templates.rings import correlate_ring

_LEAST_INFORMATION = 0.3  # of a ring's usual; with less, a position's noise is unlike the ring's
_ANCHOR_FWHM = 3.0  # holds the whole stamp
# The centre and the four sides.
_STENCIL = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)], float)
_REACH_SIGMA = 1.3  # where the Gauss-Legendre nodes of an even tile lie
_FEWEST_TO_INTERPOLATE = 7  # fewer cost no more than the stencil


def in_tile(noise: Noise, track: Track, positions: Array, family: Family) -> Array:
    """For positions (n, 2) that lie close together."""
    forward = noise.matched_filter(track)
    # The reversed track differs only in where the stamps go.
    backward = forward.along(track.reversed())
    a, middle = information(forward, positions), len(positions) // 2
    a_reversed = a * backward.information(positions[[middle]]) / a[middle]
    if track.channel.transmission is not None:
        a_reversed = backward.information(positions)
    spectra, ratios = of_other_spectra(noise, track, positions, family)
    by_channel = noise.layers.unmixed(forward.scores, noise.pixels)
    b = [each.template.correlate_unmixed(by_channel, positions) for each in (forward, backward)]
    return _packed(spectra, np.array(b), ratios[:, None] * [a, a_reversed])


def in_ring(noise: Noise, track: Track, positions: Array, family: Family) -> Array:
    """For the positions (n, 2) of a zone, where tracks are so long that a faint planet comes back whole."""
    layers = noise.layers
    scores = layers.unmixed(noise.matched_filter(track).scores, noise.pixels).mT.copy()
    b = np.empty((2, len(layers.channels), len(positions), 3))
    for k, channel in enumerate(layers.channels):
        own = track.in_channel(channel)
        b[:, k] = correlate_ring(
            [own, own.reversed()], noise.splines[k, 0], noise.pixels, scores[k], positions
        )
    del scores
    # Along a long track, `a` follows the pixels' precision under the square of the PSF.
    each = [group.precision * (len(group.residual) / np.median(group.precision)) for group in noise.groups]
    precision, power = np.sum(each, axis=0)[:, None], np.square(noise.splines[layers.lead, 0])
    rough = correlate_ring([track, track.reversed()], power, noise.pixels, precision, positions)[..., 0]
    usual = np.quantile(rough, 0.9)
    separations, matrices = np.hypot(*positions.T), []
    for half in (separations <= np.median(separations), separations >= np.median(separations)):
        anchor = np.flatnonzero(half)[np.argmin(np.abs(rough[0, half] - usual))]
        places = np.array([channel.magnification * positions[anchor] for channel in layers.channels])
        near = track.footprint(places, _ANCHOR_FWHM * track.channel.fwhm_px, noise.pixels)
        exact = noise.part(np.flatnonzero(near)).matched_filter(track).joint_information(positions[[anchor]])
        matrices.append(exact / rough[0, anchor])
    spectra = family.rows(np.mean(matrices, axis=0)) if len(b[0]) > 1 else np.ones((1, 1))
    ratios = np.sum(spectra @ matrices * spectra, axis=-1).mean(axis=0)
    a = np.where(rough[0] > _LEAST_INFORMATION * usual, np.maximum(rough, 1e-3 * usual), 0)
    return _packed(spectra, b, ratios[:, None, None] * a)


def _packed(spectra: Array, b: Array, a: Array) -> Array:
    """From ``b`` (sense, channel, position, 3) and ``a`` (row, sense, position)."""
    by_row = (spectra @ b.transpose(3, 0, 1, 2)).transpose(2, 1, 0, 3)
    values = np.empty((len(spectra), 2, 5, a.shape[-1]))
    values[:, :, 0], values[:, :, 1], values[:, :, 2:4] = by_row[:, :, 0], a, by_row[:, :, 1:]
    return values


def in_contrast(fits: Array, transmission: Array, response: Array) -> None:
    """Give fits the throughput and the response (position,), in place. Those without information go."""
    known = fits[:, :1, 1:2] > 1e-20
    fits[:, :, :4] *= transmission
    fits[:, :, 1] *= response * transmission
    fits[:, :, 4] = response
    np.copyto(fits, np.nan, where=~known)


def information(matched: MatchedFilter, positions: Array) -> Array:
    """`MatchedFilter.information` at positions (n, 2) that lie close together."""
    # A coronagraph's map may have edges.
    if len(positions) < _FEWEST_TO_INTERPOLATE or matched.template.track.channel.transmission is not None:
        return matched.information(positions)
    # In separation and azimuth, about the positions' middle and in units of their spread.
    points = positions @ (1, 1j)
    polar = np.column_stack([np.abs(points), np.angle(points / points.sum())])
    center = polar.mean(axis=0)
    reach = np.maximum(_REACH_SIGMA * polar.std(axis=0), 1e-9)
    scaled = (polar - center) / reach
    radii, azimuths = (center + reach * _STENCIL).T
    nodes = np.maximum(radii, 0.1) * np.exp(1j * (azimuths + np.angle(points.sum())))
    middle, *sides = np.log(matched.information(nodes[:, None].view(float)))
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
    outwards = (separations - middle) / max(reach, 0.1)
    return spectra, np.exp((inner + outer) / 2 + (outer - inner) / 2 * outwards)
