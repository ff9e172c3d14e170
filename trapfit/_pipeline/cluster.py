"""Reaching a Dask cluster, and spreading one search over it."""

import json
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from .._base.errors import InputError
from .._base.threads import single_threaded_blas
from .._observation.observation import Observation
from .._version import __version__
from .checksums import Inputs, changed_inputs
from .notices import collecting_warnings
from .options import Options
from .request import inputs_of, open_observation
from .stages import Mapper
from .worker_watch import WorkerWatch

_OPENING = threading.Lock()


@contextmanager
def connected(client_or_address: Any) -> Iterator[Any]:
    """A client that was given stays open; one made from an address is closed afterwards."""
    if not isinstance(client_or_address, str):
        if not hasattr(client_or_address, "submit"):
            raise InputError("The client is neither a dask.distributed.Client nor a scheduler's address.")
        yield client_or_address
        return
    with _connect(client_or_address) as client:
        yield client


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install trapfit with its cluster extra, or run: pip install distributed"
        ) from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler is at {address} ({error}). Give the address it printed at its start."
        ) from None


@contextmanager
def as_task(version: str) -> Iterator[None]:
    """Each task takes one of Dask's threads and no more, so BLAS must not start its own."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be limited)

    if version != __version__:
        raise InputError(f"A worker has trapfit {__version__}, and the client {version}. Install the same.")
    with single_threaded_blas():
        yield


def mapper_for(
    connect: Callable[[], Any], options: Options, inputs: Inputs, timeout_s: float | None = None
) -> Mapper:
    """Run a search's jobs as Dask tasks. Only options travel: each worker opens the files itself.

    `connect` gives a context that holds a client. `timeout_s` is that of `WorkerWatch`.
    """
    source = json.dumps([options, inputs])

    def mapper(function: Callable[..., Any], jobs: Iterable[Any]) -> Iterator[Any]:
        if not (jobs := list(jobs)):
            return
        shared = {"function": function, "source": source, "version": __version__}
        with connect() as client:
            futures = deque(client.map(_search_part, jobs, key="search", pure=False, **shared))
            watch = WorkerWatch(client, timeout_s)
            while len(futures) > 1:
                yield watch.result(futures.popleft())  # Dask forgets a task once its future is dropped
            last = watch.result(futures.pop())
        yield last  # outside the context, as a caller need not ask for more after the last result

    return mapper


def _search_part(job: Any, *, function: Callable[..., Any], source: str, version: str) -> Any:
    with as_task(version):
        with _OPENING:
            obs = _opened(source)
        return function(obs, job, 1)


@lru_cache(maxsize=2)
def _opened(source: str) -> Observation:
    options, inputs = json.loads(source)
    with collecting_warnings():  # whoever leads the search has given them already
        obs = open_observation(options)
    if changed := changed_inputs(inputs, inputs_of(options, obs)):
        raise InputError(f"A worker sees other files for {', '.join(changed)}. Use a shared file system.")
    return obs
