"""Fitting sources and taking them out, until none leaks into its own noise model."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._base import Array, in_threads
from .._results.search import Source
from ..noise.deviations import CLOSEST_PAIR_FWHM
from .dataset import Dataset, light_of, position_of
from .refit import Progress, beneath, refitted

_MOST_FITS = 8  # of a source, each time that sources are added; one at S/N 3000 needs six
_SETTLED_SIGMA = 0.7  # what is left of a source is then below the noise
_MUCH_SIGMA = 10.0  # stands for a change that was not measured
# Nearer sources stay free while one's deviations are fitted, which could otherwise take up their light.
_NEIGHBOUR_FWHM = 5.0
# Out to here a ring holds so few speckles that one source changes the noise models of all of it.
_CROWDED_RING_FWHM = 10.0
_SHAPE_SHARE = 0.1  # what lies far along a source's track moves it, and hardly changes its shape
# The first two Airy rings, which no PSF's file has right to better than a few percent.
HALO_FWHM = 2.5
# In the halo, a fainter peak is a source only if the bright one's own fit calls for it.
_HALO_SHARE = 0.08
_RESOLVED_FWHM = 1.1 * CLOSEST_PAIR_FWHM
_REFUTED_FWHM = 1.5  # reaches the other flank of such a source
STANDS_OUT = 5.0  # sigma of what brighter sources may leave behind
_DEEPEST_LOBE = 0.5  # of the other sign, as with two rolls


class SourceFitter:
    """Holds the sources found so far, and the places of those that were `dismissed` as another's light."""

    def __init__(self, dataset: Dataset, flux_variance: float = 0.0) -> None:
        self.dataset = dataset
        self.flux_variance = flux_variance  # from the PSF's width
        self.progress: list[Progress] = []
        self.dismissed: list[Array] = []
        self.refuted: list[Array] = []  # those of them that another's fit had called for

    @property
    def sources(self) -> list[Source]:
        """Known companions first."""
        return [each.source for each in self.progress]

    def add(self, positions: Sequence[Array], spectra: Iterable[Array] | None = None) -> None:
        """Add sources at rough positions, and settle them and those whose noise models they disturbed.

        Their rough `spectra` (channel,) carry their signs. Sources that barely disturb each other are fitted
        together, from the same data, so that a zone is prepared once for all of them.
        """
        # How far each source may be from its best fit, in sigma: in all, and in its shape.
        doubt = np.tile(np.append(np.zeros(len(self.progress)), np.full(len(positions), np.inf)), (2, 1))
        self.progress = [replace(each, fits=1) for each in self.progress]
        self.note(positions, spectra)
        while batch := self._next_batch(doubt[0]):
            self._refit(batch, doubt[1] > _SETTLED_SIGMA)
            doubt[:, batch] = 0
            doubt = np.pad(doubt, ((0, 0), (0, self._split(batch))), constant_values=np.inf)
            outshone = self._outshone()
            changes = {i: self.progress[i].change for i in batch} | dict.fromkeys(outshone, _MUCH_SIGMA)
            starts = np.array([complex(*each.start) for each in self.progress])
            for i, change in changes.items():
                doubt = np.maximum(doubt, change * self._coupling(starts[i], starts))
            doubt = np.delete(doubt, outshone, axis=1)
            self.dismissed += [self.progress[i].start for i in outshone]
            self.refuted += [self.progress[i].start for i in outshone if self.progress[i].is_proven]
            self.progress = [each for i, each in enumerate(self.progress) if i not in outshone]

    def note(self, positions: Sequence[Array], spectra: Iterable[Array] | None = None) -> None:
        """Add sources that have no light yet, and so are left in the data."""
        flat = np.ones(len(self.dataset.channels))
        shapes = [flat] * len(positions) if spectra is None else spectra
        for position, shape in zip(positions, shapes, strict=True):
            source = self.dataset.unlit_source(position)
            self.progress.append(Progress(source, position_of(source), shape))

    def amplitudes(self, index: int) -> Array:
        """The contrast (row,) that a source has in each row of the maps."""
        information, family = self.progress[index].information, self.dataset.family
        contrasts = np.array(self.progress[index].source.contrasts)
        if information is None:
            return np.full(family.row_count, contrasts.mean())
        rows = family.rows(information)
        return rows @ information @ contrasts / np.maximum(np.sum(rows @ information * rows, axis=1), 1e-300)

    def _coupling(self, first: complex, others: Array) -> Array:
        """Roughly, the share (2, other) of one source's change that others follow: in all, and in shape.

        Positions are complex numbers.
        """
        dataset, fwhm = self.dataset, self.dataset.fwhm_px
        ring = min(_CROWDED_RING_FWHM * fwhm / max(abs(first), fwhm), 1)
        share = np.where(dataset.tracks_meet(first, others, HALO_FWHM), ring, ring**3)
        share *= dataset.radial_gap(abs(first), np.abs(others)) < 3 * fwhm
        near = np.abs(others - first) < _NEIGHBOUR_FWHM * fwhm
        return np.maximum(np.outer((1, _SHAPE_SHARE), share), near)

    def _next_batch(self, doubt: Array) -> list[int]:
        """Unsettled sources that do not disturb each other, with those first that had the fewest fits."""
        starts, batch = np.array([complex(*each.start) for each in self.progress]), list[int]()
        for i in sorted(np.flatnonzero(doubt > _SETTLED_SIGMA).tolist(), key=lambda i: self.progress[i].fits):
            if self.progress[i].fits < _MOST_FITS and np.all(self._coupling(starts[i], starts[batch]) < 1):
                batch.append(i)
        return batch

    def _refit(self, batch: list[int], reshapes: Array) -> None:
        dataset, sources, by_zone = self.dataset, self.sources, dict[tuple[float, float], list[int]]()
        for i in batch:
            by_zone.setdefault(dataset.span_around(self.progress[i].start), []).append(i)
        tree = KDTree([position_of(source) for source in sources])
        near = {i: tree.query_ball_point(tree.data[i], _NEIGHBOUR_FWHM * dataset.fwhm_px) for i in batch}
        neighbours = {i: [sources[j] for j in sorted(near[i]) if j != i] for i in batch}
        data = dataset.residual(sources)

        def refit_in(span_px: tuple[float, float]) -> None:
            zone = dataset.zone(data, span_px)
            for i in by_zone[span_px]:
                progress = self.progress[i]
                if not (progress.fits or progress.is_proven) and i >= len(dataset.settings.subtract):
                    progress = beneath(progress, neighbours[i], zone, dataset.family)
                self.progress[i] = refitted(progress, neighbours[i], dataset, zone, reshapes[i])

        list(in_threads(refit_in, by_zone, dataset.zones_at_once))

    def _split(self, batch: list[int]) -> int:
        """Add the neighbours that the last fits called for, and count them."""
        before = len(self.progress)
        for i in batch:
            parent = self.progress[i]
            if parent.neighbour is None:
                continue
            if np.sum(parent.shape) > 0 and self._has_room(parent.neighbour):
                source = self.dataset.unlit_source(parent.neighbour)
                self.progress.append(Progress(source, parent.neighbour, parent.shape, is_proven=True))
            else:  # The light is its own, so its deviations are fitted again to take it up.
                self.progress[i] = replace(parent, may_split=False, fits=1, change=_MUCH_SIGMA)
        return len(self.progress) - before

    def _has_room(self, place: Array) -> bool:
        fwhm = self.dataset.fwhm_px
        if any(math.dist(place, other) < _REFUTED_FWHM * fwhm for other in self.refuted):
            return False
        gaps = np.array([math.dist(place, position_of(source)) for source in self.sources]) / fwhm
        # Beside three sources already, it is more likely part of something extended than a fourth.
        return bool(gaps.min() > CLOSEST_PAIR_FWHM and np.count_nonzero(gaps < HALO_FWHM + 1) < 3)

    def _outshone(self) -> list[int]:
        """Those that were found before the source whose light they are."""
        lights, fwhm = list(map(light_of, self.sources)), self.dataset.fwhm_px
        tree = KDTree([position for position, _ in lights])
        near = tree.query_ball_point(tree.data, _NEIGHBOUR_FWHM * fwhm)

        def is_remnant(i: int) -> bool:
            position, contrast = lights[i]
            others = [lights[j] for j in near[i] if j != i]
            if abs(contrast) < STANDS_OUT * self.dataset.wings.error(position, others):
                return True
            # Two points that would come nearer still are one extended source too.
            gap = min((math.dist(position, place) for place, _ in others), default=math.inf)
            if self.progress[i].is_extended or (self.progress[i].is_proven and gap < _RESOLVED_FWHM * fwhm):
                return True
            is_doubted = any(is_outshone(position, contrast, place, light, fwhm) for place, light in others)
            return is_doubted and not self.progress[i].is_proven

        found = range(len(self.dataset.settings.subtract), len(lights))
        return [i for i in found if self.progress[i].fits and is_remnant(i)]


def is_outshone(position: Array, contrast: float, other: Array, brightness: float, fwhm_px: float) -> bool:
    """Whether a peak is put down to another source nearby: to errors of its PSF, or to its side lobes."""
    share = _HALO_SHARE if contrast * brightness > 0 else _DEEPEST_LOBE
    return math.dist(position, other) < HALO_FWHM * fwhm_px and abs(contrast) < share * abs(brightness)
