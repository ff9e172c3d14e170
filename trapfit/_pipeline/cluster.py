"""Working on a Dask cluster. Only options travel: each worker opens the files itself."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from .._base import InputError, collecting_warnings, single_threaded_blas, warn
from .._observation.observation import Observation
from .._version import __version__
from .checkpoint import changed_inputs
from .request import open_observation
from .stages import Plan, inputs_of

DEFAULT_TIMEOUT_S = 3600  # long enough for a batch queue to replace a job

_OPENING = threading.Lock()


def connected(client_or_address: Any) -> AbstractContextManager[Any]:
    """A client that was given stays open, and None stays None. One made from an address is closed."""
    if client_or_address is None or hasattr(client_or_address, "submit"):
        return nullcontext(client_or_address)
    if not isinstance(client_or_address, str):
        raise InputError("The client is neither a dask.distributed.Client nor a scheduler's address.")
    try:
        from distributed import Client

        return Client(client_or_address, set_as_default=False)
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install distributed") from None
    except (OSError, ValueError) as error:
        advice = "Give the address that it printed at its start."
        raise InputError(f"No Dask scheduler is at {client_or_address} ({error}). {advice}") from None


def wait_for_a_worker(client: Any, timeout_s: float | None) -> None:
    """Raise a TimeoutError if none comes in time. Dask itself waits for ever once its last one has gone."""

    def has_workers() -> bool:
        with suppress(OSError):  # The scheduler has gone too.
            return client.status == "running" and bool(client.nthreads())
        return False

    if has_workers():
        return
    timeout_s = DEFAULT_TIMEOUT_S if timeout_s is None else timeout_s
    warn(f"The cluster has no workers. Waiting up to {timeout_s:g} s for one.")
    deadline = time.monotonic() + timeout_s
    while not has_workers():
        if time.monotonic() >= deadline:
            raise TimeoutError(
                f"The cluster had no workers for {timeout_s:g} s. Finished work is kept: start workers "
                "and run it again, or raise --worker-timeout."
            )
        time.sleep(1)


def result_of(future: Any, timeout_s: float | None) -> Any:
    """Wait for a task. Even a finished one may go with its worker before its result is fetched."""
    patience_s = 1
    while True:
        try:
            return future.result(timeout=patience_s)
        except TimeoutError:
            if future.status == "error":
                return future.result()  # which raises the task's own error
        wait_for_a_worker(future.client, timeout_s)
        patience_s = 2 * patience_s if future.status == "finished" else 1  # The transfer may be slow.


def as_task(version: str) -> AbstractContextManager[None]:
    """Each task takes one of Dask's threads and no more, so BLAS must not start its own."""
    import scipy.linalg  # noqa: F401  (It has a BLAS of its own, which must be loaded to be limited.)

    if version != __version__:
        raise InputError(f"A worker has trapfit {__version__}, and the client {version}. Install the same.")
    return single_threaded_blas()


def spread(plan: Plan, connect: Callable[[], AbstractContextManager[Any]], timeout_s: float | None) -> Plan:
    """The plan, with the jobs of its search as Dask tasks. `connect` gives a context that holds a client."""
    source = json.dumps([plan.provenance["options"], plan.provenance["inputs"]])

    def mapper(function: Callable[..., Any], jobs: Iterable[Any]) -> Iterator[Any]:
        shared = {"function": function, "source": source, "version": __version__}
        with connect() as client:
            futures = deque(client.map(_search_part, list(jobs), key="search", pure=False, **shared))
            while len(futures) > 1:
                yield result_of(futures.popleft(), timeout_s)  # Dask forgets a task once it is dropped.
            last = [result_of(future, timeout_s) for future in futures]
        yield from last  # outside the context, as a caller need not ask for more after the last result

    return replace(plan, mapper=mapper)


def _search_part(job: Any, *, function: Callable[..., Any], source: str, version: str) -> Any:
    with as_task(version):
        with _OPENING:
            obs = _opened(source)
        return function(obs, job, 1)


@lru_cache(maxsize=2)
def _opened(source: str) -> Observation:
    options, inputs = json.loads(source)
    with collecting_warnings():  # Whoever leads the search has given them already.
        obs = open_observation(options)
    changed = changed_inputs(inputs, inputs_of(obs, options))
    if changed:
        raise InputError(f"A worker sees other files for {', '.join(changed)}. Use a shared file system.")
    return obs
