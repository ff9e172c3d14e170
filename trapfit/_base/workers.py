"""Processes for work that holds the interpreter's lock, as samplers do."""

import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .threads import single_threaded_blas

Runner = Callable[[Callable[[], Any]], Any]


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
