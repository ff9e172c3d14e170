"""Spreading work over threads without letting BLAS multiply them, and over processes if it holds the GIL."""

import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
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
    """The function's results, in the order of the items, each as soon as it is ready."""
    items = list(items)
    if min(len(items), threads) <= 1:
        yield from map(function, items)
    else:
        with _pool(threads) as pool:
            yield from pool.map(function, items)


@contextmanager
def on_cores(threads: int | None) -> Iterator[None]:
    """Work with so many threads: this one, and idle ones for `with_help`. BLAS adds none."""
    before, count = getattr(_thread, "pool", None), thread_count(threads)
    helpers = _pool(count - 1) if count > 1 and before is None else nullcontext(before)
    with single_threaded_blas(), helpers as pool:
        _thread.pool = pool
        try:
            yield
        finally:
            _thread.pool = before


def with_help(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function's results. Any idle threads of `on_cores` or `in_threads` take some of the items."""
    jobs, pool = [partial(function, item) for item in items], getattr(_thread, "pool", None)
    if pool is None or len(jobs) <= 1:
        return [job() for job in jobs]
    offers = [pool.submit(lambda k: jobs[k](), k) for k in range(len(jobs))]
    try:
        # What no other thread has begun is done here, so none waits for the queue.
        own = {k: jobs[k]() for k, offer in enumerate(offers) if offer.cancel()}
        return [own[k] if k in own else offer.result() for k, offer in enumerate(offers)]
    finally:
        jobs.clear()  # offers stay in the queue, and must not keep their data alive


@contextmanager
def _pool(threads: int) -> Iterator[Executor]:
    pool: Executor = ThreadPoolExecutor(threads, initializer=lambda: setattr(_thread, "pool", pool))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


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
