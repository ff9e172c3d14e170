"""The data as a disk's fit sees them: under a noise model that was learnt with the disk taken out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import Array
from .._results.search import Source
from .._search.dataset import Dataset
from ..noise.whole_field import WholeField
from ..templates.exposures import lead_of
from ..templates.extended import image_of_points, without_light
from ..templates.forward import Track

_CELL_GROWTH = 3.0  # of the search's tiles, which leaves eight or more cells around the star
_BEYOND_FWHM = 3.0  # light this far outside the search still reaches its pixels
_SHIFT_PX = 0.05


def sky_half(dataset: Dataset) -> int:
    """The half size of the sky images that a search's pixels see."""
    return math.ceil(
        (dataset.layout.outer_px + _BEYOND_FWHM * dataset.fwhm_px) / dataset.magnifications.min()
    )


def dot(first: Array, second: Array) -> Array:
    """The products (..., ...) of each image (..., y, x) with each of others."""
    return np.tensordot(first, second, ((-2, -1), (-2, -1)))


@dataclass(frozen=True, eq=False)
class DiskData:
    """``a`` and ``b`` of sky images, for data that hold the disk and lack the point sources.

    Each source's flux and place are marginalized, so that it neither lends light to the disk nor takes any.
    """

    field: WholeField
    removed: Array
    sources: Sequence[Source]

    @classmethod
    def of(cls, dataset: Dataset, removed: Array, sources: Sequence[Source]) -> "DiskData":
        """With the noise learnt from what is left without the image `removed` and the sources."""
        settings = replace(dataset.settings, exact=False)
        rest = Dataset(without_light(dataset.observation, removed), settings, dataset.threads)
        data, layout = rest.residual(sources), rest.layout
        positions, channel = layout.positions.reshape(-1, 2), lead_of(data).channel
        zones = (
            (rest.zone(data, layout.span(k)), [positions[tile] for tile in layout.tiles(k, _CELL_GROWTH)])
            for k in np.unique(layout.zone_of(layout.separation[layout.searched]))
        )
        track = Track.of_fewest_nodes(channel, layout.outer_px + dataset.fwhm_px)
        return cls(WholeField(zones, track, len(removed) // 2), removed, sources)

    @cached_property
    def scores(self) -> Array:
        """The map (y, x) whose product with an image is its ``b``."""
        restored = self.field.weighed(self.removed[None])[0, 0] if self.removed.any() else 0
        return self.freed(self.field.scores()[0] + restored)

    def information(self, images: Array) -> Array:
        """``a`` (n, n) of images (n, y, x)."""
        shared = dot(images, self._points[1])
        return self.field.information(images) - shared @ shared.T

    def freed(self, maps: Array) -> Array:
        """Maps (..., y, x) less what the sources' own freedom would take up."""
        images, weighed, _ = self._points
        return maps - np.tensordot(dot(maps, images), weighed, 1)

    def shifts(self, images: Array) -> Array:
        """What images (n, y, x) would add to the sources' fits, (n, source, 3).

        The three are the radial and the tangential position in pixels, and the log contrast.
        """
        _, weighed, whitener = self._points
        shifts = (dot(images, weighed) @ whitener).reshape(len(images), len(self.sources), 3)
        return shifts / np.reshape([np.mean(source.contrasts) or np.inf for source in self.sources], (-1, 1))

    @cached_property
    def _points(self) -> tuple[Array, Array, Array]:
        """The sources' slopes and images, made orthonormal under ``W``; their maps; and the whitener."""
        if not self.sources:
            return (none := np.zeros((0, *self.removed.shape))), none, np.zeros((0, 0))
        images = []
        for place in (complex(source.x, source.y) for source in self.sources):
            for step in _SHIFT_PX * place / abs(place) * np.array([1, 1j]):
                ends = place + step * np.array([1, -1])
                images.append(image_of_points(ends, np.array([0.5, -0.5]) / _SHIFT_PX, self.field.half))
            images.append(image_of_points(np.array([place]), np.ones(1), self.field.half))
        weighed = self.field.weighed(stack := np.array(images))[0]
        fisher = dot(stack, weighed)
        norms = np.sqrt(np.maximum(fisher.diagonal(), 1e-9 * fisher.max() + 1e-300))
        values, vectors = np.linalg.eigh((fisher + fisher.T) / 2 / np.outer(norms, norms))
        whitener = (vectors / np.sqrt(np.maximum(values, 0) + 1e-4)).T / norms
        return np.tensordot(whitener, stack, 1), np.tensordot(whitener, weighed, 1), whitener
