"""Each channel's contrast, which is linear and so is marginalized and drawn analytically."""

import math

import numpy as np

from .._base import Array
from ..noise.linear_algebra import inverse_of
from .neighbourhood import Neighbourhood

_POSITIONS_USED = 1000  # their covariance is then known to 5%
# The channels share the seeing, but the Strehl ratio that it leaves changes over this share of a wavelength.
_CHROMATIC_LENGTH = 0.5


def spectrum_moments(near: Neighbourhood, positions: Array, source: int) -> tuple[Array, Array, Array]:
    """The channels with data, and a source's spectrum and covariance there, over positions (n, source, 2)."""
    channels, noise = _noise(near)
    positions = positions[:: math.ceil(len(positions) / _POSITIONS_USED)]
    spectra = near.table.contrasts(positions, near.removed)[:, source, channels]
    return channels, spectra.mean(axis=0), noise[source] + np.atleast_2d(np.cov(spectra.T))


def draw_mean_contrasts(near: Neighbourhood, at: Array, freedom: float, rng: np.random.Generator) -> Array:
    """For each posterior position (n, source, 2), a draw of the mean contrast over the channels."""
    channels, noise = _noise(near)
    parts = np.array_split(at, math.ceil(len(at) / _POSITIONS_USED))
    means = np.vstack([near.table.contrasts(part, near.removed) for part in parts])[..., channels].mean(-1)
    return means + np.sqrt(noise.mean(axis=(1, 2))) * rng.standard_t(freedom, means.shape)


def _noise(near: Neighbourhood) -> tuple[Array, Array]:
    """The channels with data, and the spectra's covariance (source, channel, channel) at fixed positions.

    It holds the errors of the null fits, of the sources' deviations, and of each channel's PSF.
    """
    count, size = near.table.spectra.shape
    formal = inverse_of(near.table.information)
    channels = np.flatnonzero(formal.diagonal().reshape(count, size).all(axis=0))
    formal = formal.reshape(count, size, count, size)
    lags = np.log(near.dataset.magnifications[:, None] / near.dataset.magnifications) / _CHROMATIC_LENGTH
    own = np.diag(_flux_variances(near) * (size > 1))
    noise = []
    for i, contrasts in enumerate(near.removed[:, None] * near.table.spectra):
        relative = near.deviation_variances[i, 2] * np.exp(-(lags**2) / 2) + own
        covariance = near.nulls.calibrated(inverse_of(formal[i, :, i]), near.separations[i])[0]
        noise.append(near.disturbance**2 * covariance + relative * np.outer(contrasts, contrasts))
    return channels, np.array(noise)[:, channels][..., channels]


def _flux_variances(near: Neighbourhood) -> Array:
    """The relative variance (channel,) of a flux that the errors of each channel's PSF file bring."""
    variances = []
    for channel in near.zone.layers.channels:
        seen = near.zone.splines(np.concatenate([channel.psf.mean(axis=0)[None], channel.psf_errors]))
        products = np.tensordot(seen, seen[0]).astype(float)
        variances.append(np.square(products[1:] / products[0]).sum())
    return np.array(variances)
