"""Spreading work over threads without letting BLAS multiply them, and over processes if it holds the GIL."""

import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from .errors import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []
_thread = threading.local()
Runner = Callable[[Callable[[], Any]], Any]


def thread_count(threads: int | None) -> int:
    """The number asked for, or that of the cores which this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return whole_number(threads, "The number of threads", 1)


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


def here(job: Callable[[], Any]) -> Any:
    """Run a job in this process."""
    with single_threaded_blas():
        return job()


@contextmanager
def processes(count: int) -> Iterator[Runner]:
    """A function that runs a job in one of some processes, and waits for it; threads may call it at once.

    The processes start afresh and do not import the user's script, which so needs no main guard.
    """
    # A daemon, such as a worker of Dask, may not have children.
    if count < 2 or multiprocessing.current_process().daemon:
        yield here
        return
    import loky

    def run(job: Callable[[], Any]) -> Any:
        try:
            return pool.submit(here, job).result()
        except pickle.PicklingError:  # a user's prior may hold anything
            return here(job)

    pool = loky.ProcessPoolExecutor(count, initializer=_end_with, initargs=(os.getpid(),))
    try:
        yield run
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _end_with(parent: int) -> None:
    """A worker whose parent was killed would wait for work for ever, and hold its memory and its pipes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()
