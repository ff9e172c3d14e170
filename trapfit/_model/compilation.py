"""How kernels are compiled and cached."""

import sys
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

# Everything but the promise that no value is NaN or infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    # Otherwise a kernel that another calls is optimized twice, and the run that compiles uses one copy and
    # later runs the other. Their sums differ in the last bits.
    "forceinline": True,
    # Wrappers take long to compile, and no C code calls a kernel.
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any], nogil: bool = True) -> Callable[..., Any]:
    """Compile a function to run without the GIL, cached on disk wherever numba may write."""
    try:
        compiled = numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    compiled._cache_misses = _Misses()
    return compiled


def brief_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that keeps the GIL, since winning it back would take longer than the work."""
    return kernel(function, nogil=False)


def kernel_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of kernels. It needs no wrapper for Python and no cache of its own, and so compiles sooner."""
    return register_jitable(**_OPTIONS)(function)


class _Misses(Counter[Any]):
    """A kernel's own count of cache misses, which numba raises just before it compiles.

    It explains the wait, once. Numba's listeners would do too, but they hear all the code in the process.
    """

    _unsaid = threading.Semaphore(1)

    def __missing__(self, signature: Any) -> int:
        if self._unsaid.acquire(blocking=False):
            print("trapfit is compiling its kernels, which makes this first run slower.", file=sys.stderr)
        return 0
