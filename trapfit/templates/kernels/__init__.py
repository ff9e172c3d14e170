"""The compiled loops. Callers allocate every output."""

from .clouds import collect, spread
from .filters import convolve, sample
from .points import correlate, render
from .taps import TAPS

__all__ = ["TAPS", "collect", "convolve", "correlate", "render", "sample", "spread"]
