"""Packed fits (row, sense, quantity, position) of positions that share a noise model: a tile or a ring.

They are for unit throughput and lack the response, until they have been through `in_contrast`.
"""

import numpy as np

from .._base.types import Array
from ..calibration.shapes import Family
from ..noise.marginal import Noise
from ..templates.forward import Track
from ..templates.rings import correlate_ring
from .interpolation import information, of_other_spectra

_LEAST_INFORMATION = (
    0.3  # of a ring's usual; with less of its track on the frames, a position's noise differs
)
_ANCHOR_FWHM = 3.0  # holds the whole stamp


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
        near = track.footprint(places, _ANCHOR_FWHM * track.channel.fwhm_px)[noise.pixels.ys, noise.pixels.xs]
        exact = noise.part(np.flatnonzero(near)).matched_filter(track).joint_information(positions[[anchor]])
        matrices.append(exact / rough[0, anchor])
    spectra = family.rows(np.mean(matrices, axis=0)) if len(b[0]) > 1 else np.ones((1, 1))
    ratios = np.sum(spectra @ matrices * spectra, axis=-1).mean(axis=0)
    a = ratios[:, None, None] * np.where(
        rough[0] > _LEAST_INFORMATION * usual, np.maximum(rough, 1e-3 * usual), 0
    )
    return _packed(spectra, b, a)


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
