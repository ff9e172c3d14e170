"""A disk and the point sources, each fitted with the other taken out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from statistics import fmean

import numpy as np
from scipy import ndimage

from .._base import Array
from .._base.arrays import radii
from .._results.search import Search, Source
from .._search.dataset import Dataset, position_of
from .._search.detect import searches
from .._search.sources import HALO_FWHM
from ..templates.extended import without_light
from .disk_data import DiskData
from .disk_models import Shapes
from .settling import Trial, best_of, noise_by_separation, scan, settled

_MOST_PASSES = 3
_SURE_SNR = 5.0  # a fainter peak may be noise, which the disk's null fits must keep
_RIVAL = 0.7  # a point with this share of the disk's S/N may be all that there is
_DISK_SIGMA = 5.0  # by which a planet must exceed what the disk leaves uncertain
_FEWEST_CLUMPS, _CLUMP_SHARE = 3, 0.5  # of sources where the disk has this share of their peak


class DiskAndPlanets:
    """A disk's fit, how far it last `moved` in formal sigma, and the search without it.

    The `plain` search, of the data as they are, is made only if it is needed.
    """

    def __init__(self, dataset: Dataset, whole: Dataset, shapes: Shapes, rng: np.random.Generator) -> None:
        """Fit in turn, until the search finds the sources that the disk was fitted beside.

        The disk is fitted in `dataset`, and the searches cover the `whole`.
        """

        def best(image: Array, sources: Sequence[Source]) -> Trial:
            data = DiskData.of(dataset, image, sources)
            return best_of(data, shapes, *scan(data, shapes, dataset.fwhm_px, rng))

        trial = best(nothing := np.zeros((2 * shapes.half + 1,) * 2), ())
        noise = noise_by_separation(trial.data.field.drawn(4, rng)[0])
        self.plain: Search | None = None
        sources = list[Source]()
        as_points = np.abs(trial.data.scores / noise)[radii(len(noise)) <= dataset.layout.outer_px]
        if as_points.max() > _RIVAL * trial.z:
            self.plain = searches(whole)[0]
            if sources := _sure(self.plain, nothing):
                trial = best(nothing, sources)
        for number in range(1, _MOST_PASSES + 1):
            trial, self.moved = settled(dataset, trial, sources)
            rest = without_light(dataset.observation, trial.image)
            search = searches(Dataset(rest, whole.settings, dataset.threads, dataset.progress))[0]
            fwhm = dataset.fwhm_px
            found = _sure(search, trial.image)
            same = _among(found, sources, fwhm) and _among(sources, search._field.sources, fwhm)
            if same or number == _MOST_PASSES:
                break
            # A source may have drawn the disk to the wrong peak.
            sources, other = found, best(trial.image, found)
            trial = max(other, Trial(other.data, shapes, trial.point).climbed(), key=lambda each: each.z)
        self.trial = trial
        self.search = search

    def search_without(self, images: Array, rough: bool) -> Search:
        """The search, with the disk and the errors that images (n, y, x) from its posterior bring."""
        field, image, fwhm = self.search._field, self.trial.image, self.search.fwhm_px
        near = _within(field.sources, image)
        shifts = replace(self.trial.data, sources=near).shifts(images - image)
        # If the model or the PSF is only `rough`, the disk may leave clumps as bright as itself.
        clumps, sources = rough * _disk_light(image, near, fwhm), {}
        for source, added, clump in zip(near, np.square(shifts).mean(axis=0), clumps, strict=True):
            share = math.hypot(_DISK_SIGMA * math.sqrt(added[2]), clump)
            sources[source] = replace(source, disk_variances=tuple(added), disk_share=share)
        field = replace(field, sources=tuple(sources.get(each, each) for each in field.sources), disk=image)
        return replace(self.search, _field=field)


def _disk_light(image: Array, sources: Sequence[Source], fwhm_px: float) -> Array:
    """The disk's highest surface brightness around each source, over that source's peak."""
    sigma, (y, x) = fwhm_px / 2.355, np.indices(image.shape) - len(image) // 2
    surface = ndimage.gaussian_filter(image, sigma) * 2 * np.pi * sigma**2
    highest = [surface[np.hypot(x - s.x, y - s.y) <= HALO_FWHM * fwhm_px].max(initial=0) for s in sources]
    return np.divide(highest, [abs(fmean(source.contrasts)) or math.inf for source in sources])


def _sure(search: Search, image: Array) -> list[Source]:
    """The known companions, and the sources that are neither noise nor a row of the disk's own clumps."""
    strong = {(c.x, c.y) for c in (*search.candidates, *search.negative_sources) if abs(c.snr) >= _SURE_SNR}
    known, sources = len(search.settings.subtract), search._field.sources
    found = [source for source in _within(sources[known:], image) if (source.x, source.y) in strong]
    faint = _disk_light(image, found, search.fwhm_px) > _CLUMP_SHARE
    return [*_within(sources[:known], image), *compress(found, ~faint | (faint.sum() < _FEWEST_CLUMPS))]


def _within(sources: Sequence[Source], image: Array) -> list[Source]:
    return [source for source in sources if math.hypot(source.x, source.y) < len(image) // 2]


def _among(sources: Sequence[Source], others: Sequence[Source], fwhm_px: float) -> bool:
    return all(
        any(math.dist(position_of(source), position_of(other)) < fwhm_px / 4 for other in others)
        for source in sources
    )
