"""Each channel's contrast, which is linear and so is marginalized and drawn analytically."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from ..noise.linear_algebra import inverse_of
from .neighbourhood import Neighbourhood

_POSITIONS_USED = 1000  # their covariance is then known to 5%
# The channels share the seeing, but the Strehl ratio that it leaves changes over this share of a wavelength.
_CHROMATIC_LENGTH = 0.5


@dataclass(frozen=True, eq=False)
class Spectra:
    """The sources' spectra at given positions, under flat priors on the channels' contrasts.

    `noise` (source, channel, channel) is their covariance at fixed positions.
    """

    near: Neighbourhood
    noise: Array

    @classmethod
    def of(cls, near: Neighbourhood) -> "Spectra":
        """With the errors of the null fits, of the sources' deviations, and of each channel's PSF."""
        count, channels = near.table.spectra.shape
        formal = inverse_of(near.table.information).reshape(count, channels, count, channels)
        lags = np.log(near.dataset.magnifications[:, None] / near.dataset.magnifications) / _CHROMATIC_LENGTH
        own = np.diag(_flux_variances(near) * (channels > 1))
        noise = []
        for i, contrasts in enumerate(near.removed[:, None] * near.table.spectra):
            relative = near.deviation_variances[i, 2] * np.exp(-(lags**2) / 2) + own
            covariance = near.nulls.calibrated(inverse_of(formal[i, :, i]), near.separations[i])[0]
            noise.append(near.disturbance**2 * covariance + relative * np.outer(contrasts, contrasts))
        return cls(near, np.array(noise))

    @property
    def channels(self) -> Array:
        """Those with data here."""
        return np.flatnonzero(
            inverse_of(self.near.table.information).diagonal().reshape(len(self.noise), -1).all(0)
        )

    def at(self, positions: Array) -> Array:
        """The best contrasts (n, source, channel) at positions (n, source, 2), in the channels with data."""
        parts = np.array_split(positions, math.ceil(len(positions) / _POSITIONS_USED))
        return np.concatenate([self.near.table.contrasts(part, self.near.removed) for part in parts])[
            ..., self.channels
        ]

    def moments(self, positions: Array, source: int) -> tuple[Array, Array]:
        """A source's mean spectrum and its covariance, over posterior positions (n, source, 2)."""
        spectra = self.at(positions[:: math.ceil(len(positions) / _POSITIONS_USED)])[:, source]
        noise = self.noise[source][np.ix_(self.channels, self.channels)]
        return spectra.mean(axis=0), noise + np.atleast_2d(np.cov(spectra.T))

    def draw_means(self, positions: Array, freedom: float, rng: np.random.Generator) -> Array:
        """For each posterior position (n, source, 2), a draw of the mean contrast over the channels."""
        means, noise = self.at(positions).mean(axis=-1), self.noise[:, self.channels][..., self.channels]
        return means + np.sqrt(noise.mean(axis=(1, 2))) * rng.standard_t(freedom, means.shape)


def _flux_variances(near: Neighbourhood) -> Array:
    """The relative variance (channel,) of a flux that the errors of each channel's PSF file bring."""
    variances = []
    for channel in near.zone.layers.channels:
        seen = near.zone.splines(
            np.concatenate([channel.psf.mean(axis=0, keepdims=True), channel.psf_errors])
        )
        products = np.tensordot(seen, seen[0]).astype(float)
        variances.append(np.square(products[1:] / products[0]).sum())
    return np.array(variances)
