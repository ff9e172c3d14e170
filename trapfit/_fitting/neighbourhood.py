"""The data around a group of sources: their fixed pixels, noise model and spectra."""

import math
from collections.abc import Sequence

import numpy as np

from .._base import Array, InputError
from .._results.search import Source
from .._search.dataset import light_of, position_of
from .._search.peaks import disturbance
from .._search.sources import STANDS_OUT
from ..calibration.null_fits import NullFits
from ..calibration.shapes import fitted_spectrum
from ..noise.deviations import near_the_mask
from ..noise.linear_algebra import inverse_of
from ..noise.marginal import Noise
from ..noise.table import Grid, SpectralTable
from ..noise.zone import Zone
from ..templates.forward import throughput
from .targets import Targets

# The channels' centres are each known to 0.03 px, and a source's light lies in only some of them.
_CHANNEL_CENTRE_PX = 0.015
_TABLE_HALF_FWHM = 0.8  # holds the posterior of any source above S/N 3


class Neighbourhood:
    """All that the likelihood of a group of sources is made from.

    The data of `noise` lack each source, with its deviations, and the table's spectrum times `removed`.
    """

    def __init__(self, targets: Targets, members: Sequence[int]) -> None:
        self.dataset = dataset = targets.dataset
        self.nulls = targets.nulls
        self.sources = [targets.sources[i] for i in members]
        centers = targets.positions[list(members)]
        self.separations = np.hypot(*centers.T)
        self.grid = Grid(centers, _TABLE_HALF_FWHM * dataset.fwhm_px / dataset.magnifications.max() ** 0.5)
        # These positions choose the pixels.
        self.anchors = np.vstack([dataset.layout.tile_around(center) for center in centers])
        data = dataset.residual(targets.subtracted_for(members))
        self.zone = dataset.shared_zone(data, dataset.span_around(centers))
        noise = self.zone.noise(self.anchors)
        if noise is None:
            raise InputError(
                f"No usable pixels lie along the track of ({centers[0, 0]:.1f}, {centers[0, 1]:.1f}). Give a "
                "sky offset from the star in pixels, inside the frames and away from what --mask hides."
            )
        shapes = [0] * len(members)
        spectra = np.ones((len(members), len(dataset.channels)))
        self.removed = np.array([source.contrasts[0] for source in self.sources], float)
        for i, source in enumerate(self.sources if len(dataset.channels) > 1 else ()):
            shapes[i], spectra[i], self.removed[i], noise = _calibrated(self.zone, noise, self.nulls, source)
        self.shapes = tuple(shapes)  # of the family, that suit the sources best
        self.noise = noise
        self.matched = noise.matched_filter(self.zone.track)
        self.table = SpectralTable(self.grid, self.matched, spectra)
        rows = zip(members, shapes, strict=True)
        self.disturbance = max(disturbance(self.nulls, row, targets.sources, i) for i, row in rows)

        # What is added (source, 3) to the variances of the two positions and of the log contrast.
        self.deviation_variances = near_the_mask(self.zone.channel, self.separations)
        own = np.array([source.deviation_variances or (0, 0, 0) for source in self.sources], float)
        # All sources share the PSF's flux, so the strongest gives a second measure of how sure that is.
        strongest = targets.sources[int(np.argmax(np.nan_to_num(targets.strengths)))]
        self.psf_flux_variances = (own[:, 2] + (strongest.deviation_variances or (0, 0, 0))[2]) / 2
        self.deviation_variances += np.column_stack([own[:, :2], self.psf_flux_variances])
        centres = np.array([1, 1, 0]) * _CHANNEL_CENTRE_PX**2 * (len(dataset.channels) > 1)
        others = centres + [source.disk_variances or (0, 0, 0) for source in self.sources]
        self.variances = self.deviation_variances + others + (0, 0, targets.field.flux_variance)
        self.variances += [_from_neighbours(targets, member) for member in members]


def _from_neighbours(targets: Targets, index: int) -> Array:
    """The variances (3,) that the other sources' wings leave in one that stands out from them."""
    lights = list(map(light_of, targets.sources))
    position, contrast = lights.pop(index)
    error = targets.dataset.wings.error(position, lights)
    share = error / max(abs(contrast), STANDS_OUT * error) if error else 0.0
    return np.square(share * np.array([0.5 * targets.dataset.fwhm_px] * 2 + [1]))


def _calibrated(zone: Zone, noise: Noise, nulls: NullFits, source: Source) -> tuple[int, Array, float, Noise]:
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
