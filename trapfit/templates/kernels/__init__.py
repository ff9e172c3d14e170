"""The compiled loops. Callers allocate every output."""

from .clouds import collect, spread
from .filters import convolve, sample
from .points import correlate, locate, render
from .tabulated import warped_ln_ratio  # after `points`: late kernels compile in this order
from .taps import TAPS

__all__ = [
    "TAPS",
    "collect",
    "convolve",
    "correlate",
    "locate",
    "render",
    "sample",
    "spread",
    "warped_ln_ratio",
]
