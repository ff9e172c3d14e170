"""Priors. Any object with the ``logpdf`` of a frozen `scipy.stats` distribution can stand in for these."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import Array

# Anything whose ``logpdf`` is a normalized density of contrasts (n,), or of positions (n, 2) in pixels.
Distribution = Any

_USUAL_SCALE_SIGMA = 10.0  # flat over the contrasts at which a verdict is in doubt


@dataclass(frozen=True)
class Prior:
    """A density, and what it is in words. It is many times quicker to call than one of SciPy's."""

    logpdf: Callable[[Array], Array]
    words: str

    def __str__(self) -> str:
        return self.words


def over_field(separations_px: Array, span_px: tuple[float, float], slope: int = 0) -> Prior:
    """Positions whose density falls as the separation to the power `slope`, over the searched ones (n,)."""
    ln_total = math.log(np.sum(separations_px ** -float(slope)))
    manner = ("area", "separation", "log separation")[slope]
    return Prior(
        lambda positions: -slope * np.log(np.maximum(np.hypot(*positions.T), 0.5)) - ln_total,
        f"uniform in {manner} over the searched field, {span_px[0]:g} to {span_px[1]:g} px",
    )


def half_cauchy(sigma: float, multiple: float = _USUAL_SCALE_SIGMA) -> Prior:
    """Flat below `multiple` times the error `sigma`, with a tail that no bright source surprises."""
    scale = sigma * multiple
    return Prior(
        lambda contrasts: math.log(2 / (math.pi * scale)) - np.log1p(np.square(contrasts / scale)),
        f"half-Cauchy with scale {scale:.3g}, {multiple:g} times the local error",
    )


def in_words(prior: Distribution) -> str:
    """A prior of ours, of SciPy's or of the user's."""
    if hasattr(prior, "dist") and hasattr(prior, "kwds"):
        arguments = [*map(str, prior.args), *(f"{name}={value}" for name, value in prior.kwds.items())]
        return f"{prior.dist.name}({', '.join(arguments)})"
    if hasattr(prior, "mean") and hasattr(prior, "cov"):
        return f"Gaussian at {np.round(prior.mean, 3).tolist()} px, covariance {prior.cov.tolist()}"
    return type(prior).__name__ if type(prior).__str__ is object.__str__ else str(prior)
