"""A survey's targets as Dask tasks. Dask places them, and runs them again when a worker dies."""

import time
import uuid
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from .._base import InputError
from .._pipeline import cluster
from .._pipeline.options import Options
from .._version import __version__
from .ranking import Outcome
from .target import failure

_KILLED = "Each worker that ran it died, most likely for lack of memory. Give the workers more."


def process_on_cluster(
    client: Any, process: Callable[..., Outcome], targets: list[Options], timeout_s: float | None
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. With more threads than targets, each target's search is spread too."""
    from distributed import KilledWorker

    is_spread = len(targets) < sum(client.nthreads().values())
    task = partial(_task, process=process, is_spread=is_spread, version=__version__)
    waiting = {client.submit(task, target, key=f"trapfit-{uuid.uuid4()}"): target for target in targets}
    # Dask blames every task that a dying worker held. Alone, only the guilty one fails again.
    suspects: list[Options] = []
    is_alone = False
    try:
        while waiting or suspects:
            if not waiting:
                is_alone = True
                target = suspects.pop()
                waiting[client.submit(task, target, key=f"trapfit-{uuid.uuid4()}")] = target
            future = _first_done(client, list(waiting), timeout_s)
            try:
                yield cluster.result_of(future, timeout_s)
            except KilledWorker:
                if is_alone:
                    yield failure(waiting[future], InputError(_KILLED))
                else:
                    suspects.append(waiting[future])
            except TimeoutError:
                raise
            except Exception as error:
                yield failure(waiting[future], error)
            del waiting[future]
            future.release()
    except TimeoutError as error:  # The cluster has no workers.
        yield from (failure(target, error) for target in [*waiting.values(), *suspects])
    finally:
        if waiting and client.status == "running":
            client.cancel(list(waiting))


def _first_done(client: Any, futures: list[Any], timeout_s: float | None) -> Any:
    while not any(future.done() for future in futures):
        cluster.wait_for_a_worker(client, timeout_s)
        time.sleep(0.1)
    return next(future for future in futures if future.done())


def _task(target: Options, *, process: Callable[..., Outcome], is_spread: bool, version: str) -> Outcome:
    from distributed import worker_client

    # worker_client gives this task's thread back to Dask while it waits for the parts of its search.
    spread = partial(cluster.spread, connect=worker_client, timeout_s=None) if is_spread else None
    with cluster.as_task(version):
        return process(target | {"threads": 1}, spread=spread)
