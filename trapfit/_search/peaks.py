"""Peaks of an S/N map, and which of them may be sources."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .._base import Array
from .._base.arrays import scatter
from .._results.search import Source
from ..calibration.layout import Layout
from ..calibration.null_fits import NullFits
from .dataset import Dataset, light_of, position_of
from .sources import HALO_FWHM, STANDS_OUT, is_outshone

# Beyond its halo, a source's wings are wrong by at most this share of its peak. Where they raise the
# scatter of the S/N clearly, a peak must be this many times that scatter.
_WING_CONTRAST_RATIO, _DISTURBED = 0.03, 1.25
_PATCH_FWHM = 3.0  # holds some thirty speckles, which give a scatter to an eighth
# A source's side lobes stay below this share of its S/N, except along its own track.
_FAR_LOBE_RATIO = 0.3
# Wings and side lobes reach this far; and along a track this long, the lobes are nearly as deep as its peak.
_WINGS_FWHM, _SHORT_TRACK_FWHM = 20.0, 10.0
# Behind NIRCam's Lyot stops, lobes of a quarter of the peak lie five FWHM out, and fainter ones twice as far.
_LOBE_SHARE, _LOBES_FWHM = 0.5, 10.0
_TWIN_SNR = 3.0
_TWINS = 0.4, 2.5  # the ratio of their contrasts
# The troughs of two sources can add up to more than either's peak, so a trough counts for less.
TROUGH_SHARE = 0.6


def unexplained(
    indices: Array,
    contrast: Array,
    snr: Array,
    dataset: Dataset,
    sources: Sequence[tuple[Array, float]],
    dismissed: Sequence[Array],
) -> Array:
    """The peaks that are not the remains of a subtracted source, given as (position, contrast).

    A place that a fit has `dismissed` as such remains is not tried again.
    """
    layout = dataset.layout
    places = layout.positions.reshape(-1, 2)
    tree = KDTree(np.reshape([place for place, _ in sources], (-1, 2)))

    def is_in_wings(here: Array, index: int, position: Array) -> bool:
        """Errors of the wings lie all around a source, so a companion has to stand out from its ring."""
        indices, distance = layout.around(position, math.dist(here, position) + layout.fwhm_px / 2)
        ring = indices[distance > math.dist(here, position) - layout.fwhm_px / 2]
        ring = ring[np.hypot(*(places[ring] - here).T) > layout.fwhm_px]
        # The median is blind to other companions on the ring.
        ring = ring[np.isfinite(snr.flat[ring])]
        noise = scatter(snr.flat[ring]) if len(ring) else 0.0
        return noise > _DISTURBED and abs(snr.flat[index]) < STANDS_OUT * noise

    def is_remnant(index: int) -> bool:
        here, height = places[index], contrast.flat[index]
        around = [sources[i] for i in tree.query_ball_point(here, _WINGS_FWHM * layout.fwhm_px)]
        near = [source for source in around if math.dist(here, source[0]) < HALO_FWHM * layout.fwhm_px]
        brighter = [place for place, light in around if abs(height) < _WING_CONTRAST_RATIO * abs(light)]
        # Beside two sources already, it is more likely part of something extended than a third planet.
        return (
            len(near) > 1
            or abs(height) < STANDS_OUT * dataset.wings.error(here, around)
            or any(math.dist(here, place) < layout.fwhm_px for place in dismissed)
            or any(
                math.dist(here, position) < layout.fwhm_px
                or is_outshone(here, height, position, brightness, layout.fwhm_px)
                for position, brightness in near
            )
            or any(is_in_wings(here, index, position) for position in brighter)
        )

    return np.array([index for index in indices if not is_remnant(index)], int)


def lobes_among(sources: Sequence[Source], contrast: Array, snr: Array, layout: Layout) -> set[int]:
    """Those that have a twin across a much brighter source, in the maps of `contrast` and `snr`.

    Any PSF is nearly point-symmetric, so these are lobes that a stand-in lacks.
    """
    lights = list(map(light_of, sources))
    tree = KDTree(np.reshape([place for place, _ in lights], (-1, 2)))

    def is_lobe(place: Array, light: float) -> bool:
        near = (lights[j] for j in tree.query_ball_point(place, _LOBES_FWHM * layout.fwhm_px))
        opposite = (2 * core - place for core, own in near if _LOBE_SHARE * own > light > 0)
        twins = (layout.sample(contrast, twin) for twin in opposite if layout.sample(snr, twin) > _TWIN_SNR)
        return any(_TWINS[0] < twin / light < _TWINS[1] for twin in twins)

    return {index for index, each in enumerate(lights) if is_lobe(*each)}


def disturbance(nulls: NullFits, row: int, sources: Sequence[Source], index: int) -> float:
    """The factor by which a far brighter source's wings have raised the noise around one of the sources."""
    layout, here, faint = nulls.layout, position_of(sources[index]), abs(sum(sources[index].contrasts))
    if not any(
        0 < faint < _WING_CONTRAST_RATIO * abs(sum(other.contrasts))
        and math.dist(here, (other.x, other.y)) < _WINGS_FWHM * layout.fwhm_px
        for other in sources
    ):
        return 1.0
    patch = layout.around(here, _PATCH_FWHM * layout.fwhm_px)[0]
    rms = _rms(nulls.snr(row)[0].flat[patch[~nulls.blank.flat[patch]]])
    return rms if rms > _DISTURBED else 1.0


def _rms(values: Array) -> float:
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if len(known) else 0.0


def independent(indices: Array, formal_snr: Array, dataset: Dataset) -> Array:
    """The peaks that cannot be side lobes of a stronger one. The others wait until that one is subtracted.

    Strength is the formal S/N, since a bright source raises the scatter that its own is normalized by.
    """
    strength = np.maximum(formal_snr, -TROUGH_SHARE * formal_snr).ravel()[indices]
    points = dataset.layout.positions.reshape(-1, 2)[indices] @ (1, 1j)
    fwhm = dataset.fwhm_px

    def is_free(point: complex, own: float) -> bool:
        stronger = strength > own
        distance = np.abs(points[stronger] - point) / fwhm
        share = _FAR_LOBE_RATIO * np.minimum(_WINGS_FWHM / np.maximum(distance, 1), 1) ** 3
        along = min(_SHORT_TRACK_FWHM * fwhm / max(dataset.rotation_rad * abs(point), fwhm), 1)
        share = np.maximum(share, along * dataset.tracks_meet(point, points[stronger], HALO_FWHM))
        return not np.any((own < share * strength[stronger]) | (distance < HALO_FWHM + 1))

    return indices[np.array([is_free(*each) for each in zip(points, strength, strict=True)], bool)]
