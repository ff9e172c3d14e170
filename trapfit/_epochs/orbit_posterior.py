"""One peak of the stack, as emcee and dynesty see it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.types import Array
from ..inference.posterior import Posterior
from ..inference.samplers import Samples, run_dynesty, run_emcee
from .kepler import DIMENSIONS
from .orbit_search import OrbitSearch

_WALKERS = 64
_ORDER = (4, 5, 6, 0, 1, 2, 3)  # depth and mass set the acceleration, on which the rest depends
_PAIRS = np.triu_indices(DIMENSIONS)
_MIRROR = np.array([1, 1, 1, 1, -1, -1, 1])  # in the plane of the sky, which no position can see


@dataclass(frozen=True, eq=False)
class OrbitPosterior:
    """An orbit is ``_terms(parameters) @ shape``, which bends a unit Gaussian into roughly the peak.

    Each of its numbers is linear in one parameter and quadratic in those before, so volumes keep one ratio.

    Of an orbit and its mirror image, only that with ``side @ orbit > 0`` is kept, and counts twice.
    """

    search: OrbitSearch
    track: Array
    side: Array
    shape: Array

    @cached_property
    def _shown(self) -> Array:
        return self.search.maps.sample(self.track[None])[0, :, 1] > 0

    @cached_property
    def _ln_volume(self) -> float:
        return math.log(2) + np.linalg.slogdet(self.shape[1 : 1 + DIMENSIONS])[1]

    def orbits(self, parameters: Array) -> Array:
        return _terms(parameters) @ self.shape

    def ln_density(self, parameters: Array) -> Array:
        orbits = self.orbits(parameters)
        tracks, ln_prior = self.search.follow(orbits)
        inside = self.search.is_near(tracks, self.track, self._shown) & (orbits @ self.side > 0)
        return np.where(inside, ln_prior + self.search.maps.ln_ratio(tracks) + self._ln_volume, -np.inf)


def _terms(parameters: Array) -> Array:
    """One, the parameters (n, 7), and their products. These level off beyond the samples."""
    tamed = np.tanh(parameters / 4) * 4
    return np.concatenate(
        [np.ones((len(tamed), 1)), parameters, tamed[:, _PAIRS[0]] * tamed[:, _PAIRS[1]]], 1
    )


def _straightened(orbits: Array, least: Array) -> tuple[Array, Array]:
    """The shape of a sample (n, 7), and the sample's parameters. No width is below `least` (7,)."""
    parameters = np.zeros_like(orbits)
    shape = np.zeros((_terms(parameters).shape[1], DIMENSIONS))
    for k, column in enumerate(_ORDER):
        terms = _terms(parameters)  # those of later parameters are still zero
        ridge = np.diag(np.minimum(np.arange(len(shape)), 1.0))
        shape[:, column] = np.linalg.solve(terms.T @ terms + ridge, terms.T @ orbits[:, column])
        left = orbits[:, column] - terms @ shape[:, column]
        shape[1 + k, column] = math.hypot(left.std(), least[column])
        parameters[:, k] = left / shape[1 + k, column]
    return shape, parameters


def sample_peak(
    search: OrbitSearch, track: Array, orbits: Array, sampler: str, rng: np.random.Generator, progress: bool
) -> dict[str, tuple[Array, Samples]]:
    """Each sampler's orbits and draws, from a rough posterior sample (n, 7) of the peak around a track."""
    side = np.zeros(DIMENSIONS)
    side[4:6] = np.linalg.eigh(orbits[:, 4:6].T @ orbits[:, 4:6])[1][:, -1]
    orbits = np.where((orbits @ side > 0)[:, None], orbits, orbits * _MIRROR)
    shape, parameters = _straightened(orbits, search.reach / 100)
    posterior = OrbitPosterior(search, track, side, shape)
    names = tuple(f"orbit_{number}" for number in range(DIMENSIONS))
    peak = Posterior(names, posterior.ln_density, np.zeros(DIMENSIONS), np.eye(DIMENSIONS))
    for_emcee, for_dynesty = rng.spawn(2)
    draws = {}
    if sampler != "dynesty":
        # The rough sample holds copies, and walkers that start as one would stay in their subspace.
        exact = parameters[:_WALKERS]
        start = exact + 0.02 * rng.standard_normal(exact.shape)
        start = np.where(np.isfinite(posterior.ln_density(start))[:, None], start, exact)
        draws["emcee"] = run_emcee(peak, for_emcee, progress, start=start)
    if sampler != "emcee":
        draws["dynesty"] = run_dynesty(peak, for_dynesty, progress)
    return {name: (posterior.orbits(each.values), each) for name, each in draws.items()}
