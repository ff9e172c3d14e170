"""Priors. Any object with the ``logpdf`` of a frozen `scipy.stats` distribution can stand in for these."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._search.layout import Layout

USUAL_SCALE_SIGMA = 10.0  # flat over the contrasts at which a verdict is in doubt


class Distribution(Protocol):
    """A normalized density of contrasts (n,), or of positions (n, 2) in pixels."""

    def logpdf(self, values: Any, /) -> Any:
        """The log density (n,)."""


@dataclass(frozen=True)
class OverField:
    """A density of positions that is the separation to the power of `-slope`, normalized over a search."""

    slope: float
    total: float
    words: str

    @classmethod
    def of(cls, layout: Layout, searched: Array, slope: float = 0.0) -> "OverField":
        """For the positions (y, x) that were searched."""
        manner = {0: "area", 1: "separation", 2: "log separation"}[int(slope)]
        words = f"uniform in {manner} over the searched field, {layout.inner_px:g} to {layout.outer_px:g} px"
        return cls(slope, float(np.sum(layout.separation[searched] ** -slope)), words)

    def logpdf(self, positions: Array) -> Array:
        return -self.slope * np.log(np.maximum(np.hypot(*positions.T), 0.5)) - math.log(self.total)

    def __str__(self) -> str:
        return self.words


@dataclass(frozen=True)
class HalfCauchy:
    """Flat below `multiple` times the error `sigma`, with a tail that no bright source surprises."""

    sigma: float
    multiple: float = USUAL_SCALE_SIGMA

    def logpdf(self, contrasts: Array) -> Array:
        scale = self.sigma * self.multiple
        return math.log(2 / (math.pi * scale)) - np.log1p(np.square(contrasts / scale))

    def __str__(self) -> str:
        scale = self.sigma * self.multiple
        return f"half-Cauchy with scale {scale:.3g}, {self.multiple:g} times the local error"


@dataclass(frozen=True)
class LogUniform:
    """Equal odds for each decade between two contrasts."""

    low: float
    high: float

    def logpdf(self, contrasts: Array) -> Array:
        density = -np.log(np.maximum(contrasts, self.low)) - math.log(math.log(self.high / self.low))
        return np.where((contrasts >= self.low) & (contrasts <= self.high), density, -np.inf)


@dataclass(frozen=True)
class Prior:
    """Independent priors on each source's position and contrast."""

    position: Distribution
    contrasts: tuple[Distribution, ...]

    def ln_density(self, parameters: Array, present: Array) -> Array:
        """Of parameters (n, source, 3), over the sources whose numbers are in `present`."""
        total = np.zeros(len(parameters))
        for i in present:
            total += self.position.logpdf(parameters[:, i, :2]) + self.contrasts[i].logpdf(
                parameters[:, i, 2]
            )
        return total

    def describe(self, source: int) -> str:
        """In words."""
        return f"position {_words(self.position)}; contrast {_words(self.contrasts[source])}"


def require_distribution(prior: Any, name: str, example: str) -> None:
    """Refuse what cannot serve as a prior."""
    if prior is not None and not callable(getattr(prior, "logpdf", None)):
        raise InputError(f"{name} has no logpdf method. Give a frozen distribution, such as {example}.")


def _words(distribution: Any) -> str:
    if hasattr(distribution, "dist") and hasattr(distribution, "kwds"):
        arguments = [*map(str, distribution.args), *(f"{k}={v}" for k, v in distribution.kwds.items())]
        return f"{distribution.dist.name}({', '.join(arguments)})"
    if hasattr(distribution, "mean") and hasattr(distribution, "cov"):
        mean = np.round(distribution.mean, 3).tolist()
        return f"Gaussian at {mean} px, covariance {distribution.cov.tolist()}"
    return (
        str(distribution) if type(distribution).__str__ is not object.__str__ else type(distribution).__name__
    )
