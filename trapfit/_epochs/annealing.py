"""An evidence by sequential Monte Carlo: a population of points is cooled from the prior to the posterior.

Orbits have thin, curved posteriors with many peaks, and a field may need hundreds of them. A population
follows all peaks at once, in whole arrays.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Array

# From points (n, parameter) to their log prior density, to any constant, and their log likelihood.
Densities = Callable[[Array], tuple[Array, Array]]

_KEPT = 0.6  # the effective share of the points after each cooling
_JUMPS = 4  # that a point makes on average before the next one


def anneal(
    densities: Densities, points: Array, rng: np.random.Generator, moves: int, reach: Array | None = None
) -> tuple[float, float, Array]:
    """The log mean likelihood of points (n, parameter) from a prior, its variance, and posterior points.

    At each temperature there are at most `moves` Metropolis steps. Where the points lie on separate peaks,
    their differences are poor steps: `reach` (parameter,) then gives the size of a peak.

    Each first point's descendants are one estimate of the evidence, so their shares show its variance.
    """
    ln_prior, ln_like = densities(points)
    ln_like = np.where(np.isfinite(ln_prior), ln_like, -np.inf)
    count, power, ln_z, ancestors = len(points), 0.0, 0.0, np.arange(len(points))
    while power < 1:
        top = ln_like.max()
        rise = _next_rise(ln_like - top, 1 - power)
        weights = np.exp(rise * (ln_like - top))
        ln_z += rise * top + math.log(weights.mean())
        power = 1.0 if rise == 1 - power else power + rise
        chosen = resampled(weights, count, rng)
        points, ln_prior, ln_like = points[chosen], ln_prior[chosen], ln_like[chosen]
        ancestors, jumps = ancestors[chosen], 0.0
        for move in range(moves):
            if reach is not None and move % 2:
                step = reach * rng.standard_normal(points.shape)
            else:
                step = points[rng.permutation(count)] - points[rng.permutation(count)]
            trial = points + step * np.exp(-3.5 * rng.random((count, 1)) ** 1.5)
            trial_prior, trial_like = densities(trial)
            taken = trial_prior - ln_prior + power * (trial_like - ln_like) > -rng.exponential(size=count)
            points[taken], ln_prior[taken], ln_like[taken] = (
                trial[taken],
                trial_prior[taken],
                trial_like[taken],
            )
            jumps += taken.mean()
            if jumps > _JUMPS:
                break
    return ln_z, float(np.square(np.bincount(ancestors) / count).sum() - 1 / count), points


def _next_rise(ln_like: Array, most: float) -> float:
    def kept(rise: float) -> float:
        weights = np.exp(rise * ln_like)
        return weights.sum() ** 2 / (weights @ weights) / np.isfinite(ln_like).sum()

    low = most
    while kept(low) < _KEPT:
        low /= 4
    if low == most:
        return most
    for factor in (2, 2**0.5, 2**0.25):
        low *= factor if kept(low * factor) >= _KEPT else 1
    return low


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in proportion to weights, with the least scatter, in random order."""
    edges = np.cumsum(weights)
    return rng.permutation(np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1]))


def mean_and_error(ln_values: Array) -> tuple[float, float]:
    """Of independent estimates of an evidence: the log of their mean, and the error of that."""
    mean = float(np.logaddexp.reduce(ln_values)) - math.log(len(ln_values))
    return mean, float(np.std(ln_values, ddof=1)) / math.sqrt(len(ln_values))
