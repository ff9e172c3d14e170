"""How kernels are compiled and cached."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Everything but the promise that no value is NaN or infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any], nogil: bool = True) -> Callable[..., Any]:
    """Compile a function to run without the GIL, cached on disk wherever numba may write."""
    options: dict[str, Any] = {"nogil": nogil, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


def brief_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that keeps the GIL, since winning it back would take longer than the work."""
    return kernel(function, nogil=False)


class _CompilationNotice(event.Listener):
    """Explains the wait, once, when one of our kernels is not in the cache."""

    def __init__(self) -> None:
        self._unsaid = threading.Semaphore(1)

    def on_start(self, compilation: event.Event) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith("trapfit.")
        if ours and self._unsaid.acquire(blocking=False):
            print("trapfit is compiling its kernels, which makes this first run slower.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
