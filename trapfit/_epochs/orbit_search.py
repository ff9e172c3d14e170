"""The evidence for a planet on any orbit.

Orbits from the prior get a quick score: a plain sum of one map value a night. The best are a fair
sample of a known, tiny share of the prior, and are annealed within it. Plain draws integrate the
rest, so the sum is unbiased.

Turning an orbit about the line of sight gives another of the same prior. On polar maps that is a
shift along a row, so one solution of Kepler's equation scores a whole turn of orbits.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from ..templates.compilation import kernel
from .annealing import anneal
from .kepler import draw_orbits, follow
from .nights import Night
from .orbit_maps import OrbitMaps
from .stars import YEAR_DAYS, BackgroundStars

_BATCH = 25_000  # orbits that are held at once
_MOVES = 10
_SOUGHT_SNR = 7.0  # the score is the log likelihood of a planet that just stands out in the whole stack
_SPOKES_PER_FWHM = 3
_RINGS_PER_FWHM = 5


@dataclass(frozen=True, eq=False)
class OrbitSearch:
    """Orbits are given at the mean date. `scores` (night, ring, spoke) are the polar maps."""

    nights: Sequence[Night]
    stars: BackgroundStars
    dates: Array
    # Of the separation at the mean date, which is uniform in its logarithm.
    span_mas: tuple[float, float]
    maps: OrbitMaps
    scores: Array

    @classmethod
    def of(cls, nights: Sequence[Night], stars: BackgroundStars, maps: OrbitMaps) -> "OrbitSearch":
        inner, outer = np.transpose([night.span_mas for night in nights])
        span = inner.min() / 2, 1.1 * outer.max()  # A planet may be hidden just then.
        dates = np.array([night.mjd for night in nights])
        return cls(nights, stars, dates, span, maps, _polar_scores(maps, max(outer / maps.fwhm_mas)))

    @property
    def reach(self) -> Array:
        """Roughly, the widths (7,) of a peak."""
        place = self.maps.fwhm_mas.min() / 3
        slowest = math.sqrt(self.stars.star.gravity[0] / np.prod(self.span_mas) ** 0.5)
        speed = min(place * YEAR_DAYS / max(self.dates.std(), 1e-9), slowest)
        return np.array([place, place, speed, speed, 0.4, 0.4, 1.0])

    def ln_place(self, offsets: Array) -> Array:
        """The log prior density of offsets (n, 2)."""
        low, high = self.span_mas
        squared = offsets[:, 0] ** 2 + offsets[:, 1] ** 2
        density = -np.log(np.maximum(squared, low**2) * (2 * math.pi * math.log(high / low)))
        return np.where((squared >= low**2) & (squared <= high**2), density, -np.inf)

    def follow(self, orbits: Array) -> tuple[Array, Array]:
        """Tracks (n, night, 2), and the log prior density (n,)."""
        tracks, ln_prior = follow(orbits, self.dates - self.dates.mean(), self.stars.star)
        return tracks, ln_prior + self.ln_place(orbits)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Orbits (count, 7) from the prior."""
        low, high = np.log(self.span_mas)
        places = np.exp(rng.uniform(low, high, count) + 2j * np.pi * rng.random(count))
        return draw_orbits(np.column_stack([places.real, places.imag]), self.stars.star, rng)

    def cells(self, tracks: Array) -> Array:
        """The ring and spoke (2, n, night) nearest to tracks (n, night, 2). The last ring is empty."""
        _, rings, spokes = self.scores.shape
        east, north = np.moveaxis(tracks, -1, 0)
        ring = np.minimum(np.sqrt(east**2 + north**2) * _RINGS_PER_FWHM / self.maps.fwhm_mas + 0.5, rings - 1)
        spoke = np.rint(np.arctan2(north, east) * (spokes / (2 * np.pi)))
        return np.array([ring, spoke + spokes * (spoke < 0)], np.int16)

    def batches(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Orbits and their cells. A mirror image is as probable, and needs no new solution."""
        for start in range(0, count // 2, _BATCH):
            orbits = self.draw(min(_BATCH, count // 2 - start), rng)
            tracks = self.follow(orbits)[0]
            yield orbits, self.cells(tracks)
            yield orbits * (1, -1, 1, -1, 1, 1, 1), self.cells(tracks * (1, -1))

    def without(self, track: Array) -> "OrbitSearch":
        return self.of(self.nights, self.stars, self.maps.without(track))

    def scrambled(self, rng: np.random.Generator) -> "OrbitSearch":
        """A null stack: turning each night at random keeps its noise, and breaks any track."""
        turns = rng.integers(self.scores.shape[2], size=len(self.dates))
        scores = np.array([np.roll(self.scores[k], -turn, axis=1) for k, turn in enumerate(turns)])
        maps = replace(self.maps, turns=2 * np.pi * turns / scores.shape[2])
        return replace(self, maps=maps, scores=scores)

    def screen(self, batches: Iterable[tuple[Array, Array]], count: int) -> tuple[Array, float, int]:
        """The best of all turns of some orbits, the score that they exceed, and how many were tried."""
        spokes = self.scores.shape[2]
        table = np.tile(self.scores, 2)  # twice round, so that no row wraps
        best = np.zeros((count + 1, 7))
        scores = np.full(count + 1, -np.inf)
        tried = 0
        for orbits, cells in batches:
            start = 0
            while start < len(orbits):
                start, hits = _scan(table, cells, start, scores.min(), 4 * count)
                found = orbits[hits[:, 1].astype(int)]
                found[:, :4].view(complex)[:] *= np.exp(2j * np.pi * hits[:, 2:] / spokes)
                scores = np.append(scores, hits[:, 0])
                kept = np.argpartition(-scores, count)[: count + 1]
                scores = scores[kept]
                best = np.concatenate([best, found])[kept]
            tried += len(orbits) * spokes
        floor = scores.min() + 1e-4  # clear of ties, and of the rounding of sums
        return best[scores > floor], floor, tried

    def integrate(
        self, batches: Iterable[tuple[Array, Array]], points: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Orbits (n, 7), and log weights (n,) that make them the posterior and sum to the evidence."""
        best, floor, tried = self.screen(batches, points)

        def densities(orbits: Array) -> tuple[Array, Array]:
            """The prior is that of the orbits above the floor."""
            tracks, ln_prior = self.follow(orbits)
            score = self.scores[np.arange(len(self.dates)), *self.cells(tracks)].sum(axis=1)
            return np.where(score > floor, ln_prior, -np.inf), self.maps.ln_ratio(tracks)

        rest = self.draw(20 * points, rng)
        if_above, ln_ratio = densities(rest)
        ln_rest = np.where(np.isfinite(if_above), -np.inf, ln_ratio) - math.log(len(rest))
        if not np.isfinite(densities(best)[0]).any():  # maps with hardly a usable pixel
            return rest, ln_rest
        ln_mean, _, best = anneal(densities, best, rng, _MOVES, self.reach)
        return np.concatenate([best, rest]), np.append(np.full(len(best), ln_mean - math.log(tried)), ln_rest)

    def is_near(self, tracks: Array, peak: Array) -> Array:
        """Which tracks (n, night, 2) are within a FWHM of one (night, 2) on most nights that show it."""
        shown = self.maps.sample(peak[None])[0, :, 1] > 0
        close = np.square(tracks - peak).sum(axis=2) < self.maps.fwhm_mas**2
        return (close & shown).sum(axis=1) > shown.sum() / 2


def _polar_scores(maps: OrbitMaps, reach_fwhm: float) -> Array:
    nights = len(maps.bands)
    spokes = 16 * math.ceil(2 * math.pi * reach_fwhm * _SPOKES_PER_FWHM / 16)
    rings = np.arange(math.ceil((reach_fwhm + 1) * _RINGS_PER_FWHM) + 1)
    radii = np.outer(maps.fwhm_mas, rings) / _RINGS_PER_FWHM
    angles = 2 * np.pi * np.arange(spokes) / spokes
    circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, None]
    values = np.array([maps.sample(circle * radius[:, None])[..., :2] for radius in radii.T], np.float32)
    snr, weight = values.transpose(3, 2, 0, 1)
    # With one contrast, a band's deeper nights hold more of the signal. Half of it is shared out so.
    depth = np.median(weight, axis=2).astype(float) ** 2
    shares = np.zeros_like(depth)
    for band in np.unique(maps.bands):
        members = np.flatnonzero(maps.bands == band)
        total = sum(np.interp(radii[members], radii[k], depth[k]) for k in members)
        shares[members] = depth[members] / np.maximum(total, 1e-300) * len(members) / nights
    sought = _SOUGHT_SNR * np.sqrt((shares + 1 / nights) / 2)[..., None]
    # A night that hides a planet must not score above those that show noise, or hidden orbits would win.
    scores = np.where(weight > 0, sought * snr - sought**2 / 2, -(_SOUGHT_SNR**2) / nights / 4)
    return np.ascontiguousarray(scores, np.float32)


@kernel
def _scan(table: Array, cells: Array, start: int, floor: float, enough: int) -> tuple[int, Array]:
    """Score all turns until enough exceed the floor. Gives the next orbit, and (score, orbit, turn)."""
    spokes = table.shape[2] // 2
    least = np.float32(floor)
    sums = np.empty(spokes, np.float32)
    hits = np.empty((enough + spokes, 3))
    filled = 0
    for n in range(start, cells.shape[1]):
        sums[:] = 0
        for k in range(len(table)):
            row = table[k, cells[0, n, k], cells[1, n, k] :]
            for turn in range(spokes):
                sums[turn] += row[turn]
        above = 0
        for turn in range(spokes):  # Counting first lets the usual case run in vector instructions.
            above += sums[turn] > least
        for turn in range(spokes if above else 0):
            if sums[turn] > least:
                hits[filled] = (np.float64(sums[turn]), float(n), float(turn))
                filled += 1
        if filled >= enough:
            break
    return n + 1, hits[:filled]
