"""Spreading work over threads without letting BLAS multiply them."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from .errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []
_thread = threading.local()


def thread_count(threads: int | None) -> int:
    """The number asked for, or that of the cores which this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"The number of threads is {threads!r}. Give a whole number of 1 or more.")
    return int(threads)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, which also makes its sums repeat to the last bit.

    The limit is process-wide, so of overlapping holders the first sets it and the last lifts it.
    """
    with _lock:
        _limits.append(None if _limits else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """The function's results, in the order of the items. Inside such a call, its idle threads help."""
    items, outer = list(items), getattr(_thread, "pool", None)
    if len(items) <= 1 or (threads == 1 and outer is None):
        yield from map(function, items)
    elif outer is not None:
        yield from _with_help(outer, function, items)
    else:
        pool: Executor = ThreadPoolExecutor(threads, initializer=lambda: setattr(_thread, "pool", pool))
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)


def _with_help(pool: Executor, function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """Offer the items to a pool, and do here those that it has not begun: no thread waits for the queue."""
    jobs = [partial(function, item) for item in items]
    offers = [pool.submit(lambda k: jobs[k](), k) for k in range(len(jobs))]
    try:
        own = {k: jobs[k]() for k, offer in enumerate(offers) if offer.cancel()}
        return [own[k] if k in own else offer.result() for k, offer in enumerate(offers)]
    finally:
        jobs.clear()  # offers stay in the queue, and must not keep their data alive
