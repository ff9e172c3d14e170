"""A quick score for a billion orbits: a plain sum of one map value a night.

Turning an orbit about the line of sight gives another of the same prior. On polar maps that is a shift along
a row, so one solution of Kepler's equation scores a whole turn of orbits, in vector instructions.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from ..templates.compilation import kernel
from .orbit_maps import OrbitMaps

_SOUGHT_SNR = 7.0  # the score is the log likelihood of a planet that just stands out in the whole stack
_SPOKES_PER_FWHM, _RINGS_PER_FWHM = 3, 5


@dataclass(frozen=True, eq=False)
class Screen:
    """`scores` (night, ring, 2 * spoke) go twice round, so that no row wraps. The last ring is empty."""

    scores: Array
    ring_mas: Array

    @classmethod
    def of(cls, maps: OrbitMaps) -> "Screen":
        reach, nights = (maps.outer_mas / maps.fwhm_mas).max(), len(maps.bands)
        spokes = 16 * math.ceil(2 * math.pi * reach * _SPOKES_PER_FWHM / 16)
        ring_mas = maps.fwhm_mas / _RINGS_PER_FWHM
        rings = np.arange(math.ceil((reach + 1) * _RINGS_PER_FWHM) + 1)
        angles = 2 * np.pi * np.arange(spokes) / spokes
        circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, None] * ring_mas[:, None]
        values = np.array([maps.sample(ring * circle)[..., :2] for ring in rings], np.float32)
        snr, weight = values.transpose(3, 2, 0, 1)
        # With one contrast, a band's deeper nights hold more of the signal. Half of it is shared out so.
        depth, radii = np.median(weight, axis=2).astype(float) ** 2, ring_mas[:, None] * rings
        shares = np.zeros_like(depth)
        for band in np.unique(maps.bands):
            members = np.flatnonzero(maps.bands == band)
            total = sum(np.interp(radii[members], radii[k], depth[k]) for k in members)
            shares[members] = depth[members] / np.maximum(total, 1e-300) * len(members) / nights
        sought = _SOUGHT_SNR * np.sqrt((shares + 1 / nights) / 2)[..., None]
        scores = np.where(weight > 0, sought * snr - sought**2 / 2, 0)
        # A night that hides a planet must not score above those that show noise, or hidden orbits would win.
        scores -= np.where(weight > 0, 0, _SOUGHT_SNR**2 / nights / 4)
        return cls(np.ascontiguousarray(np.tile(scores, 2), np.float32), ring_mas)

    @property
    def spokes(self) -> int:
        return self.scores.shape[2] // 2

    def cells(self, tracks: Array) -> Array:
        """The ring and spoke (n, night, 2) nearest to tracks (n, night, 2)."""
        east, north = tracks[..., 0], tracks[..., 1]
        cells = np.empty(tracks.shape, np.int16)
        cells[..., 0] = np.minimum(
            np.sqrt(east**2 + north**2) / self.ring_mas + 0.5, self.scores.shape[1] - 1
        )
        spoke = np.rint(np.arctan2(north, east) * (self.spokes / (2 * np.pi)))
        cells[..., 1] = spoke + self.spokes * (spoke < 0)
        return cells

    def turned(self, spokes: Array) -> "Screen":
        """For maps whose nights are turned by so many spokes."""
        nights = [np.roll(scores, -turn, axis=1) for scores, turn in zip(self.scores, spokes, strict=True)]
        return Screen(np.array(nights), self.ring_mas)

    def score(self, tracks: Array) -> Array:
        """Of tracks (n, night, 2)."""
        ring, spoke = np.moveaxis(self.cells(tracks), -1, 0)
        return self.scores[np.arange(len(self.scores)), ring, spoke].sum(axis=1)

    def best(self, cells: Array, count: int, floor: float) -> tuple[Array, Array]:
        """The highest scores above a floor among all turns of some tracks, and ``track * spokes + turn``."""
        scores, indices = (
            np.empty(4 * count + self.spokes, np.float32),
            np.empty(4 * count + self.spokes, int),
        )
        start = filled = 0
        while start < len(cells):
            start, filled = _scan(self.scores, cells, start, floor, scores, indices, filled)
            if filled > count:
                kept = np.argpartition(scores[:filled], -count)[-count:]
                scores[:count], indices[:count], filled = scores[kept], indices[kept], count
                floor = float(scores[:count].min())
        return scores[:filled], indices[:filled]


@kernel
def _scan(
    table: Array, cells: Array, start: int, floor: float, scores: Array, indices: Array, filled: int
) -> tuple[int, int]:
    """Append the scores above the floor until there is no more room. Gives the next track, and the count."""
    spokes, least = table.shape[2] // 2, np.float32(floor)
    sums = np.empty(spokes, np.float32)
    for n in range(start, len(cells)):
        if filled + spokes > len(scores):
            return n, filled
        sums[:] = 0
        for k in range(len(table)):
            row = table[k, cells[n, k, 0], cells[n, k, 1] :]
            for turn in range(spokes):
                sums[turn] += row[turn]
        above = 0
        for turn in range(spokes):
            above += sums[turn] > least
        if above:
            for turn in range(spokes):
                if sums[turn] > least:
                    scores[filled], indices[filled] = sums[turn], n * spokes + turn
                    filled += 1
    return len(cells), filled
