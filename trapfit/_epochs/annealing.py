"""An evidence by sequential Monte Carlo: points are cooled from the prior to the posterior.

Orbits have thin, curved posteriors with many peaks, which the quadrature of `Posterior` cannot
follow. A field may need hundreds of them, which is too many for dynesty.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base import Array

# From points (n, parameter) to their log prior density, to any constant, and log likelihood.
Densities = Callable[[Array], tuple[Array, Array]]

_KEPT = 0.6  # the effective share of the points after each cooling
_JUMPS = 4  # that a point makes on average before the next one

ln_sum = np.logaddexp.reduce


def anneal(
    densities: Densities, points: Array, rng: np.random.Generator, moves: int, reach: Array | None = None
) -> tuple[float, float, Array]:
    """The log mean likelihood of points (n, parameter) from a prior, its variance, and new points.

    Each temperature has at most `moves` Metropolis steps. Differences between points on separate
    peaks are poor steps, so `reach` (parameter,) may give the size of a peak.
    """
    count = len(points)
    ln_prior, ln_like = densities(points)
    ln_like = np.where(np.isfinite(ln_prior), ln_like, -np.inf)
    ancestors = np.arange(count)
    power = ln_z = 0.0
    while power < 1:
        rise = _next_rise(ln_like - ln_like.max(), 1 - power)
        ln_z += ln_sum(rise * ln_like) - math.log(count)
        power = 1.0 if rise == 1 - power else power + rise
        chosen = resampled(rise * ln_like, count, rng)
        points, ln_prior, ln_like = points[chosen], ln_prior[chosen], ln_like[chosen]
        ancestors = ancestors[chosen]
        jumps = 0.0
        for move in range(moves):
            if reach is not None and move % 2:
                step = reach * rng.standard_normal(points.shape)
            else:
                step = points[rng.permutation(count)] - points[rng.permutation(count)]
            trial = points + step * np.exp(-3.5 * rng.random((count, 1)) ** 1.5)
            trial_prior, trial_like = densities(trial)
            taken = trial_prior - ln_prior + power * (trial_like - ln_like) > -rng.exponential(size=count)
            points[taken] = trial[taken]
            ln_prior[taken] = trial_prior[taken]
            ln_like[taken] = trial_like[taken]
            jumps += taken.mean()
            if jumps > _JUMPS:
                break
    # Each first point's descendants are one estimate, so their shares show the variance.
    return ln_z, float(np.square(np.bincount(ancestors) / count).sum() - 1 / count), points


def _next_rise(ln_like: Array, most: float) -> float:
    def kept(rise: float) -> float:
        weights = np.exp(rise * ln_like)
        return weights.sum() ** 2 / (weights @ weights) / np.isfinite(ln_like).sum()

    rise = most
    while (share := kept(rise)) < _KEPT:
        rise /= 4 if share < _KEPT / 4 else 1.2
    return rise


def resampled(ln_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in proportion to the weights, with the least scatter, in random order."""
    edges = np.cumsum(np.exp(ln_weights - ln_weights.max()))
    return rng.permutation(np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1]))


def mean_and_error(ln_values: Array) -> tuple[float, float]:
    """Of independent estimates of an evidence: the log of their mean, and the error of that."""
    mean = float(ln_sum(ln_values)) - math.log(len(ln_values))
    return mean, float(np.std(ln_values, ddof=1)) / math.sqrt(len(ln_values))
