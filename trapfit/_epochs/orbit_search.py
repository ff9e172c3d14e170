"""The evidence for a planet on any orbit, and the peaks that hold it.

Orbits are drawn from the prior and screened. Those with the highest scores are a fair sample of a known, tiny
share of the prior, and are annealed within it. Plain draws integrate the rest. The sum is unbiased.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._base.types import Array
from .annealing import anneal, resampled
from .host_star import HostStar
from .kepler import draw_orbits, follow
from .orbit_maps import OrbitMaps
from .screening import Screen

_BATCH = 25_000  # orbits that are held at once
_MOVES = 10

# Orbits (n, 7), and their cells on the screen.
Batch = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class OrbitSearch:
    """`years` are the nights' times from the moment at which orbits are given."""

    maps: OrbitMaps
    screen: Screen
    years: Array
    star: HostStar

    @property
    def span_mas(self) -> tuple[float, float]:
        """Of the separation at time 0, uniform in its logarithm. A planet may be hidden just then."""
        return self.maps.inner_mas.min() / 2, 1.1 * self.maps.outer_mas.max()

    @property
    def reach(self) -> Array:
        """Roughly, the widths (7,) of a peak."""
        place = self.maps.fwhm_mas.min() / 3
        slowest = math.sqrt(self.star.gravity[0] / np.prod(self.span_mas) ** 0.5)
        speed = min(place / max(self.years.std(), 1e-9), slowest)
        return np.array([place, place, speed, speed, 0.4, 0.4, 1.0])

    def ln_place(self, offsets: Array) -> Array:
        """The log prior density of offsets (n, 2)."""
        (low, high), squared = self.span_mas, offsets[:, 0] ** 2 + offsets[:, 1] ** 2
        density = -np.log(np.maximum(squared, low**2) * (2 * math.pi * math.log(high / low)))
        return np.where((squared >= low**2) & (squared <= high**2), density, -np.inf)

    def follow(self, orbits: Array) -> tuple[Array, Array]:
        """Tracks (n, night, 2), and the log prior density (n,)."""
        tracks, ln_prior = follow(orbits, self.years, self.star)
        return tracks, ln_prior + self.ln_place(orbits)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        low, high = self.span_mas
        separation = np.exp(rng.uniform(math.log(low), math.log(high), count))
        angle = rng.uniform(0, 2 * np.pi, count)
        return draw_orbits(
            np.column_stack([np.cos(angle), np.sin(angle)]) * separation[:, None], self.star, rng
        )

    def batches(self, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        """Each orbit's mirror image is as probable, and needs no new solution of Kepler's equation."""
        for start in range(0, count // 2, _BATCH):
            orbits = self.draw(min(_BATCH, count // 2 - start), rng)
            tracks = follow(orbits, self.years, self.star)[0]
            yield orbits, self.screen.cells(tracks)
            yield orbits * (1, -1, 1, -1, 1, 1, 1), self.screen.cells(tracks * (1, -1))

    def without(self, track: Array) -> "OrbitSearch":
        maps = self.maps.without(track)
        return replace(self, maps=maps, screen=Screen.of(maps))

    def scrambled(self, rng: np.random.Generator) -> "OrbitSearch":
        """A null stack: turning each night at random keeps its noise, and breaks any track."""
        spokes = rng.integers(self.screen.spokes, size=len(self.years))
        maps = replace(self.maps, turns=2 * np.pi * spokes / self.screen.spokes)
        return replace(self, maps=maps, screen=self.screen.turned(spokes))

    def integrate(
        self, batches: Iterable[Batch], points: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Orbits (n, 7), and log weights (n,) that make them the posterior and sum to the evidence."""
        best, scores, floor, tried = np.empty((0, 7)), np.empty(0), -math.inf, 0
        for orbits, cells in batches:
            found, indices = self.screen.best(cells, points + 1, floor)
            which, turn = np.divmod(indices, self.screen.spokes)
            best = np.concatenate([best, _turned(orbits[which], 2 * np.pi * turn / self.screen.spokes)])
            scores = np.concatenate([scores, found])
            kept = np.argsort(-scores, kind="stable")[: points + 1]
            best, scores, tried = best[kept], scores[kept], tried + len(orbits) * self.screen.spokes
            floor = scores[-1]
        floor += 1e-4  # clear of ties, and of the rounding of sums
        best = best[scores > floor]

        def densities(orbits: Array) -> tuple[Array, Array]:
            tracks, ln_prior = self.follow(orbits)
            return np.where(self.screen.score(tracks) > floor, ln_prior, -np.inf), self.maps.ln_ratio(tracks)

        rest = self.draw(20 * points, rng)
        tracks = self.follow(rest)[0]
        ln_rest = np.where(self.screen.score(tracks) > floor, -np.inf, self.maps.ln_ratio(tracks))
        ln_rest -= math.log(len(rest))
        if not len(best) or not np.isfinite(densities(best)[0]).any():  # maps with hardly a usable pixel
            return rest, ln_rest
        ln_mean, _, best = anneal(densities, best, rng, _MOVES, self.reach)
        return np.concatenate([best, rest]), np.append(np.full(len(best), ln_mean - math.log(tried)), ln_rest)

    def is_near(self, tracks: Array, peak: Array, shown: Array) -> Array:
        """Which tracks (n, night, 2) are within a FWHM of one (night, 2) on most nights that show it."""
        close = np.square(tracks - peak).sum(axis=2) < self.maps.fwhm_mas**2
        return (close & shown).sum(axis=1) > shown.sum() / 2

    def highest_peak(self, orbits: Array, ln_weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The best track (night, 2) of the peak that holds the most evidence, and which orbits are in it."""
        tracks, weights = self.follow(orbits)[0], special.softmax(ln_weights)
        shown, matter = self.maps.sample(tracks)[..., 1] > 0, np.flatnonzero(weights > 1e-7)
        trials = np.unique(resampled(weights, 100, rng))
        members = [matter[self.is_near(tracks[matter], tracks[k], shown[k])] for k in trials]
        peak = max(members, key=lambda each: weights[each].sum())
        best = peak[np.argmax(self.maps.ln_ratio(tracks[peak]))] if len(peak) else trials[0]
        return tracks[best], self.is_near(tracks, tracks[best], shown[best])


def _turned(orbits: Array, angles: Array) -> Array:
    vectors = (orbits[:, 0:4:2] + 1j * orbits[:, 1:4:2]) * np.exp(1j * angles)[:, None]
    return np.column_stack([vectors.view(float), orbits[:, 4:]])


def false_alarm(ln_bayes_factor: float, nulls: Array) -> float:
    """The chance of so much evidence without a planet, from that of null stacks.

    Beyond the top tenth of them it falls as one over the Bayes factor. It cannot fall more slowly for long,
    since the mean Bayes factor of noise is one; but if the nulls say that it does, they are believed.
    """
    counted = (np.count_nonzero(nulls >= ln_bayes_factor) + 1) / (len(nulls) + 1)
    *top, base = np.sort(nulls)[::-1][: len(nulls) // 10 + 2]
    if ln_bayes_factor <= base:
        return counted
    slope = 1 / max(np.mean(top) - base, 1)
    tail = (len(top) + 1) / (len(nulls) + 1) * math.exp(-slope * (ln_bayes_factor - base))
    return max(tail, counted if ln_bayes_factor <= top[0] else 1e-300)
