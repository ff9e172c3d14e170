"""How kernels are compiled and cached."""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, ClassVar

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from .._base.workers import on_a_spare_core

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
_LONGEST_COMPILING_S = 100  # twenty times the usual

_late: dict[Callable[..., Any], tuple[Any, tuple[Any, ...]]] = {}


def kernel(function: Callable[..., Any], nogil: bool = True) -> Callable[..., Any]:
    """Compile a function to run without the GIL, cached on disk wherever numba may write."""
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _Cache(function)
    compiled._cache_misses = _Misses()
    return compiled


def brief_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that keeps the GIL, since winning it back would take longer than the work."""
    return kernel(function, nogil=False)


def late_kernel(*usual: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A kernel that is slow to compile and is needed after the others, with its `usual` argument types.

    In a first run a second process compiles it meanwhile, since numba compiles one function at a time.
    """

    def registered(function: Callable[..., Any]) -> Callable[..., Any]:
        _late[function] = kernel(function), usual
        return _late[function][0]

    return registered


def kernel_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of kernels. It needs no wrapper for Python and no cache of its own, and so compiles sooner."""
    return register_jitable(**_OPTIONS)(function)


def compile_late_kernels() -> None:
    """The work of the second process, which names each kernel when it is in the cache."""
    for compiled, usual in _late.values():
        compiled.compile(usual)
        print(compiled.__name__, flush=True)


class _Cache(FunctionCache):
    """numba's cache. It loads code without loading the compiler, and starts the second process at a miss.

    What that process leaves undone is compiled here, when it is needed.
    """

    _coming: ClassVar[Iterator[str] | None] = None
    _come: ClassVar[set[str]] = set()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba holds its compiler's lock here, so threads come one at a time.
        is_late, found = self._py_func in _late, None
        while is_late and self._coming and self._py_func.__name__ not in self._come:
            self._come.add(next(self._coming, self._py_func.__name__))
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            found = self._load_overload(signature, context)
        if found is None and not is_late and not self._coming:
            script = f"from {__package__} import compilation, kernels; compilation.compile_late_kernels()"
            _Cache._coming = on_a_spare_core(script, _LONGEST_COMPILING_S)
        return found


class _Misses(Counter[Any]):
    """A kernel's own count of cache misses, which numba raises just before it compiles.

    It explains the wait, once. Numba's listeners would do too, but they hear all the code in the process.
    """

    _unsaid = threading.Semaphore(1)

    def __missing__(self, signature: Any) -> int:
        if self._unsaid.acquire(blocking=False):
            print("trapfit is compiling its kernels, which makes this first run slower.", file=sys.stderr)
        return 0
