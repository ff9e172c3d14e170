"""A likelihood times a prior, mapped to the unit cube and integrated by quadrature."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Generic, TypeVar

import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

from .._base.errors import InputError
from .._base.types import Array
from ..noise.calibrated import Likelihood
from .priors import Prior

# With this Cauchy width, in sigma, a Gaussian over the Cauchy density still has a single peak.
_WIDTH_SIGMA = 1.6
_REPLICATES = 4  # their scatter gives the quadrature's error


class Peak(ABC):
    """A density as the samplers and the quadrature take it.

    The unit cube maps to a Cauchy distribution about the peak (`middle`, `width`) rather than to the prior,
    and the integrand carries the ratio of the two. The integral is the same, but a sampler need not first
    find a peak that fills a millionth of the prior, and a prior needs to supply only its density.
    """

    middle: Array
    width: Array

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """Of the parameters, (parameter, 2)."""

    @abstractmethod
    def ln_density(self, parameters: Array) -> Array:
        """Log of likelihood ratio times prior, at parameters (n, parameter)."""

    @cached_property
    def _angles(self) -> tuple[Array, Array]:
        low, high = np.arctan((self.bounds.T - self.middle) / self.width)
        return low, high - low

    def from_unit(self, cube: Array) -> Array:
        """Parameters of points (..., parameter) in the unit cube."""
        start, span = self._angles
        return self.middle + self.width * np.tan(start + span * cube)

    def ln_integrand(self, parameters: Array) -> Array:
        """Log of what integrates to the evidence over the unit cube, at parameters (n, parameter)."""
        volume = self.width * self._angles[1] * (1 + np.square((parameters - self.middle) / self.width))
        return self.ln_density(parameters) + np.log(volume).sum(axis=-1)


Density = TypeVar("Density", bound=Peak)


@dataclass(frozen=True, eq=False)
class Posterior(Peak):
    """The posterior of the sources in `present`; the likelihood's others have no light."""

    likelihood: Likelihood
    prior: Prior
    present: Array
    middle: Array
    width: Array

    @classmethod
    def of(cls, likelihood: Likelihood, prior: Prior, without: int | None = None) -> "Posterior":
        """The posterior of all sources, or of all but one, with the map adapted to it."""
        present = np.array([i for i in range(len(likelihood.best) // 3) if i != without])
        columns = _columns(present)
        extent = np.ptp(likelihood.bounds[columns], axis=1)
        width = np.minimum(_WIDTH_SIGMA * np.sqrt(np.diag(likelihood.covariance))[columns], extent / 2)
        posterior = cls(likelihood, prior, present, likelihood.best[columns], width)
        for attempt in range(12):
            points = Quadrature.of(posterior, 9 + len(present), attempt)
            if not np.isfinite(points.ln_z):
                posterior = replace(posterior, width=np.minimum(4 * posterior.width, extent / 2))
                continue
            low, middle, high = points.quantiles((0.16, 0.5, 0.84))
            # Few effective points say only which way to go.
            least = posterior.width / (2 if points.effective < 5 else 10)
            posterior = replace(
                posterior, middle=middle, width=np.maximum(_WIDTH_SIGMA * (high - low) / 2, least)
            )
            if points.effective > 60:
                return posterior
        if not np.isfinite(points.ln_z):
            raise InputError(
                "The priors rule out every position or contrast near the candidate. Check their units: "
                "sky offsets in pixels, and multiples of the scaled PSF."
            )
        return posterior

    @cached_property
    def bounds(self) -> Array:
        """Of the parameters, (parameter, 2)."""
        return self.likelihood.bounds[_columns(self.present)]

    def with_all_sources(self, parameters: Array) -> Array:
        """Parameters (n, source, 3) of the likelihood, from those (n, parameter) of the present sources."""
        if parameters.shape[1] == len(self.likelihood.best):
            return parameters.reshape(len(parameters), -1, 3)
        full = np.tile(self.likelihood.best.reshape(-1, 3) * (1, 1, 0), (len(parameters), 1, 1))
        full[:, self.present] = parameters.reshape(len(parameters), -1, 3)
        return full

    def ln_density(self, parameters: Array) -> Array:
        """Log of likelihood ratio times prior, at parameters (n, parameter)."""
        full = self.with_all_sources(parameters)
        return self.likelihood.ln_ratio(full.reshape(len(full), -1)) + self.prior.ln_density(
            full, self.present
        )


@dataclass(frozen=True, eq=False)
class Quadrature(Generic[Density]):
    """A posterior at scrambled Sobol points: parameters (n, parameter) and the log integrand (n,)."""

    posterior: Density
    points: Array
    ln_values: Array

    @classmethod
    def of(cls, posterior: Density, power: int | None = None, seed: int = 0) -> "Quadrature[Density]":
        """With a few independent sets of ``2 ** power`` points."""
        power = power or 10 + len(posterior.middle) // 3
        sets = [posterior.from_unit(cube) for cube in _sobol_sets(len(posterior.middle), power, seed)]
        values = np.concatenate([posterior.ln_integrand(points) for points in sets])
        return cls(posterior, np.concatenate(sets), np.nan_to_num(values, nan=-np.inf, neginf=-np.inf))

    @cached_property
    def ln_z(self) -> float:
        """The log evidence, relative to no planet."""
        return float(logsumexp(self.ln_values)) - math.log(len(self.ln_values))

    @cached_property
    def weights(self) -> Array:
        """Of the points; they sum to one."""
        return np.exp(self.ln_values - self.ln_z) / len(self.ln_values)

    @property
    def ln_z_err(self) -> float:
        """From the scatter between the independent sets."""
        shares = self.weights.reshape(_REPLICATES, -1).sum(axis=1) * _REPLICATES
        return float(shares.std(ddof=1)) / math.sqrt(_REPLICATES)

    @property
    def effective(self) -> float:
        """The number of equal points that are worth as much."""
        return 1 / float(np.square(self.weights).sum())

    def quantiles(self, levels: tuple[float, ...]) -> Array:
        """Of each parameter, (level, parameter)."""
        return np.quantile(self.points, levels, axis=0, weights=self.weights, method="inverted_cdf")

    def ln_z_under(self: "Quadrature[Posterior]", prior: Prior) -> float:
        """The log evidence under another prior, which must be no wider than the posterior's in support."""
        posterior, possible = self.posterior, np.isfinite(self.ln_values)
        full = posterior.with_all_sources(self.points[possible])
        change = prior.ln_density(full, posterior.present) - posterior.prior.ln_density(
            full, posterior.present
        )
        return float(logsumexp(self.ln_values[possible] + change)) - math.log(len(self.ln_values))


@lru_cache(16)
def _sobol_sets(dimensions: int, power: int, seed: int) -> list[Array]:
    streams = np.random.default_rng(seed).spawn(_REPLICATES)
    return [qmc.Sobol(dimensions, seed=stream).random_base2(power) for stream in streams]


def _columns(sources: Array) -> Array:
    return (3 * sources[:, None] + np.arange(3)).ravel()
