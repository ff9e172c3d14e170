"""The posterior of the number of planets a star, and of the slopes of their power laws."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base import Array
from .places import BINS, Box, Places

MOST_RATE = 5.0  # The prior is uniform up to here.
RATES = MOST_RATE * np.linspace(0, 1, 301) ** 3
# Of the number per log mass and per log semi-major axis. The prior is uniform over these.
SLOPES = np.linspace(-3, 3, 25)
_LINEAR_BELOW = 0.01  # A place that changes the likelihood by less, for one planet a star, does so linearly.
_SAMPLES = 4000


@dataclass(frozen=True, eq=False)
class Evidence:
    """All the places of a survey. Those with a hint of a source are kept, and the others only summed."""

    hints: Places
    quiet: Array  # (mass, axis): the slope of the others' log likelihood against the rate

    @classmethod
    def of(cls, stars: Iterable[Places]) -> "Evidence":
        kept, quiet = [], np.zeros((BINS, BINS))
        for star in stars:
            slopes = (star.planets - star.shares[:, None]) / (1 + star.others[:, None, None])
            is_hint = slopes.max(axis=(1, 2), initial=0) > _LINEAR_BELOW
            quiet += slopes[~is_hint].sum(axis=0)
            kept.append((star.shares[is_hint], star.planets[is_hint], star.others[is_hint]))
        return cls(Places(*map(np.concatenate, zip(*kept, strict=True))), quiet)

    def ln_likelihood(self, box: Box, mass_slope: float, sma_slope: float, rates: Array = RATES) -> Array:
        """At each rate."""
        by_mass, by_axis = (
            bin_shares(*each) for each in zip(box.edges, (mass_slope, sma_slope), strict=True)
        )
        shares, planets = self.hints.shares @ by_axis, self.hints.planets @ by_axis @ by_mass
        filled = -np.expm1(-np.outer(rates, shares))
        ratios = 1 + filled * (planets / np.maximum(shares, 1e-300) - 1) + self.hints.others
        return np.log(ratios).sum(axis=1) + rates * (by_mass @ self.quiet @ by_axis)


def bin_shares(edges: Array, slope: float) -> Array:
    """Of a power law in the number per logarithm."""
    return special.softmax(slope * np.log(edges[1:] * edges[:-1]) / 2)


def posterior(evidence: Evidence, box: Box, slopes: tuple[float, float] | None) -> Array:
    """Probabilities (mass slope, axis slope, rate); the first two axes have one entry for given `slopes`."""
    if slopes is not None:
        ln_likelihood = evidence.ln_likelihood(box, *slopes)[None, None]
    else:
        from scipy.interpolate import CubicSpline

        # The log likelihood is smooth in the cube root of the rate, so a few rates serve.
        coarse = np.array([[evidence.ln_likelihood(box, a, b, RATES[::6]) for b in SLOPES] for a in SLOPES])
        ln_likelihood = CubicSpline(np.cbrt(RATES[::6]), coarse, axis=-1)(np.cbrt(RATES))
        ln_likelihood[[0, -1]] -= np.log(2)  # The cells at the ends are half as wide.
        ln_likelihood[:, [0, -1]] -= np.log(2)
    return special.softmax(ln_likelihood + np.log(np.gradient(RATES)))


def quantiles(chances: Array, levels: Array) -> Array:
    """Of the rate, from the probabilities of `RATES`."""
    return np.interp(levels, np.cumsum(chances) - chances / 2, RATES)


def samples(chances: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Equally weighted ones from `posterior`, spread evenly within its cells."""
    cells = np.array(np.unravel_index(rng.choice(chances.size, _SAMPLES, p=chances.ravel()), chances.shape))
    last = np.array(chances.shape)[:, None] - 1
    steps = rng.uniform(np.maximum(cells - 0.5, 0), np.minimum(cells + 0.5, last))
    drawn = {"rate": np.interp(steps[2], np.arange(len(RATES)), RATES)}
    if len(chances) > 1:
        slopes = np.interp(steps[:2], np.arange(len(SLOPES)), SLOPES)
        drawn |= {"mass_slope": slopes[0], "sma_slope": slopes[1]}
    return drawn


def counted_posterior(count: int, stars: float) -> Array:
    """The classical one: of a Poisson count of detections, among `stars` that would have shown one."""
    return special.softmax(special.xlogy(count, RATES) - RATES * stars + np.log(np.gradient(RATES)))
