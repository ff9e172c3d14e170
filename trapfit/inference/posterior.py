"""A likelihood times a prior, mapped to the unit cube and integrated by quadrature."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from scipy.stats import qmc

from .._base import Array, InputError

# With this width, in sigma, a Gaussian over the density of Student's t still has a single peak.
_WIDTH_SIGMA = 1.25
_REPLICATES = 4  # their scatter gives the quadrature's error
_ADAPTATIONS = 14
_POINTS_A_PARAMETER = 20  # effective ones; they give a covariance that is good enough to map with


@dataclass(frozen=True, eq=False)
class Posterior:
    """A posterior with one peak, and its integral. `around` makes one.

    The unit cube maps to Student's t with two degrees of freedom about the peak, not to the prior, and the
    integrand carries the ratio of the two. The integral is the same, but a sampler need not first find a
    peak that fills a millionth of the prior, and a prior needs to supply only its density.

    Attributes
    ----------
    names : tuple of str
        Of the parameters.
    ln_density : callable
        From parameters (n, parameter) to the log (n,) of the likelihood ratio times the prior.
    middle : (parameter,) array
        Roughly, the posterior's mean.
    root : (parameter, parameter) array
        Roughly, the Cholesky factor of its covariance.
    bounds : (parameter, 2) array or None
        Beyond which the density is zero. The map then wastes no point there.
    trial : int
        Zero for the final quadrature. A trial has fewer points, and others than any other trial.
    """

    names: tuple[str, ...]
    ln_density: Callable[[Array], Array]
    middle: Array
    root: Array
    bounds: Array | None = None
    trial: int = 0

    @classmethod
    def around(
        cls,
        names: Sequence[str],
        ln_density: Callable[[Array], Array],
        best: ArrayLike,
        covariance: ArrayLike,
        bounds: Array | None = None,
    ) -> "Posterior":
        """Adapt to a density, from a guess of its peak (parameter,) and covariance (parameter, parameter)."""
        middle = np.array(best, float)
        covariance = np.array(covariance, float)
        for number in range(1, _ADAPTATIONS + 1):
            trial = cls(tuple(names), ln_density, middle, np.linalg.cholesky(covariance), bounds, number)
            if not np.isfinite(trial.ln_z):
                # The prior lies farther out, or is far narrower. Look for each in turn.
                covariance *= 16.0 ** (number if number % 2 else -number)
                continue
            middle = trial.weights @ trial.points
            offsets = trial.points - middle
            # Few effective points say only which way to go.
            trust = max(trial.effective / (trial.effective + len(middle)), 0.5)
            covariance = (1 - trust) * covariance + trust * (offsets.T * trial.weights) @ offsets
            if trial.effective > _POINTS_A_PARAMETER * len(middle):
                break
        if not np.isfinite(trial.ln_z):
            raise InputError(
                "The priors rule out every position or contrast near the candidate. Check their units: "
                "sky offsets in pixels, and multiples of the scaled PSF."
            )
        return cls(tuple(names), ln_density, middle, np.linalg.cholesky(covariance), bounds)

    def from_unit(self, cube: Array) -> tuple[Array, Array]:
        """The parameters (n, parameter) of points in the unit cube, and the log integrand (n,) there."""
        parameters = np.tile(self.middle, (len(cube), 1))
        ln_volume = np.zeros(len(cube))
        # Each parameter is drawn within its bounds, given those before it.
        for k, column in enumerate(_WIDTH_SIGMA * self.root.T):
            ends = (-np.inf, np.inf) if self.bounds is None else self.bounds[k]
            low, high = (_student_cdf((end - parameters[:, k]) / column[k]) for end in ends)
            level = low + (high - low) * cube[:, k]
            spread = np.maximum(2 * level * (1 - level), 1e-30)
            parameters += np.outer((2 * level - 1) / np.sqrt(spread), column)
            ln_volume += np.log(np.maximum((high - low) * column[k] / spread**1.5, 1e-300))
        return parameters, np.fmax(self.ln_density(parameters) + ln_volume, -np.inf)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        dimensions = len(self.middle)
        power = (9 if self.trial else 10) + dimensions // 3
        return self.from_unit(_sobol_points(dimensions, power, self.trial))

    @property
    def points(self) -> Array:
        """Of the quadrature, (n, parameter)."""
        return self._quadrature[0]

    @cached_property
    def weights(self) -> Array:
        """Of the points, (n,). They sum to one."""
        return np.exp(self._quadrature[1] - self.ln_z) / len(self.points)

    @cached_property
    def ln_z(self) -> float:
        """The log evidence, relative to no source."""
        return float(logsumexp(self._quadrature[1])) - math.log(len(self.points))

    @property
    def ln_z_err(self) -> float:
        """Its error, from the scatter between independent sets of points."""
        shares = self.weights.reshape(_REPLICATES, -1).sum(axis=1) * _REPLICATES
        return float(shares.std(ddof=1)) / math.sqrt(_REPLICATES)

    @property
    def effective(self) -> float:
        """The number of equally weighted points that are worth as much."""
        return 1 / float(np.square(self.weights).sum())

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Of each parameter, (level, parameter)."""
        return np.quantile(self.points, levels, axis=0, weights=self.weights, method="inverted_cdf")

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Equally weighted samples (count, parameter) from the quadrature's points."""
        return rng.choice(self.points, count, p=self.weights)

    def ln_z_times(self, ln_factor: Callable[[Array], Array]) -> float:
        """The log evidence if the density is multiplied by a factor, such as a new prior over the old."""
        possible = self.weights > 0
        return self.ln_z + float(logsumexp(ln_factor(self.points[possible]) + np.log(self.weights[possible])))


def _student_cdf(t: Array) -> Array:
    """With two degrees of freedom."""
    return (1 + np.sin(np.arctan(t / math.sqrt(2)))) / 2


@lru_cache(16)
def _sobol_points(dimensions: int, power: int, seed: int) -> Array:
    streams = np.random.default_rng(seed).spawn(_REPLICATES)
    return np.concatenate([qmc.Sobol(dimensions, seed=stream).random_base2(power) for stream in streams])
