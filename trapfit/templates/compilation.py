"""How kernels are compiled and cached."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {
    # Everything but the promise that no value is NaN or infinite.
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "error_model": "numpy",
    # Otherwise a kernel that another calls is optimized twice, and the run that compiles uses one copy and
    # later runs the other. Their sums differ in the last bits.
    "forceinline": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function to run without the GIL, cached on disk wherever numba may write."""
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(function, nogil=True, **_OPTIONS)


# A part of kernels needs no wrapper for Python and no cache of its own, and so compiles sooner.
kernel_part: Callable[[Callable[..., Any]], Any] = register_jitable(**_OPTIONS)


@cache
def say_if_compiling() -> None:
    """Explain the wait of a first run. Where one kernel is not in the cache, the others are not either."""
    trial = kernel(lambda: None)
    trial()
    if trial.stats.cache_misses:
        print("trapfit is compiling its kernels, which makes this first run slower.", file=sys.stderr)
