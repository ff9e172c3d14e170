"""Powers of two that bring extreme data within the reach of single precision. They change no digit."""

import math

import numpy as np

from .._base import Array

# Within this factor of 1, the square of the brightest pixel and of the faintest noise fit a float32.
ORDINARY = 2.0**30
# The same for variances, which are not squared again.
WIDEST = 2.0**96


def unit_of(values: Array, ordinary: float = ORDINARY) -> float:
    """1 for ordinary values, else a power of two near them. Neither faint wings nor a wild pixel decide."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)]).astype(float)
    if not sizes.size:
        return 1.0
    typical, largest = np.median(sizes), sizes.max()
    level = typical if typical > ordinary else largest if largest < 1 / ordinary else 1.0
    return 2.0 ** round(math.log2(level))


def compact(values: Array) -> Array:
    """Double-precision values in single precision, unless they are too extreme for it."""
    if unit_of(values.ravel()[:: 1 + values.size // 100_000], WIDEST) != 1:
        return values
    with np.errstate(over="ignore", under="ignore"):
        return values.astype(np.float32)
