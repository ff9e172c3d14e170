"""The data around a group of sources: their fixed pixels, noise model and spectra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._results.search import Source
from .._search.dataset import Dataset, position_of, spectrum_of
from .._search.peaks import disturbance
from ..calibration.null_fits import NullFits
from ..calibration.shapes import fitted_spectrum
from ..noise.deviations import curves_of, near_the_mask
from ..noise.linear_algebra import inverse_of
from ..noise.marginal import MatchedFilter, Noise
from ..noise.spectral_table import SpectralTable
from ..noise.table import Grid
from ..noise.zone import Zone
from ..templates.forward import throughput
from .targets import Targets

# The channels' centres are each known to 0.03 px, and a source's light lies in only some of them.
_CHANNEL_CENTRE_PX = 0.015
_TABLE_HALF_FWHM = 0.8  # holds the posterior of any source above S/N 3


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """All that the likelihood of a group of sources is made from.

    The data of `noise` lack each source, with its deviations, and the table's spectrum times `removed`.

    Attributes
    ----------
    anchors : (n, 2) array
        The positions that chose the pixels.
    removed : (source,) array
    shapes : tuple of int
        The member of the family that suits each source best.
    disturbance : float
        By how much the wings of a far brighter source have raised the noise here above that of its ring.
    """

    dataset: Dataset
    nulls: NullFits
    sources: list[Source]
    anchors: Array
    zone: Zone
    noise: Noise
    matched: MatchedFilter
    table: SpectralTable
    removed: Array
    shapes: tuple[int, ...]
    disturbance: float

    @classmethod
    def of(cls, targets: Targets, members: Sequence[int]) -> "Neighbourhood":
        """For some of the sources."""
        dataset, nulls, own = targets.dataset, targets.nulls, [targets.sources[i] for i in members]
        centers = np.array([position_of(source) for source in own])
        grid = Grid(centers, _TABLE_HALF_FWHM * dataset.fwhm_px / math.sqrt(dataset.magnifications.max()))
        anchors = np.vstack([dataset.layout.tile_around(center) for center in centers])
        data = dataset.residual(targets.subtracted_for(members))
        zone = dataset.shared_zone(data, dataset.span_around(centers))
        noise = zone.noise(anchors)
        if noise is None:
            raise InputError(
                f"No usable pixels lie along the track of ({centers[0, 0]:.1f}, {centers[0, 1]:.1f}). Give a "
                "sky offset from the star in pixels, inside the frames and away from what --mask hides."
            )
        shapes, spectra, removed = [0] * len(own), np.ones((len(own), 1)), [s.contrasts[0] for s in own]
        if len(dataset.channels) > 1:
            spectra = np.empty((len(own), len(dataset.channels)))
            for i, source in enumerate(own):
                shapes[i], spectra[i], removed[i], noise = _with_calibrated_spectrum(
                    zone, noise, nulls, source
                )
        matched = noise.matched_filter(zone.track)
        table = SpectralTable.of(grid, matched, spectra, dataset.threads)
        raised = max(
            disturbance(nulls, row, targets.sources, i) for i, row in zip(members, shapes, strict=True)
        )
        return cls(
            dataset,
            nulls,
            own,
            anchors,
            zone,
            noise,
            matched,
            table,
            np.array(removed),
            tuple(shapes),
            raised,
        )

    @property
    def grid(self) -> Grid:
        """Of the table."""
        return self.table.grid

    @property
    def separations(self) -> Array:
        """Of the sources, in pixels."""
        return np.hypot(*self.grid.centers.T)

    @property
    def deviation_variances(self) -> Array:
        """What deviations add (source, 3) to the two positions and to the log contrast."""
        variances = np.array([source.deviation_variances or (0.0,) * 3 for source in self.sources])
        return variances + near_the_mask(self.zone.channel, self.separations)

    @property
    def other_variances(self) -> Array:
        """What a disk's errors, and those of the channels' centres, add to the same three."""
        centres = np.array([1, 1, 0]) * _CHANNEL_CENTRE_PX**2 * (len(self.dataset.channels) > 1)
        return np.array([source.disk_variances or (0.0,) * 3 for source in self.sources]) + centres

    def with_deviations(self, index: int) -> "Neighbourhood":
        """With a source's deviations back in the data, under the same noise model."""
        source = self.sources[index]
        if not source.deviations:
            return self
        light = curves_of(
            self.zone, self.noise, position_of(source), spectrum_of(source), np.array(source.deviations)
        )
        noise = self.noise.plus(light)
        return replace(self, noise=noise, matched=noise.matched_filter(self.zone.track))


def _with_calibrated_spectrum(
    zone: Zone, noise: Noise, nulls: NullFits, source: Source
) -> tuple[int, Array, float, Noise]:
    """A source's best shape, its spectrum, how much of that the data lack, and data that lack just that.

    The search knew only formal errors, and a spectrum fitted to noise would make the position look too sure.
    """
    family, position, matched = nulls.family, position_of(source), noise.matched_filter(zone.track)
    separation, taken = math.hypot(*position), np.array(source.contrasts)
    unit = float(throughput(zone.channel, separation))
    a = matched.joint_information(position[None]) * unit**2
    b = matched.template.correlate_channels(matched.scores, position[None])[:, 0, 0] * unit + a @ taken
    factors = [nulls.factor(row, separation) for row in range(len(family.shapes))]
    best = family.best(family.formal_snr(a, b) / factors)
    inverse = nulls.calibrated(a, separation)[1]
    spectrum = fitted_spectrum(inverse, inverse @ inverse_of(a) @ b, family.shapes[best])
    spectrum = spectrum / spectrum.mean() if spectrum.mean() > 0 else family.shapes[best]
    removed = float(spectrum @ a @ taken / (spectrum @ a @ spectrum))
    rest = matched.template.with_spectrum((taken - removed * spectrum) * unit).stamps(position)
    return best, spectrum, removed, noise.plus(zone.track.mixing.astype(rest.dtype) @ rest)
